"""`nrf formula`: its sums, its measured error, and its run folder."""

from concurrent.futures import BrokenExecutor, Future
from itertools import repeat
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import nrf
from nrf.formulas.bands import integrand, summation
from nrf.runs.local import Local
from tests.crystals import (
    OBLIQUE,
    bloch_matrix,
    by_formula,
    honeycomb,
    hop,
    metal,
    random_model,
    read_table,
    sum_over_states,
    tight_binding,
)
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, error, make_spec, span

ETA = {"response__eta": 0.3}
SPEC = make_spec(OBLIQUE, [0.5, 1.0, 2.0], "omega1", response__components=["xxy", "yxx"], **ETA)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(summation, "_PIECE_SECONDS", 1e-3)


def written(spec=SPEC, name="s.toml"):
    Path(name).write_text(tomli_w.dumps(spec))
    return name


def sums():
    return {path: path.stat().st_mtime_ns for path in Path("runs/s/sums").iterdir()}


@pytest.mark.medium
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 7), st.booleans())
def test_any_lattice_matches_a_sum_over_states(seed, dimension, bands, is_metal):
    model = random_model(seed, dimension, bands, filled=1 + seed % (bands - 1))
    model = metal(model, 1.0, 0.1) if is_metal else model
    rng = np.random.default_rng(seed)
    name, (one, two) = "".join(rng.choice(list("xyz"[:dimension]), 3)), rng.uniform(-3, 3, (2, 4))
    found = by_formula(model, one, two, response__components=name, solver__nk=3, **ETA)
    assert (
        error(found.chi[0], sum_over_states(model, 3, name, one[:, None] + 0.3j, two + 0.3j)) < 1e-9
    )


@pytest.mark.medium
def test_a_grid_that_is_too_large_for_one_program_is_the_same_in_parts(monkeypatch):
    keys = {"solver__nk": 3, "response__components": ["xxyx", "yyyy"]} | ETA
    axes = span(-1, 2, 5), span(0, 1, 3), span(-2, 2, 7)
    whole = by_formula(OBLIQUE, *axes, **keys)
    monkeypatch.setattr(integrand, "_VALUES_AT_ONCE", 30)
    parts = by_formula(OBLIQUE, *axes, **keys)
    assert error(*(each.convert("conductivity").chi for each in (parts, whole))) < 1e-12


def test_many_bands_are_not_summed_again_for_each_frequency(monkeypatch):
    monkeypatch.setattr(integrand, "_WORK_BYTES", 1)
    spec, traced = make_spec(OBLIQUE, span(0, 2, 20), "omega1", solver__nk=2, **ETA), []
    whole = integrand.Tables
    monkeypatch.setattr(integrand, "Tables", lambda *given: traced.append(1) or whole(*given))
    assert nrf.formula(spec, converge=False).chi.all() and len(traced) == 1


def test_the_fifteenth_harmonic_equals_that_of_tangent_equations():
    spec = make_spec(CHAIN, 0.3, *["omega1"] * 14, solver__nk=3, response__eta=0.2)
    assert error(compute(spec, "run").chi, nrf.formula(spec, converge=False).chi) < 1e-3


def test_a_system_with_no_mesh_has_its_formula_too():
    result = nrf.formula(make_spec(OSCILLATOR, [0.5, 1.0]), out="run")
    omega = np.array([0.5, 1.0])
    assert error(result.chi[0], 1 / (1.69 - omega**2 - 0.3j * omega)) < 1e-14
    assert 0 < result.estimated_error < 1e-13 and nrf.check("run").passed


