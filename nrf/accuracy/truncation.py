"""The first guess for a solver whose error is set by truncation, not by rounding.

The mixed trace lives in Schmidt values of the size of probe × test function. Fields as weak as
round-off would allow put it among those that are discarded. So the fields are made as strong as
the bias allows at a small bond dimension, and weaker as the bond dimension grows. Entanglement
grows with time, so the span is no longer than the truncation can repay.

The constants are fitted to the Rice–Mele–Hubbard chain at a bond dimension of 128. They
remain because a study of such a chain is too dear to run unasked.
"""

from dataclasses import replace
from math import exp, log, pi, sqrt

from nrf.accuracy.amplitudes import LADDERS, scaled_ladder
from nrf.core.numbers import rounded_down, rounded_up
from nrf.core.scales import Scales
from nrf.protocols.guess import FirstGuess
from nrf.spec.spec import Spec

_PROBE_AREA = 0.158  # in units of Scales.field / Scales.gap
_TEST_AREA = 0.61  # the same for the test functions together
_ERROR = 0.03  # what they typically leave of χ's error
_GROWING = 0.05  # the least tolerance for whose span a growing test function is kept on
_AT_START, _AT_END = 0.136, 0.029  # a Gaussian envelope at the start, and window at the end
_ALIAS = 2e-3  # the most weight that the probe may have at an alias


def suited_to_truncation(spec: Spec, scales: Scales, coarseness: float) -> Spec:
    """Return `spec` with the span, step and amplitudes that suit so coarse a truncation."""

    def guess_for(spec: Spec, least: float) -> FirstGuess:
        response = replace(spec.response, tolerance=max(spec.response.tolerance, least))
        return spec.protocol.first_guess(replace(spec, response=response), scales)

    floor = _ERROR * min(coarseness, 1.0) ** 2
    if spec.response.eta and not spec.gives_chi:  # a scan's cost grows as the square of its span
        floor = max(floor, _GROWING / 4)
    aimed = guess_for(spec, floor)
    spec = replace(
        spec, pulse=replace(spec.pulse, tau_f=aimed.tau_f, carrier=aimed.pulse().carrier)
    )
    if not aimed.tau_f:
        return _with_kicks(spec, aimed)
    # The longer a test function grows, the weaker it begins, until truncation discards it.
    loose = guess_for(spec, max(4 * floor, _GROWING * (aimed.growing and aimed.order > 1)))
    return _with_amplitudes(
        _with_step(_with_span(spec, loose), aimed), loose, min(coarseness**0.75, 1.3)
    )


def _with_kicks(spec: Spec, guess: FirstGuess) -> Spec:
    """Return a spec whose kicks are as strong as their higher orders allow."""
    area = sqrt(guess.error) * guess.scales.field / guess.scales.gap
    f0 = spec.pulse.f0 or scaled_ladder(LADDERS[0], area)
    epsilon = spec.pulse.epsilon or guess.epsilon or rounded_down(guess.error)
    return replace(spec, pulse=replace(spec.pulse, f0=f0, epsilon=epsilon))


def _with_span(spec: Spec, guess: FirstGuess) -> Spec:
    time, pulse = guess.time(guess.tau_f), guess.pulse()
    start, stop, ramp = time.start, time.stop, pulse.ramp
    # A continuum dephases, so Gaussians may be cut off much higher than the error.
    lower, quiet = min(1.0, guess.request.response.tolerance / (4 * _ERROR)), 16 * guess.tau_f
    if (tau_w := spec.window.tau_w) and not spec.response.eta:
        stop = rounded_up(max(tau_w * sqrt(-2 * log(_AT_END * lower)), quiet))
    if tau_g := guess.lead_in.tau_g:
        start = -rounded_up(max(tau_g * sqrt(-2 * log(_AT_START * lower)), quiet))
        start, ramp = min(start, guess.background.start), spec.pulse.ramp or 0.0
    return replace(
        spec,
        time=replace(spec.time, start=spec.time.start or start, stop=spec.time.stop or stop),
        pulse=replace(spec.pulse, tau_g=pulse.tau_g, ramp=ramp, epsilon=pulse.epsilon),
    )


def _with_step(spec: Spec, guess: FirstGuess) -> Spec:
    """Let the solver choose its step, which is to be no longer than the probe allows."""
    reach, alias, needs = guess.reach[-1], min(guess.error / 4, _ALIAS), guess.needs
    sampling = 2 * pi / (reach + sqrt(reach**2 - 2 * log(alias) / guess.tau_f**2))
    linewidth = max(needs.linewidth, 1 / spec.window.tau_w if spec.window.tau_w else 0.0)
    needs = replace(needs, linewidth=linewidth, longest_step=min(sampling, 1.5 / needs.fastest))
    solver = spec.solver.with_defaults(spec.model, needs)
    return replace(
        spec, solver=replace(solver, dt=spec.solver.dt or rounded_down(solver.dt or sampling))
    )


def _with_amplitudes(spec: Spec, guess: FirstGuess, strength: float) -> Spec:
    scales, width, pulse = guess.scales, sqrt(2 * pi) * guess.tau_f, spec.pulse
    probe = _PROBE_AREA * strength * scales.field / min(1.0, width * scales.gap)
    if guess.order == 1:  # no product of two weak fields has to stand out
        return replace(
            spec, pulse=replace(pulse, f0=pulse.f0 or scaled_ladder(LADDERS[0], probe / 4))
        )
    stop = spec.time.stop or guess.stop
    area, span = _TEST_AREA * strength, stop - (spec.time.start or guess.start)
    if guess.eta:
        # A growing test function must stay moderate to the end, though late times count little.
        growth = exp(min(guess.eta * stop, 100.0))
        area, span = min(area / sqrt(growth), 1 / growth), 1 / guess.eta
    elif pulse.tau_g:
        span = min(span, sqrt(2 * pi) * pulse.tau_g)
    test = area * scales.field / max(1.0, span * scales.gap) / (guess.order - 1)
    if pulse.f0:
        probe = max(map(abs, pulse.f0)) / (2 * pi)
    elif pulse.epsilon:
        probe = min(probe, 2 * test / pulse.epsilon)
    epsilon = test / probe
    if pulse.difference == "forward":  # it keeps the square of each test function
        epsilon = min(epsilon, guess.error * width / stop)
    f0 = pulse.f0 or scaled_ladder(LADDERS[0], probe)
    return replace(
        spec, pulse=replace(pulse, f0=f0, epsilon=pulse.epsilon or rounded_down(epsilon))
    )
