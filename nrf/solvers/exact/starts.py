"""The states from which a cluster starts: its ground states, or those of a temperature."""

import logging
from collections.abc import Iterator
from functools import lru_cache
from math import inf, log, prod
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.progress import Progress, progress
from nrf.errors import RunError, SpecError
from nrf.models.many_body.species import Matrix
from nrf.solvers.exact.basis import Basis, Sector, sums_on
from nrf.solvers.exact.cluster import DENSE, Cluster
from nrf.solvers.exact.lowest import cooled, lowest_level, lowest_state
from nrf.solvers.exact.sparse import Hermitian
from nrf.solvers.resources import Arrays

DEGENERATE = 1e-9  # of the top frequency, as are the next two
_ROUGH, _FINE = 1e-6, 2e-12
_MOST_DEGENERATE = 32  # in a sector that is not diagonalised
_UNLIKELY = 1e-12  # the weight of a thermal state that is left out
_NEGLIGIBLE = 1e-18  # the same, where χ is to be exact to round-off

logger = logging.getLogger("nrf")


class Label(NamedTuple):
    twist: int
    spin: int | None
    """Twice Sᶻ, where that is conserved."""
    momentum: int


class Start(NamedTuple):
    """Some states of one sector. The weights under one twist sum to 1."""

    label: Label
    energies: Floats
    vectors: Matrix
    weights: Floats


class Sectors:
    """Makes those of a cluster. The last basis is kept."""

    def __init__(self, cluster: Cluster, threads: int) -> None:
        self.cluster, self.threads = cluster, threads
        self.sums = [sums_on(cluster.supercell, each) for each in cluster.twisted()]
        self._basis = lru_cache(maxsize=1)(
            lambda spin: Basis(cluster.supercell, cluster.hamiltonian, spin, not cluster.samples)
        )

    def __call__(self, label: Label) -> Sector:
        return Sector(self._basis(label.spin), label.momentum, self.threads)

    def matrix(self, label: Label, coefficients: Floats) -> Hermitian:
        return self(label).matrix(self.sums[label.twist], coefficients)

    def static(self, label: Label) -> Hermitian:
        return self.matrix(label, self.cluster.hamiltonian.at_rest()).without_phase()

    def labels(self, twist: int, spin: int | None) -> Iterator[Label]:
        count = 1 if self.cluster.samples else self.cluster.supercell.size
        for momentum in range(count) if self.cluster.momentum is None else [self.cluster.momentum]:
            if self(label := Label(twist, spin, momentum)).size:
                yield label


def find_starts(sectors: Sectors) -> Arrays:
    """Return what `starts_in` reads, and the least `gap` above the ground states."""
    cluster, found, gaps = sectors.cluster, [], [inf]
    twists, had_a_choice = prod(cluster.twists), False
    with progress("equilibrium", twists) as advance:
        for twist in range(twists):
            if cluster.hamiltonian.temperature:
                found += _thermal(sectors, twist)
                advance(1)
            else:
                starts, gap = _ground(sectors, twist, advance)
                had_a_choice |= sum(len(each.weights) for each in starts) > 1
                found, gaps = found + _chosen(sectors, starts), [*gaps, gap]
    if cluster.choice is not None and not had_a_choice:
        raise SpecError(
            f"solver.state: this cluster has a single ground state, {min(gaps):.2g} below the next "
            "level, so there is nothing to choose. Remove it. If tunnelling splits an ordered "
            "pair, add a term that favours one of them, well above that splitting."
        )
    labels = [[t, 0.5 if spin is None else spin, k] for (t, spin, k), *_ in found]
    arrays: Arrays = {"labels": np.array(labels, float), "gap": np.array(min(gaps))}
    for number, start in enumerate(found):
        arrays |= {f"{name}{number}": getattr(start, name) for name in Start._fields[1:]}
    return arrays


def starts_in(arrays: Arrays) -> list[Start]:
    return [
        Start(
            Label(int(twist), None if spin % 1 else int(spin), int(momentum)),
            *(arrays[f"{name}{number}"] for name in Start._fields[1:]),
        )
        for number, (twist, spin, momentum) in enumerate(arrays["labels"])
    ]


def _rough_level(h: Hermitian, rival: float, top: float) -> tuple[float, float]:
    if h.size <= DENSE:
        return float(np.linalg.eigvalsh(h.dense())[0]), 0.0
    return lowest_level(h, rival, _ROUGH * top)


def _rough_levels(
    sectors: Sectors, twist: int, advance: Progress
) -> dict[Label, tuple[float, float]]:
    """Return the lowest level of each sector that may hold the ground state, and its error."""
    cluster, top = sectors.cluster, sectors.cluster.hamiltonian.scales().top
    found: dict[Label, tuple[float, float]] = {}
    momenta, counts, best = cluster.supercell.momenta, cluster.counts, inf
    at_rest = cluster.hamiltonian.at_rest()
    static = (m for own in sectors.sums[twist].values() for c, m in own.items() if at_rest[c])
    is_real = not any(matrix.imag.any() for matrix in static)
    total = sum([*counts.values()][: 2 if cluster.is_isotropic else None])
    for spin, count in counts.items():
        own: dict[Label, tuple[float, float]] = {}
        if cluster.is_isotropic and spin and -spin in counts and spin < 0:
            own = {k._replace(spin=spin): v for k, v in found.items() if k.spin == -spin}
        for label in () if own else sectors.labels(twist, spin):
            # Where H is real, the opposite momentum has the same levels.
            opposite = np.abs((momenta + momenta[label.momentum] + 0.5) % 1 - 0.5).sum(1).argmin()
            if is_real and (twin := label._replace(momentum=int(opposite))) in own:
                own[label] = own[twin]
            else:
                own[label] = _rough_level(sectors.static(label), best, top)
            best = min(best, own[label][0])
            advance(0.7 * count / total / len(momenta))
        found |= own
        lowest = min((level - error for level, error in own.values()), default=-inf)
        if cluster.is_isotropic and lowest > best + DEGENERATE * top:
            break
    if not found:
        raise SpecError("solver.momentum: this cluster has no state of it. Choose another.")
    return found


