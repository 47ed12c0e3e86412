"""Job folders: the field written out, and the trace read back."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from math import inf, sqrt
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator

from nrf.core import limits
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.identity import Identity
from nrf.core.scales import Needs
from nrf.core.section import Section
from nrf.core.text import json_text
from nrf.core.values import Count, Name, Number, Positive, listed
from nrf.errors import SpecError
from nrf.models.custom import Custom
from nrf.solvers.base import Cost, Evolver, Profile, Solver
from nrf.solvers.outside.presets import PRESETS, Drive, table_text
from nrf.solvers.outside.resample import resample
from nrf.solvers.outside.table import TraceError, read_table

FIELD, PULSES = "field.dat", "pulses.json"

_SAMPLES_PAST_THE_END = 6
_FORMULA = (
    "With s = t - centre, a pulse is amplitude * exp(-s^2 / (2 width^2) + growth * s) * "
    "carrier(omega * s) * I_x(5, 5) for start <= t <= stop, and else 0. I_x is the regularised "
    "incomplete beta function of x = min(1, (t - start) / ramp), or 1 if ramp is 0. A null width "
    "or stop is infinite. The field is the sum of the pulses along each component."
)


def _pattern(text: str) -> str:
    try:
        groups = re.compile(text).groups
    except re.error as error:
        raise ValueError(f"this is no regular expression ({error}). Put it in '…' quotes") from None
    if groups < 2:
        raise ValueError("it needs a (group) for the time and for each value. Add them")
    return text


def _inside_job(name: str) -> str:
    if not Path(name).parts or Path(name).is_absolute() or ".." in Path(name).parts:
        raise ValueError("each job has its own trace. Give a path inside the job's folder")
    return name


_Columns = Annotated[tuple[Count, ...], BeforeValidator(listed), pydantic.Field(min_length=1)]


class TraceFormat(Section):
    """How a trace file is laid out."""

    heading = "solver.trace"

    format: Annotated[Literal["octopus", "salmon", "nwchem"], Name] | None = None
    file: Annotated[str, AfterValidator(_inside_job)] | None = None
    time_column: Count | None = None
    columns: _Columns | None = None
    pattern: Annotated[str, AfterValidator(_pattern)] | None = None
    scale: Number = 1.0
    time_scale: Positive = 1.0


class JobSolver(Solver[Custom]):
    """What `command` and `files` share. Its order is taken to be 2."""

    evolves = Custom

    trace: TraceFormat = TraceFormat()

    def profile(self, model: Custom) -> Profile:
        stated = f'solver.trace.format = "{self.trace.format}"'
        gaussian_only = stated if PRESETS[self.trace.format].gaussian_only else None
        return Profile(model.scales(), gaussian_only=gaussian_only)

    def with_defaults(self, model: Custom, needs: Needs) -> Self:
        """Take the spacing at which a table of the field can be interpolated linearly."""
        return replace(self, dt=self.dt or sqrt(12 * needs.error) / needs.fastest)


class JobEvolver(Evolver):
    def __init__(self, model: Custom, section: JobSolver, dt: float) -> None:
        self.model, self.section, self.dt = model, section, dt
        self.preset = PRESETS[section.trace.format]
        self.trace_name = section.trace.file or self.preset.file
        self.columns = self._columns()
        self.jobs = Path("jobs")

    def _columns(self) -> list[int]:
        trace, letters = self.section.trace, self.model.observable_letters
        time = trace.time_column or self.preset.time_column
        if trace.format and not set(letters + self.model.field_letters) <= set("xyz"):
            raise SpecError(
                f'solver.trace.format = "{trace.format}": this program knows only the components '
                "x, y and z. Use those in model.fields and model.observables."
            )
        if trace.columns and (len(trace.columns) != len(letters) or time in trace.columns):
            raise SpecError(
                f"solver.trace.columns = {list(trace.columns)}: one is needed for each of the "
                f"{len(letters)} model.observables, apart from the time in column {time}. "
                "Count them from 1."
            )
        if trace.scale == 0:
            raise SpecError("solver.trace.scale = 0: this would erase the trace. Give another.")
        if self.preset.x_column and not trace.columns:
            return [time, *(self.preset.x_column + "xyz".index(letter) for letter in letters)]
        return [time, *(trace.columns or range(time + 1, time + 1 + len(letters)))]

    def prepare(self, folder: Path) -> None:
        self.jobs = folder.absolute() / "jobs"

    def refusals(self, field: Field, times: Times) -> list[str]:
        rows = times.size * times.substeps(self.dt)
        if rows <= limits.SAMPLES:
            return []
        return [
            f"solver.dt = {self.dt}: {FIELD} would have {rows:.3g} rows; the limit is "
            f"{limits.SAMPLES:,}. Lengthen solver.dt, or shorten the span."
        ]

    def cost(self, field: Field, times: Times) -> Cost:
        return Cost(1e-5 * times.size * times.substeps(self.dt), "program", guessed=True)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        return [self.outcome(self.job_folder(field, times), field, times) for field in fields]

    def job_folder(self, field: Field, times: Times) -> Path:
        return self.jobs / Identity(self.model, self.section, times)(field)

    @abstractmethod
    def outcome(self, job: Path, field: Field, times: Times) -> Trace | Failure:
        """Return the trace of one field, by way of its folder `job`."""

    def write_job(self, job: Path, field: Field, times: Times) -> None:
        count, letters = times.substeps(self.dt), self.model.field_letters
        dt, centre = times.step / count, -times.first * times.step
        steps = np.arange((times.size + _SAMPLES_PAST_THE_END) * count, dtype=float)
        values = field.at((steps + times.first * count) * dt, len(letters))
        # Subnormal numbers and three-digit exponents upset Fortran readers.
        values[np.abs(values) < max(1e-24 * np.abs(values).max(), 1e-99)] = 0.0
        drive = Drive(field, letters, centre, steps * dt, values)
        heading = f"# nrf: the spec's t = 0 is at t = {centre!r}\n# t {' '.join(letters)}\n"
        files = self.preset.inputs(drive) if self.preset.inputs else {}
        files[FIELD] = heading + table_text(drive.t, values)
        files[PULSES] = json_text(self.pulses(field, times))  # the last, so it marks a complete job
        job.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (job / name).write_text(text, encoding="utf-8")

    def pulses(self, field: Field, times: Times) -> dict[str, Any]:
        """Return what `pulses.json` holds, which is all that defines a job."""
        count, letters = times.substeps(self.dt), self.model.field_letters
        dt, centre = times.step / count, -times.first * times.step
        pulses = [
            {
                "component": letters[shape.component],
                "amplitude": amplitude,
                "centre": centre + shape.centre,
                "carrier": "sin" if shape.sine else "cos",
                "omega": shape.omega,
                "width": shape.width if shape.width < inf else None,
                "growth": shape.growth,
                "start": shape.start + centre,
                "ramp": shape.ramp,
                "stop": shape.stop + centre if shape.stop < inf else None,
            }
            for shape, amplitude in field.terms
        ]
        end = ((times.size + _SAMPLES_PAST_THE_END) * count - 1) * dt
        job = {"dt": dt, "step": times.step, "end": end, "formula": _FORMULA}
        return job | {"pulses": pulses, "parameters": self.model.parameters}

    def trace_files(self, job: Path) -> list[Path]:
        path = job / self.trace_name
        return [path] if path.is_file() else sorted(filter(Path.is_file, job.glob(self.trace_name)))

    def read_trace(self, job: Path, field: Field, times: Times) -> Trace | Failure:
        trace, paths = self.section.trace, self.trace_files(job)
        if len(paths) != 1:
            return Failure(f"{job} has {len(paths)} files named {self.trace_name}, instead of one.")
        try:
            table = read_table(paths[0], self.columns, trace.pattern or self.preset.pattern)
            found = resample(table, times, trace.time_scale, trace.scale * self.preset.sign)
        except TraceError as error:
            return Failure(str(error))
        except OSError as error:
            return Failure(f"cannot read {paths[0]}: {error.strerror}.")
        if field.terms and not np.ptp(table.values[:, 1:], axis=0).any():
            return Failure(
                f"{paths[0]}, lines {table.lines[0]} to {table.lines[-1]}: the trace is constant, "
                "with no response to the field. Check that the program reads the field, that "
                "these are the right columns, and that it prints enough digits.",
                kind="silent",
            )
        return found
