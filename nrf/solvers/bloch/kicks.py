"""Two separate kicks on two bands, in closed form.

The Bloch equation is affine in r, and the same at every time. So each kick is one affine map per k
point whatever its delay, and so is a field-free step E. With d = r − r⁰, the current p samples
after the second kick is J⁰ + Σ_k d·(Eᵀ)ᵖv: for all delays together, one matrix product. The maps
come from the kernel itself, so these traces equal stepped ones up to rounding.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Shape, Times
from nrf.solvers.bloch.two_band import TwoBands
from nrf.solvers.bloch.two_band_kernel import LANES


class _Kick(NamedTuple):
    """A Gaussian pulse in the middle of a window of whole samples."""

    component: int
    width: float
    amplitude: float
    samples: int


class _Crossing(NamedTuple):
    """What a kick does over its window, from equilibrium and to a deviation d."""

    current: Floats  # (samples + 1, axes)
    leaves: Floats  # (k, 3), the d at its end
    reading: Floats  # (samples + 1, axes, k·3), what d at its start adds to the current
    carrying: Floats  # (k, 3, 3), what becomes of that d


def _placed(shape: Shape, amplitude: float, step: float) -> tuple[int, _Kick]:
    """Return the first sample of a pulse's window, and the pulse as seen from there."""
    half = ceil((shape.stop - shape.start) / (2 * step) - 1e-6)
    return round(shape.centre / step) - half, _Kick(
        shape.component, shape.width, amplitude, 2 * half
    )


def separate_kicks(field: Field, times: Times) -> list[tuple[int, _Kick]]:
    """Return the two kicks of a field in order of time, or nothing if it is not two such."""
    plain = all(
        shape.stop < inf
        and not (shape.omega or shape.growth or shape.ramp or shape.sine)
        and abs(shape.centre / times.step - round(shape.centre / times.step)) < 1e-9
        for shape, _ in field.terms
    )
    if len(field.terms) != 2 or not plain:
        return []
    kicks = sorted(_placed(*term, times.step) for term in field.terms)
    (begins, first), (follows, _) = kicks
    return (
        kicks if times.first <= begins <= follows - first.samples and follows < times.last else []
    )


class Delays:
    def __init__(self, bands: TwoBands[Floats], times: Times, dt: float) -> None:
        self.bands, self.times, self.count = bands, times, times.substeps(dt)
        self.dt = times.step / self.count
        self.crossing = lru_cache(maxsize=32)(self._crossing)
        self.ringing = lru_cache(maxsize=6)(self._ringing)

    def _crossing(self, kick: _Kick) -> _Crossing:
        bands, count = self.bands, self.count
        s = (
            np.arange(2 * count * kick.samples + 1) * (self.dt / 2)
            - kick.samples / 2 * self.times.step
        )
        a = kick.amplitude * np.exp(-0.5 * (s / kick.width) ** 2)
        angles = np.outer(a, bands.bonds[:, kick.component])
        phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(s), -1)
        tables = np.stack([bands.blocks(row * (2 * self.dt)) for row in bands.rows], axis=1)
        ground = bands.ground_state(bands.blocks(sum(bands.rows[1::2], bands.rows[0])))
        states = np.repeat(np.eye(4, 3), LANES, axis=1)[:, None] + ground  # r⁰ + x, y, z, and r⁰
        history, unused = [states.copy()], np.zeros((2, phases.shape[1]))
        for sample in range(kick.samples):
            stretch = phases[2 * count * sample : 2 * count * (sample + 1) + 1]
            for state in states:
                bands.kernel(state, tables, stretch, bands.gamma * self.dt, count, unused)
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
        return _Crossing(current, r[-1, 3] - r[0, 3], reading, linear[-1].transpose(1, 2, 0))

    @cached_property
    def _idle(self) -> _Crossing:
        return self._crossing(_Kick(0, 1.0, 0.0, 1))

    def _powers(self, matrices: Floats, vectors: Floats) -> Floats:
        """Return matrixᵖ·vector for every p up to the number of samples, as (p, …, k·3)."""
        found = np.empty((self.times.size, *vectors.shape))
        found[0], rows = vectors, np.ascontiguousarray(matrices.transpose(2, 0, 1))
        for p in range(1, len(found)):
            last = found[p - 1]
            found[p] = rows[0] * last[..., :1] + rows[1] * last[..., 1:2] + rows[2] * last[..., 2:]
        return found.reshape(*found.shape[:-2], -1)

    @cached_property
    def _readout(self) -> Floats:
        """(Eᵀ)ᵖ v, as (p, axes, k·3)."""
        v = self._idle.reading[0]
        return self._powers(self._idle.carrying.swapaxes(1, 2), v.reshape(len(v), -1, 3))

    def _ringing(self, kick: _Kick) -> tuple[Floats, Floats]:
        """Return d at every sample after a lone kick, and its whole current from its start."""
        crossing = self.crossing(kick)
        after = self._idle.current[0] + self._readout[1:] @ crossing.leaves.ravel()
        return self._powers(self._idle.carrying, crossing.leaves), np.vstack(
            [crossing.current, after]
        )

    def currents(self, pairs: Sequence[list[tuple[int, _Kick]]]) -> Floats:
        """Return the current for each pair of kicks, as (pairs, times, axes)."""
        times, resting = self.times, self._idle.current[0]
        found = np.empty((len(pairs), times.size, len(resting)))
        alike = defaultdict(list)
        for number, ((begins, first), (follows, second)) in enumerate(pairs):
            alike[begins, first, second].append((number, follows))
        for (begins, first, second), members in alike.items():
            (deviations, alone), crossing = self.ringing(first), self.crossing(second)
            d = deviations[[follows - begins - first.samples for _, follows in members]]
            during = crossing.current + np.tensordot(d, crossing.reading, (1, 2))
            d = np.einsum(
                "kxi,mki->mkx", crossing.carrying, d.reshape(len(d), -1, 3), optimize=True
            )
            longest = times.last - min(follows for _, follows in members)
            readout = self._readout[1 : longest + 1]
            after = resting + np.tensordot(
                (d + crossing.leaves).reshape(len(d), -1), readout, (1, 2)
            )
            quiet = np.broadcast_to(resting, (begins - times.first, len(resting)))
            for row, (number, follows) in enumerate(members):
                parts = quiet, alone[: follows - begins], during[row], after[row]
                found[number] = np.concatenate(parts)[: times.size]
        return found
