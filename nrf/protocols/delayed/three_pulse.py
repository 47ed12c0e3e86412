"""Three pulses, with a waiting time T between the last two. For instant kicks of areas F,

S(ω_τ, T, ω_t) = ∫₀^∞dτ ∫₀^∞dt exp(iω_τ τ + iω_t t) ∂³Q(t + T + τ) / ∂F₁∂F₂∂F₃ .
"""

from collections.abc import Sequence
from functools import cached_property
from math import copysign
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from nrf.core.arrays import Complexes, Floats
from nrf.core.messages import shown
from nrf.core.polarisation import Combination
from nrf.core.profile import Profile
from nrf.core.progress import Progress
from nrf.core.values import Flag
from nrf.protocols.axes import Range, axis_problems, axis_size, axis_values, parse_axis
from nrf.protocols.base import Assembly, Part, Protocol
from nrf.protocols.delayed.guess import (
    CYCLED,
    KickGuess,
    ThirdPulse,
    ThreePulseGuess,
    spectra_problems,
    uses_kicks,
)
from nrf.protocols.delayed.scan import Term
from nrf.protocols.delayed.spectra import DelayedSpectra
from nrf.protocols.guess import FirstGuess
from nrf.protocols.mixing import Reader
from nrf.protocols.settings import Request, Settings

_COLLINEAR = (
    "the non-rephasing and absorptive spectra hold the double-quantum pathways too, as "
    "with collinear pulses. response.phase_matched = true leaves those out."
)
_REAL_BEAMS = "each letter is a real beam: where it acts with −ω, it has the conjugate vector."
_COMPLEX_VECTORS = (
    "a circular letter is one complex vector at both signs of ω, so rephasing and "
    "non_rephasing belong to different beams. For those of one, set response.phase_matched."
)


class ThreePulse(Protocol):
    """Rephasing, non-rephasing and absorptive 2D spectra, against the waiting time.

    Args:
        waiting: the times T from the second pulse to the third: a number, a list or a range.
        phase_matched: whether to keep only the pathways that leave in the directions ∓k₁ ± k₂ + k₃,
            in the rotating-wave approximation. Otherwise the non-rephasing spectrum also holds
            the double-quantum pathways, as with collinear pulses.

    >>> ThreePulse(waiting=[0, 5]).table()
    {'waiting': [0.0, 5.0]}
    """

    kind = "three-pulse"
    view_keys = ("response.waiting",)

    waiting: Annotated[Range | tuple[float, ...], BeforeValidator(parse_axis)]
    phase_matched: Flag | None = None

    def problems(self) -> list[str]:
        found = axis_problems(self.waiting, 0)
        if (self.waiting.start if isinstance(self.waiting, Range) else min(self.waiting)) < 0:
            found.append("the third pulse comes last. Give times of 0 or more")
        return [f"response.waiting = {shown(self.table()['waiting'])}: {why}." for why in found]

    def frequencies(self, order: int) -> int:
        return 2

    def outer_sizes(self) -> dict[str, int]:
        return {"response.waiting": axis_size(self.waiting)}

    def request_problems(self, request: Request) -> list[str]:
        found = spectra_problems(request)
        if request.response.order != 3:
            found.insert(0, "its signal is of third order. Set response.order = 3")
        return [f'response.protocol = "{self.kind}": {why}.' for why in found]

    def vanishing(self, request: Request) -> list[bool]:
        if not self.phase_matched:
            return super().vanishing(request)
        both = (request.combinations_with([1, sign, -sign, 1]) for sign in (-1, 1))
        return [not any(pair) for pair in zip(*both, strict=True)]

    def first_guess(self, request: Request, profile: Profile) -> FirstGuess:
        # What decays more slowly, as populations do, shows only in the waiting time.
        profile = profile.without_populations()
        third = ThirdPulse(float(axis_values(self.waiting).max()), bool(self.phase_matched))
        guess = KickGuess if uses_kicks(request, profile, third) else ThreePulseGuess
        return guess(request, profile, third)

    def plan(self, settings: Settings) -> "_Spectra":
        return _Spectra(settings, self, axis_values(self.waiting))

    def spectra(self, settings: Settings) -> "_Spectra":
        return self.plan(settings)


