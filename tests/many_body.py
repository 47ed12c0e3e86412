"""Interacting clusters by sums over states, sharing no code with nrf; and some models.

Every electron is two fermion modes, with all those of spin up first. A boundary phase sits on the
bonds that leave the cluster.
"""

from functools import cache
from itertools import combinations, product
from math import prod

import numpy as np
from scipy import sparse

SPINFUL = ("electron", "t-j")
FERMIONS = (*SPINFUL, "fermion")


def term(strength, operators, orbitals, *cells, **keys):
    table = {"strength": strength, "operators": operators, "orbitals": orbitals, **keys}
    return table | ({"cells": [list(np.atleast_1d(c).tolist()) for c in cells]} if cells else {})


def hop(source, to, cell, amplitude):
    return {"from": source, "to": to, "cell": np.atleast_1d(cell).tolist(), "amplitude": amplitude}


def exchange(strengths, orbitals, *cells):
    pairs = zip("xyz", np.broadcast_to(strengths, 3).tolist(), strict=True)
    return [term(j, f"S{a} S{a}", orbitals, *cells) for a, j in pairs if j]


def zeeman(field, orbitals):
    pairs = zip("xyz", field, strict=True)
    return [term(-h, f"S{a}", [o]) for a, h in pairs for o in range(orbitals) if h]


def chain(species, orbitals=(0.0,), length=1.0, **keys):
    cell = {"lattice": [[length]], "orbitals": [[float(x)] for x in orbitals]}
    return {"kind": "many-body", **cell, "species": species, **keys}


def kitaev(field, k=(-1.0, -1.0, -1.0)):
    bonds = zip("xyz", k, [(-1, 0), (0, -1), (0, 0)], strict=True)
    return {
        "kind": "many-body",
        "lattice": [[1.0, 0.0], [0.5, 0.75**0.5]],
        "orbitals": [[0.0, 0.0], [1 / 3, 1 / 3]],
        "species": "spin-1/2",
        "terms": [term(j, f"S{a} S{a}", [0, 1], (0, 0), c) for a, j, c in bonds] + zeeman(field, 2),
    }


def extended_hubbard(u, v, particles=2, hz=0.1, hy=0.5):
    terms = [term(u, "Nu Nd", [j, j]) for j in (0, 1)]
    terms += [term(v, "N N", [0, 1]), term(v, "N N", [1, 0], 0, 1)]
    hoppings = [hop(0, 1, 0, (hy - 1) / 2), hop(1, 0, 1, -(1 + hy) / 2)]
    keys = {"particles": particles, "onsite": [-hz, hz], "hoppings": hoppings, "terms": terms}
    return chain("electron", (0.0, 0.5), **keys)


def mott(u=6.0):
    keys = {"hoppings": [hop(0, 0, 1, -1.0)], "terms": [term(u, "Nu Nd", [0, 0])]}
    return chain("electron", particles=1, **keys)


def j1_j2(j2, field=(0, 0, 0), j1=1.0):
    terms = exchange(j1, [0, 0], 0, 1) + exchange(j2, [0, 0], 0, 2) + zeeman(field, 1)
    return chain("spin-1/2", terms=terms)


WARM_SPIN_ONE = chain(
    "spin-1",
    terms=[*exchange(1.0, [0, 0], 0, 1), term(0.4, "Sz Sz", [0, 0]), *zeeman((0.3, 0, 0), 1)],
    temperature=0.7,
)


def random_model(seed):
    """Return a small model of any species, its cells, and the random numbers that are left."""
    rng = np.random.default_rng(seed)
    kinds = [
        ["fermion"] * 2,
        ["electron", "spin-1/2"],
        ["spin-1", "spin-1/2"],
        ["boson-2", "boson-1"],
    ]
    species, dimension = kinds[seed % 4], 1 + seed // 4 % 2
    cells = [[3], [[1, 1], [-1, 2]]][dimension - 1]

    def number():
        return float(rng.uniform(0.2, 1) * rng.choice([-1, 1]))

    def cell():
        return np.eye(dimension, dtype=int)[rng.integers(dimension)] * rng.choice([-1, 1])

    def operator(orbital):
        name = species[orbital]
        return rng.choice(["N"] * ("spin" not in name) + ["Sx", "Sy", "Sz"] * (name[0] in "es"))

    home = [0] * dimension
    terms = [term(number(), operator(o), [o]) for o in (0, 1)]
    for pair in ([0, 1], [1, 1], [1, 0], [0, 0]):
        terms.append(term(number(), " ".join(map(operator, pair)), pair, home, cell()))
    terms.append(term(number(), " ".join(map(operator, [0, 1, 1])), [0, 1, 1], home, home, cell()))
    model = {
        "kind": "many-body",
        "lattice": (np.eye(dimension) + 0.2 * rng.uniform(size=(dimension, dimension))).tolist(),
        "orbitals": rng.uniform(-0.5, 1, size=(2, dimension)).tolist(),
        "species": species,
        "terms": terms,
    }
    if "spin" not in species[0]:
        other = int(species[0] != "electron")
        pairs = [(0, other, cell())] + [(0, 1, home), (1, 1, cell())] * other
        model |= {"hoppings": [hop(*each, [number(), number()]) for each in pairs]}
        model["particles"] = float(rng.choice([2 / 3, 1]))
    if rng.uniform() < 0.3:
        model["couplings"] = {a: [term(number(), operator(o), [o])] for o, a in enumerate("pq")}
    if rng.uniform() < 0.3:
        model["temperature"] = 0.1
    return model, cells, rng


