"""Windows, and the Fourier transform from a mixed trace to χ."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil, sqrt
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak, rms
from nrf.core.fields import Times, smooth_step
from nrf.protocols.settings import Settings, Window

DEFAULT_FALL = 0.5
SHARP_REACH = 1.3
SHARP_SAMPLES = 12
_TAIL = 0.2  # the last part of a trace, from which its missing rest is estimated
_FREQUENCIES_AT_ONCE = 2048


class Fourier:
    """Σ_j step·exp(+iωt_j)·samples[…, j] for each ω.

    The times are cut into √N runs of √N, so that only 2√N phases per ω are needed.
    """

    def __init__(self, times: Times, omega: Floats) -> None:
        self.times = times
        self.length = ceil(sqrt(times.size))
        self.parts = np.array_split(omega, ceil(len(omega) / _FREQUENCIES_AT_ONCE))
        self._phases = lru_cache(maxsize=1)(self._phases_of)

    def _phases_of(self, part: int) -> tuple[Any, Any]:
        step = self.times.step
        omega = self.parts[part]
        starts = step * np.arange(self.times.first, self.times.last + 1, self.length)
        within = step * np.arange(self.length)
        return np.exp(1j * np.outer(within, omega)), step * np.exp(1j * np.outer(starts, omega))

    def __call__(self, samples: Complexes | Floats) -> Complexes:
        padding = [(0, 0)] * (samples.ndim - 1) + [(0, -self.times.size % self.length)]
        runs = np.pad(samples, padding).reshape(*samples.shape[:-1], -1, self.length)
        phases = map(self._phases, range(len(self.parts)))
        return np.concatenate([np.einsum("...rw,rw->...w", runs @ a, b) for a, b in phases], -1)


def waves(times: Times, omega: Floats) -> Complexes:
    """Return exp(iωt) as (times, frequencies), from the phases of √N runs of √N times."""
    length = ceil(sqrt(times.size))
    starts = np.exp(1j * np.outer(times.values[::length], omega))
    within = np.exp(1j * np.outer(times.step * np.arange(length), omega))
    return np.asarray(starts[:, None] * within).reshape(-1, len(omega))[: times.size]


def window(section: Window, t: Floats, stop: float) -> Floats:
    """Return the window at the times `t`. The exponential one is a shift of ωn instead."""
    if section.tau_w:
        return np.exp(-0.5 * (t / section.tau_w) ** 2)
    if section.kind == "plateau":
        return fall(t, stop, section.fall or DEFAULT_FALL)
    return np.ones_like(t)


def fall(t: Floats, stop: float, fraction: float) -> Floats:
    """Return 1, falling smoothly to 0 over the last `fraction` of the time from 0 to `stop`."""
    left = np.asarray(np.clip((stop - t) / (fraction * stop), 0.0, 1.0))
    is_falling = left < 1
    left[is_falling] = smooth_step(left[is_falling])
    return left


def constant_spectrum(z: Complexes, start: Floats | float, step: float) -> Complexes:
    """Return Σ step·exp(izt) over t = start, start + step, … for ever; NaN at its pole z = 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        total = -step * np.exp(1j * z * start) / np.expm1(1j * z * step)
    return np.where(np.abs(z) * step > 1e-12, total, complex(np.nan, np.nan))


def sudden_start(detuning: Floats, step: float) -> Complexes:
    """Return what to add to the weights of the first samples of a function that begins with a jump.

    For exp(−iνt), the sum over t ≥ 0 then gives the integral with exp(i·detuning·t), as long as
    |ν|·step is within `SHARP_REACH`. This is Gregory's rule, fitted over that band in place of ν =
    0. The result has the shape (detuning, samples).
    """
    angles = np.pi * (np.arange(40) + 0.5) / 40
    nu = SHARP_REACH * np.r_[np.cos(angles), np.cos(angles) - 0.5j * np.sin(angles)]  # also damped
    x = np.clip(detuning * step, -np.pi, np.pi)[:, None] - nu
    x = np.where(np.abs(x) < 1e-4, 1e-4, x)
    missing = 1j / x - 0.5 - 0.5j / np.tan(x / 2)
    return np.asarray(
        missing @ np.linalg.pinv(np.exp(-1j * np.outer(np.arange(SHARP_SAMPLES), nu)))
    )


class Transform:
    """χ̄(z1, …, zn) = ∫dt exp(i Σz t) w(t) M(t) / f(zn), the paper's Eq. (4).

    It begins at the probe's arrival. Earlier, M holds only noise, which a complex z would blow up.
    """

    def __init__(self, settings: Settings, times: Times) -> None:
        self.probe = settings.pulse.probe
        arrival = ceil(-self.probe.reach / times.step)
        self.skipped = max(arrival - times.first, 0)
        self.times = times._replace(first=times.first + self.skipped)
        self.t = self.times.values
        shifts = settings.imaginary_parts
        self.last_shift = shifts[-1]
        windowed = window(settings.window, self.t, settings.time.stop)
        self.damped = np.exp(-sum(shifts) * self.t)
        self.shift = sum(shifts)
        self.weight = windowed * self.damped
        self.ending = 1 - fall(self.t, self.t[-1], 2 * _TAIL)
        self._tables = lru_cache(maxsize=1)(self._tables_for)  # rows mostly share their ωn

    def integrand(self, mixed: Complexes | Floats, tested: Sequence[float]) -> Complexes:
        """Return all of the integrand that does not depend on ωn."""
        phase: Complexes = np.exp(1j * sum(tested) * self.t)
        return phase * mixed[self.skipped :] * self.weight

    def of_constant(self, tested: Sequence[float], omega: Floats) -> Complexes:
        """Return the χ of a mixed trace that is 1 from the probe's arrival on."""
        z = np.asarray(sum(tested) + omega + 1j * self.shift, complex)
        return constant_spectrum(z, self.t[0], self.times.step) * self.gain(omega)

    def _tables_for(self, frequencies: bytes, carrier: float) -> tuple[Fourier, Complexes]:
        omega = np.frombuffer(frequencies)
        gain = self.probe.gain(self.times.step, omega - carrier, self.last_shift)
        return Fourier(self.times, omega), gain

    def gain(self, omega: Floats, carrier: float = 0.0) -> Complexes:
        return self._tables(omega.tobytes(), carrier)[1]

    def __call__(
        self, integrand: Complexes, omega: Floats, carrier: float = 0.0
    ) -> tuple[Complexes, float]:
        """Return χ, and an estimate of the most that the missing end of the trace would add."""
        fourier, gain = self._tables(omega.tobytes(), carrier)
        values, tail = fourier(np.stack([integrand, integrand * self.ending])) * gain
        return values, peak(tail) * _missing_rest(integrand)


def _missing_rest(integrand: Complexes) -> float:
    """Return the rest of a geometric decay, in units of the last stretch that was seen."""
    length = max(1, round(_TAIL * len(integrand)))
    earlier = rms(integrand[-2 * length : -length])
    last = rms(integrand[-length:])
    ratio = min(last / earlier, 0.75) if earlier else 0.0
    return ratio / (1 - ratio)
