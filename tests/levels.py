"""Few-level systems, and their responses by dense resolvents, with no code of nrf."""

from itertools import permutations

import numpy as np
from scipy.linalg import expm, null_space
from scipy.special import wofz

from tests.helpers import make_spec


def ket_bra(size, m, n):
    return np.outer(np.eye(size)[m], np.eye(size)[n])


def dimer(gap=1.0, width=0.01, transfer=0.4, angle=1.0):
    """Two excitons, 10 widths apart, and their doubly excited state. Rates are in widths."""
    h = np.diag([0, gap - 5 * width, gap + 5 * width, 2 * gap - 4 * width])
    lower = ket_bra(4, 0, 1) + ket_bra(4, 2, 3)
    upper = 0.8 * (ket_bra(4, 0, 2) + ket_bra(4, 1, 3))
    x, y = lower + np.cos(angle) * upper, np.sin(angle) * upper
    occupied = [np.diag([0, 1.0, 0, 1]), np.diag([0, 0, 1.0, 1])]
    jumps = [np.sqrt(0.05 * width) * each for each in (lower, upper / 0.8)]
    jumps += [np.sqrt(1.95 * width) * each for each in occupied]
    jumps += [np.sqrt(transfer * width) * ket_bra(4, 1, 2)]
    return {
        "kind": "levels",
        "hamiltonian": h,
        "couplings": {"x": x + x.T, "y": y + y.T},
        "jumps": jumps,
    }


def ladder(size, gap=1.0, width=0.01, anharmonicity=0.0):
    n, a = np.arange(size), np.diag(np.sqrt(np.arange(1.0, size)), 1)
    h = np.diag(gap * n - anharmonicity * n * (n - 1) / 2)
    return {
        "kind": "levels",
        "hamiltonian": h,
        "couplings": {"x": a + a.T},
        "jumps": [np.sqrt(2 * width) * a],
    }


def random_levels(seed, size=3, letters="xy", width=0.1, unit=1.0):
    """Complex matrices with no symmetry, and jumps that mix everything."""
    rng = np.random.default_rng(seed)

    def matrix():
        return rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))

    def hermitian():
        return (each := matrix()) / 4 + each.conj().T / 4

    return {
        "kind": "levels",
        "hamiltonian": unit * (np.diag(np.arange(size) * 1.0) + hermitian() / 3),
        "couplings": {letter: hermitian() for letter in letters},
        "jumps": [np.sqrt(unit * width / size) * matrix() / 2 for _ in range(2)],
    }


def with_a_bath(model, reorganisation=0.02):
    """Add a bath whose operator commutes with nothing."""
    operator = random_levels(99, len(model["hamiltonian"]))["couplings"]["x"]
    bath = {"kind": "drude", "reorganisation": reorganisation, "cutoff": 0.8, "operator": operator}
    return model | {"baths": [bath], "temperature": 0.7}


def commutator(v):
    return np.kron(v, np.eye(len(v))) - np.kron(np.eye(len(v)), np.transpose(v))


def generator_of(model):
    one, total = np.eye(len(model["hamiltonian"])), -1j * commutator(model["hamiltonian"])
    for jump in model.get("jumps", ()):
        loss = jump.conj().T @ jump
        total = (
            total + np.kron(jump, jump.conj()) - np.kron(loss, one) / 2 - np.kron(one, loss.T) / 2
        )
    return total


def rest_of(model):
    size = len(model["hamiltonian"])
    if "jumps" in model:
        rest = null_space(generator_of(model), 1e-13)[:, 0]
    elif temperature := model.get("temperature"):
        rest = expm(-model["hamiltonian"] / temperature).ravel()
    else:
        ground = np.linalg.eigh(model["hamiltonian"])[1][:, 0]
        rest = np.outer(ground, ground.conj()).ravel()
    return rest / rest.reshape(size, size).trace()


def resolvents(model, z):
    """Return ∫dt exp(izt + Lt) at each z, for what is traceless."""
    generator, one = generator_of(model), np.eye(len(model["hamiltonian"])).ravel()
    generator = generator - np.abs(generator).max() * np.outer(rest_of(model), one)
    return np.linalg.inv(-1j * np.asarray(z)[..., None, None] * np.eye(len(one)) - generator)


def operators(model, name):
    """Return the observable, and the operator of each field. A name may be a list of matrices."""
    return [model["couplings"][each] if isinstance(each, str) else each for each in name]


def chi(model, name, *z):
    """Return χ̄ as a sum over the orders in time, for frequencies that broadcast."""
    (seen, *driven), total = operators(model, name), 0
    for order in permutations(range(len(z))):
        state, frequency = rest_of(model)[:, None], 0
        for i in order:
            frequency = frequency + z[i]
            state = resolvents(model, frequency) @ (1j * commutator(driven[i]) @ state)
        total = total + state[..., 0] @ seen.T.ravel()
    return total


