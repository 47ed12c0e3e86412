"""An outside program, run once for each field in a job folder of its own."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from threading import RLock
from typing import Annotated, Self
from uuid import uuid4

import pydantic

from nrf.core.fields import Failure, Trace
from nrf.core.messages import shown
from nrf.core.process import ONE_THREAD
from nrf.core.sources import fingerprint
from nrf.core.values import Flag, Positive, Whole, listed
from nrf.errors import SpecError
from nrf.models.custom import Custom
from nrf.solvers.base import Evolver
from nrf.solvers.outside.jobs import FIELD, NO_SAMPLES, PULSES, Job, JobEvolver, JobSolver
from nrf.solvers.outside.presets import PRESETS
from nrf.solvers.outside.templates import filled, names_in, placeholder_problems
from nrf.usercode.modules import with_local_imports

_OUTPUT, _ERRORS = "stdout.txt", "stderr.txt"
_OF_MPI = re.compile(r"OMPI_(?!ALLOW_RUN_AS_ROOT)|PMIX?_|ORTE_|PRTE_|HYDRA_")
_STARTING = RLock()  # so that no program starts unseen while the others are ended
_REDIRECTION = re.compile(r""">+\s*(?:'[^']*'|"[^"]*"|[^\s'";|&)])+""")  # to a file that is written


class Command(JobSolver):
    """Runs a program, with no shell, in a job folder that holds the field.

    Args:
        command: its words, which may hold {field}, {pulses}, {trace} and {spec_dir}. Another name
            in braces is refused; {{name}} gives {name}.
        templates: input files, which are filled in and put into each job's folder.
        samples: for a program that draws random numbers, over how many runs each trace is the mean.
            {seed} in its words or templates is then the seed of one run.
        seed: from which the seeds of those runs are drawn.
        trace: the layout of the file that it writes, as a table.
        timeout: seconds, after which it is ended.
        retries: further attempts after a failure.
        keep_jobs: whether the folders of successful jobs stay too.
        unwatched: files among its words that may change, such as a log. All others are hashed.
        directory: where a relative path starts; by default at the spec.
        volume: for the preset "octopus", that of the cell in bohr³; its area or length, if
            `model.dimension` is 2 or 1. Conversions divide by it, and traces do not change.
        step_is_converged: true vouches for a step of your own, which nrf cannot shorten.
        dt: the spacing of the field's table.

    >>> Command(command=["./morse", "{field}", "{trace}"], trace={"columns": 3}).trace.columns
    (3,)
    """

    kind = "command"
    unchanged_since = (0, 3)
    incidental = JobSolver.incidental | {
        "timeout",
        "retries",
        "keep_jobs",
        "unwatched",
    }

    command: Annotated[tuple[str, ...], pydantic.Field(min_length=1)]
    timeout: Positive | None = None
    retries: Annotated[Whole, pydantic.Field(le=100)] = 0
    keep_jobs: Flag = False
    unwatched: Annotated[tuple[str, ...], pydantic.BeforeValidator(listed)] | None = None

    def program(self, directory: Path) -> str:
        """Return the first word; with a slash in it, that is a path from the spec's folder."""
        word = self.command[0].replace("{spec_dir}", str(directory))
        return str(directory / word) if "/" in word else word

    def located(self, base: Path) -> Self:
        directory = (base / (self.directory or "")).resolve()
        program = self.program(directory)
        if any("\0" in word for word in self.command) or not shutil.which(program):
            raise SpecError(
                f"solver.command = {shown(self.command)}: {program} is not a program that can be "
                'run. Give each word as its own item; write "./name" for one beside the spec, '
                "and make it executable."
            )
        ignored = [*(self.unwatched or ()), FIELD, PULSES, self.trace.file or PRESETS[None].file]
        named = _files_named(self.command, directory, ignored)
        named += [module for script in named for module in _modules_beside(script)]
        hashed = fingerprint(named)
        if self.templates:
            hashed += self.template_fingerprint(directory)
        return replace(self, directory=str(directory), fingerprint=hashed)

    @property
    def runs_own_code(self) -> bool:
        return True

    def for_one_off(self) -> Self:
        """The fingerprint enters the name of a job's folder, which no other process may share."""
        return replace(super().for_one_off(), fingerprint=uuid4().hex, keep_jobs=False)

    def build(self, model: Custom, dt: float) -> Evolver:
        return _ProgramEvolver(model, self, dt)


