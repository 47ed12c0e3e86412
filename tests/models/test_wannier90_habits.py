"""What wannier90.x does to centres, shifts and dipoles is undone, whichever files are at hand."""

import re
import shutil
from hashlib import blake2b
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import nrf
from nrf.core.releases import EarlierRun
from nrf.models.tight_binding.wannier90.files import read_matrices
from nrf.models.tight_binding.wannier90.seed import Seed
from nrf.models.tight_binding.wannier90.stencil import Stencil
from tests.crystals import built, by_formula, hop, outside, tight_binding, wannier, write_tb
from tests.helpers import error
from tests.wannier90_program import require_wannier90, wannierise

pytestmark = pytest.mark.medium

FCC = 2.7 * (1 - np.eye(3))
SHEET = np.array([[2.5, 0, 0], [1.25, 1.25 * 3**0.5, 0], [0, 0, 16]])
LATTICES = {
    "fcc": FCC,
    "bcc": 2 * (1 - 2 * np.eye(3)),
    "hexagonal": SHEET * [1.2, 1.2, 0.3],
    "monoclinic": np.array([[3, 0, 0], [0, 3.5, 0], [1.1, 0, 3.2]]),
    "triclinic": np.array([[3.0, 0.2, 0.0], [0.5, 3.3, 0.2], [0.2, -0.3, 3.6]]),
}
WITH_POSITION = [
    "_tb.dat",
    "_tb.dat .win",
    "_tb.dat .win .wout _wsvec.dat _centres.xyz",
    "_hr.dat _r.dat .wout",
]
WITHOUT_POSITION = ["_hr.dat .wout", "_hr.dat .win _centres.xyz _wsvec.dat"]
K = np.random.default_rng(0).normal(size=(10, 3))


@pytest.fixture(autouse=True)
def _installed():
    require_wannier90()


def crystal(vectors, orbitals, reach=3.0, seed=0):
    """An insulator with no symmetry, whose hoppings fall with distance."""
    rng, orbitals, hoppings = np.random.default_rng(seed), np.array(orbitals, float), []
    for m, n in zip(*np.triu_indices(len(orbitals), 1), strict=True):
        for cell in product(range(-2, 3), repeat=3):
            length = np.linalg.norm((cell + orbitals[n] - orbitals[m]) @ vectors)
            if length < reach:
                size = np.exp(-length / 1.5 + 2j * np.pi * rng.random()) * rng.uniform(0.5, 1)
                hoppings.append(hop(int(m), int(n), cell, size))
    onsite = [-2.5, *rng.uniform(1, 2, len(orbitals) - 1)]
    return tight_binding(vectors.tolist(), orbitals.tolist(), onsite, hoppings)


def zincblende(site=0.75):
    return crystal(FCC, [[0, 0, 0], [site] * 3])


def slab(height, buckling=0.05):
    return crystal(SHEET, [[0, 0, height], [1 / 3, 1 / 3, height + buckling]], reach=2.0)


def mixing(cell=(0, 0, 0), bands=2):
    """Mix the first orbital with the second in a cell, which gives the functions dipoles."""

    def at(point):
        generator = np.zeros((bands, bands), complex)
        generator[0, 1] = 0.3 * np.exp(2j * np.pi * point @ cell)
        return expm(generator - generator.conj().T)

    return at


def run(model, *more, **keys):
    wannierise(Path.cwd(), model, *more, atoms=model["orbitals"], **keys)


def only(endings, **keys):
    """Return the model of a folder that has only these of the files."""
    folder = Path(endings.replace(" ", "")).absolute()
    folder.mkdir(exist_ok=True)
    copies = [shutil.copy(f"case{ending}", folder) for ending in endings.split()]
    return wannier(copies[0], **keys)


def strengths(model, bands=None):
    """Return Σ_n v_0n v_n0 at some k, which no choice of functions changes."""
    lattice = built(model)
    states = np.linalg.eigh(lattice.hamiltonian(K))[1][..., :bands]
    v = np.array([states.conj().mT @ lattice.velocity(K, axis) @ states for axis in range(3)])
    return np.einsum("akn,bkn->kab", v[:, :, 0, 1:], v[:, :, 1:, 0])


def assert_all_give(model, sets, tolerance=2e-5):
    for endings in sets:
        assert error(strengths(only(endings)), strengths(model)) < tolerance, endings


