"""Densities and currents of a matrix over the orbitals of a band structure."""

from dataclasses import replace

import numpy as np
import pytest

import nrf
from nrf.errors import SpecError
from nrf.models.tight_binding.lattice import summed_by_cell
from tests.helpers import compute, error, make_spec
from tests.many_body import hop, term
from tests.operator_models import PAULI, spin_hopping

OMEGA = [-1.3, 0.4, 1.7]
SZ = [0.5, -0.5, 0.5, -0.5]


def spec_of(model, components, eta=0.3, **solver):
    names = components.split()
    axes = [[0.7], [-1.1], OMEGA][4 - len(names[0]) :]
    return make_spec(model, *axes, solver=solver, response__components=names, response__eta=eta)


def summed(*arguments, **keys):
    return nrf.formula(spec_of(*arguments, **keys), converge=False, workers=1).chi


def spinful(bonds):
    """Return the hoppings of (from, to, cell, matrix over the spins), with up and down in turn."""
    return [
        hop(2 * m + a, 2 * n + b, cell, [t.real, t.imag])
        for m, n, cell, matrix in bonds
        for (a, b), t in np.ndenumerate(np.array(matrix, complex))
        if t
    ]


def kane_mele(spin_orbit=0.1, mass=0.0):
    bonds = [(0, 1, cell, -np.eye(2)) for cell in ((0, 0), (-1, 0), (0, -1))]
    for cell in ((1, 0), (-1, 1), (0, -1)):
        bonds += [(o, o, cell, 1j * (-1) ** o * spin_orbit * np.array(PAULI["z"])) for o in (0, 1)]
    return {
        "kind": "tight-binding",
        "lattice": [[1.0, 0.0], [0.5, 0.75**0.5]],
        "orbitals": [[1 / 3, 1 / 3]] * 2 + [[2 / 3, 2 / 3]] * 2,
        "onsite": [mass, mass, -mass, -mass],
        "hoppings": spinful(bonds),
        "filled_bands": 2,
        "observables": {"s": {"operator": SZ, "current": "y"}},
    }


@pytest.mark.parametrize(("mass", "quanta"), [(0.1, 1), (0.9, 0)], ids=["topological", "trivial"])
def test_a_quantum_spin_hall_insulator_has_its_quantised_spin_conductivity(mass, quanta):
    spec = make_spec(kane_mele(mass=mass), [0.0], response__components=["sx", "yx"])
    spec["response"] |= {"eta": 1e-4}
    found = nrf.formula(spec | {"solver": {"nk": 48}}, converge=False).convert("conductivity")
    assert np.abs(found.chi.ravel()) * 2 * np.pi == pytest.approx([quanta, 0], abs=1e-4)


BONDS = [
    (0, 1, 0, -0.7 * np.eye(2) + 0.2j * np.array(PAULI["x"])),
    (1, 0, 1, -0.3 * np.eye(2) + 0.25j * np.array(PAULI["y"])),
]
SY = np.kron(np.eye(2), PAULI["y"]) / 2
ACROSS = np.kron([[0, 0.3 + 1j], [0.3 - 1j, 0]], np.eye(2))  # between orbitals that lie apart
CHAIN = {
    "kind": "tight-binding",
    "lattice": [[1.0]],
    "orbitals": [[0.0], [0.0], [0.45], [0.45]],
    "onsite": [-0.6, -0.4, 0.5, 0.6],
    "hoppings": spinful(BONDS),
    "filled_bands": 2,
    "observables": {
        "m": {"operator": SY},
        "s": {"operator": SZ, "current": "x"},
        "o": {"operator": ACROSS},
        "p": {"operator": ACROSS, "current": "x"},
    },
}


def as_many_body():
    terms = [term(-0.2, "Sz", [0]), term(-0.1, "Sz", [1])]
    current = []
    for (m, n, cell, matrix), length in zip(BONDS, (0.45, 0.55), strict=True):
        terms += spin_hopping(matrix, [m, n], 0, cell)
        kept = np.diag(np.diag(matrix) * [0.5, -0.5])  # ½{Sᶻ, ·} leaves no spin flip
        current += spin_hopping(1j * length * kept, [m, n], 0, cell)
    observables = {
        "m": [term(1, "Sy", [o]) for o in (0, 1)],
        "s": current,
        "o": spin_hopping((0.3 + 1j) * np.eye(2), [0, 1]),
    }
    cell = {"lattice": [[1.0]], "orbitals": [[0.0], [0.45]], "species": "electron", "particles": 2}
    return {
        "kind": "many-body",
        **cell,
        "onsite": [-0.5, 0.55],
        "terms": terms,
        "observables": observables,
    }


@pytest.mark.parametrize("order", [1, 2, 3])
def test_bands_have_the_observables_of_the_same_electrons_on_a_ring(order):
    components = " ".join(letter + "x" * order for letter in "mso")
    ring = summed(as_many_body(), components, kind="exact", cells=3)
    for own, right in zip(summed(CHAIN, components, nk=3), ring, strict=True):
        assert error(own, right) < 1e-9


@pytest.fixture
def mixing(monkeypatch):
    """Return a function that mixes a lattice's orbitals, which moves their centres into dipoles."""

    def mix(unitary):
        plain = nrf.models.TightBinding._lattice

        def mixed(model):
            own = plain(model)
            position = np.diag(own.centres[:, 0]) + 0j
            turned = unitary.conj().T @ position @ unitary
            centres = turned.diagonal().real
            dipoles = summed_by_cell(
                own.cells, np.multiply.outer(~own.cells.any(axis=1), turned - np.diag(centres))
            )[1]
            hoppings = unitary.conj().T @ own.hoppings @ unitary
            return replace(own, centres=centres[:, None], hoppings=hoppings, dipoles=dipoles[None])

        monkeypatch.setattr(nrf.models.TightBinding, "_lattice", mixed)
        turned = {
            letter: each | {"operator": unitary.conj().T @ _whole(each["operator"]) @ unitary}
            for letter, each in CHAIN["observables"].items()
        }
        return CHAIN | {"observables": turned}

    return mix


