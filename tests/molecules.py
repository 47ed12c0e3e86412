"""Molecules in harmonic baths, and their spectra by the second cumulant, with no code of nrf."""

from itertools import combinations

import numpy as np
from scipy.integrate import simpson

DRUDE = {"kind": "drude", "reorganisation": 60, "cutoff": 53.1}
MODE = {"kind": "underdamped", "reorganisation": 50, "frequency": 150, "damping": 120}
DIMER = {
    "kind": "aggregate",
    "energy_unit": "1/cm",
    "hamiltonian": [[11950, -100], [-100, 12050]],
    "dipoles": [[1, 0, 0], [-0.2, 0, 0]],
    "bath": DRUDE,
    "temperature": 53.4,
}
# Seven pigments of the FMO complex, from Adolphs and Renger, doi:10.1529/biophysj.105.079483.
# The directions of the dipoles are made up.
_FMO_COUPLINGS = [
    [0, -87.7, 5.5, -5.9, 6.7, -13.7, -9.9],
    [0, 0, 30.8, 8.2, 0.7, 11.8, 4.3],
    [0, 0, 0, -53.5, -2.2, -9.6, 6.0],
    [0, 0, 0, 0, -70.7, -17.0, -63.3],
    [0, 0, 0, 0, 0, 81.1, -1.3],
    [0, 0, 0, 0, 0, 0, 39.7],
    [0, 0, 0, 0, 0, 0, 0],
]
_DIRECTIONS = np.random.default_rng(7).normal(size=(7, 3))
SEVEN_SITES = DIMER | {
    "hamiltonian": np.diag([12410, 12530, 12210, 12320, 12480, 12630, 12440])
    + np.add(_FMO_COUPLINGS, np.transpose(_FMO_COUPLINGS)),
    "dipoles": _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True),
    "bath": {"kind": "drude", "reorganisation": 35, "cutoff": 106},
    "temperature": "300 K",
}


def site(bath, temperature=150.0, **keys):
    one = {"hamiltonian": [12000], "dipoles": [[1, 0, 0]], "temperature": temperature}
    return DIMER | one | {"bath": bath} | keys


def three_pulses(model, axis, waiting, solver=None, **response):
    keys = {"order": 3, "protocol": "three-pulse", "phase_matched": True, "waiting": waiting}
    keys |= {"components": ["xxxx"], "omega1": axis, "omega2": axis} | response
    return {"model": model, "solver": solver or {}, "response": keys}


def spectral_density(bath, omega):
    if isinstance(bath, list):
        return sum(spectral_density(each, omega) for each in bath)
    strength = 2 * bath["reorganisation"] * omega
    if bath["kind"] == "drude":
        return strength * bath["cutoff"] / (omega**2 + bath["cutoff"] ** 2)
    centre, damping = bath["frequency"], bath["damping"]
    return strength * centre**2 * damping / ((centre**2 - omega**2) ** 2 + (damping * omega) ** 2)


def line_shape(model, step, count):
    """Return g(t) at so many steps, by the midpoint rule over the spectral density."""
    t = step * np.arange(count)
    spacing = 2 * np.pi / (t[-1] + 0.6)
    omega = spacing * (np.arange(20_000 / spacing) + 0.5)
    weights = spacing / np.pi * spectral_density(model["bath"], omega) / omega**2
    phases = np.outer(t, omega)
    real = (1 - np.cos(phases)) @ (weights / np.tanh(omega / (2 * model["temperature"])))
    baths = model["bath"] if isinstance(model["bath"], list) else [model["bath"]]
    shift = sum(each["reorganisation"] for each in baths)
    static = (model.get("disorder", 0) * t) ** 2 / 2
    return real + 1j * (np.sin(phases) @ weights - shift * t) + static


def _transform(t, detuning):
    """Return the weights of Simpson's rule for ∫ dt exp(i·detuning·t)."""
    return np.exp(1j * np.outer(detuning, t)) * simpson(np.eye(len(t)), x=t)


def absorption(model, omega, step=2e-4, count=1501):
    """Return χ¹ of one site, with its counter-rotating part as that of a sharp line."""
    (energy,) = model["hamiltonian"]
    decay = np.exp(-line_shape(model, step, count))
    return 1j * _transform(step * np.arange(count), omega - energy) @ decay + 1 / (omega + energy)


