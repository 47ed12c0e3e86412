"""What `levels` and `aggregate` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nrf.core.energy_units import EnergyUnit, as_temperature, symbol
from nrf.core.scales import Scales
from nrf.core.section import Table
from nrf.core.values import NonNegative
from nrf.models.base import Model
from nrf.models.levels.baths import Bath

if TYPE_CHECKING:
    from nrf.models.levels.system import OpenSystem


class OpenModel(Model):
    """A model that comes down to a density matrix over some levels."""

    default_solver = "lindblad"

    temperature: NonNegative | None = None
    energy_unit: EnergyUnit | None = None

    @classmethod
    def solver_for(cls, keys: Table) -> str | None:
        return "heom" if keys.get("bath") or keys.get("baths") else cls.default_solver

    @classmethod
    def from_table(cls, table: Mapping[str, Any], hints: Mapping[str, str] | None = None) -> Self:
        keys = dict(table)
        if "temperature" in keys:
            unit = keys.get("energy_unit")
            keys["temperature"] = as_temperature("model.temperature", keys["temperature"], unit)
        return super().from_table(keys, hints)

    @property
    @abstractmethod
    def named_baths(self) -> dict[str, Bath]:
        """Its baths, by their keys."""

    @property
    @abstractmethod
    def system(self) -> OpenSystem:
        """Its matrices. Equal models share the object, and so all that is derived from it."""

    @property
    def unit_of_energy(self) -> str | None:
        return self.energy_unit

    def problems(self) -> list[str]:
        found = [why for key, bath in self.named_baths.items() for why in bath.problems_as(key)]
        if self.named_baths and not self.temperature:
            stated = "is missing" if self.temperature is None else "= 0"
            found.append(
                f"model.temperature {stated}: a bath needs one above zero. Give k·T; or with "
                'model.energy_unit, a text such as "77 K".'
            )
        return found

    def scales(self) -> Scales:
        return self._scales

    @cached_property
    def _scales(self) -> Scales:
        from nrf.models.levels.scales import scales_of  # loads SciPy

        return scales_of(self.system)

    def summary(self) -> str:
        scales = self.scales()
        unit = f" {symbol(self.energy_unit)}" if self.energy_unit else ""
        about = "about " if self.named_baths else ""
        damping = "nothing decays"
        if scales.dephasing:
            slowest = f"the slowest mode decays at {about}{scales.decay:.3g}"
            damping = (
                f"the narrowest line has a half-width of {about}{scales.dephasing:.3g}, and "
                + (slowest if scales.decay else "some populations last")
            )
        energies = self.system.energies
        return f"{len(energies)} levels within {np.ptp(energies):.6g}{unit}; {damping}"
