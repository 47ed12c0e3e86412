"""Product states of spins, against spin-wave theory, the torque equation and large spins."""

import numpy as np
import pytest

import nrf
from nrf.errors import SpecError
from tests.helpers import compute, error, make_spec
from tests.many_body import chain, exchange, mott, term, zeeman

OMEGA = [-1.3, 0.35, 0.9, 1.7]


def spec_of(model, components, eta=0.1, **solver):
    names = components.split()
    axes = [[0.7], [-1.1], OMEGA][4 - len(names[0]) :]
    keys = {"response__components": names, "response__eta": eta}
    return make_spec(model, *axes, solver={"kind": "classical"} | solver, **keys)


def summed(*arguments, **keys):
    return nrf.formula(spec_of(*arguments, **keys), converge=False, workers=1).chi


def state_of(model, **solver):
    return nrf.ground_state({"model": model, "solver": {"kind": "classical"} | solver})


def modes_of(model, **solver):
    details = state_of(model, **solver).details
    return np.array([value for key, value in details.items() if key.startswith("mode")])


def spins_of(state):
    return np.array([state.sites[name] for name in ("sx", "sy", "sz")]).T


def species(spin):
    return f"spin-{round(2 * spin)}/2"


def square(spin, j, *others):
    bonds = [each for cell in ((1, 0), (0, 1)) for each in exchange(j, [0, 0], (0, 0), cell)]
    cell = {"lattice": [[1.0, 0.0], [0.0, 1.0]], "orbitals": [[0.0, 0.0]]}
    return {"kind": "many-body", **cell, "species": species(spin), "terms": [*bonds, *others]}


def canted(spin, j=0.5, d=0.1, k=(0.05, 0.0, 0.2)):
    """Two sublattices with a Dzyaloshinskii–Moriya vector along z. Its limit S → ∞ is finite."""
    terms = []
    for cells in ((0, 0), (1, 0)):
        terms += exchange(np.add(j, [k[0], k[1], -k[2]]) / spin, [0, 1], *cells)
        terms += [term(d / spin, "Sx Sy", [0, 1], *cells), term(-d / spin, "Sy Sx", [0, 1], *cells)]
    return chain(species(spin), (0.0, 0.5), terms=terms + zeeman((0, 0.1, 0), 2))


@pytest.mark.parametrize("spin", [1, 2.5])
def test_an_easy_axis_antiferromagnet_has_the_magnons_of_spin_wave_theory(spin):
    """The anisotropy field is (2S − 1)D, and not the 2SD of a classical vector."""
    j, d, h = 0.3, 0.1, 0.05
    model = square(spin, j, term(-d, "Sz Sz", [0, 0]), term(-h, "Sz", [0]))
    anisotropy, bond = (2 * spin - 1) * d, 4 * j * spin
    gap = np.sqrt(anisotropy * (anisotropy + 2 * bond))
    assert modes_of(model, cells=[[1, 1], [1, -1]])[:2] == pytest.approx([gap - h, gap + h])
    found = state_of(model)
    assert found.energy == pytest.approx(-(2 * j + d) * spin**2)
    assert sorted(found.sites["sz"]) == pytest.approx([-spin, spin])
    assert nrf.plan(spec_of(model, "xx")).spec["solver"]["cells"] == [[1, 1], [1, -1]]


def test_a_longer_cell_has_the_dispersion_of_a_ferromagnet():
    model = chain("spin-1/2", terms=exchange(-0.8, [0, 0], 0, 1) + zeeman((0.3, 0, 0.4), 1))
    expected = 0.5 + 0.8 * (1 - np.cos(2 * np.pi * np.arange(6) / 6))
    assert modes_of(model, cells=6) == pytest.approx(np.sort(expected))


def test_a_triangular_antiferromagnet_has_three_sublattices_and_three_goldstone_modes():
    model = square(0.5, 1.0, *exchange(1.0, [0, 0], (0, 0), (1, -1)))
    found = state_of(model)
    spins = spins_of(found)
    assert found.energy == pytest.approx(-3 / 8) and len(spins) == 3
    assert spins[0] == pytest.approx([0, 0, 0.5], abs=1e-6) and not spins[:, 1].round(6).any()
    modes = modes_of(model, cells=[3, 3])
    # ω = 3JS √((1 − γ)(1 + 2γ)), where γ is 1 at Γ, −½ at K, and 0 at its other wave vectors.
    assert modes[:4] == pytest.approx([0, 0, 0, 1.5])


