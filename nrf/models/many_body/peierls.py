"""The phase that a product takes in a uniform vector potential, if it moves particles:

h·exp(−iA·d) = h cos A·d − i h sin A·d ,      d = Σ r annihilated − Σ r created .

In a Hermitian sum, what multiplies each cosine and each sine is Hermitian by itself.
"""

from collections.abc import Iterable

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.models.many_body.products import Product


class Peierls:
    """Distances that are equal or opposite but for their rounding share one coupling."""

    def __init__(self, vectors: Floats) -> None:
        self._length = peak(vectors)
        self._rates: dict[tuple[float, ...], tuple[float, ...]] = {}

    def _rounded(self, distance: Floats) -> Floats:
        return (distance / self._length).round(12) + 0.0

    def acts_on(self, product: Product) -> bool:
        return product.distance is not None and bool(self._rounded(product.distance).any())

    def with_phases(self, products: Iterable[Product]) -> list[Product]:
        return [part for each in products for part in self._parts(each)]

    def _parts(self, product: Product) -> list[Product]:
        if product.distance is None or not self.acts_on(product):
            return [product]
        rounded = self._rounded(product.distance)
        sign = float(np.sign(rounded[rounded != 0][0]))
        own = tuple((sign * product.distance * (rounded != 0) + 0.0).tolist())
        rate = self._rates.setdefault(tuple(sign * rounded + 0.0), own)
        cosine = product.coupling._replace(form="cos", rate=rate)
        sine = product.coupling._replace(form="sin", rate=rate)
        return [
            product._replace(coupling=cosine),
            product._replace(coupling=sine, strength=-1j * sign * product.strength),
        ]
