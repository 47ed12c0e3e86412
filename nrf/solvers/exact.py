"""A periodic ring, evolved exactly in the sector of its ground state, and averaged over twists.

A step is the commutator-free Magnus step of order four: two exponentials, each of a mixture of H
at the step's two Gauss nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise, Scales
from nrf.errors import SpecError
from nrf.models.chain import Chain, chain_of
from nrf.models.ground import GroundState, HasGroundState
from nrf.solvers.base import Arithmetic, Derive, Solver, substeps
from nrf.solvers.chain_amplitudes import bounded_amplitudes
from nrf.solvers.chain_driving import GAUSS, relevance, within_steps
from nrf.solvers.chain_resources import kept, memory_problems
from nrf.solvers.exact_ground import find_ground
from nrf.solvers.exact_ring import Operators, Ring
from nrf.solvers.stepping import evolve_sharing
from nrf.spec.chains import MOST_SITES, MOST_TWISTS, Exact
from nrf.spec.schema import Spec, settled
from nrf.spec.systems import Model

_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / sqrt(3)  # (exponential, Gauss node)
_ROUNDING = 2.0**-53


@dataclass
class ExactSolver(Solver, HasGroundState):
    model: Model
    section: Exact
    chain: Chain
    starts: list[tuple[Operators, Complexes]] = field(default_factory=list)
    """The Hamiltonian and the ground state under each twist."""

    order = 4
    releases_gil = True

    def prepare(self, folder: Path) -> None:
        sites, twists = self.section.sites, self.section.twists
        if problems := self._size_problems(sites):  # `nrf check` comes here with larger rings
            raise SpecError(*problems)
        ring, settings = Ring(self.chain, sites), {"kind": "exact", "ring": [sites, twists]}
        ground = kept(folder, self.model, settings, lambda: find_ground(ring, twists))
        momenta = ground["momentum"].tolist()
        operators = {momentum: ring.operators(momentum) for momentum in set(momenta)}
        self.starts = [(operators[k], ground[f"vector{twist}"]) for twist, k in enumerate(momenta)]

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        offsets = self.chain.twist_fields(self.section.sites, self.section.twists)
        total = np.zeros((len(fields), times.size, self.chain.components))
        for offset, (operators, ground) in zip(offsets, self.starts, strict=True):
            total += self._under_twist(fields, times, offset, operators, ground)
        return [
            Trace(values / len(offsets), self._noise(applied, times))
            for applied, values in zip(fields, total, strict=True)
        ]

    def _noise(self, applied: Field, times: Times) -> Noise:
        """Roundings pile up from the probe on. Earlier ones are common to the rungs, and cancel."""
        samples = relevance(applied, times)[times.values >= 0].sum()
        roundings = sqrt(1 + samples * substeps(times, settled(self.section.dt)) / 12)
        return Noise(absolute=roundings * _ROUNDING * self.chain.largest_observable)

    def _under_twist(
        self,
        fields: Sequence[Field],
        times: Times,
        offset: Floats,
        operators: Operators,
        ground: Complexes,
    ) -> list[Floats]:
        from nrf.solvers import exact_kernel  # loads numba

        chain, dt = self.chain, settled(self.section.dt)

        def advance(psi: Complexes, applied: Field, stretch: Times) -> Floats:
            nodes = applied.at(within_steps(stretch, dt, GAUSS), chain.components) + offset
            stages = _MIXTURES @ chain.coefficients(nodes)
            stages = stages.reshape(stretch.size - 1, -1, len(chain.couplings))
            tau = stretch.step / stages.shape[1]
            means = exact_kernel.advance(psi, *operators, stages, tau) / self.section.sites
            sampled = applied.at(stretch.values, chain.components) + offset
            return chain.observed(sampled, means)

        return evolve_sharing(fields, times, dt, ground, advance)

    def ground_state(self) -> GroundState:
        if problems := self._size_problems(self.section.sites):
            raise SpecError(*problems)
        ring = Ring(self.chain, self.section.sites)
        ground = find_ground(ring, self.section.twists)
        states = [(k, ground[f"vector{twist}"]) for twist, k in enumerate(ground["momentum"])]
        sites = {
            name: np.mean([ring.mean(operator, *state) for state in states], axis=0).tolist()
            for name, operator in self.chain.figures.items()
        }
        energy = float(ground["energy"].mean()) / ring.sites
        return GroundState(energy, sites, {"gap": float(ground["gap"].min())})

    def seconds(self, times: Times) -> float:
        """Return the time for one of a pair of fields that part at the probe."""
        states, elements = self.sector(self.section.sites)
        stages = 2 * substeps(times, settled(self.section.dt)) * (times.size + times.first / 2)
        return self.section.twists * (1e-3 + stages * (4e-6 + 2.2e-8 * elements + 8e-8 * states))

    def scales(self) -> Scales:
        return self.chain.scales

    def arithmetics(self) -> list[Arithmetic]:
        return [Arithmetic({}, Noise(absolute=300 * _ROUNDING))]

    def longest_step(self, needs: Needs) -> float:
        # A static H is exact, so only the drive errs, by about (ω·dt)⁴/720 at each interaction.
        return float((200 * needs.error / needs.order) ** 0.25 / needs.fastest)

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        return bounded_amplitudes(spec, self.scales(), derive)

    def refinements(self, needs: Needs) -> dict[str, Any]:
        """Return the next ring and more twists: their error is the distance from the chain."""
        sites, twists, finer = self.section.sites + 2, self.section.twists, {}
        if sites <= MOST_SITES and not self._size_problems(sites):
            finer["sites"] = sites
        if 1 < twists < MOST_TWISTS:
            finer["twists"] = min(2 * twists + 1, MOST_TWISTS)
        return finer

    def problems(self, times: Times) -> list[str]:
        return self._size_problems(self.section.sites)

    @cached_property
    def _elements_per_row(self) -> float:
        """Per site: the ways in which a bond changes a product state, on average."""
        joined = np.abs(self.chain.pair_operators(0)).sum(axis=0) > 0
        np.fill_diagonal(joined, False)
        return float(joined.sum() / len(joined))

    def sector(self, sites: int) -> tuple[float, float]:
        """Return about how many states a momentum sector has, and how many elements H."""
        states = self.chain.neutral_states(sites) * self.chain.cell / sites
        return states, states * min(states, 1 + sites * self._elements_per_row)

    def _size_problems(self, sites: int) -> list[str]:
        states, elements = self.sector(sites)
        # The product states while H is built; H with its drafts; Krylov vectors and ground states.
        needed = 100 * states * sites / self.chain.cell
        needed += 60 * elements * len(self.chain.couplings)
        needed += 16 * states * (40 + 2 * self.section.twists)
        return memory_problems("solver.sites", sites, needed)


def build(model: Model, section: Exact) -> ExactSolver:
    chain = chain_of(model)
    if section.sites % chain.cell:
        raise SpecError(
            f"solver.sites = {section.sites}: a cell of this chain has {chain.cell} sites, so the "
            f"ring cannot close. Use {section.sites - 1} or {section.sites + 1}."
        )
    if section.twists > 1 and not chain.twist_fields(section.sites, section.twists).any():
        raise SpecError(
            f"solver.twists = {section.twists}: the {model.kind} model carries no charge that a "
            "boundary phase could twist. Remove solver.twists."
        )
    return ExactSolver(model, section, chain)