class _ProgramEvolver(JobEvolver):
    section: Command

    def __init__(self, model: Custom, section: Command, dt: float) -> None:
        super().__init__(model, section, dt)
        self._groups: set[int] = set()
        self._cancelled = False

    def cancel(self) -> None:
        self._cancelled = True
        with _STARTING:
            for group in list(self._groups):
                _end_group(group)

    def _placeholder_problems(self) -> Iterator[str]:
        yield from super()._placeholder_problems()
        words = "\n".join(self.section.command[1:])
        if "seed" in names_in(words) and not self.section.is_random:
            yield NO_SAMPLES
        fix = "Only a template gets the parameters and the times: see solver.templates."
        problems = placeholder_problems(words, self._places(Path(), seed=1), fix)
        for placeholder, problem in problems.items():
            yield f"solver.command: {placeholder}: {problem}"

    def outcome(self, job: Job) -> Trace | Failure:
        outcome: Trace | Failure = Failure("the run was interrupted.")
        for _ in range(1 + self.section.retries):
            if self._cancelled:
                break
            shutil.rmtree(job.folder, ignore_errors=True)  # no attempt may find what another left
            self.write_job(job)
            if problem := self._execute(job.folder, self._words(job.folder, job.seed)):
                outcome = Failure(f"{self.section.command[0]} {problem}{_last_output(job.folder)}")
            elif isinstance(outcome := self.read_trace(job), Trace):
                if not self.section.keep_jobs:
                    shutil.rmtree(job.folder, ignore_errors=True)
                break
        return outcome

    def _places(self, job: Path, seed: int | None) -> dict[str, object]:
        places: dict[str, object] = {
            "field": job / FIELD,
            "pulses": job / PULSES,
            "trace": job / self.trace_name,
            "spec_dir": Path(self.section.directory or "."),
        }
        return places | ({} if seed is None else {"seed": seed})

    def _words(self, job: Path, seed: int | None) -> list[str]:
        directory, places = Path(self.section.directory or "."), self._places(job, seed)
        arguments = [filled(word, places) for word in self.section.command[1:]]
        return [self.section.program(directory), *arguments]

    def _execute(self, job: Path, words: list[str]) -> str:
        """Run the program, and return what went wrong, if anything."""
        with _STARTING, (job / _OUTPUT).open("wb") as output, (job / _ERRORS).open("wb") as errors:
            if self._cancelled:
                return "was not started, as the run was interrupted"
            try:
                process = subprocess.Popen(
                    words,
                    cwd=job,
                    env={**ONE_THREAD, **_environment(), "PWD": str(job)},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=errors,
                    start_new_session=True,  # its own process group, which can be ended whole
                )
            except OSError as error:
                return f"could not be started: {error.strerror}"
            self._groups.add(process.pid)
        try:
            with _ended_with_nrf(process.pid):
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


def _files_named(words: Iterable[str], directory: Path, ignored: Iterable[str]) -> list[Path]:
    """Return the files that a command names: as a word, in an option, or in a shell's line."""

    def place(name: str) -> Path:
        return directory / name.replace("{spec_dir}", str(directory))

    names = []
    for word in words:
        line = _REDIRECTION.sub(" ", word)
        parts = [line, *re.findall(r"'([^']*)'", line), *re.findall(r'"([^"]*)"', line)]
        parts += re.split(r"""[\s'"`;|&<()]+""", line)
        for part in parts:
            names += [part, part.partition("=")[2], *re.split("[=,:]", part)]
            names += re.findall(r"^(?:@|-\w)(.+)", part) + re.findall(r"\{spec_dir\}.*", part)
    skipped = set(map(place, ignored))
    paths = (path for path in dict.fromkeys(map(place, names)) if path not in skipped)
    return [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK)]  # noqa: PTH113


def _modules_beside(script: Path) -> list[Path]:
    """Return the modules that a Python script imports from its own folder."""
    return with_local_imports(script)[1:] if script.suffix == ".py" else []


def _environment() -> dict[str, str]:
    """Return nrf's own. Under MPI, a program must not take itself for one of the job's ranks."""
    is_a_rank = {"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK"} & os.environ.keys()
    return {k: v for k, v in os.environ.items() if not (is_a_rank and _OF_MPI.match(k))}


@contextmanager
def _ended_with_nrf(group: int) -> Iterator[None]:
    """End a process group if this process dies meanwhile, as by a signal that it does not handle.

    A shell waits on a pipe, which closes when this process is gone.
    """
    words = ["/bin/sh", "-c", f"read line; kill -s KILL -- -{group}"]
    with subprocess.Popen(
        words, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
    ) as guard:
        try:
            yield
        finally:
            guard.kill()


def _end_group(group: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def _last_output(job: Path) -> str:
    said: list[str] = []
    for name in (_OUTPUT, _ERRORS):
        with suppress(OSError), (job / name).open("rb") as file:
            file.seek(max(0, (job / name).stat().st_size - 2000))
            said += re.findall(r".*\w.*", file.read().decode(errors="replace"))
    last = f", saying {said[-1].strip()[:200]!r}" if said else ""
    return f"{last}. Its output is kept in {job}."
