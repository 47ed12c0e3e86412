"""Job folders: the field written out, and the trace read back."""

import json
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from math import inf, sqrt
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator

from nrf.core import limits
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.identity import EvolutionNames
from nrf.core.messages import refuse, shown
from nrf.core.releases import EarlierRun
from nrf.core.scales import Needs
from nrf.core.setting import Changes
from nrf.core.text import json_text
from nrf.core.values import Positive, listed
from nrf.errors import SpecError
from nrf.models.custom import Custom
from nrf.protocols.base import Protocol
from nrf.protocols.settings import Request
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.outside.faults import preset_faults
from nrf.solvers.outside.presets import PRESETS, Drive, table_text
from nrf.solvers.outside.reading import TraceFormat, TraceReader
from nrf.solvers.outside.sampling import OwnSolver
from nrf.solvers.outside.templates import (
    filled,
    flattened,
    names_in,
    placeholder_problems,
    read_templates,
)

FIELD, PULSES = "field.dat", "pulses.json"
NO_SAMPLES = "solver.samples is missing, but {seed} is used. Give it, to average over so many runs."

_SAMPLES_PAST_THE_END = 6
_OWN_NAMES = ("dt", "steps", "span", "field", "pulses", "trace", "spec_dir")
_FORMULA = (
    "With s = t - centre, a pulse is amplitude * exp(-s^2 / (2 width^2) + growth * s) * "
    "carrier(omega * s) * I_x(5, 5) for start <= t <= stop, and else 0. I_x is the regularised "
    "incomplete beta function of x = min(1, (t - start) / ramp), or 1 if ramp is 0. A null width "
    "or stop is infinite. The field is the sum of the pulses along each component."
)


class JobSolver(OwnSolver):
    """What `command` and `files` share."""

    incidental = OwnSolver.incidental | {"directory", "volume"}

    trace: TraceFormat = TraceFormat()
    templates: Annotated[tuple[str, ...], BeforeValidator(listed)] | None = None
    directory: str | None = None
    volume: Positive | None = None

    @property
    def order(self) -> int:
        return PRESETS[self.trace.format].order

    @property
    def conversion_factor(self) -> float:
        return 1 / (self.volume or 1.0)

    def problems(self) -> list[str]:
        if self.volume and not PRESETS[self.trace.format].of_whole_cell:
            return [
                f"solver.volume = {self.volume:g}: this is only for solver.trace.format = "
                '"octopus". Remove it; solver.trace.scale multiplies any trace.'
            ]
        if self.volume and abs(self.trace.scale) < 1:
            return [
                f"solver.volume = {self.volume:g}: solver.trace.scale = {self.trace.scale:g} is "
                "taken to be 1/volume already. Remove one of them."
            ]
        return []

    def conversion_problems(self, units: str) -> list[str]:
        is_density = self.volume or abs(self.trace.scale) < 1  # such a scale is 1/volume
        if is_density or not PRESETS[self.trace.format].of_whole_cell:
            return []
        return [
            "solver.volume is missing: Octopus gives the current of the whole cell, and a "
            "conversion needs its density. Give the cell's volume in bohr³, which Octopus prints "
            "as `Cell volume`; or its area or length, if model.dimension is 2 or 1. Then repeat "
            "`nrf run`, which computes nothing again."
        ]

    def known_faults(self, run: EarlierRun) -> list[str]:
        return preset_faults(self.trace, run, reads_again=bool(self.reading_keys))

    def template_texts(self, directory: Path) -> dict[str, str]:
        taken = [FIELD, PULSES, self.trace.file or PRESETS[self.trace.format].file]
        return read_templates(self.templates or (), directory, taken)

    def template_fingerprint(self, directory: Path) -> str:
        texts = json.dumps(self.template_texts(directory)).encode()
        return blake2b(texts, digest_size=8).hexdigest()

    def suggestions(self, model: Custom, protocol: Protocol, request: Request) -> Changes:
        """Give the test functions a Gaussian envelope, for a program that has no other."""
        if not PRESETS[self.trace.format].gaussian_only:
            return {}
        guess = protocol.first_guess(request, self.profile(model))
        if guess.order == 1 or guess.is_scan:  # all its pulses are probes
            return {}
        pulse = request.pulse
        if request.response.eta or pulse.ramp or pulse.envelope not in (None, "gaussian"):
            raise SpecError(
                f'solver.trace.format = "{self.trace.format}": this program takes only Gaussian '
                'pulses. Set pulse.envelope = "gaussian", with no pulse.ramp and no response.eta.'
            )
        return {"pulse.envelope": "gaussian", "pulse.ramp": 0.0}

    def with_defaults(self, model: Custom, needs: Needs) -> Self:
        """Take the spacing at which a table of the field can be interpolated linearly."""
        return replace(self, dt=self.dt or sqrt(12 * needs.error) / needs.fastest)


