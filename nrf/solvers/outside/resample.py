"""From a table on the program's own times to a trace on nrf's."""

from math import floor, hypot, log10, sqrt

import numpy as np

from nrf.core.arrays import Floats, Indices, rms
from nrf.core.fields import Times, Trace
from nrf.core.scales import Noise
from nrf.solvers.outside.table import Table, TraceError

_DEGREE = 7
_UNIFORM = 1 / sqrt(12)  # the spread of a rounding error, in units of the last place


def resample(
    table: Table, times: Times, time_scale: float, scale: float, lead: float = 0.0
) -> Trace:
    """Return the trace at `times`, which the file counts from 0, with all its rounding as noise.

    A row holds the value at a time that is `lead` rows past its own.
    """
    t, values, lines = table.values[:, 0] * time_scale, table.values[:, 1:] * scale, table.lines
    wanted = times.step * np.arange(times.size, dtype=float)
    slack = time_scale * _time_resolution(table)
    even = _even_grid(t, slack, times.step)
    if even is None:
        # After a restart the later rows count, so keep those that precede all that follow.
        kept = t < np.append(np.minimum.accumulate(t[::-1])[::-1][1:], np.inf)
        t, values, lines, slack = t[kept], values[kept], lines[kept], slack[kept]
        even = _even_grid(t, slack, times.step)
    t = t if even is None else even
    _require_cover(table, t, lines, wanted)
    wanted = np.maximum(wanted - lead * np.median(np.diff(t)), 0.0)
    if t[0] > 1e-9 * times.step:  # the first row comes after one step; until then it was at rest
        t, values, slack = np.append(0.0, t), np.vstack([values[:1], values]), np.append(0.0, slack)
    absolute = abs(scale) * _UNIFORM * max(digit.absolute for digit in table.last_digits[1:])
    relative = _UNIFORM * max(digit.relative for digit in table.last_digits[1:])
    nearest = np.minimum(np.searchsorted(t, wanted - 1e-9 * times.step), len(t) - 1)
    if np.abs(t[nearest] - wanted).max() <= 1e-9 * times.step:
        return Trace(values[nearest], Noise(absolute, relative))
    from scipy.interpolate import make_interp_spline

    samples = make_interp_spline(t, values, _DEGREE)(wanted)
    if even is None:
        # On an even grid, interpolation does the same to every trace, and so to their differences.
        # On uneven ones its error differs from trace to trace, as does that of rounded times.
        rough = make_interp_spline(t, values, _DEGREE - 2)(wanted)
        jitter = _UNIFORM * slack[:, None] * np.gradient(values, t, axis=0)
        absolute = hypot(absolute, rms(rough - samples), rms(jitter))
    return Trace(samples, Noise(absolute, relative))


def _time_resolution(table: Table) -> Floats:
    """Return the last printed place of each time. Fewer than five digits are taken as exact."""
    t, digit = np.abs(table.values[:, 0]), table.last_digits[0]
    fifth = 10.0 ** (floor(log10(t.max() or 1.0)) - 4)
    return np.minimum(digit.absolute + digit.relative * t, fifth)


def _even_grid(t: Floats, slack: Floats, step: float) -> Floats | None:
    """Return the even grid of which `t` is a rounded copy, if there is one."""
    count = np.arange(len(t))
    if len(t) < 2 or t[-1] <= t[0]:
        return None
    spacing, origin = np.polyfit(count, t, 1)
    candidates = [origin + spacing * count]
    if 0 < spacing < 1.5 * step:  # most likely it divides the sampling step exactly
        exact = step / round(step / spacing)
        candidates.insert(0, exact * (round(origin / exact) + count))
    # A sum of many steps drifts by some roundings, and a fit errs by a part of the coarsest place.
    allowed = slack + 0.1 * slack.max() + 1e-11 * t[-1]
    return next((grid for grid in candidates if (np.abs(grid - t) <= allowed).all()), None)


def _require_cover(table: Table, t: Floats, lines: Indices, wanted: Floats) -> None:
    step = wanted[1]
    gaps = np.diff(t, prepend=0.0) * (np.append(0.0, t[:-1]) < wanted[-1])
    if t[-1] < wanted[-1] - 1e-6 * step or len(t) <= _DEGREE:
        cause = (
            f"the trace ends early, at t = {t[-1]:.6g}, and is needed up to {wanted[-1]:.6g}. Run "
            "it to the end of field.dat; or check `time_column` and `time_scale` in [solver.trace]"
        )
        raise TraceError(table.path, int(lines[-1]), cause)
    if gaps[row := gaps.argmax()] > 1.001 * step:
        cause = (
            f"a gap of {gaps[row]:.6g} ends at t = {t[row]:.6g}, but rows are needed from t = 0 "
            f"at least every time.step = {step:.6g}. Print more often"
        )
        raise TraceError(table.path, int(lines[row]), cause)
    if t[0] < -1.001 * step:
        cause = f"it starts at t = {t[0]:.6g}. Count time from 0, as field.dat does"
        raise TraceError(table.path, int(lines[0]), cause)
