"""The probe, envelope, window and times that meet a tolerance, from a system's own scales."""

from math import ceil, exp, floor, inf, log, pi, prod, sqrt
from typing import Any

from scipy.special import gammainccinv

from nrf.core.rounding import rounded_down, rounded_up
from nrf.core.scales import Needs, Scales
from nrf.errors import SpecError
from nrf.method.grid import Grid
from nrf.method.pulses import PROBE_REACH, PUMP_REACH
from nrf.method.transform import DEFAULT_FALL
from nrf.spec.schema import Spec

_SHARE = 0.25  # of the tolerance, for each source of error at its worst
SOFT_END = 0.2  # of the time on each side of the probe, for switching on and fading out


class Defaults:
    """The settings of the method for one spec. A key that the spec gives is kept, and respected."""

    def __init__(self, spec: Spec, scales: Scales) -> None:
        self.spec, self.scales = spec, scales
        grid = Grid.of(spec.axes)
        self.order = spec.response.order
        self.two_pulse = spec.response.protocol == "two-pulse"
        self.reach = grid.reach()
        self.damping = scales.decay + (spec.response.eta or 0.0)
        self.growing = (spec.response.eta or 0.0) > scales.decay
        self.smallness = self._smallness()
        self.error = _SHARE * spec.response.tolerance
        self.memory = log(1 / self.error) + 0.5 * (self.order - 1)
        self.stop = spec.time.stop or self._stop()
        # Of an unknown system, only what the probe is to cover has to be resolved.
        self.top = scales.top or max(sum(self.reach), self.memory / self.stop)
        self.envelope = self._envelope() if self.order > 1 else {}
        self.probed = max(self.reach) if self.two_pulse else self.reach[-1]
        self.pumped = 0.0  # how far the pump's sidebands lie from what they dress
        if pump := spec.pump:
            self.pumped = 2 * (pump.frequency + 3 / pump.width)
            first = -rounded_up(max(pump.delay_values().max() + PUMP_REACH * pump.width, 1e-30))
            self.envelope["time.start"] = min(first, self.envelope.get("time.start", first))
        span = self.stop - (spec.time.start or self.envelope.get("time.start", 0.0))
        self.needs = Needs(
            error=self.error,
            # From third order on, poles on both sides of the real axis pinch each other.
            memory=float(gammainccinv(max(1, 2 * self.order - 3), self.error * self.smallness)),
            linewidth=self.damping or self.memory / span,
            fastest=max(sum(self.reach) + self.pumped / 2, self.top)
            + self.order * (spec.response.eta or 0.0),
            order=self.order,
        )
        self.tau_f = spec.pulse.tau_f or self._tau_f()

    def _smallness(self) -> float:
        """Return how far χ may lie, all over the grid, below its size among the resonances."""
        scales, factors = self.scales, []
        for reach in self.reach:
            below = (
                (reach + (self.spec.response.eta or 0.0)) / scales.gap
                if scales.gauge_field
                else 1.0
            )
            factors.append(min(1.0, max(below, 1e-3)))
        return max(prod(factors) * min(factors), 1e-6)

    def _forgetting(self, interactions: int, error: float) -> float:
        """Return the number of decay times after which a chain of interactions is below `error`.

        If all are resonant it goes as t^(interactions − 1) exp(−Γt). With η the widths differ.
        """
        if self.growing:
            lifetimes = log(1 / error) + 0.3 * interactions
        else:
            lifetimes = float(gammainccinv(interactions * self.scales.pole_order, error))
        return lifetimes / (1 - SOFT_END / 2)

    def _stop(self) -> float:
        window, memory = self.spec.window, self.memory
        rate = self.damping + (window.rate or 0.0)
        if self.two_pulse and self.damping:  # no window shortens the delays
            rate, window = self.damping, window.model_copy(update={"tau_w": None})
        # The longer a test function grows, the weaker it must begin, and the more noise counts.
        error = self.error * (1.0 if self.growing else self.smallness)
        spans = [
            self._forgetting(self.order, error) / rate if rate else inf,
            sqrt(2 * memory) * (window.tau_w or inf),
        ]
        if min(spans) < inf:
            return rounded_up(min(spans))
        if window.kind == "plateau":
            raise SpecError(
                "time.stop is missing: nothing decays in this system, so the plateau window needs "
                "to be told where to end. Set time.stop to many periods of the slowest motion."
            )
        raise SpecError(_UNDAMPED)

    def _tau_f(self) -> float:
        # The cost of two pulses falls as the square of their width, so they are as wide as can be.
        widths = [(2.0 if self.two_pulse else 1.25) / max(self.probed, self.top)]
        if self.spec.projected and not self.scales.gauge_field:
            # A projection is defined for instant kicks, and errs as the square of their width.
            widths.append(max(sqrt(self.error) / max(self.probed, self.top), self.stop / 2500))
        # A Gaussian blur of χ also blurs the probe's spectrum, which must be flat on that scale.
        if tau_w := self.spec.window.tau_w:
            widths.append(sqrt(self.error * tau_w * widths[0]))
        for end in (self.spec.time.start, self.stop):
            widths.append(abs(end or inf) / (2 * PROBE_REACH))
        return rounded_down(min(widths))

    def settings(self, longest_dt: float) -> dict[str, Any]:
        """Return values for the keys of the method, and `solver.dt`, which must divide the step."""
        spec = self.spec
        if not self.damping and spec.window.kind in (None, "none"):
            raise SpecError(_UNDAMPED)
        dt, step = self._steps(longest_dt)
        letters = spec.model.observable_letters[0] + spec.model.field_letters[0] * self.order
        settings: dict[str, Any] = {
            "response.components": [letters],
            "pulse.tau_f": self.tau_f,
            "solver.dt": dt,
            "time.step": step,
            "time.stop": max(self.stop, rounded_up(2 * PROBE_REACH * self.tau_f)),
            **self.envelope,
        }
        quiet = -rounded_up(2 * PROBE_REACH * self.tau_f)  # some samples before the probe
        settings["time.start"] = min(quiet, settings.get("time.start", quiet))
        if spec.window.kind is None:
            # A sudden end would ring at every frequency, and swamp a χ that is small off resonance.
            settings |= {"window.kind": "plateau", "window.fall": SOFT_END}
        elif spec.window.kind == "plateau":
            settings["window.fall"] = DEFAULT_FALL
        return settings

    def _steps(self, longest_dt: float) -> tuple[float, float]:
        # The nearest alias of the last frequency must lie far out in the probe's spectrum.
        last = self.probed + 2 * self.pumped
        far = sqrt(self.probed**2 + 2 * (self.needs.memory + 5) / self.tau_f**2)
        longest = min(2 * pi / (last + far), 2.5 / max(last, self.top))
        dt, step = self.spec.solver.dt, self.spec.time.step
        longest_dt = min(
            longest_dt, self.tau_f / (1 if self.spec.pulse.difference == "tangent" else 2)
        )
        if step:
            return dt or step / ceil(step / longest_dt), step
        dt = dt or rounded_down(min(longest_dt, longest))
        return dt, float(f"{dt * max(1, floor(longest / dt)):.12g}")

    def _envelope(self) -> dict[str, Any]:
        spec = self.spec
        if spec.projected:
            return {} if self.damping or spec.window.rate else {"time.start": -self.stop}
        kind = spec.pulse.envelope or ("exponential" if spec.response.eta else "plateau")
        settings: dict[str, Any] = {"pulse.envelope": kind}
        # The test functions have to be at full strength for as long as the system remembers. With
        # no damping it remembers for ever, and all that helps is to switch them on slowly.
        if self.damping:
            lifetimes = self._forgetting(self.order - 1, self.error * self.smallness)
            lead, ramp = lifetimes / self.damping, SOFT_END
        else:
            lead, ramp = 2 * self.stop, 0.8
        if kind == "gaussian":
            tau_g = spec.pulse.tau_g or rounded_up(self._tau_g())
            whole = sqrt(2 * self.memory) * tau_g
            lead = min(lead, whole) if self.damping else whole
            opening = exp(-0.5 * ((spec.time.start or lead) / tau_g) ** 2)
            ramp = 0.0 if opening <= self.error else SOFT_END
            settings["pulse.tau_g"] = tau_g
        if self.two_pulse and self.damping:  # the delays fit into the decay after the first pulse
            return settings | {"pulse.ramp": 0.0, "time.start": 0.0}
        return settings | {"pulse.ramp": ramp, "time.start": -rounded_up(lead)}

    def _tau_g(self) -> float:
        """Return the width at which the envelope is flat enough for as long as it matters."""
        if self.damping:
            return sqrt(self.order - 1) / (self.damping * sqrt(self.error))
        return self.stop / 2


_UNDAMPED = (
    "the system has no damping, so its response never dies away and has no Fourier transform at "
    "real frequencies. Set response.eta to evaluate χ exactly at ω + iη, or choose a window.kind "
    "other than none, or give the system a damping rate (gamma)."
)
