"""What users say of a system of their own: its components, its parameters and its units."""

import re
import tomllib
from dataclasses import field
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import to_jsonable_python

from nrf.core.text import restored, storable
from nrf.core.values import Count, Name, listed, plain_name
from nrf.models.base import CurrentUnits, Model


def _letters(letters: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(letters)) < len(letters) or not all(re.fullmatch("[A-Za-z]", x) for x in letters):
        raise ValueError('each must be a different single letter. Write them as in ["x", "y"]')
    return letters


def _writable(parameters: dict[str, Any]) -> dict[str, Any]:
    try:
        text = tomli_w.dumps(parameters)
    except TypeError as error:
        raise ValueError(f"TOML cannot hold this ({error}). Use numbers, text and lists") from None
    if tomllib.loads(text) != tomllib.loads(text):
        raise ValueError("nan is not equal even to its stored copy. Give a number or inf")
    return dict(restored(to_jsonable_python(storable(parameters), inf_nan_mode="constants")))


_Letters = Annotated[
    tuple[str, ...], BeforeValidator(listed), Field(min_length=1), AfterValidator(_letters)
]


def _letter(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _british(value: Any) -> Any:
    return plain_name(value).replace("ization", "isation") if isinstance(value, str) else value


class OwnModel(Model):
    incidental = frozenset({"unit_system", "field_kind", "observable_kind", "dimension"})

    fields: _Letters = ("x",)
    observables: _Letters = ("x",)
    parameters: Annotated[dict[str, Any], AfterValidator(_writable)] = field(default_factory=dict)
    unit_system: Annotated[Literal["atomic", "ev-angstrom-fs", "si"], Name] | None = None
    field_kind: Annotated[Literal["A", "E"], BeforeValidator(_letter)] | None = None
    observable_kind: (
        Annotated[Literal["current", "polarisation", "dipole"], BeforeValidator(_british)] | None
    ) = None
    dimension: Annotated[Count, Field(le=3)] | None = None

    @property
    def field_letters(self) -> str:
        return "".join(self.fields)

    @property
    def observable_letters(self) -> str:
        return "".join(self.observables)

    def problems(self) -> list[str]:
        keys = {
            "unit_system": '"atomic", "ev-angstrom-fs" or "si"',
            "field_kind": '"A" or "E"',
            "observable_kind": '"current", "polarisation" or "dipole"',
        }
        missing = [key for key in keys if not getattr(self, key)]
        is_begun = self.dimension or len(missing) < len(keys)
        return [
            f"model.{key} is missing: the three keys of the units go together. Give {keys[key]}."
            for key in missing * bool(is_begun)
        ] + [
            f"model.dimension = {self.dimension}: a dipole is that of the whole system. Remove it, "
            'or set model.observable_kind = "polarisation".'
        ] * bool(self.dimension and self.observable_kind == "dipole")

    def units(self) -> CurrentUnits | None:
        if not (self.unit_system and self.field_kind):
            return None
        return CurrentUnits(
            0 if self.observable_kind == "dipole" else self.dimension or 3,
            system=self.unit_system,
            field=self.field_kind,
            is_polarisation=self.observable_kind != "current",
        )
