"""From the file that a program has left to a trace, as `[solver.trace]` and a preset say."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator

from nrf.core.arrays import Floats, peak
from nrf.core.fields import Failure, Times, Trace
from nrf.core.messages import refuse, shown
from nrf.core.scales import Noise
from nrf.core.section import Section
from nrf.core.values import Count, Name, Number, Positive, Whole, listed
from nrf.models.custom import Custom
from nrf.solvers.outside.layouts import Layout
from nrf.solvers.outside.presets import PRESETS, Drive, Preset
from nrf.solvers.outside.resample import resample
from nrf.solvers.outside.table import Table, TraceError, read_table
from nrf.solvers.outside.titles import Title

_NO_TIME = "none"
_ROWS_APART = 10  # by which a file with no times may differ from the field's table
_ECHO = 0.05  # of the field's peak


def _pattern(text: str) -> str:
    try:
        groups = re.compile(text).groups
    except re.error as error:
        raise ValueError(f"this is no regular expression ({error}). Put it in '…' quotes") from None
    if not groups:
        raise ValueError("it needs a (group) for the time and for each value. Add them")
    return text


def _inside_job(name: str) -> str:
    if not Path(name).parts or Path(name).is_absolute() or ".." in Path(name).parts:
        raise ValueError("each job has its own trace. Give a path inside the job's folder")
    return name


_Column = Count | Annotated[str, pydantic.Field(strict=True, min_length=1)]
_Columns = Annotated[tuple[_Column, ...], BeforeValidator(listed), pydantic.Field(min_length=1)]


class TraceFormat(Section):
    """How a trace file is laid out.

    Args:
        format: the preset of a known program.
        file: its name in the job's folder, or a glob; trace.dat by default, and stdout.txt for what
            a command prints.
        time_column: counted from 1, or named as in the file's titles; the first by default. "none"
            is for a file with no times.
        columns: those of the observables, likewise; by default the ones after the time.
        pattern: a regular expression whose groups are the columns. Other lines are skipped.
        scale: a factor on the values.
        time_scale: a factor on the times.
        every: with no times, the rows are so many steps of the field's table apart; 1 by default.
            The study varies that step.
        spacing: in place of `every`, a fixed time between the rows.
        first_row: with no times, the first row comes so many rows after t = 0; 0 by default.
        quantum: the period of a polarisation that wraps round, in the file's units: one, or one for
            each observable. Jumps by its multiples are taken out.
    """

    heading = "solver.trace"

    format: Annotated[Literal["octopus", "salmon", "nwchem", "elk", "gpaw"], Name] | None = None
    file: Annotated[str, AfterValidator(_inside_job)] | None = None
    time_column: _Column | None = None
    columns: _Columns | None = None
    pattern: Annotated[str, AfterValidator(_pattern)] | None = None
    scale: Number = 1.0
    time_scale: Positive = 1.0
    every: Count | None = None
    spacing: Positive | None = None
    first_row: Whole | None = None
    quantum: Annotated[tuple[Positive, ...], BeforeValidator(listed)] | None = None


@dataclass
class TraceReader:
    keys: TraceFormat
    model: Custom

    def __post_init__(self) -> None:
        refuse(f"{cause}." for cause in (*self._preset_problems(), *self._layout_problems()))

    def _preset_problems(self) -> Iterator[str]:
        if not self.keys.format:
            return
        model, kind = self.model, self.preset.field_kind
        stated = f'solver.trace.format = "{self.keys.format}"'
        if not set(model.observable_letters + model.field_letters) <= set("xyz"):
            yield (
                f"{stated}: this program knows only the components x, y and z. Use those in "
                "model.fields and model.observables"
            )
        if model.units() and (model.field_kind, model.unit_system) != (kind, "atomic"):
            yield (
                f"{stated}: its field is {kind}, in atomic units. Set model.field_kind = "
                f'"{kind}" and model.unit_system = "atomic"'
            )
        held = self.preset.observable_kind
        if not self.preset.has_molecules and self._contradicts(held):
            yield f'{stated}: its trace holds a {held}. Set model.observable_kind = "{held}"'
        is_per_volume = model.observable_kind == held == "current" and not self.preset.of_whole_cell
        if is_per_volume and model.dimension in (1, 2) and abs(self.keys.scale) == 1:
            size = "height" if model.dimension == 2 else "cross-section"
            yield (
                f"model.dimension = {model.dimension}: with {stated}, the current is per volume of "
                f"the whole box. Set solver.trace.scale to the box's {size}, in atomic units"
            )

    def _contradicts(self, held: str | None) -> bool:
        """Whether the model states another observable than the one that a trace holds."""
        stated = self.model.observable_kind
        if stated in (None, held) or self.keys.columns:
            return False
        return self.keys.scale == 1 or (held, stated) != ("dipole", "polarisation")

    def _layout_problems(self) -> Iterator[str]:
        keys, count = self.keys, len(self.model.observable_letters)
        time = keys.time_column or self.preset.time_column
        if keys.columns and (len(keys.columns) != count or time in keys.columns):
            yield (
                f"solver.trace.columns = {shown(keys.columns)}: one is needed for each of the "
                f"{count} model.observables, apart from the time in column {time}. Count them "
                "from 1, or name them"
            )
        if isinstance(time, str) and self._has_times and not (keys.columns or keys.format):
            yield (
                f"solver.trace.time_column = {shown(time)}: nothing says which columns follow it. "
                "Give solver.trace.columns"
            )
        if keys.every and keys.spacing:
            yield "solver.trace.every, spacing: each of them sets the times. Remove one"
        if keys.scale == 0:
            yield "solver.trace.scale = 0: this would erase the trace. Give another"
        if keys.pattern and re.compile(keys.pattern).groups < 1 + self._has_times:
            yield (
                f"solver.trace.pattern = {shown(keys.pattern)}: it needs a (group) for the time "
                "and for each value. Add them"
            )
        if self._has_times and (keys.every or keys.spacing or keys.first_row is not None):
            yield (
                "solver.trace.every, spacing and first_row are for a file with no times. Remove "
                f'them, or set solver.trace.time_column = "{_NO_TIME}"'
            )
        if keys.quantum and len(keys.quantum) not in (1, count):
            yield (
                f"solver.trace.quantum = {shown(keys.quantum)}: there are {count} "
                "model.observables. Give one for all, or one for each"
            )

    @property
    def preset(self) -> Preset:
        return PRESETS[self.keys.format]

    @property
    def _has_times(self) -> bool:
        return self.keys.time_column != _NO_TIME

    def read(self, path: Path, drive: Drive, times: Times) -> Trace | Failure:
        keys = self.keys
        try:
            table, layout = self._table(path, drive)
            scale = keys.scale * layout.sign * layout.scale
            found = resample(table, times, layout.time_scale, scale, layout.lead)
        except TraceError as error:
            return Failure(str(error))
        except OSError as error:
            return Failure(f"cannot read {path}: {error.strerror}.")
        if drive.field.terms and not np.ptp(table.values[:, 1:], axis=0).any():
            return Failure(
                f"{path}, lines {table.lines[0]} to {table.lines[-1]}: the trace is constant, "
                "with no response to the field. Check that the program reads the field, that "
                "these are the right columns, and that it prints enough digits.",
                kind="silent",
            )
        if layout.observable_kind == "dipole" and keys.scale < 0:
            return Failure(
                f"solver.trace.scale = {keys.scale:g}: {path} holds the dipole of the charge, "
                "which nrf reads with the right sign. Remove the minus."
            )
        values = found.values + scale * self._diamagnetic_lag(layout, drive, times)
        found = replace(found, values=values, warnings=layout.warnings)
        if not self.preset.has_molecules:
            return found
        held = layout.observable_kind or self.preset.observable_kind
        said = f'the {keys.format} trace holds a {held}. Set model.observable_kind = "{held}".'
        if self._contradicts(held):
            return Failure(said)
        if held == "dipole" and not (self.model.observable_kind or keys.columns):
            return replace(found, warnings=(said,))
        return found

    def _diamagnetic_lag(self, layout: Layout, drive: Drive, times: Times) -> Floats:
        """Return what restores the diamagnetic current, which was shifted with all the rest."""
        letters = self.model.observable_letters
        lag = np.zeros((times.size, len(letters)))
        if not layout.diamagnetic:
            return lag
        t = times.step * np.arange(times.size, dtype=float)
        change = drive.at(t) - drive.at(t - layout.lead * drive.t[1])
        for place, column in enumerate(self._observed(layout)):
            if isinstance(column, int) and column in layout.diamagnetic:
                axis, electrons = layout.diamagnetic[column]
                lag[:, place] = electrons * change[:, axis]
        return lag

    def _observed(self, layout: Layout) -> list[int | str]:
        """Return the columns of the observables, once for each part that is to be summed."""
        letters = self.model.observable_letters
        if self.keys.columns:
            return list(self.keys.columns)
        if self.preset.x_column:
            firsts = layout.x_columns or [self.preset.x_column]
            return [first + "xyz".index(letter) for first in firsts for letter in letters]
        time = self.keys.time_column or self.preset.time_column
        first = time + 1 if isinstance(time, int) else 1
        return list(range(first, first + len(letters)))

    def _table(self, path: Path, drive: Drive) -> tuple[Table, Layout]:
        """Return the time and each observable, and what leads from those to the model's units."""
        keys, preset, letters = self.keys, self.preset, self.model.observable_letters
        time = [keys.time_column or preset.time_column] if self._has_times else []
        layout = Layout()

        def columns(titles: Mapping[int, Title]) -> list[int | str]:
            nonlocal layout
            layout = preset.layout(path, titles)
            echoed = range(layout.echo[0], layout.echo[0] + 3) if layout.echo else ()
            return [*time, *self._observed(layout), *echoed]

        table = read_table(path, columns, keys.pattern or preset.pattern)
        observed = self._observed(layout)
        # Factors that a user gives for such a file are taken to convert its units already.
        is_converted = layout.time_scale != 1 and keys.time_scale != 1
        layout = layout._replace(time_scale=1.0, scale=1.0, echo=None) if is_converted else layout
        layout = layout._replace(time_scale=layout.time_scale * keys.time_scale)
        t = table.values[:, 0] if time else self._times(table, drive)
        values, echo = np.split(table.values[:, len(time) :], [len(observed)], axis=1)
        if layout.echo:
            _require_echo(path, t * layout.time_scale, echo * layout.echo[1], drive)
        values = values.reshape(len(t), -1, len(letters)).sum(axis=1)
        if keys.quantum:
            quanta = np.resize(keys.quantum, len(letters))
            jumps = np.round(np.diff(values, axis=0, prepend=values[:1]) / quanta)
            values -= quanta * np.cumsum(jumps, axis=0)
        digits = table.last_digits[: len(time) + len(observed)]
        digits = digits if time else [Noise(relative=2.0**-52), *digits]
        return replace(table, values=np.column_stack([t, values]), last_digits=digits), layout

    def _times(self, table: Table, drive: Drive) -> Floats:
        """Return them, if there are about as many rows as they imply."""
        keys, rows = self.keys, len(table.values)
        spacing = keys.spacing or (keys.every or 1) * drive.t[1] / keys.time_scale
        expected = drive.t[-1] / keys.time_scale / spacing
        allowed = _ROWS_APART + expected / 4 if keys.spacing else _ROWS_APART
        if abs(rows - expected) > allowed:
            cause = (
                f"it has {rows} rows and no times, where the span of field.dat makes "
                f"{expected:.0f}. Print a row for each of its steps; or give solver.trace.every "
                "for so many of them, or solver.trace.spacing for a fixed time"
            )
            raise TraceError(table.path, None, cause)
        return (np.arange(rows, dtype=float) + (self.keys.first_row or 0)) * float(spacing)


def _require_echo(path: Path, t: Floats, applied: Floats, drive: Drive) -> None:
    """Refuse a trace whose program says that it applied another field than it was given."""
    inside = t <= drive.t[-1]
    given = np.transpose([np.interp(t[inside], drive.t, column) for column in drive.cartesian.T])
    if np.ptp(applied) and peak(applied[inside] - given) > _ECHO * peak(drive.values) > 0:
        cause = (
            "the field that it records is not the one that nrf wrote, which is in atomic units. "
            "Let the program read that file, in those units"
        )
        raise TraceError(path, None, cause)
