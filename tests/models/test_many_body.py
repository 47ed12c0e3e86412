"""Any lattice of terms, against sums over states, free bands, symmetries and its own presets."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w

import nrf
from nrf.errors import SpecError
from tests.helpers import cli, compute, error, evolved, make_spec, span
from tests.many_body import (
    Reference,
    chain,
    exchange,
    extended_hubbard,
    hop,
    j1_j2,
    kitaev,
    mott,
    random_model,
    term,
    zeeman,
)

OMEGA = np.linspace(-2.5, 2.5, 11)
BOSONS = chain(
    "boson-3",
    (0.0, 0.4),
    particles=2,
    onsite=[-1.2, -0.7],
    hoppings=[hop(0, 1, 0, -0.3), hop(1, 0, 1, -0.15)],
    terms=[term(0.8, "N N", [j, j]) for j in (0, 1)],
)
SHEET = {
    "lattice": [[1.1, 0.1], [0.4, 0.9]],
    "orbitals": [[0.0, 0.1], [0.4, 0.3]],
    "onsite": [-0.6, 0.5],
    "hoppings": [
        hop(0, 1, (0, 0), -0.5),
        hop(1, 0, (1, 0), [-0.3, 0.1]),
        hop(1, 0, (0, 1), -0.2),
        hop(0, 0, (1, -1), [0.0, 0.08]),
    ],
}


def chi_of(model, cells, components, eta, *axes, **keys):
    solver = {"kind": "exact", "cells": cells, **keys}
    axes = [np.atleast_1d(axis).tolist() for axis in axes]
    return evolved(model, *axes, solver=solver, eta=eta, components=components, converge=False)


def deviation(model, cells, components, eta, *axes, sz=None, **keys):
    found = chi_of(model, cells, components, eta, *axes, **keys)
    assert not found.warnings
    reference, grid = Reference(model, cells, sz=sz), np.meshgrid(*axes, indexing="ij")
    return error(found.chi, np.array([reference.chi(c, eta, *grid) for c in components]))


@pytest.mark.medium
def test_a_kitaev_cluster_in_mixed_components_at_third_order():
    model, components = kitaev((0.1, 0.15, 0.2)), ["xyzx", "zzxy"]
    assert deviation(model, [2, 2], components, 0.15, [0.4], [-0.3], OMEGA / 2) < 1e-3


@pytest.mark.medium
def test_a_doped_extended_hubbard_ring():
    model = extended_hubbard(1.5, 0.4, particles=4 / 3)
    assert deviation(model, [3], ["xxx"], 0.15, [0.5, -1.3], OMEGA) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("axes", [([0.9], OMEGA), ([0.9], [-0.4], OMEGA)], ids=["2", "3"])
def test_a_boson_ring(axes):
    assert deviation(BOSONS, [3], ["x" * (len(axes) + 1)], 0.2, *axes) < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 80))]
)
def test_any_cluster_by_evolution_and_by_formula(seed):
    model, cells, rng = random_model(seed)
    letters = nrf.models.ManyBody(**{k: v for k, v in model.items() if k != "kind"}).field_letters
    axes = [*([rng.uniform(-1, 1)] for _ in range(seed % 3)), [-1.0, 0.3, 1.5]]
    names = {"".join(rng.choice([*letters], len(axes) + 1)) for _ in range(3)}
    names = sorted({*names, letters[0] * (len(axes) + 1)})
    spec = make_spec(model, *axes, solver__cells=cells, response__components=names)
    found = compute(spec | {"response": spec["response"] | {"eta": 0.4}}, "run")
    reference, grid = Reference(model, cells), np.meshgrid(*axes, indexing="ij")
    exact = np.array([reference.chi(name, 0.4, *grid) for name in names])
    assert np.abs(found.chi - exact).max() < 1e-3 * np.abs(exact).max() + 1e-10
    assert np.abs(nrf.compare_perturbative("run").reference.chi - exact).max() < 1e-10


@pytest.mark.medium
@pytest.mark.parametrize(
    ("species", "cells", "spins"), [("fermion", [3, 2], 1), ("electron", [2, 1], 2)]
)
def test_with_no_terms_it_is_tight_binding(species, cells, spins):
    components, axes = ["xxy", "yxx", "xyy"], ([0.7], OMEGA)
    model = {"kind": "many-body", **SHEET, "species": species, "particles": spins}
    found = chi_of(model, cells, components, 0.3, *axes, twists=[1, 2])
    bands = nrf.models.TightBinding(**SHEET, filled_bands=1, spin_factor=spins)
    mesh = nrf.solvers.Bloch(nk=[cells[0], 2 * cells[1]])
    free = evolved(bands, *axes, solver=mesh, eta=0.3, components=components, converge=False)
    assert error(found.chi, free.chi) < 1e-3


def test_the_presets_are_per_site_and_the_general_model_per_volume():
    preset = {"kind": "rice-mele-hubbard", "hy": 0.5, "hz": 0.1, "u": 0.2}
    per_site, per_length = (
        chi_of(model, [2], ["xxx"], 0.3, 0.8, OMEGA).chi
        for model in (preset, extended_hubbard(0.2, 0))
    )
    assert error(2 * per_site, per_length) < 1e-3
    preset = {"kind": "spin-chain", "coupling": [1, 0.6, 0.2], "field": [0.2, 0, 0.3]}
    general = j1_j2(0, preset["field"], preset["coupling"]) | {"lattice": [[2.5]]}
    per_site, per_length = (chi_of(m, [4], ["zx"], 0.3, OMEGA).chi for m in (preset, general))
    assert error(per_site / 2.5, per_length) < 1e-3


@pytest.mark.medium
def test_a_dzyaloshinskii_moriya_term_is_a_rotation_of_the_spins():
    """On a ring that the spiral closes, J cos θ and D = J sin θ have the χ_zz of the XXZ chain."""
    theta, staggered = 2 * np.pi / 8, [term(s, "Sz", [o]) for o, s in enumerate((1, -1))]

    def model(angle):
        terms = []
        for bond in (([0, 1], 0, 0), ([1, 0], 0, 1)):
            terms += [
                term([np.cos(angle) / 2, s * np.sin(angle) / 2], ops, *bond)
                for s, ops in ((1, "Sp Sm"), (-1, "Sm Sp"))
            ]
            terms += [term(0.7, "Sz Sz", *bond)]
        return chain("spin-1/2", (0, 0.5), terms=terms, couplings={"s": staggered})

    turned, plain, other = (chi_of(model(a), [4], ["ss"], 0.2, OMEGA).chi for a in (theta, 0, 0.3))
    assert error(turned, plain) < 1e-3 < 0.02 < error(other, plain)


def test_the_larmor_theorem_holds_for_any_isotropic_exchange():
    found = chi_of(j1_j2(0.4, (0, 0, 1.3)), [10], ["xx"], 0.2, OMEGA).chi[0]
    moment = nrf.ground_state({"model": j1_j2(0.4, (0, 0, 1.3)), "solver": {"cells": 10}}).sites[
        "sz"
    ][0]
    assert moment > 0.1 and error(found, moment * 1.3 / (1.3**2 - (OMEGA + 0.2j) ** 2)) < 1e-3


def test_a_spec_file_with_a_fraction_and_loose_spelling_runs_and_reopens():
    model = mott() | {
        "particles": "2/4",
        "species": "Electron",
        "terms": [term(6, ["nu", "ND"], [0, 0])],
    }
    spec = make_spec(model, span(0, 8, 5), solver__cells=4, response__eta=0.5)
    Path("ring.toml").write_text(tomli_w.dumps(spec))
    assert "0.5 particle(s) in a cell" in cli("run", "ring.toml", "--workers", 1).err
    assert "0 evolutions to run" in cli("run", "runs/ring/spec.toml", "--out", "runs/ring").err
    exact = Reference(mott() | {"particles": 0.5}, [4]).chi("xx", 0.5, np.linspace(0, 8, 5))
    assert error(nrf.assemble("runs/ring").chi[0], exact) < 1e-3
    assert cli("export", "runs/ring", "--csv", "a.csv", "--quantity", "conductivity").code == 0


SPINS = j1_j2(0.3)
FLIP = term(0.5, "Sp Sm", [0, 0], 0, 1)


@pytest.mark.parametrize(
    ("model", "solver", "words"),
    [
        (SPINS | {"terms": [FLIP]}, {}, r"terms\[0\].* not Hermitian.*conjugate = true"),
        (SPINS | {"terms": [term(1, "Sx Sy", [0, 0])]}, {}, "not Hermitian"),
        (SPINS | {"couplings": {"x": [term(1, "Sp", [0])]}}, {}, r"couplings\.x\[0\].*Hermitian"),
        (SPINS | {"terms": [term(1, "Sz Cdag", [0, 0])]}, {}, 'no operator "Cdag". Use N, Nu'),
        (SPINS | {"terms": [term(1, "N", [0])]}, {}, '"spin-1/2", which has no operator N'),
        (SPINS | {"terms": [term(1, "Sz Sz", [0])]}, {}, "an orbital for each"),
        (SPINS | {"terms": [term(1, "Sz Sz", [0, 0], 1)]}, {}, "a cell for each"),
        (SPINS | {"terms": [term(1, "Sz", [1])]}, {}, "there is no orbital 1"),
        (SPINS | {"terms": [FLIP | {"cell": [1]}]}, {}, "a term has no key cell. Did you mean"),
        (SPINS | {"terms": [term(1, "Sz " * 11, [0] * 11, *range(11))]}, {}, "limit is 1024"),
        (SPINS | {"terms": []}, {}, "every one is a ground state"),
        (SPINS | {"species": "boson"}, {}, "no such species"),
        (SPINS | {"species": ["spin-1"] * 2}, {}, "one for each"),
        (SPINS | {"particles": 1}, {}, "localised spins and phonons are not counted"),
        (SPINS | {"onsite": [1.0]}, {}, "holds no particle"),
        (SPINS | {"hoppings": [hop(0, 0, 1, 1.0)]}, {}, "nothing can hop"),
        (mott() | {"particles": 3}, {}, "particles = 3: a cell holds at most 2"),
        (mott() | {"particles": None}, {}, "model.particles is missing"),
        (mott() | {"particles": 0.8}, {}, r"it would hold 3\.2.* multiple of 5 cells"),
        (chain("fermion", particles=0.5, onsite=[1.0]), {}, "model.couplings is missing"),
        (mott(), {"cells": 20}, "solver.cells = .20.: this needs about .* GB"),
        (SPINS, {"cells": [1000]}, "the limit is 2.52"),
        (SPINS, {"cells": [2, 2]}, "the lattice has 1 vector"),
        (kitaev((0, 0, 1)), {"cells": [[1, 1], [2, 2]]}, "holds no cell"),
        (kitaev((0, 0, 1)), {"cells": None, "sites": 8}, "no chain"),
        (SPINS, {"sites": 4}, "both give the size"),
        (SPINS, {"momentum": 0.3}, r"no such momentum. Use one of \[\[0.0\], \[0.25\]"),
        (SPINS, {"state": "+q"}, "letters are x, y, z"),
        (SPINS, {"state": "x"}, "a sign and the letter"),
        (SPINS, {"reduce_width": 2}, "reduce_width = 2.0: the lines are as narrow as 0.2"),
        (SPINS, {"sz": 0}, "does not conserve"),
        (mott(), {"sz": 0.5}, "no state of this cluster"),
        (SPINS, {"samples": 4}, "without model.temperature"),
        (SPINS, {"reduce": False, "reduce_cutoff": 0.01}, "would ignore"),
        (SPINS | {"temperature": 1}, {"cells": 20, "samples": 0}, "too large to diagonalise"),
        (SPINS | {"temperature": 1}, {"cells": 12, "reduce": True, "samples": 4}, "not stationary"),
        (SPINS | {"temperature": 1}, {"kind": "itebd", "cells": None}, "from the ground state"),
        (kitaev((0, 0, 1)), {"kind": "itebd", "cells": None}, "along 2 vectors"),
        (SPINS | {"terms": exchange(1, [0, 0], 0, 7)}, {"kind": "itebd", "cells": None}, "too far"),
        (SPINS, {"kind": "hartree-fock", "cells": None}, "one of fermions"),
    ],
)
def test_a_wrong_model_or_cluster_is_refused_with_its_cause(model, solver, words):
    model, solver = (
        {k: v for k, v in e.items() if v is not None} for e in (model, {"cells": 4} | solver)
    )
    with pytest.raises(SpecError, match=words):
        nrf.plan(make_spec(model, 1.0, solver=solver, response__eta=0.2))


def test_a_conjugate_may_stand_in_another_cell_or_order():
    for other in (term(0.5, "Sm Sp", [0, 0], 0, 1), term(0.5, "Sp Sm", [0, 0], 0, -1)):
        found = nrf.ground_state(
            {"model": SPINS | {"terms": [FLIP, other]}, "solver": {"cells": 4}}
        )
        assert found.energy == pytest.approx(-(2**0.5) / 4)  # the XX ring's two fermions


def test_a_term_that_meets_itself_round_the_cluster_must_stay_hermitian():
    model = SPINS | {"terms": [term(1, "Sx Sy", [0, 0], 0, 2), *zeeman((0, 0, 1), 1)]}
    with pytest.raises(SpecError, match="reaches round"):
        nrf.ground_state({"model": model, "solver": {"cells": 2}})
