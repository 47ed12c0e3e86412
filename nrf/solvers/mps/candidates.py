"""Candidates for the ground state of a chain, from many starts and at a small bond dimension.

iDMRG stays near its start wherever a transition is of first order, a local quantity is conserved,
or an order is longer than its cell. So exact clusters and mean fields of several lengths are cooled
in imaginary time, which is quick. The energy of each result bounds that of the ground state.
"""

from collections.abc import Iterator
from copy import deepcopy
from functools import cache, partial, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.solvers.mps.blocks import packed
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.clusters import Cluster, is_small, lowest_cluster, tiled, tilted
from nrf.solvers.mps.guess import mean_field_state
from nrf.solvers.mps.state import Mps

_BOND_DIM = 10
_COOLING = (8.0,) * 6 + (4.0,) * 6 + (1.5,) * 5  # steps of imaginary time, in units of 1/top
_MOST_BLOCKS = 10  # that repeat, unless three cells have more
_FLOOR = 1e-5  # of a Schmidt value
# The energy that so short a cooling may leave. A longer cell is allowed less, or each one that is
# left with a domain wall would count as a phase.
_UNCOOLED = 1e-3
_UNCOOLED_LONGER = 1e-4
_DOUBLINGS = 18  # of a stretch of cells, so that its ends are forgotten
_UNLIKE = 0.05  # in the eigenvalues of the density matrix of two blocks
_ORDERED = 0.2  # in that matrix itself
_TIE = 1e-8  # between energies


class Candidate(NamedTuple):
    """A state of a chain. Energies are per site, in units of the top frequency."""

    chain: Chain
    mps: Mps
    """From which iDMRG goes on."""
    densities: list[Complexes]
    """Of each block and the next."""
    slack: float
    """By how much the energy may fall, without leaving the phase, as the state is improved."""
    is_mixed: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def energy(self) -> float:
        return self.chain.energy(self.densities)

    def is_above(self, energy: float) -> bool:
        """Whether it is measurably so."""
        return self.energy - self.slack > energy + _TIE

    def beats(self, other: "Candidate") -> bool:
        """Whether it is lower, by more than the slack of the better converged of the two."""
        return self.energy + min(self.slack, other.slack) + _TIE < other.energy

    def resembles(self, other: "Candidate") -> bool:
        """Whether they look like one phase. States that a symmetry relates do."""
        if self.chain.spin * other.chain.length != other.chain.spin * self.chain.length:
            return False
        return peak(self._weights() - other._weights()) < _UNLIKE

    def is_partner_of(self, other: "Candidate") -> bool:
        """Whether they order differently within one cell, and not just by a translation of H."""
        if self.chain.length != other.chain.length:
            return False
        for shift in self.chain.translations:
            moved = other.densities[shift:] + other.densities[:shift]
            pairs = zip(self.densities, moved, strict=True)
            if all(np.linalg.norm(own - theirs, 2) < _ORDERED for own, theirs in pairs):
                return False
        return True

    def _weights(self) -> Floats:
        """Return the largest eigenvalues of the densities, as a mean along the chain."""
        return np.asarray(np.mean([np.linalg.eigvalsh(rho)[-4:] for rho in self.densities], axis=0))


