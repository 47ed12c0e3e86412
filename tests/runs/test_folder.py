import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import nrf
from nrf.accuracy.amplitudes import with_amplitudes
from nrf.accuracy.guess import first_guess
from nrf.computations import by_evolution
from nrf.core.atomic import write_text
from tests.helpers import OSCILLATOR, cli, compute, make_spec, span

SPEC = make_spec(OSCILLATOR, [0.2, 0.6], span(-1, 1, 5))


def files(folder):
    return {path.name: path.read_bytes() for path in (Path(folder) / "traces").iterdir()}


def stored(folder):
    total = 0
    for path in (Path(folder) / "traces").glob("*.h5"):
        with h5py.File(path) as file:
            total += len(file["id"])
    return total


def test_running_again_computes_nothing_and_changes_no_file():
    compute(SPEC, "run")
    before = files("run")
    nrf.run(SPEC, out="run", converge=False)
    nrf.run("run/spec.toml", converge=False)
    assert files("run") == before and Path("run/chi.h5").exists()


def test_the_resolved_spec_reproduces_the_run():
    first = compute(SPEC, "a")
    shutil.copy("a/spec.toml", "copy.toml")
    assert nrf.plan("copy.toml").defaults == {}
    assert np.array_equal(compute("copy.toml", "b").chi, first.chi)


def test_a_widened_grid_computes_only_what_is_new():
    first = compute(SPEC, "run")
    wider = compute(make_spec(OSCILLATOR, [0.2, 0.6, 0.9], span(-1.5, 1.5, 7)), "run")
    assert stored("run") == 3 * 8
    assert np.allclose(wider.chi[:, :2, 1:-1], first.chi, rtol=1e-12)


def test_a_grid_that_the_stored_settings_cannot_serve_gets_new_ones():
    compute(SPEC, "run")
    assert not compute(make_spec(OSCILLATOR, [0.2, 0.6], span(-12, 12, 25)), "run").warnings
    assert nrf.compare_perturbative("run").max_error < 1e-3


@pytest.mark.parametrize(
    ("key", "value"), [("model.a", 0.5), ("solver.dt", 0.01), ("response.tolerance", 1e-4)]
)
def test_another_spec_is_refused_with_its_differing_key(key, value):
    compute(SPEC, "run")
    before = files("run")
    with pytest.raises(nrf.SpecError, match=f"differs in {key} = {value}"):
        nrf.run(SPEC, out="run", overrides={key: value}, converge=False)
    assert files("run") == before and Path("run/chi.h5").exists()


def test_dropping_a_key_is_a_change_too():
    nrf.run(SPEC, out="run", overrides={"solver.dt": 0.2})
    with pytest.raises(nrf.SpecError, match=r"solver\.dt"):
        nrf.run(SPEC, out="run")


def test_overwrite_removes_only_what_nrf_wrote():
    compute(SPEC, "run")
    drawn = nrf.plot("run", kinds=["cuts"])
    mine = [Path("run", name) for name in ("notes.txt", "figures/map-mine.png", "traces/mine.txt")]
    mine += [Path("run/solver/mine.py"), Path("run/jobs/mine/field.dat")]
    for path in mine:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    with pytest.raises(nrf.SpecError):
        nrf.run(SPEC, out="run", overrides={"model.a": "x"}, overwrite=True, converge=False)
    assert drawn[0].exists()  # a bad spec removes nothing
    nrf.run(SPEC, out="run", overrides={"model.a": 0.1}, overwrite=True, converge=False)
    assert all(path.exists() for path in mine) and stored("run") == 16
    assert not drawn[0].exists() and not Path("run/chi.h5").exists()


def test_a_users_own_spec_toml_is_never_replaced():
    nrf.init("oscillator", "spec.toml")
    before = Path("spec.toml").read_text()
    assert cli("run", "spec.toml", "--out", ".", "--overwrite").code == 2
    assert Path("spec.toml").read_text() == before


