"""What two pulses can measure, and their first guess."""

from math import sqrt

from nrf.core.scales import Scales
from nrf.protocols.base import Plan, Protocol
from nrf.protocols.guess import FirstGuess, LeadIn
from nrf.protocols.settings import Request, Settings
from nrf.protocols.two_pulse.chi2 import SecondOrder
from nrf.protocols.two_pulse.projections import Projections


class TwoPulse(Protocol):
    """The whole χ² map from one scan of delays, or at third order 2D spectra. It has no keys.

    >>> nrf.response(nrf.models.Oscillator(gamma=0.3, a=1), 0.5, [0.5, 1.0], protocol=TwoPulse())
    <nrf.Result xxx (omega1: 1, omega2: 2), 0 warnings>
    """

    kind = "two-pulse"

    def frequencies(self, order: int) -> int:
        return 2 if order == 3 else order

    def request_problems(self, request: Request) -> list[str]:
        order, pulse = request.response.order, request.pulse
        causes = {
            "it gives χ at order 2, and 2D spectra at order 3. Use the sweep for other orders": (
                order not in (2, 3)
            ),
            "a 2D spectrum has two free axes. Give omega2 its own values": (
                order == 3 and any(isinstance(axis, str) for axis in request.axes)
            ),
            "a 2D spectrum has no test function. Remove pulse.envelope, tau_g and ramp": (
                order == 3 and bool(pulse.envelope or pulse.ramp)
            ),
        }
        return [f'response.protocol = "{self.kind}": {why}.' for why, so in causes.items() if so]

    def first_guess(self, request: Request, scales: Scales) -> FirstGuess:
        return _Guess(request, scales)

    def plan(self, settings: Settings) -> Plan:
        return SecondOrder(settings) if settings.gives_chi else Projections(settings)

    def spectra(self, settings: Settings) -> Projections:
        return Projections(settings)


class _Guess(FirstGuess):
    tests_are_kicks = True

    def __init__(self, request: Request, scales: Scales) -> None:
        self.instant_kicks = not request.gives_chi
        super().__init__(request, scales)
        if request.pulse.difference == "central":  # all pulses are alike, and so are their sizes
            self.epsilon = request.pulse.epsilon or 1 / (self.order - 1)

    def _stop(self, window_rate: float | None, tau_w: float | None) -> float:
        """With damping, no window shortens the delays."""
        return super()._stop(None, None) if self.damping else super()._stop(window_rate, tau_w)

    def _widest(self) -> float:
        """The cost falls as the square of the pulses' width, so they are as wide as can be."""
        return 2.0 / max(self.probed, self.top)

    def _tau_f(self, *widths: float) -> float:
        if not self.instant_kicks or self.scales.gauge_field:
            return super()._tau_f()
        # A projection errs as the square of the width, which 2,500 delays bound from below.
        return super()._tau_f(max(sqrt(self.error) / max(self.probed, self.top), self.stop / 2500))

    def _lead_in(self) -> LeadIn:
        if self.instant_kicks:
            return LeadIn(0.0 if self.damping or self.request.window.rate else -self.stop)
        # With damping, the delays fit into the decay after the first pulse.
        lead_in = super()._lead_in()
        return lead_in._replace(start=0.0, ramp=0.0) if self.damping else lead_in