def test_a_single_ion_is_exact():
    terms = [term(0.6, "Sz Sz", [0, 0]), term(0.2, "Sx Sx", [0, 0]), *zeeman((0.3, 0.1, 0.2), 1)]
    model = chain(
        "spin-3/2", terms=terms, observables={"q": [term(1, "Sx Sz", [0, 0], conjugate=True)]}
    )
    for components in ("xyz qxx", "xxyz qzzy"):
        assert (
            error(summed(model, components), summed(model, components, kind="exact", cells=1))
            < 1e-9
        )


def torque_model(spin, alpha, j=0.5, d=0.1):
    """The Landau–Lifshitz–Gilbert equation of `canted`, as vectors of unit length."""
    bond = 2 * np.array([[j + 0.05, d, 0], [-d, j, 0], [0, 0, j - 0.2]])

    def rhs(m, f):
        b = np.array([0, 0.1, 0]) + f - np.stack([bond @ m[1], bond.T @ m[0]])
        torque = np.cross(m, b)
        return (torque - alpha * np.cross(m, torque)) / (1 + alpha**2)

    rest = spins_of(state_of(canted(spin))) / spin
    letters = {"fields": list("xyz"), "observables": list("xyz")}
    return nrf.models.Ode(rhs=rhs, observe=lambda m, f: spin * m.sum(axis=0), state=rest, **letters)


@pytest.mark.parametrize(
    "components", ["xx yy zx", "yzz xyz", pytest.param("zzzz xzyy", marks=pytest.mark.medium)]
)
def test_it_is_the_landau_lifshitz_gilbert_equation(components):
    spec = spec_of(torque_model(1.5, 0.2), components) | {"solver": {}}
    found = summed(canted(1.5), components, damping=0.2)
    assert error(found, nrf.formula(spec, converge=False).chi) < 1e-6


@pytest.mark.medium
def test_exact_spins_approach_it_as_they_grow():
    """A ring of one cell is a dimer with both bonds, whose fluctuations fall as 1/S."""
    field = zeeman((0.5, 0, 0.3), 1)

    def distance(spin):
        model = canted(spin) | {"terms": canted(spin)["terms"] + field}
        exact = summed(model, "zzx", 0.3, kind="exact", cells=1)
        return error(exact, summed(model, "zzx", 0.3))

    distances = np.array([distance(spin) for spin in (2, 4, 8)])
    assert distances[2] < 0.1 and np.allclose(distances[:-1] / distances[1:], 2, rtol=0.3)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "components", "eta", "keys"),
    [
        (canted(1.0), "yzz yxx", None, {"damping": 0.15}),
        (canted(0.5), "yzz yxx", 0.2, {}),
        (square(0.5, 0.4, term(-0.3, "Sz", [0])), "zxx zyy", 0.2, {"damping": 0.1}),
    ],
    ids=["damped", "undamped", "with a Goldstone mode"],
)
def test_its_evolution_is_its_formula(model, components, eta, keys):
    spec = spec_of(model, components, eta, **keys)
    found = compute(spec, "run", converge=None)
    assert error(found.chi, nrf.formula(spec).chi) < 1e-3 and not found.warnings


@pytest.mark.medium
@pytest.mark.parametrize("difference", ["tangent", "central"])
def test_its_kicks_are_those_of_an_exact_ion(difference):
    model = chain("spin-1", terms=[term(0.6, "Sz Sz", [0, 0]), *zeeman((0.5, 0.1, 0.2), 1)])
    spec = make_spec(model, OMEGA, OMEGA, response__components="zxyx", response__eta=0.6)
    spec["response"] |= {"protocol": "two-pulse", "order": 3}

    def spectra(name, **sections):
        return nrf.spectra(
            nrf.run(spec | sections, out=name, converge=False, workers=1), format=None
        )

    found = spectra("run", solver={"kind": "classical"}, pulse={"difference": difference})
    assert error(found.spectrum, spectra("exact", solver={"cells": 1}).spectrum) < 2e-3


