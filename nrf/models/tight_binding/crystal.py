"""What all models of free electrons share, and the checks of how their bands are filled."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from nrf.core.messages import refuse
from nrf.core.section import Table
from nrf.core.tensors import PointGroup
from nrf.core.values import Count, Flag, NonNegative, Number, Positive
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits, Model
from nrf.models.letters import taken_letters
from nrf.models.tight_binding.hamiltonian import Filling
from nrf.models.tight_binding.interactions import (
    Coulomb,
    CoulombTable,
    Interaction,
    Interactions,
    interaction_problems,
)
from nrf.models.tight_binding.lattice import Lattice
from nrf.models.tight_binding.observables import Observables

_TOUCHING = 1e-6  # of the highest transition
_METAL = "For a metal, give model.fermi_level and a model.temperature above zero."


class BandModel(Model):
    """Bands of electrons in a vector potential."""

    default_solver = "bloch"

    @classmethod
    def solver_for(cls, keys: Table) -> str | None:
        return "hartree-fock" if {"interactions", "coulomb"} & {*keys} else cls.default_solver

    @abstractmethod
    def _lattice(self) -> Lattice: ...

    @cached_property
    def bands(self) -> Lattice:
        return self._lattice()

    @property
    def uses_symmetry(self) -> bool:
        return True

    @property
    def interaction(self) -> Sequence[Interaction] | Coulomb:
        """That between its electrons; an empty list if they are independent."""
        return ()

    def point_group(self) -> PointGroup | None:
        """Return that of the bands, unless an interaction may break it."""
        holds = self.uses_symmetry and not self.interaction
        return self.bands.symmetries.point_group() if holds else None


class Crystal(BandModel):
    """A band structure of the user's own, and how it is filled."""

    filled_bands: Count | None = None
    fermi_level: Number | None = None
    temperature: NonNegative | None = None
    """k_B T, in the unit of the Hamiltonian."""
    spin_factor: Positive = 1.0
    scissor: Number | None = None
    thickness: Positive | None = None
    symmetry: Flag | None = None
    interactions: Interactions | None = None
    coulomb: CoulombTable | None = None
    observables: Observables | None = None

    @property
    def observable_letters(self) -> str:
        return self.field_letters + "".join(self.observables or "")

    @property
    def current_letters(self) -> str:
        own = (letter for letter, each in (self.observables or {}).items() if each.current)
        return self.field_letters + "".join(own)

    def located(self, base: Path) -> Self:
        """Return this with the files of its observables read into it."""
        located = super().located(base)
        if not self.observables:
            return located
        read = {a: each.located(f"observables.{a}", base) for a, each in self.observables.items()}
        return replace(located, observables=read)

    @property
    def interaction(self) -> Sequence[Interaction] | Coulomb:
        return self.coulomb or self.interactions or ()

    def with_defaults(self) -> Self:
        if not self.coulomb:
            return self
        return replace(self, coulomb=self.coulomb.with_defaults(self.bands))

    def problems(self) -> list[str]:
        if taken := taken_letters("".join(self.observables or ""), self.field_letters):
            return taken
        if self.coulomb and self.interactions:
            return [
                "model.interactions, model.coulomb: each of them sets the interaction. Remove one."
            ]
        if self.scissor and self.temperature:
            return [
                f"model.scissor = {self.scissor}: it lifts the empty bands of an insulator, and at "
                f"model.temperature = {self.temperature} none is empty. Remove one of the two keys."
            ]
        if self.filled_bands is None and self.fermi_level is None:
            return [
                "model.filled_bands is missing: nothing says which states are occupied. Give it, "
                "or model.fermi_level with model.temperature."
            ]
        if self.filled_bands is not None and self.fermi_level is not None:
            return [
                f"model.filled_bands = {self.filled_bands}, model.fermi_level = "
                f"{self.fermi_level}: each of them sets the filling. Remove one."
            ]
        if self.filled_bands is not None and self.temperature:
            return [
                f"model.temperature = {self.temperature}: filled bands have no temperature. "
                "Give model.fermi_level in place of model.filled_bands."
            ]
        return []

    @property
    def uses_symmetry(self) -> bool:
        return self.symmetry is not False

    def warnings(self, components: Sequence[str]) -> list[str]:
        return self.bands.symmetries.warnings() if self.bands.atoms and self.uses_symmetry else []

    @property
    def filling(self) -> Filling:
        return Filling(self.filled_bands or 0, self.fermi_level or 0.0, self.temperature or 0.0)

    @cached_property
    def bands(self) -> Lattice:
        """The lattice, once its filling is known to make sense."""
        if not (lattice := self._lattice()).bond_length(1):
            raise SpecError(
                f'model.kind = "{self.kind}": nothing hops from one place to another, so there is '
                "no current. Add a hopping to another cell, or move the orbitals apart."
            )
        refuse(interaction_problems(self.interactions or (), lattice))
        if self.observables:
            own = [each.on(lattice, f"observables.{a}") for a, each in self.observables.items()]
            lattice = replace(lattice, observables=tuple(own))
        if self.coulomb and self.coulomb.r0 and lattice.dimension != 2:
            raise SpecError(
                f"model.coulomb.r0 = {self.coulomb.r0}: this is the screening length of a sheet, "
                f"and the model has {lattice.dimension} dimension(s). Remove it, and give "
                "model.coulomb.epsilon; or, for the file of a slab, set model.dimension = 2."
            )
        if self.filled_bands is None:
            lattice = _at_fermi_level(lattice)
        else:
            lattice = _insulator(lattice, f"model.filled_bands = {self.filled_bands}")
        if not self.scissor:
            return lattice
        stated = f"model.scissor = {self.scissor}"
        return _insulator(replace(lattice, scissor=self.scissor), stated, "Give a larger one.")

    def _current_units(self, dimension: int) -> CurrentUnits:
        return CurrentUnits(3 if self.thickness else dimension, self.spin_factor or 1.0)

    def _thickness_problems(self, dimension: int | None) -> list[str]:
        return [
            f"model.thickness = {self.thickness}: it turns the values of a sheet into those of a "
            f"bulk, and this model has {dimension} dimension(s). Remove it."
        ] * bool(self.thickness and dimension not in (None, 2))

    def notes(self) -> list[str]:
        scissor = [f"scissor: the empty bands are lifted by {self.scissor}"] * bool(self.scissor)
        return scissor + [f"thickness: {self.thickness}; values are per volume"] * bool(
            self.thickness
        )

    def normalisation(self) -> str:
        own = super().normalisation()
        return f"{own}, and so are model.observables" if self.observables else own

    def summary(self) -> str:
        lattice, filling, survey = self.bands, self.bands.filling, self.bands.survey
        unit, digits = (" eV", ".3f") if (units := self.units()) and units.in_ev else ("", ".4g")
        if filling.temperature:
            electrons = filling(survey.energies).sum(axis=1).mean()
            state = f"{electrons:.3f} filled at the Fermi level {filling.fermi_level:g}{unit}"
        else:
            state = (
                f"{filling.bands} filled, gap {indirect_gap(lattice):{digits}}{unit} on a "
                f"{'×'.join(map(str, survey.shape))} mesh, direct gap {survey.gap:{digits}}{unit}"
            )
            state += f", with a scissor of {self.scissor}{unit}" * bool(self.scissor)
        return f"{self.kind}: {lattice.bands} band(s), {state}"


