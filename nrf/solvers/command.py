"""An outside program, run once for each field in a job folder of its own."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.threads import ONE_THREAD
from nrf.solvers.outside.jobs import FIELD, PULSES, JobSolver
from nrf.spec.custom import Command, Custom
from nrf.spec.schema import settled

_OUTPUT, _ERRORS = "stdout.txt", "stderr.txt"


class CommandSolver(JobSolver):
    section: Command

    def __init__(self, model: Custom, section: Command) -> None:
        super().__init__(model, section)
        self._groups: set[int] = set()
        self._cancelled = False

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        return [self._evolve(field, times) for field in fields]

    def cancel(self) -> None:
        self._cancelled = True
        for group in list(self._groups):
            _end_group(group)

    def _evolve(self, field: Field, times: Times) -> Trace | Failure:
        job = self.folder_of(field, times)
        outcome: Trace | Failure = Failure("the run was interrupted.")
        for _ in range(1 + self.section.retries):
            if self._cancelled:
                break
            shutil.rmtree(job, ignore_errors=True)  # no attempt may find what another left
            self.write_job(job, field, times)
            if problem := self._execute(job):
                outcome = Failure(f"{self.section.command[0]} {problem}{_last_words(job)}")
            elif isinstance(outcome := self.read_trace(job, field, times), Trace):
                if not self.section.keep_jobs:
                    shutil.rmtree(job, ignore_errors=True)
                break
        return outcome

    def _words(self, job: Path) -> list[str]:
        directory = Path(settled(self.section.directory))
        places = {
            "field": job / FIELD,
            "pulses": job / PULSES,
            "trace": job / self.trace_name,
            "spec_dir": directory,
        }
        # One pass, so that a path which itself holds "{field}" stays as it is.
        placeholder = re.compile(rf"\{{({'|'.join(places)})\}}")
        filled = [placeholder.sub(lambda m: str(places[m[1]]), w) for w in self.section.command[1:]]
        return [self.section.program(directory), *filled]

    def _execute(self, job: Path) -> str:
        """Run the program, and return what went wrong, if anything."""
        with (job / _OUTPUT).open("wb") as output, (job / _ERRORS).open("wb") as errors:
            try:
                process = subprocess.Popen(
                    self._words(job),
                    cwd=job,
                    env={**ONE_THREAD, **os.environ, "PWD": str(job)},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    start_new_session=True,  # its own process group, which can be ended whole
                )
            except OSError as error:
                return f"could not be started: {error.strerror}"
        self._groups.add(process.pid)
        try:
            code = 0 if self._cancelled else process.wait(self.section.timeout)
        except subprocess.TimeoutExpired:
            return f"was stopped after solver.timeout = {self.section.timeout:g} s"
        finally:
            _end_group(process.pid)
            process.wait()
            self._groups.discard(process.pid)
        if code < 0:
            return f"was ended by signal {-code}"
        return f"exited with status {code}" if code else ""


def _end_group(group: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def _last_words(job: Path) -> str:
    said: list[str] = []
    for name in (_OUTPUT, _ERRORS):
        with suppress(OSError), (job / name).open("rb") as file:
            file.seek(max(0, (job / name).stat().st_size - 2000))
            said += re.findall(r".*\w.*", file.read().decode(errors="replace"))
    last = f", saying {said[-1].strip()[:200]!r}" if said else ""
    return f"{last}. Its output is kept in {job}."


def build(model: Custom, section: Command) -> CommandSolver:
    return CommandSolver(model, section)
