"""The equation of motion of a product state, with Gilbert's damping α:

    (i − α) dψ/dt = (h − ⟨h⟩) ψ      on each site, in the mean field h of the others.

Where h is linear in the spin, that is the Landau–Lifshitz–Gilbert equation. In the frame of the
state at rest, ψ = |0⟩ + Σ z_k |k⟩ has neither a norm nor a phase to keep, and with w = hψ

    (i − α) dz_k/dt = w_k − z_k w_0 .

y holds the real and the imaginary part of each z_k. All arithmetic is real, so it runs on series.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from nrf.core.arrays import Complexes, Floats, adjoint, peak
from nrf.core.equation import Equation
from nrf.core.series import Array, Series, dot, stack
from nrf.solvers.classical.state import ProductState

_ROUNDING = 1e-14  # of an operator's largest element


def _real_form(matrices: Complexes) -> Floats:
    """Return matrices that act on the real and the imaginary part of each element in turn."""
    return np.asarray(np.kron(matrices.real, np.eye(2)) + np.kron(matrices.imag, [[0, -1], [1, 0]]))


@dataclass
class Dynamics:
    rest: ProductState
    damping: float

    @cached_property
    def _operators(self) -> list[Complexes]:
        """Those of each site's moments, in its frame."""
        found = []
        for frame, operators in zip(self.rest.frames, self.rest.energy.operators, strict=True):
            # In real frames, which a state in the xz plane has, half of the parts vanish.
            largest = np.take_along_axis(frame, np.abs(frame).argmax(axis=0)[None], axis=0)
            phased = frame * np.abs(largest) / largest
            turned = adjoint(phased) @ operators @ phased
            found.append(np.where(np.abs(turned) > _ROUNDING * peak(turned), turned, 0))
        return found

    @cached_property
    def _sites(self) -> list[slice]:
        """The elements of y that each site has."""
        edges = np.cumsum([0, *(2 * each.shape[1] - 2 for each in self._operators)])
        return [slice(*pair) for pair in pairwise(edges.tolist())]

    @property
    def _rate(self) -> complex:
        return 1 / (1j - self.damping)

    def _images(self, y: Array) -> tuple[list[Array], Array]:
        """Return Oψ for the operators O of each site, and the moments."""
        images, moments = [], []
        for site, operators in zip(self._sites, self._operators, strict=True):
            psi = np.concatenate([[1.0, 0.0], y[site]])
            images.append(_real_form(operators) @ psi)
            moments.append(images[-1] @ psi * (1 / (psi @ psi)))
        return images, np.array(moments)

    def _slope(self, y: Array, f: Array) -> Array:
        energy = self.rest.energy
        images, moments = self._images(y)
        fields = energy.fields(moments, energy.h.coefficients(f))
        rate = _real_form(np.array([[self._rate]]))
        slopes = []
        for site, own, image in zip(self._sites, fields, images, strict=True):
            w = (own @ image).reshape(-1, 2) @ rate.T
            real, imaginary = y[site].reshape(-1, 2).T
            slopes.append(w[1:] - np.column_stack(_times(real, imaginary, *w[0])))
        return np.concatenate(slopes).ravel()

    def _observe(self, y: Array, f: Array) -> Array:
        energy = self.rest.energy
        per_cell = energy.by_coupling(self._images(y)[1]) * (1 / self._measure)
        h = energy.h
        return np.array([-h.at_rest([a]) @ per_cell for a in range(h.components)])

    @property
    def _measure(self) -> float:
        energy = self.rest.energy
        return energy.supercell.size * energy.h.measure

    @cached_property
    def _generators(self) -> list[Floats]:
        """For each site, dψ/dt per unit of each field that acts on single sites."""
        energy = self.rest.energy
        forces = [energy.h.at_rest([a]) for a in range(energy.h.fields)]
        fields = np.stack([energy.fields(self.rest.moments, each) for each in forces], axis=1)
        pairs = zip(fields, self._operators, strict=True)
        return [_real_form(self._rate * np.tensordot(own, each, 1)) for own, each in pairs]

    def _kick(self, y: Array, areas: Array) -> Array:
        """Turn each ψ by its exponential. That of a series ends at the degree of the `areas`."""
        from scipy.linalg import expm

        kicked: list[Array] = []
        for site, generators in zip(self._sites, self._generators, strict=True):
            generator = dot(areas, generators)
            psi = stack([1.0 + 0 * y[0], 0 * y[0], *y[site]])
            if isinstance(generator, Series):
                term = psi
                for power in range(1, generator.truncation.degree + 1):
                    term = (generator * term).sum(axis=1) * (1 / power)
                    psi = psi + term
            else:
                psi = expm(generator) @ psi
            inverse = 1 / (psi[0] * psi[0] + psi[1] * psi[1])
            parts = _times(psi[2::2], psi[3::2], psi[0] * inverse, -psi[1] * inverse)
            kicked += [x for pair in zip(*parts, strict=True) for x in pair]
        return stack(kicked) - y

    def equation(self) -> Equation:
        h = self.rest.energy.h
        is_local = all(len(set(each.sites)) == 1 for each in h.driven)
        return Equation(
            np.zeros(self._sites[-1].stop),
            self._slope,
            self._observe,
            gain=h.largest_observable,
            kick=self._kick if is_local else None,
        )


def _times(real: Array, imaginary: Array, other_real: Array, other_imaginary: Array) -> list[Array]:
    """Return the two parts of a product of complex numbers."""
    return [
        real * other_real - imaginary * other_imaginary,
        real * other_imaginary + imaginary * other_real,
    ]
