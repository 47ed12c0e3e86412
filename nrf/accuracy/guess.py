"""From a spec as given to a first guess at every setting.

Defaults are agreed without either side knowing the other. The solver gives its `Profile`, and may
suggest keys. From those the protocol guesses its pulses and times, and states its `Needs`, which
the solver then meets. The amplitudes come last.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from typing import NamedTuple

from nrf.accuracy.amplitudes import (
    growth,
    guessed_amplitudes,
    peak_fields,
    usual_epsilon,
    with_amplitudes,
    within_max_field,
)
from nrf.core import limits
from nrf.core.messages import refuse
from nrf.core.numbers import rounded_down
from nrf.core.profile import Arithmetic, Profile
from nrf.core.section import InvalidKeys
from nrf.errors import SpecError
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Difference, Pulse
from nrf.spec.components import with_named_components
from nrf.spec.spec import Resolved, Spec

_UNKNOWN_NOISE = 1e-6  # of χ; what is expected of a solver that states none
_DECADES = [10.0**-n for n in range(9, 1, -1)]


class _Option(NamedTuple):
    """The settings for one aim, and the whole error that is expected of them."""

    spec: Resolved
    guess: FirstGuess
    error: float


def with_model_read(given: Spec) -> Spec:
    """Return a spec with the keys filled in that only its model can tell."""
    order = None if given.protocol.has_background else given.response.order
    model = given.model.with_defaults().for_order(order)
    return with_named_components(replace(given, model=model))


def first_guess(given: Spec, least_error: float = 0.0) -> Resolved:
    """Fill in every key from the tolerance and the model's scales, or refuse the spec.

    Of a system with unknown scales, the amplitudes are left to a pilot run. With a
    `least_error`, the guess is no finer than that needs.
    """
    given = with_model_read(given)
    given = replace(given, protocol=given.protocol.with_defaults())
    _require_probe_within_limit(given.pulse)
    options = _options(given.no_tighter_than(least_error))
    spec, guess, _ = min(options, key=lambda option: option.error)
    spec = spec.with_keys({"response.tolerance": given.response.tolerance})
    refuse(spec.plan().time_problems(spec.dt))
    if spec.pulse.probe_peak and not given.pulse.probe_peak:
        spec = _with_solver_for_its_fields(spec, given, guess)
    return within_max_field(spec, guess, given.flat())


def _options(given: Spec) -> Iterator[_Option]:
    """Yield the settings for the tolerance, and for looser aims until noise allows one of them.

    Finer steps and longer spans gather more noise. So a tolerance that noise rules out gets the
    settings of the tightest that it allows, and it is for the study to go further.
    """
    tolerance = given.response.tolerance
    looser = [aim for aim in _DECADES if aim > 1.01 * tolerance]
    for aim in (tolerance, *looser):
        spec, guess = all_but_amplitudes(given.no_tighter_than(aim))
        spec, error = with_usual_amplitudes(spec, guess)
        if spec.needs_pilot:
            error = _UNKNOWN_NOISE
        elif given.pulse.has_amplitudes:  # the user has chosen their error
            error = 0.0
        yield _Option(spec, guess, error + aim)
        if error <= 1.01 * aim:
            return


def all_but_amplitudes(spec: Spec) -> tuple[Resolved, FirstGuess]:
    """Return a spec with its pulses, times and solver derived, and the guess behind them."""
    profile = spec.solver.profile(spec.model)
    refuse(_undamped_problems(spec, profile))
    suggestions = spec.with_keys({"pulse.difference": _difference(spec, profile)}).suggestions()
    spec = spec.with_keys(suggestions)
    profile = spec.solver.profile(spec.model)  # which its own suggestions may change
    spec = spec.with_keys({"pulse.difference": _difference(spec, profile)})
    guess = spec.protocol.first_guess(spec, profile)
    needs = guess.needs
    window = guess.window()
    with _as_needed_by(spec.response.tolerance):
        solver = spec.solver.with_defaults(spec.model, needs)
        dt, step = guess.steps(solver.dt or inf, spec.solver.dt)
        resolved = Resolved(
            response=guess.response(),
            axes=spec.axes,
            pulse=guess.pulse(),
            time=guess.time(step),
            window=window,
            model=spec.model,
            solver=replace(solver, dt=dt),
            protocol=spec.protocol,
        )
    return resolved, guess


def _difference(spec: Spec, profile: Profile) -> Difference:
    """Return `pulse.difference`. A spec that gives amplitudes gets finite differences."""
    order = spec.response.order
    likes_tangents = spec.protocol.prefers_tangents(profile) and not spec.pulse.has_amplitudes
    is_worth_it = order >= (profile.tangents_from or inf)
    chosen = spec.pulse.difference or ("tangent" if likes_tangents and is_worth_it else "central")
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


def with_usual_amplitudes(spec: Resolved, guess: FirstGuess) -> tuple[Resolved, float]:
    """Return `spec` with the amplitudes that need no pilot, and the error expected of them."""
    pulse = spec.pulse
    if pulse.is_tangent:
        return spec, 0.0
    profile = spec.solver.profile(spec.model)
    allowed = [each for each in profile.arithmetics if _allows(spec, each)]
    if allowed and profile.scales.field:
        return guessed_amplitudes(spec, guess, allowed)
    refuse(_amplitude_problems(spec, profile))
    if pulse.ladder:
        spec = with_amplitudes(spec, pulse.ladder, pulse.epsilon or usual_epsilon(spec, guess))
    return spec, 0.0


def _allows(spec: Spec, arithmetic: Arithmetic) -> bool:
    """Whether an arithmetic contradicts no key of a spec's solver."""
    keys = {f"solver.{key}": value for key, value in spec.solver.table().items()}
    return all(keys.get(key, value) == value for key, value in arithmetic.changes.items())


