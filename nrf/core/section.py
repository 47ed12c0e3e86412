"""A table of the spec as a typed, checked and immutable object."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from functools import cache
from inspect import Parameter, Signature
from os import PathLike
from typing import Any, ClassVar, Self, TypeAlias, cast, dataclass_transform

import numpy as np
from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

from nrf.core.messages import explain, refuse
from nrf.errors import SpecError

Table: TypeAlias = dict[str, Any]

KEY_TYPES = (
    "A key holds what TOML can: float, int, bool, str, or tuples of them. Annotate a matrix as "
    "tuple[tuple[float, ...], ...], which takes arrays, and a complex number as two floats."
)


class InvalidKeys(SpecError):
    """Keys that are unknown, missing or out of range."""


class _Arguments:
    """Shows the keys of a section as its arguments, in `help` and in notebooks."""

    def __get__(self, instance: object, cls: Any) -> Signature:
        keys = fields(cls) if is_dataclass(cls) else ()
        defaults = {
            key.name: Parameter.empty if key.default is MISSING else key.default
            for key in keys
            if key.repr
        }
        return Signature(
            [Parameter(n, Parameter.KEYWORD_ONLY, default=d) for n, d in defaults.items()]
        )


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(field,))
class _Declared:
    """Makes each subclass a frozen dataclass, so that mypy checks `dataclasses.replace` on it."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False)
    __signature__ = _Arguments()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(init=False, frozen=True, kw_only=True)(cls)


class Section(_Declared):
    """A table of the spec. Annotated attributes are its keys; None means "still to be derived"."""

    heading: ClassVar[str] = ""
    """The name of its table."""
    incidental: ClassVar[frozenset[str]] = frozenset()
    """Keys that change no trace, such as where a file lies. A run folder lets them change."""

    def __init__(self, /, **keys: Any) -> None:
        vars(self).update(vars(self.from_table(keys)))

    @classmethod
    def from_table(cls, table: Mapping[str, Any], hints: Mapping[str, str] | None = None) -> Self:
        """Return the section, or raise a SpecError. `hints` explain keys that belong elsewhere."""
        data = plain_data(table)
        try:
            section: Self = _adapter(cast(Any, cls)).validate_python(data)
        except ValidationError as error:
            constants = [name for name in table if isinstance(vars(cls).get(name), int | float)]
            advice = dict.fromkeys(constants, f"it is no key. Annotate it in {cls.__name__}.")
            advice |= hints or {}
            keys = cls.key_names(), _inner_keys(cls)
            raise InvalidKeys(*explain(error, data, cls.heading, advice, *keys)) from None
        except PydanticUserError:
            raise SpecError(f"{cls.__name__}: a key has an unknown type. {KEY_TYPES}") from None
        refuse(section.problems())
        return section

    @classmethod
    def key_names(cls) -> list[str]:
        return [key.name for key in fields(cls)]

    def problems(self) -> list[str]:
        """Return what is wrong between keys that are each valid alone: key, value, cause, fix."""
        return []

    def table(self, defaults: bool = True) -> Table:
        """Return the keys as TOML data; with `defaults` false, only those that differ from them."""
        table = {}
        for key in fields(self):
            value = getattr(self, key.name)
            default = key.default if key.default_factory is MISSING else key.default_factory()
            if value is not None and (defaults or value != default):
                table[key.name] = plain_data(value, defaults)
        return table


@cache
def _adapter(cls: Any) -> TypeAdapter[Any]:
    return TypeAdapter(cls)


def _inner_keys(cls: Any) -> list[str]:
    """Return the keys of the sections that a section holds."""
    tables = _adapter(cls).json_schema().get("$defs", {}).values()
    return [key for table in tables for key in table.get("properties", ())]


def plain_data(value: Any, defaults: bool = True) -> Any:
    """Return Python data as TOML would give it: arrays as lists, and sections as tables."""
    if isinstance(value, Section):
        return value.table(defaults)
    if isinstance(value, Mapping):
        return {str(key): plain_data(item, defaults) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list) and {*map(type, value)} <= {int, float}:
        return list(value)  # at once, as a stack of matrices has millions of numbers
    if isinstance(value, list | tuple | range):
        return [plain_data(item, defaults) for item in value]
    return str(value) if isinstance(value, PathLike) else value
