"""Point groups, independent components, irreducible k points, and what is drawn from them."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nrf
from nrf.formulas.bands.zone import Zone, on_mesh
from nrf.report.polar import ANGLES, pattern
from nrf.spec.components import tensors_of
from tests.crystals import (
    OBLIQUE,
    built,
    by_formula,
    honeycomb,
    hop,
    metal,
    read_table,
    sheet_with_dipoles,
    sum_over_states,
    table_values,
    tight_binding,
    wannier,
    write_wannier,
    zincblende,
)
from tests.helpers import CHAIN, cli, compute, error, make_spec

ALL = {"response__components": "all", "response__eta": 0.3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "axes", "expected"),
    [
        (zincblende, [1.0], "xx"),
        (zincblende, [1.0, 2.0], "xyz"),
        (zincblende, [1.0, "omega1", "omega1"], "xxxx xxyy"),
        (zincblende, [1.0, 2.0, 3.0], "xxxx xxyy xyxy xyyx"),
        (honeycomb, [1.0, "omega1"], "yyy"),
        (honeycomb, [1.0, "omega1", "omega1"], "xxxx"),
        (lambda: honeycomb(second=0.1j), [1.0], "xx xy"),
        (lambda: OBLIQUE, [1.0], "xx yy xy yx"),
        (lambda: OBLIQUE, [1.0, "omega1"], "xxx yyy xxy xyy yxx yxy"),
        (lambda: sheet_with_dipoles("s_tb.dat", 0, real=True), [1.0], "xx yy zz xy xz yz"),
        (lambda: wannier(write_wannier(Path.cwd(), honeycomb())[0]), [1.0], "xx"),
        (lambda: honeycomb() | {"symmetry": False}, [1.0], "xx yy xy yx"),
    ],
)
def test_all_lists_the_independent_components_of_the_textbooks(model, axes, expected):
    assert by_formula(model(), *axes, solver__nk=2, **ALL).components == tuple(expected.split())


def test_an_evolution_takes_all_too_and_says_how_the_others_follow():
    result = compute(make_spec(honeycomb(), 1.0, "omega1", solver__nk=3, **ALL), "run")
    assert result.components == ("yyy",)
    assert "xxy = -yyy; yxx = -yyy" in read_table(nrf.export("run", csv="t.csv"))[0]
    again = nrf.run(
        make_spec(honeycomb(), 1.0, "omega1", solver__nk=3, **ALL), out="run", converge=False
    )
    assert again.done == again.total


def test_what_inversion_forbids_is_refused_or_called_zero():
    with pytest.raises(nrf.SpecError, match="forbids every component of order 2"):
        by_formula(CHAIN | {"hz": 0.0}, 1.0, 1.0, **ALL)
    result = by_formula(CHAIN | {"hz": 0.0}, 1.0, 1.0, converge=None, response__eta=0.3)
    assert not result.chi.any() and "forbids xxx" in result.notes[-1] and not result.warnings


@pytest.mark.parametrize("hz", [1e-4, 1e-7])
def test_a_slight_asymmetry_is_not_rounded_away(hz):
    keys = {"response__eta": 0.3, "solver__nk": 20}
    slight, more = (by_formula(CHAIN | {"hz": x}, 1.0, 1.0, **keys).chi for x in (hz, 1e-3))
    assert error(slight / hz, more / 1e-3) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "names", "nk", "used"),
    [
        (zincblende, ["xyz", "zyx", "xxy"], 4, "-43m and time reversal"),
        (zincblende, ["xyz", "xxy"], [4, 4, 3], "m and time reversal"),
        (honeycomb, ["yyy", "xxy", "yxyx", "xx"], 5, "3m and time reversal"),
        (honeycomb, ["yyy", "xxx"], [4, 6], "1 and time reversal"),
        (lambda: honeycomb(second=0.1j), ["xy", "xxx"], 6, "3"),
        (lambda: metal(honeycomb(), 1.2, 0.2), ["xxy"], 6, "3m and time reversal"),
        (
            lambda: sheet_with_dipoles("s_tb.dat", 0, real=True),
            ["xyz", "zy"],
            4,
            "1 and time reversal",
        ),
    ],
)
def test_the_irreducible_points_give_the_sum_over_all(model, names, nk, used):
    for order in {len(name) - 1 for name in names}:
        keys = {"response__components": [name for name in names if len(name) == order + 1]}
        keys |= {"solver__nk": nk, "solver__gamma": 0.2, "response__eta": 0.1}
        axes = [*[0.8, "omega1"][: order - 1], [-0.8, 2.5]]
        found = by_formula(model(), *axes, **keys)
        whole = by_formula(model() | {"symmetry": False}, *axes, **keys)
        assert f"point group {used}." in found.notes[0] and "no symmetry" in whole.notes[0]
        assert error(found.chi, whole.chi) < 1e-10
        assert error(*(each.convert("conductivity").chi for each in (found, whole))) < 1e-10


@pytest.mark.medium
@settings(max_examples=15)
@given(st.integers(1, 30), st.integers(1, 5), st.booleans())
def test_the_stars_cover_the_mesh_once(nk, pieces, reversal):
    found, shape = built(honeycomb()).symmetries, (nk, nk)
    maps = on_mesh(found.turns[found.holding(1e-9)], shape).astype(int)
    counts = np.zeros(shape)
    for piece in range(pieces):
        for k, weights in Zone(shape, maps, reversal).points(piece, pieces):
            for each, (sign, own) in product(maps, zip((1, -1), weights, strict=True)):
                np.add.at(counts, tuple(sign * each @ np.rint(k.T * nk).astype(int) % nk), own)
    assert np.allclose(counts * nk**2 / len(maps), 1)


def test_a_rounded_cell_is_used_only_within_the_tolerance():
    rounded = honeycomb() | {"lattice": [[2.5, 0.0], [1.25, 2.1651]]}
    rounded["orbitals"] = [[0.0, 0.0], [-0.33333, 0.66667]]
    exact = sum_over_states(rounded, 6, "yyy", 1 + 0.3j, 1 + 0.3j)
    keys = {"response__components": "yyy", "response__eta": 0.3, "solver__nk": 6}
    for tolerance, is_used in ((1e-3, True), (1e-7, False)):
        found = by_formula(rounded, 1.0, "omega1", response__tolerance=tolerance, **keys)
        assert ("3m" in found.notes[0]) == is_used and error(found.chi, exact) < tolerance / 2


@pytest.mark.slow
def test_a_model_that_breaks_the_symmetry_of_its_crystal_warns():
    model, keys = zincblende(), {"response__eta": 0.3, "solver__nk": 2}
    assert by_formula(model, 1.0, **keys).warnings == ()
    file = Path(model["file"])
    file.write_text(file.read_text().replace("    2    2    3.70", "    2    2    3.80"))
    for result in (by_formula(model, 1.0, **keys), compute(make_spec(model, 1.0, **keys), "run")):
        (warning,) = result.warnings
        assert "crystal, F-43m, and keeps only the point group -42m" in warning
    assert by_formula(model | {"symmetry": False}, 1.0, **keys).warnings == ()


def square_magnet(canting=0.0):
    """Two spins on a square lattice with Rashba's coupling, magnetised along z or towards x."""
    hoppings = [hop(s, s, cell, -0.2) for s in (0, 1) for cell in ((1, 0), (0, 1))]
    hoppings += [hop(0, 1, (1, 0), -0.3), hop(1, 0, (1, 0), 0.3)]
    hoppings += [hop(0, 1, (0, 1), 0.3j), hop(1, 0, (0, 1), 0.3j), hop(0, 1, (0, 0), canting)]
    return tight_binding([[2.0, 0], [0, 2.0]], [[0, 0], [0, 0]], [-1.5, 1.5], hoppings)


