"""The state of a model at rest, on any mesh: what is refused of it, and what is said."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from pathlib import Path
from typing import TypeAlias

import numpy as np

from nrf.core.messages import shown
from nrf.core.section import Table
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.models.tight_binding.crystal import BandModel
from nrf.models.tight_binding.hamiltonian import Filling
from nrf.models.tight_binding.lattice import Lattice
from nrf.solvers.k_mesh import MeshKey
from nrf.solvers.mean_field.dressed import direct_potential, dressed_bands, exchange_potential
from nrf.solvers.mean_field.estimate import Estimate, affordable_mesh, estimated_state
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.ground import ground_state, mesh_for_cell, search_seconds
from nrf.solvers.mean_field.iteration import CONVERGED
from nrf.solvers.mean_field.memory import require_room
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.stability import (
    NEUTRAL,
    neutral_gain,
    pairing_gain,
    softest_mode,
    softest_wave,
    stability_seconds,
)
from nrf.solvers.mean_field.state import MeanField, diagonalising_seconds
from nrf.solvers.mean_field.terms import fermions_of
from nrf.solvers.mean_field.trial import state_with
from nrf.solvers.resources import Arrays, stored, stored_name

_USUAL_POINTS = (1, 512, 32, 10)  # along each axis, by the number of axes
_TEST_OF_BANDS = 80  # diagonalisations that take as long as the tests of a screened potential

Examined: TypeAlias = tuple[MeanField, tuple[str, ...]]
"""The state at rest, and the warnings that go with every result from it."""

_RECENT: list["Rest"] = []


@dataclass
class Rest:
    model: Interacting | BandModel
    pairing: bool
    self_consistent: bool
    _dressed: dict[tuple[int, ...], MeanField] = field(default_factory=dict, compare=False)
    _estimates: dict[tuple[int, ...], Estimate] = field(default_factory=dict, compare=False)
    _findings: dict[str, Arrays] = field(default_factory=dict, compare=False)

    @cached_property
    def _particles(self) -> Fermions:
        assert isinstance(self.model, Interacting)
        return fermions_of(self.model.hamiltonian)

    @cached_property
    def _fermions(self) -> Fermions:
        """With their holes, if they may pair."""
        self._require_room((1,))
        return self._particles.with_holes() if self.pairing else self._particles

    def _require_room(self, shape: tuple[int, ...]) -> None:
        particles = self._particles
        copies = 2 if self.pairing else 1
        channels = copies**2 * len(particles.channels[0])
        require_room(copies * particles.modes, len(particles.cells), channels, shape)

    @cached_property
    def lattice(self) -> Lattice:
        """One that has its cells, and so tells the shape of a mesh."""
        if isinstance(self.model, Interacting):
            own = self._fermions
            return Lattice(own.vectors, own.centres, own.cells, own.hoppings, Filling())
        if self.pairing:
            raise SpecError(
                f"solver.pairing = true: the bands of {self.model.kind} count as dressed, and so "
                'as unpaired. Write the model as "many-body", with attractive terms.'
            )
        return self.model.bands

    @cached_property
    def least_mesh(self) -> tuple[int, ...]:
        """The smallest on which no exchange reaches past half of the crystal."""
        if isinstance(self.model, Interacting):
            cells = self._fermions.cells
            potential = np.abs(self._fermions.potential) + self._fermions.is_scattered
        else:
            cells, potential = exchange_potential(self.model, 0.0)
        reach = np.abs(cells[np.flatnonzero(potential.any(axis=(1, 2)))]).max(axis=0, initial=0)
        return self.lattice.mesh_shape(np.maximum(2 * reach, 1).tolist())

    def _wrapping(self, shape: tuple[int, ...]) -> list[str]:
        if not self.self_consistent or np.greater_equal(shape, self.least_mesh).all():
            return []
        return [
            f"solver.nk = {shown(shape)}: the interaction reaches past half of this periodic "
            "crystal, and wraps round it. That overbinds, and breaks gauge invariance, by any "
            f"factor. Give at least {shown(self.least_mesh)} points, or shorten its range."
        ]

    def usual_mesh(self, nk: MeshKey | None = None) -> tuple[int, ...]:
        """Return a mesh that shows the bands well; or that of `nk`, if it is smaller."""
        lattice = self.lattice
        usual = lattice.mesh_shape(_USUAL_POINTS[np.count_nonzero(lattice.extent)])
        if isinstance(self.model, Interacting):
            usual = mesh_for_cell(self._fermions, usual)
        usual = tuple(map(max, usual, self.least_mesh))
        return min(lattice.mesh_shape(nk or usual), usual, key=prod)

    def estimate(self, nk: MeshKey | None) -> Estimate:
        """Return what stands in for the state until an evolver is prepared."""
        shape = self.usual_mesh(nk)
        if isinstance(self.model, Interacting):
            self._require_room(self.lattice.mesh_shape(nk or 1))
            shape = min(affordable_mesh(self._fermions, self.usual_mesh()), shape, key=prod)
        if shape not in self._estimates:
            if isinstance(self.model, Interacting):
                state = estimated_state(self._fermions, shape)
            else:
                state = dressed_bands(self.model, shape)
            self._estimates[shape] = Estimate(state, self.self_consistent)
        return self._estimates[shape]

    def search_seconds(self, shape: tuple[int, ...]) -> float:
        """Return about how long `examined` takes on a mesh."""
        once = diagonalising_seconds(self.lattice.bands, shape)
        if isinstance(self.model, Interacting):
            return search_seconds(self._fermions, shape) + stability_seconds(self._fermions, shape)
        is_tested = self.self_consistent and self.model.interaction
        return _TEST_OF_BANDS * once if is_tested else once

    def _once(
        self, what: str, keys: Table, find: Callable[[], Arrays], folder: Path | None
    ) -> Arrays:
        """Return what the run folder holds, or else this process has found; or else find it."""
        name = stored_name(what, self.model, keys | {"pairing": self.pairing})

        def remembered() -> Arrays:
            return self._findings.get(name) or find()

        self._findings[name] = stored(folder, name, remembered) if folder else remembered()
        return self._findings[name]

    def state(self, shape: tuple[int, ...], folder: Path | None = None) -> MeanField:
        if isinstance(self.model, Interacting):
            return self._lowest_state(shape, folder)
        if shape not in self._dressed:
            recent = dict([*self._dressed.items()][-2:])
            self._dressed = recent | {shape: dressed_bands(self.model, shape)}
        return self._dressed[shape]

    def _search(self, shape: tuple[int, ...]) -> Arrays:
        self._require_room(shape)
        solution, gain = ground_state(self._fermions, shape)
        numbers = solution.fermi_level, solution.residual, gain
        return {"sigma": solution.sigma, "level_residual_gain": np.array(numbers)}

    def _lowest_state(self, shape: tuple[int, ...], folder: Path | None) -> MeanField:
        fermions, mesh = self._fermions, _on_mesh(shape)
        found = self._once("mean-field", {"nk": list(shape)}, lambda: self._search(shape), folder)
        level, residual, gain = found["level_residual_gain"].tolist()
        state = state_with(fermions, Mesh(shape, fermions.cells), found["sigma"], level)
        warmer = (
            "Give a model.temperature above zero"
            if not state.fermions.temperature
            else "Raise model.temperature"
        )
        if not state.is_defined:
            raise SpecError(
                f"model.temperature is missing: {mesh}, the lowest mean-field state has no gap at "
                "its Fermi level, and no mesh resolves a sharp Fermi surface. Give a temperature "
                "above zero; or, for an order that would open a gap, a cell that holds it"
                + ", or solver.pairing = true" * (not self.pairing)
                + "."
            )
        if residual > CONVERGED:
            raise SpecError(
                f'solver.kind = "hartree-fock": {mesh}, the ground state has not converged. Its '
                f"self-energy is still off by {residual:.1e} of the energy scale. {warmer}, change "
                "solver.nk, or move away from a transition."
            )
        if gain > NEUTRAL:
            raise SpecError(
                f'solver.kind = "hartree-fock": {mesh}, the lowest state that was found is '
                f"unstable, with a Stoner factor of {gain:.6g}, and nothing lower has converged. "
                "Move away from the transition, or add a small term that favours one order."
            )
        return state

    def _test(self, state: MeanField, uniform: bool, unpaired: bool) -> Arrays:
        """Refuse a state that is unstable in a way that no search has ruled out."""
        if isinstance(self.model, BandModel):
            _refuse_excitons(state, self._wrapping(state.mesh.shape))
        elif not self.pairing and not unpaired:
            _refuse_pairs(state)
        if not uniform and state.fermions.strength:
            _refuse_longer_order(state, self.model)
        return {"is_stable": np.array(True)}

    def examined(
        self, shape: tuple[int, ...], uniform: bool, unpaired: bool, folder: Path | None = None
    ) -> Examined:
        """Return the state and its warnings, unless an order that it cannot hold would be lower.

        A longer order is not looked for if it is to be `uniform`, nor pairs if `unpaired`. A run
        `folder` keeps the state, and that it has passed the tests.
        """
        state = self.state(shape, folder)
        if isinstance(self.model, Interacting) or (self.self_consistent and self.model.interaction):
            keys = {"nk": list(shape), "uniform": uniform, "unpaired": unpaired}
            self._once("stable", keys, lambda: self._test(state, uniform, unpaired), folder)
        warnings = self._wrapping(shape)
        if self.pairing and not state.pairing_gap():
            warnings.append(
                "solver.pairing = true, but the lowest state has no pairs, so its gap is zero. "
                "Lower model.temperature, strengthen the attraction, or refine solver.nk."
            )
        return state, tuple(warnings)


def _on_mesh(shape: tuple[int, ...]) -> str:
    return f"on {'×'.join(map(str, shape))} k points"


def _factor(gain: float) -> str:
    return f"{gain:.6g}" if gain > 1.0001 else f"1 + {gain - 1:.2g}"


def _refuse_excitons(state: MeanField, warnings: list[str]) -> None:
    gain = softest_mode(state).gain
    if gain > NEUTRAL:
        raise SpecError(
            f"model.interactions, model.coulomb: {_on_mesh(state.mesh.shape)}, the interaction is "
            f"{gain:.3g} times as strong as the bands can bear. An exciton falls below zero "
            "energy, so the state is unstable and has no response. Screen it more, or widen the "
            "gap.",
            *warnings,
        )


def _refuse_pairs(state: MeanField) -> None:
    gain = pairing_gain(state)
    if gain > neutral_gain(state):
        raise SpecError(
            "solver.pairing is missing: the mean-field state is unstable towards pairs, with a "
            f"Stoner factor of {_factor(gain)}. Set it to true for the superconductor, or to "
            "false for the response of the normal state."
        )


def _refuse_longer_order(state: MeanField, model: Interacting | BandModel) -> None:
    if isinstance(model, Interacting):
        wave = softest_wave(state)
        neutral = neutral_gain(state)
        fix = (
            "Give model.lattice and model.orbitals a larger cell that holds the order, or raise "
            "model.temperature; if the wave is long, the particles would rather clump"
        )
    else:
        wave = softest_wave(state, direct_potential(model))
        neutral = NEUTRAL
        fix = "An exciton falls below zero energy there. Screen the interaction, or widen the gap"
    if wave and wave.gain > neutral:
        q = shown(np.round(wave.q - (wave.q > 0.5), 3).tolist())
        raise SpecError(
            f"solver.uniform is missing: the mean-field state is unstable towards an order with "
            f"the wave vector {q}, in reciprocal vectors, where its Stoner factor is "
            f"{_factor(wave.gain)}. {fix}. For the response of the unstable state, which has "
            "the period of the cell, set solver.uniform = true."
        )


def resting(model: Interacting | BandModel, pairing: bool, self_consistent: bool) -> Rest:
    """Return a `Rest`; one that has found states already, if this system was lately asked for."""
    new = Rest(model, pairing, self_consistent)
    rest = next((each for each in _RECENT if each == new), new)
    _RECENT[:] = [rest, *(each for each in _RECENT if each is not rest)][:2]
    return rest
