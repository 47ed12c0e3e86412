"""The magnetic cell: whether a state is the lowest of the infinite lattice."""

from collections.abc import Iterator
from itertools import combinations, product
from math import ceil

import numpy as np

from nrf.core.arrays import Floats, Indices, peak
from nrf.core.mesh import reduced_mesh
from nrf.core.messages import shown
from nrf.errors import SpecError
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.products import Cell
from nrf.models.many_body.supercell import Supercell, cells_key
from nrf.solvers.classical.energy import Energy
from nrf.solvers.classical.ground import FLAT, lowest_state, rough_states, symmetries
from nrf.solvers.classical.state import ProductState

_LOWER = 1e-9  # of the highest frequency, for each site
_MULTIPLES = (2, 3, 4)
_MOST_TRIED = 36  # sites
_SAME_STATE = 1e-10
_MOST_EDGES = 40  # among which those of a primitive cell are sought
_STARTS = 8
_ENLARGEMENTS = 2
_WAVES = (1, 96, 24, 10)  # along each axis of the model's cell, by the number of axes
_LONG_WAVES = np.geomspace(1e-5, 0.1, 9)

_KEEP = "For the response of the state that has the period of this cell, set solver.uniform = true."


def ordered_state(h: Hamiltonian, cell: Supercell | None, is_uniform: bool) -> ProductState:
    """Return the lowest state on a cell; with none, on the smallest that holds the order."""
    own = cell or Supercell(np.eye(len(h.vectors), dtype=np.intp))
    state = lowest_state(Energy(h, own))
    for left in reversed(range(0 if is_uniform else 1 + _ENLARGEMENTS)):
        lower = _on_a_larger_cell(state)
        if lower is None:
            break
        if cell or not left:
            raise SpecError(
                f"{_stated(state)}: a state on the larger cell "
                f"{shown(cells_key(lower.matrix))} lies lower. Give that as "
                f"solver.cells{', or leave the key out' if cell else ''}. {_KEEP}"
            )
        state = lowest_state(Energy(h, lower))
        if primitive := _primitive_cell(state):
            state = lowest_state(Energy(h, primitive))
    generators = symmetries(state.energy)
    if not is_uniform:
        _refuse_waves(state)
        _refuse_spirals(state, generators)
    _refuse_free_directions(state, generators)
    return state


def _stated(state: ProductState) -> str:
    return f"solver.cells = {shown(cells_key(state.energy.supercell.matrix))}"


def _on_a_larger_cell(state: ProductState) -> Supercell | None:
    """Return the least multiple of its cell that holds the lowest order, if any is lower."""
    h, edges = state.energy.h, state.energy.supercell.matrix
    is_coupled = np.abs(edges) @ state.energy.coupled_axes > 0

    def least_energy(counts: Indices) -> float:
        return rough_states(Energy(h, Supercell(edges * counts[:, None])), _STARTS)[0].per_site

    lowest, best = state.per_site, np.ones(len(edges), np.intp)
    for multiple in _MULTIPLES if is_coupled.any() else ():
        counts = np.where(is_coupled, multiple, 1)
        if multiple > 2 and counts.prod() * len(state.states) > _MOST_TRIED:
            break
        if (found := least_energy(counts)) < lowest - _LOWER:
            lowest, best = found, counts
    for axis in np.flatnonzero(best > 1):
        divisors = (n for n in range(1, best[axis]) if best[axis] % n == 0)
        shorter = (np.where(np.arange(len(best)) == axis, n, best) for n in divisors)
        best = next((each for each in shorter if least_energy(each) < lowest + _LOWER), best)
    return Supercell(edges * best[:, None]) if (best > 1).any() else None


def _primitive_cell(state: ProductState) -> Supercell | None:
    """Return a smaller cell whose edges also leave the state as it is, as for a checkerboard."""
    cell = state.energy.supercell
    orbitals = len(state.energy.h.species)

    def is_period(shift: Cell) -> bool:
        moved = [cell.place(site, shift, orbitals) for site in product(cell.cells, range(orbitals))]
        overlaps = np.einsum("sm,sm->s", state.states.conj(), state.states[moved])
        return bool(np.abs(overlaps).min() > 1 - _SAME_STATE)

    periods = [*filter(is_period, cell.cells)]
    if len(periods) == 1:
        return None
    dimension = len(cell.matrix)
    images = np.array([*product((0, -1, 1), repeat=dimension)]) @ cell.matrix
    vectors = (np.array(periods)[:, None] + images).reshape(-1, dimension).tolist()
    shortest = sorted(vectors, key=lambda v: (np.dot(v, v), [-x for x in v]))[1:_MOST_EDGES]
    options = (Supercell(np.array(edges)) for edges in combinations(shortest, dimension))
    return next((each for each in options if each.size * len(periods) == cell.size), None)


def _wave_vectors(energy: Energy) -> Iterator[Floats]:
    """Yield a mesh over the magnetic zone, and long waves along each vector."""
    axes, edges = energy.coupled_axes, energy.supercell.matrix
    points = _WAVES[axes.sum()]
    shape = [ceil(points / length / 2) * 2 if length else 1 for length in np.abs(edges) @ axes]
    yield from np.linalg.solve(edges, reduced_mesh(shape).T).T
    for direction in np.eye(len(axes))[axes > 0]:
        yield from np.outer(_LONG_WAVES, direction)


def _refuse_waves(state: ProductState) -> None:
    curvatures = {
        tuple(q): np.linalg.eigvalsh(state.hessian(q))[0] for q in _wave_vectors(state.energy)
    }
    softest = min(curvatures, key=curvatures.__getitem__)
    if curvatures[softest] < -100 * FLAT:
        q = [float(f"{x - round(x):.3g}") + 0.0 for x in softest]
        raise SpecError(
            f"{_stated(state)}: the lowest state on this cell is unstable towards a wave with the "
            f"wave vector {shown(q)}, in reciprocal vectors. Give a cell that holds it. {_KEEP}"
        )


def _turns(state: ProductState, generators: Floats) -> Floats:
    """Return the coordinates of the change that each generator makes, in rows."""
    changes = np.einsum("gsa,sam->gsm", generators, state.turning)
    return np.reshape([*map(state.coordinates, changes)], (len(generators), len(state.gradient)))


def _refuse_spirals(state: ProductState, generators: Floats) -> None:
    """A twist about an axis of symmetry may lower the energy at first order, as no wave does."""
    for turn in _turns(state, generators):
        twist = state.energy.twist(state.moments, state.coefficients, state.slopes @ turn)
        if peak(twist) > 1e-6:
            raise SpecError(
                f"{_stated(state)}: a spiral whose pitch does not fit into this cell lies lower. "
                f"Give a cell that holds it, or add an anisotropy or a field that pins the spins. "
                f"{_KEEP}"
            )


def _refuse_free_directions(state: ProductState, generators: Floats) -> None:
    flat = np.count_nonzero(np.linalg.eigvalsh(state.hessian().real) < FLAT)
    turning = np.count_nonzero(np.linalg.svd(_turns(state, generators), compute_uv=False) > 1e-5)
    if flat > turning:
        raise SpecError(
            f"model.terms: the lowest product state can change at no cost in {flat - turning} "
            "way(s) that are no rotation of the spins, and χ depends on which is taken. Add a "
            'small field or anisotropy that favours one, or use solver.kind = "exact".'
        )
