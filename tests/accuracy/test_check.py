import json

import numpy as np
import pytest

import nrf
from nrf.pipeline.compare_perturbative import perturbative_chi
from nrf.spec.parse import amended
from nrf.spec.spec import Resolved
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, error, make_spec, span

AXES = ([0.52, 1.04, 1.6], span(-2.4, 2.4, 61))


def true_error(result):
    spec = result._spec
    fine = Resolved.of(amended(spec, {"solver.nk": 700})) if spec.solver.kind == "bloch" else spec
    return error(result.chi, perturbative_chi(fine, "exact"))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("solver.nk", {"solver__nk": 24, "solver__gamma": 0.04}),
        ("solver.dt", {"solver__dt": 0.35, "pulse__difference": "central"}),
        pytest.param(
            "solver.dt", {"solver__dt": 0.9, "pulse__difference": "central"}, marks=pytest.mark.slow
        ),
        ("time.step", {"time__step": 1.0}),
        ("time.stop", {"time__stop": 12.0}),
        ("time.start", {"time__start": -12.0}),
        ("pulse.f0", {"pulse__f0": [-1.0, 1.0]}),
        pytest.param(
            "pulse.f0", {"pulse__f0": [3.0, 30.0], "pulse__epsilon": 0.01}, marks=pytest.mark.slow
        ),
        ("pulse.f0", {"pulse__f0": 3e-6, "pulse__epsilon": 1.0, "solver__precision": "float64"}),
        pytest.param(
            "pulse.f0", {"pulse__f0": 1e-9, "solver__precision": "float64"}, marks=pytest.mark.slow
        ),
        pytest.param(
            "pulse.f0", {"pulse__f0": 1e-22, "solver__precision": "float64"}, marks=pytest.mark.slow
        ),
        ("pulse.epsilon", {"pulse__f0": 0.005, "pulse__epsilon": 20.0}),
        pytest.param(
            "pulse.epsilon",
            {"pulse__epsilon": 1e-3, "pulse__difference": "forward"},
            marks=pytest.mark.slow,
        ),
        ("pulse.tau_g", {"pulse__envelope": "gaussian", "pulse__tau_g": 8.0}),
        ("window.tau_w", {"window": {"kind": "gaussian", "tau_w": 15.0}}),
    ],
)
def test_a_bad_setting_is_named_and_its_error_is_not_underestimated(tmp_path, key, changes):
    result = compute(make_spec(CHAIN, *AXES, **{"solver__gamma": 0.1} | changes), tmp_path)
    found, true = nrf.check(tmp_path, lines=2, workers=1), true_error(result)
    assert true > 1e-3 and not found.passed
    assert found.limited_by == key
    assert true / 3 < found.estimated_error < 10 * true


@pytest.mark.medium
def test_the_advice_mends_the_run(tmp_path):
    spec = make_spec(OSCILLATOR, *AXES, solver__dt=0.3)
    compute(spec, tmp_path / "before")
    advice = nrf.check(tmp_path / "before").advice
    assert (
        true_error(
            nrf.assemble(nrf.run(spec, out=tmp_path / "after", overrides=advice, converge=False))
        )
        < 1e-3
    )


@pytest.mark.medium
@pytest.mark.parametrize("axes", [AXES[1:], AXES, (AXES[0], "omega1", "-omega1")])
@pytest.mark.parametrize("changes", [{"solver__gamma": 0.12}, {"response__eta": 0.15}])
def test_a_good_run_passes(tmp_path, axes, changes):
    result = compute(make_spec(CHAIN, *axes, **changes), tmp_path)
    found = nrf.check(tmp_path, lines=2, workers=1)
    assert found.passed and found.estimated_error > true_error(result) / 3


