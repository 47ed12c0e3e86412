"""The keys of `levels`, and what is refused of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator

from nrf.core.arrays import adjoint
from nrf.core.releases import EarlierRun
from nrf.core.scales import Scales
from nrf.core.stationary import Stationary
from nrf.core.values import NonNegative
from nrf.errors import SpecError
from nrf.models.base import Model
from nrf.models.letters import by_letter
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
    from nrf.models.levels.liouvillian import Liouvillian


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


class Levels(Model):
    """H = hamiltonian − Σ f_a couplings[a], with Lindblad's jumps.

    A matrix is nested lists, an array, a QuTiP operator or the name of a .npy file.

    Args:
        hamiltonian: a matrix, or a flat list of energies.
        couplings: a matrix for the letter of each field component.
        jumps: Lindblad operators, each including the root of its rate. The system starts from
            their steady state.
        temperature: with no jumps, that of the state to start from; by default the ground state.
        observables: by their letters; by default the couplings.
        rwa_cutoff: the kicks of `response.phase_matched` drive only transitions above this
            frequency. By default they drive all, and a model with slow ones has to give it.

    >>> dipole, decay = [[0, 1], [1, 0]], [[0, 0.3], [0, 0]]
    >>> atom = Levels(hamiltonian=[0, 1], couplings={"x": dipole}, jumps=[decay])
    >>> nrf.response(atom, 1.0).chi.imag.round(1)
    array([[22.2]])
    """

    kind = "levels"
    default_solver = "lindblad"

    hamiltonian: Matrix
    couplings: _Lettered
    jumps: Annotated[tuple[Matrix, ...], BeforeValidator(_list_of_matrices)] = ()
    temperature: NonNegative | None = None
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

    def problems(self) -> list[str]:
        found = [
            f"model.temperature = {self.temperature}: the jumps decide the steady state, so this "
            "would be ignored. Remove it, and give jumps up and down in the ratio exp(−ΔE/T)."
        ] * bool(self.jumps and self.temperature is not None)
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
        )

    @cached_property
    def liouvillian(self) -> Liouvillian:
        if any(is_file(each) for _, each in self._matrices()):
            return self.located(Path.cwd()).liouvillian
        driven, seen = (tuple(each.values()) for each in (self.couplings, self.observables or {}))
        temperature = self.temperature or 0.0
        return _liouvillian(
            self.hamiltonian, driven, seen or driven, self.jumps, temperature, self.rwa_cutoff
        )

    def known_faults(self, run: EarlierRun) -> list[str]:
        if not run.keys.get("response.phase_matched") or run.keys["pulse.tau_f"]:
            return []
        system = self.liouvillian
        frequencies = transition_frequencies(system.energies, system.couplings)
        cutoff = run.keys["pulse.carrier"] / 2
        dropped = frequencies[(frequencies > 0) & (frequencies <= cutoff)]
        lines = np.setdiff1d(dropped, slow_transitions(system.energies, system.couplings))
        if not lines.size:
            return []
        return [
            f"left the transition at {lines[-1]:.4g} out of response.phase_matched, as it lies "
            "below half of pulse.carrier"
        ]

    def scales(self) -> Scales:
        return self.liouvillian.scales

    def summary(self) -> str:
        scales, energies = self.scales(), self.liouvillian.energies
        damping = "nothing decays"
        if scales.decay:
            damping = (
                f"the narrowest line has the half-width {scales.dephasing:.3g}, and the slowest "
                f"mode decays at {scales.decay:.3g}"
            )
        lowest = f"at rest the lowest holds {self.liouvillian.lowest_population:.1%}"
        return f"{len(energies)} levels within {np.ptp(energies):.6g}; {lowest}; {damping}"

    def stationary(self) -> Stationary:
        from nrf.models.levels.stationary import LevelsAtRest  # loads SciPy

        return LevelsAtRest(self.liouvillian)


@lru_cache(maxsize=2)
def _liouvillian(
    hamiltonian: Held,
    couplings: tuple[Held, ...],
    observables: tuple[Held, ...],
    jumps: tuple[Held, ...],
    temperature: float,
    rwa_cutoff: float | None,
) -> Liouvillian:
    from nrf.models.levels.liouvillian import Liouvillian  # loads SciPy

    hermitian = (
        [(each + adjoint(each)) / 2 for each in map(array_of, matrices)]
        for matrices in ((hamiltonian,), couplings, observables)
    )
    (h,), driven, seen = hermitian
    if not (np.ptp(np.linalg.eigvalsh(h)) or jumps):
        raise SpecError(
            "model.hamiltonian: all its levels are equal, so nothing moves. Split them."
        )
    return Liouvillian(h, driven, seen, [*map(array_of, jumps)], temperature, rwa_cutoff)
