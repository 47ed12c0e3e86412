"""A `Tape` on truncated power series, and Runge–Kutta 4 with it.

For g(a) with the derivative b, |S|·g_S = Σ_T |T|·a_T·b_(S−T), where |S| is the degree of a power.
"""

from typing import NamedTuple

import numpy as np

from nrf.core import tape as ops
from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.compiled import compiled
from nrf.core.series import Truncation
from nrf.core.tape import Tape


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
def _at_constant(code: int, x: float, exponent: float) -> float:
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
    codes, numbers, size = tape.codes, tape.numbers, y.shape[1]
    for s in range(len(y)):
        for j in range(len(codes)):
            code, a, b, value = codes[j, 0], codes[j, 1], codes[j, 2], 0j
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
                value = complex(_at_constant(code, values[a, 0].real, numbers[j, 0]))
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
    slope: Tape, observe: Tape, terms: Terms, y: Complexes, f: Complexes, dt: float, count: int
) -> tuple[Complexes, Complexes]:
    """Return y and the observables at the start and after each `count` steps.

    f[time, power, component] is the field at every half step.
    """
    samples = (len(f) - 1) // (2 * count) + 1
    states = np.empty((samples, *y.shape), np.complex128)
    seen = np.empty((samples, len(y), len(observe.outputs)), np.complex128)
    values = np.zeros((max(len(slope.codes), len(observe.codes)), len(y)), np.complex128)
    y, trial, rate, change = y.copy(), y.copy(), np.empty_like(y), np.zeros_like(y)
    for step in range(len(f) // 2 + 1):
        if step % count == 0:
            states[step // count] = y
            evaluate(observe, terms, y, f[2 * step], values, seen[step // count])
        for stage in range(4 if step < len(f) // 2 else 0):
            evaluate(slope, terms, trial, f[2 * step + (stage + 1) // 2], values, rate)
            ahead, weight = dt if stage == 2 else dt / 2, dt / 3 if 0 < stage < 3 else dt / 6
            for s in range(len(y)):
                for j in range(y.shape[1]):
                    change[s, j] += weight * rate[s, j]
                    if stage == 3:
                        y[s, j] += change[s, j]
                        change[s, j] = 0
                    trial[s, j] = y[s, j] + (ahead * rate[s, j] if stage < 3 else 0)
    return states, seen
