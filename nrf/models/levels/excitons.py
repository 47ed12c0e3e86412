"""The states of some sites with up to a given number of excitations, and operators on them."""

from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import sparse

from nrf.core.arrays import Complexes, Floats, adjoint
from nrf.models.levels.system import Sparse


class Excitons:
    """The states are sorted by their number of excitations."""

    def __init__(self, sites: int, most: int, are_vibrations: bool) -> None:
        choose = combinations_with_replacement if are_vibrations else combinations
        states = [each for count in range(most + 1) for each in choose(range(sites), count)]
        places = {state: place for place, state in enumerate(states)}
        self.occupations = np.zeros((len(states), sites), int)
        lowering = [sparse.dok_array((len(states),) * 2, dtype=complex) for _ in range(sites)]
        for place, state in enumerate(states):
            for site in set(state):
                first = state.index(site)
                lower = places[state[:first] + state[first + 1 :]]
                self.occupations[place, site] = state.count(site)
                lowering[site][lower, place] = np.sqrt(state.count(site))
        self.lowering: list[Sparse] = [each.tocsr() for each in lowering]

    def number(self, site: int) -> Sparse:
        return sparse.csr_array(sparse.diags_array(self.occupations[:, site] + 0j))

    def _combined(self, weights: Floats | Complexes) -> Sparse:
        return sum(weight * each for weight, each in zip(weights, self.lowering, strict=True))

    def dipole(self, of_sites: Floats) -> Complexes:
        lowering = self._combined(of_sites).toarray()
        return np.asarray(lowering + lowering.T)

    def hamiltonian(self, of_one: Complexes, anharmonicities: Floats) -> Complexes:
        """Return Σ h_ij a_i† a_j − Σ Δ_i n_i (n_i − 1)/2."""
        hermitian = (of_one + adjoint(of_one)) / 2
        total = sum(
            a.T @ self._combined(row) for a, row in zip(self.lowering, hermitian, strict=True)
        )
        pairs = self.occupations * (self.occupations - 1) / 2
        return np.asarray(total - np.diag(pairs @ anharmonicities))
