"""With nothing but a model, its damping and a grid, χ is within the tolerance."""

import numpy as np
import pytest

import nrf
from nrf.pipeline.compare_perturbative import perturbative_chi
from nrf.spec.parse import amended
from nrf.spec.spec import Resolved
from tests.helpers import CHAIN, compute, error, make_spec, span


def true_error(result, kind="exact"):
    """Return the error against perturbation theory on a mesh that is far finer than the run's."""
    spec = result._spec
    if spec.solver.kind == "bloch":
        spec = Resolved.of(amended(spec, {"solver.nk": 2 * spec.solver.nk + 7}))
    return error(result.chi, perturbative_chi(spec, kind))


def random_spec(seed):
    rng = np.random.default_rng(seed)
    unit, order = 10 ** rng.uniform(-4, 4), 1 + seed % 3
    hy, hz = rng.choice([rng.uniform(0.15, 1.5), 1.0]), rng.choice([rng.uniform(-1, 1), 0.02])
    model = {"kind": "rice-mele", "hx": unit, "hy": hy * unit, "hz": hz * unit}
    reach, width = unit * rng.choice([2.5, 2.5, 0.3, 6.0]), unit * rng.uniform(0.05, 0.4)
    first = [0.0, *rng.uniform(-reach, reach, 2)]
    axes = [first, str(rng.choice(["omega1", "-omega1"]))][: order - 1]
    key = "response__eta" if seed % 5 == 3 else "solver__gamma"
    changes = {key: width, "pulse__difference": "central" if seed % 2 else None}
    return make_spec(model, *axes, span(-reach, reach, 41), **changes)


@pytest.mark.medium
@pytest.mark.parametrize("seed", range(18))
def test_random_chains_in_any_unit(tmp_path, seed):
    result = compute(random_spec(seed), tmp_path)
    assert true_error(result) < 1e-3
    assert not result.warnings


@pytest.mark.slow
def test_many_more_random_chains(tmp_path):
    errors = [true_error(compute(random_spec(seed), tmp_path / str(seed))) for seed in range(200)]
    print(f"200 chains: median error {np.median(errors):.1e}, largest {max(errors):.1e}")
    assert max(errors) < 1e-3


@pytest.mark.parametrize("gamma", [0.02, 1.0, 1.3, 4.0])
def test_oscillators_from_sharp_to_overdamped(tmp_path, gamma):
    model = {"kind": "oscillator", "omega0": 1e3, "gamma": 1e3 * gamma, "a": 5.0, "b": 1e-4}
    result = compute(make_spec(model, [0.0, 1e3], "-omega1", span(-2e3, 2e3, 41)), tmp_path)
    assert true_error(result) < 1e-3


@pytest.mark.parametrize("difference", ["central", "tangent"])
def test_a_tighter_tolerance_is_reached(tmp_path, difference):
    changes = {"solver__gamma": 0.08, "response__tolerance": 1e-5, "pulse__difference": difference}
    result = compute(make_spec(CHAIN, [0.51, -1.02, 2.0], span(-2.5, 2.5, 51), **changes), tmp_path)
    assert true_error(result) < 1e-5 and not result.warnings


def test_eta_without_damping_is_the_per_photon_convention(tmp_path):
    compute(make_spec(CHAIN, [0.5, -1.1], span(-2.5, 2.5, 51), response__eta=0.07), tmp_path)
    errors = nrf.compare_perturbative(tmp_path).errors
    assert errors["per-photon"] == errors["exact"] < 1e-3 and errors["common"] > 0.05


@pytest.mark.parametrize("difference", ["central", "tangent"])
def test_inversion_symmetry_forbids_the_second_order(tmp_path, difference):
    result = compute(
        make_spec(
            CHAIN,
            0.6,
            span(-2, 2, 21),
            model__hz=0,
            solver__gamma=0.1,
            pulse__difference=difference,
        ),
        tmp_path,
    )
    assert np.abs(result.chi).max() < 1e-7
    assert len(result.warnings) == 1 and "zero within its noise" in result.warnings[0]


def test_weak_amplitudes_get_double_double_unless_the_spec_says_otherwise(tmp_path):
    pulse = {"f0": [1e-6, 1e-4], "epsilon": 1e-6, "difference": "forward"}
    spec = make_spec(CHAIN, 0.5, span(-2, 2, 21), solver__gamma=0.15, pulse=pulse)
    assert nrf.plan(spec).defaults["solver.precision"] == "double-double"
    assert true_error(compute(spec, tmp_path)) < 1e-3
