"""The spectra of two-dimensional coherent spectroscopy, as in the paper's Eqs. (S18)–(S22).

With pulses of areas F_0 and F_τ, and t counted from the second, the nonlinear signal is

    Q_NL(t, τ) = χ²(t, τ) F_0 F_τ + χ^(3,1)(t, τ) F_0² F_τ + χ^(3,2)(t, τ) F_0 F_τ² + …

and χ̃(ω_t, ω_τ) = ∫∫ dt dτ exp(iω_t t + iω_τ τ) χ(t, τ), over τ > 0. At third order these are
projections of χ³ along one direction of frequency, and χ³ cannot be recovered from them.
"""

from math import factorial, pi, sqrt

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.progress import Progress
from nrf.core.tensors import Component
from nrf.protocols import pulses
from nrf.protocols.base import Assembly, Signal, SpectralPlan
from nrf.protocols.guess import SOFT_END
from nrf.protocols.mixing import CREST, Reader
from nrf.protocols.settings import Settings
from nrf.protocols.transform import DEFAULT_FALL, Fourier, fall
from nrf.protocols.two_pulse.scan import DelayScan, Term

NAMES = ("2", "3,1", "3,2")

_SIGNAL_POINTS = 1200  # kept along each of t and τ


class Projections(DelayScan, SpectralPlan):
    """χ̃ has the shape (components, terms, ω_τ, ω_t); its two axes are omega1 and omega2."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.names = NAMES[: 2 * settings.response.order - 3]
        self.terms = sorted({term for each in settings.components for term in self._terms(each)})

    def _terms(self, component: Component) -> list[Term]:
        """The field letters of a component are in the order of time."""
        fields = component[1:]
        cuts = [(fields[:1], fields[-1:]), (fields[:2], fields[2:]), (fields[:1], fields[1:])]
        return [Term(*(tuple(sorted(part)) for part in cut)) for cut in cuts[: len(self.names)]]

    def warnings(self, pulse_width: float | None = None) -> list[str]:
        """Return a warning if the pulses are too wide to pass for instant kicks."""
        response, highest = self.settings.response, self.tau_f * max(self.grid.reach())
        # Two interactions within one pulse lie 2τ_f/√π apart on average: a linear error, at worst.
        blur = (response.order - 1) * highest**2 + (response.order - 2) * highest / sqrt(pi)
        size = float(-np.expm1(-blur)) if pulse_width is None else pulse_width
        how = "may differ from those of instant kicks by up to"
        how = how if pulse_width is None else "differ from those of instant kicks by"
        return [
            f"these are the spectra of pulses of pulse.tau_f = {self.tau_f}. They {how} "
            f"{size:.1e} of the peak."
        ] * (size > response.tolerance)

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        """Return the terms of the run's own order, which can be compared with each other."""
        whole, own = self.spectra(read, progress)[0], slice(self.settings.response.order - 2, None)
        parts = whole.chi[:, own], whole.noise[:, own], whole.cut_off[:, own]
        return Assembly(*parts, jump=whole.jump)

    def spectra(self, read: Reader, progress: Progress) -> tuple[Assembly, Signal]:
        step, t = self.times.step, self.times.values
        omega_tau, omega_t = self.grid.values(0), self.grid.values(1)
        shape = (len(self.settings.components), len(self.names))
        chi, tail = np.zeros((2, *shape, len(omega_tau), len(omega_t)), complex)
        variance = np.zeros(shape)
        stride = 1 + self.times.last // _SIGNAL_POINTS
        after = np.arange(0, self.times.last + 1, stride)  # samples since the second pulse
        signal = np.full((*shape, len(self.delays[::stride]), len(after)), np.nan)
        ending = 1 - fall(t, t[-1], 2 * SOFT_END)
        done, jump, fourier = 0, None, Fourier(self.times, omega_t)
        for block in self.blocks(read):
            jump = self.jump(block) if jump is None else jump
            weight = self._weight(t, block.delays[:, None]) * block.quadrature * step
            turn = np.exp(-1j * np.outer(block.delays, omega_t))
            waves = np.exp(1j * np.outer(omega_tau, block.delays))
            numbers = done + np.arange(len(block.delays))
            kept = numbers[numbers % stride == 0]
            for place in np.ndindex(shape):
                component = self.settings.components[place[0]]
                term, observable = self._terms(component)[place[1]], component[0]
                size = self._size(term)
                kernel = block.values[term][..., observable] / size
                for total, part in ((chi, weight), (tail, weight * ending)):
                    total[place] += waves @ (fourier(kernel * part) * turn)
                spread = block.variances[term][..., observable] * (weight * step / size) ** 2
                variance[place] += spread.sum()
                padded = np.pad(kernel[kept - done], [(0, 0), (0, len(t))], constant_values=np.nan)
                samples = kept[:, None] + after - self.times.first
                signal[place][kept // stride] = np.take_along_axis(padded, samples, axis=1)
            done += len(block.delays)
            progress(len(block.delays) / len(self.delays))
        cut_off = np.array(
            [[peak(tail[i, j]) / 4 for j in range(shape[1])] for i in range(shape[0])]
        )
        assembly = Assembly(chi, CREST * np.sqrt(variance), cut_off, jump=jump)
        return assembly, Signal(self.delays[::stride], after.astype(float) * step, signal)

    def _size(self, term: Term) -> float:
        """Return the mixed derivative of a term that is 1 per unit area."""
        repeats = factorial(len(term.first)) * factorial(len(term.second))
        return repeats * (sqrt(2 * pi) * self.tau_f) ** (len(term.first) + len(term.second))

    def _weight(self, t: Floats, tau: Floats) -> Floats:
        """Return the window, which acts alike on both intervals of time."""
        window, shift = self.settings.window, self.settings.imaginary_parts[-1]
        weight = np.exp(-shift * t) * (t - tau >= -pulses.PROBE_REACH * self.tau_f)
        if window.tau_w:
            weight *= np.exp(-0.5 * ((t - tau) ** 2 + tau**2) / window.tau_w**2)
        if window.kind == "plateau":
            weight *= fall(
                t, min(t[-1], self.delays[-1] + self.times.step), window.fall or DEFAULT_FALL
            )
        return np.asarray(weight)
