"""The position matrix, the scissor and the mesh's Drude term, by tests that share no H with nrf."""

import shutil
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nrf
from tests.crystals import (
    as_others_read,
    bloch_matrix,
    by_formula,
    hop,
    outside,
    read_table,
    sheet_with_dipoles,
    tight_binding,
    wannier,
)
from tests.helpers import CHAIN, ROOT, compute, error, make_spec

POLAR = wannier(Path(__file__).parent / "cases/polar_tb.dat", dimension=2, spin_factor=1)
# χ̄ in yxx, xxy and yyy at η = 0.1, from a separate sum over states on 160 × 160 points.
HARMONIC = {
    0.0: [5.18007e-5, 5.17284e-5, 6.80496e-6],
    0.1: [-1.03070e-4 - 1.05146e-4j, -1.02771e-4 - 1.05432e-4j, -1.35383e-5 - 1.38182e-5j],
    0.4: [-2.76414e-3 + 2.80682e-3j, -2.86538e-3 + 2.83207e-3j, -3.64274e-4 + 3.69117e-4j],
    1.0: [-5.06758e-2 + 8.88176e-2j, -8.72868e-2 + 1.04589e-1j, -6.73637e-3 + 1.18110e-2j],
    1.6: [-6.12007e-1 - 8.52477e-3j, -3.66368e-1 - 2.41560e-1j, -8.76441e-2 - 4.54723e-3j],
    3.0: [1.55376 - 1.73785j, 4.83254e-1 - 5.60795e-1j, 1.75817e-1 - 1.14752e-1j],
}
POLAR_KEYS = {"response__components": ["yxx", "xxy", "yyy"], "response__eta": 0.1}
LAST = [-1.0, 2.0, 3.5]


@pytest.mark.medium
@pytest.mark.parametrize("omega", HARMONIC)
def test_the_formula_gives_the_harmonic_of_a_polar_sheet(omega):
    result = by_formula(POLAR, omega, "omega1", converge=None, **POLAR_KEYS)
    assert np.abs(result.chi[:, 0] / HARMONIC[omega] - 1).max() < 1e-3 and not result.warnings


@pytest.mark.parametrize(
    "omega", [pytest.param(w, marks=[pytest.mark.slow] * (w != 0.4)) for w in HARMONIC]
)
def test_the_evolution_gives_the_harmonic_of_a_polar_sheet(omega):
    result = compute(
        make_spec(POLAR, omega, "omega1", **POLAR_KEYS),
        "run",
        converge=None if omega != 0.4 else False,
    )
    print(f"ω = {omega}: error {error(result.chi[:, 0], HARMONIC[omega]):.1e}")
    assert error(result.chi[:, 0], HARMONIC[omega]) < 1e-3 and not result.warnings


def static(model, letters, eta, **changes):
    names = sorted({"".join(each) for each in permutations(letters)})
    axes = [0.0, *["omega1"] * (len(letters) - 2)]
    result = by_formula(model, *axes, response__components=names, response__eta=eta, **changes)
    return result.convert("susceptibility").chi.ravel()


@pytest.mark.medium
@pytest.mark.parametrize("letters", ["xxy", "xyz", "xxyy", "xyyz"])
def test_the_static_limit_is_finite_and_has_kleinmans_symmetry(letters):
    model = sheet_with_dipoles("s_tb.dat", 1, real=True)
    near, nearer = (static(model, letters, eta, solver__nk=28) for eta in (0.02, 0.01))
    # What is left is dispersion, and goes as η².
    assert error(near, nearer) < 3e-3 and error(nearer, nearer.mean()) < 1e-3
    limit = 4 * nearer - near
    assert error(limit, limit.mean()) < 1e-4


@pytest.mark.slow
def test_the_evolution_has_kleinmans_symmetry_at_third_order():
    model, names = sheet_with_dipoles("s_tb.dat", 1, real=True), ["xxyy", "yxxy"]
    spec = make_spec(model, 0.0, "omega1", "omega1", response__components=names, response__eta=0.05)
    found = compute(spec, "run", converge=True).convert("susceptibility").chi.ravel()
    assert error(found, static(model, "xxyy", 0.05, solver__nk=28).mean()) < 5e-3