def cooled_starts(chain: Chain, bond_dim: int) -> Iterator[Candidate]:
    """Yield the state from the mean field; then those of one or a few cells, the shortest first."""
    cooled = partial(_cooled, _cooling_layers(chain), min(bond_dim, _BOND_DIM))
    # iDMRG takes this one uncooled, so that it keeps to real numbers and whole multiplets.
    product = product_state(chain)
    yield cooled(chain, product, _UNCOOLED)._replace(mps=product)
    for cluster in _clusters(chain):
        for sign in (1, -1):
            yield cooled(cluster.chain, tiled(tilted(cluster, sign)), _UNCOOLED)
    for count in range(2, 1 + max(3, _MOST_BLOCKS // chain.length)):
        longer = chain.repeated(count)
        for cluster in _clusters(longer):
            yield cooled(cluster.chain, tiled(tilted(cluster, 1)), _UNCOOLED_LONGER)
        if not is_small(longer):
            yield cooled(longer, product_state(longer), _UNCOOLED_LONGER)


def _clusters(chain: Chain) -> list[Cluster]:
    """Return a ring, which overrates what the blocks gain together, and an open row."""
    if not is_small(chain):
        return []
    return [lowest_cluster(chain, is_ring=True), lowest_cluster(chain, is_ring=False)]


def product_state(chain: Chain) -> Mps:
    """Return the lowest state in which no two blocks are entangled, tilted a little."""
    physical = [packed(charges) for charges in chain.charges]
    mps = Mps([], [], [], physical)
    charge = 0
    for vector, charges in zip(mean_field_state(chain), physical, strict=True):
        mps.tensors.append(vector.reshape(1, -1, 1).astype(complex))
        mps.schmidt.append(np.ones(1))
        mps.bonds.append(np.array([charge], np.intp))
        charge += charges[np.abs(vector).argmax()]
    return mps


def _cooling_layers(chain: Chain) -> list[dict[int, Complexes]]:
    """Return exp(−τH), split to second order into layers of gates on the even or the odd bonds."""
    spectra = [np.linalg.eigh(each) for each in chain.bond_energies]

    @cache
    def layer(first: int, time: float) -> dict[int, Complexes]:
        gates = {}
        for j in range(first, chain.length, 2):
            levels, vectors = spectra[j]
            gates[j] = vectors * np.exp(-time * (levels - levels[0])) @ vectors.conj().T
        return gates

    layers = []
    for earlier, step in pairwise([0.0, *_COOLING]):
        layers += [layer(0, (earlier + step) / 2), layer(1, step)]
    return [*layers, layer(0, _COOLING[-1] / 2)]


def _cooled(
    layers: list[dict[int, Complexes]], bond_dim: int, chain: Chain, start: Mps, uncooled: float
) -> Candidate:
    """Apply the layers of one cell to a state of one or more."""
    mps = deepcopy(start)
    for gates in layers:
        for offset in range(0, chain.length, 2 * len(gates)):
            for j, gate in gates.items():
                mps.apply(offset + j, gate, bond_dim, _FLOOR)
    return Candidate(chain, mps, _densities(mps), uncooled + least_weight(mps, bond_dim))


def least_weight(mps: Mps, bond_dim: int) -> float:
    """Return about what truncation discards: the last weight on a bond that is nearly full."""
    full = [values for values in mps.schmidt if 2 * len(values) > bond_dim]
    return float(max((values.min() ** 2 for values in full), default=0.0))


def _densities(mps: Mps) -> list[Complexes]:
    """Return those of each block and the next, for a state that is not in canonical form."""
    count = len(mps.tensors)
    transfers = [
        np.tensordot(tensor, tensor.conj(), (1, 1)).swapaxes(1, 2).reshape(len(tensor) ** 2, -1)
        for tensor in mps.tensors
    ]
    # The shift leaves the leading eigenvalue alone on top, even if the state has a longer period.
    far = reduce(np.matmul, transfers)
    far = far + np.eye(len(far)) * peak(far)
    for _ in range(_DOUBLINGS):
        far = far @ far
        far /= peak(far)
        far[np.abs(far) < 1e-100] = 0.0  # denormal numbers are slow
    identity = np.eye(len(mps.schmidt[0])).ravel()
    lefts = [*accumulate(transfers, np.matmul, initial=identity @ far)]
    rights = [far @ identity]
    for transfer in reversed(transfers[1:]):
        rights.insert(0, transfer @ rights[0])
    found = []
    for j, tensor in enumerate(mps.tensors):
        following = (j + 1) % count
        pair = np.tensordot(tensor, mps.tensors[following], 1)  # [a, s, t, b]
        pair = pair.reshape(len(pair), -1, pair.shape[-1])
        left = lefts[j].reshape(len(pair), -1)  # [ket, bra]
        right = rights[following].reshape(pair.shape[-1], -1)
        closed = np.tensordot(left.T, pair, 1) @ right
        density = np.tensordot(closed, pair.conj(), ([0, 2], [0, 2]))
        found.append(density / np.trace(density))
    return found
