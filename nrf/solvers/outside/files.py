"""Job folders for a program that the user runs elsewhere."""

from dataclasses import replace
from pathlib import Path

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.models.custom import Custom
from nrf.solvers.base import Evolver, Profile
from nrf.solvers.outside.jobs import PULSES, JobEvolver, JobSolver


class Files(JobSolver):
    """Writes a job folder for each field, and takes in the traces that have been put there.

    Args:
        trace: the layout of the files that your program writes, as a table.
        dt: the spacing of the field's table.

    >>> Files(trace={"format": "salmon"}).trace.format
    'salmon'
    """

    kind = "files"

    def profile(self, model: Custom) -> Profile:
        return replace(super().profile(model), can_pilot=False)

    def build(self, model: Custom, dt: float) -> Evolver:
        return _Collector(model, self, dt)


class _Collector(JobEvolver):
    def outcome(self, job: Path, field: Field, times: Times) -> Trace | Failure:
        if not ((job / PULSES).is_file() and (job / PULSES).stat().st_size):
            self.write_job(job, field, times)
        if self.trace_files(job):
            return self.read_trace(job, field, times)
        return Failure(
            f"run your program in each folder of {self.jobs} that has no {self.trace_name} yet.",
            kind="waiting",
        )
