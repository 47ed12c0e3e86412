"""For each setting: which other runs show its error, and how to cut that error.

A trial is a weighted sum of χ under a few specs. Where the error follows a known law, the weights
extrapolate it to the limit. Otherwise the setting is made so much finer that the move is the error.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import exp, hypot, log, sqrt
from typing import Any, NamedTuple, TypeAlias

from nrf.accuracy.amplitudes import STRONGER, headroom, peak_fields, scaled
from nrf.core.rounding import rounded_down, rounded_up
from nrf.protocols.guess import FirstGuess
from nrf.protocols.pulses import PROBE_REACH
from nrf.protocols.stencil import leading_error_power
from nrf.solvers.base import Solver
from nrf.spec.spec import Resolved

BLURS = {"pulse.tau_g": "blur of the envelope", "window.tau_w": "blur of the window"}
NOISE = "noise or round-off"
STATISTICAL = "statistical error"
_STEP, _ALIASING = "step too long", "aliasing"
_OWN_STEP = "the solver's own step is too long; it ignores solver.dt"
_LATE, _UNDECAYED = "test functions begin too late", "the trace has not decayed"
OF_THE_GRID = (_STEP, _ALIASING, _OWN_STEP, _LATE, _UNDECAYED)
"""The causes whose trials change the times at which a solver steps."""

Terms: TypeAlias = tuple[tuple[float, Resolved], ...]
Refinement: TypeAlias = Callable[[Resolved, float], Resolved]
"""Returns a spec that should leave no more than a fraction of one error."""

_DRAWS = 4
_STATISTICAL_MARGIN = 1.3  # over the typical error, which half of all draws exceed
_LONGEST_STRIDE = 30.0  # the factor on a span or a width that one refinement may reach


class Trial(NamedTuple):
    key: str
    cause: str
    terms: Terms
    refine: Refinement = lambda spec, fraction: spec


ROTATING_WAVE = Trial(
    "pulse.carrier", "such pulses miss the counter-rotating terms, which kicks have", ()
)
"""No trial shows this error, so the plan tells it."""

SHARED_ROUNDING = Trial("solver", NOISE, ())
"""Nor this, which the traces state."""


def _move(spec: Resolved, other: Resolved, left: float) -> Terms:
    """Return the error of `spec`, if `other` has `left` times that."""
    return (1 / (1 - left), spec), (-1 / (1 - left), other)


def _times(weight: float, terms: Terms) -> Terms:
    return tuple((weight * own, spec) for own, spec in terms)


def amplitude_trials(spec: Resolved, guess: FirstGuess, may_rise: bool = True) -> list[Trial]:
    """Return the noise, the higher orders of the probe, and those of the test functions.

    Three amplitudes give a power law and what departs from it, which is taken for noise.
    """
    if not spec.pulse.f0:
        return []
    power, down = leading_error_power(spec.pulse.f0), 1 / STRONGER
    # Stronger fields are the better trial, since they stand further above the noise.
    rises = may_rise and headroom(spec, guess) >= STRONGER
    up, vanishing = STRONGER if rises else down**2, guess.order - 0.5
    stronger, weaker = scaled(spec, up), scaled(spec, down)
    bias, k = _move(spec, stronger, up**power), (down**power - 1) / (up**power - 1)
    gain = hypot(down**-vanishing, k * up**-vanishing, 1 - k)
    noise = Trial("pulse.f0", NOISE, _times(1 / gain, ((1, weaker), (-k, stronger), (k - 1, spec))))
    forward = spec.pulse.difference == "forward"
    if guess.order == 1 or (guess.tests_are_kicks and not forward):
        return [noise, Trial("pulse.f0", "higher orders", bias)]
    law, factor = 1 if forward else max(power, 2), STRONGER if rises else down
    tests = _move(spec, scaled(spec, epsilon=factor), factor**law)
    if law == power and not forward:
        bias += _times(-1, tests)  # F0 scales the test functions too
    if guess.growing and peak_fields(spec, guess)[1] > guess.scales.field > 0:
        # They saturate the end of the trace, and what is lost there falls only as their amplitude.
        tests = _move(spec, scaled(spec, epsilon=factor), factor)
    return [
        noise,
        Trial("pulse.f0", "higher orders", bias),
        Trial("pulse.epsilon", "test functions too strong", tests),
    ]


def _with_steps(spec: Resolved, dt: float, step: float) -> Resolved:
    return replace(spec, solver=replace(spec.solver, dt=dt), time=replace(spec.time, step=step))


def with_samples(spec: Resolved, step: float) -> Resolved:
    return _with_steps(spec, spec.dt, step)


def _within(spec: Resolved, step: float) -> Resolved:
    return _with_steps(spec, min(spec.dt, step), step)


def step_trials(spec: Resolved, longest: float) -> Iterator[Trial]:
    """Yield the trials of both steps, for a solver that keeps its own below `longest`."""
    order, step = spec.solver.order, spec.time.step
    substeps = spec.plan().times.substeps(min(spec.dt, longest))
    dt = step / substeps

    def shorter(spec: Resolved, fraction: float) -> Resolved:
        return _with_steps(spec, rounded_down(dt * fraction ** (1 / order)), spec.time.step)

    def denser(spec: Resolved, fraction: float) -> Resolved:
        return _within(spec, step / 2)

    halved = _with_steps(spec, dt / 2, step)
    yield Trial("solver.dt", _STEP, _move(spec, halved, 2.0**-order), shorter)
    sparse = halved if substeps % 2 else spec  # so that both take the very same steps
    yield Trial("time.step", _ALIASING, _move(sparse, denser(sparse, 0.0), 0.0), denser)


def own_step_trial(spec: Resolved, step: float, heeds: Callable[[Resolved], bool]) -> Trial:
    """Return the trial of samples that are `step` apart, for a solver that ignores `solver.dt`.

    One that only caps its step `heeds` a spec with a far shorter `solver.dt`, which is cut too.
    """
    left = 0.5 if step == spec.time.step / 2 else 0.25
    cut = _within if heeds(_with_steps(spec, step, spec.time.step)) else with_samples

    def denser(spec: Resolved, fraction: float) -> Resolved:
        return cut(spec, rounded_down(step / left * min(fraction, 0.5)))

    return Trial("time.step", _OWN_STEP, _move(spec, cut(spec, step), left), denser)


def statistical_trials(spec: Resolved) -> list[Trial]:
    """Return how far this draw and some others lie from their mean, on the whole."""
    solver = spec.solver

    def more(spec: Resolved, fraction: float) -> Resolved:
        larger = solver.resampled(more=min(fraction**-2, _LONGEST_STRIDE)) or solver
        return replace(spec, solver=replace(spec.solver, **_changed(solver, larger)))

    others = [solver.resampled(draw) for draw in range(1, _DRAWS)]
    draws = [spec, *(replace(spec, solver=other) for other in others if other)]
    weight = _STATISTICAL_MARGIN / sqrt(_DRAWS * (_DRAWS - 1))
    return [
        Trial(
            "solver.samples",
            f"{STATISTICAL} (draw {number} of {_DRAWS})",
            tuple((weight * ((each is draw) - 1 / _DRAWS), each) for each in draws),
            more,
        )
        for number, draw in enumerate(draws * (len(draws) > 1), 1)
    ]


def _changed(solver: Solver[Any], other: Solver[Any]) -> dict[str, Any]:
    old, new = solver.table(), other.table()
    return {key: getattr(other, key) for key in new if new[key] != old.get(key)}


def solver_trials(spec: Resolved, guess: FirstGuess) -> Iterator[Trial]:
    yield from statistical_trials(spec)
    for solver in spec.solver.refinements(spec.model, guess.needs):
        if keys := _changed(spec.solver, solver):

            def finer(spec: Resolved, fraction: float, keys: dict[str, object] = keys) -> Resolved:
                return replace(spec, solver=replace(spec.solver, **keys))  # type: ignore[arg-type]

            terms = _move(spec, finer(spec, 0.0), 0.0)
            cause = "too small" if (key := next(iter(keys))) in solver.size_keys else "too coarse"
            yield Trial(f"solver.{key}", cause, terms, finer)


def span_trials(spec: Resolved, guess: FirstGuess, damping: float, at_rest: bool) -> list[Trial]:
    """Return the trials of both ends, for a trace that fades at the rate `damping`."""
    grows = guess.growing and guess.order > 1 and not guess.tests_are_kicks

    def farther(end: float, rate: float, fraction: float) -> float:
        reach = end - log(fraction) / (0.8 * rate) if rate else 2 * end
        return rounded_up(min(reach, _LONGEST_STRIDE * end))

    def tried(end: float, rate: float, sign: int = 1) -> tuple[float, float]:
        """Return another end, and how much of the error it has."""
        # A long span is varied by a good part of itself, as it may be long for a slower mode.
        stretch = max(min(2 / rate, end), end / 4) if rate else end / 2
        stretch = stretch if sign > 0 else -min(2 / rate, end / 3)
        other = rounded_up(end + stretch)
        return other, exp(-0.8 * rate * (other - end)) if rate else 0.2

    def earlier(spec: Resolved, fraction: float) -> Resolved:
        start = -farther(-spec.time.start, damping, fraction)
        return replace(spec, time=replace(spec.time, start=start))

    def later(spec: Resolved, fraction: float) -> Resolved:
        stop = farther(spec.time.stop, fading, fraction)
        if grows:
            spec = scaled(spec, epsilon=rounded_down(exp(guess.eta * (spec.time.stop - stop) / 2)))
        return replace(spec, time=replace(spec.time, stop=stop))

    # The longer a test function grows, the more harm it does. So then a shorter trace is tried.
    fading, rising = damping + (spec.window.rate or 0.0), bool(spec.pulse.f0) and guess.eta > 0
    shorter = rising and (grows or bool(spec.pulse.max_field)) and not guess.tests_are_kicks
    stop, left = tried(spec.time.stop, fading, -1 if shorter else 1)
    terms = _move(spec, replace(spec, time=replace(spec.time, stop=stop)), left)
    trials = [Trial("time.stop", _UNDECAYED, terms, later)]
    begins_by_itself = guess.tests_are_kicks and (guess.damping or not guess.lead_in.start)
    if (guess.order > 1 or not at_rest) and not begins_by_itself:
        start, left = tried(-spec.time.start, damping)
        terms = _move(spec, replace(spec, time=replace(spec.time, start=-start)), left)
        cause = _LATE if at_rest else "the system is not at rest"
        trials.insert(0, Trial("time.start", cause, terms, earlier))
    return trials


def longer_end(spec: Resolved) -> float:
    """Return the longest time over which a slow mode can build up or decay."""
    return max(spec.time.stop, -spec.time.start * (spec.response.order > 1))


def with_longer_span(spec: Resolved, factor: int) -> Resolved:
    start = spec.time.start * (factor if spec.response.order > 1 else 1)
    return replace(spec, time=replace(spec.time, start=start, stop=factor * spec.time.stop))


def width_trials(spec: Resolved, guess: FirstGuess) -> Iterator[Trial]:
    """Yield the trials of the widths that blur χ. With no damping, Gaussians define it instead."""
    memory = guess.needs.memory / (guess.scales.decay or guess.damping or 1.0)

    def stretched(end: float, factor: float) -> float:
        return rounded_up(max(end, min(factor * end, 1.5 * memory)))

    def flatter(spec: Resolved, fraction: float) -> Resolved:
        factor = min(fraction**-0.5, _LONGEST_STRIDE)
        pulse = replace(spec.pulse, tau_g=rounded_up(factor * (spec.pulse.tau_g or 0.0)))
        start = spec.time.start if guess.tests_are_kicks else -stretched(-spec.time.start, factor)
        return replace(spec, pulse=pulse, time=replace(spec.time, start=start))

    def wider(spec: Resolved, fraction: float) -> Resolved:
        factor = min(fraction**-0.5, _LONGEST_STRIDE)
        window = replace(spec.window, tau_w=rounded_up(factor * (spec.window.tau_w or 0.0)))
        time = replace(spec.time, stop=stretched(spec.time.stop, factor))
        return replace(spec, window=window, time=time)

    if guess.damping and spec.pulse.tau_g and guess.order > 1:
        terms = _move(spec, flatter(spec, 0.25), 0.25)
        yield Trial("pulse.tau_g", BLURS["pulse.tau_g"], terms, flatter)
    if guess.damping and spec.window.tau_w:
        terms = _move(spec, wider(spec, 0.25), 0.25)
        yield Trial("window.tau_w", BLURS["window.tau_w"], terms, wider)
    if spec.pulse.tau_f and (guess.instant_kicks or (spec.window.tau_w and not guess.damping)):
        yield pulse_width_trial(spec, guess)


def pulse_width_trial(spec: Resolved, guess: FirstGuess) -> Trial:
    """Return the error against pulses of no width.

    It goes as τ_f², or for some systems as τ_f where two interactions fall within one pulse. If the
    pulses are narrow, wider ones show both terms, and cost less.
    """
    law = 1 if guess.instant_kicks and guess.order > 2 and not spec.pulse.carrier else 2

    def resized(spec: Resolved, factor: float) -> Resolved:
        tau_f, dt, step = (
            float(f"{factor * each:.12g}") for each in (spec.pulse.tau_f, spec.dt, spec.time.step)
        )
        if spec.pulse.carrier:  # which is what the steps resolve
            dt, step = min(spec.dt, tau_f / 2), min(spec.time.step, tau_f)
        if factor > 1:  # the same areas, and steps that are still short enough for the system
            longest = replace(spec.solver, dt=None).with_defaults(spec.model, guess.needs).dt
            dt, spec = min(dt, max(spec.dt, longest or 0.0)), scaled(spec, 1 / factor)
            start = min(spec.time.start, -rounded_up(2 * PROBE_REACH * tau_f))
            spec = replace(spec, time=replace(spec.time, start=start))
        return _with_steps(replace(spec, pulse=replace(spec.pulse, tau_f=tau_f)), dt, step)

    terms = _move(spec, resized(spec, 0.7), 0.7**law)
    if guess.instant_kicks and 4 * spec.pulse.tau_f * max(guess.top, guess.probed) < 1:
        terms = (-5 / 3, spec), (2.0, resized(spec, 2.0)), (-1 / 3, resized(spec, 4.0))
    if guess.instant_kicks and spec.pulse.carrier and spec.pulse.tau_f * guess.probed < 1:
        # A parabola in τ_f², as such pulses are not narrow.
        terms = (-7 / 5, spec), (64 / 35, resized(spec, 1.5)), (-3 / 7, resized(spec, 2.0))
    return Trial(
        "pulse.tau_f",
        "pulses too wide",
        terms,
        lambda spec, fraction: resized(spec, rounded_down(fraction ** (1 / law))),
    )
