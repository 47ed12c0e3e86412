"""A whole measurement, which adapts to the faults that someone else's solver may have.

It may ignore its step, decay more slowly than stated, not be at rest, or not be repeatable.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf, log

from nrf.accuracy import own_step, trials
from nrf.accuracy.gauge import Gauge
from nrf.accuracy.measurement import GROSS, Measurement, Part, differ_in_poles
from nrf.accuracy.trials import NOISE
from nrf.core.arrays import peak
from nrf.core.fields import Failure, Field, Trace
from nrf.core.rounding import rounded_down
from nrf.protocols.base import Assembly
from nrf.spec.spec import Resolved

_UNRESOLVED = 1e-3  # the least decay over a span that is reckoned with


def everything(
    gauge: Gauge, spec: Resolved, affords: Callable[[list[Resolved]], bool]
) -> Measurement | Failure:
    """Measure every setting; but only the amplitudes, if those swamp all else."""
    found = gauge.amplitudes(spec)
    if isinstance(found, Failure) or (found.parts and found.error > 5 * GROSS):
        return found if isinstance(found, Failure) else _diagnosed(gauge, found)
    drift = _drift(gauge, spec) if gauge.foreign and not spec.solver.resampled() else 0.0
    gauge.slow_decay = (gauge.foreign and _slow_decay(gauge, found)) or gauge.slow_decay
    whole = _with_other_trials(gauge, found, drift, affords)
    if gauge.doubts_decay(spec) and (rate := _hidden_decay(gauge, whole)):
        gauge.slow_decay = rate
        whole = _with_other_trials(gauge, found, drift, affords)
    if missed := whole.values.counter_rotating:
        whole.parts.append(Part(trials.ROTATING_WAVE, missed))
    if spec.solver.shares_rounding and not spec.pulse.f0:
        whole.parts.append(Part(trials.SHARED_ROUNDING, float(whole.values.noise)))
    return _diagnosed(gauge, whole)


def _with_other_trials(
    gauge: Gauge, found: Measurement, drift: float, affords: Callable[[list[Resolved]], bool]
) -> Measurement:
    spec, slow, stated = found.spec, gauge.slow_decay, gauge.guess.scales.decay
    rate = gauge.guess.damping - stated + (slow or stated)
    longest = gauge.bench.longest_step(gauge.job(spec))
    others, untested = gauge.other_trials(spec, rate, not drift, longest)
    dense = None
    ignores_dt = bool(found.peak and others) and others[0].key == "solver.dt"
    ignores_dt = ignores_dt and own_step.ignores_step(gauge, others[0])
    if ignores_dt:
        others = others[1:]
    has_own_step = ignores_dt and own_step.has_memory(gauge, spec)
    if has_own_step and (dense := own_step.own_step_trial(gauge, spec, affords)):
        # It tests the spacing of the samples too.
        others = [dense, *(each for each in others if each.key != dense.key)]
    kept, found = found.parts, gauge.add(found, others)
    found.parts[: len(kept)], found.slow_decay = kept, slow
    if has_own_step and not (dense and own_step.reaches_own_step(gauge, found, dense)):
        untested["solver.dt"] = (
            "the solver ignored it, and no trial was seen to shorten a step of its own."
        )
    found.untested |= untested
    if drift > 0.01:
        found.warnings.append(
            "the system is not at rest: with no field at all, the observable moves by "
            f"{drift:.2g} times its response to the pulses. Start it from equilibrium."
        )
    return found


def _hidden_decay(gauge: Gauge, found: Measurement) -> float | None:
    """Return the rate of a mode too weak to show in the trace, whose effect grows with the span."""
    spec, own = found.spec, found.values.chi
    if gauge.problems(longest := trials.with_longer_span(spec, 3)):
        return None
    (far,) = gauge.values([longest])
    if isinstance(far, Assembly) and differ_in_poles([far, found.values]):
        return rounded_down(_UNRESOLVED / spec.time.stop)
    ends = sum(part.size for part in found.parts if part.trial.key in ("time.start", "time.stop"))
    least = (
        3 * ends * (not gauge.slow_decay) + 6 * found.noise + gauge.guess.error * found.peak / 10
    )
    if isinstance(far, Failure) or peak(far.chi - own) <= least:
        return None
    (half_way,) = gauge.values([trials.with_longer_span(spec, 2)])
    # The effect of a slow mode grows no faster than the square of the span.
    if isinstance(half_way, Failure) or peak(half_way.chi - own) < peak(far.chi - own) / 3:
        return None
    left = peak(far.chi - half_way.chi) / (peak(half_way.chi - own) or 1.0)
    rate = -log(min(max(left, 1e-2), 1 - _UNRESOLVED)) / trials.longer_end(spec)
    return rounded_down(rate) if rate < gauge.guess.scales.decay / 2 else None


def _slow_decay(gauge: Gauge, found: Measurement) -> float | None:
    spec, tail, stated = found.spec, found.values.tail, gauge.guess.scales.decay
    rate = tail.rate - gauge.guess.eta - (spec.window.rate or 0.0)
    if not (stated and tail.rate < (gauge.guess.damping + (spec.window.rate or 0.0)) / 2):
        return None
    if found.parts:  # noise and higher orders change with the amplitudes, and a signal does not
        (other,) = gauge.values([found.parts[0].trial.terms[0][1]])
        if isinstance(other, Failure) or not 0.8 < other.tail.size / tail.size < 1.2:
            return None
    return rounded_down(max(rate, _UNRESOLVED / spec.time.stop))


def _beside_typical(gauge: Gauge, spec: Resolved, other: Callable[[Field], Field]) -> list[Trace]:
    """Return the trace of a typical field, and that of another; or none, if one fails."""
    typical = (job := gauge.job(spec))[1].typical_field()
    traces = gauge.bench.traces(job, [typical, other(typical)])
    return [trace for trace in traces if isinstance(trace, Trace)]


def _drift(gauge: Gauge, spec: Resolved) -> float:
    """Return how far the observables move with no field, relative to their response."""
    if not spec.pulse.f0 or len(pair := _beside_typical(gauge, spec, lambda _: Field.of())) < 2:
        return 0.0
    driven, rest = (trace.values for trace in pair)
    noise = pair[1].noise.absolute + pair[1].noise.relative * peak(rest)
    if (moved := peak(rest - rest[-1])) <= 10 * noise:
        return 0.0
    if moved <= 10 * own_step.change_on_repeating(gauge, spec):
        return 0.0  # it is only the solver's random noise
    return moved / (peak(driven - rest) or inf)


def _diagnosed(gauge: Gauge, found: Measurement) -> Measurement:
    """Return a measurement that says so if its noise is not even the same each time."""
    if not gauge.foreign or found.noise <= gauge.guess.error * found.peak:
        return found
    if not (change := own_step.change_on_repeating(gauge, found.spec)):
        return found
    fault = f"the solver is not repeatable, and differs by {change:.1e} on one field"
    (first, *others), warnings = found.parts, list(found.warnings)
    if found.error > GROSS and found.noise < found.size / 2:  # one draw of it may be small
        warnings.append(f"{fault}, so noise may pass for the error of any other setting.")
    first = Part(first.trial._replace(cause=f"{NOISE}: {fault}"), first.size)
    return replace(found, parts=[first, *others], warnings=warnings)