def true_and_stated(seed, is_given):
    rng, dimension = np.random.default_rng(seed), 1 + seed % 3
    model = random_model(seed, dimension, 2 + seed % 2)
    model = metal(model, 1.2, 0.05) if seed % 5 == 0 else model
    axes = [rng.uniform(0, 3, rng.choice([1, 20])), "omega1"][: 1 + seed // 3 % 2]
    keys = {"response__eta": rng.uniform(0.02, 0.08) * dimension}
    mesh = {"solver__nk": int(rng.integers(5, 20))} if is_given else {}
    found = by_formula(model, *axes, converge=None, **keys, **mesh)
    fine = by_formula(model, *axes, solver__nk=(0, 3000, 200, 60)[dimension], **keys)
    return error(found.chi, fine.chi), found.estimated_error, found.warnings


@pytest.mark.medium
@pytest.mark.parametrize(
    "seeds", [(0, 1, 3, 4), pytest.param(range(100, 250), marks=pytest.mark.slow)], ids=str
)
def test_the_stated_error_covers_the_true_one(seeds):
    for is_given in (False, True):
        true, stated, warnings = zip(*(true_and_stated(s, is_given) for s in seeds), strict=True)
        ratios = [b / a for a, b in zip(true, stated, strict=True) if 1e-9 < a < 0.5]
        print(f"given: {is_given}; largest {max(true):.1e};", np.percentile(ratios, [0, 5, 50, 95]))
        assert all(size < 1e-3 or said for size, said in zip(true, warnings, strict=True))
        assert min(ratios) > 1 / 3 and (is_given or not any(warnings))


@pytest.mark.medium
def test_a_dear_mesh_is_measured_by_coarser_ones_until_it_is_checked(monkeypatch):
    monkeypatch.setattr("nrf.accuracy.sums.CHEAP_SECONDS", 0.0)
    spec = SPEC | {"solver": {"nk": 4}}
    result, true = nrf.formula(spec, out="run"), nrf.formula(SPEC | {"solver": {"nk": 60}}).chi
    true = error(result.chi, true)
    assert true < result.estimated_error < 30 * true and "solver.nk = [6, 6]" in result.warnings[0]
    found = nrf.check("run")
    assert true < found.estimated_error < 2 * true and found.limited_by == "solver.nk"
    assert nrf.load("run").estimated_error == found.estimated_error
    assert nrf.formula(spec).check().estimated_error == pytest.approx(found.estimated_error)


@pytest.mark.medium
def test_it_stops_at_a_mesh_that_is_too_dear_and_says_so(monkeypatch):
    monkeypatch.setattr("nrf.accuracy.sums._DEAREST", 3e-4)
    assert "--converge" in nrf.formula(SPEC, out="run").warnings[0]
    assert nrf.formula(SPEC, out="run", converge=True).warnings == ()
    narrow = make_spec(random_model(0, 3, 2), 2.5, response__eta=1e-5)
    assert "too coarse" in nrf.formula(narrow).warnings[0]


@pytest.mark.parametrize(("order", "eta"), [(3, 2e-4), (5, 2e-3), (2, 1e-5)])
def test_round_off_is_named_and_not_blamed_on_the_mesh(order, eta):
    axes = [0.0, *["omega1"] * (order - 1)]
    result = by_formula(CHAIN, *axes, converge=None, out="run", response__eta=eta)
    found = result.convert("susceptibility")
    right = by_formula(CHAIN, *axes, response__eta=0.02).convert("susceptibility").chi
    assert abs(found.chi - right) < 3 * found.error_bars + 0.1 * abs(right)
    assert "limited by round-off" in result.warnings[0] and nrf.check("run").advice == {}


def test_isolated_molecules_have_only_round_off():
    dimer = tight_binding([[3.0]], [[0.0], [0.4]], [0.8, -0.8], [hop(0, 1, [0], 1.1)])
    assert nrf.formula(make_spec(dimer, 1.0, "omega1", **ETA)).estimated_error < 1e-12
    slow = nrf.formula(make_spec(dimer, 0.0, *["omega1"] * 3, response__eta=1e-5))
    assert "round-off" in slow.warnings[0] and not slow.check().passed


@pytest.mark.medium
def test_its_folder_serves_the_other_commands():
    assert cli("formula", written(), "--strict").code == 0
    chi = xarray.open_dataset("runs/s/chi.h5", engine="h5netcdf").chi
    Path("runs/s/chi.h5").unlink()
    for command in ("status", "assemble", "check", "plot"):
        assert cli(command, "s.toml").code == 0
    assert cli("export", "--csv", "t.csv", "--quantity", "conductivity", "--error-bars").code == 0
    assert 0 < float(read_table("t.csv")[1][0]["error"]) < 1e-4
    assert np.array_equal(nrf.load("runs/s").chi, chi)
    before = sums()
    assert cli("formula", "runs/s/spec.toml").code == cli("formula", "s.toml").code == 0
    assert sums() == before


@pytest.mark.parametrize("solver", [{}, {"nk": 7}, {"drude": True}])
def test_its_resolved_spec_repeats_the_run_anywhere(solver):
    first = nrf.formula(written(SPEC | {"solver": solver}))
    Path("copy.toml").write_bytes(Path("runs/s/spec.toml").read_bytes())
    assert np.array_equal(nrf.formula("copy.toml").chi, first.chi)
    assert ("drude" in first._parts) == bool(solver)
    assert nrf.plan("copy.toml", out="evolved").evolutions


def test_a_piece_whose_worker_crashes_is_tried_again(monkeypatch):
    submit, crashes = Local.submit, iter([True, False, True])

    def crashing(self, piece):
        if not next(crashes, False):
            return submit(self, piece)
        future = Future()
        future.set_exception(BrokenExecutor())
        return future

    whole = nrf.formula(SPEC, workers=1)
    monkeypatch.setattr(Local, "submit", crashing)
    assert np.array_equal(nrf.formula(SPEC, workers=1).chi, whole.chi)
    crashes = repeat(True)
    with pytest.raises(nrf.RunError, match="ends the worker"):
        nrf.formula(SPEC, workers=1)


@pytest.mark.medium
def test_it_is_never_stale():
    nrf.plot(nrf.formula(written()))
    written(SPEC | {"response": SPEC["response"] | {"omega1": 0.7}})
    assert "nrf formula s.toml" in cli("export", "s.toml", "--csv", "t.csv").err
    assert nrf.formula("s.toml").chi.shape == nrf.load("s.toml").chi.shape == (2, 1)
    assert not list(Path("runs/s/figures").glob("*.png"))
    assert "differs in response.eta" in cli("formula", "s.toml", "--set", "response.eta=0.4").err
    assert cli("formula", "s.toml", "--set", "response.eta=0.4", "--overwrite").code == 0
    assert nrf.load("s.toml").overrides == ("response.eta = 0.4",)


def test_lost_and_damaged_pieces_alone_are_computed_again(small_pieces):
    chi, before = nrf.formula(written()).chi, sums()
    lost, damaged = sorted(before, key=before.get)[-2:]
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-60] + bytes(60))
    state = nrf.status("runs/s")
    assert state.total - state.done == 2 and state.damaged == [damaged]
    assert "nrf formula" in cli("assemble", "runs/s").err
    assert np.array_equal(nrf.formula("s.toml", workers=1).chi, chi)
    assert {path for path, time in sums().items() if time != before[path]} == {lost, damaged}


