"""An insulator's susceptibility from an evolution, against sums over its states."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.crystals import (
    bloch_matrix,
    honeycomb,
    hop,
    metal,
    read_table,
    table_values,
    tight_binding,
    wannier,
    write_wannier,
)
from tests.helpers import cli, compute, error, make_spec

CHAIN = tight_binding(
    [[1.0]], [[0.0], [0.5]], [0.2, -0.2], [hop(0, 1, [0], -0.6), hop(1, 0, [1], -0.4)]
)
METAL = metal(CHAIN, 0.0, 0.3)
LOW = np.array([0.02, 0.05, 0.1])
MEAN_FIELD = {"kind": "hartree-fock", "nk": 14}


def kubo(z, points):
    """Return the linear susceptibility of the chain, in the length gauge."""
    total = 0
    for k in 2 * np.pi * np.arange(points)[:, None] / points:
        (low, high), states = np.linalg.eigh(bloch_matrix(CHAIN, k))
        velocity = states[:, 0].conj() @ bloch_matrix(CHAIN, k, [0]) @ states[:, 1]
        gap = high - low
        total += 2 * abs(velocity) ** 2 / gap / (gap**2 - z**2)
    return total / points


def polarisation(field, points=60):
    """Return that of the chain in a static field, by Berry's phase, up to a constant."""
    step = 2 * np.pi / points
    hamiltonians = np.array([bloch_matrix(CHAIN, k) for k in step * np.arange(points)[:, None]])
    states = np.linalg.eigh(hamiltonians)[1][..., 0]
    shift = np.exp(-2j * np.pi * np.array([0.0, 0.5]))  # from k to k + 2π
    for _ in range(30):
        after = np.vstack([states[1:], shift * states[0]])
        before = np.vstack([states[-1] / shift, states[:-1]])
        duals = [each / np.sum(states.conj() * each, 1)[:, None] for each in (after, before)]
        position = 1j * (duals[0] - duals[1])[:, :, None] * states[:, None].conj() / (2 * step)
        states = np.linalg.eigh(hamiltonians - field * (position + position.conj().mT))[1][..., 0]
    after = np.vstack([states[1:], shift * states[0]])
    return -np.angle(np.prod(np.sum(states.conj() * after, 1))) / (2 * np.pi)


@pytest.mark.parametrize(
    ("model", "solver"),
    [(CHAIN, {"nk": 14}), (metal(CHAIN, 0.0, 0.02), {"nk": 14}), (CHAIN, MEAN_FIELD)],
    ids=["cold", "warm", "mean-field"],
)
def test_a_coarse_mesh_gives_the_kubo_sum(model, solver):
    result = compute(make_spec(model, LOW, response__eta=0.02, solver=solver), "run")
    z = LOW + 0.02j
    assert error(result.chi[0] / z**2, kubo(z, 14)) > 0.3
    assert error(result.convert("susceptibility").chi[0], kubo(z, 14)) < 2e-3
    assert error(result.convert("conductivity").chi[0], -1j * z * kubo(z, 14)) < 2e-3


def test_the_blur_of_a_gaussian_window_leaves_no_drude_term():
    window = {"kind": "gaussian", "tau_w": 60.0}
    result = compute(make_spec(CHAIN, LOW, window=window, solver__nk=14, time__stop=400.0), "run")
    assert error(result.convert("susceptibility").chi[0], kubo(LOW, 14)) < 0.01


@pytest.mark.medium
@pytest.mark.parametrize("protocol", ["sweep", "two-pulse"])
def test_the_second_order_of_electrons_is_that_of_berrys_phase(protocol):
    """Electrons feel the force −eE and carry the polarisation −eP, which makes the sign."""
    keys = {"response__protocol": protocol, "response__eta": 0.03, "solver__nk": 24}
    result = compute(make_spec(CHAIN, 0.0, [0.0, 0.8], **keys), "run", converge=False)
    field = 2e-3
    electrons = [-polarisation(-each) for each in (-field, 0.0, field)]
    static = (electrons[0] - 2 * electrons[1] + electrons[2]) / (2 * field**2)
    natural = result.convert("susceptibility", charge=-1).chi[0, 0, 0]
    assert natural.real == pytest.approx(static, rel=0.1)
    assert np.sign(result.convert("susceptibility", "si").chi[0, 0, 0].real) == np.sign(static)