def with_atoms(model):
    """Write a sheet as Wannier90's files, with one kind of atom wherever it has an orbital."""
    file = write_wannier(Path.cwd(), model)[0]
    atoms = "".join(f"Fe {x} {y} 0\n" for x, y in np.unique(model["orbitals"], axis=0))
    with Path("case.win").open("a") as win:
        win.write(f"begin atoms_frac\n{atoms}end atoms_frac\n")
    return wannier(file, model["filled_bands"], dimension=2)


HALDANE = honeycomb(mass=0.0, second=0.2j)


@pytest.mark.parametrize(
    ("model", "order", "group", "expected"),
    [
        (lambda: with_atoms(HALDANE), 1, "6/mmm(6/m)", "xx xy"),
        (lambda: with_atoms(honeycomb()), 2, "-6m2", "yyy"),
        (square_magnet, 1, "4mm(4)", "xx xy"),
        (lambda: square_magnet(0.4), 1, "m(1)", "xx yy xy"),
        (lambda: square_magnet(0.4), 2, "m(1)", "xxx yyy xxy xyy yxx yxy"),
    ],
)
def test_all_follows_the_magnetic_group_of_the_model(model, order, group, expected):
    model, axes = model(), [1.0, "omega1"][:order]
    found = by_formula(model, *axes, solver__nk=6, **ALL)
    assert found.components == tuple(expected.split())
    assert f"the point group is {group}" in " ".join(found.notes)
    # Every component, summed with no symmetry, follows from those.
    spec = found._spec
    tensors = tensors_of(spec, spec.model.point_group())
    keys = ALL | {"response__components": [*map(spec.name_of, tensors.components)]}
    whole = by_formula(model | {"symmetry": False}, *axes, solver__nk=6, **keys).chi
    weights = tensors.in_terms_of(spec.components, np.eye(tensors.size))
    assert error(weights @ found.chi[:, 0], whole[:, 0]) < 1e-9


