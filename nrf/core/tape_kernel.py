"""A `Tape` on truncated power series, and Runge–Kutta steps with it.

For g(a) with the derivative b, |S|·g_S = Σ_T |T|·a_T·b_(S−T), where |S| is the degree of a power.
"""

from typing import NamedTuple

import numpy as np

from nrf.core import tape as ops
from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.core.series import Truncation
from nrf.core.tableau import Tableau
from nrf.core.tape import Tape

_TINY = 1e-280  # what has decayed would stay among the subnormal numbers, which are very slow


class Terms(NamedTuple):
    """The products of a truncation: those of the power S run from bounds[S] to bounds[S + 1]."""

    bounds: Indices
    lefts: Indices
    rights: Indices
    shares: Floats
    """|T|/|S|"""

    @staticmethod
    def of(truncation: Truncation) -> "Terms":
        totals, lefts, rights = truncation.terms
        degrees = np.array([sum(power) for power in truncation.powers])
        bounds = np.searchsorted(totals, np.arange(truncation.size + 1))
        return Terms(bounds, lefts, rights, degrees[lefts] / np.maximum(degrees[totals], 1))


@compiled()
def elementary(code: int, x: float, exponent: float) -> float:
    """Return the function of x that `code` stands for."""
    if code == ops.POWER:
        return float(x**exponent)
    if code <= ops.LOG:
        return float(np.exp(x) if code == ops.EXP else np.log(x))
    if code <= ops.COS:
        return float(np.sin(x) if code == ops.SIN else np.cos(x))
    if code == ops.TANH:
        return float(np.tanh(x))
    return float(np.arctan(x) if code == ops.ARCTAN else np.arcsin(x))


@compiled()
def evaluate(
    tape: Tape, terms: Terms, y: Complexes, f: Complexes, values: Complexes, out: Complexes
) -> None:
    """Set out[power, output] for y[power, element] and f[power, component]. `values` is scratch."""
    codes, numbers = tape.codes, tape.numbers
    size = y.shape[1]
    for s in range(len(y)):
        for j in range(len(codes)):
            code, a, b = codes[j, 0], codes[j, 1], codes[j, 2]
            value = 0j
            if code == ops.INPUT:
                value = y[s, j] if j < size else f[s, j - size]
            elif code == ops.AFFINE:
                value = numbers[j, 0] * values[a, s] + (0.0 if s else numbers[j, 1])
            elif code == ops.SUM:
                value = values[a, s] + values[b, s]
            elif code == ops.PRODUCT:
                for t in range(terms.bounds[s], terms.bounds[s + 1]):
                    value += values[a, terms.lefts[t]] * values[b, terms.rights[t]]
            elif s == 0:
                value = complex(elementary(code, values[a, 0].real, numbers[j, 0]))
            else:
                for t in range(terms.bounds[s] + 1, terms.bounds[s + 1]):
                    value += (
                        terms.shares[t] * values[a, terms.lefts[t]] * values[b, terms.rights[t]]
                    )
            values[j, s] = value
        for j in range(len(tape.outputs)):
            out[s, j] = values[tape.outputs[j], s]


@compiled()
def advance(
    slope: Tape,
    observe: Tape,
    terms: Terms,
    scheme: Tableau,
    y: Complexes,
    f: Complexes,
    dt: float,
    count: int,
) -> tuple[Complexes, Complexes, Floats]:
    """Return y and the observables at the start and after each `count` steps, and the checks.

    f[time, power, component] is the field at the scheme's fractions of every step. The checks are
    those of the last coefficient of y, summed in magnitude over the steps.
    """
    per_step = len(scheme.fractions)
    stages = len(scheme.b)
    steps = len(f) // per_step
    states = np.empty((steps // count + 1, *y.shape), np.complex128)
    seen = np.empty((len(states), len(y), len(observe.outputs)), np.complex128)
    checks = np.zeros((len(scheme.checks), y.shape[1]))
    values = np.zeros((max(len(slope.codes), len(observe.codes)), len(y)), np.complex128)
    rates = np.empty((stages, *y.shape), np.complex128)
    y = y.copy()
    trial = y.copy()
    for step in range(steps + 1):
        if step % count == 0:
            states[step // count] = y
            evaluate(observe, terms, y, f[per_step * step], values, seen[step // count])
        if step == steps:
            break
        for stage in range(stages):
            _combine(y, rates, scheme.a[stage, :stage], dt, trial)
            field = f[per_step * step + scheme.places[stage]]
            evaluate(slope, terms, trial, field, values, rates[stage])
        _combine(y, rates, scheme.b, dt, y)
        for check in range(len(checks)):
            for j in range(y.shape[1]):
                difference = 0j
                for stage in range(stages):
                    difference += scheme.checks[check, stage] * rates[stage, -1, j]
                checks[check, j] += dt * abs(difference)
    return states, seen, checks


@compiled(inline="always")
def _combine(y: Complexes, rates: Complexes, weights: Floats, dt: float, out: Complexes) -> None:
    """Set out = y + dt·Σ weights[stage]·rates[stage]."""
    for s in range(len(y)):
        for j in range(y.shape[1]):
            change = 0j
            for stage in range(len(weights)):
                if weights[stage]:
                    change += weights[stage] * rates[stage, s, j]
            value = y[s, j] + dt * change
            real = 0.0 if abs(value.real) < _TINY else value.real
            imag = 0.0 if abs(value.imag) < _TINY else value.imag
            out[s, j] = complex(real, imag)
