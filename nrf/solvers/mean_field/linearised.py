"""The mean field's equation of motion, linearised at rest, and its solution at one frequency:

    zρ − [H⁰, ρ] − [Σ[ρ], ρ⁰] = source .

Among the bands, a self-energy σ adds W∘σ to ρ, with W_mn = (f_n − f_m)/(z − ε_m + ε_n). So
σ = Σ[ρ_free + W∘σ], where ρ_free is the solution in frozen bands. GMRES solves that for the
elements which a self-energy can have: the channels of the interaction. Where those are few, it
ends after as many steps.

Matrices on the mesh are arrays […, block, m, n, k] among the orbitals.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats
from nrf.core.formula import with_relative_round_off
from nrf.core.stationary import Unsolved
from nrf.solvers.mean_field import gmres
from nrf.solvers.mean_field.equation import MeanFieldEquation

_SMALL = 4  # the size of a block up to which products are quicker by elements than by BLAS
_TOLERANCE = 1e-9
_TIGHTEST = 1e-14
_ON_POLE = 1e-12  # of the highest transition
_ROUNDINGS = 100.0  # by which the state at rest is in doubt


def product(a: Complexes, b: Complexes) -> Complexes:
    """Return the matrix product at each k."""
    size = a.shape[-2]
    if size > _SMALL:
        return np.asarray(np.moveaxis(_k_first(a) @ _k_first(b), -3, -1))
    found = a[..., :1, :] * b[..., :1, :, :]
    for j in range(1, size):
        found += a[..., j : j + 1, :] * b[..., j : j + 1, :, :]
    return found


def commutator(a: Complexes, b: Complexes) -> Complexes:
    found = product(a, b)
    found -= product(b, a)
    return found


def _k_first(matrices: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(np.moveaxis(matrices, -1, -3))


def _laid_out(matrices: NDArray[Any]) -> NDArray[Any]:
    """Return the same matrices, ordered in memory as `product` needs them."""
    if matrices.shape[-2] > _SMALL:
        return np.moveaxis(_k_first(matrices), -3, -1)
    return np.ascontiguousarray(matrices)


@dataclass
class Linearised:
    equation: MeanFieldEquation
    is_disturbed: bool = False
    """Whether its bands are off as by round-off, and its tolerance is a tenth as large."""

    def __post_init__(self) -> None:
        equation = self.equation
        state = equation.state
        energies, states = state.bands
        if self.is_disturbed:
            states = with_relative_round_off(states, _ROUNDINGS)
        self._states = self._in_blocks(states)
        self._adjoint_states = _laid_out(self._states.conj().swapaxes(-2, -3))
        self._transitions: Floats = self._in_blocks(energies[:, :, None] - energies[:, None])
        filled = state.occupations
        self._contrasts: Floats = self._in_blocks(filled[:, None] - filled[:, :, None])
        self._gap, self._top = state.transitions()

        is_channel = equation.exchange != 0
        is_channel[: len(equation.hartree)] |= equation.hartree.any()
        self._scattering = None
        if equation.scattering:
            matrix = equation.scattering.at_rest_matrix()
            is_channel[np.concatenate(matrix.nonzero())] = True
            self._scattering = matrix[is_channel][:, is_channel]
        elements, places = equation.own
        self._channels = (elements * equation.mesh.points + places)[is_channel]
        self._exchange = equation.exchange[is_channel]
        self._hartree = equation.hartree.astype(complex) if equation.hartree.any() else None

    def _in_blocks(self, matrices: NDArray[Any]) -> NDArray[Any]:
        return _laid_out(self.equation.flat(matrices).reshape(self.equation.shape))

    def _to_bands(self, matrices: Complexes) -> Complexes:
        return product(product(self._adjoint_states, matrices), self._states)

    def _to_orbitals(self, matrices: Complexes) -> Complexes:
        return product(product(self._states, matrices), self._adjoint_states)

    def _self_energy(self, rho: Complexes) -> Complexes:
        """Return Σ by channel, for a ρ among the bands."""
        by_cell = np.ascontiguousarray(self._to_orbitals(rho))
        self.equation.mesh.transform(by_cell, to_k=False)
        elements = by_cell.take(self._channels)
        sigma = self._exchange * elements
        if self._hartree is not None:
            densities = slice(len(self._hartree))
            sigma[densities] += self._hartree @ elements[densities]
        if self._scattering is not None:
            sigma += self._scattering @ elements
        return np.asarray(sigma)

    def _on_mesh(self, sigma: Complexes) -> Complexes:
        matrices = np.zeros(self.equation.shape, complex)
        np.add.at(matrices.reshape(-1), self._channels, sigma)
        return self.equation.mesh.transform(matrices, to_k=True)

    def _screening(self, free: Complexes, weights: NDArray[Any], z: complex) -> Complexes:
        """Return σ = Σ[free + weights∘σ] on the mesh, for `free` among the bands."""
        if not len(self._channels):
            return np.zeros(self.equation.shape, complex)

        def kernel(sigma: Complexes) -> Complexes:
            rho = self._to_bands(self._on_mesh(sigma))
            rho *= weights
            return self._self_energy(rho)

        tolerance = self._tolerance(z)
        solved = gmres.solve(kernel, self._self_energy(free), tolerance)
        # A constant field drives no Goldstone mode, so at z = 0 those are rightly left out.
        if z and solved.condition > gmres.SINGULAR:
            raise _on_pole(z, "a collective mode")
        if solved.residual > tolerance and solved.condition <= gmres.SINGULAR:
            raise Unsolved.not_converged(z, solved.residual, gmres.MOST_STEPS)
        return self._on_mesh(solved.x)

    def _tolerance(self, z: complex) -> float:
        """Far below the gap, χ̄ is a small difference of large terms."""
        cancellation = min(1.0, 4 * abs(z) / self._gap) ** 4
        return max(_TOLERANCE * cancellation, _TIGHTEST) * (0.1 if self.is_disturbed else 1)

    def _resolvent(self, z: complex) -> Complexes:
        distances = z - self._transitions
        least = _ON_POLE * self._top
        if abs(z.imag) < least and np.abs(distances).min() < least:
            raise _on_pole(z, "a transition between the bands")
        return np.asarray(1 / distances)

    def solve(self, z: complex, source: Complexes) -> tuple[Complexes, Complexes]:
        """Return ρ and Σ[ρ]."""
        resolvent = self._resolvent(z)
        return self._screened(resolvent * self._to_bands(source), resolvent * self._contrasts, z)

    def solve_static(self, free: Complexes) -> tuple[Complexes, Complexes]:
        """Return ρ and Σ[ρ] in equilibrium, given the ρ that it would have without that Σ."""
        weights = -self._in_blocks(self.equation.state.susceptibilities())
        return self._screened(self._to_bands(free), weights, 0j)

    def _screened(
        self, free: Complexes, weights: NDArray[Any], z: complex
    ) -> tuple[Complexes, Complexes]:
        sigma = self._screening(free, weights, z)
        return self._to_orbitals(free + weights * self._to_bands(sigma)), sigma

    def solve_adjoint(self, z: complex, operator: Complexes) -> Complexes:
        """Return the λ for which Tr λ·source = Tr operator·ρ, whatever the source is.

        Σ is symmetric under the trace, so the operator is screened as a field of frequency −z is.
        """
        resolvent = -_laid_out(self._resolvent(z).swapaxes(-2, -3))  # that at −z
        weights = resolvent * self._contrasts
        sigma = self._screening(weights * self._to_bands(operator), weights, z)
        return self._to_orbitals(-resolvent * self._to_bands(operator + sigma))


def _on_pole(z: complex, what: str) -> Unsolved:
    cause = f"{what} has its pole, with too little width for χ to be told"
    if not z.real:
        cause += " (a conserved quantity puts one at zero, as for a Goldstone mode)"
    return Unsolved(z, cause, "Raise response.eta or solver.gamma, or avoid that frequency.")
