"""From the file that a program has left to a trace, as `[solver.trace]` and a preset say."""

import re
from collections.abc import Mapping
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
    """How a trace file is laid out."""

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
        keys, model, preset = self.keys, self.model, self.preset
        letters, time = model.observable_letters, keys.time_column or preset.time_column
        stated = f'solver.trace.format = "{keys.format}"'
        causes = {
            f"{stated}: this program knows only the components x, y and z. Use those in "
            "model.fields and model.observables": keys.format
            and not set(letters + model.field_letters) <= set("xyz"),
            f"{stated}: its field is {preset.field_kind}, in atomic units. Set model.field_kind = "
            f'"{preset.field_kind}" and model.unit_system = "atomic"': keys.format
            and model.units()
            and (model.field_kind, model.unit_system) != (preset.field_kind, "atomic"),
            f"solver.trace.columns = {shown(keys.columns)}: one is needed for each of the "
            f"{len(letters)} model.observables, apart from the time in column {time}. Count them "
            "from 1, or name them": keys.columns
            and (len(keys.columns) != len(letters) or time in keys.columns),
            f"solver.trace.time_column = {shown(time)}: nothing says which columns follow it. "
            "Give solver.trace.columns": isinstance(time, str)
            and self._has_times
            and not (keys.columns or keys.format),
            "solver.trace.every, spacing: each of them sets the times. Remove one": keys.every
            and keys.spacing,
            "solver.trace.scale = 0: this would erase the trace. Give another": keys.scale == 0,
            f"solver.trace.pattern = {shown(keys.pattern)}: it needs a (group) for the time and "
            "for each value. Add them": keys.pattern
            and re.compile(keys.pattern).groups < 1 + self._has_times,
            "solver.trace.every, spacing and first_row are for a file with no times. Remove "
            "them, or set "
            f'solver.trace.time_column = "{_NO_TIME}"': self._has_times
            and (keys.every or keys.spacing or keys.first_row is not None),
            f"solver.trace.quantum = {shown(keys.quantum)}: there are {len(letters)} "
            "model.observables. Give one for all, or one for each": len(keys.quantum or [1])
            not in (1, len(letters)),
        }
        refuse(f"{cause}." for cause, so in causes.items() if so)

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
            scale = keys.scale * self.preset.sign * layout.scale
            found = resample(table, times, layout.time_scale, scale)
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
        kind, stated = (
            layout.observable_kind or self.preset.observable_kind,
            self.model.observable_kind,
        )
        if kind and not keys.columns and kind != (stated or self.preset.observable_kind):
            said = f'the {keys.format} trace holds a {kind}. Set model.observable_kind = "{kind}".'
            if keys.scale == 1 or {kind, stated} != {"dipole", "polarisation"}:
                return Failure(said) if stated else replace(found, warnings=(said,))
        return found

    def _table(self, path: Path, drive: Drive) -> tuple[Table, Layout]:
        """Return the time and each observable, and what leads from those to the model's units."""
        keys, preset, letters = self.keys, self.preset, self.model.observable_letters
        time = [keys.time_column or preset.time_column] * self._has_times
        layout, observed = Layout(), list[int | str]()

        def columns(titles: Mapping[int, Title]) -> list[int | str]:
            nonlocal layout
            layout = preset.layout(path, titles)
            firsts = layout.x_columns or [*filter(None, [preset.x_column])]
            first = time[0] + 1 if time and isinstance(time[0], int) else 1
            observed[:] = (
                keys.columns
                or [x + "xyz".index(a) for x in firsts for a in letters]
                or range(first, first + len(letters))
            )
            return [
                *time,
                *observed,
                *(range(layout.echo[0], layout.echo[0] + 3) if layout.echo else ()),
            ]

        table = read_table(path, columns, keys.pattern or preset.pattern)
        # Factors that a user gives for such a file are taken to convert its units already.
        is_converted = layout.time_scale != 1 and keys.time_scale != 1
        layout = layout._replace(time_scale=1.0, scale=1.0, echo=None) if is_converted else layout
        layout = layout._replace(time_scale=layout.time_scale * keys.time_scale)
        t = table.values[:, 0] if time else self._times(table, drive)
        values, echo = np.split(table.values[:, len(time) :], [len(observed)], axis=1)
        if layout.echo:
            _require_echo(path, t * layout.time_scale, echo * layout.echo[1], drive)
        values = values.reshape(len(t), -1, len(letters)).sum(axis=1)
        for column, quantum in enumerate(
            np.resize(keys.quantum or [], len(letters) * bool(keys.quantum))
        ):
            values[:, column] -= quantum * np.cumsum(
                np.round(np.diff(values[:, column], prepend=values[0, column]) / quantum)
            )
        digits = [Noise(relative=2.0**-52)] * (not time) + table.last_digits[
            : len(time) + len(observed)
        ]
        return replace(table, values=np.column_stack([t, values]), last_digits=digits), layout

    def _times(self, table: Table, drive: Drive) -> Floats:
        """Return them, if there are about as many rows as they imply."""
        keys, rows = self.keys, len(table.values)
        spacing = keys.spacing or (keys.every or 1) * drive.t[1] / keys.time_scale
        expected = drive.t[-1] / keys.time_scale / spacing
        if abs(rows - expected) > _ROWS_APART + expected / 4 * bool(keys.spacing):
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
