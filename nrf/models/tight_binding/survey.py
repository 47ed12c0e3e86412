"""A coarse look at a band structure, from which the defaults follow."""

from collections.abc import Callable
from math import floor, hypot, inf, pi

import numpy as np

from nrf.core.arrays import Floats, adjoint
from nrf.models.tight_binding.hamiltonian import BlochHamiltonian

_POINTS = (1, 512, 48, 16)  # along each vector, by the number of vectors along which H hops
_FEWEST_POINTS = 3  # on fewer, time reversal leaves no band a slope
_ELEMENTS_AT_ONCE = 2**19
_HALVINGS = 22


class Survey:
    """The extremes of a band structure, and the samples that they come from.

    Attributes:
        gap: the lowest direct transition; with a temperature, see `_thermal_gap`.
        top: the highest.
        velocity: the steepest slope of a transition energy in k.
        coupling: the largest change of a transition's matrix per unit A.
        dipole: the largest matrix element of r between an occupied and an empty state.
        shape, energies: of the mesh, and on it as (k, bands).
        slopes: ∂ε/∂k along the Cartesian axes, as (k, axes, bands).
    """

    def __init__(self, lattice: BlochHamiltonian, most_points: float = inf) -> None:
        """Where `most_points` makes the mesh coarser, the gap is only that on the mesh."""
        filling, filled = lattice.filling, lattice.filling.bands
        axes = int(np.count_nonzero(lattice.extent))
        points = _POINTS[axes]
        is_rough = points**axes > max(1, most_points)
        if is_rough:
            points = max(_FEWEST_POINTS, floor(most_points ** (1 / axes)))
        self.shape = lattice.mesh_shape(points)
        k = lattice.mesh(self.shape)
        stride = max(1, _ELEMENTS_AT_ONCE // max(lattice.bands**2, len(lattice.cells)))
        parts = [_bands_at(lattice, k[j : j + stride]) for j in range(0, len(k), stride)]
        energies, slopes, norms, dipoles = map(np.concatenate, zip(*parts, strict=True))
        self.energies: Floats = energies
        self.slopes: Floats = slopes
        if filling.temperature:
            self.gap = _thermal_gap(energies - filling.fermi_level, filling.temperature)
        elif is_rough:
            self.gap = float(np.min(energies[:, filled] - energies[:, filled - 1]))
        else:
            self.gap = self.minimum(lattice, lambda e: e[:, filled] - e[:, filled - 1])
        self.top = max(self.gap, float(np.ptp(energies, axis=1).max()))
        self.velocity = float(np.ptp(slopes, axis=2).max())
        self.coupling, self.dipole = 2 * float(norms.max()), float(dipoles.max())

    def minimum(self, lattice: BlochHamiltonian, measure: Callable[[Floats], Floats]) -> float:
        """Return the least `measure` of the energies, also between the points of their mesh.

        Bands may touch where no mesh has a point, so this closes in on the two lowest samples.
        """
        shape, values = self.shape, measure(self.energies)
        sampled = float(values.min())
        stencil = lattice.mesh(5 if np.count_nonzero(lattice.extent) < 3 else 3) * 2 / max(shape)
        points, found = lattice.mesh(shape)[np.argsort(values)[:2]], sampled
        for halving in range(_HALVINGS):
            around = points[:, None] + stencil * 1.5 * 0.5**halving
            hamiltonian = lattice.hamiltonian(np.concatenate(around))
            near = measure(lattice.with_scissor(np.asarray(np.linalg.eigvalsh(hamiltonian), float)))
            best = near.reshape(len(points), -1).argmin(axis=1)
            points, found = around[np.arange(len(points)), best], float(near.min())
        return found if found < sampled - 1e-9 * abs(sampled) else sampled


def _bands_at(lattice: BlochHamiltonian, k: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return, at each k, the energies, their slopes, the norm of ∂H/∂A, and the largest dipole."""
    bare, states = np.linalg.eigh(lattice.hamiltonian(k))
    velocity = np.stack(
        [adjoint(states) @ lattice.velocity(k, a) @ states for a in range(lattice.axes)], axis=1
    )
    energies, occupations = lattice.with_scissor(bare), lattice.filling(bare)
    contrast = np.abs(occupations[:, :, None] - occupations[:, None, :])
    apart = np.abs(energies[:, :, None] - energies[:, None, :])
    if lattice.scissor:  # it leaves the position as it is
        velocity *= np.where(contrast, apart / np.where(contrast, apart - lattice.scissor, 1), 1)[
            :, None
        ]
    dipoles = contrast * np.linalg.norm(velocity, axis=1) / np.where(apart, apart, np.inf)
    norms = np.abs(np.linalg.eigvalsh(velocity)).max(axis=(1, 2))
    return energies, np.diagonal(velocity, axis1=2, axis2=3).real, norms, dipoles.max(axis=(1, 2))


def _thermal_gap(levels: Floats, temperature: float) -> float:
    """Return how far the bands stay from the nearest pole of the Fermi function, at μ + iπT."""
    outside = np.maximum(levels.min(axis=0), -levels.max(axis=0))
    return hypot(max(0.0, float(outside.min())), pi * temperature)
