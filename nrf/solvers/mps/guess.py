"""A product state of the blocks of a chain, from which iDMRG starts."""

from operator import add

import numpy as np

from nrf.core.arrays import Indices
from nrf.models.many_body.species import Matrix
from nrf.solvers.mps.chain import Chain

_BIAS = {"sx": 3e-10, "sy": 2e-10, "sz": 4e-10}  # so that of equal orders the same is always taken
_STARTS, _SWEEPS, _TILT = 16, 200, 0.03


def _neutral_states(chain: Chain) -> list[Indices]:
    """Return the states of one charge for each block: none in total, and of the lowest energy."""
    top, at_rest = chain.top, chain.hamiltonian.at_rest()
    zero = (0,) * chain.charges[0].shape[1]
    best: dict[tuple[int, ...], tuple[float, list[Indices]]] = {zero: (0.0, [])}
    for charges, onsite in zip(chain.charges, chain.onsite, strict=True):
        h, earlier, best = np.tensordot(at_rest, onsite, 1), best, {}
        for charge in sorted(set(map(tuple, charges.tolist()))):
            states = np.flatnonzero((charges == charge).all(axis=1))
            own = np.linalg.eigvalsh(h[np.ix_(states, states)])[0]
            own += 1e-6 * top * sum(q**2 for q in charge)
            for total, (energy, chosen) in earlier.items():
                new = tuple(map(add, total, charge))
                if new not in best or energy + own < best[new][0] - 1e-12 * top:
                    best[new] = energy + own, [*chosen, states]
    return best[zero][1]


def mean_field_state(chain: Chain) -> list[Matrix]:
    """Return a vector for each block, tilted a little so that it breaks every symmetry.

    They relax in each other's field from several starts, so that a false vacuum is not taken.
    """
    states, rng, count = _neutral_states(chain), np.random.default_rng(0), chain.length
    pairs = []
    for j, (own, following) in enumerate(zip(states, [*states[1:], states[0]], strict=True)):
        d, e = chain.dimensions[j], chain.dimensions[(j + 1) % count]
        bias = sum((_BIAS.get(n, 0.0) * m for n, _, m in chain.site_operators(j)), np.zeros((d, d)))
        h = chain.bond_energies[j] - np.kron(bias, np.eye(e))
        pairs.append(h.reshape(d, e, d, e)[np.ix_(own, following, own, following)])
    vectors = [rng.normal(size=(_STARTS, 2 * len(each))).view(complex) for each in states]
    vectors = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in vectors]

    def field(j: int, from_right: bool) -> Matrix:
        other = vectors[(j + (1 if from_right else -1)) % count]
        h = pairs[j] if from_right else pairs[j - 1].transpose(1, 0, 3, 2)
        return np.tensordot(other.conj()[:, :, None] * other[:, None], h, ([1, 2], [1, 3]))

    energies = np.zeros(_STARTS)
    for _ in range(_SWEEPS):
        for j in range(count):
            vectors[j] = np.linalg.eigh(field(j, True) + field(j, False))[1][..., 0]
        each = (
            np.einsum("sm,smn,sn->s", v.conj(), field(j, True), v) for j, v in enumerate(vectors)
        )
        earlier, energies = energies, np.sum([*each], axis=0).real
        if np.abs(energies - earlier).max() < 1e-13:
            break
    lowest, found = int(np.argmax(energies <= energies.min() + 1e-12)), []
    for own, vector, d in zip(states, vectors, chain.dimensions, strict=True):
        tilted = (
            vector[lowest] + _TILT * rng.normal(size=2 * len(own)).view(complex) / len(own) ** 0.5
        )
        found.append(np.zeros(d, complex))
        found[-1][own] = tilted / np.linalg.norm(tilted) if len(own) > 1 else 1.0
    return [np.real_if_close(each) for each in found]