def _whole(operator):
    return np.diag(operator) if np.ndim(operator) == 1 else operator


UNITARY = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4, 2)).view(complex)[..., 0])[0]
ALL = "mxx sxx oxx pxx"


def test_mixing_the_orbitals_changes_no_observable(mixing):
    plain = summed(CHAIN, ALL, nk=32)
    for own, right in zip(summed(mixing(UNITARY), ALL, nk=32), plain, strict=True):
        assert error(own, right) < 1e-7


@pytest.mark.medium
@pytest.mark.parametrize(
    ("solver", "difference"),
    [
        ({}, "tangent"),
        ({}, "central"),
        ({"expansion": "none"}, "central"),
        ({"kind": "hartree-fock"}, "tangent"),
    ],
    ids=["tangents", "a series", "exact in A", "hartree-fock"],
)
@pytest.mark.parametrize("is_mixed", [False, True], ids=["centres", "dipoles"])
def test_every_route_evolves_them(solver, difference, is_mixed, mixing):
    model, components = (mixing(UNITARY) if is_mixed else CHAIN), ALL
    if is_mixed and "kind" in solver:
        with pytest.raises(SpecError, match=r'observables.p: .*model.position = "centres"'):
            nrf.plan(spec_of(model, ALL, **solver))
        model = model | {"observables": {a: model["observables"][a] for a in "mo"}}
        components = "mxx oxx"
    spec = spec_of(model, components, nk=6, gamma=0.2, **solver)
    found = compute(spec | {"pulse": {"difference": difference}}, "run").chi
    assert error(found, summed(model, components, nk=6, gamma=0.2)) < 2e-3
    assert error(summed(model, components, nk=6, gamma=0.2, **solver), found) < 2e-3


@pytest.mark.parametrize(
    "changes",
    [{"scissor": 0.4}, {"interactions": [{"from": 0, "to": 2, "cell": [0], "strength": 0.5}]}],
    ids=["scissor", "excitons"],
)
def test_the_current_of_the_unit_matrix_is_the_current(changes):
    model = CHAIN | changes | {"observables": {"e": {"operator": [1] * 4, "current": "x"}}}
    found = summed(model, "exx xxx", nk=24)
    assert error(found[0], found[1]) < 1e-7


def test_two_bands_have_them_too():
    model = nrf.models.RiceMele(hy=0.5, hz=0.1).tight_binding().table()
    model["observables"] = {"m": {"operator": [0.5, -0.5]}}
    spec = spec_of(model, "mx", nk=8)
    assert error(compute(spec, "run").chi, nrf.formula(spec, converge=False).chi) < 1e-3


def test_the_symmetry_of_the_lattice_is_not_put_on_an_observable():
    """Inversion forbids χ² of the current, but not that of the energy of a bond's orbitals."""
    model = kane_mele() | {
        "observables": {"o": {"operator": ACROSS.real}, **kane_mele()["observables"]}
    }
    found = nrf.formula(spec_of(model, "oxx xxx", nk=6), converge=False).chi
    assert error(found, summed(model | {"symmetry": False}, "oxx xxx", nk=6)) < 1e-10
    assert np.abs(found[0]).max() > 1e-3
    names = nrf.plan(make_spec(model, 1.0, response__components="all", response__eta=0.3)).spec
    assert set(names["response"]["components"]) == {"xx", "ox", "oy", "sx", "sy"}


def test_an_operator_may_be_a_file_which_the_run_then_does_without(tmp_path):
    np.save("spin.npy", SY)
    found = nrf.formula(
        spec_of(CHAIN | {"observables": {"m": {"operator": "spin.npy"}}}, "mxx", nk=3), out="run"
    )
    (tmp_path / "spin.npy").unlink()
    assert error(nrf.assemble("run").chi, summed(CHAIN, "mxx", nk=3)) < 1e-12 and found.method


def test_a_current_converts_to_si_and_a_density_does_not():
    found = nrf.formula(spec_of(kane_mele(), "sx", nk=6), converge=False)
    assert found.convert("conductivity", "si").unit == "S"
    with pytest.raises(SpecError, match='the observable of "mx" is none'):
        nrf.formula(spec_of(CHAIN, "mx", nk=6), converge=False).convert("conductivity", "si")


@pytest.mark.parametrize(
    ("observables", "words"),
    [
        ({"m": {"operator": [1, -1]}}, "is 2 × 2, and there are 4 orbital"),
        (
            {"m": {"operator": np.triu(np.ones((4, 4)))}},
            r"observables\.m\.operator is not Hermitian",
        ),
        (
            {"m": {"operator": SZ, "current": "y"}},
            'current = "y": this lattice has no such axis. Use x',
        ),
        ({"m": {"operator": SZ, "axis": "x"}}, "has no key axis"),
        ({"m": {"current": "x"}}, "operator is missing"),
        ({"m": SZ}, r"model\.observables"),
        ({"x": {"operator": SZ}}, "this letter is taken"),
        ({"m": {"operator": "none.npy"}}, "cannot read"),
    ],
)
def test_a_wrong_observable_is_refused(observables, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(spec_of(CHAIN | {"observables": observables}, "xx"))
