"""Two pulses: the χ² map, and the 2D coherent spectra of the paper's Eqs. (S18)–(S22).

With pulses of areas F_0 and F_τ, and t counted from the second, the nonlinear signal is

    Q_NL(t, τ) = χ²(t, τ) F_0 F_τ + χ^(3,1)(t, τ) F_0² F_τ + χ^(3,2)(t, τ) F_0 F_τ² + …

At third order their spectra are projections of χ³ along one direction of frequency, and χ³ cannot
be recovered from them.
"""

from collections.abc import Sequence
from dataclasses import replace

from nrf.core.profile import Profile
from nrf.core.progress import Progress
from nrf.protocols.base import Assembly, Plan, Protocol
from nrf.protocols.delayed.chi2 import SecondOrder
from nrf.protocols.delayed.guess import (
    KickGuess,
    ScanGuess,
    ThirdPulse,
    TwoPulseGuess,
    spectra_problems,
    uses_kicks,
)
from nrf.protocols.delayed.scan import Term
from nrf.protocols.delayed.spectra import DelayedSpectra
from nrf.protocols.guess import FirstGuess
from nrf.protocols.mixing import Reader
from nrf.protocols.settings import Request, Settings


class TwoPulse(Protocol):
    """The whole χ² map from one scan of delays, or at third order 2D spectra. It has no keys.

    >>> nrf.response(nrf.models.Oscillator(gamma=0.3, a=1), 0.5, [0.5, 1.0], protocol=TwoPulse())
    <nrf.Result xxx (omega1: 1, omega2: 2), 0 warnings>
    """

    kind = "two-pulse"

    def frequencies(self, order: int) -> int:
        return 2 if order == 3 else order

    def request_problems(self, request: Request) -> list[str]:
        order = request.response.order
        pulse = request.pulse
        found = spectra_problems(request) if order == 3 else []
        if order not in (2, 3):
            found.append(
                "it gives χ at order 2, and 2D spectra at order 3. Use the sweep for other orders"
            )
        if order == 2 and (pulse.is_kick or pulse.carrier or pulse.bandwidth):
            found.append(
                "χ is built from plain pulses, whose width is divided out. Remove pulse.carrier, "
                "bandwidth and tau_f = 0; or at order 3, get 2D spectra with them"
            )
        return [f'response.protocol = "{self.kind}": {why}.' for why in found]

    def first_guess(self, request: Request, profile: Profile) -> FirstGuess:
        if request.gives_chi:
            return ScanGuess(request, profile)
        if request.response.order == 2:
            profile = profile.without_populations()
        none = ThirdPulse()
        guess = KickGuess if uses_kicks(request, profile, none) else TwoPulseGuess
        return guess(request, profile, none)

    def plan(self, settings: Settings) -> Plan:
        return SecondOrder(settings) if settings.gives_chi else Projections(settings)

    def spectra(self, settings: Settings) -> "Projections":
        return Projections(settings)


class Projections(DelayedSpectra):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.names = ("2", "3,1", "3,2")[: 2 * settings.response.order - 3]

    def _term(self, row: int, observable: int, fields: Sequence[int]) -> Term:
        cuts = [(fields[:1], fields[-1:]), (fields[:2], fields[2:]), (fields[:1], fields[1:])]
        return Term(observable, tuple(tuple(sorted(part)) for part in cuts[row]))

    def _sharing(self) -> list[list[int]]:
        return [list(range(len(self.names)))]

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        """Return the terms of the run's own order, which can be compared with each other."""
        whole, _ = self.spectra(read, progress)
        own = slice(self.settings.response.order - 2, None)
        return replace(
            whole, chi=whole.chi[:, own], noise=whole.noise[:, own], cut_off=whole.cut_off[:, own]
        )
