"""The operators of a mean field under steady waves: what drives it, and what is observed.

With ∂_T the derivative by the components of the field in a subset T of the inputs,

    V_T = ∂_T h − Σ_{i∈T} i z_i ∂_{T∖i} ξ_i ,      J_T = −∂_a V_T − i z_all ∂_T ξ_a .

Matrices on the mesh are arrays […, block, m, n, k], with an axis of points if they depend on z.
"""

from collections import Counter
from collections.abc import Callable
from math import factorial, prod
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.series import Series, Truncation
from nrf.core.stationary import Input, Inputs
from nrf.solvers.mean_field.equation import MeanFieldEquation

Axes: TypeAlias = tuple[int, ...]


def axes_of(inputs: Inputs, *more: int) -> Axes:
    return tuple(sorted([*(each.axis for each in inputs), *more]))


def by_point(values: Complexes) -> Complexes:
    """Return a number for each point, ready to multiply matrices."""
    return values.reshape(-1, 1, 1, 1, 1)


class Operators:
    """It keeps each derivative that has been asked for."""

    def __init__(self, equation: MeanFieldEquation) -> None:
        self.equation = equation
        self._kept: dict[tuple[str, Axes], Complexes] = {}
        self.rest = equation.rest.reshape(equation.shape)
        self.vacuum = self.on_mesh(equation.vacuum)
        densities = equation.weights[: equation.blocks.size]
        self._weights = densities.reshape(*equation.blocks.shape, 1, 1) / equation.mesh.points

    def on_mesh(self, links: Complexes) -> Complexes:
        return np.moveaxis(self.equation.on_mesh(links), -3, -1)

    def _slope(self, name: str, links: Complexes, along: Axes) -> Complexes:
        """Return a derivative of some links with their Peierls phases."""
        if (name, along) not in self._kept:
            bonds = self.equation.bonds
            slope = prod((-1j * bonds[:, axis] for axis in along), start=links)
            self._kept[name, along] = self.on_mesh(np.asarray(slope, complex))
        return self._kept[name, along]

    def _hamiltonian(
        self, name: str, links: Complexes, couplings: Complexes | None, along: Axes
    ) -> Complexes:
        if couplings is not None and len(along) == 1:
            return self._slope(f"{name} coupling {along[0]}", couplings[along[0]], ())
        return self._slope(name, links, along)

    def _dressed(self, along: Axes) -> Complexes:
        equation = self.equation
        return self._hamiltonian("dressed", equation.dressed, equation.dressed_couplings, along)

    def dipole(self, axis: int, along: Axes) -> Complexes:
        assert self.equation.dipoles is not None
        return self._slope(f"dipole {axis}", self.equation.dipoles[axis], along)

    def vertex(
        self, part: Inputs, frequency: Callable[[Input], Complexes], *more: int
    ) -> Complexes:
        """Return V_T, differentiated by `more` components of the field as well."""
        bare, couplings = self.equation.bare, self.equation.couplings
        vertex = self._hamiltonian("bare", bare, couplings, axes_of(part, *more))[None]
        if self.equation.dipoles is None:
            return vertex
        for wave, count in Counter(part).items():
            along = list(axes_of(part, *more))
            along.remove(wave.axis)
            rate = -1j * count * by_point(frequency(wave))
            vertex = vertex + rate * self.dipole(wave.axis, tuple(along))
        return vertex

    def current(
        self, axis: int, part: Inputs, frequency: Callable[[Input], Complexes], z: Complexes
    ) -> Complexes:
        """Return J_T; or, where the field is no vector potential, −∂H/∂f in its place.

        Past the components of the field, it is a further observable.
        """
        if axis >= self.equation.components:
            links = self.equation.observables[axis - self.equation.components]
            return self._slope(f"observable {axis}", links, axes_of(part))[None]
        current = -self.vertex(part, frequency, axis)
        if self.equation.dipoles is None:
            return current
        return current - 1j * by_point(z) * self.dipole(axis, axes_of(part))

    def relaxed(self, along: Axes) -> Complexes:
        """Return a derivative of ρ⁰, the equilibrium of the quasiparticle bands in the field."""
        if ("relaxed", along) not in self._kept:
            self._kept["relaxed", along] = self.equilibrium(along, self._dressed)
        return self._kept["relaxed", along]

    def equilibrium(self, along: Axes, slope: Callable[[Axes], Complexes]) -> Complexes:
        """Return a derivative of the equilibrium of H⁰ in a field, given those of H⁰ itself."""
        if not along:
            return self.rest
        counts = Counter(along)
        highest = tuple(counts.values())
        truncation = Truncation(highest)
        terms = [self.equation.rest_hamiltonian.reshape(self.equation.shape)]
        for power in truncation.powers[1:]:
            part = tuple(np.repeat(list(counts), power).tolist())
            terms.append(slope(part) / float(prod(map(factorial, power))))
        h = Series(truncation, np.moveaxis(np.array(terms), -1, -3)[:, None])
        rho = self.equation.filled(h).derivative(highest)
        return np.asarray(rho.reshape(self.equation.shape))

    def dual(self, operator: Complexes) -> Complexes:
        """Return the array a for which Σ a·ρ is the observable of an operator."""
        return np.multiply(operator.swapaxes(-2, -3), self._weights, order="C")

    def mean(self, operator: Complexes, rho: Complexes) -> Complexes:
        """Return the observable of an operator at each point."""
        size = self.rest.size
        return np.asarray(
            self.dual(operator).reshape(-1, 1, size) @ rho.reshape(-1, size, 1)
        ).ravel()
