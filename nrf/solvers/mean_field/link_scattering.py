"""The self-energy of a `Scattering`, among the links that a `MeanFieldEquation` keeps."""

from typing import Any

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.solvers.mean_field.fermions import Fermions


class LinkScattering:
    """Σ[target] gains coefficient[coupling] · strength · ρ[source], with ρ less its vacuum.

    Args:
        links: the number of each element [cell, m, n]; −1 for one that is not kept.
    """

    def __init__(self, fermions: Fermions, links: Indices, self_consistent: bool) -> None:
        from scipy.sparse import csr_array

        terms, contractions = fermions.scattering, fermions.contractions
        self.coefficients = terms.coefficients
        self.at_rest = terms.at_rest
        self.acts = terms.acts
        self.felt: Floats = terms.acts * self_consistent
        """1 for each coupling whose self-energy follows the state."""
        self.seen: Floats = self.felt + 1 - terms.acts
        """1 for each that the observables hold."""

        source = links[contractions.source]
        strength = contractions.strength
        if fermions.has_holes:  # a block that is not kept mirrors one that is
            strength = np.where(source < 0, -strength, strength)
            source = np.where(source < 0, fermions.mirrored(links)[contractions.source], source)
        target = links[contractions.target]
        is_kept = (source >= 0) & (target >= 0)
        self.coupling: Indices = contractions.coupling[is_kept]
        self.strength: Complexes = strength[is_kept]
        self.target: Indices = target[is_kept]
        self.source: Indices = source[is_kept]

        count = int(links.max()) + 1
        places = self.coupling * count + self.target, self.source
        self._matrix = csr_array((self.strength, places), shape=(len(self.acts) * count, count))

    def __bool__(self) -> bool:
        return bool(len(self.strength))

    def at_rest_matrix(self) -> Any:
        """Return ∂Σ/∂ρ in no field, as a sparse matrix."""
        from scipy.sparse import eye_array, kron

        coefficients = self.at_rest() * self.felt
        return kron(coefficients[None], eye_array(self._matrix.shape[1]), "csr") @ self._matrix

    def by_coupling(self, rho: Complexes) -> Complexes:
        """Return what multiplies each coupling in Σ, as […, coupling, link], for ρ[…, link]."""
        flat = np.asarray(self._matrix @ rho.reshape(-1, rho.shape[-1]).T)
        return flat.T.reshape(*rho.shape[:-1], len(self.acts), -1)