@pytest.mark.parametrize("more", [[], ["guiding_centres = true"], ["use_ws_distance = false"]])
@pytest.mark.parametrize("points", [3, 4])
def test_a_centre_that_the_logarithm_wraps_is_found(points, more):
    run(zincblende(), *more, grid=(points,) * 3)
    assert not np.allclose(Seed(Path("case_tb.dat"), None, None).diagonal[1], 0.75 * FCC.sum(0))
    assert_all_give(zincblende(), WITH_POSITION + WITHOUT_POSITION)


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.parametrize("seed", range(2))
def test_any_crystal_comes_back_from_any_set_of_files(name, seed):
    rng = np.random.default_rng([seed, len(name)])
    # The second seed has its orbitals on the faces and in the middle of the cell.
    orbitals = [[0, 0.5, 1], [0.5, 0.5, 0.5], [1, 0, 0.5]] if seed else rng.uniform(0, 1, (3, 3))
    model = crystal(LATTICES[name], orbitals, seed=seed)
    run(model, "translate_home_cell = true", grid=(4 + seed,) * 3)
    assert_all_give(model, WITH_POSITION + WITHOUT_POSITION[:1])
    seed = Seed(Path("case_tb.dat"), None, None)
    own = Stencil.automatic(seed.mesh)
    assert np.array_equal(own.steps, seed.stencil.steps)
    assert np.allclose(own.weights, seed.stencil.weights, atol=1e-5)


def test_centres_that_were_translated_home_are_refused_without_the_log():
    model = crystal(LATTICES["hexagonal"], [[-0.1, 0.1, 0], [0.1, -0.1, 0.1], [0.1, 0.2, -0.1]])
    run(model, "translate_home_cell = true")
    assert_all_give(model, ["_hr.dat _centres.xyz .wout", "_hr.dat .win _centres.xyz .wout"])
    bare = only("_hr.dat _centres.xyz", lattice=model["lattice"])
    for refused in (only("_hr.dat .win _centres.xyz"), bare):
        with pytest.raises(nrf.SpecError, match=r"translate_home_cell.*Give model.centres"):
            built(refused)


def test_a_right_centre_is_not_given_up_for_a_bond_that_is_a_little_shorter():
    # On this mesh, the first function would be written the same if it lay nearer to the second.
    model = crystal(LATTICES["triclinic"], [[0.55, 0.82, 0.44], [0.81, 0.19, 0.62]])
    model["hoppings"] = [hop(0, 1, (0, 1, 0), 0.5), hop(0, 1, (0, 0, 0), 0.2j)]
    run(model, grid=(4, 4, 3))
    assert_all_give(model, WITH_POSITION + WITHOUT_POSITION)


def test_a_single_band_is_read():
    hoppings = [hop(0, 0, cell, -0.5) for cell in np.eye(3, dtype=int).tolist()]
    metal = {"filled_bands": None, "fermi_level": 0.0, "temperature": 0.1}
    model = tight_binding(FCC.tolist(), [[0.75] * 3], [0.0], hoppings, **metal)
    run(model, grid=(3, 3, 3))
    for endings in WITH_POSITION:
        found = built(only(endings, **metal))
        assert error(found.velocity(K, 0), built(model).velocity(K, 0)) < 1e-5


def test_centres_that_the_bonds_cannot_tell_apart_are_refused_until_something_does():
    # On a mesh of two, zincblende and its mirror image have the same H.
    model = zincblende(0.25)
    run(model, grid=(2, 2, 2))
    with pytest.raises(nrf.SpecError, match=r"bonds fit both.*Give model.centres"):
        built(only("_tb.dat"))
    assert_all_give(model, ["_tb.dat .win"])
    given = only("_tb.dat", centres=[[0, 0, 0], [1.3, 1.4, 1.3]])
    assert error(strengths(given), strengths(model)) < 2e-5
    with pytest.raises(nrf.SpecError, match="rules out"):
        built(only("_tb.dat", centres=[[0, 0, 0], [1.3, 0.4, 1.3]]))


@pytest.mark.parametrize("cell", [(0, 0, 0), (-1, 0, 0)])
@pytest.mark.parametrize("height", [0.0, 0.33, 0.475, 0.9])
def test_the_dipoles_of_a_slab_do_not_depend_on_its_height(height, cell):
    run(slab(height), grid=(7, 7, 1), mixing=mixing(cell))
    assert_all_give(slab(height), WITH_POSITION, 1e-4)
    assert built(only("_tb.dat", dimension=2)).dimension == 2
    assert error(strengths(only("_tb.dat", position="uncorrected")), strengths(slab(height))) > 1e-3


def test_the_dipoles_of_a_bulk_crystal_with_a_wrapped_centre_are_restored():
    model = crystal(FCC, [[0.6] * 3, [0.85] * 3])
    run(model, grid=(4, 4, 4), mixing=mixing())
    assert_all_give(model, WITH_POSITION, 1e-4)