def _pathway(g, kets, bras, edges):
    """Return the second cumulant of a pathway with these excitations in its three intervals.

    Each change of a count, at one of the `edges`, is a vertex. The pairs of vertices add up.
    """
    on_ket, on_bra = (np.diff([0, *counts, 0]) for counts in (kets, bras))
    exponent = 0
    for late, early in combinations(range(3, -1, -1), 2):
        between = g[edges[late] - edges[early]]
        earlier = on_ket[early] * between - on_bra[early] * between.conj()
        exponent = exponent + (on_ket[late] - on_bra[late]) * earlier
    return np.exp(exponent)


def cumulant_spectra(model, omega, waiting, step=4e-4, count=601):
    """Return the rephasing and the non-rephasing spectrum of one site, or of one vibration."""
    (energy,) = model["hamiltonian"]
    pause = round(waiting / step)
    assert np.isclose(pause * step, waiting)
    g = line_shape(model, step, 2 * count + pause)
    first, last = np.ogrid[:count, :count]
    edges = [0, first, first + pause, first + pause + last]
    weights = _transform(step * np.arange(count), omega - energy)
    found = []
    for ket, bra, over_tau in ((0, 1, weights.conj()), (1, 0, weights)):
        signal = _pathway(g, [ket, 0, 1], [bra, 0, 0], edges)
        signal += _pathway(g, [ket, 1, 1], [bra, 1, 0], edges)
        if "anharmonicity" in model:
            lower = np.exp(1j * model["anharmonicity"] * step * last)
            signal -= 2 * lower * _pathway(g, [ket, 1, 2], [bra, 1, 1], edges)
        found.append(-1j * over_tau @ signal @ weights.T)
    return np.array(found)


def qutip_dimer(depth, terms):
    """Return QuTiP's hierarchy of `DIMER` in the frame of 12000 cm⁻¹, and its raising dipole."""
    import qutip
    from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver

    one, down = qutip.qeye(2), qutip.destroy(2)
    sites = [qutip.tensor(down, one), qutip.tensor(one, down)]
    of_one = np.array(DIMER["hamiltonian"]) - 12000 * np.eye(2)
    h = sum(of_one[i, j] * sites[i].dag() * sites[j] for i, j in np.ndindex(2, 2))
    shape = DRUDE["reorganisation"], DRUDE["cutoff"], DIMER["temperature"], terms
    baths = [DrudeLorentzPadeBath(a.dag() * a, *shape) for a in sites]
    generator = qutip.liouvillian(h) + sum(bath.terminator()[1] for bath in baths)
    options = {"store_ados": True, "progress_bar": False, "nsteps": 10**5}
    raising = sum(dipole[0] * a.dag() for dipole, a in zip(DIMER["dipoles"], sites, strict=True))
    return HEOMSolver(generator, baths, depth, options=options), raising.full()


def qutip_spectra(omega, waiting, depth, terms, step=0.002, count=41):
    """Return the absorptive spectrum of `DIMER`, as a script round QuTiP's solver would."""
    solver, up = qutip_dimer(depth, terms)
    t = step * np.arange(count)

    def evolved(matrices, times):
        states = solver.run(matrices.mT, times).ado_states  # it takes each one transposed
        return np.array([each._ado_state for each in states]).mT

    def kicked(operator, matrices):
        return 1j * (operator @ matrices - matrices @ operator)

    rest = np.zeros((len(solver.ados.labels), 4, 4), complex)
    rest[0, 0, 0] = 1
    weights = _transform(t, omega - 12000)
    total = 0
    for first, second, over_tau in ((up.T, up, weights.conj()), (up, up.T, weights)):
        signal = np.zeros((len(waiting), count, count), complex)
        for delay, state in enumerate(evolved(kicked(first, rest), t)):
            for row, waited in enumerate(evolved(kicked(second, state), waiting)):
                signal[row, delay] = np.einsum(
                    "mn,tmn->t", up, evolved(kicked(up, waited), t)[:, 0]
                )
        total = total + over_tau @ signal @ weights.T
    return -total.imag
