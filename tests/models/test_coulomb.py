"""The screened potential: its special functions, and that nothing in it follows the cell."""

import shutil
import tomllib
from itertools import product
from pathlib import Path

import mpmath
import numpy as np
import pytest

import nrf
from nrf.models.tight_binding.interactions import COULOMB, struve_less_neumann
from nrf.models.tight_binding.primitive import inner_radius, lattice_constant
from tests.crystals import built, wannier, write_wannier
from tests.helpers import ROOT, compute, error, make_spec
from tests.many_body import hop
from tests.mean_fields import HBN

DIMERS = {
    "kind": "tight-binding",
    "lattice": [[3.6]],
    "orbitals": [[0.0], [0.5]],
    "hoppings": [hop(0, 1, [0], -1.6), hop(1, 0, [1], -0.5)],
    "filled_bands": 1,
    "spin_factor": 2,
}
BLENDE = {
    "kind": "tight-binding",
    "lattice": (2.7 - 2.7 * np.eye(3)).tolist(),
    "orbitals": [[0.0] * 3, [0.25] * 3],
    "onsite": [-2.0, 2.0],
    "hoppings": [hop(0, 1, cell, -0.6) for cell in -np.eye(4, 3, dtype=int)],
    "filled_bands": 1,
    "spin_factor": 2,
}


def in_cell(model, edges):
    """Return the same crystal in the cell whose edges are these rows of lattice vectors."""
    edges = np.array(edges)
    inverse = np.linalg.inv(edges)
    count = len(model["orbitals"])

    def split(cell):
        whole = np.floor(cell @ inverse + 1e-9).astype(int)
        return whole, tuple((cell - whole @ edges).tolist())

    homes = sorted({split(np.array(cell))[1] for cell in product(range(4), repeat=len(edges))})
    hoppings = []
    for (number, home), each in product(enumerate(homes), model["hoppings"]):
        whole, other = split(np.add(home, each["cell"]))
        to = count * homes.index(other) + each["to"]
        hoppings.append(hop(count * number + each["from"], to, whole, each["amplitude"]))
    return model | {
        "lattice": (edges @ model["lattice"]).tolist(),
        "orbitals": [(np.add(h, x) @ inverse).tolist() for h in homes for x in model["orbitals"]],
        "onsite": model.get("onsite", [0.0] * count) * len(homes),
        "hoppings": hoppings,
        "filled_bands": model["filled_bands"] * len(homes),
    }


def test_the_special_functions_agree_with_mpmath():
    zeros = [float(mpmath.findroot(lambda x: mpmath.struveh(0, x), x)) for x in (22.9, 25.8, 29.2)]
    x = np.concatenate([np.geomspace(1e-12, 1e8, 41), zeros])
    with mpmath.workdps(40):
        right = [float(mpmath.struveh(0, each) - mpmath.bessely(0, each)) for each in x]
    assert struve_less_neumann(x) == pytest.approx(right, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("model", "constant"),
    [(DIMERS, 3.6), (HBN, 2.5), (BLENDE, 2.7 * 2**0.5)],
    ids=["chain", "sheet", "bulk"],
)
def test_the_lattice_constant_is_that_of_the_primitive_cell(model, constant):
    random = np.random.default_rng(5)
    dimension = len(model["lattice"])
    for _ in range(6):
        shear = np.eye(dimension, dtype=int) + np.triu(random.integers(-2, 3, [dimension] * 2), 1)
        other = in_cell(model, shear.T @ np.diag(random.integers(1, 3, dimension)) @ shear)
        turn = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
        other["lattice"] = (other["lattice"] @ turn).tolist()
        # The centres of equivalent Wannier functions scatter a little.
        scatter = random.normal(size=np.shape(other["orbitals"])) * 3e-4
        other["orbitals"] = (other["orbitals"] + scatter @ np.linalg.inv(other["lattice"])).tolist()
        assert lattice_constant(built(other)) == pytest.approx(constant, rel=1e-9)


def test_a_superstructure_has_its_own_lattice_constant():
    doubled = in_cell(DIMERS, [[2]]) | {"onsite": [0.3, 0.0, -0.3, 0.0]}
    assert lattice_constant(built(doubled)) == pytest.approx(7.2)


def test_the_default_cutoff_is_that_of_the_periodic_crystal():
    for edges in (np.eye(2, dtype=int), [[1, 0], [3, 1]]):
        radius = inner_radius(built(in_cell(HBN, edges)), (12, 12))
        assert radius == pytest.approx(12 * 2.5 * 3**0.5 / 4, rel=1e-5)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "coulomb", "nk", "edges", "other_nk"),
    [
        (DIMERS | {"onsite": [0.5, -0.5]}, {"epsilon": 7.0}, [12], [[3]], [4]),
        (HBN, {"r0": 14.0}, [6, 6], [[1, 0], [2, 1]], [6, 6]),
        (HBN, {"r0": 14.0}, [6, 6], [[2, 0], [1, 1]], [3, 6]),
        (BLENDE, {"epsilon": 9.0}, [4, 4, 4], [[2, 0, 0], [0, 1, 0], [0, 1, 1]], [2, 4, 4]),
    ],
    ids=["tripled chain", "sheared sheet", "rectangular sheet", "bulk"],
)
def test_the_second_harmonic_does_not_depend_on_the_cell(model, coulomb, nk, edges, other_nk):
    def chi(model, nk, out):
        name = "xyz" if len(nk) == 3 else "xxx"
        spec = make_spec(model | {"coulomb": coulomb}, [1.0, 2.5], "omega1", response__eta=1.0)
        spec["response"] |= {"components": [name], "tolerance": 1e-4}
        return compute(spec | {"solver": {"nk": nk}}, out).chi

    assert error(chi(in_cell(model, edges), other_nk, "other"), chi(model, nk, "own")) < 1e-4


@pytest.mark.medium
def test_the_resolved_spec_states_the_default_and_the_run_goes_on():
    model = in_cell(DIMERS, [[2]]) | {"coulomb": {"epsilon": 7.0}}
    spec = make_spec(model, 1.0, response__eta=2.0, solver__nk=4)
    first = nrf.run(spec, out="run", workers=1, converge=False)
    resolved = tomllib.loads(Path("run/spec.toml").read_text())
    assert resolved["model"]["coulomb"]["onsite"] == pytest.approx(COULOMB / (7.0 * 3.6))
    assert nrf.run(spec, out="run", workers=1, converge=False).done == first.done
    assert (
        "onsite" not in tomllib.loads(Path("run/spec.given.toml").read_text())["model"]["coulomb"]
    )


def test_it_does_so_for_the_files_of_wannier90():
    file, _ = write_wannier(".", in_cell(HBN, [[2, 0], [1, 1]]))
    model = wannier(file, 2, dimension=2, spin_factor=2, coulomb={"epsilon": 9.0})
    resolved = nrf.plan(make_spec(model, 1.0, response__eta=2.0, solver__nk=4)).spec
    assert resolved["model"]["coulomb"]["onsite"] == pytest.approx(COULOMB / (9.0 * 2.5), rel=1e-5)


def test_an_earlier_run_that_took_the_default_from_its_cell_says_so():
    shutil.copytree(ROOT / "tests/solvers/spoilt/doubled-cell", "run")
    assert "took model.coulomb.onsite = 0.2857 from" in nrf.load("run").warnings[0]
    with pytest.raises(nrf.SpecError, match=r"that of the crystal is 0.5714.*cannot be extended"):
        nrf.run("run/spec.toml", out="run")
