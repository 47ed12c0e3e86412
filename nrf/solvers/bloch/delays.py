"""Two separate Gaussian pulses on two bands, in closed form for all their delays.

The Bloch equation is affine in r, and the same at every time. So each pulse is one affine map per k
point whatever its delay, and so is a field-free step E. With d = r − r⁰, the current p samples
after the second pulse is J⁰ + Σ_k d·(Eᵀ)ᵖv: for all delays together, one matrix product. The maps
come from the kernel itself, so these traces equal stepped ones up to rounding.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import ceil, inf
from threading import RLock
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.compiled import compiled
from nrf.core.fields import Field, Shape, Times
from nrf.solvers.bloch.two_band import TwoBands
from nrf.solvers.bloch.two_band_kernel import LANES, advance

Method = TypeVar("Method", bound=Callable[..., Any])

_ROWS, _COLUMNS = 64, 256  # of each matrix product
_TABULATING = RLock()


class _Pulse(NamedTuple):
    """A Gaussian pulse in the middle of a window of whole samples."""

    component: int
    width: float
    amplitude: float
    samples: int


class _Crossing(NamedTuple):
    """What a pulse does over its window, from equilibrium and to a deviation d."""

    current: Floats  # (samples + 1, axes)
    leaves: Floats  # (k·3,), the d at its end
    reading: Floats  # (samples + 1, axes, k·3), what d at its start adds to the current
    carrying: Floats  # (k, 3, 3), what becomes of that d


@lru_cache(maxsize=256)
def _placed(shape: Shape, amplitude: float, step: float) -> tuple[int, _Pulse] | None:
    """Return the first sample of a plain Gaussian's window, and the pulse as seen from there."""
    centre = round(shape.centre / step)
    modulated = shape.omega or shape.growth or shape.ramp or shape.sine
    if shape.stop == inf or modulated or abs(shape.centre / step - centre) >= 1e-9:
        return None
    half = ceil((shape.stop - shape.start) / (2 * step) - 1e-6)
    return centre - half, _Pulse(shape.component, shape.width, amplitude, 2 * half)


def separate_pulses(field: Field, times: Times) -> list[tuple[int, _Pulse]]:
    """Return the two pulses of a field in order of time, or nothing if it is not two such."""
    placed = [_placed(shape, amplitude, times.step) for shape, amplitude in field.terms]
    pulses = sorted(each for each in placed if each)
    if not len(pulses) == len(placed) == 2:
        return []
    (begins, first), (follows, _) = pulses
    is_apart = times.first <= begins <= follows - first.samples
    return pulses if is_apart and follows < times.last else []


@compiled()
def _apply(matrices: Floats, vectors: Floats, out: Floats) -> None:
    """Set out[n] = matrix·vectors[n] at each k, for one n after the other. Both are (n, k·3)."""
    for n in range(len(vectors)):
        for k, m in enumerate(matrices):
            x, y, z = vectors[n, 3 * k], vectors[n, 3 * k + 1], vectors[n, 3 * k + 2]
            for i in range(3):
                out[n, 3 * k + i] = m[i, 0] * x + m[i, 1] * y + m[i, 2] * z


def _read(d: Floats, table: Floats, samples: int) -> Floats:
    """Return d·table as (len(d), samples or more, axes), for a table of (samples, axes, k·3).

    BLAS rounds by the shape of a product. So the shapes are fixed, whatever d and `samples` are.
    """
    tiles = np.pad(d, [(0, -len(d) % _ROWS), (0, 0)]).reshape(-1, _ROWS, d.shape[1])
    axes = table.shape[1]
    rows = table[: samples + -samples % _COLUMNS].reshape(-1, d.shape[1])
    products = np.empty((len(tiles), _ROWS, len(rows)))
    for first in range(0, len(rows), _COLUMNS * axes):
        part = slice(first, first + _COLUMNS * axes)
        np.matmul(tiles, rows[part].T, out=products[..., part])
    return products.reshape(len(tiles) * _ROWS, -1, axes)[: len(d)]


def _tabulated(most: int) -> Callable[[Method], Method]:
    """Keep the `most` latest results of a method of `Delays` with its bands, for all threads."""
    kept = WeakKeyDictionary[TwoBands[Floats], dict[Any, Any]]()

    def decorate(method: Method) -> Method:
        def look_up(self: "Delays", *pulse: _Pulse) -> Any:
            with _TABULATING:
                known = kept.setdefault(self.bands, {})
                key = self.times, self.dt, *pulse
                known[key] = known.pop(key) if key in known else method(self, *pulse)
                if len(known) > most:
                    del known[next(iter(known))]
                return known[key]

        return cast(Method, look_up)

    return decorate


