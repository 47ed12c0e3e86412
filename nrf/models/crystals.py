"""The lattice of any free-electron model, once its filling is known to make sense."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from nrf.errors import SpecError
from nrf.models.lattice import Filling, Lattice
from nrf.models.rice_mele import rice_mele
from nrf.models.survey import lowest
from nrf.models.tight_binding import tight_binding
from nrf.models.wannier90 import wannier90
from nrf.spec.lattices import Crystal, RiceMele, TightBinding, Wannier90
from nrf.spec.systems import Model

_TOUCHING = 1e-6  # of the highest transition
_METAL = "For a metal, give model.fermi_level and a model.temperature above zero."


@lru_cache(maxsize=4)
def lattice_of(model: Model) -> Lattice:
    if isinstance(model, RiceMele):
        return rice_mele(model)
    assert isinstance(model, TightBinding | Wannier90)
    lattice = tight_binding(model) if isinstance(model, TightBinding) else wannier90(model)
    if not lattice.bond_length(1):
        raise SpecError(
            f'model.kind = "{model.kind}": nothing hops from one place to another, so there is no '
            "current. Add a hopping to another cell, or move the orbitals apart."
        )
    if model.filled_bands is not None:
        return _insulator(lattice, f"model.filled_bands = {model.filled_bands}")
    return _at_fermi_level(lattice, model)


def indirect_gap(lattice: Lattice) -> float:
    """Return the distance between the filled and the empty bands, on the mesh of the survey."""
    energies, filled = lattice.survey.energies, lattice.filling.bands
    return float(energies[:, filled].min() - energies[:, filled - 1].max())


def summary(lattice: Lattice, model: Crystal) -> str:
    """Return a line by which users can tell that their model was understood."""
    filling, bands = lattice.filling, lattice.survey
    from_file = isinstance(model, Wannier90)
    unit, digits = (" eV", ".3f") if from_file else ("", ".4g")
    if filling.temperature:
        held = filling(bands.energies).sum(axis=1).mean()
        state = f"{held:.3f} filled at the Fermi level {filling.fermi_level:g}{unit}"
    else:
        state = (
            f"{filling.bands} filled, gap {indirect_gap(lattice):{digits}}{unit} on a "
            f"{'×'.join(map(str, bands.shape))} mesh, direct gap {bands.gap:{digits}}{unit}"
        )
    position = "the centres" if lattice.dipoles is None else "the full position matrix"
    coupling = f"; the field couples through {position}" * from_file
    return f"{model.kind}: {lattice.bands} band(s), {state}{coupling}"


def _insulator(lattice: Lattice, stated: str) -> Lattice:
    filled = lattice.filling.bands
    if filled >= lattice.bands:
        raise SpecError(
            f"{stated}: the model has {lattice.bands} band(s), and nothing responds if all are "
            f"full. Fill fewer. {_METAL}"
        )
    bands = lattice.survey
    bottom = lowest(lattice, bands.shape, bands.energies, lambda e: e[:, filled])
    top = -lowest(lattice, bands.shape, bands.energies, lambda e: -e[:, filled - 1])
    if min(bands.gap, bottom - top) <= _TOUCHING * bands.top:
        overlap = top - bottom > _TOUCHING * bands.top
        raise SpecError(
            f"{stated}: bands {filled} and {filled + 1} "
            f"{f'overlap by {top - bottom:.3g}' if overlap else 'touch'}, so there is no gap and "
            f"this is no insulator. Check the filling. {_METAL}"
        )
    return lattice


def _at_fermi_level(lattice: Lattice, model: Crystal) -> Lattice:
    level, temperature = lattice.filling.fermi_level, lattice.filling.temperature
    stated = f"model.fermi_level = {model.fermi_level}"
    # Any temperature serves to look at the energies.
    energies = (lattice if temperature else replace(lattice, filling=Filling(0, level, 1.0))).survey
    low, high = energies.energies.min(axis=0), energies.energies.max(axis=0)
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
