"""Right values of χ̄, by routes that share no code with nrf.

Frequencies `z` are complex arrays that broadcast together, one for each field. A component is a
string such as "xxy". A set of fields is a bit mask, and a quantity's coefficient for that set is
its part that is linear in each of their waves exp(−izt).
"""

from functools import cache, reduce
from itertools import product
from math import factorial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit

from tests.crystals import hop, tight_binding
from tests.solvers.chain_references import hubbard_ring, spin_ring

_CANCELLED = 1e-11  # a sum this far below its terms is zero by a symmetry


def _axes(component):
    return tuple("xyz".index(letter) for letter in component)


def _parts(whole):
    return [part for part in range(whole + 1) if part & whole == part]


def _chosen(values, fields):
    return [value for i, value in enumerate(values) if fields >> i & 1]


def _aligned(z):
    """Return complex arrays that all have the same number of axes."""
    z = [np.asarray(each, complex) for each in z]
    return [each.reshape((1,) * (max(w.ndim for w in z) - each.ndim) + each.shape) for each in z]


def _unless_cancelled(value, size):
    return value * (np.abs(value).max() > _CANCELLED * size)


# Classical equations of motion


class Waves:
    """A quantity under the waves, as its coefficient for each set of them."""

    def __init__(self, terms):
        self.terms = terms

    def __add__(self, other):
        terms = dict(self.terms)
        for fields, value in (other.terms if isinstance(other, Waves) else {0: other}).items():
            terms[fields] = terms.get(fields, 0) + value
        return Waves(terms)

    def __mul__(self, other):
        if not isinstance(other, Waves):
            return Waves({fields: value * other for fields, value in self.terms.items()})
        terms = {}
        for (s, a), (t, b) in product(self.terms.items(), other.terms.items()):
            if not s & t:
                terms[s | t] = terms.get(s | t, 0) + a * b
        return Waves(terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def _taylor(self, derivatives):
        assert 0 not in self.terms
        total, power, n = Waves({0: derivatives[0]}), self, 1
        while power.terms:
            total += power * (derivatives[n % len(derivatives)] / factorial(n))
            power, n = power * self, n + 1
        return total

    def exp(self):
        return self._taylor([1])

    def sin(self):
        return self._taylor([0, 1, 0, -1])


def harmonic_balance(slope, size, component, *z):
    """Return χ̄ of dy/dt = slope(y, f), at rest at y = 0. The observables are the first of y."""
    (observable, *letters), z = _axes(component), _aligned(z)
    shape = np.broadcast_shapes(*(each.shape for each in z))

    def coefficient(y, f, fields):
        return [each.terms.get(fields, 0) for each in slope(y, f)]

    no_field = [Waves({})] * 3
    jacobian = np.transpose(
        [coefficient([Waves({1: x}) for x in row], no_field, 1) for row in np.eye(size)]
    )
    f = [Waves({1 << i: 1.0 for i, a in enumerate(letters) if a == axis}) for axis in range(3)]
    y = [Waves({}) for _ in range(size)]
    for fields in range(1, 2 ** len(z)):
        source = np.stack([np.broadcast_to(x, shape) for x in coefficient(y, f, fields)], axis=-1)
        matrix = -1j * sum(_chosen(z, fields))[..., None, None] * np.eye(size) - jacobian
        solved = np.linalg.solve(matrix, source[..., None])[..., 0]
        for j, each in enumerate(y):
            each.terms[fields] = solved[..., j]
    return _unless_cancelled(solved[..., observable], np.abs(solved).max() / 1e3)


def pumped_chi1(slope, rest, observe, pump, tau_f, decay, z):
    """Return χ¹ as (delays, z) of dy/dt = slope(y, f), whose one field holds a pump and a probe.

    The probe is imaginary and tiny, so the imaginary part of the observable is linear in it.
    """
    found, width, z, tiny = [], pump["width"], np.asarray(z, complex), 1e-20
    t = np.arange(-7 * tau_f, 7 * tau_f + 24 / decay, min(tau_f, 1 / pump["frequency"]) / 4)
    options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-13}
    for delay in pump["delays"]:

        def field(t, delay=delay):
            wave = np.exp(-0.5 * ((t + delay) / width) ** 2) * np.cos(
                pump["frequency"] * (t + delay)
            )
            return pump["amplitude"] * wave + 1j * tiny * np.exp(-0.5 * (t / tau_f) ** 2)

        def both(t, y, field=field):
            rate = np.asarray(slope(y[: len(rest)] + 1j * tiny * y[len(rest) :], field(t)))
            return np.concatenate([rate.real, rate.imag / tiny])

        span, start = (min(t[0], -delay - 7 * width), t[-1]), np.append(rest, np.zeros(len(rest)))
        y = solve_ivp(both, span, start, t_eval=t, max_step=2 * tau_f, **options).y
        trace = observe(y[: len(rest)] + 1j * tiny * y[len(rest) :], field(t)).imag / tiny
        probe = np.sqrt(2 * np.pi) * tau_f * np.exp(-0.5 * (z * tau_f) ** 2)
        found.append(np.exp(1j * np.outer(z, t)) @ trace * (t[1] - t[0]) / probe)
    return np.array(found)


