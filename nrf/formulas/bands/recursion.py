"""The density matrix of free electrons, order by order, in the basis of the bands.

For a subset S of the inputs, with z_S their summed and broadened frequency,

    z_S ρ_S − [H, ρ_S] = Σ_{∅≠T⊆S} [V_T, ρ_{S∖T}] + iΓ ρ⁰_S,      χ̄ = Σ_T Tr[J_T ρ_{all∖T}],
    V_T = ∂_T H − Σ_{i∈T} i z_i ∂_{T∖i} ξ_i,                      J_T = −∂_a V_T − i z_all ∂_T ξ_a.

∂_T is the derivative by the components of A in T. ρ⁰_S, that of the instantaneous equilibrium,
enters the `exact` convention only. With no ξ, and up to third order, these are the terms of the
paper's Eqs. (S52), (S55) and (S57). Equal inputs are counted, so a harmonic costs about n².
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

from nrf.core.arrays import Floats
from nrf.core.formula import Broadening
from nrf.core.stationary import STATIC, Input, Inputs, splits, twins
from nrf.core.tensors import Component
from nrf.formulas.bands.program import Matrix, Term, Tracer, Value, commutator, product, weighed
from nrf.formulas.bands.tables import Derivative, fermi_poles
from nrf.models.tight_binding.lattice import Lattice

Axes: TypeAlias = tuple[int, ...]


def _axes(inputs: Inputs, *more: int) -> Axes:
    return tuple(sorted([*(each.axis for each in inputs), *more]))


def _with(along: Axes, axis: int) -> Axes:
    return tuple(sorted([*along, axis]))


class Statics:
    """What depends on no frequency: the derivatives of H, of ξ and of the equilibrium."""

    def __init__(self, lattice: Lattice, tracer: Tracer) -> None:
        self.lattice, self.tracer, self.table = lattice, tracer, tracer.input
        self.bare, self.h, self.equilibrium = cache(self._bare), cache(self._h), cache(self._rho0)
        self._green = cache(self._green)  # type: ignore[method-assign]
        self.observed, self._current = cache(self._observed), cache(self._whole_current)

    def _bare(self, along: Axes, dipole: int | None = None, operator: int | None = None) -> Matrix:
        """Return a derivative of H with no scissor, of one component of ξ, or of an operator."""
        given = self.tracer.input(Derivative(along, dipole, operator))
        half = self.tracer.sum([product(1, given, self.table("states"))])
        return self.tracer.sum([product(1, self.table("adjoint states"), half)])

    def _h(self, along: Axes) -> Matrix:
        if not (scissor := self.lattice.scissor):
            return self.bare(along)
        return self.tracer.sum([Term(1, self.bare(along)), Term(-scissor, self.equilibrium(along))])

    def _whole_current(self, axis: int, along: Axes, rate: int | None) -> Matrix:
        """Return a derivative of v, or of Ω_rate, in the current J = v + Σ_b Ȧ_b Ω_b along an axis.

        v = −∂_a H + i[H, ξ_a] ,      Ω_b = ∂_b ξ_a − ∂_a ξ_b + i[ξ_b, ξ_a] .
        """
        vertex = self.h if rate is None else partial(self.bare, dipole=rate)
        terms = [Term(-1, vertex(_with(along, axis)))]
        if rate is not None:
            terms.append(Term(1, self.bare(_with(along, rate), axis)))
        if self.lattice.has_dipoles:
            for ways, part, rest in splits(along):
                terms.append(commutator(1j * ways, vertex(part), self.bare(rest, axis)))
        return self.tracer.sum(terms)

    def _observed(self, number: int, along: Axes, rate: int | None = None) -> Matrix:
        """Return a derivative of a further observable; or of what multiplies Ȧ_rate in it."""
        axis = self.lattice.observables[number].current
        if axis is None:
            return self.bare(along, None, number)
        terms = []
        for ways, part, rest in splits(along):
            pair = self.bare(part, None, number), self._current(axis, rest, rate)
            terms += [product(ways / 2, *pair), product(ways / 2, *pair[::-1])]
        return self.tracer.sum(terms)

    def commutator(self, factor: Any, a: Matrix, b: Matrix) -> Term:
        if b is self.table("occupations"):
            return weighed(factor, a, self.table("contrast"))
        return commutator(factor, a, b)

    def _rho0(self, along: Axes) -> Matrix:
        if not along:
            return self.table("occupations")
        if self.lattice.filling.temperature:
            poles, residues = fermi_poles(self.lattice)
            greens = (self._green(along, complex(pole)) for pole in poles)
            return self.tracer.sum(list(map(Term, residues, greens)))
        # Between filled and empty bands from [H, ρ⁰] = 0, and elsewhere from ρ⁰² = ρ⁰.
        pairs, rho0, total = list(splits(along))[1:], self.equilibrium, self.tracer.sum
        drive = [self.commutator(n, self.bare(part), rho0(rest)) for n, part, rest in pairs]
        terms = [weighed(-1, total(drive), self.table("across the gap"))]
        if square := [product(n, rho0(part), rho0(rest)) for n, part, rest in pairs[:-1]]:
            terms.append(weighed(1, total(square), self.table("side")))
        return total(terms, crosses=len(along) == 1)

    def _green(self, along: Axes, z: complex) -> Matrix:
        """Return a derivative of G = 1/(z + μ − H), by G_S = G Σ_T H_T G_{S∖T}."""
        pairs = list(splits(along))[1:]
        terms = [product(n, self.bare(part), self._green(rest, z)) for n, part, rest in pairs]
        return self.tracer.sum(terms or [Term(1, self.table("one"))], (z, self.table("levels")))


class Recursion:
    """The response at some frequencies, which broadcast against each other."""

    def __init__(self, statics: Statics, omegas: Sequence[Floats], broadening: Broadening) -> None:
        self.statics, self.tracer, self.table = statics, statics.tracer, statics.table
        self.omegas, self.broadening, self._twins = omegas, broadening, twins(omegas, broadening)
        self.relaxation = broadening.relaxation
        self.has_dipoles = statics.lattice.dipoles is not None
        self.rho, self._z = cache(self._rho), cache(self._total_frequency)
        self._vertex, self._moved = cache(self._whole_vertex), cache(self._moved_current)
        self._bracket = cache(self._commutator)

    def _commutator(self, a: Matrix, b: Matrix) -> Matrix:
        crosses = b is self.table("occupations") and not self.statics.lattice.filling.temperature
        return self.tracer.sum([self.statics.commutator(1, a, b)], crosses=crosses)

    def _total_frequency(self, inputs: Inputs) -> Any:
        moving = tuple(each.frequency for each in inputs if each.frequency != STATIC)
        width = self.broadening.width(moving, len(self.omegas))
        return sum(self.omegas[j] for j in moving) + 1j * width

    def _rates(self, inputs: Inputs, *more: int) -> Iterator[tuple[int, Any, Axes]]:
        """Yield each axis whose Ȧ is felt, with Ȧ/A and the axes of all the other derivatives."""
        rates = dict[int, Any]()
        for axis, j in inputs if self.has_dipoles else ():
            if j != STATIC:
                is_last = j == len(self.omegas) - 1
                shift = self.broadening.eta + self.broadening.last_shift * is_last
                rates[axis] = rates.get(axis, 0) + shift - 1j * self.omegas[j]
        for axis, rate in rates.items():
            along = list(_axes(inputs, *more))
            along.remove(axis)
            yield axis, rate, tuple(along)

    def _terms(self, inputs: Inputs, *more: int) -> list[Term]:
        """Return V_T, differentiated by `more` components of A as well."""
        terms = [Term(1, self.statics.h(_axes(inputs, *more)))]
        for axis, rate, along in self._rates(inputs, *more):
            terms.append(Term(rate, self.statics.bare(along, axis)))
        return terms

    def _whole_vertex(self, inputs: Inputs) -> Matrix:
        return self.tracer.sum(terms) if len(terms := self._terms(inputs)) > 1 else terms[0].a

    def _rho(self, inputs: Inputs) -> Matrix:
        statics = self.statics
        if all(each.frequency == STATIC for each in inputs):
            return statics.equilibrium(_axes(inputs))
        terms = [
            statics.commutator(ways, self._vertex(part), self.rho(rest))
            for ways, part, rest in list(splits(inputs))[1:-1]
        ]
        terms += [Term(t.factor, self._bracket(t.a, self.rho(()))) for t in self._terms(inputs)]
        if self.relaxation:
            terms.append(Term(1j * self.relaxation, statics.equilibrium(_axes(inputs))))
        crosses = len(inputs) == 1 and not statics.lattice.filling.temperature
        return self.tracer.sum(terms, (self._z(inputs), self.table("gaps")), crosses)

    def _further_observable(self, number: int, part: Inputs) -> list[Term]:
        statics = self.statics
        terms = [Term(1, statics.observed(number, _axes(part)))]
        if statics.lattice.observables[number].current is not None:
            for axis, rate, along in self._rates(part):
                terms.append(Term(rate, statics.observed(number, along, axis)))
        return terms

    def _current(self, observable: int, part: Inputs, z: Any) -> list[Term]:
        if observable >= self.statics.lattice.axes:
            return self._further_observable(observable - self.statics.lattice.axes, part)
        terms = [Term(-term.factor, term.a) for term in self._terms(part, observable)]
        if self.has_dipoles:
            terms.append(Term(-1j * z, self.statics.bare(_axes(part), observable)))
        return terms

    def _moved_current(self, observable: int, frequencies: Inputs) -> Matrix:
        """Return G, the current with the last resolvent on it: Tr[J ρ_all] = Tr[G · source]."""
        z = self._z(frequencies)
        return self.tracer.sum(self._current(observable, (), z), (z, self.table("opposite gaps")))

    def _triple(self, ways: float, g: Matrix, vertex: list[Term], rho: Matrix) -> Value:
        """Return Tr G[V, ρ], with the commutator around the pair that takes the fewest values."""
        trace, bracket = self.tracer.trace, self._bracket
        together = len(self.tracer.distinct([g.numbers, rho.numbers])[1])
        if rho.count > 1 and g.count > 1 and together <= len(vertex) * min(g.count, rho.count):
            traces = (trace(ways * t.factor, t.a, bracket(rho, g)) for t in vertex)
        elif g.count < rho.count:
            traces = (trace(ways * t.factor, bracket(g, t.a), rho) for t in vertex)
        else:
            traces = (trace(ways * t.factor, g, bracket(t.a, rho)) for t in vertex)
        return [term for each in traces for term in each]

    def _response(self, observable: int, inputs: Inputs) -> Value:
        statics, trace, z, value = self.statics, self.tracer.trace, self._z(inputs), Value()
        moving = tuple(sorted(Input(0, each.frequency) for each in inputs if each[1] != STATIC))
        for ways, part, rest in splits(inputs):
            if part or not moving:
                for term in self._current(observable, part, z):
                    value += trace(ways * term.factor, term.a, self.rho(rest))
            if part and moving:
                g = self._moved(observable, moving)
                value += self._triple(ways, g, self._terms(part), self.rho(rest))
            if self.relaxation and self.has_dipoles and observable < statics.lattice.axes:
                # Relaxation moves ⟨ξ⟩, but is no current.
                xi = statics.bare(_axes(part), observable)
                value += trace(-self.relaxation * ways, xi, statics.equilibrium(_axes(rest)))
        if self.relaxation and moving:
            g = self._moved(observable, moving)
            value += trace(1j * self.relaxation, g, statics.equilibrium(_axes(inputs)))
        return value

    def _inputs(self, component: Component) -> Inputs:
        return tuple(sorted(map(Input, component[1:], self._twins)))

    def chi(self, component: Component) -> Value:
        return self._response(component[0], self._inputs(component))

    def drude(self, component: Component) -> Value:
        """Return the part of χ̄ that remains as any frequency goes to zero.

        A constant A only shifts k, so this is a sum of total derivatives, and vanishes on a whole
        Brillouin zone. Taking it off gives the length gauge on the same mesh.
        """
        value = Value()
        for ways, part, rest in list(splits(self._inputs(component)))[1:]:
            inputs = tuple(sorted([*rest, *(Input(axis, STATIC) for axis, _ in part)]))
            sign = ways * (-1) ** (len(part) + 1)
            value += [(sign * c, traces) for c, traces in self._response(component[0], inputs)]
        return value
