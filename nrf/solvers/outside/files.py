"""Job folders for a program that the user runs elsewhere."""

from dataclasses import replace
from pathlib import Path
from typing import Self

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.identity import EvolutionNames
from nrf.core.profile import Evolution, Profile
from nrf.core.sources import fingerprint
from nrf.models.custom import Custom
from nrf.solvers.base import Evolver
from nrf.solvers.outside.jobs import PULSES, Job, JobEvolver, JobSolver
from nrf.solvers.outside.reading import TraceFormat


class Files(JobSolver):
    """Writes a job folder for each field, and takes in the traces that have been put there.

    Args:
        trace: the layout of the files that your program writes, as a table.
        templates, directory, samples, seed, volume, step_is_converged: as for `Command`.
        dt: the spacing of the field's table.

    >>> Files(trace={"format": "salmon"}).trace.format
    'salmon'
    """

    kind = "files"
    reading_keys = frozenset({"solver.trace", "model.observables"})

    def located(self, base: Path) -> Self:
        if not self.templates:
            return self
        directory = (base / (self.directory or "")).resolve()
        fingerprint = self.template_fingerprint(directory)
        return replace(self, directory=str(directory), fingerprint=fingerprint)

    def profile(self, model: Custom) -> Profile:
        return Profile(model.scales(), evolution=Evolution.BY_USER)

    def build(self, model: Custom, dt: float) -> Evolver:
        return _Collector(model, self, dt)


class _Collector(JobEvolver):
    def job_folder(self, field: Field, times: Times) -> Path:
        """Return a folder whose name does not depend on how its output is read."""
        model = replace(self.model, observables=("x",))
        solver = replace(self.section, trace=TraceFormat())
        return self.jobs / EvolutionNames(model, solver, times)(field)

    def outcome(self, job: Job) -> Trace | Failure:
        folder = job.folder
        written = (folder / PULSES).is_file() and (folder / PULSES).stat().st_size
        if not (written and any(folder.glob(self.preset.input_name or PULSES))):
            self.write_job(job)
        if files := self.trace_files(folder):
            outputs = {file: fingerprint([file]) for file in files}  # before, should they change
            outcome = self.read_trace(job)
            return replace(outcome, outputs=outputs) if isinstance(outcome, Trace) else outcome
        return Failure(
            f"run your program in each folder of {self.jobs} that has no {self.trace_name} yet.",
            kind="waiting",
        )