class _Spectra(DelayedSpectra):
    """The spectra at some of the protocol's waiting times."""

    waiting: Floats

    def __init__(self, settings: Settings, protocol: ThreePulse, waiting: Floats) -> None:
        self.protocol = protocol
        self.waiting = waiting
        self.longest_waiting = float(axis_values(protocol.waiting).max())
        self.is_cycled = (settings.pulse.carrier or 0.0) * settings.pulse.tau_f >= CYCLED
        self.is_phase_matched = bool(protocol.phase_matched)
        self._by_signs: dict[tuple[float, float], list[Combination]] = {}
        super().__init__(settings)
        self.axes = {"waiting": waiting} | self.axes

    @cached_property
    def omegas(self) -> tuple[Floats, Floats]:  # type: ignore[override]
        """Each ω_τ is taken with both signs, and each ω_t as a positive one too."""
        tau = self.grid.values(0)
        t = self.grid.values(1)
        mirrored = -tau
        if self.is_phase_matched:  # the sign of ω_τ chooses the pathways, even at zero
            mirrored = np.where(tau == 0, np.nextafter(0, -1), mirrored)
        return np.r_[tau, np.setdiff1d(mirrored, tau)], np.r_[t, np.setdiff1d(np.abs(t), t)]

    def _combinations(self, bands: tuple[float, float]) -> list[Combination]:
        """With phase matching a letter is a real beam, which at −ω has the conjugate vector."""
        if not self.is_phase_matched:
            return super()._combinations(bands)
        first, last = (copysign(1, centre) for centre in bands)
        if (first, last) not in self._by_signs:
            self._by_signs[first, last] = self.settings.combinations_with(
                [last, first, -first, last]
            )
        return self._by_signs[first, last]

    def _term(self, row: int, observable: int, fields: Sequence[int]) -> Term:
        return Term(observable, tuple((each,) for each in fields), float(self.waiting[row]))

    def _sharing(self) -> list[list[int]]:
        return [[number] for number in range(len(self.waiting))]

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        return self.spectra(read, progress)[0]

    def sample_lines(self, chi: Complexes | None, count: int | None) -> list[int]:
        """Return the shortest waiting time, the longest, and as many between as are asked for."""
        order: list[int] = np.argsort(self.waiting).tolist()
        if count == 1:
            return order[:1]
        places = np.linspace(0, len(order) - 1, count or (1 + (len(order) > 3)))
        return list(dict.fromkeys(order[round(place)] for place in places))

    def part(self, lines: Sequence[int]) -> Part:
        waiting = self.waiting[list(lines)]
        fraction = len(waiting) / len(self.waiting)
        return Part(lambda settings: _Spectra(settings, self.protocol, waiting), [], fraction)

    def time_problems(self, dt: float) -> list[str]:
        pulse = self.settings.pulse
        can_match = self.is_cycled or (pulse.bandwidth and pulse.carrier)
        found = super().time_problems(dt)
        if self.is_phase_matched and not can_match:
            found.append(
                f"pulse.tau_f = {pulse.tau_f}, pulse.carrier = {pulse.carrier or 0}: with "
                "response.phase_matched, the carrier tells the pathways apart, so a pulse must "
                f"hold a cycle of it. Make their product {CYCLED:g} or more."
            )
        return found

    def notes(self) -> list[str]:
        notes = super().notes()
        is_circular = any(
            share.imag
            for name in self.settings.response.components
            for vector in self.settings.vectors_of(name) or ()
            for share in vector.values()
        )
        if not self.is_phase_matched:
            notes.append(_COLLINEAR)
        if is_circular:
            notes.append(_REAL_BEAMS if self.is_phase_matched else _COMPLEX_VECTORS)
        return notes
