"""Files that wannier90.x itself writes, for a made-up crystal whose χ is known without them."""

import os
import shutil
import subprocess
from itertools import product

import numpy as np
import pytest

from tests.crystals import bloch_matrix, by_formula, hop, tight_binding, wannier
from tests.helpers import compute, error, make_spec

# Triclinic, and with no symmetry at all. On a mesh of four, the hopping to the cell (2, 0, 0)
# cannot be told from one to (−2, 0, 0). Only `_wsvec.dat` says that the shorter bond is meant.
CRYSTAL = tight_binding(
    [[2.0, 0.1, 0.0], [0.3, 2.2, 0.1], [0.1, -0.2, 2.4]],
    [[-0.2, 0.05, 0.0], [0.25, 0.1, -0.1], [0.0, -0.2, 0.2]],
    [-1.5, 0.9, 1.6],
    [
        hop(0, 1, (0, 0, 0), 0.4 + 0.1j),
        hop(1, 0, (1, 0, 0), -0.3),
        hop(1, 0, (2, 0, 0), 0.1 - 0.15j),
        hop(0, 2, (0, 0, 0), 0.25j),
        hop(0, 2, (0, 1, 0), 0.35 - 0.1j),
        hop(2, 0, (0, 0, 1), 0.2 + 0.1j),
        hop(1, 2, (0, 0, 0), 0.2),
        hop(1, 1, (1, 0, 0), 0.1 + 0.05j),
        hop(2, 1, (0, -1, 1), 0.15),
    ],
)
MESH = 4


def block(name, rows):
    return [f"begin {name}", *(" ".join(f"{x:.12f}" for x in row) for row in rows), f"end {name}"]


def write(path, lines):
    path.write_text("\n".join(lines) + "\n")


def parts(value):
    return f"{value.real:.14f} {value.imag:.14f}"


def wannierise(folder, model, *more, grid=(MESH,) * 3, atom="0 0 0"):
    """Do the part of a DFT code for a model of point-like orbitals, and run Wannier90 on it."""
    vectors, bands = np.array(model["lattice"]), len(model["orbitals"])
    points = np.array(list(np.ndindex(grid))) / grid
    reciprocal, centres = 2 * np.pi * np.linalg.inv(vectors).T, model["orbitals"] @ vectors
    energies, states = np.linalg.eigh([bloch_matrix(model, k) for k in points @ reciprocal])

    def wannier90(*options):
        done = subprocess.run(
            ["wannier90.x", *options, "case"], cwd=folder, capture_output=True, text=True
        )
        # It can end with status 0 after an error.
        errors = [path.read_text() for path in folder.glob("*.werr")]
        assert done.returncode == 0 and not errors, (done.stdout, done.stderr, errors)

    # The projections are the orbitals themselves, which are as localised as can be.
    settings = [f"num_wann = {bands}", "num_iter = 0", "mp_grid = {} {} {}".format(*grid), *more]
    settings += [f"{key} = true" for key in ("write_hr", "write_tb", "write_xyz", "write_rmn")]
    settings += ["begin atoms_frac", f"H {atom}", "end atoms_frac"]
    settings += [*block("unit_cell_cart", vectors)[:-1], "end_unit_cell_cart"]
    write(folder / "case.win", settings + block("kpoints", points))
    wannier90("-pp")
    listed = (folder / "case.nnkp").read_text().split("begin nnkpts")[1].split("end nnkpts")[0]
    count, *numbers = map(int, listed.split())

    overlaps = ["overlaps", f"{bands} {len(points)} {count}"]
    for here, there, *wrap in np.reshape(numbers, (-1, 5)):
        # `bloch_matrix` has the phase of the whole bond, so its states are the periodic parts.
        phases = np.exp(-1j * centres @ (wrap @ reciprocal))
        overlap = states[here - 1].conj().T @ (phases[:, None] * states[there - 1])
        overlaps += [" ".join(map(str, (here, there, *wrap))), *map(parts, overlap.T.flat)]
    write(folder / "case.mmn", overlaps)

    projections = ["projections", f"{bands} {len(points)} {bands}"]
    for j, n, m in product(range(len(points)), range(bands), range(bands)):
        value = states[j, n, m].conj() * np.exp(-1j * centres[n] @ (points[j] @ reciprocal))
        projections.append(f"{m + 1} {n + 1} {j + 1} {parts(value)}")
    write(folder / "case.amn", projections)
    levels = [f"{m + 1} {j + 1} {energy:.14f}" for (j, m), energy in np.ndenumerate(energies)]
    write(folder / "case.eig", levels)
    wannier90()


@pytest.fixture(scope="module", autouse=True)
def _installed():
    if not shutil.which("wannier90.x"):
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("wannier90.x is not installed; Debian's package wannier90 has it")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wannier90")
    wannierise(folder, CRYSTAL)
    return folder