def test_a_magnet_that_keeps_its_crystal_with_time_reversal_earns_no_warning():
    assert by_formula(with_atoms(HALDANE), 1.0, solver__nk=6, **ALL).warnings == ()


def test_the_polar_pattern_of_a_honeycomb_has_six_lobes():
    result = by_formula(honeycomb(), [1.0, 2.0], "omega1", out="run", solver__nk=6, **ALL)
    along, across = pattern(result, value := result.chi[:, 1], (0, 0, 1))
    assert error(along, -value * np.sin(3 * ANGLES)) < 1e-9
    assert error(across, -value * np.cos(3 * ANGLES)) < 1e-9
    assert [path.name for path in nrf.plot("run", kinds=["polar"])] == ["polar.png"]


@pytest.mark.slow
def test_zincblende_has_d14_and_a_pattern_on_its_111_surface():
    model = zincblende() | {"spin_factor": 2}
    result = by_formula(model, [0.5, 1.0], "omega1", out="run", solver__nk=4, **ALL)
    along, _ = pattern(result, np.ones(1), (1, 1, 1))
    assert error(along, np.sqrt(2 / 3) * np.cos(3 * ANGLES)) < 1e-9
    assert "--normal 1,1,1" in cli("plot", "run", "--kind", "polar").err
    assert cli("plot", "run", "--normal", "1,1,1", "--quantity", "d", "--units", "si").code == 0
    table = nrf.export("run", csv="d.csv", quantity="d", units="si")
    assert "xyz = d14" in read_table(table)[0] and "in pm/V" in read_table(table)[0]
    assert error(2 * table_values(table), result.convert("susceptibility", "si").chi[0]) < 1e-12


def test_a_polar_plot_needs_a_harmonic_and_enough_components():
    by_formula(OBLIQUE, 1.0, "omega1", out="few", solver__nk=2, response__eta=0.3)
    by_formula(OBLIQUE, 1.0, 2.0, out="sum", solver__nk=2, **ALL)
    for arguments, words in (
        (("few", "--kind", "polar"), 'components = "all"'),
        (("sum", "--kind", "polar"), "it shows a harmonic"),
        (("few", "--normal", "1,0,0"), "only the components x, y"),
        (("few", "--normal", "0,0,0"), "no direction"),
        (("few", "--normal", "up"), "not x,y,z"),
    ):
        done = cli("plot", *arguments)
        assert done.code == 2 and words in done.err