@pytest.mark.medium
def test_the_study_is_stored_and_its_estimate_travels_with_the_result(tmp_path):
    compute(make_spec(OSCILLATOR, *AXES), tmp_path)
    before = nrf.status(tmp_path)
    report = json.loads(cli("check", tmp_path, "--json").out)
    files = sorted((tmp_path / "traces").iterdir())
    again = cli("check", tmp_path)
    assert again.code == 0 and report["limited_by"] in again.out
    assert sorted((tmp_path / "traces").iterdir()) == files
    assert (nrf.status(tmp_path).done, nrf.status(tmp_path).total) == (before.done, before.total)
    assert nrf.load(tmp_path).estimated_error == report["estimated_error"]
    table = nrf.export(tmp_path, csv="chi.csv").read_text()
    assert f"estimated error: {report['estimated_error']:.2e}" in table
    other = nrf.assemble(tmp_path, overrides={"response.omega2": 0.3})
    assert other.estimated_error != report["estimated_error"]  # the same trials, at 0.3 alone
    assert true_error(other) / 2 < other.estimated_error < 1e-3


def test_a_check_does_not_repeat_what_it_puts_out_of_date(tmp_path):
    compute(make_spec(OSCILLATOR, *AXES), tmp_path)
    assert "not measured" in cli("assemble", tmp_path).err
    assert "not measured" not in cli("check", tmp_path, "--lines", 1).err
    earlier = nrf.load(tmp_path).estimated_error
    assert f"replaces the earlier estimate, {earlier:.1e}" in cli("check", tmp_path).err


@pytest.mark.slow
def test_a_forbidden_response_has_no_relative_error(tmp_path):
    compute(make_spec(OSCILLATOR, *AXES, model__a=0.0), tmp_path)
    done = cli("check", tmp_path)
    assert done.code == 1 and "zero within its noise" in done.err
    assert "cannot tell χ from zero" in cli("run", tmp_path, "--no-converge").err


def careless_spec(seed):
    """Return a random chain with up to three settings pushed away from their defaults."""
    rng = np.random.default_rng(seed)
    order, gamma = int(rng.integers(1, 4)), 10 ** rng.uniform(-1.3, -0.6)
    model = {"kind": "rice-mele", "hy": rng.uniform(0.2, 1.4), "hz": rng.uniform(0.05, 0.6)}
    axes = [*[span(0, 2.4, 13), "omega1"][: order - 1], span(-2.4, 2.4, 49)]
    spec = make_spec(model, *axes, solver__gamma=gamma, solver__precision="float64")
    default = nrf.plan(spec).defaults
    pushes = [
        {"solver.nk": int(default["solver.nk"] * rng.uniform(0.1, 0.6)) + 2},
        {"solver.dt": default["solver.dt"] * rng.uniform(1.5, 5)},
        {"time.stop": rng.uniform(2, 7) / gamma},
        {"pulse.f0": max(default["pulse.f0"]) * 10 ** rng.uniform(-2.5, 2)},
    ]
    if order > 1:
        pushes.append({"time.start": -rng.uniform(2, 7) / gamma})
        pushes.append({"pulse.envelope": "gaussian", "pulse.tau_g": rng.uniform(1, 10) / gamma})
    chosen = rng.choice(len(pushes), rng.integers(0, 4), replace=False)
    if seed % 2:  # these get tangent equations, unless a push rules that out
        del spec["solver"]["precision"]
    return spec, {key: value for number in chosen for key, value in pushes[number].items()}


@pytest.mark.slow
def test_the_estimate_tracks_the_true_error_over_fifty_random_runs(tmp_path):
    ratios, verdicts = [], []
    for seed in range(50):
        spec, overrides = careless_spec(seed)
        run = nrf.run(spec, out=tmp_path / str(seed), overrides=overrides, converge=False)
        true, found = true_error(nrf.assemble(run)), nrf.check(run)
        ratios.append(found.estimated_error / true)
        verdicts.append((found.passed, bool(true <= 1e-3)))
    print("estimate / true error:", np.percentile(ratios, [0, 10, 50, 90, 100]).round(2))
    print("(passed, truly within tolerance):", {v: verdicts.count(v) for v in set(verdicts)})
    assert min(ratios) > 1 / 3 and max(ratios) < 10