@pytest.mark.medium
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
def test_mixing_the_orbitals_changes_nothing(seed, order, is_metal):
    name = "".join(np.random.default_rng(seed).choice(list("xyz"), order + 1))
    keys = {"response__components": name, "solver__nk": 3, "solver__gamma": 0.2 * (seed % 2)}
    if is_metal:
        keys |= {"model__filled_bands": None, "model__fermi_level": 1.5, "model__temperature": 0.2}
    plain, mixed = (
        by_formula(model, *[0.9, -1.3, 0.5][: order - 1], LAST, response__eta=0.2, **keys).chi
        for model in (sheet_with_dipoles(f"{each}_tb.dat", seed, each) for each in (False, True))
    )
    assert error(mixed, plain) < 1e-9


@pytest.mark.medium
@pytest.mark.parametrize(
    "changes",
    [
        {"response__eta": 0.4},
        {"solver__gamma": 0.4},
        {"solver__gamma": 0.4, "pulse__difference": "central"},
        {"solver__gamma": 0.4, "response__protocol": "two-pulse"},
        {"solver__gamma": 0.8, "solver__expansion": "none", "response__components": "yxz"},
        {"solver__gamma": 0.4, "model__scissor": 0.7},
        {"response__eta": 0.4, "model__scissor": 0.7, "pulse__difference": "central"},
    ],
    ids=str,
)
def test_every_route_couples_as_the_formula_does(changes):
    keys = {"response__components": ["yxz", "zyy"], "solver__nk": 2} | changes
    found = compute(make_spec(sheet_with_dipoles("m_tb.dat", 2, True), 1.6, LAST, **keys), "run")
    expected = by_formula(sheet_with_dipoles("s_tb.dat", 2), 1.6, LAST, **keys)
    assert error(found.chi, expected.chi) < 1e-3


@pytest.mark.medium
def test_under_a_pump_tangents_and_differences_agree_whatever_the_orbitals():
    pump = {"amplitude": 0.1, "frequency": 3.0, "width": 0.7, "delays": 1.0, "direction": [1, 1]}
    keys = {"response__components": "zx", "solver__nk": 1, "solver__gamma": 1.0, "pump": pump}
    one = make_spec(
        sheet_with_dipoles("m_tb.dat", 3, True), LAST, pulse__difference="tangent", **keys
    )
    other = compute(make_spec(sheet_with_dipoles("s_tb.dat", 3), LAST, **keys), "differences").chi
    at_rest = by_formula(sheet_with_dipoles("s_tb.dat", 3), LAST, **keys | {"pump": None}).chi
    assert error(compute(one, "tangents").chi, other) < 1e-3 < error(other, at_rest) / 3


def test_a_tilted_sheet_has_the_rotated_tensor():
    turn, keys = Rotation.from_rotvec([0.03, -0.02, 0.4]).as_matrix(), {"response__eta": 0.3}
    keys |= {"response__components": [a + b for a in "xyz" for b in "xyz"], "solver__nk": 4}
    flat, tilted = (
        by_formula(sheet_with_dipoles("s_tb.dat", 4, turn=each), 3.0, **keys).chi.reshape(3, 3)
        for each in (None, turn)
    )
    assert error(tilted, turn @ flat @ turn.T) < 1e-9


def test_a_thickness_gives_bulk_units():
    keys = {"response__eta": 0.3, "solver__nk": 4, "response__components": "yxx"}
    sheet, bulk = (
        by_formula(model, 1.0, "omega1", **keys).convert("susceptibility", "si")
        for model in (POLAR, POLAR | {"thickness": 3.3, "dimension": None})
    )
    assert (sheet.unit, bulk.unit) == ("m^2/V", "pm/V")
    assert error(bulk.chi, sheet.chi / 3.3e-10 * 1e12) < 1e-12


def chain(mass):
    hoppings = [hop(0, 1, [0], -1.0), hop(1, 0, [1], -1.0)]
    return tight_binding([[3.0]], [[0.0], [0.5]], [-mass, mass], hoppings)


