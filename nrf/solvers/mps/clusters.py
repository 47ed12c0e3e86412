"""Small clusters of a chain, solved exactly.

A row of copies of a cluster's state is a state of the infinite chain. Its energy bounds that of
the ground state from above, and it is a start that knows nothing of any mean field.
"""

from functools import reduce
from itertools import product
from math import inf, prod
from typing import NamedTuple

import numpy as np

from nrf.core.arrays import Complexes, Indices
from nrf.solvers.lanczos import lowest_eigenpair
from nrf.solvers.mps.blocks import groups, packed
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.state import ROUND_OFF, Mps

MOST_STATES = 4096

_STEPS = 60  # of Lanczos, at the most. An unconverged state is a bound and a start all the same.
_RESIDUAL = 1e-5  # of the top frequency
_TILT = 0.3


class Cluster(NamedTuple):
    """A state of one cell of a chain, as amplitudes over the states of its blocks."""

    chain: Chain
    level: float
    """In units of the top frequency."""
    vector: Complexes


def is_small(chain: Chain) -> bool:
    return prod(chain.dimensions) <= MOST_STATES


def lowest_cluster(chain: Chain, is_ring: bool) -> Cluster:
    """Return the ground state of one cell; of a multiplet, the member of the highest Sᶻ."""
    lowest = lowest_in_sector(chain, is_ring)
    assert lowest
    spin = 2
    while chain.conserves_spin:
        turned = lowest_in_sector(chain.with_charges(spin=spin), is_ring)
        if not turned or turned.level > lowest.level + _RESIDUAL:
            break
        lowest = turned
        spin += 2
    return lowest


def lowest_in_sector(chain: Chain, is_ring: bool) -> Cluster | None:
    """Return the lowest state with the chain's charges, if there is any.

    Lanczos's method from a fixed vector takes the same one of degenerate states in any unit.
    """
    in_sector = reduce(np.add.outer, map(packed, chain.charges)).ravel() == 0
    if not in_sector.any():
        return None
    bonds = [*chain.bond_energies]
    if not is_ring:
        bonds[-1] = _without_coupling(chain)
    level, vector = lowest_eigenpair(
        lambda v: _energy_times(v, bonds, chain.dimensions) * in_sector,
        seed=np.random.default_rng(0).normal(size=2 * len(in_sector)).view(complex) * in_sector,
        is_enough=lambda matrix: matrix.lowest().residual < _RESIDUAL,
        most_steps=_STEPS,
    )
    return Cluster(chain, level, vector)


def clumped_energy(chain: Chain) -> float:
    """Return the energy per site of long stretches of a higher and of a lower density."""
    counts = reduce(np.add.outer, (charges[:, 0] for charges in chain.charges))
    energies = {}
    for extra in np.unique(counts).tolist():
        cluster = lowest_in_sector(chain.with_charges(particles=extra), is_ring=False)
        if cluster:
            energies[extra] = tiled_energy(cluster)
    mixtures = (
        (more * energies[fewer] - fewer * energies[more]) / (more - fewer)
        for fewer, more in product(energies, repeat=2)
        if fewer < 0 < more
    )
    return min(mixtures, default=inf)


def tiled_energy(cluster: Cluster) -> float:
    """Return that of the row of its copies, per site and in units of the top frequency."""
    return cluster.chain.energy(tiled(cluster).pair_densities())


def _without_coupling(chain: Chain) -> Complexes:
    """Return the part of the last bond that lies within its two blocks."""
    at_rest = chain.hamiltonian.at_rest() / chain.top
    last = np.tensordot(at_rest, chain.onsite[-1], 1)
    first = np.tensordot(at_rest, chain.onsite[0], 1)
    both = np.kron(last, np.eye(len(first))) + np.kron(np.eye(len(last)), first)
    return np.asarray(both / 2)


def _energy_times(vector: Complexes, bonds: list[Complexes], dimensions: list[int]) -> Complexes:
    """Return H·vector on a ring. Each block in turn is brought to the front."""
    total = np.zeros_like(vector)
    for bond, dimension in zip(bonds, dimensions, strict=True):
        total += (bond @ vector.reshape(len(bond), -1)).ravel()
        vector = vector.reshape(dimension, -1).T.ravel()
        total = total.reshape(dimension, -1).T.ravel()
    return np.asarray(total)


def tilted(cluster: Cluster, sign: int) -> Cluster:
    """Return the state with no symmetry left but its charges, so that it leans to one order.

    With the other `sign`, it leans to the other of two.
    """
    random = np.random.default_rng(0)
    vector = cluster.vector
    for charges in map(packed, cluster.chain.charges):
        size = len(charges)
        is_allowed = np.equal.outer(charges, charges)
        noise = random.normal(size=(size, 2 * size)).view(complex) * is_allowed
        tilt = np.eye(size) + sign * _TILT * noise / np.sqrt(2 * is_allowed.sum(axis=1))
        vector = (tilt @ vector.reshape(size, -1)).T.ravel()
    return cluster._replace(vector=vector / np.linalg.norm(vector))


def tiled(cluster: Cluster) -> Mps:
    """Return the infinite row of its copies, by a Schmidt decomposition at each bond."""
    physical = [packed(charges) for charges in cluster.chain.charges]
    mps = Mps([], [], [], physical)
    rest = cluster.vector
    bond: Indices = np.zeros(1, np.intp)
    for charges in reversed(physical):
        rest = rest.reshape(-1, len(charges) * len(bond))
        rows, values, labels = [], [], []
        for charge, columns in groups(bond - charges[:, None]).items():
            _, singular, vectors = np.linalg.svd(rest[:, columns], full_matrices=False)
            kept = singular > ROUND_OFF
            block = np.zeros((kept.sum(), rest.shape[1]), complex)
            block[:, columns] = vectors[kept]
            rows.append(block)
            values.append(singular[kept])
            labels.append(np.full(kept.sum(), charge, np.intp))
        tensor = np.concatenate(rows)
        rest = rest @ tensor.conj().T
        mps.tensors.insert(0, tensor.reshape(-1, len(charges), len(bond)))
        bond = np.concatenate(labels)
        mps.schmidt.insert(0, np.concatenate(values))
        mps.bonds.insert(0, bond)
    return mps
