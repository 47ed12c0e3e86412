"""Interacting lattices for `hartree-fock`, and their response by dense linear algebra.

The reference writes out the whole periodic crystal in real space, bond by bond, and solves for each
order in frequency. It shares no code with nrf.
"""

from itertools import combinations, product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import tanhm
from scipy.optimize import brentq
from scipy.special import struve, y0

from tests.many_body import hop

A = 2.5
HBN = {
    "kind": "tight-binding",
    "lattice": [[A * np.sqrt(3) / 2, A / 2], [A * np.sqrt(3) / 2, -A / 2]],
    "orbitals": [[0.0, 0.0], [1 / 3, 1 / 3]],
    "onsite": [3.625, -3.625],
    "hoppings": [hop(0, 1, cell, -2.3) for cell in ([0, 0], [-1, 0], [0, -1])],
    "filled_bands": 1,
    "spin_factor": 2,
}
KELDYSH = {"r0": 10.0, "cutoff": 8 * A}


def pair(source, to, cell, strength):
    return {"from": source, "to": to, "cell": list(cell), "strength": strength}


def keldysh_pairs(model, r0, cutoff, epsilon=1.0):
    vectors, tau, found = np.array(model["lattice"]), np.array(model["orbitals"]), []
    for cell in product(range(-12, 13), repeat=2):
        for m, n in product(range(len(tau)), repeat=2):
            r = np.linalg.norm((cell + tau[n] - tau[m]) @ vectors)
            if r <= cutoff + 1e-6 and (cell, n) >= ((0, 0), m):
                x = epsilon * (r or A) / r0
                found.append(pair(m, n, cell, 14.399645 * np.pi / 2 / r0 * (struve(0, x) - y0(x))))
    return found


def term(strength, operators, orbitals, cell=None):
    cells = {"cells": [[0] * len(cell), list(cell)]} if cell else {}
    return {"strength": strength, "operators": operators, "orbitals": list(orbitals)} | cells


def hubbard(u, particles, dimension=1, hopping=-1.0, **more):
    """Return one band on a chain or a square lattice."""
    steps = np.eye(dimension, dtype=int).tolist()
    return {
        "kind": "many-body",
        "lattice": np.eye(dimension).tolist(),
        "orbitals": [[0.0] * dimension],
        "species": "electron",
        "particles": particles,
        "hoppings": [hop(0, 0, cell, hopping) for cell in steps],
        "terms": [term(u, "Nu Nd", [0, 0])],
    } | more


def disordered(size, u, filling):
    """Return a square cell of size × size Hubbard sites, with random levels between −1 and 1."""
    sites = list(np.ndindex(size, size))
    hoppings = []
    for (number, site), step in product(enumerate(sites), np.eye(2, dtype=int)):
        cell, other = np.divmod(site + step, size)
        hoppings.append(hop(number, sites.index(tuple(other)), cell.tolist(), -1.0))
    return {
        "kind": "many-body",
        "lattice": (size * np.eye(2)).tolist(),
        "orbitals": (np.array(sites) / size).tolist(),
        "species": "electron",
        "particles": filling * len(sites),
        "onsite": np.random.default_rng(0).uniform(-1, 1, len(sites)).tolist(),
        "hoppings": hoppings,
        "terms": [term(u, "Nu Nd", [j, j]) for j in range(len(sites))],
    }


