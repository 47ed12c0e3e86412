"""The Stoner factor at every wave vector of a mesh at once.

A channel is an element ρ[cell, m, n] that the self-energy depends on. Between channels, the bare
susceptibility χ(q) is the Fourier transform of ∫ dτ G(r, τ) G(−r, β − τ), so FFTs give it for all
q. The Stoner factor is the largest eigenvalue of −χ(q) K(q), where K = ∂Σ/∂ρ.
"""

from collections.abc import Iterator
from itertools import product
from math import ceil, isqrt, log1p
from typing import NamedTuple, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.core.mesh import reduced_mesh
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.state import MeanField, filling_of

_MOST_CHANNELS = 32
_MOST_ELEMENTS = 2**21  # of χ, on all wave vectors together
_CHANNELS_PER_MODE = 3  # are kept in any case. Hubbard's U needs so many with pairing.
_FROZEN = 25.0  # the βε beyond which a lower temperature changes nothing
_BATCH = 2**18  # elements of χ that are diagonalised together

Potential: TypeAlias = tuple[Indices, Floats]
"""Cells, and V[cell, m, n]."""


class StonerMap(NamedTuple):
    factors: Floats
    """In the shape of the mesh."""
    missing: Floats
    """The sizes |V[cell, m, n]| of the exchange terms that were left out."""


def mapped_channels(modes: int, points: int) -> int:
    """Return how many channels a map holds at the most."""
    affordable = min(_MOST_CHANNELS, isqrt(_MOST_ELEMENTS // points))
    return max(affordable, _CHANNELS_PER_MODE * modes)


def map_seconds(fermions: Fermions, points: int) -> float:
    count = min(len(fermions.channels[0]), mapped_channels(fermions.modes, points))
    return points * (7e-7 * count**2 + 6e-10 * count**3)


def stoner_map(state: MeanField, direct: Potential | None = None) -> StonerMap:
    """Return the factors. That of q = 0 lets the number of particles change.

    The Hartree term takes the `direct` potential, if that is not the one of the exchange.
    """
    fermions, mesh = state.fermions, state.mesh
    strengths = np.abs(fermions.potential)
    np.fill_diagonal(strengths[fermions.home], np.inf)
    strengths[fermions.is_scattered] = np.inf  # only a plain exchange has a bound, if it is dropped
    count = max(mapped_channels(fermions.modes, mesh.points), int(np.isinf(strengths).sum()))
    dropped = np.sort(strengths, axis=None)[:-count].max(initial=0.0)
    # Channels that a symmetry relates are kept or dropped together.
    is_kept = strengths > dropped * (1 + 1e-9)
    channels = np.argwhere(is_kept)

    chi = _bare_susceptibility(state, channels)
    cells, potential = direct or (fermions.cells, fermions.potential * fermions.weight)
    hartree = Mesh(mesh.shape, cells).to_k(potential)
    q = reduced_mesh(mesh.shape)
    ridge = (1e-12 * peak(chi) + 1e-30 / fermions.energy_scale) * np.eye(len(channels))
    factors = np.zeros(mesh.points)
    size = ceil(_BATCH / len(channels) ** 2)
    for first in range(0, mesh.points, size):
        batch = slice(first, first + size)
        root = np.linalg.cholesky(chi[batch] + ridge)
        kernel = _kernel(fermions, channels, q[batch], hartree[batch])
        factors[batch] = np.linalg.eigvalsh(-root.conj().mT @ kernel @ root)[:, -1]
    return StonerMap(factors.reshape(mesh.shape), np.where(is_kept, 0.0, strengths))


def _kernel(fermions: Fermions, channels: Indices, q: Floats, hartree: Complexes) -> Complexes:
    """Return `Fermions.self_energy` as a matrix K[q, channel, channel]."""
    cell, m, n = channels.T
    exchange = np.diag(fermions.potential[cell, m, n])
    kernel: Complexes = np.zeros((len(q), *exchange.shape), complex) - exchange
    densities = np.flatnonzero((cell == fermions.home) & (m == n))
    kernel[:, densities[:, None], densities] += hartree
    numbers = np.zeros(fermions.potential.shape, np.intp)
    numbers[cell, m, n] = np.arange(len(channels))
    static = fermions.static_contractions
    if len(static.strength):
        strengths = static.strength * np.exp(2j * np.pi * q @ static.offset.T)
        np.add.at(kernel.T, (numbers[static.source], numbers[static.target]), strengths.T)
    if not fermions.has_holes:
        return kernel
    partners = fermions.mirrored(numbers)[cell, m, n]
    waves = np.exp(2j * np.pi * q @ fermions.cells[cell].T)
    return np.asarray((kernel - (kernel * waves[:, None])[:, :, partners]) / 2)


def _bare_susceptibility(state: MeanField, channels: Indices) -> Complexes:
    """Return χ[q, channel, channel], for channels[channel] = (cell, m, n) sorted by cell."""
    shape = state.mesh.shape
    axes = tuple(range(2, 2 + len(shape)))
    cell, m, n = channels.T
    spans = [
        (state.fermions.cells[each], slice(*np.searchsorted(cell, [each, each + 1])))
        for each in np.unique(cell)
    ]
    chi = np.zeros((len(channels), len(channels), *shape), complex)
    for particle, hole in _propagators(state):
        for (here, rows), (there, columns) in product(spans, repeat=2):
            holes = np.roll(hole[n[rows, None], n[columns]], here - there, axes)
            holes *= particle[m[rows, None], m[columns]]
            chi[rows, columns] += holes
    np.fft.ifftn(chi, axes=axes, norm="forward", out=chi)
    return chi.reshape(len(channels), len(channels), -1).transpose(2, 0, 1)


def _propagators(state: MeanField) -> Iterator[tuple[Complexes, Complexes]]:
    """Yield G(τ) dτ and G(β − τ)*, as [m, n, *r], at the nodes of a quadrature over τ.

    G falls off from both ends of the interval, so the nodes are Gauss's in log τ from each end.
    """
    energies, states = state.bands
    shape = state.mesh.shape
    temperature = filling_of(state.fermions).temperature
    beta = 1 / max(temperature, np.abs(energies).min() / _FROZEN)
    fastest = max(2 * peak(energies), 1 / beta)
    span = log1p(fastest * beta / 2)
    nodes, weights = np.polynomial.legendre.leggauss(ceil(3 + 2 * span))
    times = np.expm1(span * (nodes + 1) / 2) / fastest
    steps = weights * span / 2 * (times + 1 / fastest)

    def propagator(time: float) -> Complexes:
        decay = np.exp(-time * energies - np.logaddexp(0, -beta * energies))
        in_k = np.einsum("kmb,kb,knb->mnk", states, decay, states.conj(), optimize=True)
        grid = in_k.reshape(*in_k.shape[:2], *shape)
        return np.fft.fftn(grid, axes=range(2, grid.ndim), norm="forward")

    for time, step in zip(times, steps, strict=True):
        early = propagator(time)
        late = propagator(beta - time)
        yield step * early, late.conj()
        yield step * late, early.conj()
