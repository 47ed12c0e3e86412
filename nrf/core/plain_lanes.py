"""What `vector_lanes` offers, for one k point at a time and with numba's public API alone."""

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled

WIDTH = 1
REGISTER = 1  # the k points that fill one register, for a kernel with few registers to spare
NO_ALLOCATION: dict[str, bool] = {}  # options for a kernel that need not count references

_inlined = compiled(forceinline=True)


@_inlined
def read(array: Floats, first: int) -> float:
    """Return `WIDTH` numbers of a contiguous array, from the flat index `first` on."""
    return float(array.flat[first])


@_inlined
def write(array: Floats, first: int, value: float) -> None:
    array.flat[first] = value


@_inlined
def fma(a: float, b: float, c: float) -> float:
    return a * b + c


@_inlined
def total(a: float) -> float:
    """Return the sum over the k points."""
    return a


spread = total  # one number at every k point
read_register = read  # `REGISTER` numbers
