"""An interacting chain, as on-site and bond terms with their couplings to the field f:

H(f) = Σ_j Σ_terms coupling(f) · operator_j ,      observables Q_a = −∂H/∂f_a per site.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from operator import add
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.scales import Scales
from nrf.core.series import Array, stack
from nrf.models.base import Model

Matrix: TypeAlias = NDArray[Any]


class Coupling(NamedTuple):
    """A real function of one field component f: 1, f, cos(rate·f) or sin(rate·f)."""

    form: Literal["one", "linear", "cos", "sin"] = "one"
    component: int = 0
    rate: float = 1.0

    def __call__(self, f: Array, along: Sequence[int] = ()) -> Array:
        """Return it at fields f[…, component], differentiated by the components `along`."""
        x, times = f[..., self.component], len(along)
        if any(component != self.component for component in along):
            return 0 * x
        if self.form == "one":
            return 0 * x + (times == 0)
        if self.form == "linear":
            return 0 * x + (times == 1) if times else x
        quarters = times + (self.form == "cos")  # each turns sin into cos, and cos into −sin
        wave = (np.cos if quarters % 2 else np.sin)(self.rate * x)
        return wave * ((-1) ** (quarters // 2) * self.rate**times)


class Term(NamedTuple):
    """A Hermitian operator on a site, or on two neighbours as `np.kron(left, right)`."""

    operator: Matrix
    coupling: Coupling = Coupling()


def peierls(hop: Matrix, distance: float) -> list[Term]:
    """Return hop·exp(i·distance·A) + h.c., for a `hop` that moves a charge to the right."""
    back = hop.conj().T
    return [
        Term(hop + back, Coupling("cos", rate=distance)),
        Term(1j * (hop - back), Coupling("sin", rate=distance)),
    ]


@dataclass(frozen=True)
class Chain:
    """The terms of a unit cell of one or two sites, each with d states."""

    onsite: Sequence[Sequence[Term]]
    bonds: Sequence[Sequence[Term]]
    """From each site of the cell to the next. Fermions carry their Jordan–Wigner signs."""
    components: int
    """Of the field, and so of the observables."""
    charges: Indices
    """(d, charges): what H conserves at every field. The ground state has none in total."""
    fermions: Indices
    """(d,): the number of fermions in each state."""
    guess: Matrix
    """(2, d): a neutral product state of two sites, from which to seek the ground state."""
    site_operators: dict[str, Matrix]
    """The on-site operators that describe a ground state."""
    scales: Scales

    @property
    def cell(self) -> int:
        return len(self.onsite)

    @property
    def dimension(self) -> int:
        return len(self.charges)

    @cached_property
    def couplings(self) -> list[Coupling]:
        terms = (term for terms in (*self.onsite, *self.bonds) for term in terms)
        return sorted({term.coupling for term in terms})

    def coefficients(self, f: Array, along: Sequence[int] = ()) -> Array:
        """Return every coupling, or a derivative, at the fields f[…, component]: (…, couplings)."""
        return stack([coupling(f, along) for coupling in self.couplings], axis=-1)

    def observables(self, f: Array, expectations: Array) -> Array:
        """Return Q[…, a], given what multiplies each coupling in ⟨H⟩ per site: (…, couplings)."""
        slopes = (self.coefficients(f, [a]) for a in range(self.components))
        return stack([-(slope * expectations).sum(axis=-1) for slope in slopes], axis=-1)

    @cached_property
    def takes_kicks(self) -> bool:
        """Whether the field couples linearly, and to single sites."""
        is_linear = all(coupling.form in ("one", "linear") for coupling in self.couplings)
        return is_linear and all(t.coupling.form == "one" for terms in self.bonds for t in terms)

    def kick_coefficients(self, areas: Array) -> Array:
        """Return the integral of every coupling over an instant pulse."""
        return self.coefficients(areas) - self.coefficients(np.zeros(self.components))

    def pair_operators(self, site: int) -> Complexes:
        """Return what multiplies each coupling on `site` and the next: (couplings, d², d²).

        An on-site term is shared equally between the two bonds that meet there.
        """
        one, here = np.eye(self.dimension), site % self.cell
        operators = np.zeros((len(self.couplings), one.size, one.size), complex)
        for operator, coupling in self.bonds[here]:
            operators[self.couplings.index(coupling)] += operator
        for operator, coupling in self.onsite[here]:
            operators[self.couplings.index(coupling)] += np.kron(operator, one) / 2
        for operator, coupling in self.onsite[(site + 1) % self.cell]:
            operators[self.couplings.index(coupling)] += np.kron(one, operator) / 2
        return operators

    @cached_property
    def largest_observable(self) -> float:
        """The norm of an observable on a bond in no field, averaged over the cell."""
        slopes = [self.coefficients(np.zeros(self.components), [a]) for a in range(self.components)]
        operators = [np.tensordot(slopes, self.pair_operators(j), 1) for j in range(self.cell)]
        return float(np.linalg.norm(operators, 2, axis=(2, 3)).mean(axis=0).max())

    def neutral_states(self, sites: int) -> int:
        """Return the number of product states with no charge, without listing them."""
        zero = (0,) * self.charges.shape[1]
        counts = Counter({zero: 1})
        for _ in range(sites):
            earlier, counts = counts, Counter()
            for (total, count), charge in product(earlier.items(), self.charges.tolist()):
                counts[tuple(map(add, total, charge))] += count
        return counts[zero]

    def sector_size(self, sites: int) -> tuple[float, float]:
        """Return about how many states a momentum sector of a ring has, and how many elements H."""
        joined = np.abs(self.pair_operators(0)).sum(axis=0) > 0
        np.fill_diagonal(joined, False)  # the ways in which a bond changes a product state
        states = self.neutral_states(sites) * self.cell / sites
        return states, states * min(states, 1 + sites * float(joined.sum() / len(joined)))

    def twist_fields(self, sites: int, twists: int) -> Floats:
        """Return the static fields that thread 2πm/twists through a ring: (twists, components)."""
        fields = np.zeros((twists, self.components))
        for coupling in self.couplings:
            if coupling.form == "sin":
                flux = 2 * np.pi * np.arange(twists) / twists
                fields[:, coupling.component] = flux / (sites * coupling.rate)
        return fields


class ChainModel(Model):
    """An interacting chain."""

    default_solver = "itebd"

    @abstractmethod
    def _chain(self) -> Chain: ...

    @cached_property
    def chain(self) -> Chain:
        return self._chain()