# Density matrices, with the axes (state, state, frequencies…, k)


def _times(a, b):
    if len(a) <= 4:
        return np.einsum("ij...,jk...->ik...", a, b)
    a, b = (np.ascontiguousarray(np.moveaxis(x, (0, 1), (-2, -1))) for x in (a, b))
    return np.moveaxis(a @ b, (-2, -1), (0, 1))


def _commutator(a, b):
    return _times(a, b) - _times(b, a)


def _trace(a, b):
    return np.einsum("ij...,ji...->...", a, b)


def _eigenstates(h):
    energies, u = np.linalg.eigh(np.moveaxis(h, -1, 0))
    return energies.T, np.moveaxis(u, 0, -1)


def _density_chi(hamiltonian, filling, component, z, gamma=0.0, relaxed=None, hartree=None):
    """Return χ̄ of −⟨∂H/∂f⟩, averaged over k, for dρ/dt = −i[H, ρ] − Γ(ρ − ρ⁰).

    `hamiltonian(along)` and `relaxed(along)` are H and ρ⁰ differentiated by field components, as
    (state, state, k). `filling` gives the occupations of energies. With `hartree` = (g, O), H
    gains g·O times the change of ⟨O⟩.
    """
    (observable, *letters), z = _axes(component), _aligned(z)
    energies, u = _eigenstates(hamiltonian(()))
    spread = (slice(None), slice(None), *[None] * z[0].ndim)

    def turned(matrix):
        return _times(_times(u.conj().swapaxes(0, 1), matrix), u)[spread]

    def along(fields, *more):
        return tuple(sorted([*_chosen(letters, fields), *more]))

    vertex = cache(lambda along: turned(hamiltonian(along)))
    rho = {0: (np.eye(len(u))[..., None] * filling(energies))[spread]}
    drive, whole = {}, 2 ** len(z) - 1
    for fields in range(1, whole + 1):
        drive[fields] = vertex(along(fields))
        source = sum(_commutator(drive[part], rho[fields ^ part]) for part in _parts(fields)[1:])
        if gamma:
            source = source + 1j * gamma * turned(relaxed(along(fields)))
        detuning = sum(_chosen(z, fields))[..., None] + 1j * gamma
        detuning = detuning - (energies[:, None] - energies)[spread]
        rho[fields] = source / detuning
        if hartree:
            strength, operator = hartree[0], turned(hartree[1][..., None])
            answer = _commutator(operator, rho[0]) / detuning
            bare, loop = (
                strength * _trace(operator, x).mean(axis=-1, keepdims=True)
                for x in (rho[fields], answer)
            )
            rho[fields] = rho[fields] + answer * bare / (1 - loop)
            drive[fields] = drive[fields] + operator * bare / (1 - loop)
    terms = [(vertex(along(part, observable)), rho[whole ^ part]) for part in _parts(whole)]
    size = max(np.abs(a).max() * np.abs(b).max(axis=(0, 1)).mean(axis=-1).max() for a, b in terms)
    return _unless_cancelled(-sum(_trace(a, b).mean(axis=-1) for a, b in terms), size)


def _lowest(count):
    return lambda energies: (np.arange(len(energies)) < count)[:, None] + 0 * energies


