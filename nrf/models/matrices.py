"""A matrix as users give it, and as a spec holds it.

A small one is held as nested lists. A large one is held as text, "size: row column value; …", since
a spec is copied, compared and hashed far more often than its matrices are read.
"""

from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

from nrf.core.arrays import Complexes, adjoint, peak
from nrf.core.messages import shown
from nrf.core.values import LARGEST
from nrf.errors import SpecError

MOST_ROWS = 1024
_UNSYMMETRIC = 1e-10  # of a matrix's largest element; what rounded input may leave

_LISTED = 6  # the most rows of a matrix that is held as lists
_FORMS = "Give a list of rows, with [re, im] for a complex number, or the name of a .npy file"
_NOT_FINITE = f"an element is not finite, or is above {LARGEST:g}. Correct it"

Held: TypeAlias = str | tuple[Any, ...]


def is_file(held: Held) -> bool:
    return isinstance(held, str) and held.lower().endswith(".npy")


def _number(value: Any) -> complex:
    parts = value if isinstance(value, list | tuple) and len(value) == 2 else [value]
    kinds = (int, float) if parts[1:] else (int, float, complex)
    if not all(isinstance(each, kinds) and not isinstance(each, bool) for each in parts):
        raise ValueError(f"it holds something that is no number. {_FORMS}")
    if not all(abs(each) <= LARGEST for each in parts):
        raise ValueError(_NOT_FINITE)
    return complex(*parts)


def _check_size(size: int) -> None:
    if not size:
        raise ValueError(f"it has no row. {_FORMS}")
    if size > MOST_ROWS:
        raise ValueError(
            f"it has {size} rows, and the limit is {MOST_ROWS}. Keep only the levels that the "
            "light reaches"
        )


def _from_lists(rows: Any) -> Complexes:
    if not isinstance(rows, list | tuple):
        raise ValueError(f"this is no matrix. {_FORMS}")
    _check_size(len(rows))
    if not any(isinstance(row, list | tuple) for row in rows):
        return np.diag([_number(value) for value in rows])
    if not all(isinstance(row, list | tuple) and len(row) == len(rows) for row in rows):
        raise ValueError(f"it is not square. Give each of its {len(rows)} rows as many elements")
    if {*map(type, chain.from_iterable(rows))} <= {int, float, complex}:
        return _from_array(np.array(rows))
    return np.array([[_number(value) for value in row] for row in rows])


def _from_array(array: NDArray[Any]) -> Complexes:
    """Check a square array at once. The jumps between 64 levels have 16 million elements."""
    if not np.abs(array).max() <= LARGEST:
        raise ValueError(_NOT_FINITE)
    return array.astype(complex)


@lru_cache(maxsize=4096)
def _from_text(text: str) -> tuple[int, list[tuple[int, int, complex]]]:
    """Return the size of a matrix, and the row, column and value of its elements."""
    head, _, body = text.partition(":")
    try:
        words = (element.split() for element in body.split(";") if element.strip())
        size, elements = int(head), [(int(m), int(n), complex(value)) for m, n, value in words]
    except ValueError:
        raise ValueError(
            f'this text is no matrix. {_FORMS}; or its elements, as in "3: 0 1 0.5; 1 2 2j"'
        ) from None
    _check_size(size)
    for m, n, value in elements:
        if not (0 <= m < size and 0 <= n < size):
            raise ValueError(f"the element {m} {n} lies outside it. Count from 0 to {size - 1}")
        _number(value)
    return size, elements


@lru_cache(maxsize=16)
def array_of(held: Held) -> Complexes:
    if not isinstance(held, str):
        return _from_lists(held)
    size, elements = _from_text(held)
    matrix = np.zeros((size, size), complex)
    for m, n, value in elements:
        matrix[m, n] += value
    return matrix


def held(value: Any) -> Held:
    """Return a matrix as a spec holds it; or raise a ValueError with its cause and fix."""
    if isinstance(value, str):
        if not is_file(value):
            array_of(value)
        return value
    for method in ("full", "toarray"):  # of QuTiP, and of SciPy's sparse arrays
        value = getattr(value, method)() if hasattr(value, method) else value
    matrix = _from_lists(value.tolist() if isinstance(value, np.ndarray) else value) + 0.0
    if len(matrix) > _LISTED:
        elements = (f"{m} {n} {_text(matrix[m, n].item())}" for m, n in np.argwhere(matrix))
        return f"{len(matrix)}: {'; '.join(elements)}"
    return tuple(
        tuple((z.real, z.imag) if z.imag else z.real for z in row) for row in matrix.tolist()
    )


def _text(value: complex) -> str:
    return repr(value if value.imag else value.real).strip("()")


def loaded(path: Path) -> list[Held]:
    """Return the matrix in a .npy file, or each of a stack of them."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}. Check the path") from None
    except Exception:  # NumPy has several errors for a damaged file
        array = None
    if (
        not isinstance(array, np.ndarray)
        or array.dtype.kind not in "iufc"
        or not 0 < array.ndim < 4
        or not array.size
    ):
        raise ValueError(f"{path} holds no array of numbers. Write one with numpy.save")
    _check_size(array.shape[-1])
    _check_size(array.shape[-min(2, array.ndim)])
    kind = complex if array.dtype.kind == "c" else float
    return [held(np.array(each, kind)) for each in (array if array.ndim == 3 else [array])]


def read_all(key: str, value: Held, base: Path) -> list[Held]:
    """Return the matrix of a model's key; or those in the file that it names, from `base`."""
    try:
        return loaded(base / str(value)) if is_file(value) else [value]
    except ValueError as error:
        raise SpecError(f"model.{key} = {shown(value)}: {error}.") from None


def read_one(key: str, value: Held, base: Path) -> Held:
    first, *others = read_all(key, value, base)
    if others:
        count = 1 + len(others)
        raise SpecError(
            f"model.{key} = {shown(value)}: it holds {count} matrices. Give a file of one."
        )
    return first


def hermitian_problems(key: str, matrix: Complexes, fix: str = "") -> list[str]:
    """Return where the matrix of a model's key is not Hermitian, with any further `fix`."""
    odd = matrix - adjoint(matrix)
    if peak(odd) <= _UNSYMMETRIC * peak(matrix):
        return []
    m, n = np.unravel_index(np.abs(odd).argmax(), odd.shape)
    return [
        f"model.{key} is not Hermitian: its element [{m}, {n}] is {matrix[m, n]:g}, "
        f"and [{n}, {m}] is {matrix[n, m]:g}. Make them conjugates{fix}."
    ]


Matrix: TypeAlias = Annotated[Any, PlainValidator(held)]