@pytest.mark.medium
def test_under_a_pump_an_ion_is_exact_too():
    model = chain("spin-1", terms=[term(0.6, "Sz Sz", [0, 0]), *zeeman((0.5, 0, 0.2), 1)])
    spec = make_spec(model, OMEGA, response__components="xx", response__eta=0.5)
    spec["pump"] = {"amplitude": 0.3, "frequency": 1.0, "width": 1.5, "delays": [2.0]}
    found = compute(spec | {"solver": {"kind": "classical"}}, "run")
    exact = compute(spec | {"solver": {"cells": 1}}, "exact")
    assert error(found.change.chi, exact.change.chi) < 1e-2


def test_a_coupling_of_two_spins_drives_the_magnons_of_the_cell():
    """An exchange that the field changes in a canted state: in a constant field, the slope."""
    striction = {"e": exchange(1.0, [0, 1])}

    def moment(change):
        model = canted(1.0)
        model["terms"] += exchange(-change, [0, 1]) if change else []
        return spins_of(state_of(model))[:, 1].sum()

    model = canted(1.0) | {
        "couplings": striction,
        "observables": {"m": [term(1, "Sy", [o]) for o in (0, 1)]},
    }
    spec = spec_of(model, "me", 1e-7)
    spec["response"]["omega1"] = [0.0]
    slope = (moment(0.01) - moment(-0.01)) / 0.02
    assert nrf.formula(spec).chi.item().real == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize(
    ("coupling", "spin"),
    [
        ((-1, -1, -1), (0, 0, 0.5)),
        ((-1, -1, -0.5), (0.5, 0, 0)),
        ((-1, -1 - 1e-9, -0.5), (0, 0.5, 0)),
    ],
    ids=["isotropic", "easy plane", "weakly pinned"],
)
def test_the_moment_has_one_direction_in_any_unit(coupling, spin, unit):
    model = {"kind": "spin-chain", "coupling": [unit * j for j in coupling]}
    assert spins_of(state_of(model))[0] == pytest.approx(spin, abs=1e-4)


SPIRAL = chain(
    "spin-1/2",
    terms=[
        *exchange([-1, -1, -0.5], [0, 0], 0, 1),
        term(0.02, "Sx Sy", [0, 0], 0, 1),
        term(-0.02, "Sy Sx", [0, 0], 0, 1),
    ],
)
ISOTROPIC_SPIRAL = SPIRAL | {
    "terms": [*SPIRAL["terms"], term(-0.5, "Sz Sz", [0, 0], 0, 1), term(-1e-5, "Sz", [0])]
}
TRIANGULAR_IN_A_FIELD = square(
    0.5, 1.0, *exchange(1.0, [0, 0], (0, 0), (1, -1)), *zeeman((0, 0, 1), 1)
)
STIFF = chain("spin-1", terms=[*exchange(0.1, [0, 0], 0, 1), term(-2.0, "Sz Sz", [0, 0])])


@pytest.mark.parametrize(
    ("model", "solver", "words"),
    [
        (STIFF, {"cells": 1}, r"solver.cells = \[1\]: a state on the larger cell \[2\] lies lower"),
        (SPIRAL, {}, "a spiral whose pitch does not fit"),
        (ISOTROPIC_SPIRAL, {}, r"unstable towards a wave with the wave vector \[-?0.00"),
        (TRIANGULAR_IN_A_FIELD, {}, "can change at no cost"),
        (mott(), {}, "it takes spins"),
        (STIFF | {"temperature": 0.1}, {}, "model.temperature = 0.1"),
        (STIFF, {"cells": [2, 2]}, "the lattice has 1 vector"),
        (STIFF, {"cells": 1000}, "the limit is 600"),
        (STIFF, {"damping": -0.1}, "solver.damping = -0.1"),
    ],
)
def test_a_state_that_is_not_the_lowest_or_not_unique_is_refused(model, solver, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(spec_of(model, "xx", **solver))


def test_a_uniform_state_can_be_asked_for():
    model = chain("spin-1/2", terms=exchange(1.0, [0, 0], 0, 1) + zeeman((0, 0, 0.5), 1))
    assert state_of(model, uniform=True).sites["sz"] == pytest.approx([0.5, 0.5])
    assert state_of(model).sites["sz"] == pytest.approx([0.125, 0.125])
