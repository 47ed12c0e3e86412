"""Which operations leave a lattice model as it is.

spglib names the candidates, and the model itself is then tested: its energies, and traces of its
velocities, must be the same at k and at the image of k. Those need no knowledge of the orbitals.
In a magnet, an operation may hold only together with time reversal.
"""

import warnings
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, adjoint, peak
from nrf.core.tensors import PointGroup
from nrf.models.tight_binding.hamiltonian import BlochHamiltonian

EXACT, ROUNDED, SLIGHTLY_BROKEN = 1e-12, 1e-4, 1e-3
"""How far an operation may change a model, in the sense of `Symmetries.breaking`."""

_POINTS = 4
_DISTANCE = 1e-3  # Å, by which atoms may be off their sites


def _dataset(vectors: Floats, positions: Floats, species: list[int]) -> Any:
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of how it will report its errors
        try:
            cell: Any = vectors, positions @ np.linalg.inv(vectors), species
            return spglib.get_symmetry_dataset(cell, symprec=_DISTANCE)
        except Exception:  # such as two atoms in one place, or a flat cell
            return None


def _cartesian(turns: Indices, vectors: Floats) -> Floats:
    return np.asarray(vectors.T @ turns @ np.linalg.inv(vectors.T))


class Symmetries:
    """The operations of a model's Bravais lattice, and how far each changes the model.

    Attributes:
        turns, rotations: each operation on the three reduced, and on the Cartesian coordinates.
        breaking: the relative change under each. `reversal_breaking` is that under time reversal.
    """

    def __init__(self, lattice: BlochHamiltonian) -> None:
        self.lattice, axes, dimension = lattice, lattice.axes, lattice.dimension
        vectors = np.pad(lattice.vectors, [(0, 0), (0, 3 - axes)])
        vectors /= np.linalg.norm(vectors, axis=1).min()
        # Their lengths differ, so no operation mixes these normals with each other or a vector.
        normals = np.linalg.svd(vectors)[2][dimension:] * np.linalg.norm(vectors)
        vectors = np.vstack([vectors, normals * np.array([[1.37], [1.93]])[: 3 - dimension]])
        found = _dataset(vectors, np.zeros((1, 3)), [1])
        turns = np.unique(found.rotations, axis=0) if found else np.eye(3, dtype=int)[None]
        turns = turns[(turns[:, axes:, axes:] == np.eye(3 - axes)).all(axis=(1, 2))]
        self.turns: Indices = turns
        self.rotations: Floats = _cartesian(turns, vectors)[:, :axes, :axes]
        reduced = np.random.default_rng(0).uniform(size=(_POINTS, dimension))
        self._k = 2 * np.pi * reduced @ lattice.to_cells.T
        self._energies = np.linalg.eigvalsh(lattice.hamiltonian(self._k))
        self._speed = max(peak(lattice.velocity(self._k, a)) for a in range(axes)) or 1.0
        self.breaking = np.array([self._change(rotation) for rotation in self.rotations])
        self.breaking[(turns == np.eye(3)).all(axis=(1, 2))] = -1.0  # the identity comes first
        self.reversal_breaking = self._change(-np.eye(axes), reverse=True)

    @cached_property
    def primed_breaking(self) -> Floats:
        """The relative change under each operation together with time reversal."""
        return np.array([self._change(-rotation, reverse=True) for rotation in self.rotations])

    def _invariants(self, k: Floats) -> list[Complexes]:
        """Return the energies, and traces of the ranks 1, 2, 2 and 3, each in its natural unit."""
        lattice, axes = self.lattice, range(self.lattice.axes)
        energies, states = np.linalg.eigh(lattice.hamiltonian(k))
        width = peak(self._energies - self._energies.mean()) or 1.0
        x, length = (energies - self._energies.mean()) / width, lattice.bond_length(2)
        dipoles = lattice.dipoles

        def in_bands(matrices: Complexes | None, *along: int) -> Complexes:
            if matrices is None:
                return np.zeros_like(states)
            return np.asarray(adjoint(states) @ lattice.derivative(k, matrices, along) @ states)

        def xi(a: int, *along: int) -> Complexes:
            return in_bands(None if dipoles is None else dipoles[a], *along)

        def commutator(a: Complexes, b: Complexes) -> Complexes:
            return np.asarray(1j * (a @ b - b @ a))

        h, slope = in_bands(lattice.hoppings), [in_bands(lattice.hoppings, a) for a in axes]
        v = np.array([commutator(h, xi(a)) - slope[a] for a in axes])
        # The commutators of the position with the velocity, and with itself.
        w, curl = np.zeros((2, len(axes), *v.shape), complex)
        for a, b in product(axes, axes):
            w[a, b] = in_bands(lattice.hoppings, a, b) + commutator(v[a], xi(b))
            w[a, b] -= commutator(slope[b], xi(a)) + commutator(h, xi(a, b))
            curl[a, b] = xi(a, b) - xi(b, a) + commutator(xi(b), xi(a))
        speed, low, high = self._speed, np.exp(-x), np.exp(x / 2)
        weighted = v * low[:, :, None] * high[:, None, :] / speed
        return [
            np.asarray(x, complex),
            np.einsum("aknn->ka", weighted),
            np.einsum("akmn,bknm->kab", weighted, v) / speed,
            np.einsum("kn,abknn->kab", low, curl) * 1j / length**2,
            np.einsum("akmn,bcknm->kabc", weighted, w) / (speed * length),
        ]

    @cached_property
    def _own(self) -> list[Complexes]:
        return self._invariants(self._k)

    def _change(self, rotation: Floats, reverse: bool = False) -> float:
        images, changes = self._invariants(self._k @ np.linalg.inv(rotation)), []
        for rank, own, image in zip((0, 1, 2, 2, 3), self._own, images, strict=True):
            for _ in range(rank):
                own = np.tensordot(own, rotation, (1, 1))
            changes.append(peak(image - (own.conj() if reverse else own)) / max(peak(own), 1.0))
        return max(changes)

    def _is_group(self, operations: Indices) -> bool:
        turns = self.turns[operations]
        return len(np.unique((turns[:, None] @ turns).reshape(-1, 9), axis=0)) == len(turns)

    def holding(self, limit: float, among: Any = True) -> Indices:
        """Return the numbers of the largest group of operations that hold to within a limit."""
        kept = np.flatnonzero((self.breaking <= limit) & among)
        kept = kept[np.argsort(self.breaking[kept], kind="stable")]
        while not self._is_group(kept):
            kept = kept[:-1]
        return np.sort(kept)

    @cached_property
    def crystal(self) -> tuple[str, Any] | None:
        """The space group of the atoms, and for each operation whether it is one of that."""
        if not (atoms := self.lattice.atoms):
            return None
        species = [atoms.species.index(each) for each in atoms.species]
        if not (found := _dataset(atoms.vectors, atoms.positions, species)):
            return None
        axes = self.lattice.axes
        own = _cartesian(found.rotations, atoms.vectors)[:, :axes, :axes]
        apart = np.abs(self.rotations[:, None] - own).max(axis=(2, 3))
        return str(found.international), (apart < 0.02).any(axis=1)

    def name(self, operations: Indices) -> str:
        import spglib

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            found = spglib.get_pointgroup(self.turns[operations].astype("intc"))
        return found[0].strip() if found else "1"

    def _magnetic_group(self, limit: float) -> tuple[Indices, Indices, str]:
        """Return the operations that hold alone, those that need time reversal, and their name.

        If some need it, the name is G(H), where the subgroup H holds alone.
        """
        plain = self.holding(limit)
        name = self.name(plain)
        primed = np.setdiff1d(np.flatnonzero(self.primed_breaking <= limit), plain)
        whole = np.concatenate([plain, primed])
        if len(primed) != len(plain) or not self._is_group(whole):
            return plain, primed[:0], name
        return plain, primed, f"{self.name(whole)}({name})"

    def point_group(self) -> PointGroup:
        """Return the model's own, whatever that of its atoms."""
        lattice = self.lattice
        plain, primed, name = self._magnetic_group(ROUNDED)
        size = np.abs(lattice.hoppings[..., None] * lattice.bonds).max(axis=(0, 1, 2))
        if lattice.dipoles is not None:
            size += np.abs(lattice.dipoles).max(axis=(1, 2, 3)) * peak(lattice.hoppings)
        idle = tuple(np.flatnonzero(size <= 1e-9 * size.max()).tolist())
        reversal = self.reversal_breaking <= ROUNDED
        return PointGroup(self.rotations[plain], name, reversal, idle, self.rotations[primed])

    @property
    def is_below_crystal(self) -> bool:
        """Whether some operation of the atoms does not hold for the model."""
        return bool(self.crystal and self.breaking[self.crystal[1]].max() > SLIGHTLY_BROKEN)

    def warnings(self) -> list[str]:
        if not self.crystal or not self.is_below_crystal:
            return []
        space_group, of_atoms = self.crystal
        worst = np.minimum(self.breaking, self.primed_breaking)[of_atoms].max()
        if worst <= SLIGHTLY_BROKEN:  # a magnet, in which each holds alone or with time reversal
            return []
        left = self._magnetic_group(SLIGHTLY_BROKEN)[2]
        images = np.concatenate(self._k @ np.linalg.inv(self.rotations[of_atoms]))
        energies = np.linalg.eigvalsh(self.lattice.hamiltonian(images))
        apart = peak(energies.reshape(-1, *self._energies.shape) - self._energies)
        return [
            f"the model breaks the symmetry of its crystal, {space_group}, and keeps only the "
            f"point group {left}: at equivalent k, energies differ by {apart:.2g} and matrix "
            f"elements by up to {worst:.1%}. So components that should vanish or be equal do "
            "not. Symmetrise the Wannier functions; or, if the order is real, set "
            "model.symmetry = false."
        ]
