"""The first guess at the pulses and times of iTEBD, whose error is set by truncation.

The mixed trace lives in Schmidt values of the size of probe × test function. Fields as weak as
round-off would allow put it among those that are discarded. So the fields are made as strong as
the bias allows at a small bond dimension, and weaker as the bond dimension grows. Entanglement
grows with time, so the span is no longer than the truncation can repay.

The constants are fitted to the Rice–Mele–Hubbard chain at a bond dimension of 128.
"""

from collections.abc import Callable
from dataclasses import replace
from math import exp, log, pi, sqrt

from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.scales import Needs
from nrf.core.setting import Changes
from nrf.protocols.guess import FirstGuess
from nrf.protocols.pulses import Gaussian, ladder_for
from nrf.protocols.settings import Request

# Areas, in units of Scales.field / Scales.gap.
_PROBE_AREA = 0.158
_TEST_AREA = 0.61  # of the test functions together
_ERROR = 0.03  # what those areas typically leave of χ's error
_GROWING = 0.05  # the least tolerance for whose span a growing test function is kept on
_AT_START = 0.136  # a Gaussian envelope, where the trace begins
_AT_END = 0.029  # a Gaussian window, where the trace ends
_ALIAS = 2e-3  # the most weight that the probe may have at an alias


def suited_to_truncation(
    request: Request,
    guess_for: Callable[[Request], FirstGuess],
    step_for: Callable[[Needs, float], Changes],
    coarseness: float,
) -> Changes:
    """Return the span, step and amplitudes that suit a truncation. Keys that are given stay.

    Args:
        request: what is asked for.
        guess_for: the protocol's first guess.
        step_for: the solver's keys for some needs, with a step up to some length.
        coarseness: how coarsely the state is truncated; 1 is usual.
    """
    least_error = _ERROR * min(coarseness, 1.0) ** 2
    if request.response.eta and not request.gives_chi:
        least_error = max(least_error, _GROWING / 4)  # a scan costs as the square of its span
    aimed = guess_for(request.no_tighter_than(least_error))
    pulse = aimed.pulse()
    probe = {"pulse.tau_f": pulse.tau_f, "pulse.carrier": pulse.carrier}
    if pulse.is_kick:
        return probe | _kick_amplitudes(aimed)

    loose_error = 4 * least_error
    if aimed.growing and aimed.order > 1:
        # The longer a test function grows, the weaker it begins, until truncation discards it.
        loose_error = max(loose_error, _GROWING)
    loose = guess_for(request.with_keys(probe).no_tighter_than(loose_error))
    span = _span(loose)
    amplitudes = _amplitudes(request.with_keys(span), loose, min(coarseness**0.75, 1.3))
    return probe | span | amplitudes | step_for(_windowed_needs(aimed), _longest_step(aimed))


def _kick_amplitudes(guess: FirstGuess) -> Changes:
    """Return kicks that are as strong as their higher orders allow."""
    area = sqrt(guess.error) * guess.scales.field / guess.scales.gap
    return {
        "pulse.f0": guess.request.pulse.f0 or ladder_for(area),
        "pulse.epsilon": guess.epsilon or rounded_down(guess.error),
    }


def _span(guess: FirstGuess) -> Changes:
    """A continuum dephases, so Gaussians may be cut off much higher than the error."""
    given = guess.request
    time = guess.time(guess.tau_f)
    pulse = guess.pulse()
    start = time.start
    stop = time.stop
    ramp = pulse.ramp

    def cut_off(width: float, height: float) -> float:
        height *= min(1.0, given.response.tolerance / (4 * _ERROR))
        return rounded_up(max(width * sqrt(-2 * log(height)), 2 * pulse.probe.reach))

    if given.window.tau_w and not given.response.eta:
        stop = cut_off(given.window.tau_w, _AT_END)
    if guess.lead_in.tau_g:
        start = min(-cut_off(guess.lead_in.tau_g, _AT_START), guess.background.start)
        ramp = given.pulse.ramp or 0.0
    return {
        "time.start": given.time.start or start,
        "time.stop": given.time.stop or stop,
        "pulse.tau_g": pulse.tau_g,
        "pulse.ramp": ramp,
        "pulse.epsilon": pulse.epsilon,
    }


def _windowed_needs(guess: FirstGuess) -> Needs:
    """Return the needs of lines that are no sharper than a Gaussian window leaves them."""
    tau_w = guess.request.window.tau_w
    blur = 1 / tau_w if tau_w else 0.0
    return replace(guess.needs, linewidth=max(guess.needs.linewidth, blur))


def _longest_step(guess: FirstGuess) -> float:
    """Return the longest step that samples the probe and the fastest motion."""
    last = guess.reach[-1]
    weight = min(guess.error / 4, _ALIAS)
    alias = sqrt(last**2 - 2 * log(weight) / guess.tau_f**2)
    return min(2 * pi / (last + alias), 1.5 / guess.needs.fastest)


def _amplitudes(request: Request, guess: FirstGuess, strength: float) -> Changes:
    """Return F0 and ε for a request whose span is settled."""
    scales = guess.scales
    pulse = request.pulse
    area = Gaussian(guess.tau_f).area
    probe = _PROBE_AREA * strength * scales.field / min(1.0, area * scales.gap)
    if guess.order == 1:  # no product of two weak fields has to stand out
        return {"pulse.f0": pulse.f0 or ladder_for(probe / 4)}
    test = _test_peak(request, guess, strength)
    if pulse.probe_peak:
        probe = pulse.probe_peak
    elif pulse.epsilon:
        probe = min(probe, 2 * test / pulse.epsilon)
    epsilon = test / probe
    if pulse.difference == "forward":  # it keeps the square of each test function
        epsilon = min(epsilon, guess.error * area / (request.time.stop or guess.stop))
    return {
        "pulse.f0": pulse.f0 or ladder_for(probe),
        "pulse.epsilon": pulse.epsilon or rounded_down(epsilon),
    }


def _test_peak(request: Request, guess: FirstGuess, strength: float) -> float:
    """Return the field of each test function."""
    stop = request.time.stop or guess.stop
    duration = stop - (request.time.start or guess.start)
    area = _TEST_AREA * strength
    if guess.eta:
        # A growing test function must stay moderate to the end, though late times count little.
        growth = exp(min(guess.eta * stop, 100.0))
        area = min(area / sqrt(growth), 1 / growth)
        duration = 1 / guess.eta
    elif request.pulse.tau_g:
        duration = min(duration, sqrt(2 * pi) * request.pulse.tau_g)
    return area * guess.scales.field / max(1.0, duration * guess.scales.gap) / (guess.order - 1)
