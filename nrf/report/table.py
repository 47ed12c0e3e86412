"""χ as a long CSV table."""

from collections.abc import Iterator

import numpy as np

from nrf._version import __version__
from nrf.method.grid import Grid
from nrf.method.transform import imaginary_parts
from nrf.storage.results import CONVENTIONS, Result

_ROWS_AT_ONCE = 2**14


def _heading(result: Result) -> Iterator[str]:
    spec = result._spec
    yield f"nrf {__version__}: response function of order {spec.response.order}, {spec.model.kind}"
    yield "units: natural; omega is angular, and chi is the observable per field^order"
    yield f"conventions: {CONVENTIONS}"
    if any(shifts := imaginary_parts(spec)):
        yield f"imaginary parts of the frequencies: {' '.join(map(repr, shifts))}"
    if result.estimated_error is None:
        yield "estimated error: unknown until `nrf check` has run"
    else:
        yield f"estimated error: {result.estimated_error:.2e} of the peak"
    yield from (f"warning: {warning}" for warning in result.warnings)


def csv_chunks(result: Result) -> Iterator[str]:
    """Yield the table in pieces: `#` lines, a title row, then a row per component and point."""
    grid = Grid.of(result._spec.axes)
    for note in _heading(result):
        # A comma would start a new cell in a spreadsheet, and a quote would swallow lines.
        yield "# " + " ".join(note.replace(",", "").replace('"', "'").split()) + "\n"
    yield ",".join(["component", *(f"omega{i + 1}" for i in range(grid.order)), "re", "im"]) + "\n"
    omegas = np.broadcast_arrays(*grid.frequencies())
    for name, chi in zip(result.components, result.chi, strict=True):
        for first in range(0, chi.size, _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            columns = [
                *(omega.flat[part] for omega in omegas),
                chi.flat[part].real,
                chi.flat[part].imag,
            ]
            rows = np.column_stack(columns).tolist()
            yield "".join(f"{name},{','.join(map(repr, row))}\n" for row in rows)