def _complex(value):
    return complex(*value) if isinstance(value, list) else value


class Reference:
    """`sz` keeps one sector of the total Sᶻ."""

    def __init__(self, model, cells, twist=0.0, sz=None):
        self.model, self.vectors = model, np.array(model["lattice"], float)
        self.edges = np.diag(cells) if np.ndim(cells) == 1 else np.array(cells)
        reach = int(np.abs(self.edges).sum())
        box = product(range(-reach, reach + 1), repeat=len(self.edges))
        self.cells = [cell for cell in box if not self._wrapped(cell)[1].any()]
        names = np.broadcast_to(model["species"], len(model["orbitals"]))
        self.names = {(cell, o): name for cell in self.cells for o, name in enumerate(names)}
        self.modes = [(site, "u") for site in self.names]
        self.modes += [(site, "d") for site, name in self.names.items() if name in SPINFUL]
        counted = [site for site, name in self.names.items() if "phonon" not in name]
        number = sum(self.operator("N", site) for site in counted).diagonal()
        kept = np.isclose(number, model.get("particles", 0) * len(self.cells), atol=0.01)
        for site in (site for site, name in self.names.items() if name == "t-j"):
            kept &= self.operator("N", site).diagonal() < 1.5
        if sz is not None:
            kept &= np.isclose(sum(self.operator("Sz", s) for s in self.names).diagonal(), sz)
        self.kept = np.flatnonzero(kept)
        self.twist = np.broadcast_to(twist, len(self.edges))
        self.parts = cache(lambda key: [*self._parts(self._terms(key))])
        self.volume = abs(np.linalg.det(self.vectors)) * len(self.cells)
        self.letters = "".join(sorted(model.get("couplings", "xyz")))
        self.derivative = cache(self._derivative)

    def _wrapped(self, cell):
        turns = np.floor(np.linalg.solve(self.edges.T, cell) + 1e-9).astype(int)
        return tuple((cell - turns @ self.edges).tolist()), turns

    def _size(self, site):
        family, _, number = self.names[site].replace("t-j", "electron").partition("-")
        if family == "spin":
            return int(number[:-2]) + 1 if "/" in number else 2 * int(number) + 1
        return int(number or 1) + 1

    def _on(self, mode, matrix, is_odd=False):
        total = sparse.eye_array(1)
        for other in self.modes:
            is_fermion = self.names[other[0]] in FERMIONS
            own = np.diag([1, -1]) if is_odd and is_fermion else np.eye(self._size(other[0]))
            is_odd &= other != mode
            total = sparse.kron(total, sparse.csr_array(matrix if other == mode else own), "csr")
        return total

    def lower(self, site, spin="u"):
        matrix = np.diag(np.sqrt(np.arange(1.0, self._size(site))), 1)
        return self._on((site, spin), matrix, self.names[site] in FERMIONS)

    def operator(self, name, site):
        if name[0] in "BC":
            lower = self.lower(site, "d" if "d" in name else "u")
            return lower.T if "+" in name else lower
        if name in ("Sx", "Sy", "Sm"):
            plus = self.operator("Sp", site)
            return {"Sx": (plus + plus.T) / 2, "Sy": (plus - plus.T) / 2j, "Sm": plus.T}[name]
        if self.names[site].startswith("spin"):
            m = np.arange(size := self._size(site)) - (size - 1) / 2
            plus = np.diag(np.sqrt((size**2 - 1) / 4 - m[:-1] * m[1:]), -1)
            return self._on((site, "u"), {"Sp": plus, "Sz": np.diag(m), "N": 0 * plus}[name])
        up = self.lower(site)
        if self.names[site] not in SPINFUL:
            return up.T @ up * (name == "N")
        down = self.lower(site, "d")
        u, d = up.T @ up, down.T @ down
        return {"N": u + d, "Nu": u, "Nd": d, "Sz": (u - d) / 2, "Sp": up.T @ down}[name]

    def _inside(self, matrix):
        return sparse.csr_array(matrix)[self.kept][:, self.kept]

    def _parts(self, terms):
        """Yield the sum of each term over the cells, and how far it moves the particles."""
        places = np.array(self.model["orbitals"])
        for each in terms:
            names, orbitals = each["operators"].split(), each["orbitals"]
            cells = np.array(each.get("cells", [[0] * len(self.edges)] * len(names)))
            charges = np.array([*map(self._created, names, orbitals)])
            total = 0
            for home in self.cells:
                wrapped, turns = zip(*(self._wrapped(home + cell) for cell in cells), strict=True)
                first, *others = map(self.operator, names, zip(wrapped, orbitals, strict=True))
                for other in others:
                    first = first @ other
                total = total + np.exp(-1j * charges @ turns @ self.twist) * self._inside(first)
            total = _complex(each["strength"]) * total
            moved = charges @ (cells + places[orbitals]) @ self.vectors
            yield total, moved
            if each.get("conjugate"):
                yield total.conj().T, -moved

    def _created(self, name, orbital):
        if name[0] not in "BC" or "phonon" in self.names[self.cells[0], orbital]:
            return 0
        return 1 if "+" in name else -1

    def sum_of(self, terms):
        return sum(matrix for matrix, _ in self._parts(terms))

    def _terms(self, key):
        """Return those of H in no field, or those that a letter stands for."""
        model = self.model
        if key:
            spins = [term(1, f"S{key}", [o]) for o in range(len(model["orbitals"]))]
            return (model.get("couplings", {}) | model.get("observables", {})).get(key, spins)
        terms = [term(e, "N", [o]) for o, e in enumerate(model.get("onsite", [])) if e]
        for each in model.get("hoppings", []):
            name = self.names[self.cells[0], each["from"]]
            pair, cells = [each["from"], each["to"]], ([0] * len(self.edges), each["cell"])
            for c in ("Cu", "Cd") if name in SPINFUL else ("C",):
                terms.append(term(each["amplitude"], f"{c}+ {c}", pair, *cells, conjugate=True))
        return terms + model.get("terms", [])

    def _derivative(self, along):
        """Return H, differentiated by the fields of some letters. An observable O is −∂H/∂f."""
        moves = any(np.abs(moved).max() > 1e-9 for _, moved in self.parts(""))
        is_light = moves and "couplings" not in self.model
        own = [a for a in along if not is_light or a in self.model.get("observables", ())]
        axes = ["xyz".index(a) for a in along if a not in own]
        total = sparse.csr_array((len(self.kept), len(self.kept)))
        for matrix, moved in self.parts("".join(own)) if len(own) < 2 else ():
            total = total + matrix * prod(1j * moved[axis] for axis in axes)
        return -total if own else total

    def levels(self):
        if not hasattr(self, "_levels"):
            h = self.derivative(()).toarray()
            self._levels = np.linalg.eigh(h if h.imag.any() else h.real)
        return self._levels

    def weights(self):
        excess = self.levels()[0] - self.levels()[0][0]
        found = np.exp(-excess / t) if (t := self.model.get("temperature")) else excess < 1e-9
        return found / found.sum()

    def chi(self, component, eta, *omegas):
        """Return χ̄ on the frequencies broadcast, by perturbing each bra and ket."""
        (energies, states), weights, (seen, *fields) = self.levels(), self.weights(), component
        grid = np.broadcast_arrays(*omegas)
        z, every = np.array([each.ravel() + 1j * eta for each in grid]), range(len(fields))

        def subsets(numbers):
            chosen = (c for n in range(len(numbers) + 1) for c in combinations(numbers, n))
            return [(part, tuple(i for i in numbers if i not in part)) for part in chosen]

        def h(part, *more):
            return self.derivative(tuple(sorted([*more, *(fields[i] for i in part)])))

        @cache
        def state(start, inputs, is_bra):
            basis = states.conj() if is_bra else states
            if not inputs:
                return basis[:, start, None]
            source = sum(
                (h(part).T if is_bra else h(part)) @ state(start, rest, is_bra)
                for part, rest in subsets(inputs)[1:]
            )
            shift = z[list(inputs)].sum(axis=0) * (-1 if is_bra else 1)
            return basis @ (basis.conj().T @ source / (energies[start] + shift - energies[:, None]))

        total = 0
        for start in np.flatnonzero(weights > 1e-14):
            for part, rest in subsets(every):
                for left, right in subsets(rest):
                    image = h(part, seen) @ state(start, right, False)
                    total = total - weights[start] * (state(start, left, True) * image).sum(axis=0)
            state.cache_clear()
        return np.reshape(total / self.volume, grid[0].shape)
