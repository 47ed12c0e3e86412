"""From a spec as given to a first guess at every setting.

Defaults are agreed without either side knowing the other. The solver gives its `Profile`. From
that the protocol guesses its pulses and times, and states its `Needs`, which the solver then meets.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf, pi

from nrf.accuracy.amplitudes import (
    growth,
    guessed_amplitudes,
    peak_fields,
    usual_epsilon,
    with_amplitudes,
    within_max_field,
)
from nrf.accuracy.truncation import suited_to_truncation
from nrf.core import limits
from nrf.core.messages import refuse
from nrf.core.numbers import rounded_down
from nrf.core.section import InvalidKeys
from nrf.errors import SpecError
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Difference
from nrf.solvers.base import Profile
from nrf.spec.components import with_named_components
from nrf.spec.spec import Resolved, Spec

_UNKNOWN_NOISE = 1e-6  # of χ; what is expected of a solver that states none


def with_model_read(given: Spec) -> Spec:
    """Return a spec with the keys filled in that only its model can tell."""
    return with_named_components(replace(given, model=given.model.with_defaults()))


def first_guess(given: Spec, least_error: float = 0.0) -> Resolved:
    """Fill in every key from the tolerance and the model's scales, or refuse the spec.

    Of a system with unknown scales, the amplitudes are left to a pilot run. With a
    `least_error`, the guess is no finer than that needs.
    """
    given = with_model_read(given)
    given = replace(given, protocol=given.protocol.with_defaults())
    pulse, tolerance, options = given.pulse, given.response.tolerance, []
    if pulse.f0 and pulse.max_field and max(map(abs, pulse.f0)) / (2 * pi) >= pulse.max_field:
        raise SpecError(
            f"pulse.f0 = {list(pulse.f0)}: the probe peaks at f0/2π, which is not below "
            f"pulse.max_field = {pulse.max_field}. Lower the one, or remove the other."
        )
    # Finer steps and longer spans gather more noise. So a tolerance that noise rules out gets the
    # settings of the tightest that it allows, and it is for the study to go further.
    first = max(tolerance, least_error)
    for aim in (first, *(10.0**-n for n in range(9, 1, -1) if 10.0**-n > 1.01 * first)):
        spec, guess = all_but_amplitudes(
            replace(given, response=replace(given.response, tolerance=aim))
        )
        spec, error = with_usual_amplitudes(spec, guess)
        error = _UNKNOWN_NOISE if spec.needs_pilot else error * (not (pulse.f0 or pulse.epsilon))
        options.append((error + aim, spec))
        if error <= 1.01 * aim:
            break
    spec = min(options, key=lambda option: option[0])[1]
    spec = replace(spec, response=replace(spec.response, tolerance=tolerance))
    refuse(spec.plan().time_problems(spec.dt))
    if spec.pulse.f0 and not pulse.f0:
        spec = _with_solver_for_its_fields(spec, given, guess)
    return within_max_field(spec, guess, given.flat())


def _with_solver_for_its_fields(spec: Resolved, given: Spec, guess: FirstGuess) -> Resolved:
    """Return a spec whose solver has the keys that depend on the amplitudes derived for them."""
    probe, tests = peak_fields(spec, guess)
    needs = replace(guess.needs, field=probe + tests / growth(spec, guess))
    weak, strong = (given.solver.with_defaults(spec.model, each) for each in (guess.needs, needs))
    keys = {key: value for key, value in strong.table().items() if value != weak.table().get(key)}
    return replace(spec, solver=replace(spec.solver, **keys))


def all_but_amplitudes(spec: Spec) -> tuple[Resolved, FirstGuess]:
    profile = spec.solver.profile(spec.model)
    refuse(_undamped_problems(spec, profile))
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


def with_usual_amplitudes(spec: Resolved, guess: FirstGuess) -> tuple[Resolved, float]:
    """Return `spec` with the amplitudes that need no pilot, and the error expected of them."""
    pulse, profile, keys = spec.pulse, spec.solver.profile(spec.model), spec.solver.table().items()
    if pulse.difference == "tangent":
        return spec, 0.0
    allowed = [each for each in profile.arithmetics if keys <= each.solver.table().items()]
    if allowed and profile.scales.field:
        return guessed_amplitudes(spec, guess, allowed)
    refuse(_amplitude_problems(spec, profile))
    if pulse.ladder:
        spec = with_amplitudes(spec, pulse.ladder, pulse.epsilon or usual_epsilon(spec, guess))
    return spec, 0.0


def _amplitude_problems(spec: Spec, profile: Profile) -> list[str]:
    needed = {
        "pulse.f0": spec.pulse.f0,
        "pulse.epsilon": spec.pulse.epsilon or spec.response.order == 1,
    }
    missing = " and ".join(key for key, value in needed.items() if not value)
    return [
        f'{missing} must be given: with solver.kind = "{spec.solver.kind}", nrf cannot run '
        "a pilot to find amplitudes between noise and saturation. The probe peaks at f0/2π "
        "and each test function at epsilon times that; aim at about a hundredth of the "
        "field at which the system turns nonlinear."
    ] * bool(missing and not profile.can_pilot)


def _undamped_problems(spec: Spec, profile: Profile) -> list[str]:
    """Return all that is needed of a system that is known only by a rate, and has none."""
    key, window = spec.model.damping_key, spec.window
    has_end = window.tau_w or window.rate or (window.kind == "plateau" and spec.time.stop)
    if not key or profile.scales.decay or spec.response.eta or has_end:
        return []
    width = rounded_down(sum(spec.grid.reach()) / 10 or 0.1)
    ways = [
        f"Set response.eta, such as {width:g}, for χ at ω + iη.",
        f'For lines blurred by {width:g}, set window.kind = "gaussian" and '
        f"window.tau_w = {1 / width:.3g}.",
        'Far below the first resonance, set window.kind = "plateau" and time.stop to about ten of '
        "its periods.",
    ][bool(profile.gaussian_only) :]
    return [
        f"model.{key} is 0: with no damping, the response never dies away and has no Fourier "
        f"transform at real frequencies. If your system decays, give model.{key}. If not, do one "
        f"of these. {' '.join(ways)}",
        *_amplitude_problems(spec, profile),
    ]


def _difference(spec: Spec, profile: Profile) -> Difference:
    """Return `pulse.difference`. A spec that gives amplitudes gets finite differences."""
    order, pulse = spec.response.order, spec.pulse
    usual = spec.protocol.tangents_by_default or profile.scales.rotating
    usual |= profile.prefers_tangents and not spec.protocol.has_background
    plain = usual and not (pulse.f0 or pulse.epsilon)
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
