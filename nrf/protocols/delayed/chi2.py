"""χ̄² at every pair of frequencies from one scan of delays.

A test function is a sum of copies of the probe, u(t) = Σ_j Δτ·w(t_j)·f(t − t_j), so the mixed
trace of the sweep is the same sum of two-pulse traces K(t, τ). Copies that come after the probe
need no runs of their own, since shifting time turns them into the first pulse. With Ω = z1 + z2,

    χ̄·f(z2) = Σ_τ Δτ [w(−τ) ∫dt e^{iΩ(t − τ)} K_12(t, τ) + w(τ) ∫dt e^{iΩt} K_21(t, τ)],

where K_12 has the field component of ω1 in its first pulse. A window counts from the probe.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.progress import Progress
from nrf.protocols import signs
from nrf.protocols.base import Assembly
from nrf.protocols.delayed.scan import Block, DelayScan, Term, Terms
from nrf.protocols.guess import SOFT_END
from nrf.protocols.mixing import CREST, Reader
from nrf.protocols.pulses import Gaussian
from nrf.protocols.transform import Transform, constant_spectrum, fall, window

_TABLE_ELEMENTS = 2**22
_UNEVENNESS = 5.0  # less hides errors at far frequencies, and more inflates the sample
_ROWS_WITH_TAIL = 6  # of ω1, on which the missing end of the traces is estimated


def _pair(observable: int, first: int, second: int) -> Terms:
    return ((Term(observable, ((first,), (second,))), 1.0),)


class SecondOrder(DelayScan):
    def batches(self) -> Iterator[list[Terms]]:
        both = ((_pair(a, b, c), _pair(a, c, b)) for a, b, c in self.settings.components)
        yield sorted({terms for pair in both for terms in pair}, key=lambda terms: terms[0][0])

    def assemble(self, read: Reader, progress: Progress) -> Assembly:
        total = _Sum(self)
        jump = None
        for block in self.blocks(read, next(self.batches())):
            jump = self.jump(block) if jump is None else jump
            for number, (observable, tested, probed) in enumerate(self.settings.components):
                total.add(number, block, _pair(observable, tested, probed), test_first=True)
                total.add(number, block, _pair(observable, probed, tested), test_first=False)
            progress(len(block.delays) / len(self.delays))
        found = replace(total.result(), jump=jump)
        weights = self.settings.weights
        if weights is None:
            return found
        noise, cut_off = (np.abs(weights) @ each for each in (found.noise, found.cut_off))
        return replace(found, chi=np.tensordot(weights, found.chi, 1), noise=noise, cut_off=cut_off)

    def values(self, read: Reader) -> Assembly:
        found = super().values(read)
        if not self.thinning:
            return found
        shorter = SecondOrder(self.settings)
        shorter.thinning = self.thinning._replace(has_late_delays=False)
        early = shorter.assemble(read, lambda part: None).chi
        late = found.chi.reshape(early.shape) - early
        chi = early + late * self._late_weight(self.thinning.width)
        return replace(found, chi=chi.ravel(), early=early.ravel())

    def _late_weight(self, width: float) -> Floats:
        """Return a factor that keeps the gain of two pulses nearly even at each total frequency.

        Late delays spill over all ω1. Divided by the pulses' spectra, that would swamp the peak.
        """
        first, last = self.grid.frequencies()
        exponent = ((first - last) * width / 2) ** 2
        return np.asarray(np.minimum(1.0, _UNEVENNESS * np.exp(exponent.min() - exponent)))


class _Sum:
    """The double sum over t and τ, gathered block by block."""

    def __init__(self, plan: SecondOrder) -> None:
        self.plan = plan
        self.settings = plan.settings
        self.t = plan.times.values
        self.first, self.last = (a.ravel() for a in np.broadcast_arrays(*plan.grid.frequencies()))
        self.eta, self.last_shift = self.settings.imaginary_parts
        self.chi = np.zeros((len(plan.settings.components), len(self.first)), complex)
        self.variance = np.zeros(len(self.chi))
        self.omega1, self.row = np.unique(self.first, return_inverse=True)
        scale = float(np.abs(self.first).max() + np.abs(self.last).max()) or 1.0
        # K is real, so its transform at −Ω is the conjugate of that at Ω.
        sums = self.first + self.last
        sizes, self.column = np.unique(np.round(np.abs(sums) / scale, 13), return_inverse=True)
        self.totals = sizes * scale
        self.negative = sums < 0
        self.chunks = np.array_split(
            np.arange(len(sizes)), 1 + len(sizes) * len(self.t) // _TABLE_ELEMENTS
        )
        self._waves: Complexes | None = None
        # On even grids few totals occur, and it is quickest to sum for every ω1 and every total.
        dense = len(self.omega1) * len(sizes) <= 4 * len(self.first)
        shape = len(self.chi), 2 * len(self.omega1), len(sizes)
        self.table = np.zeros(shape, complex) if dense else None
        self.tail_rows = self.omega1[:: 1 + len(self.omega1) // _ROWS_WITH_TAIL]
        self.tails = np.zeros((len(self.chi), len(self.tail_rows), len(self.t)), complex)
        self.settles: dict[Terms, bool] = {}
        self.tail = signs.Tail()

    def _last_values(self, block: Block, term: Terms) -> Floats:
        """Return each delay's new constant, if the traces settle at one, as the first one shows."""
        values = block.values[term].real
        if term not in self.settles:
            sigma = sqrt(block.variances[term][0, -1])
            constant = 0j if self.settings.window.tau_w else signs.new_constant(values[0], sigma)
            self.settles[term] = bool(constant)
            damped = np.exp(-(self.eta + self.last_shift) * self.t)
            rest = (values[0] - constant) * damped
            noise = sigma * damped[-len(damped) // 4]
            self.tail = max(self.tail, signs.tail(rest, self.plan.times.step, noise))
        return values[:, -1] * self.settles[term]

    def waves(self, chunk: int) -> Complexes:
        """Return exp(iΩt) for some of the totals, as (times, totals)."""
        if self._waves is None or len(self.chunks) > 1:
            self._waves = np.exp(1j * np.outer(self.t, self.totals[self.chunks[chunk]]))
        return self._waves

    def copies(self, omega: Floats, at: Floats) -> Complexes:
        """Return w at the times `at` for each ω1, without its growth exp(ηt), as (ω1, times).

        Dividing the spectrum of a Gaussian envelope by the probe's leaves a narrower Gaussian.
        """
        tau_f = self.plan.probe.width
        tau_g = self.settings.pulse.tau_g or inf
        narrowing = 1 - (tau_f / tau_g) ** 2
        wider = Gaussian(tau_f / sqrt(narrowing))
        gain = wider.gain(self.plan.times.step, omega, self.eta) / narrowing
        envelope = np.exp(-0.5 * (at / tau_g) ** 2 / narrowing)
        ramp = self.settings.pulse.ramp
        if ramp:
            envelope *= fall(np.abs(at), self.plan.all_delays[-1] + self.plan.times.step, ramp)
        return np.asarray(gain[:, None] * envelope * np.exp(-1j * np.outer(omega / narrowing, at)))

    def add(self, number: int, block: Block, term: Terms, test_first: bool) -> None:
        settings = self.settings
        step = self.plan.times.step
        delays = block.delays
        arrivals = delays - self.plan.probe.reach
        late = slice(max(0, int(np.searchsorted(self.t, arrivals.min())) - 1), None)
        t = self.t[late]
        at = -delays if test_first else delays
        since = t - delays[:, None] if test_first else t
        weight = window(settings.window, since, settings.time.stop)
        if settings.window.kind != "none":
            weight = np.minimum(weight, fall(t, t[-1], SOFT_END))
        counted = (np.where(delays, 1.0, 0.5) * block.counts)[:, None] * (t >= arrivals[:, None])
        if self.last_shift:
            growth = self.eta * at[:, None] - (self.eta + self.last_shift) * since
            counted = counted * np.exp(np.minimum(growth, 50.0))
        weight = weight * counted
        values = block.values[term][:, late].real
        last = self._last_values(block, term)[:, None]
        settles = last.any()
        # A constant is summed without the window, and beyond the end in closed form.
        kernel = ((values - last) if settles else values) * weight * step**2
        summed = kernel + last * counted * step**2 if settles else kernel
        copies = self.copies(self.omega1, at)
        for chunk, columns in enumerate(self.chunks):
            spectra = (summed @ self.waves(chunk)[late].view(float)).view(complex)
            if settles:
                z = self.totals[columns] + 1j * (self.eta + self.last_shift)
                beyond = constant_spectrum(z, step, step) * self.waves(chunk)[-1]
                spectra += last * counted[:, -1:] * step * beyond
            if test_first:
                spectra *= np.exp(-1j * np.outer(delays, self.totals[columns]))
            self._gather(number, copies, spectra, columns[0])
        variance = (block.variances[term][:, late] * weight**2).sum(axis=1)
        self.variance[number] += step**4 * variance @ np.nan_to_num(np.abs(copies) ** 2).max(axis=0)
        if not test_first:
            self.tails[number, :, late] += self.copies(self.tail_rows, at) @ kernel

    def _gather(self, number: int, copies: Complexes, spectra: Complexes, offset: int) -> None:
        """Add Σ_τ copies[ω1, τ]·spectra[τ, Ω] at the points whose total is in this chunk."""
        if self.table is not None:
            parts = np.vstack([copies.real, copies.imag]) @ spectra.view(float)
            self.table[number, :, offset : offset + spectra.shape[1]] += parts.view(complex)
            return
        points = np.flatnonzero((self.column >= offset) & (self.column < offset + spectra.shape[1]))
        rows = self.row[points]
        columns = self.column[points] - offset
        sign = np.where(self.negative[points], -1j, 1j)
        for some in np.array_split(np.arange(len(points)), 1 + len(points) * len(spectra) // 2**20):
            chosen = spectra[:, columns[some]].T
            products = copies[rows[some]] * (chosen.real + sign[some, None] * chosen.imag)
            self.chi[number, points[some]] += products.sum(axis=1)

    def result(self) -> Assembly:
        if self.table is not None:
            for half, unit in zip(np.split(self.table, 2, axis=1), (1, 1j), strict=True):
                sums = half[:, self.row, self.column]
                self.chi += unit * np.where(self.negative, sums.conj(), sums)
        gain = self.plan.probe.gain(self.plan.times.step, self.last, self.last_shift)
        chi = (self.chi * gain).reshape(len(self.chi), *self.plan.grid.shape)
        transform = Transform(self.settings, self.plan.times)
        omega = np.unique(self.last)
        cut_off = [
            max(
                transform(tail[transform.skipped :] * np.exp(1j * first * transform.t), omega)[1]
                for first, tail in zip(self.tail_rows, np.nan_to_num(tails), strict=True)
            )
            for tails in self.tails / self.plan.times.step
        ]
        noise = CREST * np.sqrt(self.variance) * peak(gain)
        return Assembly(chi, noise, np.array(cut_off), self.tail)
