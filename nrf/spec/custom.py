"""The sections of a system that the user's own code evolves."""

import re
import shutil
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import AfterValidator, BeforeValidator, Field

from nrf.errors import SpecError
from nrf.spec import sources
from nrf.spec.messages import shown
from nrf.spec.systems import Model, Solver
from nrf.spec.values import Count, Name, NonNegative, Number, Positive, Section, Whole, listed

_SCRIPTS = {".py", ".sh", ".jl", ".m", ".pl", ".r", ".nw", ".in", ".inp"}


def _letters(letters: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(letters)) < len(letters) or not all(re.fullmatch("[A-Za-z]", x) for x in letters):
        raise ValueError('each must be a different single letter. Write them as in ["x", "y"]')
    return letters


def _writable(parameters: dict[str, Any]) -> dict[str, Any]:
    try:
        tomli_w.dumps(parameters)
    except TypeError as error:
        raise ValueError(f"TOML cannot hold this ({error}). Use numbers, text and lists") from None
    return parameters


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


Letters = Annotated[
    tuple[str, ...], BeforeValidator(listed), Field(min_length=1), AfterValidator(_letters)
]


class Custom(Model):
    solvers = ("python", "command", "files")

    fields: Letters = ("x",)
    observables: Letters = ("x",)
    decay_rate: NonNegative = 0.0
    parameters: Annotated[dict[str, Any], AfterValidator(_writable)] = Field(default_factory=dict)

    @property
    def field_letters(self) -> str:
        return "".join(self.fields)

    @property
    def observable_letters(self) -> str:
        return "".join(self.observables)


class UserSolver(Solver):
    incidental = frozenset({"noise", "directory", "timeout", "retries", "keep_jobs"})

    noise: NonNegative | None = None


class Python(UserSolver):
    evolve: str
    directory: str | None = None
    fingerprint: str | None = None

    def problems(self) -> list[str]:
        if re.fullmatch(r".+:[^\W\d][\w.]*", self.evolve):
            return []
        return [
            f"solver.evolve = {shown(self.evolve)}: this names no function. "
            'Write "file.py:function" or "package.module:function".'
        ]

    def located(self, base: Path) -> dict[str, Any]:
        if self.evolve.startswith(sources.IN_MEMORY):
            return {}
        directory = (base / (self.directory or "")).resolve()
        source = sources.find_source(self.evolve, directory)
        files = sources.with_local_imports(source)
        return {"directory": str(directory), "fingerprint": sources.fingerprint(files)}


class TraceFormat(Section):
    """[solver.trace]"""

    format: Annotated[Literal["octopus", "salmon", "nwchem"], Name] | None = None
    file: Annotated[str, AfterValidator(_inside_job)] | None = None
    time_column: Count | None = None
    columns: Annotated[tuple[Count, ...], BeforeValidator(listed), Field(min_length=1)] | None = (
        None
    )
    pattern: Annotated[str, AfterValidator(_pattern)] | None = None
    scale: Number = 1.0
    time_scale: Positive = 1.0


class Files(UserSolver):
    trace: TraceFormat = TraceFormat()


class Command(Files):
    command: Annotated[tuple[str, ...], Field(min_length=1)]
    timeout: Positive | None = None
    retries: Annotated[Whole, Field(le=100)] = 0
    keep_jobs: Annotated[bool, Field(strict=True)] = False
    directory: str | None = None
    fingerprint: str | None = None

    def program(self, directory: Path) -> str:
        """Return the first word; with a slash in it, that is a path from the spec's folder."""
        word = self.command[0].replace("{spec_dir}", str(directory))
        return str(directory / word) if "/" in word else word

    def located(self, base: Path) -> dict[str, Any]:
        directory = (base / (self.directory or "")).resolve()
        program = self.program(directory)
        if any("\0" in word for word in self.command) or not shutil.which(program):
            raise SpecError(
                f"solver.command = {shown(self.command)}: {program} is not a program that can be "
                'run. Give each word as its own item; write "./name" for one beside the spec, '
                "and make it executable."
            )
        words = [Path(word.replace("{spec_dir}", str(directory))) for word in self.command[1:]]
        files = [path for path in words if path.is_absolute() and path.suffix.lower() in _SCRIPTS]
        files += [Path(program)] if Path(program).is_relative_to(directory) else []
        fingerprint = sources.fingerprint([path for path in files if path.is_file()])
        return {"directory": str(directory), "fingerprint": fingerprint}


MODELS: dict[str, type[Model]] = {"custom": Custom}
SOLVERS: dict[str, type[Solver]] = {"python": Python, "command": Command, "files": Files}
