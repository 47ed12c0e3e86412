"""Chains solved by routes that share no code with nrf's models and solvers."""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp

from nrf import ground_state
from nrf.core.fields import Field, Shape, Times
from tests.helpers import evolver_of
from tests.many_body import chain, hop, term

PAPER = {"kind": "rice-mele-hubbard", "hy": 0.5, "hz": 0.1}
HUBBARD = {"kind": "rice-mele-hubbard", "hx": 0.9, "hy": 0.55, "hz": 0.3, "u": 0.7}
SPINS = {"kind": "spin-chain", "coupling": [0.7, -0.4, 0.25], "field": [0.3, -0.5, 1.1]}

PAPER_METHOD = {
    "pulse__tau_f": 0.125,
    "pulse__envelope": "gaussian",
    "pulse__tau_g": 12,
    "window__kind": "gaussian",
    "window__tau_w": 6,
}
PEAKS = np.array([0.0674, 0.0595])
"""Of |χ̄(ω, ω)| and |χ̄(ω, −ω)| for the paper's chain and method, at U = 0."""

TIMES = Times(-10, 10, 0.3)
KICK = Shape(width=0.5, start=-3.0, stop=3.0)
WAVE = Shape(omega=1.1, sine=True, start=-3.0, ramp=1.5)
STRONG = Field.of((KICK, 0.6), (WAVE, 0.3))
TILTED = Field.of((KICK, 0.6), (WAVE._replace(component=1), 0.3), (KICK._replace(component=2), 0.4))


def trace_of(model, field, **section):
    return evolver_of(model, **section).evolve([field], TIMES)[0].values


def diagonals(result, omegas):
    """Return χ̄(ω, ω) and χ̄(ω, −ω) as (ω, 2), where omega2 lists `omegas`, then their negatives."""
    chi, count = result.chi[0], len(omegas)
    return np.stack([chi[:, :count].diagonal(), chi[:, count:].diagonal()], axis=1)


def _value(field, t):
    f = np.zeros(3)
    for shape, amplitude in field.terms:
        f[shape.component] += amplitude * shape(np.array(t))
    return f


def _integrate(slope, start):
    t = TIMES.values
    return solve_ivp(slope, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-11).y.T


def schroedinger(hamiltonian, field, components):
    """Return −⟨∂H/∂f⟩ at `TIMES` from the ground state of a dense `hamiltonian(f)`."""
    ground = np.linalg.eigh(hamiltonian(np.zeros(3)))[1][:, 0] + 0j
    states = _integrate(lambda t, psi: -1j * hamiltonian(_value(field, t)) @ psi, ground)
    return np.array(
        [
            [
                np.vdot(psi, (hamiltonian(f - df) - hamiltonian(f + df)) @ psi).real / 2e-5
                for df in 1e-5 * np.eye(3)[:components]
            ]
            for psi, f in zip(states, (_value(field, t) for t in TIMES.values), strict=True)
        ]
    )


