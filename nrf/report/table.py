"""χ, a conductivity, a susceptibility or 2D spectra as a long CSV table."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from nrf._version import __version__
from nrf.core.arrays import Complexes, Floats
from nrf.core.energy_units import femtoseconds
from nrf.report.definitions import description
from nrf.report.units import Quantity
from nrf.runs.results import CONVENTIONS, NAMED_SPECTRA, Chi, Spectra, conventions_of
from nrf.spec.scan import Index, Scan
from nrf.spec.spec import Spec

_ROWS_AT_ONCE = 2**14


def remarks(found: Chi | Spectra) -> list[str]:
    """Return the notes of a result, with one for what `--set` changed."""
    changed = [f"changed by --set: {'; '.join(found.overrides)}"] if found.overrides else []
    return [*changed, *found.notes]


def _energy_unit(spec: Spec) -> list[str]:
    unit = spec.model.unit_of_energy
    if not unit:
        return []
    return [f"frequencies are in {unit}, and times in units of {femtoseconds(unit):.9g} fs"]


def heading(result: Chi, quantity: Quantity) -> Iterator[str]:
    spec = result._spec
    yield f"nrf {__version__}: response function of order {spec.response.order}, {spec.model.kind}"
    if quantity.is_plain:
        yield "units: natural; omega is angular, and chi is the observable per field^order"
        yield f"conventions: {CONVENTIONS}"
    else:
        yield from description(quantity, result)
        yield f"conventions of chi.h5: {CONVENTIONS}"
    yield f"observable of chi.h5: {spec.model.normalisation()}"
    yield from spec.model.notes()
    yield from _energy_unit(spec)
    yield from filter(None, [spec.polarisation_note()])
    if any(shifts := spec.imaginary_parts):
        yield f"imaginary parts of the frequencies: {' '.join(map(repr, shifts))}"
    if result.estimated_error is None:
        yield "estimated error: unknown until `nrf check` has run"
    else:
        whose = "" if quantity.is_plain else " of chi"
        yield f"estimated error: {result.estimated_error:.2e} of the peak{whose}"
        if quantity.name != "chi" and (own := quantity.relative_error(result)) is not None:
            how = "" if "error" in result._parts else "at most "
            yield f"error of the {quantity.name}: {how}{own:.2e} of its own peak"
    yield from (f"warning: {warning}" for warning in (*result.warnings, *quantity.caveats(result)))
    yield from (f"note: {note}" for note in (*remarks(result), *quantity.notes(result)))


def chi_table(result: Chi, quantity: Quantity, bars: Floats | None = None) -> Iterator[str]:
    """Yield the table in pieces: `#` lines, a title row, then a row per component and point."""
    grid = result._spec.grid
    axes = {f"omega{i}": omega for i, omega in enumerate(grid.frequencies(), 1)}
    if "delay" in result.axes:
        axes = {"delay": result.axes["delay"].reshape(-1, *[1] * len(grid.shape)), **axes}
    yield from map(_comment, heading(result, quantity))
    yield ",".join(["component", *axes, "re", "im", *["error"] * (bars is not None)]) + "\n"
    for number, chi in enumerate(quantity.of(result).chi):
        more = [] if bars is None else [bars[number]]
        yield from _rows(
            result.components[number], axes.values(), chi, np.isnan(quantity.factor), *more
        )


def spectra_heading(found: Spectra, spec: Spec) -> list[str]:
    notes = [conventions_of(found), "units: natural", *filter(None, [spec.polarisation_note()])]
    notes += _energy_unit(spec)
    notes += [f"warning: {warning}" for warning in found.warnings]
    if found.estimated_error is not None:
        notes.append(f"estimated error: {found.estimated_error:.2e} of the peak")
    return [*notes, *(f"note: {note}" for note in remarks(found))]


def spectra_table(found: Spectra, spec: Spec) -> Iterator[str]:
    """Yield `#` lines, a title row, and a row for each value."""
    yield from map(_comment, spectra_heading(found, spec))
    if not found.terms:
        yield from _three_pulse_rows(found)
        return
    yield "component,term,omega_tau,omega_t,re,im\n"
    for number, row in np.ndindex(found.spectrum.shape[:2]):
        label = f"{found.components[number]},chi{found.terms[row].replace(',', '')}"
        yield from _rows(label, np.ix_(found.omega_tau, found.omega_t), found.spectrum[number, row])


def _three_pulse_rows(found: Spectra) -> Iterator[str]:
    yield _comment("in the rows of the named spectra the frequencies are excitation and detection")
    yield "component,dataset,waiting,omega_tau,omega_t,re,im\n"
    for number, component in enumerate(found.components):
        axes = np.ix_(found.waiting, found.omega_tau, found.omega_t)
        yield from _rows(f"{component},spectrum", axes, found.spectrum[number])
        axes = np.ix_(found.waiting, found.excitation, found.detection)
        for name in NAMED_SPECTRA:
            yield from _rows(f"{component},{name}", axes, getattr(found, name)[number])


def scan_table(
    notes: Iterable[str], scan: Scan, tables: Mapping[Index, Iterable[str]]
) -> Iterator[str]:
    """Yield the tables of a scan's points as one, which begins with a column for each axis."""
    yield from map(_comment, notes)
    for number, (index, table) in enumerate(tables.items()):
        pairs = zip(scan.axes, index, strict=True)
        cells = [
            repr(axis.values[i]) if axis.is_numeric else _cell(axis.text(i)) for axis, i in pairs
        ]
        lines = (line for chunk in table for line in chunk.splitlines() if not line.startswith("#"))
        titles = next(lines)
        if not number:
            yield ",".join([*(_cell(axis.name) for axis in scan.axes), titles]) + "\n"
        yield from (",".join([*cells, line]) + "\n" for line in lines)


def _cell(text: str) -> str:
    """Return a user's text so that a spreadsheet takes it as one cell, and as no formula."""
    text = "'" * text.startswith(("=", "+", "-", "@")) + " ".join(text.split())
    return '"' + text.replace('"', '""') + '"' if re.search('[,"#]', text) else text


def _comment(note: str) -> str:
    """Return a `#` line. In a spreadsheet a comma would start a cell, and a quote swallow lines."""
    return "# " + " ".join(note.replace(",", "").replace('"', "'").split()) + "\n"


def _rows(
    label: str, axes: Iterable[Floats], values: Complexes, undefined: Any = False, *more: Floats
) -> Iterator[str]:
    """Yield rows of `label, *axes, re, im, *more`. An `undefined` value has empty cells."""
    undefined, *columns = np.broadcast_arrays(undefined, *axes, values.real, values.imag, *more)
    for first in range(0, values.size, _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        numbers = np.column_stack([column.flat[part] for column in columns])
        rows = [list(map(repr, row)) for row in numbers.tolist()]
        for empty in np.flatnonzero(undefined.flat[part]):
            rows[empty][-2 - len(more) :] = [""] * (2 + len(more))
        yield "".join(f"{label},{','.join(row)}\n" for row in rows)
