"""The error of a step that a solver keeps for itself, whatever `solver.dt` is.

Such a step may still be no longer than the samples are apart, or than a far shorter `solver.dt`. So
both are cut, and it is then measured whether that has reached the solver's step.
"""

from collections.abc import Callable
from functools import partial
from math import inf

from nrf.accuracy import trials
from nrf.accuracy.gauge import Gauge
from nrf.accuracy.measurement import Measurement
from nrf.accuracy.trials import Trial
from nrf.core.arrays import peak
from nrf.core.fields import Failure, Field, Trace
from nrf.spec.spec import Resolved

_STEPS_IN_THE_PROBE = 64
_SHORTEST = 2e-3  # of the spacing of the samples, so that the traces of a trial fit on a disk
_ROUNDING = 1e-13
_MARGIN = 5.0  # on the change between two evolutions of one field
_MORE_WORK = 1.5  # times the calls of the field, which shows that a step has become shorter
_NOTICED = 0.01  # of the tolerance; a smaller move of χ may come from the sampling alone


def ignores_step(gauge: Gauge, trial: Trial) -> bool:
    """Whether the trial of `solver.dt` moves the traces no more than repeating them does."""
    (_, spec), (_, halved) = trial.terms
    one, other = gauge.values([spec, halved])
    if isinstance(one, Failure) or isinstance(other, Failure):
        return False
    if not peak(one.chi - other.chi) > 0:
        return True
    if not (spec.solver.step_fix() and spec.pulse.f0):
        return False
    if _calls_of_the_field(gauge, halved) > _calls_of_the_field(gauge, spec):
        return False
    first, second = _typical_trace(gauge, spec), _typical_trace(gauge, halved)
    if isinstance(first, Failure) or isinstance(second, Failure):
        return False
    scatter = _ROUNDING * peak(first.values)
    if spec.solver.profile(spec.model).can_pilot:
        scatter += _MARGIN * change_on_repeating(gauge, spec)
    return peak(first.values - second.values) <= scatter


def change_on_repeating(gauge: Gauge, spec: Resolved) -> float:
    """Return how far two evolutions of one typical field differ."""
    typical = gauge.plan(spec).typical_field()
    renamed = Field((*typical.terms, (typical.terms[-1][0], 0.0)))  # so that it is evolved again
    one, other = gauge.bench.traces(gauge.job(spec), [typical, renamed])
    if isinstance(one, Failure) or isinstance(other, Failure):
        return 0.0
    return peak(one.values - other.values)


def has_memory(gauge: Gauge, spec: Resolved) -> bool:
    """Whether the probe leaves any mark once it is over. If not, nothing is stepped in time."""
    plan = gauge.plan(spec)
    fields = next(plan.families())[:2]
    traces = gauge.bench.traces(gauge.job(spec), fields)
    values = [trace.values for trace in traces if isinstance(trace, Trace)]
    if len(values) < 2:
        return True
    after_the_probe = (values[0] - values[1])[plan.times.values > -plan.arrival]
    return not after_the_probe.size or peak(after_the_probe) > _ROUNDING * peak(values[0])


def own_step_trial(
    gauge: Gauge, spec: Resolved, affords: Callable[[list[Resolved]], bool]
) -> Trial | None:
    """Return the trial with the shortest step that can be run, if any."""
    half = spec.time.step / 2
    steps = {half, min(half, spec.pulse.tau_f / _STEPS_IN_THE_PROBE or inf)}
    rate = _calls_of_the_field(gauge, spec)
    if rate and not _takes_more_steps(gauge, spec, trials.with_samples(spec, half)):
        below_its_own = max(0.5 / rate, _SHORTEST * spec.time.step)
        steps.add(min(*steps, below_its_own))
    for step in sorted(steps):
        trial = trials.own_step_trial(spec, step, partial(_heeds, gauge, spec))
        dense = trial.terms[-1][1]
        if not gauge.problems(dense) and affords([dense]):
            is_in_vain = rate and not _takes_more_steps(gauge, spec, dense)
            return None if is_in_vain else trial
    return None


def reaches_own_step(gauge: Gauge, found: Measurement, trial: Trial) -> bool:
    """Whether a trial that has been run has made the solver take shorter steps.

    The steps of a function have been counted. Of a program, only a move of χ can tell.
    """
    sizes = [part.size for part in found.parts if part.trial is trial]
    if not sizes:
        return False
    is_counted = _calls_of_the_field(gauge, found.spec) > 0
    return is_counted or found.relative(sizes[0]) > _NOTICED * found.spec.response.tolerance


def _takes_more_steps(gauge: Gauge, spec: Resolved, other: Resolved) -> bool:
    if gauge.problems(other):
        return False
    return _calls_of_the_field(gauge, other) >= _MORE_WORK * _calls_of_the_field(gauge, spec)


def _typical_trace(gauge: Gauge, spec: Resolved) -> Trace | Failure:
    (trace,) = gauge.bench.traces(gauge.job(spec), [gauge.plan(spec).typical_field()])
    return trace


def _calls_of_the_field(gauge: Gauge, spec: Resolved) -> float:
    """Return how often in a unit of time a function asks for the field; 0 for other solvers."""
    if not spec.solver.runs_own_code:
        return 0.0
    trace = _typical_trace(gauge, spec)
    if isinstance(trace, Failure):
        return 0.0
    times = gauge.plan(spec).times
    return trace.notes.get("work", 0.0) / (times.size * times.step)


def _heeds(gauge: Gauge, spec: Resolved, other: Resolved) -> bool:
    """Whether a typical field gives other values under a spec that has the same samples."""
    if not spec.solver.profile(spec.model).can_pilot:
        return True  # to find out, the user would have to run another round of jobs
    if gauge.problems(other):
        return False
    one, two = _typical_trace(gauge, spec), _typical_trace(gauge, other)
    return isinstance(one, Trace) and isinstance(two, Trace) and peak(one.values - two.values) > 0
