"""A lattice from a list of hoppings."""

import json
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from hashlib import blake2b
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from nrf.core.arrays import adjoint
from nrf.core.values import Row, Rows
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.models.hoppings import Hoppings, cell_problems, hopping_problems, matrix_size_problems
from nrf.models.tight_binding.crystal import BandModel, Crystal
from nrf.models.tight_binding.interactions import Coulomb, Interaction
from nrf.models.tight_binding.lattice import (
    MOST_BANDS,
    Lattice,
    summed_by_cell,
)
from nrf.models.tight_binding.packages import has_spins, pythtb_keys, tbmodels_keys


class TightBinding(Crystal):
    """Independent electrons with ⟨from, 0|H|to, cell⟩ = amplitude, and the conjugate of each.

    Args:
        lattice: one to three vectors, one in each row.
        orbitals: a position for each orbital, in lattice vectors.
        onsite: an energy for each orbital; zero by default.
        hoppings: tables of `from`, `to`, `cell` and `amplitude`, with orbitals counted from 0.
        filled_bands: how many of the lowest bands are full.
        fermi_level: in place of `filled_bands`. With no temperature it must lie in a gap.
        temperature: k_B T, in the unit of the Hamiltonian; it needs `fermi_level`.
        spin_factor: multiplies the current; 2 for a model without spin.
        scissor: lifts the empty bands by so much.
        thickness: of a sheet, whose response is then per volume.
        symmetry: false to make no use of any.
        interactions: tables of `from`, `to`, `cell` and `strength`, for the `hartree-fock` solver.
        coulomb: in their place, a table of `epsilon`, `r0`, `cutoff`, `onsite` and `core`.
        observables: further ones by their letters, as tables of `operator` and `current`.

    >>> hoppings = [{"from": 0, "to": 0, "cell": [1], "amplitude": -1.0}]
    >>> filling = {"fermi_level": 0.0, "temperature": 0.1}
    >>> TightBinding(lattice=[[1]], orbitals=[[0]], hoppings=hoppings, **filling).summary()
    'tight-binding: 1 band(s), 0.500 filled at the Fermi level 0'
    """

    kind = "tight-binding"

    lattice: Annotated[Rows, Field(max_length=3)]
    orbitals: Annotated[Rows, Field(max_length=MOST_BANDS)]
    onsite: Row | None = None
    hoppings: Annotated[Hoppings, Field(min_length=1)]

    @classmethod
    def from_pythtb(cls, model: Any, **keys: Any) -> Self:
        """Return the hoppings of a PythTB model, with further keys such as `filled_bands`.

        With spins, orbital j becomes 2j for up and 2j + 1 for down.
        """
        own = pythtb_keys(model)
        if keys.get("spin_factor", 1) != 1 and has_spins(model):
            raise SpecError(
                f"spin_factor = {keys['spin_factor']}: this PythTB model has both spins already, "
                "so they would count twice. Remove it."
            )
        return cls(**own | keys)

    @classmethod
    def from_tbmodels(cls, model: Any, **keys: Any) -> Self:
        """Return the hoppings of a TBmodels model. Its `occ` is the default of `filled_bands`."""
        own = tbmodels_keys(model)
        if "fermi_level" not in keys:
            own["filled_bands"] = model.occ
        return cls(**own | keys)

    @property
    def dimension(self) -> int:
        return len(self.lattice)

    @property
    def field_letters(self) -> str:
        return "xyz"[: self.dimension]

    def problems(self) -> list[str]:
        dimension, bands = self.dimension, len(self.orbitals)
        found = super().problems() + cell_problems(self.lattice, self.orbitals, self.onsite)
        if not any(any(hopping.amplitude) for hopping in self.hoppings):
            found.append("model.hoppings: all are zero, so there is no current. Make one nonzero.")
        found += matrix_size_problems("hoppings", self.hoppings, bands)
        found += self._thickness_problems(dimension)
        return found + hopping_problems(self.hoppings, bands, dimension)

    def units(self) -> CurrentUnits:
        return self._current_units(self.dimension)

    def _lattice(self) -> Lattice:
        bands, vectors = len(self.orbitals), np.array(self.lattice)
        hoppings = [hopping for hopping in self.hoppings if any(hopping.amplitude)]
        places = {cell: place for place, cell in enumerate({each.cell for each in hoppings})}
        forward = np.zeros((len(places), bands, bands), complex)
        for hopping in hoppings:
            forward[places[hopping.cell], hopping.source, hopping.to] = complex(*hopping.amplitude)
        cells, forward = summed_by_cell(np.array(list(places)), forward)
        matrices = forward + adjoint(forward[::-1])
        matrices[len(cells) // 2] += np.diag(self.onsite or np.zeros(bands))
        centres = np.array(self.orbitals) @ vectors
        filling, thickness = self.filling, self.thickness or 1.0
        return Lattice(
            vectors, centres, cells, matrices, filling, self.spin_factor, thickness=thickness
        )


class TightBindingPreset(BandModel):
    """A tight-binding model with keys of its own, as `RiceMele` is. It is one-dimensional unless
    it says otherwise in `field_letters`.
    """

    @abstractmethod
    def tight_binding(self) -> TightBinding:
        """Return the model that these keys stand for."""

    @property
    def runs_own_code(self) -> bool:
        """A preset's traces depend only on its hoppings, which are in its fingerprint."""
        return False

    def located(self, base: Path) -> Self:
        """A user's preset is known by its hoppings, whatever globals or files they come from."""
        located = super().located(base)
        if not super().runs_own_code:
            return located
        keys = json.dumps(self.tight_binding().table(), sort_keys=True)
        return replace(located, fingerprint=blake2b(keys.encode(), digest_size=8).hexdigest())

    @property
    def observable_letters(self) -> str:
        return self.field_letters + "".join(self.tight_binding().observables or "")

    @property
    def current_letters(self) -> str:
        return self.tight_binding().current_letters

    def _lattice(self) -> Lattice:
        if (model := self.tight_binding()).field_letters != self.field_letters:
            raise SpecError(
                f'model.kind = "{self.kind}": its lattice has {model.dimension} dimension(s). '
                f'Set field_letters = "{model.field_letters}" in its class.'
            )
        return model.bands

    @property
    def interaction(self) -> Sequence[Interaction] | Coulomb:
        return self.tight_binding().interaction

    def units(self) -> CurrentUnits:
        return self.tight_binding().units()._replace(spin_factor=None)
