"""Job folders for a program that the user runs elsewhere."""

from collections.abc import Sequence
from typing import Any

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.errors import SpecError
from nrf.solvers.base import Derive
from nrf.solvers.outside.jobs import PULSES, JobSolver
from nrf.spec.custom import Custom, Files
from nrf.spec.schema import Spec


class FilesSolver(JobSolver):
    can_pilot = False

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        needed: dict[str, object] = {"pulse.f0": spec.pulse.f0}
        if spec.response.order > 1:
            needed["pulse.epsilon"] = spec.pulse.epsilon
        if missing := [key for key, value in needed.items() if value is None]:
            raise SpecError(
                f'{" and ".join(missing)} must be given: with solver.kind = "files", nrf cannot '
                "run a pilot to find amplitudes between noise and saturation. The probe peaks at "
                "f0/2π and each test function at epsilon times that; aim at about a hundredth of "
                "the field at which the system turns nonlinear."
            )
        return super().preferences(spec, derive)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        return [self._collect(field, times) for field in fields]

    def _collect(self, field: Field, times: Times) -> Trace | Failure:
        job = self.folder_of(field, times)
        if not ((job / PULSES).is_file() and (job / PULSES).stat().st_size):
            self.write_job(job, field, times)
        if self.trace_files(job):
            return self.read_trace(job, field, times)
        return Failure(
            f"run your program in each folder of {self.jobs} that has no {self.trace_name} yet.",
            kind="waiting",
        )


def build(model: Custom, section: Files) -> FilesSolver:
    return FilesSolver(model, section)
