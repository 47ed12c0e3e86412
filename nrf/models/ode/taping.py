"""Tapes for an `Equation` that a class gives, which is written for numbers and series."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nrf.core.equation import Equation
from nrf.core.recording import Recorder, repeats
from nrf.core.series import Array, Series, Truncation, stack
from nrf.core.tape import Tape


def _functions(equation: Equation) -> list[Callable[[Array, Array], Array]]:
    return [
        lambda y, f: stack(equation.slope(y, equation.drive(f[None])[0])),
        lambda y, f: stack(equation.observe(y, f)),
    ]


def _tapes(equation: Equation, fields: int) -> tuple[tuple[Tape, Tape] | None, bool]:
    """Return the tapes, if there are any, and whether the functions use complex numbers."""
    rest = np.asarray(equation.rest, float)
    recorders = [Recorder(), Recorder()]
    tapes = []
    for recorder, function in zip(recorders, _functions(equation), strict=True):
        with suppress(Exception):  # whatever the function makes of arrays of objects
            tape = recorder.record(function, rest.shape, fields)
            if not recorder.has_complex or repeats(tape, function, rest, fields):
                tapes.append(tape)
    has_complex = any(recorder.has_complex for recorder in recorders)
    return (tapes[0], tapes[1]) if len(tapes) == 2 else None, has_complex


def with_tapes(equation: Equation, fields: int) -> Equation:
    """Return the equation with tapes, if it can be recorded."""
    if equation.tapes or equation.obstacle:
        return equation
    return replace(equation, tapes=_tapes(equation, fields)[0])


def with_complex_numbers(equation: Equation, fields: int) -> Equation | None:
    """Return the equation with tapes if it uses complex numbers, as a series has no real part."""
    if equation.tapes or equation.obstacle or equation.kernels or _takes_series(equation, fields):
        return None
    tapes, has_complex = _tapes(equation, fields)
    return replace(equation, tapes=tapes, by_differences=not tapes) if has_complex else None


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