class Crystal:
    """ρ_ij = ⟨c†_j c_i⟩, or with pairing the matrix [[ρ, κ], [−κ*, 1 − ρ*]] of κ_ij = ⟨c_j c_i⟩."""

    def __init__(self, model, shape, pairing=False, seed=None):
        self.pairing, self.temperature = pairing, model.get("temperature", 0.0)
        self.spins = spins = 2 if model.get("species") == "electron" else 1
        self.factor = model.get("spin_factor", 1)
        vectors, tau = np.array(model["lattice"]), np.array(model["orbitals"])
        cells = list(np.ndindex(*shape))
        self.size = size = len(cells) * len(tau) * spins
        self.volume = abs(np.linalg.det(vectors)) * len(cells)

        def bonds(m, n, cell, weights):
            """Yield i, j, the bond and its weight, in every cell and for every two spins."""
            for home, (s, t) in product(cells, np.argwhere(weights)):
                other = cells.index(tuple(np.add(home, cell) % shape))
                i, j = (cells.index(home) * len(tau) + m) * spins, (other * len(tau) + n) * spins
                yield i + s, j + t, (cell + tau[n] - tau[m]) @ vectors, weights[s, t]

        self.hops, self.pairs, home = [], [], np.zeros(len(shape), int)
        for m, energy in enumerate(model.get("onsite", ())):
            self.hops += bonds(m, m, home, energy * np.eye(spins))
        for each in model["hoppings"]:
            t = complex(*np.append(each["amplitude"], 0)[:2])
            for i, j, d, _ in bonds(each["from"], each["to"], each["cell"], np.eye(spins)):
                self.hops += [(i, j, d, t), (j, i, -d, t.conjugate())]
        numbers = {"N": np.ones(spins), "Nu": [1, 0], "Nd": [0, 1], "Sz": [0.5, -0.5]}
        for each in model.get("terms", ()):
            names, (m, *others) = each["operators"].split(), each["orbitals"]
            if not others:
                single = {"Sx": 0.5 - np.eye(2) / 2, "Sz": np.diag(numbers["Sz"])}[names[0]]
                self.hops += bonds(m, m, home, each["strength"] * single)
                continue
            weights = each["strength"] * np.outer(*map(numbers.get, names))
            for i, j, d, v in bonds(m, others[0], each.get("cells", [0, home])[1], weights):
                self.pairs += [(i, j, d, v), (j, i, -d, v)]
        for p in model.get("interactions", ()):
            for i, j, d, v in bonds(p["from"], p["to"], p["cell"], np.eye(1) * p["strength"]):
                self.pairs += [(i, j, d, v), (j, i, -d, v)][: 1 + (i != j or d.any())]
        self.v, self.level = self._sum(self.pairs).real, model.get("fermi_level", 0.0)
        self.vacuum = np.diag([0.0] * size + [1.0] * size * pairing)
        self.is_dressed = "particles" not in model
        if self.is_dressed:
            if "filled_bands" in model:
                filled = model["filled_bands"] * len(cells)
                self.level = np.linalg.eigvalsh(self._sum(self.hops))[
                    filled - 1 : filled + 1
                ].mean()
            self.rest = self._filled(self._sum(self.hops) - self.level * np.eye(size))
        else:
            self._solve(model["particles"] * len(cells), seed)
        rho = self.rest[:size, :size]
        exchange = [(i, j, d, -v * rho[i, j]) for i, j, d, v in self.pairs]
        hartree = self.factor * self.v @ rho.diagonal()
        self.normal = exchange + [(i, i, 0 * self.hops[0][2], e) for i, e in enumerate(hartree)]

    def _sum(self, bonds, phase=lambda d: 1):
        matrix = np.zeros((self.size, self.size), complex)
        for i, j, d, value in bonds:
            matrix[i, j] += value * phase(d)
        return matrix

    def _nambu(self, h, delta=0, conjugate=0):
        return np.block([[h, delta + 0 * h], [conjugate + 0 * h, -h.T]]) if self.pairing else h

    def _filled(self, h):
        """Return the Fermi function of a matrix that need not be Hermitian."""
        if self.temperature:
            sign = tanhm(h / (64 * self.temperature))
            for _ in range(5):
                sign = 2 * np.linalg.solve(np.eye(len(h)) + sign @ sign, sign)
        else:
            sign = h
            for _ in range(16):
                sign = (sign + np.linalg.inv(sign)) / 2
        return (np.eye(len(h)) - sign) / 2

    def sigma(self, r):
        n, v = self.size, self.v
        h = np.diag(self.factor * v @ r[:n, :n].diagonal()) - v * r[:n, :n]
        if not self.pairing:
            return h
        return self._nambu(h, *(v * (k - k.T) / 2 for k in (r[:n, n:], r[n:, :n])))

    def _solve(self, particles, seed):
        """Iterate from a seed(i, j) of the self-energy: of its pairing part, if there is one."""
        n, one = self.size, np.eye(self.size)
        start = np.fromfunction(seed, (n, n), dtype=int) if seed else 0 * one
        sigma = self._nambu(0 * one, start, start.conj().T) if self.pairing else start

        def state(level):
            e, u = np.linalg.eigh(self._nambu(self._sum(self.hops) - level * one) + sigma)
            return u * (1 - np.tanh(e / (2 * self.temperature or 1e-9))) / 2 @ u.conj().T

        for _ in range(3000):
            if self.pairing or self.temperature:
                self.level = brentq(lambda x: state(x)[:n, :n].trace().real - particles, -30, 30)
            else:
                levels = np.linalg.eigvalsh(self._sum(self.hops) + sigma)
                self.level = levels[round(particles) - 1 : round(particles) + 1].mean()
            self.rest = state(self.level)
            residual = self.sigma(self.rest) - sigma
            if np.abs(residual).max() < 1e-10:
                return
            sigma = sigma + 0.7 * residual
        raise AssertionError("the reference has not converged")

    def energy(self):
        """Return that of the whole crystal."""
        h = self._nambu(self._sum(self.hops)) + self.sigma(self.rest) / 2
        return np.trace(h @ (self.rest - self.vacuum)).real / (1 + self.pairing)

    def _static(self, phase, constant):
        """Return a function of H at rest, with its self-energy; all but the pairing has a phase."""
        h = self._sum(self.hops + self.normal * (not self.is_dressed), phase)
        sigma, n = self.sigma(self.rest), self.size
        pairs = (sigma[:n, n:] * constant, sigma[n:, :n] * constant) if self.pairing else ()
        return self._nambu(h - constant * self.level * np.eye(n), *pairs)

    def _relaxed(self, axes):
        """Return a derivative of the equilibrium by A, from a circle of complex fields."""
        total, radius, turns = 0, 0.02, np.exp(2j * np.pi * np.arange(5) / 5)
        for choice in product(turns, repeat=len(axes)):
            potential = radius * np.eye(3)[list(axes)].T @ choice
            h = self._static(lambda d, a=potential: np.exp(-1j * a[: len(d)] @ d), 1)
            total = total + self._filled(h) / np.prod(choice)
        return total / (5 * radius) ** len(axes)

    def chi(self, component, z, gamma=0.0, frozen=False):
        """Return χ̄ at one point, with z = ω + iη for each field."""
        axes, size = ["xyzg".index(a) for a in component], len(self.rest)

        def slope(along):
            def phase(d):
                return np.prod(-1j * d[list(along)])

            subtracted = 0 if frozen else self._nambu(self._sum(self.normal, phase))
            return self._static(phase, 0) - subtracted

        def commutator(a, b):
            return a @ b - b @ a

        h, follows = self._static(lambda d: 1, 1), not frozen
        if not hasattr(self, "_kernel"):
            units = np.eye(size**2).reshape(-1, size, size)
            self._kernel = np.array([commutator(self.sigma(u), self.rest).ravel() for u in units]).T
        generator = np.kron(h, np.eye(size)) - np.kron(np.eye(size), h.T) + follows * self._kernel
        rho, whole = {(): self.rest}, tuple(range(len(z)))

        def splits(subset):
            for count in range(len(subset) + 1):
                for part in combinations(subset, count):
                    yield part, tuple(i for i in subset if i not in part)

        for subset, _ in list(splits(whole))[1:]:
            source = 1j * gamma * self._relaxed([axes[1 + i] for i in subset]) if gamma else 0
            for part, rest in list(splits(subset))[1:]:
                felt = slope([axes[1 + i] for i in part])
                felt = felt + (self.sigma(rho[part]) if rest and follows else 0)
                source = source + commutator(felt, rho[rest])
            total = sum(z[i] for i in subset) + 1j * gamma
            found = np.linalg.solve(total * np.eye(size**2) - generator, source.ravel())
            rho[subset] = found.reshape(size, size)
        if component[0] == "g":
            return self._gap(rho, splits)[whole]
        rho[()] = self.rest - self.vacuum
        terms = (slope([axes[0], *(axes[1 + i] for i in a)]) @ rho[b] for a, b in splits(whole))
        return -sum(map(np.trace, terms)) * self.factor / self.volume / (1 + self.pairing)

    def trace(self, potential, times, gamma):
        """Return the current along x and the gap, in a vector potential(t) along x."""

        def bare(phase, constant):
            return self._static(phase, constant) - self._nambu(self._sum(self.normal, phase))

        def slope(t, flat):
            def phase(d):
                return np.exp(-1j * potential(t) * d[0])

            r = flat.reshape(self.rest.shape)
            h = bare(phase, 0) - self._nambu(self.level * np.eye(self.size)) + self.sigma(r)
            relaxing = gamma * (r - self._filled(self._static(phase, 1)))
            return (-1j * (h @ r - r @ h) - relaxing).ravel()

        found, n = [], self.size
        span = times[[0, -1]]
        path = solve_ivp(slope, span, self.rest.ravel(), "DOP853", times, rtol=1e-8, atol=1e-9)
        for t, r in zip(times, path.y.T.reshape(-1, *self.rest.shape), strict=True):
            current = bare(lambda d, t=t: 1j * d[0] * np.exp(-1j * potential(t) * d[0]), 0)
            total = np.trace(current @ (r - self.vacuum)).real / (1 + self.pairing)
            gap = np.linalg.norm(self.sigma(r)[:n, n:]) / np.sqrt(n)
            found.append([total * self.factor / self.volume, gap])
        return np.array(found)

    def _gap(self, rho, splits):
        """Return the derivatives of g, where g² = Tr ΔΔ† over the number of modes."""
        n, gap = self.size, {}
        for subset in rho:
            pairs = [(self.sigma(rho[a]), self.sigma(rho[b])) for a, b in splits(subset)]
            square = sum(np.trace(a[:n, n:] @ b[n:, :n]) for a, b in pairs) / n
            rest = sum(gap[a] * gap[b] for a, b in splits(subset) if a and b)
            gap[subset] = (square - rest) / (2 * gap[()]) if subset else np.sqrt(square)
        return gap


def singlets(i, j):
    return 0.5 * (i // 2 == j // 2) * (j - i)
