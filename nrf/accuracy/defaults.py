"""From a spec as given to one in which nothing is left to derive.

Defaults are agreed without either side knowing the other. The solver gives its `Profile`. From
that the protocol guesses its pulses and times, and states its `Needs`, which the solver then meets.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from math import inf

from nrf.accuracy.amplitudes import choose_amplitudes, with_amplitudes
from nrf.accuracy.pilot import Evolve, balanced_epsilon, pilot
from nrf.accuracy.truncation import suited_to_truncation
from nrf.core import limits
from nrf.core.messages import refuse
from nrf.core.section import InvalidKeys
from nrf.errors import SpecError
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Difference
from nrf.solvers.base import Arithmetic, Profile
from nrf.spec.spec import Resolved, Spec

log = logging.getLogger("nrf")

Pilot = Callable[[Resolved], AbstractContextManager[Evolve]]
"""Gives a way to run some evolutions of a spec that are not kept."""


def resolve(given: Spec, evolving: Pilot) -> Resolved:
    """Fill in every key from the tolerance and the model's scales, or refuse the spec."""
    given = replace(given, model=given.model.with_defaults())
    refuse(given.problems())  # such as a component along an axis that the model's file lacks
    if summary := given.model.summary():
        log.info("%s", summary)
    spec, guess = all_but_amplitudes(given)
    refuse(spec.plan().time_problems(spec.dt))
    chosen = spec.pulse.f0 or spec.pulse.epsilon
    arithmetics = spec.solver.profile(spec.model).arithmetics
    keys = spec.solver.table().items()
    allowed = [each for each in arithmetics if keys <= each.solver.table().items()]
    spec, error = resolve_amplitudes(spec, guess, allowed, evolving)
    if spec.response.tolerance < error < inf and not chosen:
        log.warning(
            "at order %d, the solver's noise may leave no amplitudes that reach "
            "response.tolerance = %g. `nrf check` tells what error is reached.",
            spec.response.order,
            spec.response.tolerance,
        )
    return spec


def all_but_amplitudes(spec: Spec) -> tuple[Resolved, FirstGuess]:
    profile = spec.solver.profile(spec.model)
    spec = replace(spec, pulse=replace(spec.pulse, difference=_difference(spec, profile)))
    if profile.truncation:
        spec = suited_to_truncation(spec, profile.scales, profile.truncation)
    guess = spec.protocol.first_guess(spec, profile.scales)
    if profile.gaussian_only and guess.order > 1 and not guess.tests_are_kicks:
        spec = _with_gaussian_pulses(spec, profile.gaussian_only)
        guess = spec.protocol.first_guess(spec, profile.scales)
    window = guess.window()
    with _as_needed_by(spec.response.tolerance):
        solver = spec.solver.with_defaults(spec.model, guess.needs)
        dt, step = guess.steps(solver.dt or inf, spec.solver.dt)
        settings = guess.response(), spec.axes, guess.pulse(), guess.time(step), window
        return Resolved(*settings, spec.model, replace(solver, dt=dt), spec.protocol), guess


def resolve_amplitudes(
    spec: Resolved, guess: FirstGuess, arithmetics: Sequence[Arithmetic], evolving: Pilot
) -> tuple[Resolved, float]:
    """Return `spec` with a ladder, ε and one of `arithmetics`, and the error expected of them."""
    pulse = spec.pulse
    if pulse.difference == "tangent":
        return spec, 0.0
    if arithmetics:
        return choose_amplitudes(spec, guess, arithmetics)
    if not spec.solver.profile(spec.model).can_pilot:
        needed = {"pulse.f0": pulse.f0, "pulse.epsilon": pulse.epsilon or guess.order == 1}
        if missing := " and ".join(key for key, value in needed.items() if not value):
            raise SpecError(
                f'{missing} must be given: with solver.kind = "{spec.solver.kind}", nrf cannot run '
                "a pilot to find amplitudes between noise and saturation. The probe peaks at f0/2π "
                "and each test function at epsilon times that; aim at about a hundredth of the "
                "field at which the system turns nonlinear."
            )
    if pulse.ladder:
        return with_amplitudes(
            spec, pulse.ladder, pulse.epsilon or balanced_epsilon(spec, guess)
        ), 0.0
    with evolving(spec) as evolve:
        return pilot(spec, guess, evolve)


def _difference(spec: Spec, profile: Profile) -> Difference:
    """Return `pulse.difference`. A spec that tunes finite differences gets those."""
    order, pulse = spec.response.order, spec.pulse
    plain = spec.protocol.tangents_by_default and not (pulse.f0 or pulse.epsilon or spec.solver.dt)
    chosen = pulse.difference or (
        "tangent" if plain and order >= (profile.tangents_from or inf) else "central"
    )
    if chosen != "tangent" and order > limits.DIFFERENCED_ORDER:
        raise SpecError(
            f"response.order = {order}: finite differences have no digits left above order "
            f'{limits.DIFFERENCED_ORDER}. Set pulse.difference = "tangent", or lower the order.'
        )
    if chosen == "tangent" and profile.tangents_from is None:
        raise SpecError(
            f'pulse.difference = "tangent": the {spec.solver.kind} solver has no tangent '
            'equations. Use "central".'
        )
    return chosen


def _with_gaussian_pulses(spec: Spec, stated: str) -> Spec:
    if spec.response.eta or spec.pulse.ramp or spec.pulse.envelope not in (None, "gaussian"):
        raise SpecError(
            f'{stated}: this program takes only Gaussian pulses. Set pulse.envelope = "gaussian", '
            "with no pulse.ramp and no response.eta."
        )
    return replace(spec, pulse=replace(spec.pulse, envelope="gaussian", ramp=0.0))


@contextmanager
def _as_needed_by(tolerance: float) -> Iterator[None]:
    """Say of a derived value that is past its limit why it was derived."""
    try:
        yield
    except InvalidKeys as error:
        fix = "Or loosen the tolerance, or add damping or response.eta."
        raise SpecError(
            *(f"response.tolerance = {tolerance} needs {why} {fix}" for why in error.problems)
        ) from None
