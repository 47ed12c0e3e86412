"""Whether a self-consistent state is a minimum of the free energy.

A small change of the self-energy changes ρ, and so the self-energy again. The state is stable if
that gain is below 1 for every change, of any wave vector: this is Stoner's criterion.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from math import ceil, prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.solvers.lanczos import Tridiagonal, lowest_eigenpair
from nrf.solvers.mean_field.channels import ChannelMesh
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.state import MeanField, diagonalising_seconds, filling_of
from nrf.solvers.mean_field.stoner_map import Potential, map_seconds, stoner_map

NEUTRAL = 1 + 1e-6
"""The most that the gain of a Goldstone mode can seem to be."""

SOFT = 1e-3
"""How near to 1 the gain of a soft mode is."""

LANCZOS_STEPS = 40  # at the most. A short range needs few, as its kernel has a low rank.
_NEGLIGIBLE = 1e-7  # what is left of a Lanczos vector, for a gain of about 1
_SHARP = 1e-9  # the residual of a soft mode, whose square is the error of its gain
_WEAKEST_ORDER = 1e-4  # of the energy scale. A gain errs by the residual over the order.
_MOST_SOFT = 8  # modes
_RESTARTS = 4  # of Lanczos, for a soft mode
_GRID = (0, 32, 6, 4)  # wave vectors along each axis, by the number of axes
_PEAKS = 4
_MANY_MODES = 32
_SURELY_STABLE = 0.99  # a bound on the gain, with room for the error of the map
_WORTH_CLIMBING = 0.5  # the gain at a start

Shift: TypeAlias = tuple[int, ...]
"""A wave vector, in steps of the mesh."""


class Mode(NamedTuple):
    gain: float
    self_energy: Complexes
    """By channel."""


class SoftModes(NamedTuple):
    """The uniform modes whose gain is near 1 or above it, but for the phase of all pairs."""

    softest: Mode
    """Even if it is not soft."""
    gains: Floats
    directions: Complexes
    """Hermitian self-energies[mode, channel], whose largest element is 1."""
    duals: Complexes

    def parts(self, sigma: Complexes) -> Floats:
        """Return how much of each direction a self-energy holds."""
        return np.asarray((self.duals.conj() @ sigma).real)

    def without(self, sigma: Complexes) -> Complexes:
        return np.asarray(sigma - self.parts(sigma) @ self.directions)


class Wave(NamedTuple):
    gain: float
    q: Floats
    """In reciprocal vectors."""


class _Pairs:
    """Pairs of a particle at k + q and a hole at k, as [k, m, n], each scaled by its `roots`.

    The fields that drive them, and the self-energies that they make, are given by channel.
    """

    def __init__(self, state: MeanField, roots: Floats, moved: Indices | slice, q: Floats) -> None:
        self.fermions = state.fermions
        self.roots = roots
        self.q = q
        self.kernel = state.fermions.kernel_at(q)
        self._channels = ChannelMesh(state.fermions, state.mesh)
        self._holes = _Basis(state.bands[1], state.groups)
        self._particles = _Basis(state.bands[1][moved], state.groups)

    def driven_by(self, field: Complexes) -> Complexes:
        channels = self._channels
        adjoints = np.zeros(self.roots.shape, complex)
        adjoints[:, channels.columns, channels.rows] = channels.to_k(field).T.conj()
        return self.roots * self._particles.to_bands(adjoint(self._holes.to_bands(adjoints)))

    def density(self, x: Complexes) -> Complexes:
        channels = self._channels
        adjoints = self._holes.to_modes(adjoint(self._particles.to_modes(self.roots * x)))
        rho = channels.to_channels(adjoints[:, channels.columns, channels.rows].T.conj())
        return self.fermions.physical(rho, self.q)

    def self_energy(self, x: Complexes) -> Complexes:
        return self.fermions.channel_self_energy(self.density(x), self.kernel)

    def fed_back(self, x: Complexes) -> Complexes:
        """Return the pairs that the self-energy of x drives. The eigenvalues are the gains."""
        return -self.driven_by(self.self_energy(x))

    def unit(self, field: Complexes) -> list[Complexes]:
        """Return the normalised pairs that a field of the size 1 drives, unless there are none."""
        x = self.driven_by(field)
        size = np.linalg.norm(x)
        return [x / size] if size**2 * self.fermions.energy_scale > 1e-12 * len(x) else []

    def start(self, seed: int = 0) -> Complexes:
        fermions = self.fermions
        noise = fermions.physical(fermions.random_channels(np.random.default_rng(seed)), self.q)
        return self.driven_by(fermions.channel_self_energy(noise, self.kernel))


class _Basis:
    """The states U[k, mode, band]. Large ones multiply block by block, and as reals if they are."""

    def __init__(self, states: Complexes, groups: list[Indices]) -> None:
        self._blocks: list[tuple[Indices | slice, NDArray[Any]]] = [(slice(None), states)]
        if states.shape[1] >= _MANY_MODES:
            entries = states if states.imag.any() else states.real
            self._blocks = [(group, entries[:, group[:, None], group].copy()) for group in groups]
        self._adjoints = [(group, adjoint(block)) for group, block in self._blocks]

    def to_modes(self, x: Complexes) -> Complexes:
        """Return Ux."""
        return _product(self._blocks, x)

    def to_bands(self, x: Complexes) -> Complexes:
        """Return U†x."""
        return _product(self._adjoints, x)


def _product(blocks: Sequence[tuple[Indices | slice, NDArray[Any]]], x: Complexes) -> Complexes:
    found = np.empty(x.shape, complex)
    for group, block in blocks:
        rows = np.ascontiguousarray(x[:, group])
        found[:, group] = (block @ rows.view(block.dtype)).view(complex)
    return found


def softest_mode(
    state: MeanField, shift: Indices | None = None, direct: Potential | None = None
) -> Mode:
    """Return the mode of the largest gain, at a wave vector of so many steps of the mesh.

    The Hartree term takes the `direct` potential, if that is not the one of the exchange.
    """
    fermions, mesh = state.fermions, state.mesh
    shift = np.zeros(len(mesh.shape), int) if shift is None else shift
    points = np.arange(mesh.points).reshape(mesh.shape)
    moved = np.roll(points, -shift, tuple(range(len(shift)))).ravel()
    pairs = _Pairs(state, np.sqrt(state.susceptibilities(moved)), moved, shift / mesh.shape)
    if direct:
        cells, potential = direct
        angles = 2 * np.pi * cells @ pairs.q
        pairs.kernel = pairs.kernel._replace(
            hartree=np.tensordot(np.exp(1j * angles), potential, 1)
        )
    # A uniform change keeps the number of particles.
    fixed = [] if shift.any() else pairs.unit(fermions.on_densities(fermions.charges))
    gain, mode = _highest(pairs.fed_back, pairs.start(), fixed)
    return Mode(gain, pairs.self_energy(mode))


def soft_modes(state: MeanField) -> SoftModes:
    """Return them with their gains to round-off, which tells a pinned mode from a free one."""
    from scipy.linalg import eigh

    fermions = state.fermions
    pairs = _Pairs(
        state, np.sqrt(state.susceptibilities()), slice(None), np.zeros(len(state.mesh.shape))
    )
    fixed = pairs.unit(fermions.on_densities(fermions.charges))
    _, m, n = fermions.channels
    phase = 1j * (fermions.charges[m] - fermions.charges[n]) * state.hamiltonian[fermions.channels]
    if phase.any():
        fixed += pairs.unit(np.asarray(phase / peak(phase), complex))
    soft: list[Complexes] = []
    gain, x = _highest(pairs.fed_back, pairs.start(), fixed)
    softest = Mode(gain, pairs.self_energy(x))
    while gain > 1 - SOFT and len(soft) < _MOST_SOFT:
        soft.append(_sharpened(pairs, x, fixed + soft))
        gain, x = _highest(pairs.fed_back, pairs.start(len(soft)), fixed + soft)
    if not soft:
        none = np.zeros((0, len(m)), complex)
        return SoftModes(softest, np.zeros(0), none, none)

    # Lanczos leaves modes of nearly one gain mixed, so they are diagonalised among themselves.
    densities = np.array([pairs.density(x) for x in soft])
    fields = -np.array([fermions.channel_self_energy(rho) for rho in densities])
    overlaps = np.array([[np.sum(a.conj() * b).real for a in soft] for b in soft])
    gains, mixing = eigh(state.mesh.points * (densities.conj() @ fields.T).real, overlaps)
    fields, densities = mixing.T @ fields, mixing.T @ densities
    directions = fields / np.abs(fields).max(axis=1, keepdims=True)
    duals = np.linalg.solve((densities.conj() @ directions.T).real, densities)
    return SoftModes(Mode(float(gains[-1]), fields[-1]), gains, directions, duals)


def _sharpened(pairs: _Pairs, x: Complexes, fixed: list[Complexes]) -> Complexes:
    """Return the Hermitian mode that x is near to."""

    def is_sharp(matrix: Tridiagonal) -> bool:
        return matrix.lowest().residual < _SHARP

    for _ in range(_RESTARTS):
        before = x
        x = lowest_eigenpair(lambda v: -pairs.fed_back(v), x, is_sharp, LANCZOS_STEPS, fixed)[1]
        x = max(x + adjoint(x), 1j * (x - adjoint(x)), key=peak)
        x /= np.linalg.norm(x)
        if abs(np.vdot(before, x)) > 1 - _SHARP:
            break
    return x


def stability_seconds(fermions: Fermions, shape: tuple[int, ...]) -> float:
    """Return about how long `softest_mode` and `softest_wave` take together, for a short range."""
    steps = min(len(fermions.channels[0]), LANCZOS_STEPS)
    mode = 0.5 * steps * diagonalising_seconds(fermions.modes, shape)
    return mode if prod(shape) == 1 else mode + map_seconds(fermions, prod(shape))


def neutral_gain(state: MeanField) -> float:
    """Return the gain of a Goldstone mode, with room for the residual of the state."""
    fermions = state.fermions
    bare = fermions.hoppings - fermions.on_site(state.fermi_level * fermions.charges)
    change = bare + fermions.self_energy(state.rho) - state.hamiltonian
    residual = max(peak(change) / fermions.energy_scale, 1e-15)
    return min(1 + residual / _WEAKEST_ORDER, NEUTRAL)


def pairing_gain(state: MeanField) -> float:
    """Return the largest gain of a state with no pairs, were they allowed."""
    fermions = state.fermions
    if not fermions.may_attract:
        return 0.0
    hamiltonian = replace(fermions, hoppings=state.hamiltonian).with_holes().hoppings
    return softest_mode(MeanField(fermions.with_holes(), state.mesh, hamiltonian)).gain


def highest_frequency(state: MeanField) -> float:
    """Return a bound on that of the collective modes: the stiffest direction of the energy."""
    apart, contrast = (
        np.abs(x[:, :, None] - x[:, None]) for x in (state.bands[0], state.occupations)
    )
    pairs = _Pairs(state, np.sqrt(contrast), slice(None), np.zeros(len(state.mesh.shape)))
    unit = 30 * float(apart.max())  # so far below 1, it is sought only to a few per cent

    def stiffness(x: Complexes) -> Complexes:
        return np.asarray((apart * x + pairs.driven_by(pairs.self_energy(x))) / unit)

    return unit * _highest(stiffness, pairs.start(), [])[0]


def _highest(
    operator: Callable[[Complexes], Complexes], x: Complexes, fixed: list[Complexes]
) -> tuple[float, Complexes]:
    """Return the largest eigenvalue and its vector, by Lanczos from x and apart from `fixed`.

    It stops once that is known well beside its distance from 1.
    """
    moving = x - sum(np.vdot(known, x) * known for known in fixed)
    if np.linalg.norm(moving) <= _NEGLIGIBLE * np.linalg.norm(x):
        return 0.0, np.zeros_like(x)

    def is_enough(matrix: Tridiagonal) -> bool:
        if matrix.beta[-1] <= _NEGLIGIBLE:
            return True
        if matrix.steps <= LANCZOS_STEPS // 5:
            return False
        ritz = matrix.lowest()
        gain = -ritz.value
        return ritz.residual < 1e-3 * abs(1 - gain)

    lowest, vector = lowest_eigenpair(lambda v: -operator(v), x, is_enough, LANCZOS_STEPS, fixed)
    return -lowest, vector


def softest_wave(state: MeanField, direct: Potential | None = None) -> Wave | None:
    """Return the softest wave whose order would not fit into the cell.

    Where the map shows that every such wave is stable, it is the softest of the map.
    """
    shape = state.mesh.shape
    if state.mesh.points == 1:
        return None
    factors, missing = stoner_map(state, direct)
    peaks = _peaks(factors)
    highest = np.array(peaks[0])
    lacking = exchange_bound(state, missing) if missing.any() else 0.0
    if factors[peaks[0]] + lacking < _SURELY_STABLE:
        return Wave(float(factors[peaks[0]]), highest / shape)
    if not missing.any():
        return Wave(softest_mode(state, highest, direct).gain, highest / shape)

    # The map lacks the weakest exchange, so its peaks and a coarse grid are only starts.
    gains: dict[Shift, float] = {}

    def gain(shift: Shift) -> float:
        shift = _folded(shift, shape)
        if not any(shift):
            return -np.inf
        if shift not in gains:
            gains[shift] = softest_mode(state, np.array(shift), direct).gain
        return gains[shift]

    count = _GRID[np.count_nonzero(np.array(shape) > 1)]
    grid = ({round(n * j / count) for j in range(count)} | {1, n // 2} for n in shape)
    starts = [(peak, 1) for peak in peaks[:_PEAKS]]
    starts.append((max(product(*map(sorted, grid)), key=gain), ceil(max(shape) / count / 2)))
    for shift, stride in starts:
        if gain(shift) > _WORTH_CLIMBING:
            _climb(gain, shift, stride, shape)
    softest = max(gains, key=gain)
    return Wave(gains[softest], np.divide(softest, shape))


def exchange_bound(state: MeanField, strengths: Floats) -> float:
    """Return the most that exchange terms of some sizes[cell, m, n] add to the gain at any q.

    The susceptibility of a pair is at most the mean of g(ε) = tanh(ε/2T)/2ε over its two levels.
    That leaves one particle in the potential of its hole, and the top eigenvalue of √V g(H) √V.
    """
    mesh = state.mesh
    energies, states = state.bands
    temperature = filling_of(state.fermions).temperature
    distances = np.maximum(np.abs(energies), 1e-3 * temperature)
    weights = np.tanh(distances / (2 * temperature)) / (2 * distances)
    g = states * weights[:, None] @ adjoint(states)
    crystal = Mesh(mesh.shape, np.array([*np.ndindex(mesh.shape)]))
    wrapped = np.zeros(g.shape)
    np.add.at(wrapped, mesh.places, strengths)
    roots = np.sqrt(wrapped)

    def gain(x: Complexes) -> Complexes:
        return np.asarray(roots * crystal.to_cells(g @ crystal.to_k(roots * x)))

    return _highest(gain, roots * np.random.default_rng(0).normal(size=g.shape) + 0j, [])[0]


def _folded(shift: Shift, shape: Shift) -> Shift:
    """Return the first of a wave vector and its opposite, which have the same gain."""
    forward = tuple(step % n for step, n in zip(shift, shape, strict=True))
    backward = tuple(-step % n for step, n in zip(shift, shape, strict=True))
    return min(forward, backward)


def _peaks(factors: Floats) -> list[Shift]:
    """Return the local maxima apart from q = 0, the highest first, and one of each height."""
    from scipy.ndimage import maximum_filter

    heights = factors.round(9)
    heights.flat[0] = -np.inf
    places = np.argwhere(heights == maximum_filter(heights, size=3, mode="wrap"))
    _, firsts = np.unique(-heights[*places.T], return_index=True)
    return [_folded(place, factors.shape) for place in places[firsts].tolist()]


def _climb(gain: Callable[[Shift], float], shift: Shift, stride: int, shape: Shift) -> None:
    """Try wave vectors uphill from `shift`, until no neighbour on the mesh has a higher gain."""
    moves = np.array([*product(*((0, 1, -1) if n > 1 else (0,) for n in shape))])
    moves = moves[np.count_nonzero(moves, axis=1) <= 2]
    while stride:
        best = max(map(tuple, (shift + stride * moves).tolist()), key=gain)
        stride = stride // 2 if best == shift else stride * 2
        shift = best
