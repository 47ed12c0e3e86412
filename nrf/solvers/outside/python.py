"""The user's own Python function, `evolve(field, times, **parameters)`."""

import re
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib import import_module
from importlib.util import cache_from_source
from math import cos, exp, inf, sin
from pathlib import Path
from types import ModuleType
from typing import Any, Self, cast

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace, smooth_step
from nrf.core.fingerprint import function_fingerprint
from nrf.core.messages import nearest, shown
from nrf.core.scales import Needs, Noise
from nrf.errors import SpecError
from nrf.models.custom import Custom
from nrf.solvers.base import Cost, Evolver, Solver
from nrf.solvers.outside import sources

Evolve = Callable[..., Any]

_IN_MEMORY = "<memory>:"  # how `evolve` begins for a function that was handed over as an object
_HANDED_OVER: dict[str | None, Evolve] = {}  # those functions, by fingerprint
_STEPPED_OVER = (
    "the integrator stepped over the probe: it never asked for the field near the pulse's peak. "
    "Give it field.max_step as its longest step."
)


class Python(Solver[Custom]):
    """Calls `evolve(field, times, **parameters)`, which returns the observables at `times`.

    Args:
        evolve: the function, or its name as "file.py:function" or "package.module:function".
        directory: where a relative path starts; by default at the spec.
        dt: becomes `field.max_step`.

    >>> solver = Python(evolve=lambda field, times: field(times) ** 2)
    >>> model = nrf.models.Custom(decay_rate=1.0)
    >>> nrf.response(model, 0.3, 0.5, solver=solver).chi.real.round(2)
    array([[[2.]]])
    """

    kind = "python"
    evolves = Custom
    incidental = Solver.incidental | {"directory"}

    evolve: str
    directory: str | None = None

    def __init__(self, /, **keys: Any) -> None:
        if callable(function := keys.get("evolve")):
            name = re.sub(r"\W", "", getattr(function, "__name__", "")) or "function"
            keys |= {"evolve": _IN_MEMORY + name, "fingerprint": function_fingerprint(function)}
            _HANDED_OVER[keys["fingerprint"]] = function
            _HANDED_OVER[keys["fingerprint"].partition("+")[0]] = function  # as 0.1.0 hashed it
        super().__init__(**keys)

    def problems(self) -> list[str]:
        if re.fullmatch(r".+:[^\W\d][\w.]*", self.evolve):
            return []
        return [
            f"solver.evolve = {shown(self.evolve)}: this names no function. "
            'Write "file.py:function" or "package.module:function".'
        ]

    def located(self, base: Path) -> Self:
        if self.evolve.startswith(_IN_MEMORY):
            return self
        directory = (base / (self.directory or "")).resolve()
        files = sources.with_local_imports(sources.find_source(self.evolve, directory))
        return replace(self, directory=str(directory), fingerprint=sources.fingerprint(files))

    def with_defaults(self, model: Custom, needs: Needs) -> Self:
        return replace(self, dt=self.dt or 1.0 / needs.fastest)

    def build(self, model: Custom, dt: float) -> Evolver:
        handed_over = _HANDED_OVER.get(self.fingerprint)
        if self.evolve.startswith(_IN_MEMORY) and not handed_over:
            raise SpecError(
                f"solver.evolve = {shown(self.evolve)}: this function lived in another Python "
                "process. Hand it to `nrf.response` again, with the same `out`."
            )
        evolver = _FunctionEvolver(model, self, dt, handed_over)
        evolver.function()  # so that a file which cannot be loaded is refused before the run
        return evolver


class FieldFunction:
    """The field as the user's function sees it.

    At one time it is a float, or with several components an array of them. At an array of times,
    the components, if several, are the first axis.
    """

    def __init__(self, field: Field, components: int, max_step: float) -> None:
        self._field, self._components = field, components
        self.max_step = max_step
        """The longest step with which an integrator cannot miss the probe."""
        self._calls = 0
        self._seen: set[float] = set()  # the centres of the pulses that a single time has hit

    def skipped_a_pulse(self) -> bool:
        """Whether an integrator that asks for one time after another passed over a short pulse."""
        short = (shape for shape, _ in self._field.terms if shape.stop < inf and not shape.omega)
        return self._calls > 5 and any(shape.centre not in self._seen for shape in short)

    def __call__(self, t: Any) -> Any:
        if isinstance(t, float) or np.ndim(t) == 0:
            return self._at(float(t))
        values = np.moveaxis(self._field.at(np.asarray(t, float), self._components), -1, 0)
        return values[0] if self._components == 1 else values

    def _at(self, t: float) -> Any:
        """Evaluate `Shape` without NumPy, which for one number is twenty times as slow."""
        values = [0.0] * self._components
        self._calls += 1
        for shape, amplitude in self._field.terms:
            component, omega, sine, width, growth, start, ramp, stop, centre = shape
            if start <= t <= stop:
                s = t - centre
                if -2 * width < s < 2 * width < inf > stop:
                    self._seen.add(centre)
                value = amplitude * (sin(omega * s) if sine else cos(omega * s))
                value *= exp(growth * s - 0.5 * (s / width) ** 2)
                if t < start + ramp:
                    value *= smooth_step((t - start) / ramp)
                values[component] += value
        return values[0] if self._components == 1 else np.array(values)


