"""The tangent equations of levels with no jumps, on states in place of a density matrix.

    i dψ/dt = [E + Σ_c (g_c(f) − g_c(0)) V_c] ψ ,      Q_a = −Σ_c ∂g_c/∂f_a ⟨ψ|V_c|ψ⟩ .

With complex test functions the bra is not the conjugate of the ket, so it has its own equation.
Each derivative is driven only by lower ones. So its source at many times is one product of
matrices, which lets a thousand levels be evolved. Steps and frames are those of `stepping`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, peak, real_or_complex
from nrf.core.fields import Field, Times, Trace
from nrf.solvers.stepping import stretches, within_steps
from nrf.solvers.tangent import TangentOrders

Along: TypeAlias = tuple[int, ...]
"""The field components by which H is differentiated."""
States: TypeAlias = dict[int, Complexes]
"""The orders that are not zero, each as (levels, starts, times). One time stands for all."""

_ELEMENTS_AT_ONCE = 2**17
_SAMPLES_AT_ONCE = 64
_ROUNDINGS = 300.0  # what the residual of an iterated ground state amounts to
_MIXING = 1e-3  # small, as the norms that it multiplies are far above the terms


class Closed(NamedTuple):
    """Levels with no jumps. They start in the first few, with these `weights`."""

    energies: Floats
    operators: Complexes
    weights: Floats


class _Operator(NamedTuple):
    """A derivative of H, as phase·matrix + mean.

    The mean would only turn the phases of bra and ket, which grow and then cancel.
    """

    matrix: NDArray[Any]
    phase: complex
    mean: float
    largest: float
    """Of its elements."""

    def times(self, states: Complexes, bra: bool) -> Complexes:
        """Return it, less its mean, times kets; or its transpose times bras."""
        matrix = self.matrix.T if bra else self.matrix
        flat = np.ascontiguousarray(states).reshape(len(states), -1).view(matrix.dtype)
        image: Complexes = (matrix @ flat).view(complex).reshape(states.shape)
        if self.phase != 1:
            image *= self.phase
        return image


@dataclass
class Pure:
    """Evolves the bras and the kets of a `Closed` system."""

    system: Closed
    derivative: Callable[[Along], Floats]
    """Of each g_c at no field, by some components."""
    components: int
    observed: Sequence[int]
    dt: float
    _operators: dict[Along, _Operator | None] = field(default_factory=dict)

    def _operator(self, along: Along) -> _Operator | None:
        """Return a derivative of H, unless it is zero."""
        if along not in self._operators:
            self._operators[along] = self._make_operator(self.derivative(along))
        return self._operators[along]

    def _make_operator(self, coefficients: Floats) -> _Operator | None:
        if not coefficients.any():
            return None
        weights = self.system.weights
        matrix = np.tensordot(coefficients, self.system.operators, 1)
        mean = float(matrix.diagonal()[: len(weights)].real @ weights / weights.sum())
        return _Operator(*real_or_complex(matrix - mean * np.eye(len(matrix))), mean, peak(matrix))

    def _images(self, states: States, bra: bool) -> Callable[[Along, int], Complexes]:
        """Return the function that applies a derivative of H to an order, each pair only once."""

        @cache
        def image(along: Along, order: int) -> Complexes:
            operator = self._operator(along)
            assert operator
            return operator.times(states[order], bra)

        return image

    def trace(self, field: Field, times: Times) -> Trace:
        orders = TangentOrders(field)
        envelopes = orders.without_carriers()
        evolve = self._kicked if field.is_kicks else self._driven
        all_starts = np.arange(len(self.system.weights))
        per_sample = len(self.system.energies) * 4 * times.substeps(self.dt)
        longest = min(_SAMPLES_AT_ONCE, max(16, _ELEMENTS_AT_ONCE // per_sample))
        starts_at_once = max(1, _ELEMENTS_AT_ONCE // (per_sample * longest))

        values = np.zeros((times.size, self.components), complex)
        sizes = np.zeros(times.size)
        for first in range(0, len(all_starts), starts_at_once):
            starts = all_starts[first : first + starts_at_once]
            sides = (evolve(orders, starts, times, longest, bra) for bra in (False, True))
            for (stretch, kets), (_, bras) in zip(*sides, strict=True):
                own = slice(stretch.first - times.first, stretch.last - times.first + 1)
                if field.is_kicks:  # the field is zero at every sample
                    monomials = np.eye(1, orders.size, dtype=complex)
                else:
                    monomials = envelopes.monomials(stretch.values)
                self._observe(orders, kets, bras, monomials, starts, values[own], sizes[own])

        frame = sum(n * shape.omega * (times.values - shape.centre) for shape, n in field.tangents)
        values *= np.exp(-1j * np.reshape(frame, (-1, 1)))
        size = (sizes * orders.damping(times.values)).max()
        return orders.trace(values, self._roundings() * size, times, self.dt, 0.0)

    def _roundings(self) -> float:
        """Rounding mixes a ground state with the next level, the more the closer that is."""
        energies, _, weights = self.system
        if np.ptp(weights) > 0:  # a mixture
            return _ROUNDINGS
        width = np.ptp(energies)
        gap = np.abs(energies[len(weights) :, None] - energies[: len(weights)]).min(initial=np.inf)
        return float(_ROUNDINGS + _MIXING * width / max(gap, 1e-9 * width, 1e-300))

    def _at_rest(self, starts: Indices, bra: bool) -> tuple[States, Complexes]:
        """Return the starts, and the rate of each level in the frame of each."""
        energies = self.system.energies
        rest = np.equal.outer(np.arange(len(energies)), starts).astype(complex)[..., None]
        return {0: rest}, _phase_per_energy(bra) * np.subtract.outer(energies, energies[starts])

    def _driven(
        self, orders: TangentOrders, starts: Indices, times: Times, longest: int, bra: bool
    ) -> Iterator[tuple[Times, States]]:
        """Yield the states under pulses, each order in its frame, for some samples at a time."""
        from nrf.solvers.lindblad import kernel, pure_kernel  # loads numba

        rest, rates = self._at_rest(starts, bra)
        envelopes = orders.without_carriers()
        count = times.substeps(self.dt)
        latest = States()
        yield times._replace(last=times.first), rest
        for stretch in stretches(times, longest):
            t = within_steps(stretch, self.dt, kernel.NODES).ravel()
            drives = envelopes.monomials(t) * _phase_per_energy(bra)
            acting = {
                order
                for order in range(1, orders.size)
                if drives[:, order].any() and self._operator(orders.along[order])
            }
            at_nodes = dict(rest)
            image = self._images(at_nodes, bra)
            for order in range(1, orders.size):
                terms = [
                    (drive, lower)
                    for drive, lower in orders.splits[order]
                    if drive in acting and lower in at_nodes
                ]
                if not terms and order not in latest:
                    continue
                source = np.zeros((*rates.shape, len(t)), complex)
                for drive, lower in terms:
                    source += image(orders.along[drive], lower) * drives[:, drive]
                pure_kernel.advance(
                    latest.setdefault(order, np.zeros(rates.size, complex)),
                    (rates + 1j * orders.frames[order]).ravel(),
                    source.reshape(rates.size, -1, kernel.STAGES),
                    times.step / count,
                )
                at_nodes[order] = source  # which the kernel has replaced by the state
            sampled = slice(kernel.STAGES * count - 1, None, kernel.STAGES * count)
            samples = {order: y[..., sampled].copy() for order, y in at_nodes.items()}
            yield stretch._replace(first=stretch.first + 1), samples | rest

    def _kicked(
        self, orders: TangentOrders, starts: Indices, times: Times, longest: int, bra: bool
    ) -> Iterator[tuple[Times, States]]:
        """Yield the states after kicks, for some samples at a time."""
        rest, rates = self._at_rest(starts, bra)
        states = rest
        for instant in orders.instants(times):
            states = self._after_kick(orders, instant.pulses, states, bra)
            phases = np.exp(rates * instant.delay)[..., None]
            states = {order: y * phases for order, y in states.items()}
        for first in range(times.first, times.last + 1, longest):
            stretch = Times(first, min(first + longest - 1, times.last), times.step)
            phases = np.exp(np.multiply.outer(rates, stretch.values - times.values[0]))
            yield stretch, {order: y * phases for order, y in states.items()} | rest

    def _after_kick(
        self, orders: TangentOrders, pulses: tuple[int, ...], states: States, bra: bool
    ) -> States:
        """Return exp(∓i Σ λ ∂H/∂f) times the states, by a series that ends with the orders."""
        operators = {pulse: self._operator((orders.pulses[pulse].component,)) for pulse in pulses}
        total = dict(states)
        term = states
        for power in range(1, orders.truncation.degree + 1):
            earlier, term = term, States()
            for link in orders.links:
                operator = operators.get(link.pulse)
                if operator and link.source in earlier:
                    image = operator.times(earlier[link.source], bra)
                    image *= _phase_per_energy(bra) / power
                    term[link.target] = term.get(link.target, 0) + image
            for order, y in term.items():
                total[order] = total.get(order, 0) + y
        return total

    def _observe(
        self,
        orders: TangentOrders,
        kets: States,
        bras: States,
        monomials: Complexes,
        starts: Indices,
        values: Complexes,
        sizes: Floats,
    ) -> None:
        """Add the last order of the observables to `values`, and their bound to `sizes`."""
        weights = self.system.weights[starts]
        ket_image = self._images(kets, bra=False)
        bra_image = self._images(bras, bra=True)
        ket_norm = cache(lambda order: np.linalg.norm(kets[order], axis=0))
        bra_norm = cache(lambda order: np.linalg.norm(bras[order], axis=0))
        for of_field, of_state in orders.splits[-1]:
            monomial = monomials[:, of_field]
            if not monomial.any():
                continue
            pairs = [(k, b) for k, b in orders.splits[of_state] if k in kets and b in bras]
            for a in self.observed:
                along = tuple(sorted((a, *orders.along[of_field])))
                operator = self._operator(along)
                if not operator:
                    continue
                if of_state == 0:
                    values[:, a] -= monomial * operator.mean * weights.sum()
                for ket, bra in pairs:
                    if bra == 0:  # it does not move, so H acts on it only once
                        terms = bra_image(along, bra) * kets[ket]
                    else:
                        terms = bras[bra] * ket_image(along, ket)
                    values[:, a] -= monomial * (weights @ terms.sum(axis=0))
                    norms = bra_norm(bra) * ket_norm(ket) * operator.largest
                    sizes += np.abs(monomial) * (weights @ norms)


def _phase_per_energy(bra: bool) -> complex:
    return 1j if bra else -1j


def pure_seconds(levels: float, starts: float, field: Field, times: Times, dt: float) -> float:
    """Return about what `Pure.trace` takes."""
    orders = TangentOrders(field).size
    nodes = times.size * (1 if field.is_kicks else 4 * times.substeps(dt))
    each = 2e-8 * levels * orders + 2.5e-10 * levels**2 * max(orders / 2 - 1, 0)
    return 5e-4 + 1.5e-6 * times.size * orders + starts * nodes * each
