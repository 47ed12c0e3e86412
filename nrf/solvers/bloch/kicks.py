"""Two separate kicks on two bands, in closed form.

The Bloch equation is affine in r, and the same at every time. So each kick is one affine map per k
point whatever its delay, and so is a field-free step E. With d = r − r⁰, the current p samples
after the second kick is J⁰ + Σ_k d·(Eᵀ)ᵖv: for all delays together, one matrix product. The maps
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


class _Kick(NamedTuple):
    """A Gaussian pulse in the middle of a window of whole samples."""

    component: int
    width: float
    amplitude: float
    samples: int


class _Crossing(NamedTuple):
    """What a kick does over its window, from equilibrium and to a deviation d."""

    current: Floats  # (samples + 1, axes)
    leaves: Floats  # (k·3,), the d at its end
    reading: Floats  # (samples + 1, axes, k·3), what d at its start adds to the current
    carrying: Floats  # (k, 3, 3), what becomes of that d


@lru_cache(maxsize=256)
def _placed(shape: Shape, amplitude: float, step: float) -> tuple[int, _Kick] | None:
    """Return the first sample of a kick's window and the kick as seen from there, if it is one."""
    centre = round(shape.centre / step)
    modulated = shape.omega or shape.growth or shape.ramp or shape.sine
    if shape.stop == inf or modulated or abs(shape.centre / step - centre) >= 1e-9:
        return None
    half = ceil((shape.stop - shape.start) / (2 * step) - 1e-6)
    return centre - half, _Kick(shape.component, shape.width, amplitude, 2 * half)


def separate_kicks(field: Field, times: Times) -> list[tuple[int, _Kick]]:
    """Return the two kicks of a field in order of time, or nothing if it is not two such."""
    kicks = sorted(kick for term in field.terms if (kick := _placed(*term, times.step)))
    if not len(kicks) == len(field.terms) == 2:
        return []
    (begins, first), (follows, _) = kicks
    apart = times.first <= begins <= follows - first.samples
    return kicks if apart and follows < times.last else []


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
    parts = (table[p : p + _COLUMNS].reshape(-1, d.shape[1]) for p in range(0, samples, _COLUMNS))
    products = np.concatenate([tiles @ part.T for part in parts], axis=2)
    return products.reshape(len(tiles) * _ROWS, -1, table.shape[1])[: len(d)]


def _tabulated(most: int) -> Callable[[Method], Method]:
    """Keep the `most` latest results of a method of `Delays` with its bands, for all threads."""
    kept = WeakKeyDictionary[TwoBands[Floats], dict[Any, Any]]()

    def decorate(method: Method) -> Method:
        def look_up(self: "Delays", *kick: _Kick) -> Any:
            with _TABULATING:
                known, key = kept.setdefault(self.bands, {}), (self.times, self.dt, *kick)
                known[key] = known.pop(key) if key in known else method(self, *kick)
                if len(known) > most:
                    del known[next(iter(known))]
                return known[key]

        return cast(Method, look_up)

    return decorate


class Delays:
    def __init__(self, bands: TwoBands[Floats], times: Times, dt: float) -> None:
        self.bands, self.times, self.count = bands, times, times.substeps(dt)
        self.dt = times.step / self.count

    @_tabulated(32)
    def _crossing(self, kick: _Kick) -> _Crossing:
        bands, count = self.bands, self.count
        s = np.arange(-count * kick.samples, count * kick.samples + 1) * (self.dt / 2)
        a = kick.amplitude * np.exp(-0.5 * (s / kick.width) ** 2)
        angles = np.outer(a, bands.bonds[:, kick.component])
        phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(s), -1)
        tables, ground = bands.tables(self.dt), bands.ground_state()
        states = np.repeat(np.eye(4, 3), LANES, axis=1)[:, None] + ground  # r⁰ + x, y, z, and r⁰
        history, unused = [states.copy()], np.zeros((1, 2, phases.shape[1]))
        for sample in range(kick.samples):
            stretch = phases[2 * count * sample : 2 * count * (sample + 1) + 1]
            for state in states:
                advance((state,), tables, stretch, bands.gamma * self.dt, count, unused)
            history.append(states.copy())
        r: Floats = np.reshape(history, (-1, 4, len(ground), 3, LANES)).swapaxes(3, 4)
        r = r.reshape(len(history), 4, -1, 3)
        linear, sampled = r[:, :3] - r[:, 3:], phases[:: 2 * count]
        cos, sin, rows = sampled[:, ::2], sampled[:, 1::2], np.array(bands.rows[1:])
        # J = Σ_k r·v + the part of the identity, with v = Σ_b d_b (C_b sin − S_b cos).
        factors = np.stack([sin, -cos], axis=-1).reshape(len(sampled), -1)
        along = factors[:, None] * np.repeat(bands.bonds, 2, axis=0).T
        v = np.tensordot(along, rows, 1) * bands.per_volume
        current = np.einsum("sakx,skx->sa", v, r[:, 3]) + along @ bands.scalar_terms
        reading = np.einsum("sakx,sikx->saki", v, linear).reshape(*v.shape[:2], -1)
        carrying = np.ascontiguousarray(linear[-1].transpose(1, 2, 0))
        return _Crossing(current, (r[-1, 3] - r[0, 3]).ravel(), reading, carrying)

    @property
    def _idle(self) -> _Crossing:
        return self._crossing(_Kick(0, 1.0, 0.0, 1))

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
    def _ringing(self, kick: _Kick) -> tuple[Floats, Floats]:
        """Return d at every sample after a lone kick, and its whole current from its start."""
        crossing, idle = self._crossing(kick), self._idle
        after = idle.current[0] + self._readout() @ crossing.leaves
        return self._powers(idle.carrying, crossing.leaves), np.vstack([crossing.current, after])

    def currents(self, pairs: Sequence[list[tuple[int, _Kick]]]) -> Floats:
        """Return the current for each pair of kicks, as (pairs, times, axes)."""
        times, resting, readout = self.times, self._idle.current[0], self._readout()
        found = np.empty((len(pairs), times.size, len(resting)))
        d, ends = np.empty((len(pairs), readout.shape[2])), np.empty(len(pairs), int)
        alike = defaultdict(list)
        for number, ((begins, first), (follows, second)) in enumerate(pairs):
            alike[begins - times.first, first, second].append((number, follows - times.first))
        for (begins, first, second), members in alike.items():
            (deviations, alone), crossing = self._ringing(first), self._crossing(second)
            numbers, starts = np.transpose(members)
            met = deviations[starts - begins - first.samples]
            during = crossing.current + _read(met, crossing.reading, second.samples + 1)
            _apply(crossing.carrying, met, met)
            d[numbers], ends[numbers] = met + crossing.leaves, starts + second.samples + 1
            found[numbers, :begins], found[numbers, begins:] = resting, alone[: times.size - begins]
            for (number, start), each in zip(members, during, strict=True):
                found[number, start : start + len(each)] = each[: times.size - start]
        after = resting + _read(d, readout, max(1, times.size - ends.min()))
        for trace, end, each in zip(found, ends.tolist(), after, strict=True):
            trace[end:] = each[: len(trace[end:])]
        return found
