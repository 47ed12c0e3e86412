"""The XYZ chain of spins S in a uniform field."""

from itertools import product
from math import hypot
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from nrf.core.arrays import Complexes, Floats
from nrf.core.scales import Scales
from nrf.core.values import Finite, Number
from nrf.models.many_body.chain import Chain, ChainModel, Coupling, Term

_TILT = np.array([0.3, 0.2, 0.4])  # along no axis, so that the guess breaks every symmetry


def spin_matrices(spin: float) -> Complexes:
    """Return Sˣ, Sʸ and Sᶻ in the basis m = S … −S."""
    m = np.arange(spin, -spin - 1, -1)
    plus = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(plus + plus.T) / 2, (plus - plus.T) / 2j, np.diag(m)])


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("this needs a value for each of x, y and z. Write it as in [0, 0, 1]")
    return value


def _half_integer(value: float) -> float:
    if not (2 * value).is_integer():
        raise ValueError("a spin is a multiple of one half. Use 0.5, 1, 1.5, …")
    return value


_Vector = Annotated[tuple[Number, Number, Number], BeforeValidator(_three)]


class SpinChain(ChainModel):
    """H = Σ_j [Σ_a J_a Sᵃ_j Sᵃ_{j+1} − (h + f)·S_j], whose observables are ⟨Sᵃ⟩ per site.

    Args:
        spin: S, from 0.5 to 3.
        coupling: (Jx, Jy, Jz).
        field: the static field (hx, hy, hz).

    >>> SpinChain(coupling=(-1, 0, 0), field=(0, 0, 0.9)).field_letters
    'xyz'
    """

    kind = "spin-chain"

    spin: Annotated[Finite, Field(ge=0.5, le=3), AfterValidator(_half_integer)] = 0.5
    coupling: _Vector
    field: _Vector = (0.0, 0.0, 0.0)

    @property
    def field_letters(self) -> str:
        return "xyz"

    def normalisation(self) -> str:
        return "the spin per site"

    def problems(self) -> list[str]:
        if any(self.coupling) or any(self.field):
            return []
        return [
            "model.coupling and model.field are all zero: every state is then a ground state. "
            "Make one of them nonzero."
        ]

    def _chain(self) -> Chain:
        """A field across the axis breaks even an XXZ chain's U(1), so no charge is conserved."""
        s = spin_matrices(self.spin)
        exchange = np.tensordot(self.coupling, [np.kron(sa, sa) for sa in s], 1)
        driven = [Term(-sa, Coupling("linear", a)) for a, sa in enumerate(s)]
        return Chain(
            onsite=[[Term(-np.tensordot(self.field, s, 1)), *driven]],
            bonds=[[Term(exchange)]],
            components=3,
            charges=np.zeros((len(s[0]), 0), np.intp),
            fermions=np.zeros(len(s[0]), np.intp),
            guess=np.array(
                [np.linalg.eigh(np.tensordot(n, s, 1))[1][:, -1] for n in self._classical_order()]
            ),
            site_operators=dict(zip(("sx", "sy", "sz"), s, strict=True)),
            scales=self.scales(),
        )

    def _classical_order(self) -> Floats:
        """Return the directions of two neighbouring classical spins, as (2, 3).

        They relax in each other's field from every octant, so that a false vacuum is not taken.
        """
        field, exchange = np.array(self.field), self.spin * np.array(self.coupling)
        scale = self.scales().top
        pairs = np.array([[_TILT * signs] * 2 for signs in product((1, -1), repeat=3)])
        for site in (1, 0) * 100:
            mean_field = field - 2 * exchange * pairs[:, 1 - site] + 1e-9 * scale * _TILT
            pairs[:, site] = mean_field / np.linalg.norm(mean_field, axis=1, keepdims=True)
        energies = pairs.prod(axis=1) @ exchange - pairs.mean(axis=1) @ field
        lowest = np.argmax(energies <= energies.min() + 1e-8 * scale)
        return np.asarray(pairs[lowest] + 0.05 * _TILT)

    def scales(self) -> Scales:
        """Return estimates: a uniform field makes up to two magnons, which h and J bound."""
        field, exchange = hypot(*self.field), self.spin * np.abs(self.coupling)
        top = 2 * (field + float(exchange.sum()))
        gap = max(abs(field - float(exchange.max())), top / 8)
        return Scales(gap, top, 0.0, gap)
