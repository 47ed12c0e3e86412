"""The Wannier90 readers, on files that the tests write, and on real ones if at hand."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import nrf
from nrf.core.numbers import numbers
from nrf.models.tight_binding.crystal import indirect_gap
from nrf.models.tight_binding.wannier90 import sources
from nrf.models.tight_binding.wannier90.companions import BOHR
from nrf.models.tight_binding.wannier90.files import read_matrices
from tests.crystals import (
    OBLIQUE,
    as_others_read,
    built,
    by_formula,
    honeycomb,
    outside,
    random_model,
    read_table,
    sum_over_states,
    table_values,
    wannier,
    write_tb,
    write_wannier,
)
from tests.helpers import cli, compute, error, make_spec

LAST = np.linspace(-3, 3, 13)
MIXING = expm(1j * np.array([[0, 0.5, 0.2j], [0.5, 0.3, 0.7], [-0.2j, 0.7, 0]]))
SOLID = random_model(3, 3, 3)


@pytest.fixture
def files(tmp_path):
    return write_wannier(tmp_path, SOLID)


def distance(lattice, other):
    k = np.random.default_rng(0).normal(size=(5, 3))
    return max(error(lattice.hamiltonian(k, a), other.hamiltonian(k, a)) for a in ([], [0], [1, 2]))


def edit(path, change):
    path = Path(path)
    path.write_bytes(change(path.read_text()).encode())


def test_both_layouts_give_the_model_that_was_written(files):
    tb, hr = files
    assert distance(built(wannier(tb)), built(SOLID)) < 1e-10
    assert distance(built(wannier(hr)), built(SOLID)) < 2e-5  # six decimals


@pytest.mark.medium
@pytest.mark.parametrize("damping", [{"response__eta": 0.3}, {"solver__gamma": 0.3}])
def test_the_full_position_matrix_undoes_a_mixing_of_the_orbitals(tmp_path, damping):
    tb, _ = write_wannier(tmp_path, OBLIQUE, MIXING, third=(0, 0, 0))
    keys = {"response__components": ["xxy", "yxx"], "solver__nk": 5} | damping
    plain, full, centres = (
        compute(make_spec(model, 2.1, LAST.tolist(), **keys), f"run{j}").chi
        for j, model in enumerate([OBLIQUE, wannier(tb), wannier(tb, position="centers")])
    )
    assert error(full, plain) < 1e-4 and error(centres, plain) > 0.1
    assert nrf.compare_perturbative("run1").max_error < 1e-3
    assert (
        nrf.models.Wannier90.from_table(
            {key: value for key, value in wannier(tb).items() if key != "kind"}
        )
        .summary()
        .endswith("full position matrix")
    )


@pytest.mark.medium
def test_a_slab_is_per_volume_unless_it_is_called_two_dimensional(tmp_path):
    tb, _ = write_wannier(tmp_path, OBLIQUE)
    sheet = sum_over_states(OBLIQUE, 4, "xx", LAST + 0.3j)
    for keys, height in (({}, 10), ({"dimension": 2}, 1)):
        spec = make_spec(wannier(tb, **keys), LAST.tolist(), response__eta=0.3, solver__nk=4)
        assert error(height * compute(spec, f"run{height}").chi[0], sheet) < 1e-3


@pytest.mark.medium
def test_a_run_says_how_it_couples_and_needs_no_file_afterwards(tmp_path):
    Path("data").mkdir()
    write_wannier(tmp_path / "data", OBLIQUE, third=(0, 0, 0))
    Path("data/sheet.toml").write_text(
        '[model]\nkind = "wannier90"\nfile = "case_tb.dat"\nfilled_bands = 1\n'
        "spin_factor = 2\n[response]\norder = 1\nomega1 = [1.0, 2.0, 3.0]\neta = 0.4\n"
    )
    assert "couples through the full position matrix" in cli("run", "data/sheet.toml").err
    assert "0 evolutions to run" in cli("run", "runs/sheet/spec.toml").err
    edit("data/case_tb.dat", lambda text: text.replace("a test", "edited"))
    for command in (("run", "data/sheet.toml"), ("compare-perturbative", "runs/sheet")):
        assert cli(*command).code == 2
    shutil.rmtree("data")
    shutil.move("runs/sheet", "moved")
    si = ("--quantity", "conductivity", "--units", "si")
    assert cli("assemble", "moved").code == cli("plot", "moved", *si).code == 0
    assert cli("export", "moved", "--csv", "sigma.csv", *si).code == 0
    heading, _ = read_table("sigma.csv")
    assert "re and im in S;" in heading and "full position matrix" in heading


def test_wsvec_shares_each_element_among_its_cells(tmp_path):
    # On a mesh of two, Wannier90 folds the hoppings to ±1 into one cell.
    Path("chain_hr.dat").write_text(
        "\n2\n2\n1 1\n"
        + "".join(
            f"{r} 0 0 {m} {n} {(m == n) * (-1.6 if r else 4.0 * m)} 0.0\n"
            for r, n, m in product((0, 1), (1, 2), (1, 2))
        )
    )
    shifts = {0: "1\n0 0 0\n", 1: "2\n0 0 0\n-2 0 0\n"}
    Path("chain_wsvec.dat").write_text(
        "## written\n"
        + "".join(f"{r} 0 0 {m} {n}\n{shifts[r]}" for r, m, n in product((0, 1), (1, 2), (1, 2)))
    )
    Path("chain.win").write_text(
        "! translate_home_cell = true\nBegin : Unit_Cell_Cart # here\n Bohr\n"
        "2.d0 0 0\n0 9 0 ! b\n0, 0, 9\nEND unit_cell_cart\n"
    )
    Path("chain_centres.xyz").write_text("2\n\nX 0 0 0\nX 0.5 0 0\n")
    k = np.array([[0.4, 0.1, 0.2]])
    energies = np.linalg.eigvalsh(built(wannier(tmp_path / "chain_hr.dat")).hamiltonian(k))
    assert energies[0] == pytest.approx(np.array([4, 8]) - 1.6 * np.cos(0.4 * 2 * BOHR))


@pytest.mark.medium
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text.rstrip(),
        lambda text: text.replace("\n", "\n\n").replace("    ", "\t"),
        lambda text: text.replace("a test", "").replace("E", "d"),
        lambda text: text.replace("0.000000000000E+00", "0.12345678-100"),
        lambda text: re.sub(r"(\.\S+) +-", r"\1-", text),
        lambda text: text.replace("\n", " ! 3 more\n", 8) + "! the end",
    ],
)
@pytest.mark.parametrize("which", [0, 1])
def test_untidy_files_are_read_alike(files, change, which):
    before = read_matrices(files[which])
    edit(files[which], change)
    after = read_matrices(files[which])
    assert (after.cells == before.cells).all() and error(after.elements, before.elements) < 1e-15


def test_numbers_that_fill_their_columns_are_parted():
    Path("wide_hr.dat").write_text("\n1\n1\n1\n    0    0    0    1    112345.67890110000.000001\n")
    assert read_matrices(Path("wide_hr.dat")).elements.item() == 12345.678901 + 10000.000001j


@given(st.lists(st.floats(-1e200, 1e200), min_size=1, max_size=4), st.sampled_from("EDed"))
def test_any_fortran_number_is_read(values, letter):
    words = [f"{value:.17E}".split("E") for value in values]
    line = " ".join(base + letter * (len(power) == 3) + power for base, power in words)
    assert numbers(line) == values


@pytest.mark.medium
@pytest.mark.parametrize("which", [0, 1])
def test_a_file_cut_anywhere_is_named(files, which):
    Path("case_centres.xyz").unlink()
    text = files[which].read_text()
    for length in [*range(0, len(text), len(text) // 40), *range(len(text) - 30, len(text) - 1)]:
        files[which].write_text(text[:length])
        with pytest.raises(nrf.SpecError, match=r"cut short|no line of numbers"):
            read_matrices(files[which])


def line_changed(number, change):
    def changed(text):
        lines = text.split("\n")
        lines[number - 1 : number] = change(lines[number - 1])
        return "\n".join(lines)

    return changed


@pytest.mark.parametrize(
    ("ending", "change", "words"),
    [
        ("_hr.dat", line_changed(9, lambda line: []), "a cell has each pair"),
        ("_hr.dat", line_changed(9, lambda line: [line, line]), "line 10: "),
        ("_hr.dat", line_changed(9, lambda line: [line[:-12] + "*" * 12]), "line 9: .*overflowed"),
        ("_hr.dat", line_changed(9, lambda line: [line[:-12] + " NaN"]), "line 9: "),
        ("_hr.dat", line_changed(9, lambda line: [line[:-12] + " 5.0"]), "not Hermitian"),
        ("_hr.dat", line_changed(2, lambda line: ["100000"]), "past the limits"),
        ("_hr.dat", line_changed(4, lambda line: ["0" + line[5:]]), "line 4: .*weights"),
        ("_hr.dat", lambda text: text.replace(".", ","), "line 6: "),
        ("_hr.dat", lambda text: text + text, "goes on after"),
        ("_tb.dat", line_changed(4, lambda line: ["0 0 0"]), "vector 3 is zero, yet"),
        (".win", lambda text: text + "Translate_Home_Cell : T\n", "line 7: translate_home_cell"),
        (".win", lambda text: text.replace("end", ""), "needs one block"),
        (".win", line_changed(2, lambda line: [line, "nm"]), "line 3: `nm`"),
        ("_centres.xyz", line_changed(3, lambda line: []), "has 2 centres"),
        ("_centres.xyz", lambda text: text[: text.index("\nB") - 6], "cut short"),
        ("_wsvec.dat", lambda text: "##\n5 5 5 1 1\n1\n0 0 0\n", "line 2: .*no such element"),
    ],
)
def test_a_damaged_file_is_explained(files, ending, change, words):
    Path("case" + ending).touch()
    edit("case" + ending, change)
    with pytest.raises(nrf.SpecError, match=words):
        built(wannier(files[ending != "_tb.dat"]))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"position": "full"}, "has no position matrix"),
        ({"dimension": 2}, "hoppings along it"),
        ({"file": "absent_hr.dat"}, "cannot read"),
        ({"file": "."}, "not a file"),
        ({"centres": [[0, 0, 0]]}, "has 1 rows"),
        ({"lattice": [[1, 0], [0, 1, 0]]}, "Give x, y and z"),
        ({"file": "case_tb.dat", "lattice": np.eye(3)}, "has its own"),
        ({"thickness": 3.0}, "leave out model.thickness"),
        ({"thickness": 3.0, "dimension": 3}, "has 3 dimension"),
        ({"scissor": -9.0}, "model.scissor = -9.0: bands 1 and 2 overlap"),
        ({"filled_bands": None, "fermi_level": 0, "temperature": 300}, "give 0.02585"),
    ],
)
def test_a_bad_section_is_explained(files, keys, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(wannier(files[1]) | keys, 1.0, response__eta=0.3))


def packed(names, archive):
    with tarfile.open(archive, "w:gz") as tar:
        for name in names:
            tar.add(name, f"inside/{name}")
            Path(name).unlink()
    return Path(archive).absolute()


@pytest.mark.medium
@pytest.mark.parametrize("opener", [gzip.open, bz2.open, lzma.open])
def test_compressed_files_are_read(files, opener):
    suffix = {"gzip": ".gz", "bz2": ".bz2", "lzma": ".xz"}[opener.__module__]
    for name in ("case_hr.dat", "case_centres.xyz"):
        with opener(name + suffix, "wb") as file:
            file.write(Path(name).read_bytes())
        Path(name).unlink()
    file = Path(f"{files[1]}{suffix}")
    assert distance(built(wannier(file)), built(SOLID)) < 2e-5
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.raises(nrf.SpecError, match="damaged or cut short"):
        built(wannier(file))


def test_an_archive_is_read_with_companions_inside_and_beside_it(files, tmp_path):
    archive = packed(["case_hr.dat", "case_centres.xyz"], "any.tar.gz")
    assert distance(built(wannier(archive)), built(SOLID)) < 2e-5
    write_wannier(tmp_path, OBLIQUE, seed="other")
    archive = packed(["case_tb.dat", "other_tb.dat"], "two.tgz")
    with pytest.raises(nrf.SpecError, match=r'2 models.*"two.tgz/inside/case_tb.dat"'):
        built(wannier(archive))
    assert distance(built(wannier(archive / "inside/case_tb.dat")), built(SOLID)) < 1e-10


def test_a_small_file_that_unpacks_past_the_limit_is_refused(files, monkeypatch):
    monkeypatch.setattr(sources, "LARGEST_FILE", 20_000)
    Path("big_hr.dat.gz").write_bytes(gzip.compress(bytes(10**6)))
    for file in (Path("big_hr.dat.gz"), packed(["case_tb.dat"], "case.tar.gz")):
        with pytest.raises(nrf.SpecError, match="over the limit"):
            built(wannier(file))


def test_a_spec_gives_the_geometry_of_a_bare_file(files):
    for name in ("case.win", "case_centres.xyz"):
        Path(name).unlink()
    solid, keys = built(SOLID), {"response__eta": 0.3, "solver__nk": 1}
    model = wannier(files[1], lattice=solid.vectors.tolist(), centres=solid.centres.tolist())
    assert distance(built(model), solid) < 2e-5 and not by_formula(model, 1.0, **keys).warnings
    model["centres"] = (solid.centres + np.outer([0, 1, 0], 2 * solid.vectors.sum(axis=0))).tolist()
    assert "Wannier function 2" in by_formula(model, 1.0, **keys).warnings[0]


def test_a_centres_file_that_does_not_fit_the_bonds_is_refused(files):
    solid = built(SOLID)
    centres = solid.centres + np.outer([0, 1, 0], 2 * solid.vectors.sum(axis=0))
    Path("case_centres.xyz").write_text(
        "3\n\n" + "".join("X {} {} {}\n".format(*c) for c in centres)
    )
    Path("case.win").unlink()
    with pytest.raises(nrf.SpecError, match=r"translate_home_cell.*Give model.centres"):
        built(wannier(files[1], lattice=solid.vectors.tolist()))


def test_a_box_of_chosen_hoppings_is_not_taken_for_a_mesh():
    # Its 27 cells are those of a mesh of three, on which some of its bonds have shorter images.
    model = SOLID | {"lattice": np.eye(3).tolist(), "orbitals": [[0, 0, 0], [0.9] * 3, [0.4] * 3]}
    lattice = built(model)
    elements = np.zeros((27, 4, 3, 3), complex)
    elements[:, 0] = lattice.hoppings
    elements[13, 1:] = [np.diag(x) for x in lattice.centres.T]
    file = write_tb(
        "box_tb.dat", lattice.vectors, dict(zip(map(tuple, lattice.cells), elements, strict=True))
    )
    assert distance(built(wannier(file)), lattice) < 1e-10


def linear(model, **keys):
    return by_formula(model, 1.0, response__eta=0.3, solver__nk=1, **keys)


@pytest.mark.parametrize(("factor", "count"), [(2, 1), (1, 0), (None, 0)])
def test_spinors_that_are_counted_twice_earn_a_warning(files, factor, count):
    edit("case.win", lambda text: text.replace("end unit", "end_unit") + "spinors = true")
    found = linear(wannier(files[0], spin_factor=factor)).warnings
    assert ["spinors" in each for each in found] == [True] * count


def test_si_units_need_the_spin_factor_unless_the_functions_are_spinors(files):
    def in_si(**keys):
        return linear(wannier(files[0], **keys)).convert("conductivity", "si").chi

    one = in_si(spin_factor=1)
    assert error(in_si(spin_factor=2), 2 * one) < 1e-12
    assert error(linear(wannier(files[0])).chi, linear(SOLID).chi) < 1e-9
    with pytest.raises(nrf.SpecError, match=r"model.spin_factor is missing"):
        in_si()
    edit("case.win", lambda text: text + "spinors = T")
    assert error(in_si(), one) < 1e-12


def test_the_scissors_shift_of_the_win_is_the_default_scissor(files):
    edit("case.win", lambda text: text + "scissors_shift = 0.8d0\nnum_valence_bands = 1\n")
    assert error(linear(wannier(files[0])).chi, linear(SOLID | {"scissor": 0.8}).chi) < 1e-9
    assert error(linear(wannier(files[0], scissor=0)).chi, linear(SOLID).chi) < 1e-9
    edit("case.win", lambda text: text.replace("bands = 1", "bands = 2"))
    with pytest.raises(nrf.SpecError, match=r"Give model.scissor = 0.8"):
        linear(wannier(files[0]))


@pytest.mark.medium
@pytest.mark.parametrize("folder", ["slab", "slab-guided"])
@pytest.mark.parametrize(
    ("dimension", "name", "value"), [(2, "xx", -0.0128 + 0.7758j), (3, "zz", 0.00979 + 0.00821j)]
)
def test_a_slab_in_the_middle_of_its_cell_is_kept_together(folder, dimension, name, value):
    model = wannier(Path(__file__).parent / "cases" / folder / "s_tb.dat", dimension=dimension)
    found = by_formula(model, 4.0, response__components=name, response__eta=0.5, solver__nk=12)
    assert error(found.chi, value) < 1e-3


def test_a_tb_file_without_positions_takes_the_centres_file(files):
    tb, _ = files
    lines = tb.read_text().split("\n")
    tb.write_text("\n".join(lines[: -27 * 11 - 1]) + "\n")
    assert distance(built(wannier(tb)), built(SOLID)) < 1e-10
    Path("case_centres.xyz").unlink()
    with pytest.raises(nrf.SpecError, match="geometry is missing"):
        nrf.plan(make_spec(wannier(tb), 1.0, response__eta=0.3))


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("hBN/hBN_tb.dat", 4.546),
        ("Si/silicon_hr.dat", 0.632),
        ("LiF/LiF_tb.dat", 8.016),
        ("GaAs_sym/GaAs_sym_tb.dat.tar.gz", 0.464),
    ],
)
def test_real_insulators_have_their_gaps(name, gap):
    lattice = built(wannier(outside(f"wannier90/{name}"), 8 if "GaAs" in name else 4))
    assert indirect_gap(lattice) == pytest.approx(gap, abs=6e-4)


def test_real_files_without_shifts_have_the_bands_that_others_find():
    model = as_others_read(outside("wannier90/GaAs_sym/GaAs_sym_tb.dat.tar.gz"), 8)
    assert indirect_gap(built(model)) == pytest.approx(0.462, abs=6e-4)


@pytest.mark.parametrize(
    ("name", "filled", "words"),
    [
        ("LiF/LiF_hr.dat", 4, "translate_home_cell"),
        ("sp7/wannier90_hr_v2.dat", 3, "geometry is missing"),
    ],
)
def test_real_files_that_cannot_serve_are_refused(name, filled, words):
    with pytest.raises(nrf.SpecError, match=words):
        built(wannier(outside(f"wannier90/{name}"), filled))


@pytest.mark.medium
def test_lif_needs_none_of_its_companions():
    folder = outside("wannier90/LiF")
    whole = built(wannier(folder / "LiF_tb.dat", 4))
    alone = built(wannier(shutil.copy(folder / "LiF_tb.dat", "."), 4))
    assert distance(alone, whole) < 1e-12 and error(alone.dipoles, whole.dipoles) < 1e-12


# The figures below are from WannierBerri 26.11, with a Lorentzian of half-width 0.1 eV.
def in_si(model, *axes, **changes):
    compute(make_spec(model, *axes, response__eta=0.1, **changes), "run")
    table = nrf.export("run", csv="sigma.csv", quantity="conductivity", units="si", charge=1)
    return table_values(table)


def test_the_linear_conductivity_of_the_honeycomb_is_that_of_wannierberri():
    expected = [1149.5, 42456.3 - 44392.4j, 83778.1 + 33968.8j]
    assert error(in_si(honeycomb(), [0.0, 2.1, 4.5]) / 10e-10, expected) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("position", "expected"),
    [
        ("centres", [256.0, 31697.9 - 38010.1j, 78094.4 + 4437.0j, 3197.2 + 13420.3j]),
        ("uncorrected", [396.4, 42280.8 - 56920.4j, 115126.0 - 995.9j, 9778.3 + 21317.5j]),
    ],
)
def test_the_linear_conductivity_of_hbn_is_that_of_wannierberri(position, expected):
    model = as_others_read(outside("wannier90/hBN/hBN_tb.dat"), 4) | {"position": position}
    assert error(in_si(model, [0.0, 4.7, 5.6, 9.0], solver__nk=144), expected) < 1e-4


@pytest.mark.slow
def test_the_second_order_conductivity_of_the_honeycomb_is_that_of_wannierberri():
    keys = {"response__components": "yyy", "solver__nk": 144}
    harmonic_and_dc = in_si(honeycomb(), 2.15, [2.15, -2.15], **keys).real / 10e-10
    assert harmonic_and_dc == pytest.approx([-2.3044e-08, -1.5219e-06], rel=0.02)