class Job(NamedTuple):
    folder: Path
    field: Field
    times: Times
    seed: int | None


class JobEvolver(Evolver):
    def __init__(self, model: Custom, section: JobSolver, dt: float) -> None:
        self.model, self.section, self.dt = model, section, dt
        self.preset = PRESETS[section.trace.format]
        self.trace_name = section.trace.file or self.preset.file
        self.reader = TraceReader(section.trace, model)
        self.templates = section.template_texts(Path(section.directory or "."))
        self.parameters = dict(flattened(model.parameters))
        self.jobs = Path("jobs")
        refuse(self._placeholder_problems())

    def _placeholder_problems(self) -> Iterator[str]:
        own = [*_OWN_NAMES, "seed"] if self.section.is_random else _OWN_NAMES
        used = {name for text in self.templates.values() for name in names_in(text)}
        for name in sorted(used.intersection(own, self.parameters)):
            yield (
                f"model.parameters.{name}: in a template, {{{name}}} is nrf's own. Rename the "
                "parameter."
            )
        names = {*own, *self.parameters}
        if "seed" in used - names:
            yield NO_SAMPLES
        for file, text in self.templates.items():
            problems = placeholder_problems(text, {*names, "seed"}, "Add it to model.parameters.")
            for placeholder, problem in problems.items():
                yield f"solver.templates: {placeholder} in {shown(file)}: {problem}"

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
        return Cost(
            1e-5 * times.size * times.substeps(self.dt) * (self.section.samples or 1),
            "program",
            guessed=True,
        )

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        return [self.section.mean(partial(self._sample, field, times)) for field in fields]

    def _sample(self, field: Field, times: Times, seed: int | None) -> Trace | Failure:
        folder = self.job_folder(field, times)
        folder = folder if seed is None else folder.with_name(f"{folder.name}-{seed}")
        return self.outcome(Job(folder, field, times, seed))

    def job_folder(self, field: Field, times: Times) -> Path:
        return self.jobs / EvolutionNames(self.model, self.section, times)(field)

    @abstractmethod
    def outcome(self, job: Job) -> Trace | Failure:
        """Return the trace of a job, by way of its folder."""

    def _drive(self, field: Field, times: Times) -> Drive:
        count, letters = times.substeps(self.dt), self.model.field_letters
        dt, centre = times.step / count, -times.first * times.step
        steps = np.arange((times.size + _SAMPLES_PAST_THE_END) * count, dtype=float)
        values = field.at((steps + times.first * count) * dt, len(letters))
        # Subnormal numbers and three-digit exponents upset Fortran readers.
        values[np.abs(values) < max(1e-24 * np.abs(values).max(), 1e-99)] = 0.0
        return Drive(field, letters, centre, steps * dt, values)

    def write_job(self, job: Job) -> None:
        drive = self._drive(job.field, job.times)
        seeded = {} if job.seed is None else {"seed": job.seed}
        own = (
            float(drive.t[1]),
            len(drive.t) - 1,
            float(drive.t[-1]),
            FIELD,
            PULSES,
            self.trace_name,
            self.section.directory,
        )
        values = self.parameters | dict(zip(_OWN_NAMES, own, strict=True)) | seeded
        heading = (
            f"# nrf: the spec's t = 0 is at t = {drive.centre!r}\n# t {' '.join(drive.letters)}\n"
        )
        files = {name: filled(text, values) for name, text in self.templates.items()}
        files |= self.preset.inputs(drive) if self.preset.inputs else {}
        files[FIELD] = heading + table_text(drive.t, drive.values)
        # The last, so that it marks a complete job.
        files[PULSES] = json_text(self.pulses(job.field, job.times) | seeded)
        job.folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (job.folder / name).write_text(text, encoding="utf-8", errors="surrogateescape")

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

    def read_trace(self, job: Job) -> Trace | Failure:
        if len(paths := self.trace_files(job.folder)) != 1:
            named = f"{len(paths)} files named {self.trace_name}"
            return Failure(f"{job.folder} has {named}, instead of one.")
        return self.reader.read(paths[0], self._drive(job.field, job.times), job.times)