def test_an_unfinished_run_says_how_much_is_missing_and_how_to_finish():
    nrf.run(make_spec(OSCILLATOR, 0.2, span(-1, 1, 5)), out="my run", converge=False)
    first = files("my run")
    whole = compute(SPEC, "my run")
    for name in files("my run").keys() - first.keys():
        Path("my run/traces", name).unlink()
    done = cli("assemble", "my run")
    assert done.code == 1 and "8 of 16" in done.err and "nrf run 'my run/spec.toml'" in done.err
    assert "8 of 16" in cli("status", "my run").out
    assert cli("run", "my run/spec.toml", "--no-converge").code == 0
    assert np.array_equal(nrf.assemble("my run").chi, whole.chi)


def flip(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("harm", [lambda data: data[: len(data) // 2], lambda data: b"", flip])
def test_a_damaged_file_is_named_and_its_evolutions_run_again(harm):
    whole = compute(SPEC, "run")
    path = next(Path("run/traces").iterdir())
    path.write_bytes(harm(path.read_bytes()))
    done = cli("assemble", "run")
    assert done.code == 1 and path.name in done.err
    assert nrf.status("run").damaged == [path]
    assert path.name in cli("run", "run", "--no-converge").err
    assert np.array_equal(nrf.assemble("run").chi, whole.chi)


def test_a_newer_format_is_refused():
    compute(SPEC, "run")
    with h5py.File(next(Path("run/traces").iterdir()), "a") as file:
        file.attrs["format_version"] = 99
    for command in ("status", "assemble", "run"):
        done = cli(command, "run")
        assert done.code == 1 and "format_version = 99" in done.err and "Upgrade" in done.err


def test_assemble_changes_the_last_axis_and_the_window_but_nothing_else():
    compute(SPEC, "run")
    before = Path("run/spec.toml").read_text()
    options = ["response.omega2='-omega1'", "window.kind=exponential", "window.rate=0.1"]
    assert cli("assemble", "run", *(f"--set={option}" for option in options)).code == 0
    assert nrf.load("run").chi.shape == (1, 2) and nrf.compare_perturbative("run").max_error < 1e-3
    assert Path("run/spec.toml").read_text() == before
    done = cli("assemble", "run", "--set", "response.omega1=0.3")
    assert done.code == 2 and "new evolutions" in done.err


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_opens_chi_with_labelled_axes(engine):
    result = compute(SPEC, "run")
    options = {"auto_complex": True} if engine == "netcdf4" else {}
    with xarray.open_dataset("run/chi.h5", engine=engine, **options) as data:
        assert data.chi.dims == ("component", "omega1", "omega2")
        assert data.chi.sel(component="xxx", omega1=0.6, omega2=-0.5) == result.chi[0, 1, 1]
        assert {"format_version", "nrf_version", "spec", "conventions", "warnings"} <= {*data.attrs}


@pytest.mark.medium
def test_a_moved_folder_assembles_with_no_kernel_or_scipy_loaded():
    result = compute(SPEC, "run")
    shutil.move("run", "moved")
    code = "import nrf, sys; nrf.assemble('moved'); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numba", "scipy", "matplotlib"} & {*loaded.stdout.split()}
    assert np.array_equal(nrf.load("moved").chi, result.chi)


@pytest.mark.medium
def test_assembly_does_not_hold_the_traces():
    spec = make_spec(OSCILLATOR, span(0.1, 1, 40), 0.5, time__step=0.02)
    nrf.assemble(nrf.run(spec, out="run", converge=False))
    tracemalloc.start()
    nrf.assemble("run")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(map(len, files("run").values())) / 5


def test_of_two_writers_that_both_found_no_file_the_first_wins():
    for text in ("first", "second"):
        write_text(Path("spec.toml"), text, unless_there=True)
    assert [path.read_text() for path in Path().iterdir()] == ["first"]


def test_a_shard_adopts_the_defaults_of_one_that_settled_them_meanwhile(monkeypatch):
    def overtaken(given):
        monkeypatch.setattr(by_evolution, "first_guess", first_guess)
        nrf.run(SPEC, out="run", shard=(1, 2), converge=False)
        return with_amplitudes(first_guess(given), [-1e-3, 1e-3], 0.1)  # as another pilot might

    monkeypatch.setattr(by_evolution, "first_guess", overtaken)
    nrf.run(SPEC, out="run", shard=(2, 2), converge=False)
    assert nrf.status("run").done == stored("run") == 16
