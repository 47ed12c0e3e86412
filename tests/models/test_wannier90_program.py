"""Files that wannier90.x itself writes, for a made-up crystal whose χ is known without them."""

import shutil
from pathlib import Path

import pytest

import nrf
from tests.crystals import by_formula, hop, tight_binding, wannier
from tests.helpers import compute, error, make_spec
from tests.wannier90_program import require_wannier90, wannierise

# Triclinic, and with no symmetry at all. On a mesh of four, the hopping to the cell (2, 0, 0)
# cannot be told from one to (−2, 0, 0). The shorter bond is meant.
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


@pytest.fixture(scope="module", autouse=True)
def _installed():
    require_wannier90()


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


def test_a_missing_wsvec_file_is_rebuilt(written, expected):
    shutil.copytree(written, "copy", ignore=shutil.ignore_patterns("*_wsvec.dat"))
    found, _ = responses(wannier("copy/case_hr.dat"), "run")
    assert error(found, expected[0]) < 1e-5


def conductivity(model, **keys):
    keys = {"response__components": ["xx", "yx", "zy", "zz"], "solver__nk": 3} | keys
    return by_formula(model, [1.0, 2.5, 3.5], response__eta=0.5, **keys).chi


def without(*endings):
    for ending in endings:
        Path(f"case{ending}").unlink()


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
    wannierise(tmp_path, model, *more, atoms=[[0.4, 0.4, 0]])
    for gone in ([], [".wout"], ["_r.dat"]):
        without(*gone)
        for file in ("case_tb.dat", "case_hr.dat"):
            assert error(conductivity(wannier(file)), conductivity(model)) < 1e-5
    without(".win", "_wsvec.dat")
    with pytest.raises(nrf.SpecError, match="moved to other cells"):
        conductivity(wannier("case_tb.dat"))


@pytest.mark.medium
@pytest.mark.parametrize("heights", [(0.47, 0.53, 0.5), (0.5, 0.5, 0.5), (0.95, 1.02, 1.0)])
def test_a_slab_may_lie_anywhere_in_its_cell(tmp_path, heights):
    hoppings = [each for each in CRYSTAL["hoppings"] if not each["cell"][2]]
    orbitals = [[x, y, z] for (x, y, _), z in zip(CRYSTAL["orbitals"], heights, strict=True)]
    model = CRYSTAL | {"hoppings": hoppings, "orbitals": orbitals}
    model["lattice"] = [[2.0, 0.1, 0], [0.3, 2.2, 0], [0, 0, 16.0]]
    wannierise(tmp_path, model, "search_shells = 200", grid=(4, 4, 1))
    expected = conductivity(model)
    for gone in ([], [".wout", "_centres.xyz"]):
        without(*gone)
        assert error(conductivity(wannier("case_tb.dat", dimension=2)), 16 * expected) < 1e-5
