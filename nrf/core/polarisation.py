"""Components along any polarisation, and their mean over orientations, as sums of Cartesian ones.

A field is e·exp(−iωt) for a unit vector e, whatever the sign of ω. An observable is e*·Q.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from math import prod, sqrt
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.tensors import Component

Vector: TypeAlias = Mapping[str, complex]
"""The shares of a polarisation that are not zero, by the letters of components."""

Combination: TypeAlias = dict[Component, complex]

AXES = "xyz"
CIRCULAR: dict[str, Vector] = {
    "L": {"x": sqrt(0.5), "y": 1j * sqrt(0.5)},
    "R": {"x": sqrt(0.5), "y": -1j * sqrt(0.5)},
}
HIGHEST_ISOTROPIC_ORDER = 7

_ROUND_OFF = 1e-13


def unit_vector(shares: Sequence[complex], letters: str) -> Vector:
    """Return the shares normalised; an empty vector if they are all zero, or too many."""
    norm = float(np.linalg.norm(shares))
    if len(shares) > len(letters) or not norm:
        return {}
    return {
        letter: share / norm if share.imag else share.real / norm
        for letter, share in zip(letters, shares, strict=False)
        if share
    }


def combination(vectors: Sequence[Vector], observables: str, fields: str) -> Combination:
    """Return the weight of each Cartesian component. `vectors` begins with the observable's."""
    seen = [(observables.index(a), share.conjugate()) for a, share in vectors[0].items()]
    driven = ([(fields.index(a), share) for a, share in each.items()] for each in vectors[1:])
    return {
        tuple(index for index, _ in choice): prod(share for _, share in choice)
        for choice in product(seen, *driven)
    }


def isotropic(vectors: Sequence[Vector], observables: str, fields: str) -> Combination:
    """Return the `combination` for the mean over all rotations of the system.

    The `vectors` are in the laboratory. An axis that the system lacks does not couple.
    """
    rotations, mean = _rotations(len(vectors))
    terms = mean[:, None].astype(complex)  # (rotations, components so far)
    axes = []
    for number, vector in enumerate(vectors):
        is_observable = number == 0
        letters = observables if is_observable else fields
        shares = np.array([vector.get(axis, 0) for axis in AXES], complex)
        if is_observable:
            shares = shares.conj()
        axes.append([letters.index(axis) for axis in AXES if axis in letters])
        couples = [axis in letters for axis in AXES]
        turned = (rotations @ shares)[:, couples]
        terms = (terms[:, :, None] * turned[:, None]).reshape(len(mean), -1)
    weights = np.round(terms.sum(axis=0), 15).tolist()
    return {c: w for c, w in zip(product(*axes), weights, strict=True) if abs(w) > _ROUND_OFF}


@lru_cache(maxsize=2)
def _rotations(rank: int) -> tuple[Floats, Floats]:
    """Return a grid of Euler angles, with weights that average a tensor of this rank exactly."""
    from scipy.spatial.transform import Rotation

    turns = 2 * np.pi * np.arange(rank + 1) / (rank + 1)
    cosines, weights = np.polynomial.legendre.leggauss(rank // 2 + 1)
    angles = np.array(list(product(np.arccos(cosines), turns, turns)))[:, [1, 0, 2]]
    mean = np.repeat(weights / (2 * len(turns) ** 2), len(turns) ** 2)
    return Rotation.from_euler("zyz", angles).as_matrix(), mean