def _ground(sectors: Sectors, twist: int, advance: Progress) -> tuple[list[Start], float]:
    """Return all the ground states, and how far the next level is above them."""
    top, rough = sectors.cluster.hamiltonian.scales().top, _rough_levels(sectors, twist, advance)
    ceiling, levels, found = min(rough.values())[0] + DEGENERATE * top, [], []
    for label, (level, error) in rough.items():
        if level - error > ceiling:
            levels.append(level)
            continue
        h = sectors.static(label)
        if h.size <= DENSE or sectors.cluster.is_whole:
            energies, columns = np.linalg.eigh(h.dense())
            vectors = columns.T[energies <= ceiling]
        else:
            energies, vectors = _lowest_states(h, ceiling, top)
        levels += energies.tolist()
        found.append((label, energies[: len(vectors)], vectors))
    advance(0.3)
    ceiling = min(levels) + DEGENERATE * top
    count = sum(level <= ceiling for level in levels)
    starts = [
        Start(label, energies[low], vectors[low], np.full(low.sum(), 1 / count))
        for label, energies, vectors in found
        if (low := energies <= ceiling).any()
    ]
    return starts, min((level for level in levels if level > ceiling), default=inf) - min(levels)


def _lowest_states(h: Hermitian, ceiling: float, top: float) -> tuple[Floats, Matrix]:
    """Return the states up to `ceiling`, at least one; and their levels, with the next."""
    energies: list[float] = []
    vectors: list[Matrix] = []
    while len(vectors) < _MOST_DEGENERATE:
        energy, vector = lowest_state(h, _FINE * top, vectors)
        energies, vectors = [*energies, energy], [*vectors, vector]
        level, error = lowest_level(h, energies[0], _ROUGH * top, vectors)
        if level - error > ceiling or energy > ceiling:
            return np.array([*energies, level]), np.array(vectors)
    raise RunError(
        f"one sector of this cluster has more than {_MOST_DEGENERATE} ground states. Add a term "
        "that parts them, or give a small model.temperature."
    )


def _chosen(sectors: Sectors, starts: list[Start]) -> list[Start]:
    """Return the ground states in which an observable is largest, if one is named."""
    count, choice = sum(len(each.weights) for each in starts), sectors.cluster.choice
    if choice is None or count == 1:
        if count > 1:
            logger.info("the ground state is %d-fold degenerate: χ is the mean over them", count)
        return starts
    turned = []
    for start in starts:
        q = sectors.matrix(start.label, choice)
        values, columns = np.linalg.eigh(q.phase * start.vectors.conj() @ q.times(start.vectors).T)
        turned.append((start, values, columns.T @ start.vectors))
    cluster = sectors.cluster
    size = cluster.hamiltonian.largest_observable / (cluster.weight * prod(cluster.twists))
    least = max(values[-1] for _, values, _ in turned) - 1e-7 * size
    kept = [(start, vectors[values >= least]) for start, values, vectors in turned]
    if (left := sum(len(vectors) for _, vectors in kept)) > 1:
        logger.info("solver.state leaves %d of %d ground states: χ is their mean", left, count)
    return [
        Start(start.label, start.energies[:n], vectors, np.full(n, 1 / left))
        for start, vectors in kept
        if (n := len(vectors))
    ]


def _thermal(sectors: Sectors, twist: int) -> list[Start]:
    """Return every eigenstate that counts, or thermal pure states exp(−H/2T)|random⟩."""
    cluster, found = sectors.cluster, []
    beta = 1 / cluster.hamiltonian.temperature
    for number, spin in enumerate(cluster.counts):
        for label in sectors.labels(twist, spin):
            h = sectors.static(label)
            if not cluster.samples:
                energies, columns = np.linalg.eigh(h.dense())
                found.append(Start(label, energies, columns.T, -beta * energies))
                continue
            seeds = ([cluster.seed, twist, number, j] for j in range(cluster.samples))
            phases = (np.random.default_rng(seed).uniform(size=(1, h.size)) for seed in seeds)
            pairs = [cooled(h, np.exp(2j * np.pi * each), beta) for each in phases]
            logarithms, vectors = map(np.array, zip(*pairs, strict=True))
            energies = np.einsum("sn,sn->s", vectors.conj(), h.times(vectors)).real
            found.append(Start(label, energies, vectors, logarithms + log(h.size)))
    least = _NEGLIGIBLE if cluster.is_whole else _UNLIKELY
    total = np.logaddexp.reduce(np.concatenate([each.weights for each in found]))
    return [
        Start(label, energies[likely], vectors[likely], weights[likely])
        for label, energies, vectors, logarithms in found
        if (likely := (weights := np.exp(logarithms - total)) > least).any()
    ]
