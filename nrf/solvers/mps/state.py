"""An infinite matrix product state, and the update of one of its bonds.

The tensors are held dense, but every product and decomposition is made block by block.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import svd
from scipy.linalg.lapack import zheevd

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.solvers.mps.blocks import Layout, crossings, groups, layout_of
from nrf.solvers.resources import Arrays

ROUND_OFF = 1e-8
"""The Schmidt value below which θ†θ holds only round-off."""


def _schmidt_basis(theta: Complexes, floor: float) -> tuple[Floats, Complexes]:
    """Return the squares of the singular values in rising order, and V* as columns."""
    if floor < ROUND_OFF:
        try:
            _, values, rows = svd(theta, full_matrices=False, check_finite=False)
        except np.linalg.LinAlgError:
            _, values, rows = svd(theta, full_matrices=False, lapack_driver="gesvd")
        return np.asarray(values[::-1] ** 2, float), np.asarray(rows[::-1].T, complex)
    # Transposed, as LAPACK stores it. That is the conjugate, so its eigenvectors are V*.
    squares, vectors, failed = zheevd((theta.conj().T @ theta).T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues of a bond did not converge")
    return squares, vectors


@dataclass
class Mps:
    """… B₀ B₁ … B₀ B₁ …, right-canonical. Bond j lies to the left of site j."""

    tensors: list[Complexes]  # B_j[a, s, b], nonzero where bond_j[a] + physical[s] = bond_j+1[b]
    schmidt: list[Floats]
    bonds: list[Indices]  # the charges of each bond's states, in rising order
    physical: list[Indices]
    discarded: float = 0.0
    """The weight that truncation has removed so far, per pair of sites."""

    @staticmethod
    def of(arrays: Arrays, physical: list[Indices]) -> "Mps":
        sites = range(len(physical))
        return Mps(
            [np.ascontiguousarray(arrays[f"tensor{j}"], complex) for j in sites],
            [arrays[f"schmidt{j}"] for j in sites],
            [arrays[f"bond{j}"].astype(np.intp) for j in sites],
            physical,
            float(arrays.get("discarded", 0.0)),
        )

    def arrays(self) -> Arrays:
        named: dict[str, list[Any]] = {
            "tensor": self.tensors,
            "schmidt": self.schmidt,
            "bond": self.bonds,
        }
        found = {f"{name}{j}": each for name in named for j, each in enumerate(named[name])}
        return found | {"discarded": np.array(self.discarded)}

    def apply(self, site: int, gate: Complexes, bond_dim: int, floor: float = ROUND_OFF) -> None:
        """Apply `gate` to every `site` and its right neighbour, and truncate the bond between.

        With Φ = gate·B B and θ = ΛΦ, the leading eigenvectors V of θ†θ give the new tensors ΦV
        and V†. So nothing is divided by a Schmidt value. Only a low `floor` needs the SVD of θ.
        """
        layout, _, phi = self._pair(site, gate)
        values, vectors = [], []
        for q, block in phi.items():
            theta = self.schmidt[site][layout.left[q], None] * block
            value, vector = _schmidt_basis(theta, floor)
            values.append(value)
            vectors.append(vector)
        weights = np.concatenate(values)
        ranked = np.argsort(weights, kind="stable")[::-1]
        size = min(bond_dim, int(np.count_nonzero(weights > floor**2)))
        kept, following = np.sort(ranked[:size]), (site + 1) % len(self.tensors)
        (a, s, _), (_, t, b) = self.tensors[site].shape, self.tensors[following].shape
        owners = np.repeat(np.arange(len(phi)), [len(value) for value in values])[kept]
        counts, norm = np.bincount(owners, minlength=len(phi)), np.sqrt(weights[kept].sum())
        left, right = np.zeros((a * s, size), complex), np.zeros((size, t * b), complex)
        first = 0
        for (q, block), vector, count in zip(phi.items(), vectors, counts.tolist(), strict=True):
            if count:
                span, basis = slice(first, first := first + count), vector[:, -count:]
                left[layout.phi.rows[q], span] = block @ (basis.conj() / norm)
                right[span, layout.phi.columns[q]] = basis.T
        self.tensors[site] = left.reshape(a, s, size)
        self.tensors[following] = right.reshape(size, t, b)
        self.schmidt[following] = np.sqrt(weights[kept]) / norm
        self.bonds[following] = np.array(list(phi), np.intp)[owners]
        self.discarded += float(np.abs(weights[ranked[size:]]).sum()) * 2 / len(self.tensors)

    def densities(self, gates: Mapping[int, Complexes]) -> list[Complexes]:
        """Return the density matrix of each site and the next, as it would be after the `gates` on
        every other such pair, with nothing truncated.
        """
        found: dict[int, Complexes] = {}
        sides, count = {}, len(self.tensors)
        for site, gate in gates.items():
            layout, flat, phi = self._pair(site, gate)
            found[site] = np.zeros(gate.shape, complex)
            for square, left, where in layout.channels:
                theta = flat[where] * self.schmidt[site][left]
                found[site][square] = theta @ theta.conj().T
            # The other bonds join two pairs: θ†θ closes the left one, and ΦΦ† the right one.
            (closed, before), (opened, after) = layout.before.zeros(), layout.after.zeros()
            for q, block in phi.items():
                theta = self.schmidt[site][layout.left[q], None] * block
                np.matmul(theta.conj().T, theta, out=before[q])
                np.matmul(block, block.conj().T, out=after[q])
            sides[site] = layout, closed, opened
        for site, (earlier, closed, _) in sides.items():
            later, _, opened = sides[(site + 2) % count]
            across = np.zeros(2 * (t := len(earlier.t), s := len(later.s)), complex)
            for crossing in crossings(earlier, later):
                across[crossing.entries] = closed[crossing.before] @ opened[crossing.after].T
            found[(site + 1) % count] = across.reshape(t * s, t * s)
        return [found[site] / np.trace(found[site]).real for site in range(count)]

    def pair_densities(self) -> list[Complexes]:
        """Return the density matrix of each site and the next."""
        sizes = [len(each) for each in self.physical]
        even = range(0, len(sizes), 2)
        return self.densities({j: np.eye(sizes[j] * sizes[j + 1], dtype=complex) for j in even})

    def block_densities(self) -> list[Complexes]:
        """Return the density matrix of each site."""
        pairs = zip(self.pair_densities(), map(len, self.physical), strict=True)
        return [np.einsum("stut->su", rho.reshape(d, len(rho) // d, d, -1)) for rho, d in pairs]

    def _pair(self, site: int, gate: Complexes) -> tuple[Layout, Complexes, dict[int, Complexes]]:
        """Return Φ[(a, s), (t, b)] = gate·B_site B_site+1: its layout, it flat, and its blocks."""
        following, last = ((site + n) % len(self.tensors) for n in (1, 2))
        physical, size = (self.physical[site], self.physical[following]), len(self.bonds[following])
        layout = layout_of(self.bonds[site], *physical, self.bonds[last])
        flat, phi = layout.phi.zeros()
        left, right = (
            self.tensors[site].reshape(-1, size),
            self.tensors[following].reshape(size, -1),
        )
        for q, middle in groups(self.bonds[following]).items():
            if q in phi:
                rows, columns = layout.phi.rows[q], layout.phi.columns[q]
                span = slice(middle[0], middle[-1] + 1)
                np.matmul(left[rows, span], right[span, columns], out=phi[q])
        for square, _, where in layout.channels:
            flat[where] = gate[square] @ flat[where]
        return layout, flat, phi
