"""The keys of `exact` that choose a cluster and its state, and what is refused of them."""

import re
from collections.abc import Iterator
from fractions import Fraction
from math import log2, prod
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from nrf.core.messages import refuse, shown
from nrf.core.setting import Setting
from nrf.core.values import Count, Finite, Row, Whole
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.models.many_body.supercell import Cells, Supercell, supercell_of
from nrf.solvers.exact.cluster import MOST_DIAGONALISED, Cluster
from nrf.solvers.reducing import Reducing
from nrf.solvers.resources import memory_problems

_MOST_BITS, _MOST_TWISTS, _MOST_SAMPLES = 52, 1000, 10_000
_SMALL = 1100  # states in all

_Twists = Annotated[Count, Field(le=_MOST_TWISTS)]


def _signed_letter(text: str) -> str:
    if not re.fullmatch("[-+][A-Za-z]", text):
        raise ValueError('this needs a sign and the letter of an observable. Write "+x" or "-x"')
    return text


class ClusterKeys(Reducing):
    """`Exact` describes them."""

    cells: Cells | None = None
    sites: Annotated[Count, Field(ge=2, le=_MOST_BITS)] | None = None
    twists: _Twists | tuple[_Twists, ...] = 1
    state: Annotated[str, AfterValidator(_signed_letter)] | None = None
    momentum: Row | None = None
    sz: Finite | None = None
    samples: Annotated[Whole, Field(le=_MOST_SAMPLES)] | None = None
    seed: Annotated[Whole, Field(lt=2**62)] = 0

    def table(self, defaults: bool = True) -> dict[str, Any]:
        table = super().table(defaults)
        if self.cells and all(len(row) == 1 for row in self.cells):
            table["cells"] = [count for (count,) in self.cells]
        return {key: value for key, value in table.items() if (key, value) != ("seed", 0)}

    def problems(self) -> list[str]:
        found = super().problems()
        if self.cells and self.sites:
            found.append("solver.cells and solver.sites both give the size. Remove one of them.")
        return found + [
            "the cluster has no size: solver.cells or solver.sites is missing. Give cells = [2, 2] "
            "for two cells along each lattice vector, or sites = 8 for a ring."
        ] * (not self.cells and not self.sites)

    def _is_small(self, model: Interacting) -> bool:
        """Whether every eigenstate is found in a moment."""
        return sum(self._supercell(model).states_by_spin(model.hamiltonian).values()) <= _SMALL

    def _may_sample(self, model: Interacting) -> bool:
        """Whether the choice between thermal pure states and the exact sum is still to be made."""
        return bool(model.temperature) and self.samples is None and not self._is_small(model)

    def _sampling(self) -> Iterator[Setting]:
        if self.samples:
            yield Setting.sampling(self.samples, _MOST_SAMPLES, self.seed)

    def _sizes(self, cluster: Cluster) -> Iterator[Setting]:
        """Yield more twists, if there are any; and the next cluster of the same kind."""
        if prod(cluster.twists) > 1:
            more = [min(2 * n + 1, _MOST_TWISTS) if n > 1 else 1 for n in cluster.twists]
            yield Setting.size("solver.twists", max(more) if isinstance(self.twists, int) else more)
        matrix, orbitals = cluster.supercell.matrix.copy(), len(cluster.hamiltonian.species)
        edge = int(np.linalg.norm(matrix @ cluster.hamiltonian.vectors, axis=1).argmin())
        step = np.eye(len(matrix), dtype=int)[axis := np.abs(matrix[edge]).argmax()]
        # It grows to the next size with whole particles, and the same parity of sites.
        for _ in range(_MOST_BITS):
            matrix[edge] += step * np.sign(matrix[edge, axis])
            size = Supercell(matrix).size
            if (
                size
                and _is_whole(size * cluster.hamiltonian.particles)
                and (size * orbitals - cluster.sites) % 2 == 0
            ):
                break
        if self.sites:
            yield Setting.size("solver.sites", size * orbitals)
        else:
            is_plain = all(len(row) == 1 for row in self.cells or ())
            yield Setting.size("solver.cells", (matrix.diagonal() if is_plain else matrix).tolist())

    @property
    def _size(self) -> tuple[str, Any]:
        return (
            ("solver.sites", self.sites) if self.sites else ("solver.cells", self.table()["cells"])
        )

    def _supercell(self, model: Interacting) -> Supercell:
        h, (key, value) = model.hamiltonian, self._size
        dimension, orbitals, stated = len(h.vectors), len(h.species), f"{key} = {shown(value)}"
        if self.sites and dimension > 1:
            raise SpecError(f"{stated}: this lattice is no chain. Give solver.cells in its place.")
        if self.sites and (extra := self.sites % orbitals):
            raise SpecError(
                f"{stated}: a cell of this chain has {orbitals} sites, so the ring cannot close. "
                f"Use {self.sites - extra or 2 * orbitals} or {self.sites - extra + orbitals}."
            )
        rows = self.cells or [((self.sites or 0) // orbitals,)]
        supercell = supercell_of(rows, dimension, stated)
        if (bits := supercell.size * sum(log2(each.dimension) for each in h.species)) > _MOST_BITS:
            raise SpecError(
                f"{stated}: its sites have 2^{bits:.0f} product states, and the limit is "
                f"2^{_MOST_BITS}; no memory could list them. Lower {key}."
            )
        if not _is_whole(particles := supercell.size * h.particles):
            raise SpecError(
                f"{stated}: with model.particles = {h.particles:g} in each of its {supercell.size} "
                f"cell(s), it would hold {particles:g}. Use a multiple of "
                f"{Fraction(h.particles).limit_denominator(_MOST_BITS).denominator} cells, or "
                "another filling."
            )
        return supercell

    def _cluster(self, model: Interacting) -> Cluster:
        h, supercell, choice = model.hamiltonian, self._supercell(model), None
        chosen = self._components(model, (self.state or "")[1:], "state")
        if letters := self.reduce_letters:
            h = h.driven_by({*self._components(model, letters, "reduce_letters"), *chosen})
        if self.state:
            choice = h.at_rest(chosen) * (1 if self.state[0] == "-" else -1)
        twists = (self.twists,) * len(h.vectors) if isinstance(self.twists, int) else self.twists
        keys = self.sz, self._momentum(supercell), choice, self.samples or 0, self.seed
        cluster = Cluster(h, supercell, twists, *keys)
        refuse(
            f"solver.{key} = {shown(getattr(self, key))}: {cause}."
            for key, cause in self._causes_against(cluster, model)
        )
        return cluster

    def _momentum(self, supercell: Supercell) -> int | None:
        if self.momentum is None:
            return None
        if len(self.momentum) == len(supercell.matrix):
            distances = np.abs((supercell.momenta - self.momentum + 0.5) % 1 - 0.5).max(axis=1)
            if distances.min() < 2e-3:
                return int(distances.argmin())
        raise SpecError(
            f"solver.momentum = {shown(self.momentum)}: this cluster has no such momentum. Use one "
            f"of {shown(supercell.momenta.round(3).tolist())}."
        )

    def _causes_against(self, cluster: Cluster, model: Interacting) -> Iterator[tuple[str, str]]:
        h = cluster.hamiltonian
        if len(cluster.twists) != len(h.vectors) or prod(cluster.twists) > _MOST_TWISTS:
            yield (
                "twists",
                f"give a count for each of {len(h.vectors)} edge(s), to {_MOST_TWISTS} in all",
            )
        elif prod(cluster.twists) > 1 and not h.hops:
            cause = f"the {model.kind} model carries no charge that a boundary phase could twist"
            yield "twists", f"{cause}. Remove solver.twists"
        for key in ("state", "momentum") if h.temperature else ("samples", "seed"):
            if getattr(self, key):
                yield (
                    key,
                    f"with{'' if h.temperature else 'out'} model.temperature this would be "
                    "ignored. Remove it",
                )
        if self.sz is not None and not cluster.conserves("Sz"):
            yield "sz", "this system, with its fields, does not conserve Sᶻ. Remove it"
        elif not cluster.counts:
            yield "sz", "no state of this cluster has that total Sᶻ. Give another"

    def _size_problems(self, cluster: Cluster, needed: float) -> list[str]:
        if (
            cluster.hamiltonian.temperature
            and not cluster.samples
            and cluster.states > MOST_DIAGONALISED
        ):
            return [
                f"solver.samples = 0: a sector of {cluster.states:,.0f} states is too large to "
                f"diagonalise; the limit is {MOST_DIAGONALISED:,}. Remove it, for thermal pure "
                "states."
            ]
        return memory_problems(*self._size, needed)


def _is_whole(particles: float) -> bool:
    """A filling such as 5/6 may be typed with a few digits."""
    return abs(particles - round(particles)) < 5e-3
