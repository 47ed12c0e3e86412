"""χ̄ of a small ring at any order, as a sum over all its eigenstates.

For a subset S of the inputs, with z_S their summed frequency and H_T the derivative of H by the
fields in T,

    z_S ρ_S − [H, ρ_S] = Σ_{∅ ≠ T ⊆ S} [H_T, ρ_{S∖T}] ,
    χ̄ = −Σ_T Tr[H_{observable, T} ρ_{all∖T}] / N.

The ring is built here anew, from Kronecker products and with no use of translations.
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from scipy import sparse

from nrf.core.arrays import Complexes, Floats
from nrf.core.formula import Broadening, Subset, splits
from nrf.core.progress import Progress
from nrf.core.tensors import Component
from nrf.errors import SpecError
from nrf.models.many_body.chain import Chain, Matrix

MOST_STATES = 1100
"""In the ring's sector of no charge: six Hubbard sites, or ten spins ½."""

_ELEMENTS_AT_ONCE = 2**19


def ring_chi(
    chain: Chain,
    sites: int,
    twists: int,
    components: Sequence[Component],
    omegas: Sequence[Floats],
    broadening: Broadening,
    progress: Progress,
) -> Complexes:
    if chain.neutral_states(sites) > MOST_STATES:
        sizes = range(chain.cell, sites, chain.cell)
        most = max(n for n in sizes if chain.neutral_states(n) <= MOST_STATES)
        raise SpecError(
            f"solver.sites = {sites}: a sum over states needs every eigenstate, which is "
            f"out of reach beyond {most} sites of this chain. Compare a smaller ring, or use "
            "`nrf check`."
        )
    grid = np.broadcast_arrays(*omegas)
    points = np.array([omega.ravel() for omega in grid])
    operators = ring_operators(chain, sites)
    chi = np.zeros((len(components), points.shape[1]), complex)
    for offset in chain.twist_fields(sites, twists):
        spectrum = Spectrum(chain, operators, offset)
        batch = max(1, _ELEMENTS_AT_ONCE // len(spectrum.energies) ** 2)
        for values, (observable, *inputs) in zip(chi, components, strict=True):
            for first in range(0, len(values), batch):
                some = points[:, first : first + batch]
                values[first : first + batch] += spectrum.chi(observable, inputs, some, broadening)
                progress(some.shape[1] / (chi.size * twists))
    chi /= sites * twists
    return chi.reshape(-1, *grid[0].shape)


def ring_operators(chain: Chain, sites: int) -> Complexes:
    """Return what multiplies each coupling in H, among the states of no charge."""
    d, parity = chain.dimension, np.diag((-1.0) ** chain.fermions)
    digits = np.indices((d,) * sites).reshape(sites, -1)
    neutral = np.flatnonzero(~chain.charges[digits].sum(axis=0).any(axis=1))
    total = np.zeros((len(chain.couplings), len(neutral), len(neutral)), complex)

    def add(number: int, factors: list[Matrix]) -> None:
        product = reduce(lambda a, b: sparse.kron(a, b, "csr"), map(sparse.csr_array, factors))
        term = sparse.coo_array(product[neutral][:, neutral])
        total[number, term.row, term.col] += term.data

    for site in range(sites - 1):
        for number, pair in enumerate(chain.pair_operators(site)):
            add(number, [np.eye(d**site), pair, np.eye(d ** (sites - site - 2))])
    # The closing bond, element by element of its first site. A hop across it has a Jordan–Wigner
    # string through the rest, and its two fermion operators stand in the opposite order.
    for number, pair in enumerate(chain.pair_operators(sites - 1).reshape(-1, d, d, d, d)):
        for new, old in np.ndindex(d, d):
            last, first = np.outer(np.eye(d)[new], np.eye(d)[old]), pair[new, :, old, :]
            if (chain.fermions[new] - chain.fermions[old]) % 2:
                add(number, [-first @ parity, *[parity] * (sites - 2), last @ parity])
            elif first.any():
                add(number, [first, np.eye(d ** (sites - 2)), last])
    return total


class Spectrum:
    """A ring in a static field, among the eigenstates that fields can reach from the lowest."""

    def __init__(self, chain: Chain, operators: Complexes, offset: Floats) -> None:
        self.chain, self.offset = chain, offset
        energies, states = np.linalg.eigh(np.tensordot(chain.coefficients(offset), operators, 1))
        rotated = np.array([states.conj().T @ (sparse.csr_array(v) @ states) for v in operators])
        joined = (np.abs(rotated) > 1e-10 * np.abs(rotated).max(axis=(1, 2), keepdims=True)).any(0)
        reached = np.arange(len(energies)) == 0
        while (wider := reached | joined[reached].any(axis=0)).sum() > reached.sum():
            reached = wider
        self.energies, self.operators = energies[reached], rotated[:, reached][:, :, reached]

    def derivative(self, along: Sequence[int]) -> Complexes:
        return np.tensordot(self.chain.coefficients(self.offset, along), self.operators, 1)

    def chi(
        self, observable: int, inputs: Sequence[int], omegas: Floats, broadening: Broadening
    ) -> Complexes:
        """Return χ̄ of the whole ring at the points omegas[input, point]."""
        size, everything = len(self.energies), tuple(range(len(inputs)))
        transitions = self.energies[:, None] - self.energies

        @cache
        def rho(subset: Subset) -> Complexes:
            source = np.zeros((omegas.shape[1] if subset else 1, size, size), complex)
            if not subset:
                source[0, 0, 0] = 1
                return source
            for part, rest in splits(subset):
                if (h := self.derivative([inputs[i] for i in part])).any():
                    source += h @ rho(rest) - rho(rest) @ h
            z = omegas[list(subset)].sum(axis=0) + 1j * broadening.width(subset, len(inputs))
            return np.asarray(source / (z[:, None, None] - transitions))

        total = np.zeros(omegas.shape[1], complex)
        for part, rest in [((), everything), *splits(everything)]:
            h = self.derivative([observable, *(inputs[i] for i in part)])
            total -= np.einsum("mn,pnm->p", h, rho(rest))
        rho.cache_clear()  # it refers to itself, so its arrays would wait for the collector
        return total
