"""The position matrix from which Wannier90's finite differences give the one in its files.

It writes X(k) = i Σ_b w_b b M(k, b), with i Im ln M on the diagonal. For the position r = τ + ξ,
the overlap M(k, b) is the ordered exponential of −i b·r(k) along the step b. To first order in ξ,

    X_mn(R) = S ξ_mn(R),    S = Σ_b w_b b bᵀ cos(b·c) sinc(b·d/2),    c = (τ_m + τ_n − R)/2,

where d is the bond. So X depends on where the origin is, and is not Hermitian. The Hermitian ξ
follows by least squares. Higher orders involve the bands that the functions leave out, so they can
be undone only where there are none, which shows in that some ξ gives X exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.models.tight_binding.wannier90.stencil import Stencil

# The least eigenvalue of S that is divided by. Weaker ones would magnify what X has of the other
# bands or, where it has nothing of those, its rounding.
_WEAKEST, _WEAKEST_IF_EXACT = 0.2, 0.02
# Along a bond, b·d itself is that limit, up to this. What X has of the other bands outlasts the
# dipole on a long bond, and dividing it by a weak S breaks the symmetry of real crystals.
_WEAKEST_ON_LONG_BONDS = 0.7
_EXACT = 1e-3  # of the largest dipole
_NO_DIPOLE = 1e-5  # Å; an `_r.dat` has six decimals
_TIE = 0.02  # Å; S differs between images, so noise in the centres must not choose among them
_MOST_ITERATIONS = 12
_STEPS = 4  # of Runge–Kutta along each b


class Position(NamedTuple):
    centres: Floats
    cells: Indices
    dipoles: Complexes  # (cells, 3, bands, bands)
    lost: Floats
    """For x, y and z, about which part of the dipoles the file does not hold."""


def restored(
    stencil: Stencil, written: Complexes, centres: Floats, has_logarithm: bool
) -> Position | None:
    """Return the position behind X = `written`[cell of the supercell, axis, m, n].

    The diagonal of its home cell must be the `centres`. Without `has_logarithm`, the rest of the
    diagonal is like the other elements. None means that this formula did not give X.
    """
    differences = _Differences(stencil, centres, has_logarithm)
    none = np.zeros((len(differences.shifts.cells), 3), complex)
    x = written - differences.of(centres, none)
    if peak(x) < _NO_DIPOLE:
        return Position(centres, *differences.shifts.by_cell(none), np.zeros(3))
    weakest = _WEAKEST
    xi = differences.improved(none, x, differences.weakest)
    predicted = differences.of(centres, xi)
    if differences.skew(written) < 0.01 * differences.skew(predicted):
        return None  # another program, or transl_inv_full, has made it Hermitian
    if exact := _exact_fit(differences, written, written - predicted, centres, xi):
        centres, xi = exact
        weakest = _WEAKEST_IF_EXACT
    return Position(centres, *differences.shifts.by_cell(xi), differences.lost(x, weakest))


def _exact_fit(
    differences: _Differences,
    written: Complexes,
    residual: Complexes,
    centres: Floats,
    xi: Complexes,
) -> tuple[Floats, Complexes] | None:
    """Return the τ and ξ that give X exactly, by Newton's iteration with S for the derivative."""
    allowed = _EXACT * peak(xi) + _NO_DIPOLE
    for _ in range(_MOST_ITERATIONS):
        misfit = peak(residual)
        xi = differences.improved(xi, residual, _WEAKEST_IF_EXACT)
        centres = centres + np.einsum("ann->na", residual[0]).real
        residual = written - differences.of(centres, xi)
        if peak(residual) > 0.7 * misfit:
            break
    return (centres, xi) if peak(residual) < allowed else None


