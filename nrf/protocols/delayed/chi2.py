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
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.progress import Progress
from nrf.protocols import signs
from nrf.protocols.base import Assembly
from nrf.protocols.delayed.scan import Block, DelayScan, Term, Terms
from nrf.protocols.grid import Grid
from nrf.protocols.guess import SOFT_END
from nrf.protocols.mixing import CREST, Reader
from nrf.protocols.pulses import Gaussian
from nrf.protocols.thinning import Thinning
from nrf.protocols.transform import Transform, constant_spectrum, fall, waves, window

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
                orders = _pair(observable, tested, probed), _pair(observable, probed, tested)
                total.add(number, block, *orders)
            progress(len(block.delays) / len(self.delays))
        found = replace(total.result(), jump=jump)
        weights = self.settings.weights
        if weights is None:
            return found
        noise, cut_off = (np.abs(weights) @ each for each in (found.noise, found.cut_off))
        return replace(found, chi=np.tensordot(weights, found.chi, 1), noise=noise, cut_off=cut_off)

    def thrifty_thinning(self) -> Thinning | None:
        """A Gaussian window has the pulses' width tried, which only a whole scan divides out."""
        return None if self.settings.window.tau_w else super().thrifty_thinning()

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


class _Kernel(NamedTuple):
    values: Floats
    """As (delays, times), up to the last time."""
    constant: Floats | None
    """With which each delay goes on beyond that, if the traces settle at one."""


class _Points:
    """The points of a grid, by their few distinct values of |ω1| and |Ω|.

    K is real, so its transform at −Ω is the conjugate of that at Ω. And the sums with cos ω1τ and
    sin ω1τ serve both signs of ω1.
    """

    def __init__(self, grid: Grid) -> None:
        self.first, self.last = grid.frequencies()
        scale = peak(self.first) + peak(self.last) or 1.0
        total = self.first + self.last
        self.omega1, row = _magnitudes(self.first, scale)
        self.totals, column = _magnitudes(total, scale)
        self.row = np.broadcast_to(row, grid.shape).ravel()
        self.column = np.broadcast_to(column, grid.shape).ravel()
        self.is_negative = total < 0


def _magnitudes(omega: Floats, scale: float) -> tuple[Floats, Indices]:
    """Return the distinct magnitudes of some frequencies, and which one each has."""
    rounded = np.round(np.abs(omega) / scale, 13)
    distinct = np.unique(rounded)
    return distinct * scale, np.searchsorted(distinct, rounded)


