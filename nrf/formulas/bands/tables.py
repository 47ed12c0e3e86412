"""What a program is given at each k: sums over the cells, and tables of the bands' energies."""

from collections.abc import Callable, Sequence
from functools import cache
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Floats, adjoint, peak
from nrf.models.tight_binding.lattice import Lattice

_BYTES_KEPT = 2**27


class Derivative(NamedTuple):
    """That of H(k − A) among the orbitals; or of a component of ξ, or of an observable's matrix."""

    along: tuple[int, ...]
    dipole: int | None = None
    operator: int | None = None


class Tables:
    """The inputs of a program, by their names.

    The phases of the centres at A = 0 are left out: they only change the basis.
    """

    def __init__(self, lattice: Lattice, names: Sequence[Any]) -> None:
        self.lattice, self.names = lattice, names
        is_odd = [isinstance(name, Derivative) and len(name.along) % 2 for name in names]
        self.parities = np.where(is_odd, -1.0, 1.0)
        """Under time reversal, each input at −k is this times the conjugate of that at k."""
        fits = len(names) * lattice.hoppings.nbytes <= _BYTES_KEPT
        self._terms = cache(self._by_cell) if fits else self._by_cell

    def _by_cell(self, name: Derivative) -> Complexes:
        lattice, power = self.lattice, tuple(map(name.along.count, range(self.lattice.axes)))
        matrices = lattice.hoppings
        if name.operator is not None:
            matrices = lattice.by_cell(lattice.observables[name.operator])
        elif name.dipole is not None and lattice.dipoles is not None:
            matrices = lattice.dipoles[name.dipole]
        return lattice.weighted(matrices, power).reshape(len(lattice.cells), -1)

    @property
    def seconds(self) -> float:
        """For one k point, roughly."""
        size, cells = self.lattice.bands**2, len(self.lattice.cells)
        return 1e-6 + 4e-8 * cells + size * (2.5e-7 + len(self.names) * (4e-9 + 2e-10 * cells))

    def at(self, reduced: Floats, gauge: int) -> Complexes:
        """Return them as (inputs, k, bands, bands), for k in reciprocal lattice vectors."""
        lattice, bands = self.lattice, self.lattice.bands
        waves = np.exp(2j * np.pi * ((reduced + gauge) @ lattice.cells.T))
        phases = np.exp(1j * gauge * np.subtract.outer(*[np.arange(bands)] * 2))
        h = waves @ self._terms(Derivative(())) * phases.ravel()
        bare, states = np.linalg.eigh(h.reshape(-1, bands, bands))
        energies, f = lattice.with_scissor(bare)[:, :, None], lattice.filling(bare)[:, :, None]
        side = 1 - f - f.mT  # of an insulator: +1 among the empty bands, and −1 among the filled
        tables: dict[str, Callable[[], Any]] = {
            "states": lambda: states,
            "adjoint states": lambda: adjoint(states),
            "one": lambda: np.eye(bands),
            "occupations": lambda: f * np.eye(bands),
            "contrast": lambda: f.mT - f,
            "gaps": lambda: energies - energies.mT,
            "opposite gaps": lambda: energies.mT - energies,
            "levels": lambda: energies - lattice.filling.fermi_level,
            "side": lambda: side,
            "across the gap": lambda: 1 / np.where(side, np.inf, bare[:, :, None] - bare[:, None]),
        }
        found = np.empty((len(self.names), len(reduced), bands, bands), complex)
        for target, name in zip(found, self.names, strict=True):
            if isinstance(name, Derivative):
                np.matmul(waves, self._terms(name), out=target.reshape(len(reduced), -1))
                if gauge:
                    target *= phases
            else:
                target[:] = tables[name]()
        return found


def fermi_poles(lattice: Lattice) -> tuple[Complexes, Floats]:
    """Return z and c such that f(ε) = 1/2 + Σ c/(z − ε + μ) over all the bands.

    They are those of the continued fraction of tanh, whose length need grow only as √(ε/T).
    """
    temperature = lattice.filling.temperature
    reach = 1.1 * peak(lattice.survey.energies - lattice.filling.fermi_level)
    heights, weights = _tanh_poles(8 * ceil(sqrt(reach / temperature) / 4) + 8)
    return np.r_[heights, -heights] * (1j * temperature), np.tile(weights, 2) * temperature


@cache
def _tanh_poles(count: int) -> tuple[Floats, Floats]:
    from scipy.linalg import eigh_tridiagonal

    odd = 2.0 * np.arange(1, 2 * count) - 1
    values, vectors = eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(odd * (odd + 2)))
    heights = 1 / values[count:]
    return heights, (vectors[0, count:] * heights) ** 2 / 4
