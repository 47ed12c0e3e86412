"""A system that the user's own code evolves."""

import re
import tomllib
from dataclasses import field
from typing import Annotated, Any

import tomli_w
from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import to_jsonable_python

from nrf.core.scales import Scales
from nrf.core.text import restored, storable
from nrf.core.values import NonNegative, listed
from nrf.models.base import Model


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


class Custom(Model):
    """A system of which nrf knows only the components, for the solvers that call your code.

    Args:
        fields, observables: the letters of their components.
        decay_rate: the slowest rate at which a disturbance dies away, as exp(−rate·t).
        parameters: passed to the function, or written into each job's `pulses.json`.

    >>> Custom(fields=["x", "y"], decay_rate=0.2).field_letters
    'xy'
    """

    kind = "custom"
    default_solver = "python"

    fields: _Letters = ("x",)
    observables: _Letters = ("x",)
    decay_rate: NonNegative = 0.0
    parameters: Annotated[dict[str, Any], AfterValidator(_writable)] = field(default_factory=dict)

    @property
    def field_letters(self) -> str:
        return "".join(self.fields)

    @property
    def observable_letters(self) -> str:
        return "".join(self.observables)

    def scales(self) -> Scales:
        return Scales(decay=self.decay_rate)
