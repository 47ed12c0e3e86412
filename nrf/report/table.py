"""χ, a conductivity or a susceptibility as a long CSV table."""

from collections.abc import Iterator

import numpy as np

from nrf._version import __version__
from nrf.method.grid import Grid
from nrf.method.transform import imaginary_parts
from nrf.report.units import Quantity
from nrf.spec.lattices import Wannier90
from nrf.storage.results import CONVENTIONS, Result

_ROWS_AT_ONCE = 2**14


def _heading(result: Result, quantity: Quantity) -> Iterator[str]:
    spec = result._spec
    yield f"nrf {__version__}: response function of order {spec.response.order}, {spec.model.kind}"
    if quantity.is_plain:
        yield "units: natural; omega is angular, and chi is the observable per field^order"
        yield f"conventions: {CONVENTIONS}"
    else:
        yield from quantity.description(result)
        yield f"conventions of chi.h5: {CONVENTIONS}"
    if isinstance(spec.model, Wannier90):
        position = "the full position matrix" if spec.model.position == "full" else "the centres"
        yield f"coupling: through {position}; Wannier90 files are in eV and Angstrom"
    if any(shifts := imaginary_parts(spec)):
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


def csv_chunks(result: Result, quantity: Quantity) -> Iterator[str]:
    """Yield the table in pieces: `#` lines, a title row, then a row per component and point."""
    grid, shape = Grid.of(result._spec.axes), result.chi.shape[1:]
    places = {f"omega{i}": omega for i, omega in enumerate(grid.frequencies(), 1)}
    if "delay" in result.axes:
        places = {"delay": result.axes["delay"].reshape(-1, *[1] * len(grid.shape)), **places}
    yield from map(comment, _heading(result, quantity))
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