class _Sum:
    """The double sum over t and τ, gathered block by block."""

    def __init__(self, plan: SecondOrder) -> None:
        self.plan = plan
        self.settings = plan.settings
        self.t = plan.times.values
        self.points = points = _Points(plan.grid)
        self.eta, self.last_shift = self.settings.imaginary_parts
        self.tau_g = self.settings.pulse.tau_g or inf
        self.narrowing = 1 - (plan.probe.width / self.tau_g) ** 2
        """Dividing the spectrum of a Gaussian envelope by the probe's leaves a narrower one."""
        components = len(self.settings.components)
        self.variance = np.zeros(components)
        totals = len(points.totals)
        self.chunks = np.array_split(np.arange(totals), 1 + totals * len(self.t) // _TABLE_ELEMENTS)
        self._waves: Complexes | None = None
        # On even grids few totals occur, and it is quickest to sum for every ω1 and every total.
        self.is_table = len(points.omega1) * totals <= 4 * len(points.row)
        shape = (len(points.omega1), totals) if self.is_table else (len(points.row),)
        self.sums = np.zeros((components, 2, *shape), complex)
        """Those with cos ω1τ, and those with sin ω1τ."""
        omega1 = np.unique(points.first)
        self.tail_rows = omega1[:: 1 + len(omega1) // _ROWS_WITH_TAIL]
        self.tails = np.zeros((components, len(self.tail_rows), len(self.t)), complex)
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

    def _waves_of(self, chunk: int) -> Complexes:
        """Return exp(iΩt) for some of the totals, as (times, totals)."""
        if self._waves is None or len(self.chunks) > 1:
            self._waves = waves(self.plan.times, self.points.totals[self.chunks[chunk]])
        return self._waves

    def _gain(self, omega1: Floats) -> Complexes:
        """Return the factor of w that depends on ω1 alone."""
        wider = Gaussian(self.plan.probe.width / sqrt(self.narrowing))
        return wider.gain(self.plan.times.step, omega1, self.eta) / self.narrowing

    def _envelope(self, delays: Floats) -> Floats:
        """Return the factor of w that depends on |τ| alone."""
        envelope = np.exp(-0.5 * (delays / self.tau_g) ** 2 / self.narrowing)
        ramp = self.settings.pulse.ramp
        if ramp:
            envelope *= fall(delays, self.plan.all_delays[-1] + self.plan.times.step, ramp)
        return np.asarray(envelope)

    def _kernel(self, number: int, block: Block, term: Terms, test_first: bool) -> _Kernel:
        """Return the traces of one order of the pulses, with all weights but the phases."""
        settings = self.settings
        step = self.plan.times.step
        delays = block.delays[:, None]
        arrivals = delays - self.plan.probe.reach
        late = slice(max(0, int(np.searchsorted(self.t, arrivals.min())) - 1), None)
        t = self.t[late]
        since = t - delays if test_first else t
        weight = window(settings.window, since, settings.time.stop)
        if settings.window.kind != "none":
            weight = np.minimum(weight, fall(t, t[-1], SOFT_END))
        area = step**2 * np.where(delays, 1.0, 0.5) * block.counts[:, None]
        counted = area * self._envelope(delays) * (t >= arrivals)
        if self.last_shift:
            at = -delays if test_first else delays
            growth = self.eta * at - (self.eta + self.last_shift) * since
            counted = counted * np.exp(np.minimum(growth, 50.0))
        weight = weight * counted
        variances = block.variances[term][:, late]
        self.variance[number] += np.einsum("dt,dt,dt", variances, weight, weight)
        values = block.values[term][:, late].real
        last = self._last_values(block, term)[:, None]
        settles = last.any()
        decaying = ((values - last) if settles else values) * weight
        if not test_first:
            phases = np.exp(-1j * np.outer(self.tail_rows / self.narrowing, delays))
            self.tails[number, :, late] += phases.real @ decaying + 1j * (phases.imag @ decaying)
        if not settles:
            return _Kernel(decaying, None)
        # A constant is summed without the window, and beyond the end in closed form.
        return _Kernel(decaying + last * counted, last * counted[:, -1:] / step)

    def _spectra(self, kernel: _Kernel, chunk: int) -> Complexes:
        """Return the sum over t, as (delays, totals)."""
        table = self._waves_of(chunk)[-kernel.values.shape[1] :]
        spectra: Complexes = (kernel.values @ table.view(float)).view(complex)
        if kernel.constant is not None:
            step = self.plan.times.step
            totals = self.points.totals[self.chunks[chunk]]
            z = np.asarray(totals + 1j * (self.eta + self.last_shift), complex)
            spectra += kernel.constant * constant_spectrum(z, step, step) * table[-1]
        return spectra

    def add(self, number: int, block: Block, test_first: Terms, probe_first: Terms) -> None:
        """Add both orders of the pulses, whose phases are exp(+iω1τ) and exp(−iω1τ)."""
        before = self._kernel(number, block, test_first, test_first=True)
        after = self._kernel(number, block, probe_first, test_first=False)
        angles = np.outer(self.points.omega1 / self.narrowing, block.delays)
        cos, sin = np.cos(angles), np.sin(angles)
        for chunk, columns in enumerate(self.chunks):
            since_probe = np.exp(-1j * np.outer(block.delays, self.points.totals[columns]))
            one = self._spectra(before, chunk) * since_probe
            other = self._spectra(after, chunk)
            self._gather(self.sums[number, 0], cos, one + other, columns[0])
            self._gather(self.sums[number, 1], sin, one - other, columns[0])

    def _gather(self, sums: Complexes, factors: Floats, spectra: Complexes, offset: int) -> None:
        """Add Σ_τ factors[ω1, τ]·spectra[τ, Ω] to the `sums` whose total is in this chunk."""
        end = offset + spectra.shape[1]
        if self.is_table:
            sums[:, offset:end] += (factors @ spectra.view(float)).view(complex)
            return
        row, column = self.points.row, self.points.column
        within = np.flatnonzero((column >= offset) & (column < end))
        for some in np.array_split(within, 1 + len(within) * len(spectra) // 2**20):
            sums[some] += (factors[row[some]] * spectra[:, column[some] - offset].T).sum(axis=1)

    def result(self) -> Assembly:
        points = self.points
        step = self.plan.times.step
        sums = self.sums[..., points.row, points.column] if self.is_table else self.sums
        sums = sums.reshape(len(sums), 2, *self.plan.grid.shape)
        sums.imag *= np.where(points.is_negative, -1.0, 1.0)
        first_gain = self._gain(points.first)
        last_gain = self.plan.probe.gain(step, points.last, self.last_shift)
        chi = (sums[:, 0] + 1j * np.sign(points.first) * sums[:, 1]) * first_gain * last_gain
        noise = CREST * np.sqrt(self.variance) * peak(first_gain) * peak(last_gain)
        return Assembly(chi, noise, self._cut_off(), self.tail)

    def _cut_off(self) -> Floats:
        transform = Transform(self.settings, self.plan.times)
        omega = np.unique(self.points.last)
        factors = np.nan_to_num(self._gain(self.tail_rows)) / self.plan.times.step
        phases = factors[:, None] * np.exp(1j * np.outer(self.tail_rows, transform.t))
        integrands = self.tails[..., transform.skipped :] * phases
        return np.array([max(transform(row, omega)[1] for row in rows) for rows in integrands])
