"""The error of χ, from refining each setting in turn and seeing how far χ moves.

Where the error follows a known power of the setting, the move is extrapolated to the limit.
Otherwise the setting is made so much finer that the move is the error. A setting that proves
grossly wrong stays refined for the rest of the study, so that it blurs no other setting's share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, exp, log2
from typing import Any, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.rounding import rounded_down, rounded_up
from nrf.method.defaults import SOFT_END
from nrf.method.mixing import peak
from nrf.method.stencil import leading_error_power
from nrf.spec.parse import amended
from nrf.spec.schema import Spec, settled

Changes: TypeAlias = dict[str, Any]

AMPLITUDE_KEYS = ("pulse.f0", "pulse.epsilon", "solver.precision")

_EXTENDED = {"pulse.difference": "central", "solver.precision": "double-double"}
_GROSS = 0.03  # a relative move beyond which no scaling law is trusted
_LOUDER = 1.5  # stronger fields, not weaker, are tried: they stand further above the noise
_NUDGE = 1 + 2.0**-9  # changes every rounding, and nothing else that matters


@dataclass(frozen=True)
class Share:
    """One setting's part of the error, relative to the peak, and the values that would cut it."""

    key: str
    cause: str
    error: float
    advice: Changes


@dataclass(frozen=True)
class Subject:
    """A run, and what the study has to be told about its system and its solver."""

    spec: Spec
    evaluate: Callable[[Spec], Complexes | None]
    """χ on the sampled lines under other settings, or None if an evolution fails."""
    ideal: Changes
    """The settings that nrf would choose for the tolerance."""
    refinements: Changes
    """Finer values of the solver's own keys."""
    substeps: int
    solver_order: int
    damping: float
    swamped: bool
    """Whether χ was found to be zero within its noise."""