def _converged(on_mesh, accuracy, dimension=1):
    """Return `on_mesh(nk)` once a mesh finer by half no longer moves it by `accuracy`."""
    nk, last = 15, on_mesh(15)
    while (nk := 3 * nk // 2 | 1) ** dimension < 40_000:
        found = on_mesh(nk)
        if np.abs(found - last).max() <= accuracy * np.abs(found).max():
            return found
        last = found
    raise ArithmeticError("the reference has not converged in its mesh")


def rice_mele(hx, hy, hz):
    """Return the tables of the same chain as a tight-binding model."""
    hoppings = [hop(0, 1, [0], (hy - hx) / 2), hop(0, 1, [-1], -(hx + hy) / 2)]
    return tight_binding([[1.0]], [[0.0], [0.5]], [-hz, hz], hoppings)


def _bands_on_mesh(model, nk, component, z, gamma=0.0, hartree=None):
    vectors, orbitals = np.array(model["lattice"]), np.array(model["orbitals"])
    hops_along = np.any([each["cell"] for each in model["hoppings"]], axis=0)
    mesh, bands = np.where(hops_along, nk, 1), len(orbitals)
    h, cell_axes = np.zeros((bands, bands, *mesh), complex), tuple(range(2, 2 + len(mesh)))
    for each in model["hoppings"]:
        m, n, cell = each["from"], each["to"], np.array(each["cell"])
        h[m, n, *cell] += complex(*each["amplitude"])
        h[n, m, *-cell] += complex(*each["amplitude"]).conjugate()
    h[:, :, *0 * mesh] += np.diag(model["onsite"])
    cells = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in mesh), indexing="ij"), -1)
    offsets = (orbitals - orbitals[:, None]).reshape(bands, bands, *[1] * len(mesh), -1)
    bonds = (cells + offsets) @ vectors

    def derivatives(elements):
        """Each element of an operator at k − A takes the phase exp(−iA·bond)."""
        return lambda along: np.fft.ifftn(
            reduce(np.multiply, [-1j * bonds[..., a] for a in along], elements),
            axes=cell_axes,
            norm="forward",
        ).reshape(bands, bands, -1)

    def thermal(energies):
        return expit((model["fermi_level"] - energies) / model["temperature"])

    filling = _lowest(model["filled_bands"]) if "filled_bands" in model else thermal
    energies, u = _eigenstates(derivatives(h)(()))
    at_rest = _times(u * filling(energies), u.conj().swapaxes(0, 1)).reshape(h.shape)
    at_rest = np.fft.fftn(at_rest, axes=cell_axes, norm="forward")
    at_rest[np.abs(at_rest) < 2e-16] = 0  # round-off, which the long bonds would magnify
    chi = _density_chi(derivatives(h), filling, component, z, gamma, derivatives(at_rest), hartree)
    return chi * model.get("spin_factor", 1) / abs(np.linalg.det(vectors))


def bands_chi(model, gamma, component, *z, accuracy=1e-7):
    """Return χ̄ of the infinite crystal that the tables of a tight-binding model describe."""
    dimension = np.any([each["cell"] for each in model["hoppings"]], axis=0).sum()
    return _converged(
        lambda nk: _bands_on_mesh(model, nk, component, z, gamma), accuracy, dimension
    )


def hartree_fock_chi(model, *z, self_consistent=True, accuracy=1e-7):
    """Return χ̄ of the Rice–Mele–Hubbard chain in a mean field that is not magnetic."""
    hx, hy, hz, u = (model[key] for key in ("hx", "hy", "hz", "u"))
    k = np.pi * (np.arange(2000) + 0.5) / 2000
    hopping = np.hypot(hx * np.cos(k / 2), hy * np.sin(k / 2))

    def excess(x):
        return x - hz + u / 2 * np.mean(x / np.hypot(hopping, x))

    dressed = rice_mele(hx, hy, brentq(excess, hz - abs(u), hz + abs(u), xtol=1e-15 * abs(u)))
    hartree, component = (u / 2 * self_consistent, np.diag([1.0, -1.0])), "x" * (len(z) + 1)
    return _converged(lambda nk: _bands_on_mesh(dressed, nk, component, z, 0.0, hartree), accuracy)


def pumped_rice_mele_chi1(hx, hy, hz, gamma, pump, tau_f, z, nk=96):
    """Return χ¹ as (delays, z), from the Bloch vectors r of H = −h·τ."""
    k = 2 * np.pi * (np.arange(nk) + 0.5) / nk

    def h(a):
        return np.array([hx * np.cos((k - a) / 2), hy * np.sin((k - a) / 2), np.full(nk, hz)])

    def slope(r, a):
        r, b = r.reshape(3, nk), h(a)
        turning = r[[1, 2, 0]] * b[[2, 0, 1]] - r[[2, 0, 1]] * b[[1, 2, 0]]
        return (2 * turning - gamma * (r - b / np.sqrt((b * b).sum(axis=0)))).ravel()

    def current(r, a):
        (x, y, _), q = r.reshape(3, nk, -1), (k[:, None] - a) / 2
        return (hx * np.sin(q) * x - hy * np.cos(q) * y).mean(axis=0) / 2

    rest = (h(0.0) / np.linalg.norm(h(0.0), axis=0)).ravel()
    return pumped_chi1(slope, rest, current, pump, tau_f, gamma, z)