def test_an_interrupted_sum_goes_on(small_pieces, monkeypatch):
    whole, calls = summation.BandSum.__call__, []

    def counted(self, piece, threads=1):
        calls.append(piece)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return whole(self, piece)

    monkeypatch.setattr(summation.BandSum, "__call__", counted)
    with pytest.raises(KeyboardInterrupt):
        nrf.formula(written(), workers=1)
    before = sums()
    assert before and "not finished" in cli("export", "--csv", "t.csv").err
    assert "next: nrf formula" in cli("status").out
    assert np.array_equal(nrf.formula("s.toml").chi, nrf.formula(SPEC).chi)
    assert sums().items() >= before.items()


@pytest.mark.medium
@pytest.mark.parametrize("solver", [{}, {"nk": 20}])
def test_shards_give_the_same_numbers(small_pieces, solver):
    name = written(SPEC | {"solver": solver})
    first = [cli("formula", name, "--shard", f"{number}/3") for number in (2, 3)]
    assert all(done.code == 0 and "once all shards" in done.out for done in first)
    last, before = nrf.formula(name, shard=(1, 3)), sums()
    assert isinstance(last, nrf.Result) or not solver  # a derived mesh may have to get finer
    last, alone = nrf.formula(name), nrf.formula(name, out="alone")
    assert sums().items() >= before.items()
    assert np.array_equal(last.chi, alone.chi) and last.estimated_error == alone.estimated_error


@pytest.mark.slow
def test_worker_processes_and_dask_give_the_same_numbers(small_pieces, monkeypatch):
    distributed = pytest.importorskip("distributed")
    alone = nrf.formula(SPEC, workers=1).chi
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as ours:
        assert error(nrf.formula(SPEC, dask=ours.scheduler_address).chi, alone) < 1e-13
    monkeypatch.setattr("nrf.runs.local._WORTH_PROCESSES", 0.0)
    assert error(nrf.formula(SPEC, workers=2).chi, alone) < 1e-13