def hubbard_ring(model, sites, twist=0.0):
    """Return H(f) of Eq. (A1), with the spins one after the other and the twist on one bond."""
    lower, sign = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    c = [
        reduce(np.kron, [sign] * j + [lower] + [np.eye(2)] * (sites - 1 - j)) for j in range(sites)
    ]
    half = np.flatnonzero(sum(a.T @ a for a in c).diagonal() == sites // 2)
    n = np.array([(a.T @ a).diagonal()[half] for a in c])
    stagger = (-1.0) ** np.arange(sites)
    t = -(model["hx"] - stagger * model["hy"]) / 2 * np.exp(1j * twist * np.eye(sites)[-1])
    hop = sum(t[j] * c[(j + 1) % sites].T @ c[j] for j in range(sites))[np.ix_(half, half)]
    hop = np.kron(hop, np.eye(len(half))) + np.kron(np.eye(len(half)), hop)
    potential = -model["hz"] * stagger @ n
    static = potential[:, None] + potential + model["u"] * (n.T - 0.5) @ (n - 0.5)
    return lambda f: (
        np.diag(static.ravel()) + np.exp(0.5j * f[0]) * hop + np.exp(-0.5j * f[0]) * hop.conj().T
    )


def spin_ring(model, sites):
    """Return H(f) of a ring of spins ½ or 1."""
    if model.get("spin", 0.5) == 0.5:
        s = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    else:  # in the Cartesian basis, (Sᵃ)_bc = −i ε_abc
        s = -1j * np.cross(np.eye(3)[:, None], np.eye(3))
    d = len(s[0])
    at = np.array(
        [
            [reduce(np.kron, [np.eye(d**j), a, np.eye(d ** (sites - 1 - j))]) for a in s]
            for j in range(sites)
        ]
    )
    exchange = np.tensordot(model["coupling"], (at @ np.roll(at, 1, axis=0)).sum(axis=0), 1)
    total = at.sum(axis=0)
    return lambda f: exchange - np.tensordot(model["field"] + f, total, 1)


def _precess(h, field):
    """Return the Bloch vectors (time, k, axis) of H_k = −h(f)[k]·τ, from the ground state."""
    start = h(np.zeros(3)) / np.linalg.norm(h(np.zeros(3)), axis=1, keepdims=True)
    path = _integrate(
        lambda t, r: 2 * np.cross(r.reshape(-1, 3), h(_value(field, t))).ravel(), start.ravel()
    )
    return path.reshape(TIMES.size, -1, 3)


def free_current(model, field, nk):
    """Return the current of the Rice–Mele chain on a Γ-centred mesh."""
    k, hx, hy = 2 * np.pi * np.arange(nk) / nk, model["hx"], model["hy"]

    def h(f):
        q = (k - f[0]) / 2
        return np.stack([hx * np.cos(q), hy * np.sin(q), np.full(nk, model["hz"])], axis=1)

    r = _precess(h, field)
    q = (k - np.array([_value(field, t)[:1] for t in TIMES.values])) / 2
    return (hx * np.sin(q) * r[..., 0] - hy * np.cos(q) * r[..., 1]).mean(axis=1)[:, None] / 2


def _ising_modes(j, h):
    """H = J Σ SˣSˣ − h Σ Sᶻ is a pseudospin for each pair ±k, and ⟨Sᶻ⟩ is the mean of ⟨τz⟩/2."""
    k = np.pi * (np.arange(100) + 0.5) / 100
    return np.stack([j / 2 * np.sin(k), 0 * k, h - j / 2 * np.cos(k)], axis=1)


def ising_magnetisation(j, h, field):
    return _precess(lambda f: _ising_modes(j, h + f[2]), field)[..., 2].mean(axis=1) / 2


def ising_chi2(j, h, z1, z2):
    """Return χ̄_zzz at complex frequencies, by solving −iz·r = 2 r × h order by order."""
    modes, z_axis = _ising_modes(j, h), np.array([0.0, 0.0, 1.0])
    turning = 2 * np.cross(np.eye(3), modes[:, None]).swapaxes(1, 2)

    def driven(z, r):
        source = 2 * np.cross(r, z_axis)[..., None]
        return np.linalg.solve(-1j * z * np.eye(3) - turning, source)[..., 0]

    ground = modes / np.linalg.norm(modes, axis=1, keepdims=True)
    return driven(z1 + z2, driven(z1, ground) + driven(z2, ground))[:, 2].mean() / 2


def spinless(repulsion):
    """Return the paper's chain with one spin, and a repulsion between neighbours."""
    hoppings = [hop(0, 1, [0], -0.25), hop(1, 0, [1], -0.75)]
    terms = [term(repulsion, "N N", [0, 1]), term(repulsion, "N N", [1, 0], [0], [1])]
    keys = {"particles": 1, "onsite": [-0.1, 0.1], "hoppings": hoppings, "terms": terms}
    return chain("fermion", (0.0, 0.5), **keys)


def kinetic_weight(model, bond_dim):
    """Return −⟨∂²H/∂A²⟩ of a Rice–Mele–Hubbard chain, from its energy at other hoppings.

    That is a quarter of the kinetic energy, as a bond has the length ½.
    """

    def energy(factor):
        hoppings = {key: factor * model.get(key, 1.0) for key in ("hx", "hy")}
        return ground_state({"model": model | hoppings, "solver": {"bond_dim": bond_dim}}).energy

    return (energy(1.01) - energy(0.99)) / 0.02 / 4
