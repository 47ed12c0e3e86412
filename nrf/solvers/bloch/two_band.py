"""The tables that the two-band kernels read, and the current from what they return."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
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


def _pieces(field: Field, stretch: Times) -> list[tuple[Times, bool]]:
    """Split a stretch where the field sets in or ends, and say of each piece whether A = 0."""
    middles, free = stretch.values[1:] - stretch.step / 2, np.ones(stretch.size - 1, bool)
    for shape, _ in field.terms:
        free &= (middles + stretch.step < shape.start) | (middles - stretch.step > shape.stop)
    turns = [0, *(1 + np.flatnonzero(np.diff(free))).tolist(), len(free)]
    first, _, step = stretch
    return [(Times(first + a, first + b, step), free[a]) for a, b in pairwise(turns)]


def _steady_from(fields: Sequence[Field], times: Times) -> int:
    """Return a sample by which every pulse has begun, and has ended if it ever does."""
    changes = [s.stop if s.stop < inf else s.start for field in fields for s, _ in field.terms]
    return min(times.last, floor(max([times.first * times.step, *changes]) / times.step) + 2)


def _pairs(fields: Sequence[Field]) -> list[tuple[Field, list[int]]]:
    """Return the pulses that last, with the numbers of up to two fields that have just those."""
    alike = defaultdict(list)
    for number, field in enumerate(fields):
        alike[Field(tuple(term for term in field.terms if term[0].stop == inf))].append(number)
    return [(field, ns[i : i + 2]) for field, ns in alike.items() for i in range(0, len(ns), 2)]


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
        local, self.bonds, matrices = lattice.by_bond
        self.gamma, self.per_volume = gamma, weight
        # The last block is filled up with points that sit still and carry no current.
        padding = ((0, -len(k) % LANES), (0, 0))
        real = np.pad(np.ones((len(k), 1)), padding)
        idle = (1 - real) * [0.0, 0.0, lattice.survey.gap / 2]
        onsite = np.einsum("amn,nm->a", PAULI, local).real / 2
        self.rows: list[Real] = [precision.number(real * onsite + idle)]  # h0, C_0, S_0, …: (k, 3)
        for bond, matrix in zip(self.bonds, matrices, strict=True):
            hopping = np.einsum("amn,nm->a", PAULI, matrix) * real
            cos, sin = precision.cos_sin(precision.number(np.pad((k @ bond)[:, None], padding)))
            self.rows.append(cos * hopping.real - sin * hopping.imag)
            self.rows.append(sin * hopping.real + cos * hopping.imag)
        scalars = np.exp(1j * k @ self.bonds.T).sum(axis=0) * np.trace(matrices, axis1=1, axis2=2)
        self.scalar_terms = weight * np.column_stack([scalars.real, scalars.imag]).ravel()

    def currents(
        self, fields: Sequence[Field], times: Times, dt: float, threads: int
    ) -> list[Floats]:
        """Return each field's current, `stored`, with shape (times, components).

        Fields share the steps before they first differ. Once their short pulses are over, those
        that are alike again go on in pairs. Neither changes a bit of any current.
        """
        count = times.substeps(dt)
        dt = times.step / count
        tables, initial = self.tables(dt), self.ground_state()
        edges = np.linspace(0, len(initial), min(_PARTS, len(initial)) + 1).astype(int)
        tabulate = self.precision.tabulator(dt)
        maps = cache(lambda: self.field_free_maps(tables, dt, count))
        pool: ThreadPoolExecutor = ThreadPoolExecutor(threads)
        reached: dict[Field, Floats] = {}

        def cross(states: Floats, field: Field, stretch: Times, coasting: bool) -> Floats:
            """Move one or two states, and return their currents as (samples, states, …)."""
            angles: list[Real] = [tabulate(field, stretch, bond) for bond in self.bonds]
            factors: list[Real] = [f for angle in angles for f in self.precision.cos_sin(angle)]
            phases: Floats = np.stack([self.precision.stored(factor) for factor in factors], axis=1)
            leaps, drive = maps() if coasting else None, (phases, self.gamma * dt, count)

            def advance_part(first: int, last: int) -> Real:
                overlaps = np.zeros((len(states), stretch.size, *phases.shape[1:]))
                part = slice(first, last)
                r = tuple(state[part] for state in states)
                if self.extended:
                    two_band_kernel_dd.advance(r[0], tables[part], *drive, overlaps[0])
                elif leaps is None:
                    two_band_kernel.advance(r, tables[part], *drive, overlaps)
                else:
                    for state, each in zip(r, overlaps, strict=True):
                        two_band_kernel.coast(state, tables[part], leaps[part], each)
                return self.precision.loaded(overlaps)

            parts = iter((pool.map if threads > 1 else map)(advance_part, edges[:-1], edges[1:]))
            overlaps = sum(parts, next(parts)) * (self.per_volume / (2 * dt))
            if self.scalar_terms.any():
                overlaps = overlaps + self.scalar_terms
            sampled: Real = self.precision.loaded(phases[:: 2 * count])
            currents: list[Real] = [self.current(overlaps[n], sampled) for n in range(len(states))]
            return np.stack([self.precision.stored(each) for each in currents], axis=1)

        def advance(states: Floats, field: Field, stretch: Times) -> Floats:
            reached[field] = states
            pieces = [(stretch, False)] if self.extended else _pieces(field, stretch)
            first, *others = (cross(states, field, *piece) for piece in pieces)
            return np.concatenate([first, *(other[1:] for other in others)])

        steady = times.last if self.extended else _steady_from(fields, times)
        early, late = times._replace(last=steady), times._replace(first=steady)
        with pool:
            found = evolve_sharing(fields, early, dt, initial[None], advance)
            states = reached.copy()
            for lasting, pair in _pairs(fields) if steady < times.last else ():
                both = np.concatenate([states[fields[n]] for n in pair])
                (rest,) = evolve_sharing([lasting], late, dt, both, advance)
                for place, n in enumerate(pair):
                    found[n] = np.concatenate([found[n], rest[1:, place, None]])
        return [each[:, 0] for each in found]

    def tables(self, dt: float) -> Floats:
        return np.stack([self.blocks(row * (2 * dt)) for row in self.rows], axis=1)

    def field_free_maps(self, tables: Floats, dt: float, count: int) -> Floats:
        """Return the `maps` of `two_band_kernel.coast`: step unit vectors through one sample.

        They are those of Runge–Kutta 4 and not the exact rotation: a finite difference may set a
        field that has ended against one that has not, and both must carry the same error.
        """
        phases = np.tile([1.0, 0.0], (2 * count + 1, len(self.bonds)))
        starts = np.repeat(np.eye(4, 3), LANES, axis=1)  # x, y, z and the origin
        images: list[Floats] = [np.tile(start, (len(tables), 1)) for start in starts]
        unused = np.zeros((1, 2, phases.shape[1]))
        for state in images:
            two_band_kernel.advance((state,), tables, phases, self.gamma * dt, count, unused)
        return np.hstack([self.ground_state(), *(image - images[-1] for image in images[:-1])])

    def current(self, overlaps: Real, phases: Real) -> Real:
        """Return J from Σ_k r·(C_0, S_0, …) and (cos(d_0·A), sin(d_0·A), …) at each sample."""
        along = overlaps[:, ::2] * phases[:, 1::2] - overlaps[:, 1::2] * phases[:, ::2]
        terms: list[Real] = [along[:, b, None] * bond for b, bond in enumerate(self.bonds)]
        return sum(terms[1:], terms[0])

    def blocks(self, vectors: Real) -> Floats:
        """Lay out (k, 3) vectors as the kernels take them: a flat row for each block of k."""
        stored = self.precision.stored(vectors)
        blocks = stored.reshape(len(stored) // LANES, LANES, -1).swapaxes(1, 2)
        return np.ascontiguousarray(blocks).reshape(len(blocks), -1)

    def ground_state(self) -> Floats:
        """Return −h/|h| at A = 0, in blocks."""
        h = self.blocks(sum(self.rows[1::2], self.rows[0]))
        if self.extended:
            state = np.empty_like(h)
            for block in range(len(h)):
                two_band_kernel_dd.ground_state(state[block], h[block])
            return state
        vectors = h.reshape(len(h), 3, LANES)
        return np.reshape(-vectors / np.linalg.norm(vectors, axis=1, keepdims=True), h.shape)