def indirect_gap(lattice: Lattice) -> float:
    """Return the distance between the filled and the empty bands, on the mesh of the survey."""
    energies, filled = lattice.survey.energies, lattice.filling.bands
    return float(energies[:, filled].min() - energies[:, filled - 1].max())


def _insulator(lattice: Lattice, stated: str, fix: str = f"Check the filling. {_METAL}") -> Lattice:
    filled = lattice.filling.bands
    if filled >= lattice.bands:
        raise SpecError(
            f"{stated}: the model has {lattice.bands} band(s), and nothing responds if all are "
            f"full. Fill fewer. {_METAL}"
        )
    bands = lattice.survey
    bottom = bands.minimum(lattice, lambda e: e[:, filled])
    top = -bands.minimum(lattice, lambda e: -e[:, filled - 1])
    if min(bands.gap, bottom - top) <= _TOUCHING * bands.top:
        overlap = top - bottom > _TOUCHING * bands.top
        raise SpecError(
            f"{stated}: bands {filled} and {filled + 1} "
            f"{f'overlap by {top - bottom:.3g}' if overlap else 'touch'}, so there is no gap and "
            f"this is no insulator. {fix}"
        )
    return lattice


def _at_fermi_level(lattice: Lattice) -> Lattice:
    level, temperature = lattice.filling.fermi_level, lattice.filling.temperature
    stated = f"model.fermi_level = {level}"
    # Any temperature serves to look at the energies.
    survey = (lattice if temperature else replace(lattice, filling=Filling(0, level, 1.0))).survey
    low, high = survey.energies.min(axis=0), survey.energies.max(axis=0)
    if not low[0] - 20 * temperature < level < high[-1] + 20 * temperature:
        raise SpecError(
            f"{stated}: the bands span {low[0]:.4g} to {high[-1]:.4g}, and nothing responds if all "
            "are full or all are empty. Give a level among them."
        )
    if temperature > 10 * (high[-1] - low[0]):
        raise SpecError(
            f"model.temperature = {temperature}: the bands span only {high[-1] - low[0]:.3g}, so "
            "all would be filled alike. Give k_B T in the unit of the Hamiltonian, not in kelvin."
        )
    if temperature:
        return lattice
    if (cut := np.flatnonzero((low <= level) & (level <= high))).size:
        raise SpecError(
            f"{stated}: this lies in band {cut[0] + 1}, and no mesh resolves a sharp Fermi "
            "surface. Give a model.temperature above zero, or a level in a gap."
        )
    return _insulator(replace(lattice, filling=Filling(int(np.sum(high < level)))), stated)
