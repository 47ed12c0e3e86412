"""The XYZ chain of spins S in a uniform field."""

from itertools import product
from math import hypot

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.scales import Scales
from nrf.models.chain import Chain, Coupling, Term
from nrf.spec.chains import SpinChain

_LEANING = np.array([0.3, 0.2, 0.4])  # along no axis, so that the guess breaks every symmetry


def spin_matrices(spin: float) -> Complexes:
    """Return Sˣ, Sʸ and Sᶻ in the basis m = S … −S."""
    m = np.arange(spin, -spin - 1, -1)
    plus = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(plus + plus.T) / 2, (plus - plus.T) / 2j, np.diag(m)])


def chain(model: SpinChain) -> Chain:
    """Return H = Σ_j [Σ_a J_a Sᵃ_j Sᵃ_{j+1} − (h + f)·S_j], whose observables are ⟨Sᵃ⟩.

    A field across the axis breaks even an XXZ chain's U(1), so no charge is conserved.
    """
    s = spin_matrices(model.spin)
    exchange = np.tensordot(model.coupling, [np.kron(sa, sa) for sa in s], 1)
    driven = [Term(-sa, Coupling("linear", a)) for a, sa in enumerate(s)]
    return Chain(
        onsite=[[Term(-np.tensordot(model.field, s, 1)), *driven]],
        bonds=[[Term(exchange)]],
        components=3,
        charges=np.zeros((len(s[0]), 0), np.intp),
        fermions=np.zeros(len(s[0]), np.intp),
        guess=np.array([np.linalg.eigh(np.tensordot(n, s, 1))[1][:, -1] for n in _order(model)]),
        figures=dict(zip(("sx", "sy", "sz"), s, strict=True)),
        scales=_scales(model),
    )


def _order(model: SpinChain) -> Floats:
    """Return the directions of two neighbouring classical spins, as (2, 3).

    They relax in each other's field from every octant, so that a false vacuum is not taken.
    """
    field, exchange = np.array(model.field), model.spin * np.array(model.coupling)
    scale = _scales(model).top
    pairs = np.array([[_LEANING * signs] * 2 for signs in product((1, -1), repeat=3)])
    for site in (1, 0) * 100:
        felt = field - 2 * exchange * pairs[:, 1 - site] + 1e-9 * scale * _LEANING
        pairs[:, site] = felt / np.linalg.norm(felt, axis=1, keepdims=True)
    energies = pairs.prod(axis=1) @ exchange - pairs.mean(axis=1) @ field
    lowest = np.argmax(energies <= energies.min() + 1e-8 * scale)
    return np.asarray(pairs[lowest] + 0.05 * _LEANING)


def _scales(model: SpinChain) -> Scales:
    """Return estimates: a uniform field makes up to two magnons, which h and J together bound."""
    field, exchange = hypot(*model.field), model.spin * np.abs(model.coupling)
    top = 2 * (field + float(exchange.sum()))
    gap = max(abs(field - float(exchange.max())), top / 8)
    return Scales(gap, top, 0.0, gap)
