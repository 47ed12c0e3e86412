"""The state that a trial self-energy gives, at the Fermi level that holds the particles.

Only the channels of ρ are formed. Modes that nothing joins are diagonalised apart, and a block that
mirrors another not at all. With pairs, the bands depend on the Fermi level: Newton's method finds
it, and its last step is taken by linear response, so one diagonalisation mostly does.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.solvers.mean_field.channels import ChannelMesh
from nrf.solvers.mean_field.fermions import Fermions
from nrf.solvers.mean_field.mesh import Mesh
from nrf.solvers.mean_field.state import (
    MeanField,
    connected,
    diagonalised,
    filling_of,
    susceptibilities,
)

Mask: TypeAlias = NDArray[np.bool_]
"""The channels that a self-energy may have."""

_PARTICLES = 1e-14  # the error of their number, for each orbital
_LINEAR = 0.1  # of the gap, the largest shift of the Fermi level by linear response


@dataclass(frozen=True, eq=False)
class Solution:
    fermions: Fermions
    mesh: Mesh
    sigma: Complexes
    """By channel."""
    change: Complexes
    """From `sigma` to the self-energy of the state that it gives."""
    fermi_level: float
    free_energy: float
    """For each orbital."""

    @cached_property
    def residual(self) -> float:
        return peak(self.change) / self.fermions.energy_scale

    @cached_property
    def state(self) -> MeanField:
        return state_with(self.fermions, self.mesh, self.sigma, self.fermi_level)


def state_with(fermions: Fermions, mesh: Mesh, sigma: Complexes, fermi_level: float) -> MeanField:
    """Return the state in a self-energy that is given by channel."""
    hamiltonian = fermions.hoppings + fermions.by_cell(sigma)
    hamiltonian[fermions.home] -= np.diag(fermi_level * fermions.charges)
    return MeanField(fermions, mesh, hamiltonian, fermi_level)


class _Block(NamedTuple):
    """Modes that H joins to no others."""

    hoppings: Complexes  # [k, m, n]
    charges: Floats
    share: float
    """In a trace: a half if it holds the holes of its own particles."""
    elements: Indices
    """Those of the `ChannelMesh` that lie in it, in its `rows` and `columns`."""
    rows: Indices
    columns: Indices


class _Bands(NamedTuple):
    """Those of a block, counted from the Fermi level."""

    block: _Block
    energies: Floats
    states: NDArray[Any]
    vacuum_energy: float = 0.0


class Trials:
    def __init__(self, fermions: Fermions, mesh: Mesh) -> None:
        self.fermions = fermions
        self.mesh = mesh
        self._channels = ChannelMesh(fermions, mesh)
        self._hoppings = mesh.to_k(fermions.hoppings)
        self._filling = filling_of(fermions)
        self._tolerance = _PARTICLES * fermions.orbital_count
        self._pattern = b""
        self._blocks: list[_Block] = []

    def solution(self, sigma: Complexes, mask: Mask, level: float) -> Solution:
        """Return that of a self-energy by channel. The Fermi level is sought from `level`."""
        pattern = (sigma != 0).tobytes()
        if pattern != self._pattern:
            self._pattern = pattern
            self._blocks = self._blocks_of(sigma)
        if any(block.charges.min() < 0 for block in self._blocks):
            return self._paired(sigma, mask, level)
        bare = self._bands(sigma, 0.0)
        level = self._normal_level(bare)
        bands = [each._replace(energies=each.energies - level) for each in bare]
        rho = [each.states * self._filling(each.energies)[:, None] for each in bands]
        return self._solution(sigma, mask, bands, rho, level)

    def _blocks_of(self, sigma: Complexes) -> list[_Block]:
        fermions, channels = self.fermions, self._channels
        is_joined = fermions.has_hopping.copy()
        _, m, n = fermions.channels
        is_joined[m[sigma != 0], n[sigma != 0]] = True
        blocks = []
        for modes in connected(is_joined):
            mirror = (modes + fermions.modes // 2) % fermions.modes
            if fermions.has_holes and mirror.min() < modes[0]:
                continue
            places = np.full(fermions.modes, -1)
            places[modes] = np.arange(len(modes))
            rows, columns = places[channels.rows], places[channels.columns]
            inside = np.flatnonzero((rows >= 0) & (columns >= 0))
            share = fermions.weight if mirror.min() == modes[0] else 1.0
            hoppings = self._hoppings[:, modes[:, None], modes]
            charges = fermions.charges[modes]
            blocks.append(_Block(hoppings, charges, share, inside, rows[inside], columns[inside]))
        return blocks

    def _bands(self, sigma: Complexes, level: float) -> list[_Bands]:
        fermions = self.fermions
        shifted = sigma.copy()
        shifted[fermions.densities] -= level * fermions.charges
        in_k = self._channels.to_k(shifted)
        bands = []
        for block in self._blocks:
            h = block.hoppings.copy()
            h[:, block.rows, block.columns] += in_k[block.elements].T
            vacuum = h.diagonal(0, 1, 2).real.mean(axis=0) @ (block.charges < 0)
            bands.append(_Bands(block, *diagonalised(h), float(vacuum)))
        return bands

    def _normal_level(self, bands: list[_Bands]) -> float:
        """Return the Fermi level; in a cold insulator, the middle of the gap."""
        from scipy.optimize import brentq

        fermions, filling, points = self.fermions, self._filling, self.mesh.points
        energies = np.sort(np.hstack([each.energies for each in bands]), None)
        count = min(max(round(fermions.particles * points), 1), len(energies) - 1)

        def excess(level: float) -> float:
            return float(filling(energies - level).sum()) / points - fermions.particles

        middle = float(energies[count - 1 : count + 1].mean())
        if abs(excess(middle)) <= self._tolerance:
            return middle
        low, high = energies[0] - 40 * filling.temperature, energies[-1] + 40 * filling.temperature
        return float(brentq(excess, low, high, xtol=1e-16 * fermions.energy_scale, disp=False))

    def _paired(self, sigma: Complexes, mask: Mask, level: float) -> Solution:
        """Return the solution at the right Fermi level, by Newton's method within a bracket."""
        scale = self.fermions.energy_scale
        low, high = -inf, inf
        for left in reversed(range(100)):
            bands = self._bands(sigma, level)
            excess, slope, responses = self._particles(bands)
            shift = -excess / max(slope, 4 * abs(excess) / scale, 1e-300)
            is_found = abs(excess) <= self._tolerance or high - low < 1e-15 * scale
            if is_found or level + shift == level or not left:
                shift = 0.0
            gap = min(float(np.abs(each.energies).min()) for each in bands)
            gap = min(max(gap, self._filling.temperature), scale)
            if abs(shift) <= _LINEAR * gap:
                rho = [
                    each.states * self._filling(each.energies)[:, None]
                    + each.states @ (shift * response)
                    for each, response in zip(bands, responses, strict=True)
                ]
                found = self._solution(sigma, mask, bands, rho, level, shift, excess)
                if shift**2 <= _LINEAR * gap * peak(found.change):
                    break
            low, high = (low, level) if excess > 0 else (level, high)
            level = level + shift if low < level + shift < high else (low + high) / 2
        return found

    def _particles(self, bands: list[_Bands]) -> tuple[float, float, list[Complexes]]:
        """Return their excess, its slope in the Fermi level, and ∂ρ/∂μ among each block's bands."""
        excess = -self.fermions.particles
        slope = 0.0
        responses = []
        for block, energies, states, _ in bands:
            filled = self._filling(energies)
            charge = adjoint(states) * block.charges @ states
            response = charge * susceptibilities(energies, filled, self._filling.temperature)
            held = np.sum(filled * charge.diagonal(0, 1, 2).real) / self.mesh.points
            excess += block.share * float(held + np.sum(block.charges < 0))
            slope += block.share * float(np.vdot(charge, response).real) / self.mesh.points
            responses.append(response)
        return excess, slope, responses

    def _solution(
        self,
        sigma: Complexes,
        mask: Mask,
        bands: list[_Bands],
        weighted: list[Complexes],
        level: float,
        shift: float = 0.0,
        excess: float = 0.0,
    ) -> Solution:
        """Return it from ρU of each block, with U its states.

        The `bands` are those at `level`, where there is an `excess` of particles. ρ is that at
        `level + shift`, where there is none.
        """
        from scipy.special import entr

        fermions, points = self.fermions, self.mesh.points
        elements = np.zeros((len(self._channels.rows), points), complex)
        free_energy = level * fermions.particles - excess * shift / 2
        for (block, energies, states, vacuum_energy), left in zip(bands, weighted, strict=True):
            rho = np.matmul(left, adjoint(states))[:, block.rows, block.columns]
            rho -= (block.rows == block.columns) & (block.charges[block.rows] < 0)
            elements[block.elements] = rho.T * (block.share / fermions.weight)
            filled = self._filling(energies)
            entropy = entr(filled) + entr(1 - filled)
            grand = np.sum(filled * energies - fermions.temperature * entropy) / points
            free_energy += block.share * (float(grand) - vacuum_energy)
        rho = fermions.physical(self._channels.to_channels(elements))
        own = fermions.channel_self_energy(rho)
        free_energy += fermions.trace(own / 2 - sigma, rho)
        change = own * mask - sigma
        per_orbital = free_energy / fermions.orbital_count
        return Solution(fermions, self.mesh, sigma, change, level + shift, per_orbital)