def test_what_it_cannot_do_is_refused():
    pump = {"amplitude": 0.1, "frequency": 1.0, "width": 1.0, "delays": 0.0}
    cli("formula", written())
    compute(SPEC | {"solver": {"nk": 1}}, "evolved")
    many = make_spec(CHAIN, *np.arange(1.0, 13).tolist(), **ETA)
    for arguments, words in (
        (("formula", written(SPEC | {"pump": pump}, "p.toml")), "χ of equilibrium"),
        (("formula", written(make_spec(CHAIN, 1.0), "u.toml")), "response.eta is missing"),
        (("formula", written(many, "m.toml")), "Tie frequencies"),
        (
            ("formula", "s.toml", "--out", "o", "--set", "solver.nk=100000"),
            "limit is 1,000,000,000",
        ),
        (("formula", "s.toml", "--out", "evolved"), "holds the evolutions"),
        (("run", "s.toml"), "holds the sums"),
        (("compare-perturbative", "runs/s"), "holds the sums"),
        (("spectra", "runs/s"), "holds the sums"),
        (("plot", "runs/s", "--kind", "traces"), "holds the sums"),
        (("assemble", "runs/s", "--set", "response.omega2=1"), "Give these keys to `nrf formula`"),
        (("export", "runs/s", "--csv", "t.csv", "--quantity", "shift"), 'omega2 = "-omega1"'),
        (("export", "evolved", "--csv", "t.csv", "--error-bars"), "was not measured"),
    ):
        done = cli(*arguments)
        assert done.code == 2 and words in done.err, arguments
    assert sorted(path.name for path in Path("runs").iterdir()) == ["s"] and not Path("o").exists()


def golden_rule(model, omega, eta, nk=1500):
    """Return the shift current and the injection rate of a two-band chain, for q = +e."""
    shift = injection = 0
    for k in 2 * np.pi * np.arange(nk)[:, None] / nk:
        (low, high), u = np.linalg.eigh(bloch_matrix(model, k))
        v, w = (
            sign * u.conj().T @ bloch_matrix(model, k, [0] * n) @ u for sign, n in ((-1, 1), (1, 2))
        )
        gap, slope = high - low, (v[1, 1] - v[0, 0]).real
        delta = eta / np.pi / ((gap - omega) ** 2 + eta**2)
        rate = np.pi * abs(v[1, 0] / gap) ** 2 * delta / nk
        shift, injection = shift - rate * (w[1, 0] / v[1, 0]).imag, injection + rate * slope
    return shift, injection


def test_shift_and_injection_currents_are_those_of_the_golden_rule():
    """The chain breaks time reversal, so light of linear polarisation drives both."""
    model, eta = random_model(5, 1, 2) | {"lattice": [[1.0]]}, 0.002
    gaps = np.ptp(
        np.linalg.eigvalsh([bloch_matrix(model, np.array([k])) for k in range(44)]), axis=1
    )
    omega = gaps.min() + np.ptp(gaps) * np.array([0.3, 0.6])
    result = by_formula(model, omega, "-omega1", response__eta=eta, solver__nk=1500)
    shift, injection = (result.convert(name).chi[0] for name in ("shift", "injection"))
    expected = golden_rule(model, omega, eta)
    assert error(shift, expected[0]) < 0.03 and error(injection, expected[1]) < 0.03
    assert error(shift + injection / (2 * eta), result.convert("conductivity").chi[0]) < 1e-12
    assert result.convert("injection", "si").unit == "A m^2/(V^2 s)"


def test_with_time_reversal_linear_light_injects_nothing():
    keys = {"response__components": "yyy", "response__eta": 0.1, "solver__nk": 144}
    result = by_formula(honeycomb(), 2.15, "-omega1", **keys)
    assert abs(result.convert("injection").chi.item()) < 1e-12
    # Derived from the shift current of WannierBerri 26.11, for a cell that is 10 Å high and q = +e.
    assert result.convert("shift", "si", 1).chi.item() / 10e-10 == pytest.approx(
        -1.5219e-06, rel=5e-3
    )


def test_an_injection_that_time_reversal_forbids_is_called_zero():
    keys = {"response__components": "yyy", "response__eta": 0.3, "solver__nk": 24}
    result = by_formula(honeycomb(), 2.15, "-omega1", converge=None, **keys)
    assert "injection is zero within its error" in result.convert("injection").warnings[-1]
    assert result.convert("shift").warnings == result.warnings
