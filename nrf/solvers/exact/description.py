"""The energy and the densities of a cluster in equilibrium."""

from collections import defaultdict
from math import prod

import numpy as np

from nrf.core.process import usable_cores
from nrf.models.many_body.products import on_one_site
from nrf.solvers.base import GroundState
from nrf.solvers.exact.basis import sums_on
from nrf.solvers.exact.cluster import Cluster
from nrf.solvers.exact.starts import Sectors, find_starts, starts_in


def description(cluster: Cluster) -> GroundState:
    sectors, h, cells = Sectors(cluster, usable_cores()), cluster.hamiltonian, cluster.supercell
    starts, twists = starts_in(arrays := find_starts(sectors)), prod(cluster.twists)
    sites = defaultdict[str, list[float]](list)
    for orbital in range(len(h.species)):
        for name, operator in h.site_operators(orbital).items():
            sums = sums_on(cells, h, [on_one_site(operator, (cells.cells[0], orbital))])
            total = 0.0
            for label, _, vectors, weights in starts:
                q = sectors(label).matrix(sums, np.ones(1))
                total += (q.phase * weights @ (vectors.conj() * q.times(vectors)).sum(axis=1)).real
            sites[name] += [float(total) / (cells.size * twists)] * (1 + (len(h.species) == 1))
    energy = sum(float(each.energies @ each.weights) for each in starts) / twists
    counts = np.bincount([s.label.twist for s in starts], [len(s.weights) for s in starts])
    details = (
        {} if h.temperature else {"gap": float(arrays["gap"]), "degeneracy": int(counts.max())}
    )
    return GroundState((energy + h.constant * cells.size) / cluster.sites, dict(sites), details)
