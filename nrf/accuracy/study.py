"""The error of χ, from refining each setting in turn and seeing how far χ moves.

Where the error follows a known power of the setting, the move is extrapolated to the limit.
Otherwise the setting is made so much finer that the move is the error. A setting that proves
grossly wrong stays refined for the rest of the study, so that it blurs no other setting's share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from math import ceil, exp, log2
from typing import Any, NamedTuple

import numpy as np

from nrf.accuracy.amplitudes import with_amplitudes
from nrf.accuracy.defaults import Pilot, all_but_amplitudes, resolve_amplitudes
from nrf.core.arrays import Complexes, peak
from nrf.core.rounding import rounded_down, rounded_up
from nrf.protocols.settings import Pulse, Time, Window
from nrf.protocols.stencil import leading_error_power
from nrf.spec.spec import Resolved, Spec

_GROSS = 0.03  # a relative move beyond which no scaling law is trusted
_STRONGER = 1.5  # stronger fields, not weaker, are tried: they stand further above the noise
_NUDGE = 1 + 2.0**-9  # changes every rounding, and nothing else that matters


@dataclass(frozen=True)
class Share:
    """One setting's part of the error that `nrf.check` finds.

    Attributes:
        key: the spec key.
        cause: what goes wrong with it, in words.
        error: relative to the peak of χ.
        advice: the values that would cut it, by key; None removes a key.

    >>> found = nrf.response(nrf.models.Oscillator(gamma=0.3), [0.5, 1.0]).check()
    >>> found.shares[-1].key, found.shares[-1].cause
    ('time.stop', 'trace ends too early')
    """

    key: str
    cause: str
    error: float
    advice: dict[str, Any]


class _Move(NamedTuple):
    key: str
    cause: str
    size: float
    tried: Resolved
    advice: Callable[[float], Resolved]
    """What to take in place of `tried`, given the relative error."""


@dataclass
class Study:
    spec: Resolved
    chi: Complexes
    """On some lines."""
    below_noise: bool
    evaluate: Callable[[Resolved], Complexes | None]
    """Gives χ on those lines under other settings, or None if an evolution fails."""
    evolving: Pilot

    def __post_init__(self) -> None:
        spec = self.spec
        self.profile = spec.solver.profile(spec.model)
        self.damping = self.profile.scales.decay + (spec.response.eta or 0.0)
        self.default, self.guess = all_but_amplitudes(self._without_defaults(spec.pulse.tau_f))
        self.noise, self.aim = 0.0, spec.response.tolerance / 5
        self._moves: list[_Move] = []

    def _without_defaults(self, tau_f: float | None) -> Spec:
        """Return the spec less the span and steps, as far as they do not define an undamped χ."""
        spec, damped = self.spec, bool(self.damping)
        pulse = Pulse(tau_f=tau_f, difference=spec.pulse.difference)
        if not damped:
            pulse = replace(pulse, envelope=spec.pulse.envelope, tau_g=spec.pulse.tau_g)
        time, solver = Time(stop=None if damped else spec.time.stop), replace(spec.solver, dt=None)
        window = Window() if damped and spec.window.tau_w else spec.window
        return Spec(
            spec.response, spec.axes, pulse, time, window, spec.model, solver, spec.protocol
        )

    def probe_share(self) -> Share:
        """Return the share of a probe that has no weight at some frequencies."""
        spec, (default, _) = self.spec, all_but_amplitudes(self._without_defaults(None))
        narrower = replace(spec, pulse=replace(spec.pulse, tau_f=default.pulse.tau_f))
        advice = spec.changes_to(_with_steps(narrower, default.dt, default.time.step))
        return Share("pulse.tau_f", "no weight at some frequencies", 1.0, advice)

    def shares(self) -> list[Share]:
        spec = self.spec
        if spec.pulse.f0:
            self._amplitudes(spec.pulse.f0)
        elif self.below_noise:
            self.noise = peak(self.chi)
            finest = [spec.solver, *(each.solver for each in self.profile.arithmetics)][-1]
            central = replace(spec, solver=finest, pulse=replace(spec.pulse, difference="central"))
            self._note("pulse.difference", "round-off", self.noise, lambda error: central)
        self._steps()
        for number in count():  # each time of the spec as it has been refined so far
            solvers = self.spec.solver.refinements(self.spec.model, self.guess.needs)
            if number >= len(solvers):
                break
            finer = replace(self.spec, solver=solvers[number])
            for key in list(self.spec.changes_to(finer))[:1]:
                self._refine(key, "too coarse", finer)
        self._span()
        # The best χ that the study has seen sets the scale, since a wrong one may be far too large.
        scale = peak(self.chi)
        errors = [move.size / scale if scale else float(move.size > 0) for move in self._moves]
        return [
            Share(move.key, move.cause, error, move.tried.changes_to(move.advice(error)))
            for move, error in zip(self._moves, errors, strict=True)
        ]

    def _note(self, key: str, cause: str, size: float, advice: Callable[[float], Resolved]) -> None:
        self._moves.append(_Move(key, cause, size, self.spec, advice))

    def _chi(self, spec: Resolved) -> Complexes:
        """Return χ with other settings. If they make it diverge, it has moved by all of itself."""
        chi = self.evaluate(spec)
        return np.zeros_like(self.chi) if chi is None else chi

    def _beyond_noise(self, difference: Complexes) -> float:
        return max(0.0, peak(difference) - self.noise)

    def _refine(
        self,
        key: str,
        cause: str,
        finer: Resolved,
        remaining: float = 0.0,
        advice: Callable[[float], Resolved] | None = None,
    ) -> Complexes:
        """Note the error of a setting, of which `finer` leaves the fraction `remaining`."""
        chi = self._chi(finer)
        move = self._beyond_noise(chi - self.chi) / (1 - remaining)
        self._note(key, cause, move, advice or (lambda error: finer))
        if move > _GROSS * peak(self.chi) and peak(chi):
            self.spec, self.chi = finer, chi
        return chi

    def _reduction(self, power: int, error: float) -> float:
        """Return the factor on a setting that takes an error of this power of it to the aim."""
        return float(min(0.5, (self.aim / max(error, self.aim)) ** (1 / power)))

    def _default_amplitudes(self) -> Resolved:
        spec, arithmetics = self.spec, self.profile.arithmetics
        if self.profile.truncation:
            return with_amplitudes(spec, self.default.pulse.f0 or (), self.default.pulse.epsilon)
        if not arithmetics and (spec.solver.noise is not None or not self.profile.can_pilot):
            return spec  # a pilot, which leaves `noise`, would only choose them again
        epsilon = spec.pulse.epsilon if self.guess.tests_are_kicks else None
        free = replace(spec, pulse=replace(spec.pulse, f0=None, epsilon=epsilon))
        return resolve_amplitudes(free, self.guess, arithmetics, self.evolving)[0]

    def _amplitudes(self, rungs: tuple[float, ...]) -> None:
        spec, power, default = self.spec, leading_error_power(rungs), self._default_amplitudes()
        self.noise = peak(self._chi(_scaled(spec, _NUDGE)) - self.chi)
        whole = (self._chi(_scaled(spec, _STRONGER)) - self.chi) / (_STRONGER**power - 1)
        if self.below_noise or max(self.noise, peak(whole)) > _GROSS * peak(self.chi):
            self._gross_amplitudes(default, peak(whole))
            return
        self._note("pulse.f0", "round-off", self.noise, lambda error: default)
        if spec.response.order > 1 and (epsilon := spec.pulse.epsilon):
            forward = spec.pulse.difference == "forward"
            law = 1 if forward else max(power, 2)
            stronger = self._chi(with_amplitudes(spec, rungs, _STRONGER * epsilon))
            part = (stronger - self.chi) / (_STRONGER**law - 1)

            def weaker(error: float) -> Resolved:
                factor = rounded_down(self._reduction(law, error))
                return with_amplitudes(spec, rungs, rounded_down(epsilon * factor))

            self._note(
                "pulse.epsilon", "test functions too strong", self._beyond_noise(part), weaker
            )
            if law == power and not forward:
                whole = whole - part  # F0 scales the test functions too
        self._note(
            "pulse.f0",
            "higher orders",
            self._beyond_noise(whole),
            lambda error: _scaled(spec, rounded_down(self._reduction(power, error))),
        )

    def _gross_amplitudes(self, default: Resolved, bias: float) -> None:
        """Measure the error against the default amplitudes, and go on with those."""
        own, usual = (max(map(abs, each.pulse.f0 or [1.0])) for each in (self.spec, default))
        epsilon = (self.spec.pulse.epsilon or 1.0) / (default.pulse.epsilon or 1.0)
        noisy = self.below_noise or self.noise > 0.1 * bias
        key = "pulse.epsilon" if not noisy and own / usual < 3 < epsilon else "pulse.f0"
        # The defaults may be these very amplitudes, so what has been measured stands as well.
        chi = self._chi(default)
        move = max(peak(chi - self.chi), self.noise, bias if default == self.spec else 0.0)
        self._note(key, "round-off" if noisy else "higher orders", move, lambda error: default)
        if peak(chi):
            self.spec, self.chi = default, chi
        self.noise = peak(self._chi(_scaled(self.spec, _NUDGE)) - self.chi)

    def _steps(self) -> None:
        spec, default, order = self.spec, self.default, self.spec.solver.order
        step = self.spec.time.step
        dt = step / (substeps := spec.plan().times.substeps(spec.dt))
        # Halvings, so that the shorter sampling step is still a multiple of the shorter dt.
        denser = 2 ** max(1, ceil(log2(step / default.time.step) - 0.5))
        shorter = max(2 ** max(1, ceil(log2(dt / default.dt) - 0.5)), denser)

        def advice(error: float) -> Resolved:
            better = max(dt * self._reduction(order, error), min(dt / 2, default.dt))
            return _with_steps(spec, rounded_down(better), step)

        chi = self._refine(
            "solver.dt",
            "step too long",
            _with_steps(spec, dt / shorter, step),
            shorter**-order,
            advice,
        )
        move = self._beyond_noise(self._chi(_with_steps(spec, dt / shorter, step / denser)) - chi)
        if substeps == 1 and dt > default.dt:
            # The sampling is coarse only because it cannot be finer than the solver's step.
            self._moves[-1] = self._moves[-1]._replace(size=self._moves[-1].size + move)
        else:
            sampled = _with_steps(self.spec, self.spec.dt, step / denser)
            self._note("time.step", "aliasing", move, lambda error: sampled)

    def _span(self) -> None:
        guess, spec = self.guess, self.spec
        if guess.instant_kicks:
            narrow = replace(spec, pulse=replace(spec.pulse, tau_f=0.7 * spec.pulse.tau_f))
            narrow = _with_steps(narrow, 0.7 * spec.dt, 0.7 * spec.time.step)
            self._refine("pulse.tau_f", "pulses too wide", narrow, 0.49)
        elif self.damping and spec.window.tau_w:
            time = replace(spec.time, stop=self.default.time.stop)
            self._refine(
                "window.tau_w",
                "blur of the window",
                replace(spec, window=self.default.window, time=time),
            )
        self._envelope()
        if guess.order > 1 and not (guess.tests_are_kicks and self.damping):
            spec = self.spec
            reach, remaining = self._farther(-spec.time.start, -self.default.time.start)
            earlier = replace(spec, time=replace(spec.time, start=-reach))
            self._refine("time.start", "test functions begin too late", earlier, remaining)
        spec, pulse = self.spec, self.spec.pulse
        stop, remaining = self._farther(spec.time.stop, self.default.time.stop)
        growth = guess.eta * (stop - spec.time.stop)
        if growth > 3 and pulse.epsilon and not guess.tests_are_kicks:
            pulse = replace(pulse, epsilon=rounded_down(pulse.epsilon * exp(-growth / 2)))
        later = replace(spec, pulse=pulse, time=replace(spec.time, stop=stop))
        self._refine("time.stop", "trace ends too early", later, remaining)

    def _envelope(self) -> None:
        spec, default = self.spec, self.default
        if not spec.pulse.tau_g:
            return
        if default.pulse.tau_g:  # there is no plateau to turn to
            pulse = replace(spec.pulse, tau_g=2 * spec.pulse.tau_g)
            start, left = 2 * spec.time.start, 0.25
        else:
            pulse = replace(spec.pulse, envelope="plateau", tau_g=None, ramp=default.pulse.ramp)
            start, left = min(spec.time.start, default.time.start), 0.0
        flatter = replace(spec, pulse=pulse, time=replace(spec.time, start=start))
        self._refine("pulse.tau_g", "blur of the envelope", flatter, left)

    def _farther(self, end: float, default: float) -> tuple[float, float]:
        """Return a farther end of the span, and the fraction of the error that it leaves."""
        reach = rounded_up(max(end + 2 / self.damping if self.damping else 1.5 * end, default))
        return reach, exp(-0.8 * self.damping * (reach - end)) if self.damping else 0.0


def _scaled(spec: Resolved, factor: float) -> Resolved:
    rungs = [float(f"{rung * factor:.12g}") for rung in spec.pulse.f0 or ()]
    return with_amplitudes(spec, rungs, spec.pulse.epsilon)


def _with_steps(spec: Resolved, dt: float, step: float) -> Resolved:
    return replace(spec, solver=replace(spec.solver, dt=dt), time=replace(spec.time, step=step))
