"""Steps a `MeanFieldEquation`, on numbers or on the series of tangent equations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import log2, prod, sqrt
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Field, Times, Trace
from nrf.core.precision import Plain
from nrf.core.scales import Noise, Scales
from nrf.core.tableau import tableau
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.mean_field.equation import MeanFieldEquation
from nrf.solvers.mean_field.rest import Examined
from nrf.solvers.resources import memory_problems
from nrf.solvers.runge_kutta import stability_problems
from nrf.solvers.stepping import driven_samples, evolve_sharing, steps_remembered, unshared_samples
from nrf.solvers.tangent import TangentOrders

if TYPE_CHECKING:
    from nrf.solvers.mean_field.kernel import Tables

_BYTES_AT_ONCE = 2**23
_FEW_LINKS = 10  # for each element. Up to here, sums over k are quicker than FFTs.
_STABLE = {4: 2.5, 8: 5.0}  # radians of the highest frequency in one step, by the order


@cache
def _scheme(order: int) -> tuple[Floats, Floats]:
    """Return the times of the stages, and the weights that lead on from each."""
    scheme = tableau(order)
    return np.append(scheme.fractions, 1.0)[scheme.places], np.vstack([scheme.a[1:], scheme.b])


def _coefficients(equation: MeanFieldEquation, orders: TangentOrders, t: Floats) -> Complexes:
    """Return the series of the scattering's couplings, as [time, order, coupling]."""
    if not equation.scattering:
        return np.zeros((len(t), 0, 0), complex)
    series = equation.scattering.coefficients(orders.at(t, equation.components))
    return np.ascontiguousarray(series.coefficients.swapaxes(0, 1), complex)