def responses(model, folder):
    """Return χ¹ and χ², on a mesh that has only Γ in common with Wannier90's."""
    last, keys = [-2.0, 1.0, 2.5, 3.5], {"response__eta": 0.5, "solver__nk": 3}
    first = make_spec(model, last, response__components=["xx", "yx", "zy", "xz"], **keys)
    second = make_spec(model, 2.1, last, response__components=["xxx", "zxy", "yzx"], **keys)
    return [compute(spec, f"{folder}{order}").chi for order, spec in enumerate((first, second), 1)]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return responses(CRYSTAL, tmp_path_factory.mktemp("crystal") / "run")


@pytest.mark.medium
@pytest.mark.parametrize(
    ("file", "position"),
    [(file, each) for file in ("case_hr.dat", "case_tb.dat") for each in ("centres", "full")],
)
def test_its_files_give_the_response_of_the_model(written, expected, file, position):
    # The mesh holds every hopping, and the overlaps of point-like orbitals give their positions
    # exactly. That leaves the printed digits, of which `_hr.dat` has the fewest: six decimals.
    first, second = responses(wannier(written / file, position=position), "run")
    assert error(first, expected[0]) < 1e-5 and error(second, expected[1]) < 1e-5


def test_the_model_needs_the_wsvec_file(written, expected, caplog):
    shutil.copytree(written, "copy", ignore=shutil.ignore_patterns("*_wsvec.dat"))
    found, _ = responses(wannier("copy/case_hr.dat"), "run")
    assert error(found, expected[0]) > 0.01 and "leaves use_ws_distance on" in caplog.text


def conductivity(model, **keys):
    keys = {"response__components": ["xx", "yx", "zy", "zz"], "solver__nk": 3} | keys
    return by_formula(model, [1.0, 2.5, 3.5], response__eta=0.5, **keys).chi


def without(*endings):
    for ending in endings:
        os.remove(f"case{ending}")  # noqa: PTH107


PATH = ["begin kpoint_path", "G 0 0 0 X 0.5 0 0", "end kpoint_path"]
TRANSPORT = ["transport = true", "one_dim_axis = y", "tran_win_min = 0", "tran_win_max = 0.1"]


@pytest.mark.medium
@pytest.mark.parametrize("unit", ["ang", "bohr"])
def test_the_log_alone_gives_the_lattice_and_centres_that_were_not_moved(tmp_path, unit):
    wannierise(tmp_path, CRYSTAL, "translate_home_cell = true", f"length_unit = {unit}")
    for gone in (["_r.dat"], [".win", "_centres.xyz"]):
        without(*gone)
        assert error(conductivity(wannier("case_hr.dat")), conductivity(CRYSTAL)) < 1e-5


@pytest.mark.parametrize(
    "more",
    [
        ["bands_plot = true", "bands_plot_mode = cut", *PATH],
        ["bands_plot = true", "bands_plot_mode = cut", "translation_centre_frac = 0 .5 .6", *PATH],
        TRANSPORT,
    ],
    ids=["cut", "cut, about a point", "transport"],
)
@pytest.mark.slow
def test_functions_that_wannier90_moved_are_moved_back(tmp_path, more):
    # Transport needs a lattice vector along an axis, and the others across it.
    model = CRYSTAL | {"lattice": [[2.0, 0, 0.3], [0, 2.2, 0], [0.1, 0, 2.4]]}
    wannierise(tmp_path, model, *more, atom="0.4 0.4 0")
    for gone in ([], [".wout"], ["_r.dat"]):
        without(*gone)
        for file in ("case_tb.dat", "case_hr.dat"):
            assert error(conductivity(wannier(file)), conductivity(model)) < 1e-5
    without(".win", "_wsvec.dat")
    assert error(conductivity(wannier("case_tb.dat")), conductivity(model)) > 0.1


@pytest.mark.medium
@pytest.mark.parametrize("heights", [(0.47, 0.53, 0.5), (0.5, 0.5, 0.5), (0.95, 1.02, 1.0)])
def test_a_slab_may_lie_anywhere_in_its_cell(tmp_path, heights):
    hoppings = [each for each in CRYSTAL["hoppings"] if not each["cell"][2]]
    orbitals = [[x, y, z] for (x, y, _), z in zip(CRYSTAL["orbitals"], heights, strict=True)]
    model = CRYSTAL | {"hoppings": hoppings, "orbitals": orbitals}
    model["lattice"] = [[2.0, 0.1, 0], [0.3, 2.2, 0], [0, 0, 16.0]]
    wannierise(tmp_path, model, "search_shells = 200", grid=(MESH, MESH, 1))
    expected = conductivity(model)
    for gone in ([], [".wout", "_centres.xyz"]):
        without(*gone)
        assert error(conductivity(wannier("case_tb.dat", dimension=2)), 16 * expected) < 1e-5