class Study:
    def __init__(self, subject: Subject, chi: Complexes) -> None:
        self.subject, self.ideal = subject, subject.ideal
        self.spec, self.chi = subject.spec, chi
        self.noise = 0.0
        self.aim = subject.spec.response.tolerance / 5
        self._moves: list[tuple[str, str, float, Callable[[float], Changes]]] = []

    def shares(self) -> list[Share]:
        if self.spec.pulse.difference != "tangent":
            self.amplitudes()
        elif self.subject.swamped:
            self.noise = peak(self.chi)
            self._moves.append(
                ("pulse.difference", "round-off", self.noise, lambda error: _EXTENDED)
            )
        self.steps()
        for key, finer in self.subject.refinements.items():
            self.refine(key, "too coarse", {key: finer})
        self.span()
        # The best χ that the study has seen sets the scale, since a wrong one may be far too large.
        scale = peak(self.chi)
        errors = [move / scale if scale else float(move > 0) for _, _, move, _ in self._moves]
        return [
            Share(key, cause, error, advice(error))
            for (key, cause, _, advice), error in zip(self._moves, errors, strict=True)
        ]

    def tried(self, changes: Changes) -> Complexes:
        """Return χ with other settings. If they make it diverge, it has moved by all of itself."""
        chi = self.subject.evaluate(amended(self.spec, changes))
        return np.zeros_like(self.chi) if chi is None else chi

    def beyond_noise(self, difference: Complexes) -> float:
        return max(0.0, peak(difference) - self.noise)

    def refine(
        self,
        key: str,
        cause: str,
        changes: Changes,
        remaining: float = 0.0,
        advice: Callable[[float], Changes] | None = None,
    ) -> Complexes:
        """Note the error of a setting, of which `changes` leave the fraction `remaining`."""
        chi = self.tried(changes)
        move = self.beyond_noise(chi - self.chi) / (1 - remaining)
        self._moves.append((key, cause, move, advice or (lambda error: changes)))
        if move > _GROSS * peak(self.chi) and peak(chi):
            self.spec, self.chi = amended(self.spec, changes), chi
        return chi

    def amplitudes(self) -> None:
        pulse, scale = self.spec.pulse, peak(self.chi)
        rungs, power = settled(pulse.f0), leading_error_power(settled(pulse.f0))
        ideal = {key: value for key, value in self.ideal.items() if key in AMPLITUDE_KEYS}

        def scaled(factor: float) -> Changes:
            return {"pulse.f0": [float(f"{rung * factor:.12g}") for rung in rungs]}

        def weaker(power: int, error: float) -> float:
            return rounded_down(min(0.5, (self.aim / max(error, self.aim)) ** (1 / power)))

        self.noise = peak(self.tried(scaled(_NUDGE)) - self.chi)
        whole = (self.tried(scaled(_LOUDER)) - self.chi) / (_LOUDER**power - 1)
        if self.subject.swamped or max(self.noise, peak(whole)) > _GROSS * scale:
            self.gross_amplitudes(ideal, peak(whole))
            return
        self._moves.append(("pulse.f0", "round-off", self.noise, lambda error: ideal))
        if self.spec.response.order > 1:
            epsilon, forward = settled(pulse.epsilon), pulse.difference == "forward"
            law = 1 if forward else max(power, 2)
            part = (self.tried({"pulse.epsilon": _LOUDER * epsilon}) - self.chi) / (
                _LOUDER**law - 1
            )
            self._moves.append(
                (
                    "pulse.epsilon",
                    "test functions too strong",
                    self.beyond_noise(part),
                    lambda error: {"pulse.epsilon": rounded_down(epsilon * weaker(law, error))},
                )
            )
            if law == power and not forward:
                whole = whole - part  # F0 scales the test functions too
        move = self.beyond_noise(whole)
        self._moves.append(("pulse.f0", "higher orders", move, lambda e: scaled(weaker(power, e))))

    def gross_amplitudes(self, ideal: Changes, bias: float) -> None:
        """Measure the error against the default amplitudes, and go on with those."""
        stronger = max(map(abs, settled(self.spec.pulse.f0))) / max(ideal["pulse.f0"])
        epsilon = (self.spec.pulse.epsilon or 1.0) / ideal.get("pulse.epsilon", 1.0)
        noisy = self.subject.swamped or self.noise > 0.1 * bias
        key = "pulse.epsilon" if not noisy and stronger < 3 < epsilon else "pulse.f0"
        # The defaults may be these very amplitudes, so what has been measured stands as well.
        spec, chi = amended(self.spec, ideal), self.tried(ideal)
        move = max(peak(chi - self.chi), self.noise, bias if spec == self.spec else 0.0)
        self._moves.append((key, "round-off" if noisy else "higher orders", move, lambda e: ideal))
        if peak(chi):
            self.spec, self.chi = spec, chi
        nudged = [rung * _NUDGE for rung in settled(self.spec.pulse.f0)]
        self.noise = peak(self.tried({"pulse.f0": nudged}) - self.chi)

    def steps(self) -> None:
        step, order = settled(self.spec.time.step), self.subject.solver_order
        dt = step / self.subject.substeps
        # Halvings, so that the shorter sampling step is still a multiple of the shorter dt.
        denser = 2 ** max(1, ceil(log2(step / self.ideal["time.step"]) - 0.5))
        shorter = max(2 ** max(1, ceil(log2(dt / self.ideal["solver.dt"]) - 0.5)), denser)

        def advice(error: float) -> Changes:
            factor = min(0.5, (self.aim / max(error, self.aim)) ** (1 / order))
            return {
                "solver.dt": rounded_down(max(dt * factor, min(dt / 2, self.ideal["solver.dt"])))
            }

        finer = {"solver.dt": dt / shorter}
        chi = self.refine("solver.dt", "step too long", finer, shorter**-order, advice)
        sampled = {"time.step": step / denser}
        move = self.beyond_noise(self.tried(finer | sampled) - chi)
        if self.subject.substeps == 1 and dt > self.ideal["solver.dt"]:
            # The sampling is coarse only because it cannot be finer than the solver's step.
            key, cause, own, _ = self._moves.pop()
            self._moves.append((key, cause, own + move, advice))
        else:
            self._moves.append(("time.step", "aliasing", move, lambda error: sampled))

    def span(self) -> None:
        damping, window = self.subject.damping, self.spec.window
        if damping and window.kind == "gaussian" and not self.spec.projected:
            wide = {
                "window.kind": "plateau",
                "window.fall": SOFT_END,
                "time.stop": self.ideal["time.stop"],
            }
            self.refine("window.tau_w", "blur of the window", wide)
        two_pulse = self.spec.response.protocol == "two-pulse"
        if self.spec.projected:
            narrow = {"pulse.tau_f": 0.7 * settled(self.spec.pulse.tau_f)}
            narrow |= {key: 0.7 * self.spec.flat()[key] for key in ("time.step", "solver.dt")}
            self.refine("pulse.tau_f", "pulses too wide", narrow, 0.49)
        self.envelope()
        if self.spec.response.order > 1 and not (two_pulse and damping):
            start, remaining = self.longer("time.start")
            self.refine(
                "time.start", "test functions begin too late", {"time.start": start}, remaining
            )
        stop, remaining = self.longer("time.stop")
        changes = {"time.stop": stop}
        growth = (self.spec.response.eta or 0.0) * (stop - settled(self.spec.time.stop))
        if growth > 3 and self.spec.pulse.epsilon and not two_pulse:
            changes["pulse.epsilon"] = rounded_down(self.spec.pulse.epsilon * exp(-growth / 2))
        self.refine("time.stop", "trace ends too early", changes, remaining)

    def envelope(self) -> None:
        tau_g, start = self.spec.pulse.tau_g, settled(self.spec.time.start)
        if tau_g and self.subject.damping:
            flat = {
                "pulse.envelope": "plateau",
                "pulse.tau_g": None,
                "pulse.ramp": self.ideal["pulse.ramp"],
            }
            flat |= {"time.start": min(start, self.ideal["time.start"])}
            self.refine("pulse.tau_g", "blur of the envelope", flat)
        elif tau_g:
            wider = {"pulse.tau_g": 2 * tau_g, "time.start": 2 * start}
            self.refine("pulse.tau_g", "blur of the envelope", wider, 0.25)

    def longer(self, key: str) -> tuple[float, float]:
        """Return a farther end of the span, and the fraction of the error that it leaves."""
        value, damping = self.spec.flat()[key], self.subject.damping
        reach = abs(value) + 2 / damping if damping else 1.5 * abs(value)
        reach = rounded_up(max(reach, abs(self.ideal[key])))
        remaining = exp(-0.8 * damping * (reach - abs(value))) if damping else 0.0
        return (reach if value > 0 else -reach), remaining