@dataclass
class MeanFieldEvolver(Evolver):
    find_state: Callable[..., Examined]
    """On a mesh of some shape, and kept in a `folder`. It refuses a state that is unstable."""
    search_seconds: float
    estimate: MeanFieldEquation
    """The equation about an estimate of that state, for the cost."""
    shape: tuple[int, ...]
    scales: Scales
    self_consistent: bool
    order: int
    dt: float

    def __post_init__(self) -> None:
        self._ready: tuple[MeanFieldEquation, tuple[str, ...]] | None = None

    def prepare(self, folder: Path | None = None) -> None:
        state, warnings = self.find_state(self.shape, folder=folder)
        self._ready = MeanFieldEquation(state, self.self_consistent), warnings

    def preparations(self) -> dict[str, float]:
        return {f"the mean field on {self.shape} k points": self.search_seconds}

    def evolve(self, fields: Sequence[Field], times: Times, threads: int = 1) -> list[Trace]:
        if not self._ready:
            self.prepare()
        assert self._ready
        equation, warnings = self._ready
        numbers = [field for field in fields if not field.tangents]

        def advance(state: Complexes, field: Field, stretch: Times) -> Floats:
            found = self._samples(equation, state, TangentOrders(field), stretch)
            return np.concatenate([values.real for values, _ in found])

        remembered = steps_remembered(times, self.dt, self.scales.decay) / equation.mesh.points
        unit = sqrt(1 + remembered) * Plain.rounding
        noise = Noise(unit * equation.gain, 3 * unit)
        with np.errstate(over="ignore", invalid="ignore"):  # a divergence is reported later
            samples = evolve_sharing(numbers, times, self.dt, equation.rest[None], advance)
            traces = {f: Trace(q, noise) for f, q in zip(numbers, samples, strict=True)}
            for field in fields:
                if field.tangents:
                    traces[field] = self._tangent(equation, TangentOrders(field), times)
        return [replace(traces[field], warnings=warnings) for field in fields]

    def _tangent(self, equation: MeanFieldEquation, orders: TangentOrders, times: Times) -> Trace:
        """Step only the orders whose pulses have all arrived."""
        found = np.zeros((times.size, equation.observed + equation.has_gap), complex)
        size = 0.0
        state = equation.rest[None]
        held = np.arange(orders.size) == 0
        for stage in orders.stages(times):
            live = orders.only(stage.arrived)
            earlier, state = state, np.zeros((live.size, *equation.rest.shape), complex)
            state[held[stage.live]] = earlier
            held = stage.live
            row = stage.times.first - times.first
            is_seen = bool(stage.arrived.all())
            for values, largest in self._samples(equation, state, live, stage.times, is_seen):
                found[row : row + len(values)] = values
                row += len(values)
                now = (times.first + row - 1) * times.step
                size = max(size, largest * float(orders.damping(now)))
        return orders.trace(found, size * equation.gain, times, self.dt, self.scales.decay)

    def _tables(self, equation: MeanFieldEquation, orders: TangentOrders, dt: float) -> "Tables":
        from nrf.solvers.mean_field.kernel import Tables  # loads numba

        mesh = equation.mesh
        resting = 1 if orders.pulses and not orders.field.terms else 0  # order 0, with no pump
        is_short = len(equation.cells) <= _FEW_LINKS * len(equation.rest)
        hartree = equation.hartree if self.self_consistent else equation.hartree[:0]
        products = np.transpose(orders.truncation.terms)[resting:]
        scattering = equation.scattering
        is_felt = scattering.felt[scattering.coupling] > 0
        contractions = np.column_stack([scattering.coupling, scattering.target, scattering.source])
        is_channel = equation.exchange != 0
        is_channel[: len(hartree)] = True
        is_channel[scattering.source[is_felt]] = True
        return Tables(
            equation.elements,
            equation.cells if is_short else mesh.places[equation.cells],
            equation.exchange,
            np.ascontiguousarray(hartree),
            mesh.waves() if is_short else np.zeros((0, 0), complex),
            equation.blocks.shape[1],
            self.scales.decay,
            _scheme(self.order)[1] * dt,
            np.ascontiguousarray(products),
            resting,
            np.zeros((2, len(equation.cells)), complex),
            is_channel,
            contractions[is_felt],
            scattering.strength[is_felt],
            equation.vacuum.astype(float),
            np.tile(equation.rest_links, (orders.size, 1)),
        )

    def _samples(
        self,
        equation: MeanFieldEquation,
        state: Complexes,
        orders: TangentOrders,
        times: Times,
        is_seen: bool = True,
    ) -> Iterator[tuple[Complexes, float]]:
        """Move `state` across `times`. Yield the observables in pieces, each with the size of ρ."""
        from nrf.solvers.mean_field.kernel import advance  # loads numba

        nodes = _scheme(self.order)[0]
        count = times.substeps(self.dt)
        dt = times.step / count
        tables = self._tables(equation, orders, dt)
        sources = self._sources(equation, orders)
        trial = state.copy()
        slopes = np.zeros((len(nodes), *state.shape), complex)
        h = state.copy()
        if tables.resting:
            h[0] = equation.rest_hamiltonian

        per_sample = count * len(nodes)  # stages of Runge–Kutta
        total = (times.size - 1) * per_sample + 1
        for_drives = 3 * len(state) * len(equation.cells)
        for_states = state.size * (bool(tables.gamma) + 2 / per_sample)
        stride = max(1, int(_BYTES_AT_ONCE / 16 / (for_drives + for_states)))
        kinds = 1 if equation.dipoles is None else 2  # ρ, and [H, ρ]
        for first in range(0, total, stride):
            stages = np.arange(first, min(first + stride, total))
            t = (times.first * count + stages // len(nodes) + nodes[stages % len(nodes)]) * dt
            is_sample = (stages % per_sample == 0) & is_seen
            taken = np.where(is_sample, np.cumsum(is_sample) - 1, -1)
            snapshots = np.empty((kinds, len(state), is_sample.sum(), *state.shape[1:]), complex)
            drives = np.ascontiguousarray(equation.drive(orders, t).coefficients)
            coefficients = _coefficients(equation, orders, t)
            given = (
                first,
                drives,
                coefficients,
                sources(t),
                taken,
                snapshots,
                state,
                trial,
                slopes,
                h,
            )
            if len(tables.waves):
                advance(tables, 0, 2 * len(t), *given)
            else:  # each half of a stage needs an FFT, which the kernel cannot call
                for half in range(2 * len(t)):
                    equation.mesh.transform(h[tables.resting :], to_k=half % 2 == 1)
                    advance(tables, half, half + 1, *given)
            if is_sample.any():
                largest = peak(np.abs(snapshots[0, -1]).mean(axis=(1, 2)))
                yield equation.observe(snapshots, orders, t[is_sample]), largest

    def _sources(
        self, equation: MeanFieldEquation, orders: TangentOrders
    ) -> Callable[[Floats], Complexes]:
        """Return the function that gives Γρ⁰ at some times, as [order, time, element, k]."""
        gamma = self.scales.decay
        if not gamma:
            return lambda t: np.zeros((0, 0, 0, 0), complex)
        slopes = gamma * equation.equilibrium_slopes(orders)[:, None]

        def sources(t: Floats) -> Complexes:
            found = np.ascontiguousarray(orders.monomials(t).T[:, :, None, None] * slopes)
            is_pumped = orders.field.at(t, equation.components).any(axis=1)
            if is_pumped.any():
                distinct, place = np.unique(t[is_pumped], return_inverse=True)
                f = orders.at(distinct, equation.components)
                if orders.pulses:
                    exact = equation.equilibrium(f).coefficients
                else:
                    exact = equation.equilibrium(f.coefficients[0].real)[None]
                found[:, is_pumped] = gamma * exact[:, place]
            return found

        return sources

    def _stage_seconds(self, orders: float, products: float) -> float:
        """Return the time of a stage of Runge–Kutta, for so many orders and products of two."""
        elements = len(self.estimate.rest)
        points = prod(self.shape)
        links = len(self.estimate.cells) / elements
        overhead = 1e-6 * orders
        if links <= _FEW_LINKS:
            sums = 0.9 * links
        else:
            sums = 1.4 * log2(2 * points)
            overhead += 6e-5
        sums += 2 + self.order / 2 + (3 if self.scales.decay else 0)
        work = orders * sums + 0.8 * self.estimate.blocks.shape[1] * products
        return float(overhead + 1e-9 * elements * points * work)

    def cost(self, field: Field, times: Times) -> Cost:
        orders = TangentOrders(field)
        if field.tangents:
            arrivals = [arrival for arrival, _ in orders.spans(times)]
            early = max(arrivals) - min(arrivals)
            late = times.last - max(arrivals)
            resting = 0 if field.terms else 1
            seconds = late * self._stage_seconds(orders.size - resting, orders.products - resting)
            seconds += early * self._stage_seconds(
                orders.size / 2 - resting, orders.products / 3 - resting
            )
        else:
            seconds = unshared_samples(field, times) * self._stage_seconds(1, 1)
        if self.scales.decay:  # under a finite field, each stage finds ρ⁰ afresh
            elements = len(self.estimate.rest) * prod(self.shape)
            seconds += driven_samples(field, times) * 4e-7 * elements * orders.products
        stages = len(_scheme(self.order)[0]) * times.substeps(self.dt)
        return Cost(3e-3 + stages * seconds, "kernel", shares_prefixes=not field.tangents)

    def refusals(self, field: Field, times: Times) -> list[str]:
        arrays = len(_scheme(self.order)[0]) + 10
        size = 16 * arrays * TangentOrders(field).size * len(self.estimate.rest) * prod(self.shape)
        problems = memory_problems("solver.nk", list(self.shape), size)
        return problems + stability_problems(times, self.dt, self.scales.top, _STABLE[self.order])
