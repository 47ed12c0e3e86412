"""The tables that the two-band kernels read, and the current from what they return."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from math import floor, inf
from typing import Generic

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Field, Real, Times
from nrf.core.precision import Extended, Precision
from nrf.models.tight_binding.lattice import PAULI, Lattice
from nrf.solvers.bloch import two_band_kernel, two_band_kernel_dd
from nrf.solvers.bloch.two_band_kernel import LANES
from nrf.solvers.stepping import evolve_sharing

# The sum over k is taken in fixed parts, so its rounding is the same for any number of threads.
_PARTS = 64


class TwoBands(Generic[Real]):
    """A two-band insulator at the points `k`, as H = h·τ + e, where

        h(k − A) = h0 + Σ_b [C_b cos(d_b·A) + S_b sin(d_b·A)].

    The current is then J = −r·∂h/∂A = Σ_b d_b [r·C_b sin(d_b·A) − r·S_b cos(d_b·A)], and the
    same with 1 for r and the terms of e for C_b and S_b. Each point counts with `weight`.
    """

    def __init__(
        self, lattice: Lattice, k: Floats, weight: float, gamma: float, precision: Precision[Real]
    ) -> None:
        self.precision: Precision[Real] = precision
        self.extended = isinstance(precision, Extended)
        self.kernel = two_band_kernel_dd.advance if self.extended else two_band_kernel.advance
        local, self.bonds, matrices = lattice.by_bond
        self.gamma, self.per_volume = gamma, weight
        # The last block is filled up with points that sit still and carry no current.
        padding = ((0, -len(k) % LANES), (0, 0))
        real = np.pad(np.ones((len(k), 1)), padding)
        idle = (1 - real) * [0.0, 0.0, lattice.survey.gap / 2]
        onsite = np.einsum("amn,nm->a", PAULI, local).real / 2
        self.rows: list[Real] = [
            self.precision.number(real * onsite + idle)
        ]  # h0, C_0, S_0, …: (k, 3)
        for bond, matrix in zip(self.bonds, matrices, strict=True):
            hopping = np.einsum("amn,nm->a", PAULI, matrix) * real
            cos, sin = self.precision.cos_sin(
                self.precision.number(np.pad((k @ bond)[:, None], padding))
            )
            self.rows.append(cos * hopping.real - sin * hopping.imag)
            self.rows.append(sin * hopping.real + cos * hopping.imag)
        scalars = np.exp(1j * k @ self.bonds.T).sum(axis=0) * np.trace(matrices, axis1=1, axis2=2)
        self.scalar_terms = weight * np.column_stack([scalars.real, scalars.imag]).ravel()

    def currents(
        self, fields: Sequence[Field], times: Times, dt: float, threads: int
    ) -> list[Floats]:
        """Return each field's current, `stored`, with shape (times, components)."""
        count = times.substeps(dt)
        dt = times.step / count
        tables = np.stack([self.blocks(row * (2 * dt)) for row in self.rows], axis=1)
        initial = self.ground_state(self.blocks(sum(self.rows[1::2], self.rows[0])))
        edges = np.linspace(0, len(initial), min(_PARTS, len(initial)) + 1).astype(int)

        tabulate = self.precision.tabulator(dt)
        maps = cache(lambda: self.field_free_maps(initial, tables, dt, count))

        pool: ThreadPoolExecutor = ThreadPoolExecutor(threads)

        def cross(state: Floats, field: Field, stretch: Times, coasting: bool) -> Floats:
            angles: list[Real] = [tabulate(field, stretch, bond) for bond in self.bonds]
            factors: list[Real] = [f for angle in angles for f in self.precision.cos_sin(angle)]
            phases: Floats = np.stack([self.precision.stored(factor) for factor in factors], axis=1)
            leaps = maps() if coasting else None

            def advance_part(first: int, last: int) -> Real:
                overlaps = np.zeros((stretch.size, *phases.shape[1:]))
                part = slice(first, last)
                if leaps is None:
                    self.kernel(state[part], tables[part], phases, self.gamma * dt, count, overlaps)
                else:
                    two_band_kernel.coast(state[part], tables[part], leaps[part], overlaps)
                return self.precision.loaded(overlaps)

            parts = iter((pool.map if threads > 1 else map)(advance_part, edges[:-1], edges[1:]))
            overlaps = sum(parts, next(parts)) * (self.per_volume / (2 * dt))
            if self.scalar_terms.any():
                overlaps = overlaps + self.scalar_terms
            return self.precision.stored(
                self.current(overlaps, self.precision.loaded(phases[:: 2 * count]))
            )

        def advance(state: Floats, field: Field, stretch: Times) -> Floats:
            end = max((shape.stop for shape, _ in field.terms), default=inf) / times.step
            if self.extended or end + 1 >= stretch.last:
                return cross(state, field, stretch, False)
            free = floor(max(end + 1, stretch.first))  # the first sample after the last pulse
            if free == stretch.first:
                return cross(state, field, stretch, True)
            driven = cross(state, field, stretch._replace(last=free), False)
            rest = cross(state, field, stretch._replace(first=free), True)
            return np.concatenate([driven, rest[1:]])

        with pool:
            return evolve_sharing(fields, times, dt, initial, advance)

    def field_free_maps(self, ground: Floats, tables: Floats, dt: float, count: int) -> Floats:
        """Return the `maps` of `two_band_kernel.coast`: step unit vectors through one sample.

        They are those of Runge–Kutta 4 and not the exact rotation: a finite difference may set a
        field that has ended against one that has not, and both must carry the same error.
        """
        phases = np.tile([1.0, 0.0], (2 * count + 1, len(self.bonds)))
        starts = np.repeat(np.eye(4, 3), LANES, axis=1)  # x, y, z and the origin
        images: list[Floats] = [np.tile(start, (len(ground), 1)) for start in starts]
        for state in images:
            self.kernel(state, tables, phases, self.gamma * dt, count, np.zeros_like(phases[:2]))
        return np.hstack([ground, *(image - images[-1] for image in images[:-1])])

    def current(self, overlaps: Real, phases: Real) -> Real:
        """Return J from Σ_k r·(C_0, S_0, …) and (cos(d_0·A), sin(d_0·A), …) at each sample."""
        along = overlaps[:, ::2] * phases[:, 1::2] - overlaps[:, 1::2] * phases[:, ::2]
        terms: list[Real] = [
            along[:, bond, None] * vector for bond, vector in enumerate(self.bonds)
        ]
        return sum(terms[1:], terms[0])

    def blocks(self, vectors: Real) -> Floats:
        """Lay out (k, 3) vectors as the kernels take them: a flat row for each block of k."""
        stored = self.precision.stored(vectors)
        blocks = stored.reshape(len(stored) // LANES, LANES, -1).swapaxes(1, 2)
        return np.ascontiguousarray(blocks).reshape(len(blocks), -1)

    def ground_state(self, h: Floats) -> Floats:
        """Return −h/|h|, in blocks."""
        if self.extended:
            state = np.empty_like(h)
            for block in range(len(h)):
                two_band_kernel_dd.ground_state(state[block], h[block])
            return state
        vectors = h.reshape(len(h), 3, LANES)
        return np.reshape(-vectors / np.linalg.norm(vectors, axis=1, keepdims=True), h.shape)
