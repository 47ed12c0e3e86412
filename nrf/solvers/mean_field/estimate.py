"""An estimate of the mean field, from which the first guess takes its scales and its mesh.

It is no search: a few steps are taken from one start, on a mesh that shrinks as the cell grows.
Nothing is refused of it, and no evolution starts from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.scales import Scales
from nrf.solvers.k_mesh import within
from nrf.solvers.mean_field.equation import MeanFieldEquation
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.ground import masks_of, random_field, singlet_field
from nrf.solvers.mean_field.iteration import Iteration
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.stability import highest_frequency
from nrf.solvers.mean_field.state import MeanField

_ITERATED_ELEMENTS = 2**14  # of H, on all k points together
_ROUNDS = 2  # of the iteration
_WARMTH = 0.03  # of the energy scale


@dataclass
class Estimate:
    """A state that resembles the one at rest, and what the first guess needs of it."""

    state: MeanField
    self_consistent: bool

    @cached_property
    def scales(self) -> Scales:
        scales = self.state.scales()
        if not self.self_consistent:
            return scales
        return replace(scales, top=max(scales.top, highest_frequency(self.state)))

    @cached_property
    def equation(self) -> MeanFieldEquation:
        """Its equation of motion, whose size tells the cost of a step."""
        return MeanFieldEquation(self.state, self.self_consistent)


def affordable_mesh(fermions: Fermions, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a mesh, shrunk until a step of the iteration is quick."""
    return within(shape, max(1, _ITERATED_ELEMENTS // fermions.modes**2))


def estimated_state(fermions: Fermions, shape: tuple[int, ...]) -> MeanField:
    iteration = Iteration(fermions, Mesh(shape, fermions.cells), is_rough=True)
    state = iteration.solved(_start(fermions), masks_of(fermions)[0], _ROUNDS).state
    if state.is_defined:
        return state
    # The search may yet open a gap. Until then, a temperature stands in for it.
    warm = replace(fermions, temperature=_WARMTH * fermions.energy_scale)
    return replace(state, fermions=warm)


def _start(fermions: Fermions) -> Complexes:
    """Return a self-energy with some of every order. Those that do not pay then die away."""
    spins = 2 * fermions.spins * fermions.charges
    levels = _sublattices(fermions) * (spins + 0.5) + 0.25 * spins
    strength = fermions.strength / 2
    orders = fermions.on_densities(-strength * levels * fermions.charges)
    noise = random_field(fermions, np.random.default_rng(0)).real  # real matrices are quicker
    return orders + singlet_field(fermions) / 2 + noise / 4


def _sublattices(fermions: Fermions) -> Floats:
    """Return a sign for each mode, such that the strong bonds join opposite ones."""
    membership = np.equal.outer(np.unique(fermions.orbitals), fermions.orbitals)
    bonds = membership @ np.abs(fermions.hoppings).sum(axis=0) @ membership.T
    np.fill_diagonal(bonds, 0.0)
    alternating = np.linalg.eigh(bonds)[1][:, 0]
    return np.where(alternating[fermions.orbitals] * alternating[0] < 0, -1.0, 1.0)