def ising_chi(j, h, *z, accuracy=1e-9):
    """Return χ̄_z…z of H = J Σ SˣSˣ − h Σ Sᶻ at any order, from its free fermions.

    Each pair ±k is a pseudospin, and ⟨Sᶻ⟩ is the mean of ⟨τz⟩/2.
    """
    tau_x, tau_z = np.array([[0.0, 1], [1, 0]])[..., None], np.diag([1.0, -1])[..., None]

    def on_mesh(nk):
        k = np.pi * (np.arange(nk) + 0.5) / nk
        at_rest = -j / 2 * np.sin(k) * tau_x - (h - j / 2 * np.cos(k)) * tau_z

        def hamiltonian(along):
            return -tau_z * (len(along) == 1) if along else at_rest

        return _density_chi(hamiltonian, _lowest(1), "z" * (len(z) + 1), z) / 2

    return _converged(on_mesh, accuracy)


def ring_hamiltonian(model, sites):
    """Return the function that differentiates a ring's dense H by some field components."""
    if model["kind"] == "spin-chain":
        h = spin_ring(model, sites)
        size = np.abs(at_rest := h(np.zeros(3))).max()
        slopes = [(h(size * f) - at_rest) / size for f in np.eye(3)]
        return lambda along: slopes[along[0]] * (len(along) == 1) if along else at_rest
    h = hubbard_ring(model, sites)
    static = (h([0.0]) + h([2 * np.pi])) / 2
    cos, sin = h([0.0]) - static, h([np.pi]) - static  # what multiplies cos A/2 and sin A/2
    waves = (cos, sin, -cos, -sin)
    return lambda along: waves[len(along) % 4] / 2 ** len(along) if along else static + cos


def ring_chi(model, sites, component, *z):
    """Return χ̄ per site of a ring of spins or of Hubbard sites, by a sum over its states."""
    h = ring_hamiltonian(model, sites)
    return _density_chi(lambda along: h(along)[..., None], _lowest(1), component, z) / sites


# 2D spectra of instant kicks, as (term, ω_τ, ω_t) with the terms 2, (3,1) and (3,2)


def _kick_spectra(rest, kicks, propagate, observe, z_tau, z_t):
    """`kicks` are what the fields do to a state per unit area, in the order of time."""
    b, c, d = kicks

    def together(one, other):
        return lambda state: (one(other(state)) + other(one(state))) / 4

    terms = ((b, d), (together(b, c), d), (b, together(c, d)))
    return np.array(
        [
            [
                [observe(propagate(state, z)) for z in z_t]
                for state in (second(propagate(first(rest), z)) for z in z_tau)
            ]
            for first, second in terms
        ]
    )


def ring_kick_spectra(model, sites, component, z_tau, z_t):
    """Return the 2D spectra of a ring of spins. Both frequencies include their iη."""
    h = ring_hamiltonian(model, sites)
    energies, u = np.linalg.eigh(h(()))
    observable, *moments = (-u.conj().T @ h((a,)) @ u for a in _axes(component))
    found = _kick_spectra(
        np.diag(np.eye(len(u))[0]),
        [lambda rho, m=m: 1j * (m @ rho - rho @ m) for m in moments],
        lambda rho, z: 1j * rho / (z - energies[:, None] + energies),
        lambda rho: np.sum(observable.T * rho) / sites,
        z_tau,
        z_t,
    )
    return np.array([_unless_cancelled(term, np.abs(found).max()) for term in found])


def oscillator_kick_spectra(omega0, gamma, a, b, z_tau, z_t):
    """Return the oscillator's 2D spectra. Through third order, the xⁱvʲ obey linear equations."""
    powers = [(i, j) for i in range(4) for j in range(4 - i)]
    motion, kick = np.zeros((2, len(powers), len(powers)))
    for row, (i, j) in enumerate(powers):
        forces = {(i + n, j - 1): -j * size for n, size in enumerate((omega0**2, a, b), 1)}
        rates = {(i - 1, j + 1): i, (i, j): -2 * gamma * j} | forces
        motion[row] = [rates.get(power, 0) for power in powers]
        kick[row] = [j * (power == (i, j - 1)) for power in powers]
    motion[0, 0] = -omega0  # no kick changes the constant, so any rate keeps z = 0 regular
    one = np.eye(len(powers))
    return _kick_spectra(
        one[0],
        [lambda moments: kick @ moments] * 3,
        lambda moments, z: np.linalg.solve(-1j * z * one - motion, moments),
        lambda moments: moments[powers.index((1, 0))],
        z_tau,
        z_t,
    )
