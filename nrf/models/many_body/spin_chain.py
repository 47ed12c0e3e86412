"""The XYZ chain of spins S in a uniform field."""

from math import hypot
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from nrf.core.scales import Scales
from nrf.core.values import Finite, Number
from nrf.models.many_body.base import Interacting
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.model import ManyBody


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("this needs a value for each of x, y and z. Write it as in [0, 0, 1]")
    return value


def _half_integer(value: float) -> float:
    if not (2 * value).is_integer():
        raise ValueError("a spin is a multiple of one half. Use 0.5, 1, 1.5, …")
    return value


_Vector = Annotated[tuple[Number, Number, Number], BeforeValidator(_three)]


class SpinChain(Interacting):
    """H = Σ_j [Σ_a J_a Sᵃ_j Sᵃ_{j+1} − (h + f)·S_j], whose observables are ⟨Sᵃ⟩ per site.

    Args:
        spin: S, from 0.5 to 3.
        coupling: (Jx, Jy, Jz).
        field: the static field (hx, hy, hz).
        temperature: as for `ManyBody`.

    >>> SpinChain(coupling=(-1, 0, 0), field=(0, 0, 0.9)).field_letters
    'xyz'
    """

    kind = "spin-chain"
    default_solver = "itebd"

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

    def _hamiltonian(self) -> Hamiltonian:
        terms: list[dict[str, Any]] = []
        for a, exchange, field in zip("xyz", self.coupling, self.field, strict=True):
            bond = {"operators": f"S{a} S{a}", "orbitals": [0, 0], "cells": [[0], [1]]}
            terms += [
                {"strength": exchange, **bond},
                {"strength": -field, "operators": f"S{a}", "orbitals": [0]},
            ]
        chain = {"lattice": [[1.0]], "orbitals": [[0.0]], "species": f"spin-{2 * self.spin:g}/2"}
        keys = {"terms": terms, "temperature": self.temperature}
        return ManyBody.from_table(chain | keys).hamiltonian

    def scales(self) -> Scales:
        """Return estimates: a uniform field makes up to two magnons, which h and J bound."""
        field, exchange = hypot(*self.field), self.spin * np.abs(self.coupling)
        top = 2 * (field + float(exchange.sum()))
        gap = max(abs(field - float(exchange.max())), top / 8)
        return Scales(gap, top, 0.0, gap)