def test_a_flat_slab_on_the_cut_needs_no_position_matrix():
    run(slab(0.5, 0.0), grid=(6, 6, 1))
    assert_all_give(slab(0.5, 0.0), WITH_POSITION + WITHOUT_POSITION)


def test_dipoles_that_the_files_have_lost_are_refused_for_their_components_alone():
    model = slab(0.225)  # its middle is at a quarter of the cell, where cos(b·r) = 0
    run(model, grid=(6, 6, 1), mixing=mixing())
    keys = {"response__eta": 0.4, "solver__nk": 4}
    with pytest.raises(nrf.SpecError, match=r"dipoles along z.*model.position"):
        by_formula(only("_tb.dat"), 3.0, response__components="zz", **keys)
    assert error(*(by_formula(each, 3.0, **keys).chi for each in (only("_tb.dat"), model))) < 1e-2


def test_functions_that_leave_out_other_bands_get_nearer_to_their_crystal():
    rng = np.random.default_rng(1)
    sites = np.array([[0.5, 0.5, 0.1], [0.85, 0.85, 0.13]])[[0, 0, 1, 0, 1, 0, 1]]
    model = crystal(SHEET, sites + rng.normal(size=(7, 3)) * [0.15, 0.15, 0.02], reach=2.5)
    model["onsite"] = [-3.0, -1.0, -0.5, 2.5, 3.0, 3.5, 3.0]
    run(model, grid=(8, 8, 1), mixing=lambda point: np.eye(7)[:, :3] + 0.3 * np.eye(7, 3, 1))
    plain, restored = (
        error(strengths(only("_tb.dat", position=each)), strengths(model, 3))
        for each in ("uncorrected", "full")
    )
    assert restored < plain / 4


def rewritten(name, change):
    Path(name).write_text("\n".join(change(Path(name).read_text().splitlines())) + "\n")


def test_files_saved_on_windows_and_a_log_in_bohr_are_read_alike():
    model = crystal(FCC, [[0.6] * 3, [0.85] * 3])
    run(model, "length_unit = bohr", mixing=mixing())
    for path in Path.cwd().glob("case*"):
        if path.suffix in (".dat", ".win", ".wout", ".xyz"):
            path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert_all_give(model, WITH_POSITION, 1e-4)


def test_the_diagonal_of_version_2_is_not_taken_for_the_centres():
    """Its `_r.dat` has no count of cells, and i Σ w b M on the diagonal: for points, sin(b·τ)/b."""
    model = slab(0.33)
    run(model, grid=(6, 6, 1))
    table = Path("case.wout").read_text().split("b_k Vectors")[1].splitlines()[4:12]
    *b, w = np.array([line.strip(" |").split()[1:] for line in table], float).T
    sines = (w * np.sin(model["orbitals"] @ SHEET @ b)) @ np.transpose(b)

    def as_version_2(lines):
        for line in lines[:2] + lines[3:]:
            if found := re.match(r" +0 +0 +0 +(\d) +\1", line):
                line = found[0] + "".join(f"{x:12.6f}{0:12.6f}" for x in sines[int(found[1]) - 1])
            yield line

    rewritten("case_r.dat", as_version_2)
    assert_all_give(model, ["_hr.dat _r.dat .wout", "_hr.dat _r.dat .win _centres.xyz"])
    with pytest.raises(nrf.SpecError, match=r"2\.1.*Give model.centres"):
        built(only("_hr.dat _r.dat .win"))


def test_shifts_that_are_built_in_are_not_applied_again():
    model = zincblende()
    run(model, "guiding_centres = true")
    lattice = built(only("_hr.dat .wout _wsvec.dat"))
    cells = np.array(list(product(range(-3, 4), repeat=3)))
    hoppings = dict(zip(map(tuple, lattice.cells), lattice.hoppings, strict=True))
    lines = ["expanded", "2", str(len(cells)), " 1" * len(cells)]
    for cell, n, m in product(map(tuple, cells), range(2), range(2)):
        value = hoppings[cell][m, n] if cell in hoppings else 0j
        lines.append("{} {} {} {} {} {} {}".format(*cell, m + 1, n + 1, value.real, value.imag))
    rewritten("case_hr.dat", lambda _: lines)
    rewritten("case_wsvec.dat", lambda old: [f"{old[0]}  write_ndegen_applied=.true.", *old[1:]])
    assert_all_give(model, ["_hr.dat .wout _wsvec.dat", WITHOUT_POSITION[1]])


