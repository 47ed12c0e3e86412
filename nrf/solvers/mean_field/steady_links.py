"""What is not linear in ρ among a mean field's observables under steady waves, link by link.

That is the energy of a scattering, ½ Σ_couplings g(f) Tr ρ Σ_g[ρ], and the gap g, whose square is
the mean of |Σ|² over the anomalous links.
"""

from functools import cache

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.stationary import Inputs, Subset, splits
from nrf.solvers.mean_field.equation import MeanFieldEquation
from nrf.solvers.mean_field.operators import axes_of


class SteadyLinks:
    """The derivatives by parts of a subset, as [point, …].

    Args:
        state: that of the whole subset, with ρ first; None leaves out the terms that hold it.
    """

    def __init__(
        self, equation: MeanFieldEquation, subset: Subset, state: Complexes | None
    ) -> None:
        self.equation = equation
        self.subset = subset
        self.state = state
        self._rho = cache(self._by_link)
        self._by_coupling = cache(lambda part: equation.scattering.by_coupling(self._rho(part)))
        self._sigma = cache(self._self_energy)
        self.gap = cache(self._gap)

    def _by_link(self, part: Inputs) -> Complexes:
        equation = self.equation
        if not part:
            return equation.rest_links[None]
        state = self.state if part == self.subset.inputs else self.subset.state(part)
        if state is None:
            return 0 * equation.rest_links[None]
        return equation.by_link(state[:, 0].reshape(-1, *equation.rest.shape))

    def scattered(self, inputs: Inputs, mask: Floats) -> Complexes:
        """Return the self-energy of the scattering's couplings in a `mask`."""
        total = np.zeros_like(self._rho(()))
        for ways, part, rest in splits(inputs):
            coefficients = mask * self.equation.scattering.at_rest(axes_of(part))
            if coefficients.any():
                total = total + ways * coefficients @ self._by_coupling(rest)
        return total

    def observable(self, number: int) -> Complexes:
        """Return the scattering's part in an observable."""
        equation = self.equation
        total = np.zeros(1, complex)
        for ways, part, rest in splits(self.subset.inputs):
            coefficients = equation.scattering.seen * equation.scattering.at_rest(
                axes_of(part, number)
            )
            for more, one, other in splits(rest) if coefficients.any() else ():
                sigma = coefficients @ self._by_coupling(one)
                energy = sigma * self._rho(other)[:, equation.reverse] @ equation.weights / 2
                total = total - ways * more * energy
        return total

    def _self_energy(self, inputs: Inputs) -> Complexes:
        """Return Σ, which is right on the anomalous links."""
        equation = self.equation
        exchange = -equation.potential * self._rho(inputs)
        return exchange + self.scattered(inputs, equation.scattering.acts)

    def _gap(self, inputs: Inputs) -> Complexes:
        equation = self.equation
        square = np.zeros(1, complex)
        if not equation.state.pairing_gap():
            return square
        for ways, part, rest in splits(inputs):
            links = self._sigma(part)[:, equation.reverse] * self._sigma(rest)
            square = square + ways * (links @ equation.pairing)
            if part and rest:
                square = square - ways * self.gap(part) * self.gap(rest)
        return square / (2 * self.gap(())) if inputs else np.sqrt(square)


def observable_slopes(equation: MeanFieldEquation, number: int) -> Complexes:
    """Return the links of the operator that gives a scattering's part, to first order in ρ."""
    scattering = equation.scattering
    coefficients = scattering.seen * scattering.at_rest([number])
    return np.asarray(-coefficients @ scattering.by_coupling(equation.rest_links))


def gap_slopes(equation: MeanFieldEquation) -> Complexes:
    """Return the same for the gap. Σ is symmetric under the trace."""

    def self_energy(rho: Complexes) -> Complexes:
        scattered = equation.scattering.at_rest() @ equation.scattering.by_coupling(rho)
        return np.asarray(scattered - equation.potential * rho)

    sigma = self_energy(equation.rest_links)
    if not equation.state.pairing_gap():
        return 0 * sigma
    gap = np.sqrt(sigma * sigma[equation.reverse] @ equation.pairing)
    return np.asarray(self_energy(equation.pairing * sigma / equation.weights) / gap)
