"""An infinite matrix product state with a cell of two sites, and the update of one of its bonds.

The tensors are held dense, but every product and decomposition is made block by block.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zheevd

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.solvers.mps.blocks import Layout, groups, layout_of

_FLOOR = 1e-16  # of a squared Schmidt value; below it θ†θ holds only round-off


@dataclass
class Mps:
    """… B₀ B₁ B₀ B₁ …, right-canonical. Bond j lies to the left of site j."""

    tensors: list[Complexes]  # B_j[a, s, b], nonzero where bond_j[a] + physical[s] = bond_j+1[b]
    schmidt: list[Floats]
    bonds: list[Indices]  # the charges of each bond's states, in rising order
    physical: Indices
    discarded: float = 0.0
    """The weight that truncation has removed so far, per cell."""

    def apply(self, site: int, gate: Complexes, bond_dim: int) -> None:
        """Apply `gate` to every `site` and its right neighbour, and truncate the bond between.

        With Φ = gate·B B and θ = ΛΦ, the leading eigenvectors V of θ†θ give the new tensors ΦV
        and V†. So nothing is divided by a Schmidt value, and θ needs no SVD.
        """
        layout, _, phi = self._pair(site, gate)
        values, vectors = [], []
        for q, block in phi.items():
            theta = self.schmidt[site][layout.left[q], None] * block
            # Transposed, as LAPACK stores it. That is the conjugate, so its eigenvectors are V*.
            value, vector, failed = zheevd((theta.conj().T @ theta).T, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("the eigenvalues of a bond did not converge")
            values.append(value)
            vectors.append(vector)
        weights = np.concatenate(values)
        ranked = np.argsort(weights, kind="stable")[::-1]
        size = min(bond_dim, int(np.count_nonzero(weights > _FLOOR)))
        kept, outer, d = np.sort(ranked[:size]), len(self.bonds[site]), len(self.physical)
        owners = np.repeat(np.arange(len(phi)), [len(value) for value in values])[kept]
        counts, norm = np.bincount(owners, minlength=len(phi)), np.sqrt(weights[kept].sum())
        left, right = np.zeros((outer * d, size), complex), np.zeros((size, d * outer), complex)
        first = 0
        for (q, block), vector, count in zip(phi.items(), vectors, counts.tolist(), strict=True):
            if count:
                span, basis = slice(first, first := first + count), vector[:, -count:]
                left[layout.phi.rows[q], span] = block @ (basis.conj() / norm)
                right[span, layout.phi.columns[q]] = basis.T
        self.tensors[site] = left.reshape(outer, d, size)
        self.tensors[1 - site] = right.reshape(size, d, outer)
        self.schmidt[1 - site] = np.sqrt(weights[kept]) / norm
        self.bonds[1 - site] = np.array(list(phi), np.intp)[owners]
        self.discarded += float(np.abs(weights[ranked[size:]]).sum())

    def densities(self, site: int, gate: Complexes) -> Complexes:
        """Return the density matrices of sites (0, 1) and (1, 2) as (2, d², d²), as they would be
        after `gate` on every `site` and its right neighbour, with nothing truncated.
        """
        (layout, flat, phi), d = self._pair(site, gate), len(self.physical)
        within, across = np.zeros((d * d, d * d), complex), np.zeros((d, d, d, d), complex)
        for square, left, where in layout.channels:
            theta = flat[where] * self.schmidt[site][left]
            within[square] = theta @ theta.conj().T
        # The other bond joins two cells: θ†θ closes the left one, and ΦΦ† the right one.
        (closed, before), (opened, after) = layout.before.zeros(), layout.after.zeros()
        for q, block in phi.items():
            theta = self.schmidt[site][layout.left[q], None] * block
            np.matmul(theta.conj().T, theta, out=before[q])
            np.matmul(block, block.conj().T, out=after[q])
        for crossing in layout.crossings:
            across[crossing.entries] = closed[crossing.before] @ opened[crossing.after].T
        pair = [rho / np.trace(rho).real for rho in (within, across.reshape(d * d, d * d))]
        return np.array(pair[::-1] if site else pair)

    def _pair(self, site: int, gate: Complexes) -> tuple[Layout, Complexes, dict[int, Complexes]]:
        """Return Φ[(a, s), (t, b)] = gate·B_site B_site+1: its layout, it flat, and its blocks."""
        layout, size = layout_of(self.bonds[site], self.physical), len(self.bonds[1 - site])
        flat, phi = layout.phi.zeros()
        left, right = self.tensors[site].reshape(-1, size), self.tensors[1 - site].reshape(size, -1)
        for q, middle in groups(self.bonds[1 - site]).items():
            if q in phi:
                rows, columns = layout.phi.rows[q], layout.phi.columns[q]
                span = slice(middle[0], middle[-1] + 1)
                np.matmul(left[rows, span], right[span, columns], out=phi[q])
        for square, _, where in layout.channels:
            flat[where] = gate[square] @ flat[where]
        return layout, flat, phi
