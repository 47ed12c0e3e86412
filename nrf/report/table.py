"""χ, a conductivity, a susceptibility or 2D spectra as a long CSV table."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nrf._version import __version__
from nrf.core.arrays import Complexes, Floats
from nrf.report.units import Quantity
from nrf.runs.results import CONVENTIONS, SPECTRA_CONVENTIONS, Chi, Spectra

_ROWS_AT_ONCE = 2**14


def remarks(found: Chi | Spectra) -> list[str]:
    """Return the notes of a result, with one for what `--set` changed."""
    changed = [f"changed by --set: {'; '.join(found.overrides)}"] if found.overrides else []
    return [*changed, *found.notes]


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
    yield from (f"note: {note}" for note in remarks(result))


def chi_table(result: Chi, quantity: Quantity) -> Iterator[str]:
    """Yield the table in pieces: `#` lines, a title row, then a row per component and point."""
    grid = result._spec.grid
    axes = {f"omega{i}": omega for i, omega in enumerate(grid.frequencies(), 1)}
    if "delay" in result.axes:
        axes = {"delay": result.axes["delay"].reshape(-1, *[1] * len(grid.shape)), **axes}
    yield from map(_comment, heading(result, quantity))
    yield ",".join(["component", *axes, "re", "im"]) + "\n"
    for name, chi in zip(result.components, quantity.of(result).chi, strict=True):
        yield from _rows(name, axes.values(), chi, undefined=np.isnan(quantity.factor))


def spectra_table(found: Spectra) -> Iterator[str]:
    """Yield `#` lines, a title row, and a row for each component, term and point."""
    notes = [SPECTRA_CONVENTIONS, "units: natural", *(f"warning: {w}" for w in found.warnings)]
    if found.estimated_error is not None:
        notes.append(f"estimated error: {found.estimated_error:.2e} of the peak")
    yield from map(_comment, [*notes, *(f"note: {note}" for note in remarks(found))])
    yield "component,term,omega_tau,omega_t,re,im\n"
    for number, row in np.ndindex(found.spectrum.shape[:2]):
        label = f"{found.components[number]},chi{found.terms[row].replace(',', '')}"
        yield from _rows(label, np.ix_(found.omega_tau, found.omega_t), found.spectrum[number, row])


def _comment(note: str) -> str:
    """Return a `#` line. In a spreadsheet a comma would start a cell, and a quote swallow lines."""
    return "# " + " ".join(note.replace(",", "").replace('"', "'").split()) + "\n"


def _rows(
    label: str, axes: Iterable[Floats], values: Complexes, undefined: Any = False
) -> Iterator[str]:
    """Yield rows of `label, *axes, re, im`. Where the value is `undefined`, its cells are empty."""
    undefined, *columns = np.broadcast_arrays(undefined, *axes, values.real, values.imag)
    for first in range(0, values.size, _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        numbers = np.column_stack([column.flat[part] for column in columns])
        rows = [list(map(repr, row)) for row in numbers.tolist()]
        for empty in np.flatnonzero(undefined.flat[part]):
            rows[empty][-2:] = "", ""
        yield "".join(f"{label},{','.join(row)}\n" for row in rows)
