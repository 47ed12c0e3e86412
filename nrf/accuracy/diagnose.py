"""The faults that a solver of unknown noise may have, and a measurement that adapts to them.

It may ignore its step, decay more slowly than stated, not be at rest, or not be repeatable.
"""

from dataclasses import replace
from math import inf, log

from nrf.accuracy import own_step
from nrf.accuracy.lines import Lines
from nrf.accuracy.measurement import UNRELIABLE_ABOVE, Fault, Measurement, differ_in_poles
from nrf.core.arrays import peak
from nrf.core.fields import Failure, Field
from nrf.core.numbers import rounded_down
from nrf.core.setting import Declared, Role, Setting
from nrf.protocols.base import Assembly
from nrf.spec.spec import Resolved

_UNRESOLVED = 1e-3  # the least decay over a span that is reckoned with
_ENDS = ("time.start", "time.stop")

_Measured = Measurement[Resolved]


class Diagnosis:
    """Adds the other settings to a measurement of the amplitudes."""

    def __init__(self, lines: Lines, spec: Resolved) -> None:
        self.lines = lines
        self.is_suspect = not lines.profile.arithmetics
        """Whether the solver states no noise, and so may break the rules that nrf's own keep."""
        declared = spec.solver.settings(spec.model, lines.guess.needs) if self.is_suspect else ()
        self.is_random = any(
            isinstance(each, Setting) and each.role is Role.STATISTICAL for each in declared
        )
        self.slow_decay: float | None = None
        """The rate, as once seen. With a longer span, a quicker and larger signal may hide it."""

    def measure(self, amplitudes: _Measured) -> _Measured:
        spec = amplitudes.spec
        drift = self._drift(spec) if self.is_suspect and not self.is_random else 0.0
        if self.is_suspect:
            self.slow_decay = self._visible_decay(amplitudes) or self.slow_decay
        measured = self._with_other_settings(amplitudes, is_at_rest=not drift)
        hidden_rate = self._hidden_decay(measured) if self.doubts_decay(spec) else None
        if hidden_rate:
            self.slow_decay = hidden_rate
            measured = self._with_other_settings(amplitudes, is_at_rest=not drift)
        if drift > 0.01:
            measured.warnings.append(
                "the system is not at rest: with no field at all, the observable moves by "
                f"{drift:.2g} times its response to the pulses. Start it from equilibrium."
            )
        return self.with_repeatability(self._with_slow_decay_blamed(measured))

    def _with_other_settings(self, amplitudes: _Measured, is_at_rest: bool) -> _Measured:
        lines, spec, guess = self.lines, amplitudes.spec, self.lines.guess
        damping = self.slow_decay + guess.eta if self.slow_decay else guess.damping
        declared = list(lines.declared(spec, damping, is_at_rest, lines.longest_step(spec)))
        if not (amplitudes.peak and self._ignores_dt(spec, declared)):
            return lines.with_settings(amplitudes, declared)
        declared = [each for each in declared if each.key != "solver.dt"]
        if not own_step.has_memory(lines, spec):
            return lines.with_settings(amplitudes, declared)
        dense = own_step.own_step_setting(lines, spec)
        if dense:  # it tests the spacing of the samples too
            declared = [dense, *(each for each in declared if each.key != dense.key)]
        measured = lines.with_settings(amplitudes, declared)
        if not (dense and own_step.reaches_own_step(lines, measured, dense)):
            measured.untested["solver.dt"] = own_step.UNREACHED
        return measured

    def _ignores_dt(self, spec: Resolved, declared: list[Declared]) -> bool:
        steps, _ = self.lines.testable(spec, [each for each in declared if each.key == "solver.dt"])
        others = [spec.with_keys(each.variations[-1]) for each in steps]
        return any(own_step.ignores_step(self.lines, spec, other) for other in others)

    def doubts_decay(self, spec: Resolved) -> bool:
        """Whether a far longer span is to test the stated rate, and can at a moderate cost."""
        guess = self.lines.guess
        if not (self.is_suspect and guess.scales.decay) or self.is_random or self.lines.is_thrifty:
            return False
        is_blurred = spec.window.tau_w or spec.window.rate or spec.pulse.tau_g
        if guess.is_scan or is_blurred or guess.eta * spec.time.stop > 1:
            return False
        return not (guess.eta and spec.pulse.max_field)  # a growing field would pass that limit

    def _hidden_decay(self, measured: _Measured) -> float | None:
        """Return the rate of a mode too weak to show in the trace, which a longer span shows."""
        lines, spec, own = self.lines, measured.spec, measured.values.chi
        if lines.problems(with_longer_span(spec, 3)):
            return None
        (tripled,) = lines.values([with_longer_span(spec, 3)])
        if isinstance(tripled, Failure):
            return None
        if differ_in_poles([tripled, measured.values]):
            return rounded_down(_UNRESOLVED / spec.time.stop)
        expected = 6 * measured.noise + lines.guess.error * measured.peak / 10
        if not self.slow_decay:
            expected += 3 * sum(each.size for each in measured.errors if each.setting.key in _ENDS)
        if peak(tripled.chi - own) <= expected:
            return None
        (doubled,) = lines.values([with_longer_span(spec, 2)])
        # The effect of a slow mode grows no faster than the square of the span.
        if isinstance(doubled, Failure) or peak(doubled.chi - own) < peak(tripled.chi - own) / 3:
            return None
        ratio = peak(tripled.chi - doubled.chi) / (peak(doubled.chi - own) or 1.0)
        rate = -log(min(max(ratio, 1e-2), 1 - _UNRESOLVED)) / _longer_end(spec)
        return rounded_down(rate) if rate < lines.guess.scales.decay / 2 else None

    def _visible_decay(self, amplitudes: _Measured) -> float | None:
        """Return the rate at the end of the trace, if that is far below the stated one."""
        guess, spec, tail = self.lines.guess, amplitudes.spec, amplitudes.values.tail
        window_rate = spec.window.rate or 0.0
        if not (guess.scales.decay and tail.rate < (guess.damping + window_rate) / 2):
            return None
        if amplitudes.errors:  # noise and higher orders change with the amplitudes; a signal not
            weaker = spec.with_keys(amplitudes.errors[0].setting.variations[0])
            (other,) = self.lines.values([weaker])
            if not (isinstance(other, Assembly) and 0.8 < other.tail.size / tail.size < 1.2):
                return None
        return rounded_down(max(tail.rate - guess.eta - window_rate, _UNRESOLVED / spec.time.stop))

    def _with_slow_decay_blamed(self, measured: _Measured) -> _Measured:
        """Return a measurement that puts the errors of the span down to the stated rate."""
        rate, spec = self.slow_decay, measured.spec
        if not rate:
            return measured
        is_resolved = rate * _longer_end(spec) > 0.2  # else the span is too short to tell
        how = f"decays only at the rate {rate:.2g}" if is_resolved else "hardly decays"
        cause = f"the trace {how}, which contradicts the stated rate"
        rate_key = spec.model.damping_key and f"model.{spec.model.damping_key}"
        advice = {rate_key: rate} if rate_key and is_resolved else {}
        errors = [
            each._replace(fault=Fault(rate_key or each.setting.key, cause, advice))
            if each.setting.key in _ENDS
            else each
            for each in measured.errors
        ]
        return replace(measured, errors=errors)

    def _drift(self, spec: Resolved) -> float:
        """Return how far the observables move with no field, relative to their response."""
        if spec.pulse.is_tangent:
            return 0.0
        typical = self.lines.plan(spec).typical_field()
        driven, rest = self.lines.traces(spec, [typical, Field.of()])
        if isinstance(driven, Failure) or isinstance(rest, Failure):
            return 0.0
        moved = peak(rest.values - rest.values[-1])
        if moved <= 10 * (rest.noise.absolute + rest.noise.relative * peak(rest.values)):
            return 0.0
        if moved <= 10 * own_step.change_on_repeating(self.lines, spec):
            return 0.0  # it is only the solver's random noise
        return moved / (peak(driven.values - rest.values) or inf)

    def with_repeatability(self, measured: _Measured) -> _Measured:
        """Return a measurement that says so if its noise is not even the same each time."""
        if not self.is_suspect or measured.noise <= self.lines.guess.error * measured.peak:
            return measured
        change = own_step.change_on_repeating(self.lines, measured.spec)
        if not change:
            return measured
        fault = f"the solver is not repeatable, and differs by {change:.1e} on one field"
        warnings = list(measured.warnings)
        if measured.error > UNRELIABLE_ABOVE and measured.noise < measured.size / 2:
            # The one draw that measures the noise may be small.
            warnings.append(f"{fault}, so noise may pass for the error of any other setting.")
        noise, *others = measured.errors
        blamed = Fault(noise.setting.key, f"{noise.setting.cause}: {fault}", {})
        return replace(measured, errors=[noise._replace(fault=blamed), *others], warnings=warnings)


def _longer_end(spec: Resolved) -> float:
    """Return the longest time over which a slow mode can build up or decay."""
    lead = -spec.time.start if spec.response.order > 1 else 0.0
    return max(spec.time.stop, lead)


def with_longer_span(spec: Resolved, factor: int) -> Resolved:
    start = spec.time.start * (factor if spec.response.order > 1 else 1)
    return spec.with_keys({"time.start": start, "time.stop": factor * spec.time.stop})