def _with_solver_for_its_fields(spec: Resolved, given: Spec, guess: FirstGuess) -> Resolved:
    """Return a spec whose solver has the keys that depend on the amplitudes derived for them."""
    probe, tests = peak_fields(spec, guess)
    needs = replace(guess.needs, field=probe + tests / growth(spec, guess))
    weak = given.solver.with_defaults(spec.model, guess.needs)
    strong = given.solver.with_defaults(spec.model, needs)
    return spec.with_keys(weak.changes_to(strong))


def _require_probe_within_limit(pulse: Pulse) -> None:
    if pulse.probe_peak >= (pulse.max_field or inf):
        raise SpecError(
            f"pulse.f0 = {pulse.table()['f0']}: the probe peaks at f0/2π, which is not below "
            f"pulse.max_field = {pulse.max_field}. Lower the one, or remove the other."
        )


def _amplitude_problems(spec: Spec, profile: Profile) -> list[str]:
    """Return which amplitudes must be given, since no pilot run can find them."""
    missing = []
    if not spec.pulse.probe_peak:
        missing.append("pulse.f0")
    if not spec.pulse.epsilon and spec.response.order > 1:
        missing.append("pulse.epsilon")
    if profile.can_pilot or not missing:
        return []
    return [
        f'{" and ".join(missing)} must be given: with solver.kind = "{spec.solver.kind}", nrf '
        "cannot run a pilot to find amplitudes between noise and saturation. The probe peaks at "
        "f0/2π and each test function at epsilon times that; aim at about a hundredth of the "
        "field at which the system turns nonlinear."
    ]


def _undamped_problems(spec: Spec, profile: Profile) -> list[str]:
    """Return all that is needed of a system that is known only by a rate, and has none."""
    key = spec.model.damping_key
    window = spec.window
    has_end = window.tau_w or window.rate or (window.kind == "plateau" and spec.time.stop)
    if not key or profile.scales.decay or spec.response.eta or has_end:
        return []
    width = rounded_down(sum(spec.grid.reach()) / 10 or 0.1)
    ways = [
        f'For lines blurred by {width:g}, set window.kind = "gaussian" and '
        f"window.tau_w = {1 / width:.3g}.",
        'Far below the first resonance, set window.kind = "plateau" and time.stop to about ten of '
        "its periods.",
    ]
    if spec.with_keys({"response.eta": width}).suits_solver():
        ways.insert(0, f"Set response.eta, such as {width:g}, for χ at ω + iη.")
    return [
        f"model.{key} is 0: with no damping, the response never dies away and has no Fourier "
        f"transform at real frequencies. If your system decays, give model.{key}. If not, do one "
        f"of these. {' '.join(ways)}",
        *_amplitude_problems(spec, profile),
    ]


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