class _Differences:
    """Wannier90's formula and its first order, for ξ[entry, axis] on the shortest bonds."""

    def __init__(self, stencil: Stencil, centres: Floats, has_logarithm: bool) -> None:
        self.stencil = stencil
        self.mesh = mesh = stencil.mesh
        self.has_logarithm = has_logarithm
        self.shifts = shifts = mesh.shifts(mesh.cells, centres, _TIE)
        self.reverse = mesh.places(-mesh.cells)
        is_diagonal = shifts.rows == shifts.columns
        self.is_centre = is_diagonal & (shifts.places == 0)

        middle = (centres[shifts.rows] + centres[shifts.columns]) / 2
        if has_logarithm:
            middle[is_diagonal] = 0
        half_cell = shifts.cells @ mesh.vectors / 2
        b = stencil.vectors
        turns = stencil.turns(shifts.bonds(mesh.vectors, centres))
        along_bond = np.sinc(turns)
        phases = 2 * np.pi * np.abs(turns).max(axis=1, keepdims=True)
        self.weakest = np.clip(phases, _WEAKEST, _WEAKEST_ON_LONG_BONDS)
        dyads = np.einsum("p,pa,pb->pab", stencil.weights, b, b)
        # S for the element itself, and for the conjugate of its reverse.
        self.scales = [
            np.tensordot(np.cos((middle + sign * half_cell) @ b.T) * along_bond, dyads, 1)
            for sign in (-1, 1)
        ]
        self.squares, self.directions = np.linalg.eigh(sum(s @ s for s in self.scales) / 2)

    def _mirrored(self, x: Complexes) -> Complexes:
        return adjoint(x[self.reverse])

    def skew(self, x: Complexes) -> float:
        """Return how far X is from Hermitian, beyond rounding."""
        return max(peak(x - self._mirrored(x)), _NO_DIPOLE)

    def _projections(self, x: Complexes, xi: Complexes) -> Complexes:
        """Return Sᵀ(X + Sξ), averaged over both elements, along the eigenvectors of SᵀS."""
        both = self.shifts.shared(x), self.shifts.shared(self._mirrored(x))
        pulled = sum(
            np.einsum("eab,eb->ea", s, each) for s, each in zip(self.scales, both, strict=True)
        )
        found = np.einsum("eav,ea->ev", self.directions, pulled) / 2
        found += self.squares * np.einsum("eav,ea->ev", self.directions, xi)
        found[self.is_centre] = 0
        return np.asarray(found)

    def improved(self, xi: Complexes, residual: Complexes, weakest: float | Floats) -> Complexes:
        """Return ξ with the first order of a residual in X added."""
        parts = self._projections(residual, xi) / np.maximum(self.squares, weakest**2)
        return np.asarray(np.einsum("eav,ev->ea", self.directions, parts))

    def lost(self, x: Complexes, weakest: float) -> Floats:
        """Return the part of the dipoles along x, y and z that weak eigenvalues of S hide.

        A hidden dipole is taken to be as large as the others of its bond.
        """
        parts = self._projections(x, np.zeros((len(self.squares), 3), complex))
        sizes = np.sum(np.abs(parts / np.maximum(self.squares, weakest**2)) ** 2, axis=1)
        hidden = np.maximum(1 - self.squares / weakest**2, 0) ** 2
        lost = np.einsum("e,ev,eav->a", sizes, hidden, self.directions**2)
        lost = np.sqrt(lost / (sizes.sum() or 1.0))
        # A step b along two axes mixes their dipoles at second order, so a loss spoils both.
        along = np.abs(self.stencil.vectors) > 1e-6 * peak(self.stencil.vectors)
        return np.asarray(((along.T @ along) * lost).max(axis=1))

    def of(self, centres: Floats, xi: Complexes) -> Complexes:
        """Return X as Wannier90 writes it, by cell of the supercell."""
        mesh, stencil = self.mesh, self.stencil
        own = np.arange(len(centres))
        total = np.zeros((len(mesh.cells), 3, len(own), len(own)), complex)
        phases = np.zeros((len(mesh.cells), 3, len(own)))
        for step, b, weight in zip(stencil.steps, stencil.vectors, stencil.weights, strict=True):
            line = self._ordered_exponential(b, centres, xi)
            overlap = line * np.exp(-1j * centres @ b)
            behind = mesh.places(mesh.cells - step)
            difference = overlap - adjoint(overlap[behind])  # M(k, −b) = M(k − b, b)†
            total += 0.5j * weight * b[:, None, None] * difference[:, None]
            angles = np.angle(line[:, own, own])
            phases -= weight * b[:, None] * (angles + angles[behind])[:, None] / 2
        x = mesh.to_cells(total)
        if self.has_logarithm:
            x[:, :, own, own] = mesh.to_cells(phases)
        x[0][:, own, own] = centres.T + phases.mean(axis=0)
        return x

    def _ordered_exponential(self, b: Floats, centres: Floats, xi: Complexes) -> Complexes:
        """Return W(1) at each k, where dW/ds = −i W Σ_R b·ξ(R) exp(ik·R + is b·d) and W(0) = 1."""
        shifts, bands = self.shifts, len(centres)
        shape = (len(self.mesh.cells), bands, bands)
        advance = np.exp(0.5j / _STEPS * shifts.bonds(self.mesh.vectors, centres) @ b)
        terms = -1j / _STEPS * xi @ b
        line: Complexes = np.broadcast_to(np.eye(bands, dtype=complex), shape)
        if not xi.any():
            return line
        places = np.ravel_multi_index((shifts.places, shifts.rows, shifts.columns), shape)
        rates = []
        for _ in range(2 * _STEPS + 1):
            folded = np.zeros(line.size, complex)
            np.add.at(folded, places, terms)
            rates.append(self.mesh.to_k(folded.reshape(shape)))
            terms = terms * advance
        for start, middle, end in zip(rates[::2], rates[1::2], rates[2::2], strict=False):
            k1 = line @ start
            k2 = (line + k1 / 2) @ middle
            k3 = (line + k2 / 2) @ middle
            k4 = (line + k3) @ end
            line = line + (k1 + 2 * k2 + 2 * k3 + k4) / 6
        return line
