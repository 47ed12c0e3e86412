"""Rules for the mean over independent Gaussian variables."""

from dataclasses import dataclass
from math import ceil, log2

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from nrf.core.arrays import Floats

_NEGLIGIBLE = 1e-6  # of the largest weight


@dataclass(frozen=True)
class Quadrature:
    """Gauss and Hermite's rule along each variable, without the points that have no weight."""

    nodes: int

    def points(self, variables: int) -> tuple[Floats, Floats]:
        """Return the points, as (points, variables), and their weights."""
        along, shares = roots_hermitenorm(self.nodes)
        counts = shares > _NEGLIGIBLE * shares.max()
        grid = np.indices((counts.sum(),) * variables).reshape(variables, -1).T
        weights = shares[counts][grid].prod(axis=1)
        kept = weights > _NEGLIGIBLE * weights.max()
        return along[counts][grid[kept]], weights[kept] / weights[kept].sum()


@dataclass(frozen=True)
class Sampling:
    """Sobol's sequence, scrambled by a seed. Its error falls nearly as 1/samples."""

    samples: int
    seed: int

    def points(self, variables: int) -> tuple[Floats, Floats]:
        from scipy.stats import qmc  # slow to load

        generator = qmc.Sobol(variables, bits=52, seed=self.seed)
        uniform = generator.random_base2(ceil(log2(self.samples)))[: self.samples]
        return ndtri(uniform), np.full(self.samples, 1 / self.samples)
