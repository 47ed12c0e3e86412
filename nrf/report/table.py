"""χ, a conductivity or a susceptibility as a long CSV table."""

from collections.abc import Iterator

import numpy as np

from nrf._version import __version__
from nrf.report.units import Quantity
from nrf.runs.results import CONVENTIONS, Chi

_ROWS_AT_ONCE = 2**14


def heading(result: Chi, quantity: Quantity) -> Iterator[str]:
    spec = result._spec
    yield f"nrf {__version__}: response function of order {spec.response.order}, {spec.model.kind}"
    if quantity.is_plain:
        yield "units: natural; omega is angular, and chi is the observable per field^order"
        yield f"conventions: {CONVENTIONS}"
    else:
        yield from quantity.description(result)
        yield f"conventions of chi.h5: {CONVENTIONS}"
    yield from spec.model.notes()
    if any(shifts := spec.imaginary_parts):
        yield f"imaginary parts of the frequencies: {' '.join(map(repr, shifts))}"
    if result.estimated_error is None:
        yield "estimated error: unknown until `nrf check` has run"
    else:
        whose = "" if quantity.is_plain else " of chi"
        yield f"estimated error: {result.estimated_error:.2e} of the peak{whose}"
    yield from (f"warning: {warning}" for warning in (*result.warnings, *quantity.caveats(result)))


def comment(note: str) -> str:
    """Return a `#` line. In a spreadsheet a comma would start a cell, and a quote swallow lines."""
    return "# " + " ".join(note.replace(",", "").replace('"', "'").split()) + "\n"


def csv_chunks(result: Chi, quantity: Quantity) -> Iterator[str]:
    """Yield the table in pieces: `#` lines, a title row, then a row per component and point."""
    grid, shape = result._spec.grid, result.chi.shape[1:]
    places = {f"omega{i}": omega for i, omega in enumerate(grid.frequencies(), 1)}
    if "delay" in result.axes:
        places = {"delay": result.axes["delay"].reshape(-1, *[1] * len(grid.shape)), **places}
    yield from map(comment, heading(result, quantity))
    yield ",".join(["component", *places, "re", "im"]) + "\n"
    omegas = [np.broadcast_to(values, shape) for values in places.values()]
    undefined = np.broadcast_to(np.isnan(quantity.factor), shape)
    for name, chi in zip(result.components, quantity.of(result).chi, strict=True):
        for first in range(0, chi.size, _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            columns = [
                *(omega.flat[part] for omega in omegas),
                chi.flat[part].real,
                chi.flat[part].imag,
            ]
            rows = [list(map(repr, row)) for row in np.column_stack(columns).tolist()]
            for empty in np.flatnonzero(undefined.flat[part]):
                rows[empty][-2:] = "", ""
            yield "".join(f"{name},{','.join(row)}\n" for row in rows)