@pytest.mark.medium
def test_a_scissor_is_the_same_as_its_hoppings():
    model = chain(1.0) | {"orbitals": [[0.0], [0.3]]}
    k = 2 * np.pi * np.arange(64) / 64
    phases = np.exp(1j * np.outer(k, [0.0, 0.3]))
    energies, u = np.linalg.eigh([bloch_matrix(model, np.array([each / 3])) for each in k])
    u = phases[:, :, None] * u
    h = np.fft.fft(u * (energies + np.array([0, 0.8]))[:, None] @ u.conj().mT, axis=0) / 64
    hoppings = [hop(0, 1, [0], h[0, 0, 1])]
    hoppings += [hop(m, n, [r], h[r, m, n]) for r in range(1, 24) for m, n in np.ndindex(2, 2)]
    spelt_out = model | {"hoppings": hoppings, "onsite": h[0].diagonal().real.tolist()}
    keys = {"solver__nk": 10, "solver__gamma": 0.2}
    for axes in ([LAST], [1.2, LAST], [1.2, 0.5, LAST]):
        found = by_formula(model | {"scissor": 0.8}, *axes, **keys).chi
        assert error(found, by_formula(spelt_out, *axes, **keys).chi) < 1e-6


COARSE = {"response__eta": 0.02, "solver__nk": 25}


def test_the_formula_gives_the_kubo_sum_on_a_coarse_mesh():
    z, kubo = np.array([0.0, 0.05, 0.1]) + 0.02j, 0
    for k in 2 * np.pi * np.arange(25)[:, None] / 75:
        (low, high), u = np.linalg.eigh(bloch_matrix(chain(0.25), k))
        dipole = abs(u[:, 0].conj() @ bloch_matrix(chain(0.25), k, [0]) @ u[:, 1]) / (high - low)
        kubo += 2 * dipole**2 * (high - low) / ((high - low) ** 2 - z**2) / 75
    result = by_formula(chain(0.25), z.real.tolist(), converge=None, **COARSE)
    found = result.convert("susceptibility", "si")
    assert error(result.convert("susceptibility").chi[0], kubo) < 1e-9
    true = error(found.chi[0].real, [4.58e-18, 4.62e-18, 4.73e-18])
    assert true < 0.06 and true < found.estimated_error < 3 * true
    assert "spurious Drude term" in result.warnings[0]


def test_a_mesh_that_nrf_chose_leaves_no_drude_term_in_chi():
    result = by_formula(CHAIN, [0.0, 0.3], 0.7, solver__gamma=0.1, response__tolerance=0.3)
    assert abs(result.chi[0, 0, 0]) < 1e-12 * abs(result.chi[0, 1, 0])


def test_a_released_run_warns_only_where_its_coupling_was_wrong():
    for name in ("wannier90", "wannier90-mixed"):
        shutil.copytree(ROOT / f"tests/runs/fixtures/format-1-{name}", name)
    assert nrf.load("wannier90").warnings == ()
    shutil.rmtree(shutil.copytree("wannier90-mixed", "bare") / Path("traces"))
    for folder in ("wannier90-mixed", "bare"):
        (warning,) = nrf.load(folder).warnings
        assert "not gauge invariant, so that yxx may be wrong" in warning


@pytest.mark.medium
def test_the_hubbard_chain_conducts_as_two_spinless_ones():
    keys, hubbard = {"response__eta": 0.5}, CHAIN | {"kind": "rice-mele-hubbard", "u": 0.0}
    ring = by_formula(
        hubbard, LAST, out="run", solver={"kind": "exact", "sites": 4, "twists": 12}, **keys
    )
    spinless = by_formula(CHAIN, LAST, **keys)
    assert error(ring.chi, spinless.chi) < 1e-3
    assert error(ring.convert("conductivity").chi, 2 * spinless.convert("conductivity").chi) < 1e-3
    heading = read_table(nrf.export("run", csv="t.csv", quantity="conductivity"))[0]
    assert "order 1; per cell length" in heading and "chi.h5: the current per site" in heading


def test_the_second_harmonic_of_hbn_below_its_gap():
    model = as_others_read(outside("wannier90/hBN/hBN_tb.dat"), 4) | {"dimension": 2}
    keys = {"response__components": "yxx", "response__eta": 0.1}
    found = by_formula(model, [0.1, 1.17], "omega1", **keys)
    found = found.convert("susceptibility", "si", charge=1)
    assert found.chi[0].real == pytest.approx([8.12e-21, 1.059e-20], rel=3e-3, abs=0)
