"""From a spec as given to one in which nothing is left to derive."""

import logging
from math import inf
from typing import Any

from nrf.errors import SpecError
from nrf.execution.backend import Backend
from nrf.method.amplitudes import choose_amplitudes
from nrf.method.defaults import Defaults
from nrf.method.pilot import balanced_epsilon
from nrf.method.plan import Plan, sample_times
from nrf.method.protocols import plan_of
from nrf.method.pulses import PUMP_REACH
from nrf.pipeline.piloting import piloted
from nrf.solvers import make_solver
from nrf.solvers.base import Solver, substeps
from nrf.solvers.tangent import choose_difference
from nrf.spec import limits
from nrf.spec.parse import amended
from nrf.spec.schema import Spec, settled

log = logging.getLogger("nrf")


def filled(spec: Spec, defaults: dict[str, Any]) -> Spec:
    """Return `spec` with those of `defaults` that it does not give itself."""
    given = spec.flat()
    try:
        return amended(spec, {key: value for key, value in defaults.items() if key not in given})
    except SpecError as error:
        raise SpecError(
            *(
                f"response.tolerance = {spec.response.tolerance} needs {problem} "
                "Or loosen the tolerance, or add damping or response.eta."
                for problem in error.problems
            )
        ) from None


def in_solver(settings: dict[str, Any]) -> dict[str, Any]:
    return {f"solver.{key}": value for key, value in settings.items()}


def resolve(given: Spec, backend: Backend | None = None) -> Spec:
    """Fill in every key from the tolerance and the model's scales, or refuse the spec.

    A pilot run, if one is needed, goes to `backend` or else to this machine.
    """
    given = filled(given, {"pulse.difference": choose_difference(given)})
    if given.response.protocol == "two-pulse":  # all pulses are alike, and so are their amplitudes
        ratio = 1e-4 if given.pulse.difference == "forward" else 1 / (given.response.order - 1)
        given = filled(given, {"pulse.epsilon": ratio})
    solver = make_solver(given)
    given = filled(given, solver.preferences(given, Defaults))
    solver = make_solver(given)  # its preferences may have changed its ways
    defaults = Defaults(given, solver.scales())
    settings = defaults.settings(solver.longest_step(defaults.needs))
    spec = filled(given, settings | in_solver(solver.defaults(defaults.needs)))
    _refuse(time_problems(spec))
    settings, error = amplitude_settings(spec, solver, defaults, backend)
    if spec.response.tolerance < error < inf and not (given.pulse.f0 or given.pulse.epsilon):
        log.warning(
            "at order %d, the solver's noise may leave no amplitudes that reach "
            "response.tolerance = %g. `nrf check` tells what error is reached.",
            spec.response.order,
            spec.response.tolerance,
        )
    spec = amended(spec, settings)
    _refuse(make_solver(spec).problems(sample_times(spec)))
    return spec


def amplitude_settings(
    spec: Spec, solver: Solver, defaults: Defaults, backend: Backend | None
) -> tuple[dict[str, Any], float]:
    """Return the ladder, ε and precision for a spec, and the error expected of them."""
    settings: dict[str, Any]
    if spec.pulse.difference == "tangent":
        return {}, 0.0
    if arithmetics := solver.arithmetics():
        best = choose_amplitudes(spec, defaults, [arithmetic.noise for arithmetic in arithmetics])
        settings = in_solver(arithmetics[best.arithmetic].settings)
        ladder, epsilon, error = best.f0, best.epsilon, best.error
    elif spec.pulse.ladder:
        epsilon = spec.pulse.epsilon or balanced_epsilon(spec, defaults)
        settings, ladder, error = {}, spec.pulse.ladder, 0.0
    else:
        _refuse(make_solver(spec).problems(sample_times(spec)))
        plan_within_limits(amended(spec, {"pulse.f0": 1.0}))
        settings, error = piloted(spec, defaults, backend)
        return {key: spec.flat().get(key, value) for key, value in settings.items()}, error
    settings["pulse.f0"] = list(ladder)
    return settings | ({"pulse.epsilon": epsilon} if spec.response.order > 1 else {}), error


def seconds_each(plan: Plan, solver: Solver) -> float:
    """Return roughly how long one evolution of a plan takes on one core."""
    if plan.spec.response.protocol == "two-pulse":
        return solver.delayed_seconds(plan.times)
    return solver.seconds(plan.times)


def plan_within_limits(spec: Spec) -> Plan:
    plan = plan_of(spec)
    if (count := plan.most_evolutions()) > limits.EVOLUTIONS:
        raise SpecError(
            f"response.order = {spec.response.order}: this grid needs up to {count:.3g} "
            f"evolutions, and the limit is {limits.EVOLUTIONS:,}. Use fewer points on all axes "
            'but the last, or tie axes as in omega2 = "omega1".'
        )
    if spec.response.protocol == "two-pulse" and count * plan.times.size > limits.SCAN_SAMPLES:
        raise SpecError(
            f'response.protocol = "two-pulse": the scan would hold {count * plan.times.size:.3g} '
            f"samples, and the limit is {limits.SCAN_SAMPLES:,}. Widen pulse.tau_f, shorten "
            "time.stop, or use the sweep."
        )
    return plan


def _refuse(problems: list[str]) -> None:
    if problems:
        raise SpecError(*problems)


def time_problems(spec: Spec) -> list[str]:
    times, tau_f, dt = sample_times(spec), settled(spec.pulse.tau_f), settled(spec.solver.dt)
    span = f"time.start = {spec.time.start} to time.stop = {spec.time.stop}"
    found = [
        f"time.{key} = {value}: this cuts into the probe, which is centred on t = 0 with "
        f"pulse.tau_f = {tau_f}. Move it to at least {5 * tau_f:.3g} from 0."
        for key, value in (("start", spec.time.start), ("stop", spec.time.stop))
        if abs(settled(value)) < 5 * tau_f
    ]
    if (pump := spec.pump) and pump.amplitude:
        begins = -float(pump.delay_values().max()) - (PUMP_REACH - 1) * pump.width
        if settled(spec.time.start) > begins:
            found.append(
                f"time.start = {spec.time.start}: this cuts into the pump at its longest delay. "
                f"Move it to {begins:.4g} or earlier, or remove it."
            )
    if spec.response.protocol == "two-pulse" and (spec.pulse.tau_g or inf) < 2 * tau_f:
        found.append(
            f"pulse.tau_g = {spec.pulse.tau_g}: so short an envelope cannot be built from pulses "
            f"of pulse.tau_f = {tau_f}. Make it at least twice that."
        )
    if times.size > limits.SAMPLES:
        found.append(
            f"{span} at time.step = {times.step} makes {times.size:.3g} samples; the limit is "
            f"{limits.SAMPLES:,}. Shorten the span, lengthen the step, or add damping."
        )
    count = substeps(times, dt)
    if times.size * count > limits.STEPS or count > limits.SUBSTEPS:
        found.append(
            f"solver.dt = {dt}: {span} takes {times.size * count:.3g} steps, {count:.3g} per "
            f"sample; the limits are {limits.STEPS:,} and {limits.SUBSTEPS:,}. Lengthen solver.dt."
        )
    if times.step > 2.5 * tau_f:
        key = "solver.dt" if count == 1 and dt <= times.step else "time.step"
        found.append(
            f"{key} = {times.step} is too long: sampled at time.step = {times.step}, a probe of "
            f"pulse.tau_f = {tau_f} falls between the samples, and aliasing would swamp χ. "
            f"Set {key} to {tau_f:.3g} or less, or remove it."
        )
    return found
