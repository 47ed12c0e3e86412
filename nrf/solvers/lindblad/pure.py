"""The tangent equations of levels with no jumps, on states in place of a density matrix.

    i dψ/dt = [E + Σ_c (g_c(f) − g_c(0)) V_c] ψ ,      Q_a = −Σ_c ∂g_c/∂f_a ⟨ψ|V_c|ψ⟩ .

With complex test functions the bra is not the conjugate of the ket, so it has its own equation.
Each derivative is driven only by lower ones. So its source at many times is one product of
matrices, which lets a thousand levels be evolved. Steps and frames are those of `stepping`.

Once the last pulse has gone, a mixture of many starts goes on as one density matrix, whose elements
only turn their phases. At first order it needs no steps at all: the trace is the pulse convolved
with the response to a kick.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, peak, real_or_complex
from nrf.core.closed import Along, Closed
from nrf.core.fields import Field, Times, Trace
from nrf.solvers.stepping import stretches, within_steps
from nrf.solvers.tangent import TangentOrders

States: TypeAlias = dict[int, Complexes]
"""The orders that are not zero, each as (levels, starts, times). One time stands for all."""

_ELEMENTS_AT_ONCE = 2**17
_SAMPLES_AT_ONCE = 64
_LEVELS_PER_START = 50  # up to which a free density matrix is cheaper than its bras and kets
_NODES = 4  # in a step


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
        levels = len(self.system.energies)
        all_starts = np.arange(len(self.system.weights))
        if _is_convolved(levels, len(all_starts), field):
            return self._convolved(orders, times)
        envelopes = orders.without_carriers()
        evolve = self._kicked if field.is_kicks else self._driven
        stepped = _stepped(levels, len(all_starts), field, times)
        per_sample = levels * _NODES * times.substeps(self.dt)
        longest = min(_SAMPLES_AT_ONCE, max(16, _ELEMENTS_AT_ONCE // per_sample), stepped.size)
        starts_at_once = max(1, _ELEMENTS_AT_ONCE // (per_sample * longest))

        values = np.zeros((times.size, self.components), complex)
        sizes = np.zeros(times.size)
        rho = np.zeros((levels, levels), complex) if stepped != times else None
        for first in range(0, len(all_starts), starts_at_once):
            starts = all_starts[first : first + starts_at_once]
            sides = (evolve(orders, starts, stepped, longest, bra) for bra in (False, True))
            for (stretch, kets), (_, bras) in zip(*sides, strict=True):
                own = slice(stretch.first - times.first, stretch.last - times.first + 1)
                if field.is_kicks:  # the field is zero at every sample
                    monomials = np.eye(1, orders.size, dtype=complex)
                else:
                    monomials = envelopes.monomials(stretch.values)
                self._observe(orders, kets, bras, monomials, starts, values[own], sizes[own])
            if rho is not None:
                rho += self._density_matrix(orders, kets, bras, starts)
        if rho is not None:
            delays = times.values[stepped.size :] - stepped.values[-1]
            turning = np.exp(1j * orders.frames[-1] * delays)
            values[stepped.size :] = self._free(rho, delays) * turning[:, None]

        frame = sum(n * shape.omega * (times.values - shape.centre) for shape, n in field.tangents)
        values *= np.exp(-1j * np.reshape(frame, (-1, 1)))
        size = (sizes * orders.damping(times.values)).max()
        return orders.trace(values, self.system.roundings() * size, times, self.dt, 0.0)

    def _convolved(self, orders: TangentOrders, times: Times) -> Trace:
        """Return the linear response to one pulse, by Gauss's quadrature over each step."""
        weights = self.system.weights
        values = np.zeros((times.size, self.components), complex)
        size = 0.0
        coupling = self._operator(orders.along[1])
        if coupling:
            populations = self.system.populations
            kicked = coupling.matrix * np.subtract.outer(populations, populations)
            kicked = 1j * coupling.phase * kicked
            nodes, shares = np.polynomial.legendre.leggauss(_NODES)
            t = within_steps(times, self.dt, (nodes + 1) / 2).reshape(times.size - 1, -1)
            shares = np.resize(shares, t.shape[1]) * times.step / (2 * times.substeps(self.dt))
            gone = max(1, orders.spans(times)[0][1] - times.first)
            for at, share in zip(t.T, shares, strict=True):
                areas = share * orders.monomials(at)[:, 1]
                response = self._free(kicked, times.values[1:] - at[0])
                for a in self.observed:
                    values[1:, a] += np.convolve(areas[:gone], response[:, a])[: len(t)]
                size += np.abs(areas).sum()
            size *= 2 * weights @ np.linalg.norm(coupling.matrix[:, : len(weights)], axis=0)
            observables = filter(None, (self._operator((a,)) for a in self.observed))
            size *= max((each.largest for each in observables), default=0.0)
        for a in self.observed:
            operator = self._operator(tuple(sorted((a, *orders.along[1]))))
            if operator:
                values[:, a] -= orders.monomials(times.values)[:, 1] * operator.mean * weights.sum()
        return orders.trace(values, self.system.roundings() * size, times, self.dt, 0.0)

    def _density_matrix(
        self, orders: TangentOrders, kets: States, bras: States, starts: Indices
    ) -> Complexes:
        """Return the part of some starts in the last order of ρ, at their last sample."""
        weights = self.system.weights[starts]
        pairs = [(k, b) for k, b in orders.splits[-1] if k in kets and b in bras]
        if not pairs:
            return np.zeros((), complex)
        left = np.hstack([kets[ket][..., -1] * weights for ket, _ in pairs])
        right = np.hstack([bras[bra][..., -1] for _, bra in pairs])
        return left @ right.T

    def _free(self, rho: Complexes, delays: Floats) -> Complexes:
        """Return the observables of a traceless ρ after some delays with no field."""
        energies = self.system.energies - self.system.energies.mean()
        values = np.zeros((len(delays), self.components), complex)
        at_once = max(_SAMPLES_AT_ONCE, _ELEMENTS_AT_ONCE // len(energies))
        for a in self.observed:
            operator = self._operator((a,))
            if not operator:
                continue
            amplitudes = rho * operator.matrix.T * operator.phase
            for first in range(0, len(delays), at_once):
                some = slice(first, first + at_once)
                phases = np.exp(-1j * np.outer(delays[some], energies))
                values[some, a] = -np.vecdot(phases, phases @ amplitudes)
        return values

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


def _is_mixture(levels: float, starts: float) -> bool:
    """Whether there are so many starts that a density matrix is the cheaper."""
    return starts > 1 and levels <= _LEVELS_PER_START * starts


def _is_convolved(levels: float, starts: float, field: Field) -> bool:
    is_linear = TangentOrders(field).size == 2
    return is_linear and not field.is_kicks and _is_mixture(levels, starts)


def _stepped(levels: float, starts: float, field: Field, times: Times) -> Times:
    """Return the samples through which the bras and the kets are evolved."""
    if not _is_mixture(levels, starts):
        return times
    if field.is_kicks:
        return times._replace(last=times.first)
    return times._replace(last=max(gone for _, gone in TangentOrders(field).spans(times)))


def node_seconds(levels: float, orders: int) -> float:
    """Return about what one start takes at one node of a step."""
    return 2e-8 * levels * orders + 2.5e-10 * levels**2 * max(orders / 2 - 1, 0)


def free_seconds(levels: float) -> float:
    """Return about what one sample of a free density matrix takes."""
    return 5e-8 * levels + 2.5e-10 * levels**2


def pure_seconds(levels: float, starts: float, field: Field, times: Times, dt: float) -> float:
    """Return about what `Pure.trace` takes."""
    if _is_convolved(levels, starts, field):
        return 1e-3 + times.size * times.substeps(dt) * _NODES * free_seconds(levels)
    orders = TangentOrders(field).size
    stepped = _stepped(levels, starts, field, times).size
    nodes = stepped * (1 if field.is_kicks else _NODES * times.substeps(dt))
    seconds = 5e-4 + 1.5e-6 * stepped * orders + starts * nodes * node_seconds(levels, orders)
    return seconds + (times.size - stepped) * free_seconds(levels)
