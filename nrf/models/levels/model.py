"""The keys of `levels`, and what is refused of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator

from nrf.core.arrays import Complexes, adjoint
from nrf.core.releases import EarlierRun
from nrf.core.scales import Scales
from nrf.core.values import NonNegative, listed
from nrf.errors import SpecError
from nrf.models.letters import by_letter
from nrf.models.levels.base import OpenModel
from nrf.models.levels.baths import Bath, CoupledBath
from nrf.models.levels.transitions import slow_transitions, transition_frequencies
from nrf.models.matrices import (
    Held,
    Matrix,
    array_of,
    hermitian_problems,
    is_file,
    read_all,
    read_one,
)

if TYPE_CHECKING:
    from nrf.models.levels.system import OpenSystem


def _list_of_matrices(value: Any) -> Any:
    """A flat list is a diagonal matrix, so one matrix alone would pass for a list of them."""
    if not isinstance(value, list | tuple):
        return [value]
    rows = (each for each in value if isinstance(each, list | tuple))
    if any(not any(isinstance(part, list | tuple) for part in row) for row in rows):
        raise ValueError(
            "this must be a list of whole matrices. Write it as in [[[0, 0.3], [0, 0]]]"
        )
    return value


_Lettered = Annotated[dict[str, Matrix], by_letter("{ x = [[0, 1], [1, 0]] }")]


class Levels(OpenModel):
    """H = hamiltonian − Σ f_a couplings[a], with Lindblad's jumps and harmonic baths.

    A matrix is nested lists, an array, a QuTiP operator or the name of a .npy file.

    Args:
        hamiltonian: a matrix, or a flat list of energies.
        couplings: a matrix for the letter of each field component.
        jumps: Lindblad operators, each including the root of its rate.
        baths: each with its `operator`, its `kind` and the keys of its spectral density.
        temperature: that of the baths, and of the state from which the system comes to rest; by
            default it starts in its lowest level.
        observables: by their letters; by default the couplings.
        rwa_cutoff: the kicks of `response.phase_matched` drive only transitions above this
            frequency. By default they drive all, and a model with slow ones has to give it.
        energy_unit: lets times be given in fs and temperatures in K, and labels the figures.

    >>> dipole, decay = [[0, 1], [1, 0]], [[0, 0.3], [0, 0]]
    >>> atom = Levels(hamiltonian=[0, 1], couplings={"x": dipole}, jumps=[decay])
    >>> nrf.response(atom, 1.0).chi.imag.round(1)
    array([[22.2]])
    """

    kind = "levels"

    hamiltonian: Matrix
    couplings: _Lettered
    jumps: Annotated[tuple[Matrix, ...], BeforeValidator(_list_of_matrices)] = ()
    baths: Annotated[tuple[CoupledBath, ...], BeforeValidator(listed)] = ()
    observables: _Lettered | None = None
    rwa_cutoff: NonNegative | None = None

    @property
    def field_letters(self) -> str:
        return "".join(self.couplings)

    @property
    def observable_letters(self) -> str:
        return "".join(self.observables or self.couplings)

    def normalisation(self) -> str:
        return "the mean of " + ("model.observables" if self.observables else "model.couplings")

    def _matrices(self) -> Iterator[tuple[str, Held]]:
        yield "hamiltonian", self.hamiltonian
        for key, matrices in (("couplings", self.couplings), ("observables", self.observables)):
            yield from ((f"{key}.{letter}", each) for letter, each in (matrices or {}).items())
        yield from ((f"jumps[{number}]", each) for number, each in enumerate(self.jumps))
        for number, bath in enumerate(self.baths):
            yield f"baths[{number}].operator", bath.operator

    @property
    def named_baths(self) -> dict[str, Bath]:
        return {f"model.baths[{number}]": each for number, each in enumerate(self.baths)}

    def problems(self) -> list[str]:
        found = super().problems()
        if any(is_file(each) for _, each in self._matrices()):
            return found  # the rest follows once the files are read
        size = len(array_of(self.hamiltonian))
        for key, each in self._matrices():
            if len(matrix := array_of(each)) != size:
                found.append(
                    f"model.{key} is {len(matrix)} × {len(matrix)}, and model.hamiltonian has "
                    f"{size} levels. Give every matrix the same shape."
                )
            elif not key.startswith("jumps"):
                fix = "; for decay, give model.jumps" if key == "hamiltonian" else ""
                found += hermitian_problems(key, matrix, fix)
            if key.startswith("baths") and not matrix.any():
                found.append(f"model.{key} is zero, so this bath does nothing. Remove it.")
        return found + [
            "model.couplings are all zero, so nothing responds to the field. Give a transition."
        ] * (not any(array_of(each).any() for each in self.couplings.values()))

    def located(self, base: Path) -> Self:
        """Return this with its files read into it, so that a run folder does not need them."""

        def lettered(key: str, matrices: dict[str, Held]) -> dict[str, Held]:
            return {a: read_one(f"{key}.{a}", each, base) for a, each in matrices.items()}

        return replace(
            super().located(base),
            hamiltonian=read_one("hamiltonian", self.hamiltonian, base),
            couplings=lettered("couplings", self.couplings),
            jumps=tuple(each for value in self.jumps for each in read_all("jumps", value, base)),
            observables=self.observables and lettered("observables", self.observables),
            baths=tuple(
                replace(each, operator=read_one("baths.operator", each.operator, base))
                for each in self.baths
            ),
        )

    @cached_property
    def system(self) -> OpenSystem:
        if any(is_file(each) for _, each in self._matrices()):
            return self.located(Path.cwd()).system
        driven = tuple(self.couplings.values())
        seen = tuple((self.observables or self.couplings).values())
        temperature = self.temperature or 0.0
        return _system(
            self.hamiltonian, driven, seen, self.jumps, self.baths, temperature, self.rwa_cutoff
        )

    def known_faults(self, run: EarlierRun) -> list[str]:
        if not run.keys.get("response.phase_matched") or run.keys["pulse.tau_f"]:
            return []
        energies = self.system.energies
        couplings = self.system.among_eigenstates.couplings
        frequencies = transition_frequencies(energies, couplings)
        cutoff = run.keys["pulse.carrier"] / 2
        dropped = frequencies[(frequencies > 0) & (frequencies <= cutoff)]
        lines = np.setdiff1d(dropped, slow_transitions(energies, couplings))
        if not lines.size:
            return []
        return [
            f"left the transition at {lines[-1]:.4g} out of response.phase_matched, as it lies "
            "below half of pulse.carrier"
        ]

    def scales(self) -> Scales:
        scales = super().scales()
        if scales.decay and self.temperature is not None and not self.baths:
            raise SpecError(
                f"model.temperature = {self.temperature}: the jumps decide the steady state, so "
                "this would be ignored. Remove it, and give jumps up and down in the ratio "
                "exp(−ΔE/T)."
            )
        lowest = int(self.system.lowest_levels.sum())
        if lowest > 1 and not scales.decay and not self.temperature:
            raise SpecError(
                f"model.hamiltonian: its lowest level is {lowest}-fold degenerate, so the state to "
                "start from is not unique. Give a small model.temperature to mix them, or jumps."
            )
        return scales

    def summary(self) -> str:
        from nrf.models.levels.dynamics import Dynamics  # loads SciPy

        summary = super().summary()
        if self.baths:
            return summary
        held = Dynamics(self.system).liouvillian.lowest_population
        return f"{summary}; at rest the lowest level holds {held:.1%}"


def _hermitian(held: Held) -> Complexes:
    matrix = array_of(held)
    return (matrix + adjoint(matrix)) / 2


@lru_cache(maxsize=2)
def _system(
    hamiltonian: Held,
    couplings: tuple[Held, ...],
    observables: tuple[Held, ...],
    jumps: tuple[Held, ...],
    baths: tuple[CoupledBath, ...],
    temperature: float,
    rwa_cutoff: float | None,
) -> OpenSystem:
    from scipy.sparse import csr_array

    from nrf.models.levels.system import Contact, OpenSystem

    system = OpenSystem(
        _hermitian(hamiltonian),
        couplings=[*map(_hermitian, couplings)],
        observables=[*map(_hermitian, observables)],
        jumps=[csr_array(each) for each in map(array_of, jumps) if each.any()],
        contacts=[Contact(csr_array(_hermitian(each.operator)), each) for each in baths],
        temperature=temperature,
        rwa_cutoff=rwa_cutoff,
    )
    if not (np.ptp(system.energies) or jumps or baths):
        raise SpecError(
            "model.hamiltonian: all its levels are equal, so nothing moves. Split them."
        )
    return system
