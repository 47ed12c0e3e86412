"""Windows, and the Fourier transform from a mixed trace to χ."""

from collections.abc import Sequence
from math import ceil, sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Times, smooth_step
from nrf.method import pulses
from nrf.method.mixing import peak, rms
from nrf.spec.method import Window
from nrf.spec.schema import Spec, settled

DEFAULT_FALL = 0.5
_TAIL = 0.2  # the last part of a trace, from which its missing rest is estimated
_FREQUENCIES_AT_ONCE = 2048


def fourier(samples: Complexes | Floats, times: Times, omega: Floats) -> Complexes:
    """Return Σ_j step·exp(+iωt_j)·samples[…, j] for each ω.

    The times are cut into √N runs of √N, so that only 2√N phases per ω are computed and held.
    """
    length = ceil(sqrt(times.size))
    padding = [(0, 0)] * (samples.ndim - 1) + [(0, -times.size % length)]
    runs = np.pad(samples, padding).reshape(*samples.shape[:-1], -1, length)
    within = times.step * np.arange(length)
    starts = times.step * (times.first + length * np.arange(runs.shape[-2]))
    parts = [
        np.einsum(
            "...rw,rw->...w",
            runs @ np.exp(1j * np.outer(within, part)),
            np.exp(1j * np.outer(starts, part)),
        )
        for part in np.array_split(omega, ceil(len(omega) / _FREQUENCIES_AT_ONCE))
    ]
    return np.asarray(times.step * np.concatenate(parts, axis=-1))


def window(section: Window, t: Floats, stop: float) -> Floats:
    """Return the window at the times `t`. The exponential one is a shift of ωn instead."""
    if section.kind == "gaussian":
        return np.exp(-0.5 * (t / settled(section.tau_w)) ** 2)
    if section.kind == "plateau":
        return fall(t, stop, section.fall or DEFAULT_FALL)
    return np.ones_like(t)


def fall(t: Floats, stop: float, fraction: float) -> Floats:
    """Return 1, falling smoothly to 0 over the last `fraction` of the time from 0 to `stop`."""
    return smooth_step(np.clip((stop - t) / (fraction * stop), 0.0, 1.0))


def imaginary_parts(spec: Spec) -> list[float]:
    """Return how far above the real axis each frequency of χ lies."""
    eta = spec.response.eta or 0.0
    return [eta] * (spec.response.order - 1) + [eta + (spec.window.rate or 0.0)]


def probe_gain(tau_f: float, step: float, omega: Floats, shift: float) -> Complexes:
    """Return 1/f(ω + i·shift), or NaN where traces sampled at `step` hold nothing about ω."""
    usable = (pulses.probe_weight(tau_f, omega) > 1e-12) & (np.abs(omega) * step < np.pi)
    z = np.where(usable, omega, 0.0) + 1j * shift
    return np.where(usable, 1 / pulses.probe_spectrum(tau_f, z), complex(np.nan, np.nan))


class Transform:
    """χ̄(z1, …, zn) = ∫dt exp(i Σz t) w(t) M(t) / f(zn), from the probe's arrival on.

    Earlier, M holds nothing but noise, which a complex frequency would blow up.
    """

    def __init__(self, spec: Spec, times: Times) -> None:
        self.tau_f = settled(spec.pulse.tau_f)
        arrival = ceil(pulses.probe(self.tau_f, 0).start / times.step)
        self.skipped = max(arrival - times.first, 0)
        self.times = times._replace(first=times.first + self.skipped)
        self.t = self.times.values
        shifts = imaginary_parts(spec)
        self.last_shift = shifts[-1]
        windowed = window(spec.window, self.t, settled(spec.time.stop))
        self.weight = windowed * np.exp(-sum(shifts) * self.t)
        self.ending = 1 - fall(self.t, self.t[-1], 2 * _TAIL)

    def integrand(self, mixed: Complexes | Floats, tested: Sequence[float]) -> Complexes:
        """Return all of the integrand that does not depend on ωn."""
        phase: Complexes = np.exp(1j * sum(tested) * self.t)
        return phase * mixed[self.skipped :] * self.weight

    def gain(self, omega: Floats) -> Complexes:
        return probe_gain(self.tau_f, self.times.step, omega, self.last_shift)

    def __call__(self, integrand: Complexes, omega: Floats) -> tuple[Complexes, float]:
        """Return χ, and an estimate of the most that the missing end of the trace would add."""
        both = np.stack([integrand, integrand * self.ending])
        values, tail = fourier(both, self.times, omega) * self.gain(omega)
        return values, peak(tail) * _unseen(integrand)


def _unseen(integrand: Complexes) -> float:
    """Return the rest of a geometric decay, in units of the last stretch that was seen."""
    length = max(1, round(_TAIL * len(integrand)))
    earlier, last = rms(integrand[-2 * length : -length]), rms(integrand[-length:])
    ratio = min(last / earlier, 0.75) if earlier else 0.0
    return ratio / (1 - ratio)
