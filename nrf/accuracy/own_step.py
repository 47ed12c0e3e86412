"""The error of a step that a solver keeps for itself, whatever `solver.dt` is.

Such a step may still be no longer than the samples are apart, or than a far shorter `solver.dt`. So
both are cut, and it is then measured whether that has reached the solver's step.
"""

from math import inf

from nrf.accuracy.lines import Lines
from nrf.accuracy.measurement import Measurement
from nrf.core.arrays import peak
from nrf.core.fields import Failure, Field, Trace
from nrf.core.numbers import rounded_down
from nrf.core.setting import Changes, Setting, WeightedSum
from nrf.spec.spec import Resolved

UNREACHED = "the solver ignored it, and no trial was seen to shorten a step of its own."

_STEPS_IN_THE_PROBE = 64
_SHORTEST = 2e-3  # of the spacing of the samples, so that the traces of a trial fit on a disk
_ROUNDING = 1e-13
_MARGIN = 5.0  # on the change between two evolutions of one field
_MORE_WORK = 1.5  # times the calls of the field, which shows that a step has become shorter
_NOTICED = 0.01  # of the tolerance; a smaller move of χ may come from the sampling alone


def ignores_step(lines: Lines, spec: Resolved, other: Resolved) -> bool:
    """Whether another `solver.dt` moves the traces no more than repeating them does."""
    own_values, other_values = lines.values([spec, other])
    if isinstance(own_values, Failure) or isinstance(other_values, Failure):
        return False
    if not peak(own_values.chi - other_values.chi) > 0:
        return True
    if not spec.solver.step_fix() or spec.pulse.is_tangent:
        return False
    if _calls_of_the_field(lines, other) > _calls_of_the_field(lines, spec):
        return False
    own_trace, other_trace = _typical_trace(lines, spec), _typical_trace(lines, other)
    if isinstance(own_trace, Failure) or isinstance(other_trace, Failure):
        return False
    scatter = _ROUNDING * peak(own_trace.values)
    if lines.profile.can_pilot:
        scatter += _MARGIN * change_on_repeating(lines, spec)
    return peak(own_trace.values - other_trace.values) <= scatter


def change_on_repeating(lines: Lines, spec: Resolved) -> float:
    """Return how far two evolutions of one typical field differ."""
    typical = lines.plan(spec).typical_field()
    renamed = Field((*typical.terms, (typical.terms[-1][0], 0.0)))  # so that it is evolved again
    one, other = lines.traces(spec, [typical, renamed])
    if isinstance(one, Failure) or isinstance(other, Failure):
        return 0.0
    return peak(one.values - other.values)


def has_memory(lines: Lines, spec: Resolved) -> bool:
    """Whether the probe leaves any mark once it is over. If not, nothing is stepped in time."""
    plan = lines.plan(spec)
    traces = lines.traces(spec, next(plan.families())[:2])
    values = [trace.values for trace in traces if isinstance(trace, Trace)]
    if len(values) < 2:
        return True
    after_the_probe = (values[0] - values[1])[plan.times.values > -plan.arrival]
    return not after_the_probe.size or peak(after_the_probe) > _ROUNDING * peak(values[0])


def own_step_setting(lines: Lines, spec: Resolved) -> Setting | None:
    """Return the setting with the densest samples that can be tried, if any."""
    half = spec.time.step / 2
    steps = {half, min(half, spec.pulse.tau_f / _STEPS_IN_THE_PROBE or inf)}
    calls = _calls_of_the_field(lines, spec)
    if calls and not _takes_more_steps(lines, spec, spec.with_keys({"time.step": half})):
        below_its_own = max(0.5 / calls, _SHORTEST * spec.time.step)
        steps.add(min(*steps, below_its_own))
    for step in sorted(steps):
        setting = _denser_samples(lines, spec, step)
        dense = spec.with_keys(setting.variations[-1])
        if not lines.problems(dense) and (lines.is_check or lines.affords([dense])):
            is_in_vain = calls and not _takes_more_steps(lines, spec, dense)
            return None if is_in_vain else setting
    return None


def _denser_samples(lines: Lines, spec: Resolved, step: float) -> Setting:
    """A solver that only caps its step heeds a far shorter `solver.dt`, so that is cut too."""
    ratio = 0.5 if step == spec.time.step / 2 else 0.25
    heeds_dt = _heeds(lines, spec, spec.with_keys({"solver.dt": step}))

    def samples(step: float) -> Changes:
        return {"time.step": step, "solver.dt": min(spec.dt, step) if heeds_dt else spec.dt}

    return Setting(
        "time.step",
        "the solver's own step is too long; it ignores solver.dt",
        WeightedSum.against(samples(step), ratio),
        lambda fraction: samples(rounded_down(step / ratio * min(fraction, 0.5))),
    )


def reaches_own_step(lines: Lines, measured: Measurement[Resolved], setting: Setting) -> bool:
    """Whether a trial that has been run has made the solver take shorter steps.

    The steps of a function have been counted. Of a program, only a move of χ can tell.
    """
    sizes = [each.size for each in measured.errors if each.setting is setting]
    if not sizes:
        return False
    is_counted = _calls_of_the_field(lines, measured.spec) > 0
    return is_counted or measured.relative(sizes[0]) > _NOTICED * measured.spec.response.tolerance


def _takes_more_steps(lines: Lines, spec: Resolved, other: Resolved) -> bool:
    if lines.problems(other):
        return False
    return _calls_of_the_field(lines, other) >= _MORE_WORK * _calls_of_the_field(lines, spec)


def _typical_trace(lines: Lines, spec: Resolved) -> Trace | Failure:
    (trace,) = lines.traces(spec, [lines.plan(spec).typical_field()])
    return trace


def _calls_of_the_field(lines: Lines, spec: Resolved) -> float:
    """Return how often in a unit of time a function asks for the field; 0 for other solvers."""
    if not spec.solver.runs_own_code:
        return 0.0
    trace = _typical_trace(lines, spec)
    if isinstance(trace, Failure):
        return 0.0
    times = lines.plan(spec).times
    return trace.notes.get("work", 0.0) / (times.size * times.step)


def _heeds(lines: Lines, spec: Resolved, other: Resolved) -> bool:
    """Whether a typical field gives other values under a spec that has the same samples."""
    if not lines.profile.can_pilot:
        return True  # to find out, the user would have to run another round of jobs
    if lines.problems(other):
        return False
    one, two = _typical_trace(lines, spec), _typical_trace(lines, other)
    return isinstance(one, Trace) and isinstance(two, Trace) and peak(one.values - two.values) > 0
