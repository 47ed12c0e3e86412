"""The mean field of any terms on a ring, by Wick's theorem in real space.

With ψ = (c, c†) and G = ⟨ψψᵀ⟩, any product of four has the mean G₀₁G₂₃ − G₀₂G₁₃ + G₀₃G₁₂.
The mean field is K = ∂E/∂G, which gives i dψ/dt = hψ with h = X(K − Kᵀ) and X = {ψ, ψᵀ}.
"""

from functools import cache
from itertools import combinations, product
from math import prod

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tests.many_body import term

SINGLE = {
    "N": np.eye(2),
    "Nu": np.diag([1, 0]),
    "Nd": np.diag([0, 1]),
    "Sx": np.array([[0, 0.5], [0.5, 0]]),
    "Sy": np.array([[0, -0.5j], [0.5j, 0]]),
    "Sz": np.diag([0.5, -0.5]),
}
PAIRINGS = ((0, 1, 2, 3, 1), (0, 2, 1, 3, -1), (0, 3, 1, 2, 1))


def subsets(numbers):
    chosen = (c for n in range(len(numbers) + 1) for c in combinations(numbers, n))
    return [(part, tuple(i for i in numbers if i not in part)) for part in chosen]


class WickRing:
    """A chain of electrons on so many cells. Unless it is `paired`, it starts with no pairs."""

    def __init__(self, model, cells, paired=False):
        self.model, self.cells = model, cells
        self.orbitals = len(model["orbitals"])
        self.size = 2 * self.orbitals * cells
        self.swap = np.roll(np.eye(2 * self.size), self.size, axis=0)
        self.charge = np.diag(np.repeat([1.0, -1.0], self.size))
        self.monomials = cache(self._monomials)
        self.rest, self.level = self._ground(paired)

    def _terms(self, key):
        if key:
            return (self.model.get("couplings", {}) | self.model.get("observables", {}))[key]
        terms = [term(e, "N", [o]) for o, e in enumerate(self.model.get("onsite", []))]
        for each, c in product(self.model.get("hoppings", []), ("Cu", "Cd")):
            pair = [each["from"], each["to"]]
            terms.append(
                term(each["amplitude"], f"{c}+ {c}", pair, 0, each["cell"], conjugate=True)
            )
        return terms + self.model["terms"]

    def _factor(self, name, cell, orbital):
        """Return an operator as a list of (number, the indices of its ψ, the charge it moves)."""
        first = 2 * (cell % self.cells * self.orbitals + orbital)
        if name in SINGLE:
            elements = np.ndenumerate(SINGLE[name])
            return [(x, [self.size + first + a, first + b], 0.0) for (a, b), x in elements if x]
        place = (cell + self.model["orbitals"][orbital][0]) * self.model["lattice"][0][0]
        index = first + ("d" in name)
        return [(1, [self.size + index], place) if "+" in name else (1, [index], -place)]

    def _monomials(self, key):
        """Return the strengths, the indices and the moved charges, by the number of operators."""
        found = {2: [], 4: []}
        for each, home in product(self._terms(key), range(self.cells)):
            names = each["operators"].split()
            cells = [home + cell for (cell,) in each.get("cells", [[0]] * len(names))]
            for choice in product(*map(self._factor, names, cells, each["orbitals"])):
                numbers, indices, moved = zip(*choice, strict=True)
                strength = complex(*np.atleast_1d(each["strength"])) * prod(numbers)
                indices = np.concatenate(indices)
                found[len(indices)].append((strength, indices, sum(moved)))
                if each.get("conjugate"):
                    adjoint = (indices[::-1] + self.size) % (2 * self.size)
                    found[len(indices)].append((np.conj(strength), adjoint, -sum(moved)))
        return {n: [*map(np.array, zip(*rows, strict=True))] for n, rows in found.items() if rows}

    def slopes(self, along, g, is_rest):
        """Return K of a derivative of H; with that of its quadratic terms, if g is at rest."""
        is_light = "couplings" not in self.model
        own = [a for a in along if not (is_light and a == "x")]
        k = np.zeros(g.shape, complex)
        for count, (strength, i, moved) in (
            self.monomials("".join(own)).items() if len(own) < 2 else ()
        ):
            w = strength * (1j * moved) ** (len(along) - len(own)) * (-1 if own else 1)
            if count == 2:
                np.add.at(k.T, (i[:, 1], i[:, 0]), w.reshape(-1, *[1] * (g.ndim - 2)) * is_rest)
                continue
            for a, b, c, d, sign in PAIRINGS:
                for (m, n), (p, q) in (((a, b), (c, d)), ((c, d), (a, b))):
                    values = sign * w * g[..., i[:, p], i[:, q]]
                    np.add.at(k.T, (i[:, n], i[:, m]), values.T)
        return k

    def h(self, along, g, is_rest=False):
        k = self.slopes(along, g, is_rest)
        return self.swap @ (k - k.mT)

    def _filled(self, h, level):
        energies, states = np.linalg.eigh(h - level * self.charge)
        empty = expit(energies / self.model.get("temperature", 1e-3))
        return states * empty @ states.conj().T @ self.swap

    def _ground(self, paired):
        wanted = self.model["particles"] * self.cells
        g = self.swap / 2 + 0j
        for first in range(0, self.size, 2) if paired else ():
            for a in (first, first + self.size):
                g[a, a + 1] = 0.3 * (1 if a < self.size else -1)
                g[a + 1, a] = -g[a, a + 1]
        for _ in range(3000):
            h = self.h((), g, True)

            def excess(level, h=h):
                return np.trace(self._filled(h, level)[self.size :, : self.size]).real - wanted

            low, high = (
                brentq(lambda x, s=s: excess(x) + s, -20, 20, xtol=1e-14) for s in (1e-9, -1e-9)
            )
            change = self._filled(h, (low + high) / 2) - g
            g = g + 0.7 * change
            if np.abs(change).max() < 1e-12:
                return g, (low + high) / 2
        raise AssertionError("the reference has not converged")

    def stoner_factors(self):
        """Return the gains of all static changes of the mean field, the largest first."""
        n = 2 * self.size
        energies, u = np.linalg.eigh(self.h((), self.rest, True) - self.level * self.charge)
        temperature = self.model.get("temperature", 1e-3)
        empty = expit(energies / temperature)
        apart = np.subtract.outer(energies, energies)
        is_level = np.abs(apart) < 1e-9
        steps = np.subtract.outer(empty, empty) / np.where(is_level, 1, apart)
        steps = np.where(is_level, empty * (1 - empty) / temperature, steps)
        induced = self.h((), np.eye(n * n).reshape(-1, n, n))
        changes = u @ (steps * (u.conj().T @ induced @ u)) @ u.conj().T @ self.swap
        return np.sort(np.linalg.eigvals(changes.reshape(n * n, -1)).real)[::-1]

    def chi(self, component, eta, *omegas):
        """Return χ̄ per length at one point."""
        seen, *fields = component
        n = 2 * self.size
        h0 = self.h((), self.rest, True) - self.level * self.charge
        basis = np.eye(n * n).reshape(-1, n, n)
        induced = self.h((), basis)
        images = h0 @ basis + basis @ h0.T + induced @ self.rest + self.rest @ induced.mT
        generator = images.reshape(n * n, -1).T

        def along(part, *more):
            return [*(fields[i] for i in part), *more]

        def felt(inputs, least=0):
            parts = subsets(inputs)[least:]
            return sum(self.h(along(part), state(rest), not rest) for part, rest in parts)

        @cache
        def state(inputs):
            if not inputs:
                return self.rest
            source = 0
            for part, rest in subsets(inputs)[1:]:
                h = felt(part, least=int(not rest))
                source = source + h @ state(rest) + state(rest) @ h.T
            z = sum(omegas[i] + 1j * eta for i in inputs)
            return np.linalg.solve(z * np.eye(n * n) - generator, source.ravel()).reshape(n, n)

        total = 0
        for part, rest in subsets(tuple(range(len(fields)))):
            quadratic = self.slopes(along(part, seen), 0 * self.rest, True)
            total -= np.sum(quadratic * state(rest))
            for one, other in subsets(rest):
                total -= (
                    np.sum(self.slopes(along(part, seen), state(one), False) * state(other)) / 2
                )
        return total / (self.cells * self.model["lattice"][0][0])
