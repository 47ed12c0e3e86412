"""A user's rhs or observe, as an `Equation` calls it: on numbers as it is, on series by a tape."""

import inspect
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nrf.core.messages import error_text, shown
from nrf.core.recording import HIDDEN_PARTS, NotSmooth, Recorder, not_recordable, repeats
from nrf.core.series import Array, Series
from nrf.core.tape import Tape
from nrf.errors import SpecError
from nrf.usercode.calling import calling_own_code
from nrf.usercode.loading import Function, FunctionFile, HandedOver, file_name_of


class Obstacle(NamedTuple):
    """Why a function cannot be recorded."""

    text: str
    is_harmless: bool
    """Whether it comes from complex arithmetic, and is no sign of a kink."""


@dataclass
class OwnFunction:
    key: str
    name: str
    source: FunctionFile | HandedOver
    parameters: dict[str, Any]
    state: Array
    fields: int

    @cached_property
    def loaded(self) -> Function:
        return self.source.load()

    def __getstate__(self) -> dict[str, Any]:
        """A worker loads it for itself, since it cannot be sent there."""
        return {name: value for name, value in vars(self).items() if name != "loaded"}

    def _said(self, error: BaseException) -> str:
        return error_text(error, file_name_of(self.loaded))

    @cached_property
    def _keywords(self) -> dict[str, Any]:
        """All parameters for the rhs; for observe, those that it names."""
        with suppress(TypeError, ValueError):
            own = inspect.signature(self.loaded).parameters
            if self.key != "model.rhs" and all(p.kind != p.VAR_KEYWORD for p in own.values()):
                return {
                    key: value for key, value in deepcopy(self.parameters).items() if key in own
                }
        return deepcopy(self.parameters)

    @cached_property
    def _takes_a_number(self) -> bool:
        """Whether a single field is passed as a number. If that fails, it is an array of one."""
        errors = []
        for f in [np.float64(0.0)] * (self.fields == 1) + [np.zeros(self.fields)]:
            try:
                with calling_own_code(), np.errstate(all="ignore"):
                    values = np.array(self.loaded(np.array(self.state), f, **self._keywords))
            except SpecError:
                raise
            except (Exception, SystemExit) as error:
                errors.append(self._said(error))
                continue
            if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
                raise SpecError(
                    f"{self.key} = {shown(self.name)}: at model.state it returns "
                    f"{shown(values.tolist())}. It must return finite real numbers; give a complex "
                    "one as two elements, its .real and its .imag."
                )
            return not np.ndim(f)
        raise SpecError(
            f"{self.key} = {shown(self.name)}: at model.state it raised {errors[0].rstrip('.')}. "
            "It is called as function(y, f, **parameters), where y has the shape of model.state, "
            f"and f a value for each of model.fields, of which there are {self.fields}."
        )

    def _plain(self, y: Array, f: Array) -> Array:
        with calling_own_code():
            return self.loaded(y, f[0] if self._takes_a_number else f, **self._keywords)

    @cached_property
    def tape(self) -> Tape | Obstacle:
        """Its operations, or else the one that a series cannot take."""
        numbers = self(np.array(self.state), np.zeros(self.fields))
        recorder = Recorder()
        try:
            tape = recorder.record(self._plain, np.shape(self.state), self.fields)
        except Exception as error:
            cause = not_recordable(error)
            place, _, said = self._said(error).partition(" ")[2].partition(": ")
            text = f"{cause or said} ({place.partition(' (raised')[0]})"
            return Obstacle(text, recorder.has_complex and not isinstance(cause, NotSmooth))
        if len(tape.outputs) != numbers.size:
            return Obstacle("a result of another shape", recorder.has_complex)
        if recorder.has_complex and not repeats(tape, self, self.state, self.fields):
            return Obstacle(HIDDEN_PARTS, is_harmless=True)
        return tape

    def __call__(self, y: Array, f: Array) -> Array:
        if not isinstance(y, Series):
            return np.array(self._plain(np.array(y), np.array(f)), float)
        if isinstance(tape := self.tape, Obstacle):
            raise TypeError(tape.text)
        from nrf.core.tape_kernel import Terms, evaluate  # loads numba

        size = y.truncation.size
        f = f if isinstance(f, Series) else Series.constant(y.truncation, f)
        state, field = (
            np.ascontiguousarray(x.coefficients, complex).reshape(size, -1) for x in (y, f)
        )
        out = np.empty((size, len(tape.outputs)), complex)
        scratch = np.zeros((len(tape.codes), size), complex)
        evaluate(tape, Terms.of(y.truncation), state, field, scratch, out)
        return Series(y.truncation, out)
