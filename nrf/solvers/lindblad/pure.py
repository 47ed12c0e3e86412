"""The tangent equations of levels with no jumps, on states in place of a density matrix.

    i dψ/dt = [E + Σ_c (g_c(f) − g_c(0)) V_c] ψ ,      Q_a = −Σ_c ∂g_c/∂f_a ⟨ψ|V_c|ψ⟩ .

With complex test functions the bra is not the conjugate of the ket, so it has its own equation.
Each derivative is driven only by lower ones. So its source at many times is one product of
matrices, which lets a thousand levels be evolved. Steps and frames are those of `stepping`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak, real_or_complex
from nrf.core.fields import Field, Times, Trace
from nrf.core.series import Power, raised
from nrf.solvers.kicks import in_order
from nrf.solvers.stepping import within_steps
from nrf.solvers.tangent import TangentField

Along: TypeAlias = tuple[int, ...]
States: TypeAlias = dict[Power, Complexes]
"""The derivatives that are not zero, each as (levels, starts, times). One time stands for all."""

_ELEMENTS_AT_ONCE, _SAMPLES_AT_ONCE = 2**17, 64
_ROUNDINGS = 300.0  # what the residual of an iterated ground state amounts to
_MIXING = 1e-3  # small, as the norms that it multiplies are far above the terms


class Closed(NamedTuple):
    """It starts from the first levels, with these weights."""

    energies: Floats
    operators: Complexes
    weights: Floats


@dataclass
class Pure:
    system: Closed
    derivative: Callable[[Along], Floats]
    """Of each g_c at no field, by some components."""
    components: int
    observed: Sequence[int]
    dt: float
    _operators: dict[Along, tuple[Any, complex, float]] = field(default_factory=dict)
    _largest: dict[Along, float] = field(default_factory=dict)

    def _operator(self, along: Along) -> tuple[Any, complex, float]:
        """Return a derivative of H less its mean, as a matrix and a phase; and that mean.

        The mean would only turn the phases of bra and ket, which grow and then cancel.
        """
        if along not in self._operators:
            (_, operators, weights), self._operators[along] = self.system, (None, 1, 0.0)
            if (coefficients := self.derivative(along)).any():
                matrix = np.tensordot(coefficients, operators, 1)
                self._largest[along] = peak(matrix)
                mean = float(matrix.diagonal()[: len(weights)].real @ weights / weights.sum())
                self._operators[along] = *real_or_complex(matrix - mean * np.eye(len(matrix))), mean
        return self._operators[along]

    def _image(self, along: Along, states: Complexes, bra: bool) -> Complexes:
        """Return a derivative of H times kets, or its transpose times bras."""
        matrix, phase, _ = self._operator(along)
        flat = np.ascontiguousarray(states).reshape(len(states), -1).view(matrix.dtype)
        image = ((matrix.T if bra else matrix) @ flat).view(complex).reshape(states.shape)
        return np.asarray(image if phase == 1 else np.multiply(image, phase, out=image))

    def trace(self, field: Field, times: Times) -> Trace:
        whole, (energies, _, weights) = TangentField(field), self.system
        slow = TangentField(Field((), tuple((s._replace(omega=0.0), n) for s, n in field.tangents)))
        values, sizes = np.zeros((times.size, self.components), complex), np.zeros(times.size)
        each = len(energies) * 4 * times.substeps(self.dt)
        length = min(_SAMPLES_AT_ONCE, max(16, _ELEMENTS_AT_ONCE // each))
        count = max(1, _ELEMENTS_AT_ONCE // (each * length))
        evolve = self._kicked if field.is_kicks else partial(self._driven, slow)
        for first in range(0, len(weights), count):
            starts = np.arange(first, min(first + count, len(weights)))
            sides = (evolve(whole, starts, times, length, bra) for bra in (False, True))
            for (stretch, kets), (_, bras) in zip(*sides, strict=True):
                own = slice(stretch.first - times.first, stretch.last - times.first + 1)
                monomials = (
                    np.eye(1, whole.size) if field.is_kicks else slow.monomials(stretch.values)
                )
                self._observe(whole, kets, bras, monomials, starts, values[own], sizes[own])
        turned = sum(n * s.omega * (times.values - s.centre) for s, n in field.tangents)
        size = (sizes * np.exp(-whole.growth * np.maximum(times.values, 0.0))).max()
        values *= np.exp(-1j * np.reshape(turned, (-1, 1)))
        # Rounding mixes a ground state with the next level, the more the closer that is.
        gap = np.abs(energies[len(weights) :, None] - energies[: len(weights)]).min(initial=np.inf)
        is_mixture = np.ptp(weights) > 0
        mixing = 0.0 if is_mixture else np.ptp(energies) / max(gap, 1e-9 * np.ptp(energies), 1e-300)
        return whole.trace(values, (_ROUNDINGS + _MIXING * mixing) * size, times, self.dt, 0.0)

    def _at_rest(self, starts: Any, series: TangentField, bra: bool) -> tuple[States, Complexes]:
        """Return the starts, and the rate of each level in the frame of each."""
        energies = self.system.energies
        rest = np.equal.outer(np.arange(len(energies)), starts).astype(complex)[..., None]
        rates = (1j if bra else -1j) * np.subtract.outer(energies, energies[starts])
        return {series.truncation.powers[0]: rest}, rates

    def _driven(
        self,
        slow: TangentField,
        whole: TangentField,
        starts: Any,
        times: Times,
        length: int,
        bra: bool,
    ) -> Iterator[tuple[Times, States]]:
        from nrf.solvers.lindblad import kernel, pure_kernel  # loads numba

        (rest, rates), powers = self._at_rest(starts, whole, bra), whole.truncation.powers
        count, now = times.substeps(self.dt), States()
        yield times._replace(last=times.first), rest
        for first in range(times.first, times.last, length):
            stretch = Times(first, min(first + length, times.last), times.step)
            t = within_steps(stretch, self.dt, kernel.NODES).ravel()
            drives, states = slow.monomials(t) * (1j if bra else -1j), dict(rest)
            acting = [j for j in range(1, whole.size) if drives[:, j].any()]
            image = cache(lambda along, p, states=states: self._image(along, states[p], bra))
            for power in powers[1:]:
                links = [
                    (j, lower)
                    for j in acting
                    if (lower := _less(power, powers[j])) in states
                    and self._operator(whole.along[j])[0] is not None
                ]
                if not (links or power in now):
                    continue
                source = np.zeros((*rates.shape, len(t)), complex)
                for j, lower in links:
                    source += image(whole.along[j], lower) * drives[:, j]
                frame = sum(n * shape.omega for n, shape in zip(power, whole.shapes, strict=True))
                y = now.setdefault(power, np.zeros(rates.size, complex))
                nodes = source.reshape(rates.size, -1, kernel.STAGES)
                pure_kernel.advance(y, (rates + 1j * frame).ravel(), nodes, times.step / count)
                states[power] = source
            stride = kernel.STAGES * count
            samples = {
                p: np.ascontiguousarray(y[..., stride - 1 :: stride]) for p, y in states.items()
            }
            yield stretch._replace(first=first + 1), samples | rest

    def _kicked(
        self, whole: TangentField, starts: Any, times: Times, length: int, bra: bool
    ) -> Iterator[tuple[Times, States]]:
        (rest, rates), number = self._at_rest(starts, whole, bra), whole.truncation.number
        states = dict(rest)
        for kicks, time in in_order(
            zip(whole.shapes, range(len(whole.shapes)), strict=True), times
        ):
            term = dict(states)
            for count in range(1, whole.truncation.degree + 1):  # the series of the exponential
                earlier, term = term, States()
                for power, y in earlier.items():
                    for shape, i in kicks:
                        along = (shape.component,)
                        if (new := raised(power, i)) in number and self._operator(along)[
                            0
                        ] is not None:
                            image = self._image(along, y, bra) * ((1j if bra else -1j) / count)
                            term[new] = term.get(new, 0) + image
                states |= {power: states.get(power, 0) + y for power, y in term.items()}
            states = {power: y * np.exp(rates * time)[..., None] for power, y in states.items()}
        for first in range(times.first, times.last + 1, length):
            stretch = Times(first, min(first + length - 1, times.last), times.step)
            phases = np.exp(np.multiply.outer(rates, stretch.values - times.values[0]))
            yield stretch, {power: y * phases for power, y in states.items()} | rest

    def _observe(
        self,
        whole: TangentField,
        kets: States,
        bras: States,
        monomials: Any,
        starts: Any,
        values: Complexes,
        sizes: Floats,
    ) -> None:
        """Add the last derivative of the observables to `values`, and their bound to `sizes`."""
        (none, *_, last), weights = whole.truncation.powers, self.system.weights[starts]
        image = cache(lambda along, p, bra: self._image(along, (bras if bra else kets)[p], bra))
        norm = cache(lambda p, bra: np.linalg.norm((bras if bra else kets)[p], axis=0))
        for j in np.flatnonzero(monomials.any(axis=0)):
            left = _less(last, whole.truncation.powers[j])
            pairs = [(p, other) for p in kets if (other := _less(left, p)) in bras]
            for a in self.observed:
                matrix, _, mean = self._operator(along := tuple(sorted((a, *whole.along[j]))))
                values[:, a] -= monomials[:, j] * mean * weights.sum() * (left == none)
                for ket, bra in pairs * (matrix is not None):
                    if bra == none:  # it does not move, so H acts on it only once
                        terms = image(along, bra, True) * kets[ket]
                    else:
                        terms = bras[bra] * image(along, ket, False)
                    values[:, a] -= monomials[:, j] * (weights @ terms.sum(axis=0))
                    norms = norm(bra, True) * norm(ket, False) * self._largest[along]
                    sizes += np.abs(monomials[:, j]) * (weights @ norms)


def _less(power: Power, other: Power) -> Power:
    return tuple(a - b for a, b in zip(power, other, strict=True))


def pure_seconds(levels: float, starts: float, field: Field, times: Times, dt: float) -> float:
    """Return about what `Pure.trace` takes."""
    count = prod(n + 1 for _, n in field.tangents)
    nodes = times.size * (1 if field.is_kicks else 4 * times.substeps(dt))
    each = 2e-8 * levels * count + 2.5e-10 * levels**2 * max(count / 2 - 1, 0)
    return 5e-4 + 1.5e-6 * times.size * count + starts * nodes * each