def _error_text(error: BaseException, source: str) -> str:
    """Return an exception with the last line of the user's file that it passed through."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    own = [frame for frame in frames if frame.filename == source] or frames[:1]
    place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    if isinstance(error, SyntaxError):
        place = f" at {error.filename}, line {error.lineno}"
    elif own and frames[-1] is not own[-1]:
        place += f" (raised in {frames[-1].filename}, line {frames[-1].lineno})"
    return f"{type(error).__name__}{place}: {error}"


@lru_cache(maxsize=8)
def _load(evolve: str, directory: str, fingerprint: str | None) -> Evolve:
    (where, _, name), stated = evolve.rpartition(":"), f"solver.evolve = {shown(evolve)}"
    source = sources.find_source(evolve, Path(directory))
    files = sources.with_local_imports(source)
    if sources.fingerprint(files) != fingerprint:
        raise SpecError(
            f"{stated}: {source} has been edited since this run began, so new evolutions would "
            "not match the stored ones. Undo the edit, or run afresh."
        )
    for module_name, module in list(sys.modules.items()):  # a notebook may hold older copies
        file = getattr(module, "__dict__", {}).get("__file__")
        if module_name != "__main__" and file and Path(file) in files:
            del sys.modules[module_name]
    for path in files:  # Python trusts its bytecode after an edit within the same second
        with suppress(OSError):
            Path(cache_from_source(str(path))).unlink()
    sys.path.insert(0, str(source.parent) if where.endswith(".py") else directory)
    try:
        with redirect_stdout(sys.stderr):
            module = _execute(source) if where.endswith(".py") else import_module(where)
    except (Exception, SystemExit) as error:
        raise SpecError(f"{stated}: loading it raised {_error_text(error, str(source))}") from None
    function: Any = module
    for part in name.split("."):
        function = getattr(function, part, None)
    if not callable(function):
        names = [key for key, value in vars(module).items() if callable(value)]
        raise SpecError(f"{stated}: no such function. {nearest(name, names)}")
    return cast(Evolve, function)


def _execute(source: Path) -> ModuleType:
    """Run a file as a module, from its text: cached bytecode can miss a quick edit."""
    module = ModuleType(f"nrf_user_{source.stem}")
    module.__file__ = str(source)
    sys.modules[module.__name__] = module
    exec(compile(source.read_bytes(), source, "exec", dont_inherit=True), vars(module))
    return module


@dataclass
class _FunctionEvolver(Evolver):
    model: Custom
    section: Python
    dt: float
    handed_over: Evolve | None

    def function(self) -> Evolve:
        """Return the function. A worker loads it for itself, since it cannot be sent there."""
        keys = self.section
        return self.handed_over or _load(keys.evolve, keys.directory or ".", keys.fingerprint)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        function = self.function()
        with redirect_stdout(sys.stderr):  # stdout is for nrf's results
            return [self._evolve(function, field, times.values) for field in fields]

    def _evolve(self, function: Evolve, field: Field, t: Floats) -> Trace | Failure:
        argument = FieldFunction(field, len(self.model.fields), self.dt)
        try:
            returned = function(argument, t.copy(), **deepcopy(self.model.parameters))
        except (Exception, SystemExit) as error:
            source = getattr(getattr(function, "__code__", None), "co_filename", "")
            return Failure(f"{self.section.evolve} raised {_error_text(error, source)}")
        try:
            values = np.array(returned)
        except (ValueError, TypeError):
            values = np.array(None)
        if problem := _problem(values, type(returned).__name__, t, len(self.model.observables)):
            return Failure(f"{self.section.evolve} returned {problem}.")
        rounding = float(np.finfo(values.dtype if values.dtype.kind == "f" else float).eps)
        noise = Noise(relative=4 * max(rounding, 2.0**-52))
        warnings = (_STEPPED_OVER,) * argument.skipped_a_pulse()
        return Trace(values.astype(float).reshape(len(t), -1), noise, warnings=warnings)

    def cost(self, field: Field, times: Times) -> Cost:
        return Cost(times.size * (2e-6 + 1e-4 * times.step / self.dt), guessed=True)  # for SciPy


def _problem(values: Any, kind: str, t: Floats, observables: int) -> str:
    shapes = [(len(t), observables), *([(len(t),)] if observables == 1 else [])]
    if values.dtype.kind == "c":
        return "complex values. Return the real observable, as with .real"
    if values.dtype.kind not in "fiu":
        return f"a {kind} that is not an array of numbers. Return one of shape {shapes[-1]}"
    if values.shape not in shapes:
        fix = "Transpose it" if values.shape[::-1] in shapes else "Return a row for each time"
        return (
            f"the shape {values.shape}, where {len(t)} times and {observables} "
            f"model.observables need {shapes[-1]}. {fix}"
        )
    if not (finite := np.isfinite(values).reshape(len(t), -1).all(axis=1)).all():
        return (
            f"NaN or infinity, first at t = {t[finite.argmin()]:.6g}. "
            "If the evolution diverged, lower pulse.f0 or solver.dt"
        )
    return ""
