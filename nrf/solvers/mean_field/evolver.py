"""Steps a `MeanFieldEquation`, on numbers or on the series of tangent equations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress, pairwise
from math import exp, floor, log2, prod, sqrt
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.precision import Plain
from nrf.core.scales import Noise, Scales
from nrf.core.tableau import tableau
from nrf.errors import SpecError
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.mean_field.equation import MeanFieldEquation
from nrf.solvers.mean_field.rest import Examined
from nrf.solvers.resources import memory_problems
from nrf.solvers.runge_kutta import stability_problems
from nrf.solvers.stepping import evolve_sharing, steps_remembered, unshared_samples
from nrf.solvers.tangent import TangentField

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


@dataclass
class MeanFieldEvolver(Evolver):
    find_state: Callable[[tuple[int, ...]], Examined]
    """On a mesh of that shape. It refuses a state that is unstable."""
    survey: MeanFieldEquation
    """The same system on a mesh that is quick to solve, for the cost."""
    shape: tuple[int, ...]
    scales: Scales
    self_consistent: bool
    order: int
    dt: float

    def __post_init__(self) -> None:
        self._ready: tuple[MeanFieldEquation, tuple[str, ...]] | Failure | None = None

    def prepare(self, folder: Path | None = None) -> None:
        try:
            state, warnings = self.find_state(self.shape)
            self._ready = MeanFieldEquation(state, self.self_consistent), warnings
        except SpecError as error:
            self._ready = Failure(str(error))

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        if not self._ready:
            self.prepare()
        if not isinstance(self._ready, tuple):
            return [self._ready or Failure("")] * len(fields)
        (equation, warnings), numbers = self._ready, [f for f in fields if not f.tangents]

        def advance(state: Complexes, field: Field, stretch: Times) -> Floats:
            found = self._samples(equation, state, TangentField(field), stretch)
            return np.concatenate([values.real for values, _ in found])

        remembered = steps_remembered(times, self.dt, self.scales.decay) / equation.mesh.points
        unit = sqrt(1 + remembered) * Plain.rounding
        noise = Noise(unit * equation.gain, 3 * unit)
        with np.errstate(over="ignore", invalid="ignore"):  # a divergence is reported later
            samples = evolve_sharing(numbers, times, self.dt, equation.rest[None], advance)
            traces = {f: Trace(q, noise) for f, q in zip(numbers, samples, strict=True)}
            every = (traces.get(f) or self._tangents(equation, f, times) for f in fields)
            return [Trace(each.values, each.noise, warnings=warnings) for each in every]

    def _tangents(self, equation: MeanFieldEquation, field: Field, times: Times) -> Trace:
        """Step only the powers of the pulses that have arrived."""
        whole, size = TangentField(field), 0.0
        found = np.zeros((times.size, equation.components + equation.has_gap), complex)
        arrivals = [_arrival(shape.start, times) for shape in whole.shapes]
        edges = {*arrivals, *(_arrival(shape.start, times) for shape, _ in field.terms)}
        powers, state = np.array(whole.truncation.powers), equation.rest[None]
        stepped = powers.sum(axis=1) == 0
        for begin, end in pairwise(sorted({*edges, times.last})):
            has_arrived = np.array(arrivals) <= begin
            part = TangentField(field._replace(tangents=(*compress(field.tangents, has_arrived),)))
            earlier, stepped = stepped, ~powers[:, ~has_arrived].any(axis=1)
            known, state = state, np.zeros((part.size, *equation.rest.shape), complex)
            state[earlier[stepped]] = known
            at, stretch = begin - times.first, Times(begin, end, times.step)
            for values, largest in self._samples(
                equation, state, part, stretch, bool(has_arrived.all())
            ):
                found[at : at + len(values)] = values
                at += len(values)
                size = max(
                    size, largest * exp(-whole.growth * max(0, at - 1 + times.first) * times.step)
                )
        return whole.trace(found, size * equation.gain, times, self.dt, self.scales.decay)

    def _tables(self, equation: MeanFieldEquation, field: TangentField, dt: float) -> "Tables":
        from nrf.solvers.mean_field.kernel import Tables  # loads numba

        mesh, resting = equation.mesh, int(bool(field.shapes) and not field.field.terms)
        is_short = len(equation.cells) <= _FEW_LINKS * len(equation.rest)
        products = np.transpose(field.truncation.terms)[resting:]
        return Tables(
            equation.elements,
            equation.cells if is_short else mesh.places[equation.cells],
            equation.exchange,
            np.ascontiguousarray(equation.hartree[: len(equation.hartree) * self.self_consistent]),
            mesh.waves() if is_short else np.zeros((0, 0), complex),
            equation.blocks.shape[1],
            self.scales.decay,
            _scheme(self.order)[1] * dt,
            np.ascontiguousarray(products),
            resting,
            np.zeros((2, len(equation.cells)), complex),
        )

    def _samples(
        self,
        equation: MeanFieldEquation,
        state: Complexes,
        field: TangentField,
        times: Times,
        is_seen: bool = True,
    ) -> Iterator[tuple[Complexes, float]]:
        """Move `state` across `times`. Yield the observables in pieces, each with the size of ρ."""
        from nrf.solvers.mean_field.kernel import advance  # loads numba

        nodes, count, mesh = _scheme(self.order)[0], times.substeps(self.dt), equation.mesh
        tables = self._tables(equation, field, dt := times.step / count)
        trial, h, moving = state.copy(), state.copy(), slice(tables.resting, None)
        if tables.resting:
            h[0] = equation.rest_hamiltonian
        slopes, sources = (
            np.zeros((len(nodes), *state.shape), complex),
            self._sources(equation, field),
        )
        period, kinds = count * len(nodes), 1 + (equation.dipoles is not None)
        each = 3 * len(state) * len(equation.cells) + state.size * (bool(tables.gamma) + 2 / period)
        total, stride = (times.size - 1) * period + 1, max(1, int(_BYTES_AT_ONCE / 16 / each))
        for first in range(0, total, stride):
            stages = np.arange(first, min(first + stride, total))
            t = (times.first * count + stages // len(nodes) + nodes[stages % len(nodes)]) * dt
            is_sample = (stages % period == 0) & is_seen
            taken = np.where(is_sample, np.cumsum(is_sample) - 1, -1)
            snapshots = np.empty((kinds, len(state), is_sample.sum(), *state.shape[1:]), complex)
            drives = np.ascontiguousarray(equation.drive(field, t).coefficients)
            given = first, drives, sources(t), taken, snapshots, state, trial, slopes, h
            if len(tables.waves):
                advance(tables, 0, 2 * len(t), *given)
            for half in range(0 if len(tables.waves) else 2 * len(t)):
                mesh.transform(h[moving], to_k=half % 2 == 1)
                advance(tables, half, half + 1, *given)
            if is_sample.any():
                largest = peak(np.abs(snapshots[0, -1]).mean(axis=(1, 2)))
                yield equation.observe(snapshots, field, t[is_sample]), largest

    def _sources(
        self, equation: MeanFieldEquation, field: TangentField
    ) -> Callable[[Floats], Complexes]:
        """Return the function that gives Γρ⁰ at some times, as [power, time, element, k]."""
        gamma, is_pumped = self.scales.decay, bool(field.field.terms)
        if not gamma:
            return lambda t: np.zeros((0, 0, 0, 0), complex)
        slopes = gamma * equation.equilibrium_slopes(field)[:, None]

        def sources(t: Floats) -> Complexes:
            found = np.ascontiguousarray(field.monomials(t).T[:, :, None, None] * slopes)
            if is_pumped and (strong := field.field.at(t, equation.components).any(axis=1)).any():
                distinct, place = np.unique(t[strong], return_inverse=True)
                f = field.at(distinct, equation.components)
                exact = (
                    equation.equilibrium(f).coefficients
                    if field.size > 1
                    else equation.equilibrium(f.coefficients[0].real)[None]
                )
                found[:, strong] = gamma * exact[:, place]
            return found

        return sources

    def cost(self, field: Field, times: Times) -> Cost:
        series, elements, points = TangentField(field), len(self.survey.rest), prod(self.shape)
        links, size = len(self.survey.cells) / elements, self.survey.blocks.shape[1]
        sums = 0.9 * links if links <= _FEW_LINKS else 1.4 * log2(2 * points)
        sums += 2 + self.order / 2 + 3 * bool(self.scales.decay)

        def stage(rows: float, products: float) -> float:
            overhead = 1e-6 * rows + 6e-5 * (links > _FEW_LINKS)
            return float(
                overhead + 1e-9 * elements * points * (rows * sums + 0.8 * size * products)
            )

        stages, resting = len(_scheme(self.order)[0]) * times.substeps(self.dt), not field.terms
        seconds = unshared_samples(field, times) * stage(1, 1)
        if field.tangents:
            late = times.last - max(_arrival(shape.start, times) for shape in series.shapes)
            early = times.last - late - min(_arrival(s.start, times) for s in series.shapes)
            seconds = late * stage(series.size - resting, series.products - resting)
            seconds += early * stage(series.size / 2 - resting, series.products / 3 - resting)
        if self.scales.decay and field.terms:
            driven = min(times.size, sum(s.stop - s.start for s, _ in field.terms) / times.step)
            seconds += driven * 4e-7 * elements * points * series.products
        return Cost(3e-3 + stages * seconds, "kernel", shares_prefixes=not field.tangents)

    def refusals(self, field: Field, times: Times) -> list[str]:
        arrays, top = len(_scheme(self.order)[0]) + 10, self.scales.top
        size = 16 * arrays * TangentField(field).size * len(self.survey.rest) * prod(self.shape)
        unstable = stability_problems(times, self.dt, top, _STABLE[self.order])
        problems = memory_problems("solver.nk", list(self.shape), size) + unstable
        if problems or not self._state_problems(self.survey.mesh.shape):
            return problems
        return self._state_problems(self.shape)  # which is dearer, and alone decides

    def _state_problems(self, shape: tuple[int, ...]) -> list[str]:
        try:
            self.find_state(shape)
        except SpecError as error:
            return [*error.problems]
        return []


def _arrival(start: float, times: Times) -> int:
    """Return the last sample before a pulse."""
    return floor(min(max(start / times.step - 1e-9, times.first), times.last))
