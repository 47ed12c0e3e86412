"""A matrix on a few sites of fermions, as a polynomial in normal order:

constant + Σ t_ab c†_a c_b + Σ_{a<b, c<d} w_abcd c†_a c†_b c_d c_c .

The states with no, one and two particles give the coefficients in turn.
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import peak
from nrf.models.many_body.hamiltonian import ROUNDING
from nrf.models.many_body.products import Product
from nrf.models.many_body.species import Matrix, Species


class NormalOrder(NamedTuple):
    """Its keys are the modes of the operators, as they stand."""

    constant: float
    quadratic: dict[tuple[int, ...], complex]
    quartic: dict[tuple[int, ...], complex]


@lru_cache(maxsize=8)
def _annihilators(species: tuple[Species, ...]) -> list[Matrix]:
    return [
        Product(1.0, (), (own.operators[mode],), (-1,)).dense([place], species)
        for place, own in enumerate(species)
        for mode in own.modes
    ]


def normal_order(matrix: Matrix, species: tuple[Species, ...]) -> NormalOrder | None:
    """Return the polynomial; None if it would need more than four operators."""
    c = _annihilators(species)
    least = ROUNDING * peak(matrix)
    constant = float(matrix[0, 0].real)
    rest = matrix - constant * np.eye(len(matrix))
    parts = []
    for count in (1, 2):
        groups = list(combinations(range(len(c)), count))
        removing = [c[group[0]] if count == 1 else c[group[1]] @ c[group[0]] for group in groups]
        bras = np.reshape([each[0] for each in removing], (len(groups), len(matrix)))
        elements = bras @ rest @ bras.T
        part = {}
        for row, column in np.argwhere(np.abs(elements) > least).tolist():
            part[groups[row] + groups[column][::-1]] = complex(elements[row, column])
            rest = rest - elements[row, column] * (removing[row].T @ removing[column])
        parts.append(part)
    return NormalOrder(constant, *parts) if peak(rest) <= 100 * least else None
