"""The energy, the densities and the pairs of a mean field at rest."""

import numpy as np

from nrf.core.arrays import peak
from nrf.models.many_body.base import Interacting
from nrf.solvers.base import GroundState
from nrf.solvers.mean_field.state import MeanField

_MOST_PAIRS = 24


def described(model: Interacting, state: MeanField) -> GroundState:
    fermions, h = state.fermions, model.hamiltonian
    particles = np.flatnonzero(fermions.charges > 0)
    rho, sites = state.rho[fermions.home], dict[str, list[float]]()
    is_collinear = not rho[np.ix_(particles, particles)][
        np.not_equal.outer(*[fermions.spins[particles]] * 2)
    ].any()
    names = ["N"] + (["Sz"] if is_collinear else ["Sx", "Sy", "Sz"]) * bool(fermions.spins.any())
    for orbital, species in enumerate(h.species):
        modes = particles[fermions.orbitals[particles] == orbital]
        alone = np.array([species.operators[mode][0] for mode in species.modes])
        for name in names:
            value = np.vdot(alone @ species.operator(name) @ alone.T, rho[np.ix_(modes, modes)])
            values = [round(float(value.real), 12) + 0.0] * (1 + (len(h.species) == 1))
            sites.setdefault(name.lower(), []).extend(values)
    details = model.mean_field_details(state.hamiltonian[fermions.home].diagonal().real[particles])
    details |= {} if h.temperature else {"gap": state.transitions()[0]}
    details |= {"fermi_level": state.fermi_level, "k_points": state.mesh.points}
    details |= {"pairing_gap": state.pairing_gap()} | _pairs(state) if fermions.has_holes else {}
    return GroundState((state.energy() + h.constant) / len(h.species), sites, details)


def _pairs(state: MeanField) -> dict[str, float]:
    """Return the largest elements of Δ, each pair once, with the phase of the first taken off."""
    fermions, half = state.fermions, state.fermions.modes // 2
    delta = state.hamiltonian[:, :half, half:]
    arrows = ({0.5: "↑", -0.5: "↓"}.get(spin, "") for spin in fermions.spins.tolist())
    names = [f"{orbital}{arrow}" for orbital, arrow in zip(fermions.orbitals, arrows, strict=True)]
    large = np.argwhere(np.abs(delta) > 1e-6 * peak(delta)).tolist()
    places = [(c, m, n) for c, m, n in large if (m, fermions.home) < (n, c)]
    places.sort(key=lambda place: -round(float(abs(delta[place])) / peak(delta), 6))
    found = {}
    for cell, m, n in places[:_MOST_PAIRS]:
        value = delta[cell, m, n] * abs(delta[places[0]]) / delta[places[0]]
        name = f"delta {names[m]} {names[n]} {fermions.cells[cell].tolist()}"
        for suffix, part in (("", value.real), (" imaginary", value.imag)):
            if abs(part) > 1e-6 * peak(delta):
                found[name + suffix] = float(part)
    return found