class Delays:
    """The currents under pairs of separate pulses, from tables that all pairs share."""

    def __init__(self, bands: TwoBands[Floats], times: Times, dt: float) -> None:
        self.bands = bands
        self.times = times
        self.count = times.substeps(dt)
        self.dt = times.step / self.count

    def _stepped(self, phases: Floats, samples: int) -> Floats:
        """Return r[sample, start, k, 3] under a pulse, from r⁰ + x, r⁰ + y, r⁰ + z, and r⁰."""
        bands = self.bands
        tables = bands.tables(self.dt)
        ground = bands.ground_state()
        states = np.repeat(np.eye(4, 3), LANES, axis=1)[:, None] + ground
        history = [states.copy()]
        unused = np.zeros((1, 2, phases.shape[1]))
        for sample in range(samples):
            stretch = phases[2 * self.count * sample : 2 * self.count * (sample + 1) + 1]
            for state in states:
                advance((state,), tables, stretch, bands.gamma * self.dt, self.count, unused)
            history.append(states.copy())
        r = np.reshape(history, (-1, 4, len(ground), 3, LANES)).swapaxes(3, 4)
        return r.reshape(len(history), 4, -1, 3)

    @_tabulated(32)
    def _crossing(self, pulse: _Pulse) -> _Crossing:
        bands = self.bands
        steps = self.count * pulse.samples
        s = np.arange(-steps, steps + 1) * (self.dt / 2)
        a = pulse.amplitude * np.exp(-0.5 * (s / pulse.width) ** 2)
        angles = np.outer(a, bands.bonds[:, pulse.component])
        phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(s), -1)
        r = self._stepped(phases, pulse.samples)
        linear = r[:, :3] - r[:, 3:]
        # J = Σ_k r·v + the part of the identity, with v = Σ_b d_b (C_b sin − S_b cos).
        sampled = phases[:: 2 * self.count]
        cos, sin = sampled[:, ::2], sampled[:, 1::2]
        factors = np.stack([sin, -cos], axis=-1).reshape(len(sampled), -1)
        along = factors[:, None] * np.repeat(bands.bonds, 2, axis=0).T
        v = np.tensordot(along, np.array(bands.rows[1:]), 1) * bands.per_volume
        current = np.einsum("sakx,skx->sa", v, r[:, 3]) + along @ bands.scalar_terms
        reading = np.einsum("sakx,sikx->saki", v, linear).reshape(*v.shape[:2], -1)
        carrying = np.ascontiguousarray(linear[-1].transpose(1, 2, 0))
        return _Crossing(current, (r[-1, 3] - r[0, 3]).ravel(), reading, carrying)

    @property
    def _idle(self) -> _Crossing:
        """One sample with no field: the step E."""
        return self._crossing(_Pulse(0, 1.0, 0.0, 1))

    def _powers(self, matrices: Floats, vector: Floats) -> Floats:
        """Return matrixᵖ·vector for every p up to the number of samples, as (p, k·3)."""
        found = np.empty((self.times.size, len(vector)))
        found[0] = vector
        _apply(np.ascontiguousarray(matrices), found[:-1], found[1:])
        return found

    @_tabulated(1)
    def _readout(self) -> Floats:
        """Return (Eᵀ)ᵖ v from p = 1 on, as (p, axes, k·3)."""
        transposed = self._idle.carrying.swapaxes(1, 2)
        return np.stack([self._powers(transposed, v)[1:] for v in self._idle.reading[0]], axis=1)

    @_tabulated(6)
    def _ringing(self, pulse: _Pulse) -> tuple[Floats, Floats]:
        """Return d at every sample after a lone pulse, and its whole current from its start."""
        crossing, idle = self._crossing(pulse), self._idle
        after = idle.current[0] + self._readout() @ crossing.leaves
        return self._powers(idle.carrying, crossing.leaves), np.vstack([crossing.current, after])

    def currents(self, pairs: Sequence[list[tuple[int, _Pulse]]]) -> Floats:
        """Return the current for each pair of pulses, as (pairs, times, axes)."""
        times = self.times
        resting = self._idle.current[0]
        readout = self._readout()
        found = np.empty((len(pairs), times.size, len(resting)))
        d = np.empty((len(pairs), readout.shape[2]))  # at the end of the second pulse
        ends = np.empty(len(pairs), int)  # the first sample after that
        alike = defaultdict(list)
        for number, ((begins, first), (follows, second)) in enumerate(pairs):
            alike[begins - times.first, first, second].append((number, follows - times.first))
        for (begins, first, second), members in alike.items():
            deviations, alone = self._ringing(first)
            crossing = self._crossing(second)
            numbers, starts = np.transpose(members)
            met = deviations[starts - begins - first.samples]
            during = crossing.current + _read(met, crossing.reading, second.samples + 1)
            _apply(crossing.carrying, met, met)
            d[numbers] = met + crossing.leaves
            ends[numbers] = starts + second.samples + 1
            found[numbers, :begins] = resting
            found[numbers, begins:] = alone[: times.size - begins]
            for (number, start), each in zip(members, during, strict=True):
                found[number, start : start + len(each)] = each[: times.size - start]
        after = _read(d, readout, max(1, times.size - ends.min()))
        after += resting
        for trace, end, each in zip(found, ends.tolist(), after, strict=True):
            trace[end:] = each[: len(trace[end:])]
        return found
