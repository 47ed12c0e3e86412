"""Models that need creators and annihilators in their terms."""

from itertools import permutations

import numpy as np

from tests.many_body import chain, exchange, hop, term

PAULI = {"x": [[0, 1], [1, 0]], "y": [[0, -1j], [1j, 0]], "z": [[1, 0], [0, -1]]}


def spin_hopping(matrix, orbitals, *cells):
    """Return the terms c†·matrix·c + h.c. over the two spins."""
    matrix = np.array(matrix, complex)
    return [
        term([t.real, t.imag], f"C{'ud'[a]}+ C{'ud'[b]}", orbitals, *cells, conjugate=True)
        for (a, b), t in np.ndenumerate(matrix)
        if t
    ]


def pair_hopping(strength, orbitals, *cells):
    (m, n), places = orbitals, [cell for cell in cells for _ in range(2)]
    return term(strength, "Cu+ Cd+ Cd Cu", [m, m, n, n], *places, conjugate=True)


def holstein(phonons=2, coupling=0.35):
    """A polar chain of spinless fermions, with a phonon at every other site."""
    return chain(
        ["fermion", "fermion", f"phonon-{phonons}"],
        (0.0, 0.4, 0.0),
        particles=1,
        onsite=[-0.4, 0.4, 0.9],
        hoppings=[hop(0, 1, 0, -0.6), hop(1, 0, 1, -0.3)],
        terms=[term(coupling, "N B", [0, 2], conjugate=True)],
        observables={"b": [term(1.0, "B", [2], conjugate=True)]},
    )


def spin_orbit_hubbard(u=0.8):
    """Its observables are a spin, and the spin current of one bond."""
    flips = 0.25j * np.array(PAULI["y"]) + 0.1j * np.array(PAULI["z"])
    terms = [term(u, "Nu Nd", [j, j]) for j in (0, 1)] + spin_hopping(flips, [1, 0], 0, 1)
    return chain(
        "electron",
        (0.0, 0.45),
        particles=2,
        onsite=[-0.5, 0.5],
        hoppings=[hop(0, 1, 0, -0.7), hop(1, 0, 1, -0.3)],
        terms=[*terms, term(-0.25, "Sx", [0])],
        observables={
            "s": [term(1.0, "Sy", [j]) for j in (0, 1)],
            "j": spin_hopping(0.5j * np.array(PAULI["z"]), [1, 0], 0, 1),
        },
    )


def t_j(particles="3/2", t=(-1.0, -0.6), j=(0.5, 0.3)):
    bonds = (([0, 1], 0, 0), ([1, 0], 0, 1))
    terms = []
    for strength, bond in zip(j, bonds, strict=True):
        terms += [*exchange(strength, *bond), term(-strength / 4, "N N", *bond)]
    hoppings = [hop(0, 1, 0, t[0]), hop(1, 0, 1, t[1])]
    keys = {"particles": particles, "onsite": [-0.3, 0.3], "hoppings": hoppings, "terms": terms}
    return chain("t-j", (0.0, 0.5), **keys)


def kanamori_terms(u, j, a, b):
    terms = [term(u, "Nu Nd", [o, o]) for o in (a, b)]
    for one, other in permutations("ud"):
        terms.append(term(u - 2 * j, f"N{one} N{other}", [a, b]))
        terms.append(term(u - 3 * j, f"N{one} N{one}", [a, b]))
    flip = term(-j, "Cu+ Cd Cd+ Cu", [a, a, b, b], conjugate=True)
    return [*terms, flip, pair_hopping(j, [a, b])]


def kanamori(u=2.0, j=0.3, between=0.0):
    """Two atoms with two orbitals each; a dimer, unless something hops `between` the cells."""
    hoppings = [hop(0, 2, 0, -0.7), hop(1, 3, 0, -0.4), hop(0, 3, 0, 0.25)]
    hoppings += [hop(2, 0, 1, between), hop(3, 1, 1, between / 2)] if between else []
    return chain(
        "electron",
        (0.0, 0.0, 0.4, 0.4),
        particles=4,
        onsite=[-0.8, -0.5, 0.4, 0.9],
        hoppings=hoppings,
        terms=kanamori_terms(u, j, 0, 1) + kanamori_terms(u, j, 2, 3),
        observables={"d": [term(1.0, "Nu Nd", [0, 0])]},
    )


def with_pair_hopping(strength=0.25):
    """A band insulator whose pairs hop within the cells and between them."""
    terms = [pair_hopping(strength, [1, 0], 0, 1), pair_hopping(strength / 2, [0, 1], 0, 0)]
    return chain(
        "electron",
        (0.0, 0.5),
        particles=2,
        onsite=[-0.7, 0.7],
        hoppings=[hop(0, 1, 0, -0.6), hop(1, 0, 1, -0.25)],
        terms=[*terms, term(0.4, "Nu Nd", [0, 0])],
    )
