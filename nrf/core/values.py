"""The types of the values in a spec, with the checks that pydantic applies to them."""

import re
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field

LARGEST = 1e30


def plain_name(value: Any) -> Any:
    """Spell a choice as the docs do: `Rice_Mele` becomes `rice-mele`."""
    return re.sub(r"[\s_–-]+", "-", value.strip().lower()) if isinstance(value, str) else value


def _moderate(value: float) -> float:
    # Powers of a scale enter the amplitudes and χ, and must neither overflow nor underflow.
    if value and not 1 / LARGEST <= abs(value) <= LARGEST:
        raise ValueError(
            f"its size is outside {1 / LARGEST:g} … {LARGEST:g}. Use units nearer the system's own"
        )
    return value + 0.0  # −0.0 becomes 0.0


def _whole(value: Any) -> Any:
    if isinstance(value, int) and value > LARGEST:
        raise ValueError("this is far too large. Give a smaller number")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _real_or_pair(value: Any) -> Any:
    """Write a complex number of Python as TOML holds it."""
    if not isinstance(value, complex):
        return value
    return [value.real, value.imag] if value.imag else value.real


def as_complex(value: float | tuple[float, float]) -> complex:
    return complex(*value) if isinstance(value, tuple) else complex(value)


Name = BeforeValidator(plain_name)
Finite: TypeAlias = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Number: TypeAlias = Annotated[Finite, AfterValidator(_moderate)]
Positive: TypeAlias = Annotated[Finite, Field(gt=0), AfterValidator(_moderate)]
NonNegative: TypeAlias = Annotated[Finite, Field(ge=0), AfterValidator(_moderate)]
Whole: TypeAlias = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_whole)]
Count: TypeAlias = Annotated[int, Field(strict=True, ge=1), BeforeValidator(_whole)]
Complex: TypeAlias = Annotated[Number | tuple[Number, Number], BeforeValidator(_real_or_pair)]
"""A number, or [re, im]."""
Row: TypeAlias = Annotated[tuple[Number, ...], BeforeValidator(listed)]
Rows: TypeAlias = Annotated[tuple[Row, ...], BeforeValidator(listed), Field(min_length=1)]
Flag: TypeAlias = Annotated[bool, Field(strict=True)]
Precision: TypeAlias = Annotated[Literal["float64", "double-double"], Name]