@pytest.mark.medium
def test_the_stated_error_covers_low_frequencies_beside_a_resonance():
    spec = make_spec(CHAIN, [0.005, 0.3, 0.7], "omega1", solver__gamma=0.2)
    found = compute(spec, "run", converge=None).convert("susceptibility")
    fine = nrf.formula(spec | {"solver": {"gamma": 0.2, "nk": 600}}, converge=False)
    true = error(found.chi, fine.convert("susceptibility").chi)
    assert true <= 1.01 * found.estimated_error < 2e-3
    assert "perturbation theory on the same mesh" in found.notes[-1] and not found.warnings


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (METAL, {"solver__nk": 40, "response__eta": 0.02}, "response.tolerance = "),
        (
            CHAIN,
            {
                "solver__nk": 8,
                "pulse": {"envelope": "gaussian", "tau_g": 8.0},
                "window": {"kind": "gaussian", "tau_w": 8.0},
                "response__tolerance": 1e-5,
            },
            "blur of a Gaussian",
        ),
    ],
    ids=["metal", "gaussians"],
)
def test_what_cannot_be_taken_off_is_refused(model, changes, words):
    result = compute(make_spec(model, 0.2, [0.01, 0.1, 0.7], **changes), "run")
    with pytest.raises(nrf.SpecError, match=words):
        result.convert("susceptibility")


def test_a_drude_term_of_unknown_size_is_named():
    result = compute(make_spec(METAL, 0.05, 0.05, solver=MEAN_FIELD, response__eta=0.1), "run")
    assert "size is unknown until `nrf check`" in result.convert("conductivity").warnings[-1]


@pytest.mark.medium
def test_a_pump_keeps_the_term_out_of_the_susceptibility_and_of_its_change():
    pump = {"amplitude": 0.0, "frequency": 1.0, "width": 2.0, "delays": [0.0, 5.0]}
    keys = {"solver": {"nk": 10, "gamma": 0.2}, "response__tolerance": 1e-5}
    still = nrf.formula(make_spec(CHAIN, LOW, **keys), converge=False).convert("susceptibility")
    result = compute(make_spec(CHAIN, LOW, pump=pump, **keys), "run").convert("susceptibility")
    assert error(result.chi[0], still.chi) < 0.01
    assert np.abs(result.change.chi).max() < 1e-6
    assert "knows no pump" in nrf.compare_perturbative("run").warnings[0]


def sheet_in_files():
    Path("files").mkdir()
    model = wannier(write_wannier("files", honeycomb())[0].resolve(), spin_factor=2)
    keys = {"response__eta": 0.3, "response__components": "yyy", "solver__nk": [6, 6, 1]}
    return make_spec(model, 0.1, "omega1", **keys)


@pytest.mark.medium
def test_a_moved_folder_needs_no_model():
    spec = sheet_in_files()
    right = nrf.formula(spec, converge=False).convert("susceptibility").chi
    nrf.run(spec, out="run", workers=1, converge=False)
    shutil.rmtree("files")
    shutil.move("run", "moved")
    nrf.export("moved", csv="t.csv", quantity="susceptibility")
    assert error(table_values("t.csv"), right.ravel()) < 1e-3


@pytest.mark.medium
def test_a_folder_without_the_term_or_the_model_says_so():
    compute(sheet_in_files(), "run")
    shutil.rmtree("files")
    shutil.rmtree("run/sums")
    assert "still holds the spurious" in nrf.load("run").convert("susceptibility").warnings[-1]
    done = cli("export", "run", "--csv", "t.csv", "--quantity", "conductivity")
    assert "still holds the spurious" in done.err and "still holds" in read_table("t.csv")[0]


@pytest.mark.medium
def test_a_wider_axis_is_refused_where_it_needs_a_finer_mesh():
    compute(make_spec(honeycomb(), [0.2, 0.4], response__eta=0.2, response__tolerance=0.01), "run")
    assert nrf.assemble("run", overrides={"response.omega1": 0.42}).chi.all()
    with pytest.raises(nrf.SpecError, match=r"need .*solver\.nk = "):
        nrf.assemble("run", overrides={"response.omega1": 4.0})