def three_pulse(model, name, waiting, z_tau, z_t):
    """Return S as (waiting, ω_τ, ω_t)."""
    seen, *driven = operators(model, name)
    first, second, third = (1j * commutator(each) for each in driven)
    early, late = (
        resolvents(model, z_tau) @ (first @ rest_of(model)),
        seen.T.ravel() @ resolvents(model, z_t),
    )
    middles = (third @ expm(generator_of(model) * time) @ second for time in waiting)
    return np.array([early @ (late @ middle).T for middle in middles])


def wave_mixing(model, raising, waiting, excitation, detection):
    """Return the rephasing and non-rephasing spectra in the rotating-wave approximation."""
    up, down = (1j * commutator(each) for each in (raising, raising.conj().T))
    generator, rest = generator_of(model), rest_of(model)
    rates, modes = np.linalg.eig(generator - np.outer(rest, np.eye(len(raising)).ravel()))

    def resolved(omega):
        return 1 / (-1j * np.asarray(omega)[:, None] - rates)

    up, down = (np.linalg.solve(modes, each @ modes) for each in (up, down))
    late = (resolved(detection) * (raising.conj().ravel() @ modes)) @ up
    rest = np.linalg.solve(modes, rest)
    pathways = ((resolved(-excitation), down, up), (resolved(excitation), up, down))
    earlies = [(poles * (first @ rest)) @ second.T for poles, first, second in pathways]
    return np.array([[early * np.exp(rates * t) @ late.T for t in waiting] for early in earlies])


def three_pulse_spec(model, waiting, omega_tau, omega_t, **changes):
    keys = {"response__order": 3, "response__protocol": "three-pulse", "response__waiting": waiting}
    return make_spec(model, omega_tau, omega_t, **keys | changes)


def ising_spectra(coupling, field, momenta, omega_tau, omega_t, eta=0.0, tau_w=None):
    """Return the terms 2, (3,1) and (3,2) of zzzz for H = Σ J SˣSˣ − h Sᶻ, from its free fermions.

    Each pair ±k is a two-level system, so each interval is a sum of exponentials.
    """
    x, z, total = np.array([[0, 1], [1, 0]]), np.diag([1.0, -1.0]), 0

    def transform(omega, frequencies):
        detuning = np.subtract.outer(omega + 1j * eta, frequencies)
        return (
            np.sqrt(np.pi / 2) * tau_w * wofz(detuning * tau_w / np.sqrt(2))
            if tau_w
            else 1j / detuning
        )

    for k in momenta:
        energies, states = np.linalg.eigh(
            coupling / 2 * (np.sin(k) * x + np.cos(k) * z) - field * z
        )
        spin, frequencies = states.T @ z @ states, np.subtract.outer(energies, energies).ravel()
        kick, rest = 1j * commutator(spin), np.eye(4)[0]
        early, late = (
            transform(omega_tau, frequencies),
            transform(omega_t, frequencies) * spin.ravel(),
        )
        pulses = [(kick, kick), (kick @ kick / 2, kick), (kick, kick @ kick / 2)]
        total = total + np.array([early * (a @ rest) @ (late @ b).T for a, b in pulses])
    return total / (2 * len(momenta))


def as_function(model):
    """Return evolve(field, times) for x. Each step is a kick between two free halves."""
    dipole, (rates, modes) = model["couplings"]["x"], np.linalg.eig(generator_of(model))
    angles, basis = np.linalg.eigh(commutator(dipole))
    turn, rest = basis.conj().T @ modes, np.linalg.solve(modes, rest_of(model))
    back, seen = np.linalg.inv(turn), dipole.T.ravel() @ modes

    def evolve(field, times):
        every = int(np.ceil((times[1] - times[0]) / field.max_step - 1e-9))
        middles = np.linspace(times[0], times[-1], 2 * every * (len(times) - 1) + 1)[1::2]
        areas, state, now = field(middles) * (middles[1] - middles[0]), rest, times[0]
        states, instants = [state], [now]
        for number in np.flatnonzero(np.abs(areas) > 1e-9 * np.abs(areas).max()):
            state = turn @ (state * np.exp(rates * (middles[number] - now)))
            state, now = back @ (state * np.exp(1j * angles * areas[number])), middles[number]
            states.append(state)
            instants.append(now)
        last = np.searchsorted(instants, times, "right") - 1
        since = times - np.array(instants)[last]
        return (np.array(states)[last] * np.exp(np.outer(since, rates)) @ seen).real

    return evolve
