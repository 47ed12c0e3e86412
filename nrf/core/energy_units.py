"""The units of energy that a model may name, and times and temperatures in them, with ħ = k = 1."""

import re
from math import pi
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator

from nrf.core.messages import shown
from nrf.errors import SpecError

# These four define the SI.
_PLANCK = 6.62607015e-34
_LIGHT = 299792458.0
_CHARGE = 1.602176634e-19
_BOLTZMANN = 1.380649e-23

_JOULES = {
    "1/cm": 100 * _PLANCK * _LIGHT,
    "eV": _CHARGE,
    "meV": 1e-3 * _CHARGE,
    "THz": 1e12 * _PLANCK,
}
_SPELLINGS = {name.casefold(): name for name in _JOULES} | dict.fromkeys(
    ("cm-1", "cm^-1", "cm⁻¹"), "1/cm"
)
_FEMTOSECONDS = {"fs": 1.0, "ps": 1e3, "ns": 1e6}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(fs|ps|ns|K)\s*")


def _spelt(value: Any) -> Any:
    return _SPELLINGS.get(value.strip().casefold(), value) if isinstance(value, str) else value


EnergyUnit: TypeAlias = Annotated[Literal["1/cm", "eV", "meV", "THz"], BeforeValidator(_spelt)]


def femtoseconds(energy_unit: str) -> float:
    """Return the unit of time, ħ over that of energy, in fs."""
    return 1e15 * _PLANCK / (2 * pi * _JOULES[energy_unit])


def symbol(energy_unit: str) -> str:
    return "cm⁻¹" if energy_unit == "1/cm" else energy_unit


def number_and_unit(value: Any) -> tuple[float, str] | None:
    """Return the parts of a text such as "100 fs"; None for anything else."""
    quantity = isinstance(value, str) and _QUANTITY.fullmatch(value)
    return (float(quantity[1]), quantity[2]) if quantity else None


def as_time(key: str, value: Any, energy_unit: Any) -> Any:
    """Return the value of a key, with each text such as "100 fs" in it turned into a number."""
    if isinstance(value, dict):
        return {name: as_time(key, each, energy_unit) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_time(key, each, energy_unit) for each in value]
    quantity = number_and_unit(value)
    if not quantity:
        return value
    number, unit = quantity
    if unit not in _FEMTOSECONDS:
        raise SpecError(f"{key} = {shown(value)}: this is a time. Give it in fs, ps or ns.")
    return number * _FEMTOSECONDS[unit] / femtoseconds(_known(key, value, energy_unit))


def as_temperature(key: str, value: Any, energy_unit: Any) -> Any:
    """Return the value of a key, or k·T if it is a text such as "77 K"."""
    quantity = number_and_unit(value)
    if not quantity:
        return value
    number, unit = quantity
    if unit != "K":
        raise SpecError(f"{key} = {shown(value)}: this is a temperature. Give it in K.")
    return number * _BOLTZMANN / _JOULES[_known(key, value, energy_unit)]


def _known(key: str, value: str, energy_unit: Any) -> str:
    name = str(_spelt(energy_unit))
    if name not in _JOULES:
        raise SpecError(
            f"{key} = {shown(value)}: to convert this, nrf has to know the unit of energy. Set "
            f"model.energy_unit, of levels or an aggregate, to one of {', '.join(_JOULES)}; or "
            "give a plain number, with ħ = k = 1."
        )
    return name
