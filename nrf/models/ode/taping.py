"""Tapes for an `Equation` that a class gives, which is written for numbers and series."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nrf.core.equation import Equation
from nrf.core.messages import error_text
from nrf.core.recording import HIDDEN_PARTS, NotRecordable, Recorder, not_recordable, repeats
from nrf.core.series import Array, Series, Truncation, stack
from nrf.usercode.calling import calling_own_code

_KEYS = "its slope", "its observe"


def _functions(equation: Equation) -> list[Callable[[Array, Array], Array]]:
    return [
        lambda y, f: stack(equation.slope(y, equation.drive(f[None])[0])),
        lambda y, f: stack(equation.observe(y, f)),
    ]


def _recorded(equation: Equation, fields: int) -> tuple[Equation, bool]:
    """Return the equation with tapes or an obstacle, and whether it uses complex numbers."""
    rest = np.asarray(equation.rest, float)
    recorders = [Recorder(), Recorder()]
    tapes = []
    obstacles = []
    for key, recorder, function in zip(_KEYS, recorders, _functions(equation), strict=True):
        try:
            with calling_own_code():
                tape = recorder.record(function, rest.shape, fields)
                if recorder.has_complex and not repeats(tape, function, rest, fields):
                    raise NotRecordable(HIDDEN_PARTS)
            tapes.append(tape)
        except Exception as error:  # whatever the function makes of arrays of objects
            obstacles.append(f"{key} uses {not_recordable(error) or error_text(error)}")
    has_complex = any(recorder.has_complex for recorder in recorders)
    if obstacles:
        return replace(equation, obstacle=obstacles[0]), has_complex
    return replace(equation, tapes=(tapes[0], tapes[1])), has_complex


def with_tapes(equation: Equation, fields: int) -> Equation:
    """Return the equation with tapes; or if it cannot be recorded, with the obstacle."""
    if equation.tapes or equation.obstacle:
        return equation
    return _recorded(equation, fields)[0]


def with_complex_numbers(equation: Equation, fields: int) -> Equation | None:
    """Return the equation with tapes if it uses complex numbers, as a series has no real part."""
    if equation.tapes or equation.obstacle or equation.kernels or _takes_series(equation, fields):
        return None
    recorded, has_complex = _recorded(equation, fields)
    if not has_complex:
        return None
    return replace(equation, tapes=recorded.tapes, by_differences=not recorded.tapes)


def _takes_series(equation: Equation, fields: int) -> bool:
    y = Series.constant(Truncation((1,)), equation.rest)
    f = Series.constant(y.truncation, np.zeros(fields))
    try:
        with np.errstate(all="ignore"):
            for function in _functions(equation):
                function(y, f)
    except (TypeError, ValueError, AttributeError):
        return False
    return True