def test_a_position_matrix_that_is_hermitian_already_is_left_alone():
    model = slab(0.33)
    run(model, grid=(7, 7, 1), mixing=mixing((-1, 0, 0)))
    lattice, matrices = built(only("_tb.dat")), read_matrices(Path("case_tb.dat"))
    position = np.zeros((len(matrices.cells), 3, 2, 2), complex)
    for cell, dipoles in zip(lattice.cells, lattice.dipoles.swapaxes(0, 1), strict=True):
        position[(matrices.cells == cell).all(axis=1)] = dipoles
    position[~matrices.cells.any(axis=1)] += [np.diag(x) for x in lattice.centres.T]
    elements = np.concatenate([matrices.elements[:, :1], position], axis=1)
    write_tb("case_tb.dat", SHEET, dict(zip(map(tuple, matrices.cells), elements, strict=True)))
    weights = " ".join(str(int(each)) for each in matrices.weights)
    rewritten("case_tb.dat", lambda lines: [*lines[:6], weights, *lines[7:]])
    assert_all_give(model, ["_tb.dat .win"], 1e-4)


def faults(model):
    keys = {key: value for key, value in model.items() if key != "kind"}
    # Release 0.2 joined two hashes, of which the first covers the file, its .win and its shifts.
    first = blake2b(Path(model["file"]).read_bytes(), digest_size=12)
    for ending in (".win", "_centres.xyz", "_wsvec.dat"):
        if (path := Path(model["file"]).with_name(f"case{ending}")).exists():
            first.update(ending.encode() + path.read_bytes())
    Path("spec.toml").touch()
    stored = nrf.models.Wannier90(**keys, fingerprint=f"{first.hexdigest()}+0")
    return " ".join(
        stored.known_faults(EarlierRun((0, 2), {"response.components": ["xx"]}, Path()))
    )


def test_an_earlier_run_is_called_spoilt_only_if_it_was():
    run(zincblende(), "guiding_centres = true")
    assert "centres into the wrong places" in faults(only("_tb.dat .win _wsvec.dat"))
    assert "bonds too long" in faults(only("_hr.dat .wout"))
    assert not faults(only("_hr.dat .wout _wsvec.dat"))
    run(slab(0.475), grid=(6, 6, 1))
    assert not faults(only("_tb.dat _wsvec.dat"))
    run(slab(0.475), grid=(6, 6, 1), mixing=mixing())
    assert "dipoles" in faults(only("_tb.dat _wsvec.dat"))


def test_the_correction_does_not_break_the_symmetry_of_a_real_sheet():
    def anisotropy(position):
        model = wannier(outside("wannier90/hBN/hBN_tb.dat"), 4, dimension=2, position=position)
        keys = {"response__components": ["xx", "yy"], "response__eta": 0.5, "solver__nk": 24}
        result = by_formula(model, np.arange(0.5, 14, 0.5), **keys)
        return error(*result.convert("susceptibility").chi)

    assert anisotropy("full") < anisotropy("uncorrected")


def test_dipoles_that_are_lost_along_a_wire_spoil_those_across_it():
    """On 8 points, but not on 7, the steps in k run along the wire and across it at once."""
    model = crystal(np.diag([3.0, 12.0, 12.0]), [[0.1, 0.45, 0.5], [0.5, 0.55, 0.56]])
    keys = {"response__eta": 0.4, "solver__nk": [8, 1, 1], "response__components": "zz"}
    run(model, grid=(7, 1, 1), mixing=mixing())
    assert error(*(by_formula(each, 3.0, **keys).chi for each in (only("_tb.dat"), model))) < 1e-3
    run(model, grid=(8, 1, 1), mixing=mixing())
    with pytest.raises(nrf.SpecError, match="dipoles along z"):
        by_formula(only("_tb.dat"), 3.0, **keys)


def test_a_first_line_and_a_win_that_disagree_on_the_mesh_are_refused():
    bonds = {(x, 0, 0): np.zeros((4, 2, 2)) for x in (-1, 0, 1)}
    bonds[0, 0, 0][0] = [[-1, 0.5], [0.5, 1]]
    bonds[1, 0, 0][0, 0, 1] = bonds[-1, 0, 0][0, 1, 0] = 0.3
    path = write_tb("list_tb.dat", 3 * np.eye(3), bonds)
    path.write_text(path.read_text().replace("a test", "written on  1Jan2026 at 10:00:00"))
    Path("list.win").write_text("mp_grid = 12 1 1\n")
    with pytest.raises(nrf.SpecError, match=r"mesh of \[3, 1, 1\].*mp_grid"):
        by_formula(wannier(path), 1.0, response__eta=0.4)
