"""A result belongs to its inputs, and is never served for others."""

import json
import logging
import os
import shutil
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import pytest
import tomli_w

import nrf
from nrf.computations import by_evolution
from nrf.computations.verdict import Verdict
from nrf.pipeline import plot, spectra
from nrf.runs import folder as folders
from nrf.spec.parse import overridden
from tests.helpers import OSCILLATOR, cli, compute, error, make_spec, span

SPEC = make_spec(OSCILLATOR | {"gamma": 0.5}, [0.2, 0.6], span(-1, 1, 3), response__tolerance=0.02)
SCAN = overridden(SPEC, {"response.protocol": "two-pulse"})
WINDOW = {"window.kind": "gaussian", "window.tau_w": 2.0}
RUN = Path("runs/s")
FIXTURES = Path(__file__).parent / "fixtures"
COMMANDS = ["assemble", "check", "plot", "spectra", "compare-perturbative", "status", "export"]


def write(changes=(), name="s.toml", spec=SPEC):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(tomli_w.dumps(overridden(spec, dict(changes))))
    return name


def run(spec="s.toml", **options):
    return nrf.run(spec, workers=1, converge=False, **options)


def command(name, target):
    return cli(name, target, *(["--csv=out.csv"] if name == "export" else []))


def exported(target=RUN):
    return nrf.export(target, csv="out.csv").read_text()


def figures():
    return {path.name for path in (RUN / "figures").glob("[!.]*")}


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize(
    ("key", "value", "fix"),
    [("model.a", 0.7, "--overwrite"), ("response.omega2", 0.3, "`nrf run s.toml`.")],
)
def test_an_edited_spec_does_not_stand_for_its_old_run(name, key, value, fix):
    nrf.assemble(run(write()))
    done = command(name, write({key: value}))
    assert done.code == 2 and f"{key} = {value}" in done.err and fix in done.err


def test_nor_does_another_spec_of_the_same_stem():
    run(write())
    with pytest.raises(nrf.SpecError, match=r"other/s\.toml is not the spec.*window\.kind"):
        nrf.load(write(WINDOW, "other/s.toml"))
    Path("s.toml").write_text("# only a comment\n" + Path("s.toml").read_text())
    assert nrf.load("s.toml").chi.shape == nrf.load(RUN / "spec.toml").chi.shape


def own_function(home=Path()):
    home.mkdir(exist_ok=True)
    (home / "f.py").write_text("def evolve(field, times, **more):\n    return 2 * field(times)\n")
    model = {"kind": "custom", "decay_rate": 1.0}
    spec = make_spec(model, [0.5, 1], solver__evolve="f.py:evolve", pulse__f0=0.1)
    return write(name=home / "s.toml", spec=spec)


def test_nor_does_a_spec_whose_source_has_been_edited():
    run(own_function())
    Path("f.py").write_text(Path("f.py").read_text().replace("2", "3"))
    done = command("export", "s.toml")
    assert done.code == 2 and "edited" in done.err and command("export", RUN).code == 0


def test_a_run_with_set_answers_to_its_unchanged_file_and_says_what_was_set():
    run(write(), overrides={"model.a": 0.7})
    run(RUN / "spec.toml")
    assert "# note: changed by --set: model.a = 0.7\n" in exported("s.toml")
    run(RUN, overrides={"response.omega2": 0.3})
    assert nrf.load("s.toml").overrides == ("model.a = 0.7", "response.omega2 = 0.3")
    with pytest.raises(nrf.SpecError, match=r"model\.a = 0\.9"):
        nrf.load(write({"model.a": 0.9}))
    run(write({"model.a": 0.7}))
    assert "--set" not in exported("s.toml")


@pytest.mark.medium
def test_a_view_is_stated_outlasts_a_check_and_ends_with_the_next_run():
    plain = exported(run(write()))
    viewed = nrf.assemble(RUN, overrides=WINDOW)
    nrf.check(RUN, lines=1, workers=1)
    assert np.array_equal((result := nrf.load(RUN)).chi, viewed.chi) and result.estimated_error
    assert "window.kind = 'gaussian'; window.tau_w = 2.0" in exported()
    assert "window.tau_w = 2.0" in result.to_xarray().overrides
    assert "window.tau_w = 2.0" in plot.caption("s", result)
    nrf.plot(RUN, kinds=["maps"])
    run()
    assert not figures() and exported() == plain


def test_spectra_state_their_view_and_lose_it_at_the_next_run():
    nrf.spectra(run(write(spec=SCAN)), overrides=WINDOW, csv="out.csv")
    assert "window.tau_w = 2.0" in Path("out.csv").read_text() and figures()
    run()
    assert not (RUN / "spectra.h5").exists() and not figures()


def test_notes_are_stored_shown_and_renewed_with_what_they_depend_on(monkeypatch):
    def verdict_on(folder, *more):
        return Verdict((), (json.loads(folder.remarks.read_text()),), 0.25)

    for module in (by_evolution, spectra):
        monkeypatch.setattr(module, "verdict_on", verdict_on)
    run(write(spec=SCAN))
    for note in ("first", "second"):
        (RUN / "run.json").write_text(json.dumps(note))
        assert f"# note: {note}\n" in exported()
        result = nrf.load(RUN)
        assert (result.notes, result.estimated_error) == ((note,), 0.25)
        assert result.to_xarray().notes == note
    for name, file in (("assemble", "chi.h5"), ("spectra", "spectra.h5")):
        assert "note: second\n" in cli(name, RUN).err
        with h5py.File(RUN / file) as stored:
            assert stored.attrs["notes"] == "second"
    assert cli("assemble", RUN, "--strict").code == 0


def test_the_chi_of_another_run_is_not_served():
    compute(overridden(SPEC, {"response.omega2": 0.3}), "other")
    plain = exported(run(write()))
    shutil.copy("other/chi.h5", RUN)
    assert exported() == plain


def test_a_given_spec_that_was_left_alone_admits_no_other_model():
    run(write())
    (RUN / "spec.toml").unlink()
    with pytest.raises(nrf.SpecError, match="traces of another spec"):
        run(overrides={"model.a": 0.7})
    shutil.rmtree(RUN / "traces")
    run(overrides={"model.a": 0.7})
    with pytest.raises(nrf.SpecError, match=r"model\.a = 0\.4"):
        run()


def test_a_released_folder_whose_two_specs_disagree_goes_by_the_resolved_one():
    shutil.copytree(FIXTURES / "format-1-differences", RUN)
    given = tomllib.loads((RUN / "spec.given.toml").read_text())
    write({"model.hz": 0.123}, RUN / "spec.given.toml", given)
    shutil.copy(RUN / "spec.given.toml", "s.toml")
    with pytest.raises(nrf.SpecError, match=r"differs in model\.hz = 0\.123"):
        nrf.load("s.toml")


class Killed(BaseException):
    pass


@contextmanager
def killed_after(steps):
    """Let so many changes to files happen, and no more."""
    taken = count()

    def dying(original):
        def step(*arguments, **options):
            if next(taken) >= steps:
                raise Killed
            return original(*arguments, **options)

        return step

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("unlink", "replace", "link"):
            patch.setattr(os, name, dying(getattr(os, name)))
        yield


@pytest.mark.parametrize(
    ("changes", "overwrite"), [({"model.a": 0.7}, True), ({"response.omega2": 0.3}, False)]
)
@pytest.mark.slow
def test_the_two_specs_belong_together_wherever_a_run_is_killed(changes, overwrite):
    old, new = write(name="old.toml"), write(changes, "new.toml")
    chi = {name: nrf.assemble(run(name)).chi for name in (old, new)}
    for steps in count():
        shutil.rmtree(RUN, ignore_errors=True)
        shutil.copytree("runs/old", RUN)
        finished = None
        with killed_after(steps):
            finished = run(new, out=RUN, overwrite=overwrite)
        if (RUN / "spec.given.toml").exists():
            given, resolved = (
                tomllib.loads((RUN / name).read_text()) for name in ("spec.given.toml", "spec.toml")
            )
            assert given["model"] == resolved["model"]
            assert given["response"].items() <= resolved["response"].items()
        for name in (old, new):
            shutil.rmtree("copy", ignore_errors=True)
            try:
                found = nrf.load(run(name, out=shutil.copytree(RUN, "copy"))).chi
            except nrf.SpecError as refusal:
                assert "model.a" in str(refusal)
            else:
                assert error(found, chi[name]) < 0.02
        if finished:
            break
    assert steps > 5


@pytest.mark.medium
def test_of_two_models_that_arrive_at_once_only_one_is_admitted():
    def attempt(out, a):
        with suppress(nrf.SpecError):
            return run(out=out, overrides={"model.a": a}, shard=(1, 2)) and a

    write()
    for out in "abcde":
        with ThreadPoolExecutor(4) as pool:
            (admitted,) = set(pool.map(attempt, [out] * 4, [0.1, 0.2] * 2)) - {None}
        for name in ("spec.toml", "spec.given.toml"):
            assert tomllib.loads(Path(out, name).read_text())["model"]["a"] == admitted


@pytest.mark.slow
def test_any_damage_to_a_runs_spec_is_named():
    nrf.assemble(run(write()))
    text = (path := RUN / "spec.toml").read_bytes()
    lines = text.splitlines(keepends=True)
    harmed = [b"".join(lines[:number]) for number in range(len(lines))]
    for data in [*harmed, bytes(range(256)), text.replace(b"a = 0.4", b"a = 0.5")]:
        path.write_bytes(data)
        for name, target in (("export", RUN), ("status", "s.toml"), ("run", path), ("plan", RUN)):
            done = command(name, target)
            assert done.code == 2 and f"{path} is damaged" in done.err, (name, data)
    path.unlink()
    traces = set((RUN / "traces").iterdir())
    run(RUN / "spec.given.toml", out=RUN)
    assert set((RUN / "traces").iterdir()) == traces
    path.write_bytes(text.replace(b"\n", b"\r\n"))
    assert command("export", RUN).code == 0


@pytest.mark.medium
def test_no_damage_to_chi_reaches_an_export():
    plain = exported(run(write()))
    data = (RUN / "chi.h5").read_bytes()
    values = data.index(nrf.load(RUN).chi.tobytes())
    harmed = [data[:-16], data[:100], b""]
    for at in (values, data.index(b"gamma = "), *range(0, len(data), 499), len(data) - 8):
        harmed.append(data[:at] + bytes(64) + data[at + 64 :])
        harmed.append(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
    for each in harmed:
        (RUN / "chi.h5").write_bytes(each)
        assert exported() == plain


def zero(path, name):
    with h5py.File(path) as file:
        values = file[name][()].tobytes()
    path.write_bytes(path.read_bytes().replace(values, bytes(len(values))))


def test_a_released_chi_is_confirmed_by_its_traces_if_it_has_them():
    for name in ("whole", "damaged", "alone"):
        shutil.copytree(FIXTURES / "format-1-differences", name)
    zero(Path("damaged/chi.h5"), "chi")
    shutil.rmtree("alone/traces")
    whole, alone = nrf.load("whole"), nrf.load("alone")
    assert error(nrf.load("damaged").chi, whole.chi) < 1e-9
    assert np.array_equal(alone.chi, whole.chi) and "no checksum" in alone.notes[0]


def test_a_damaged_perturbation_theory_is_not_drawn():
    nrf.compare_perturbative(run(write()))
    zero(RUN / "perturbative.h5", "chi")
    assert "perturbative.h5 is damaged" in cli("plot", RUN, "--kind=maps").err
    nrf.plot(RUN, kinds=["error"])
    with h5py.File(RUN / "perturbative.h5") as file:
        assert file["chi"][()].all()


@pytest.mark.medium
def test_figures_of_an_old_result_go_and_the_users_stay():
    nrf.plot(run(write()), kinds=["maps"])
    (RUN / "figures/map-mine.png").write_text("mine")
    nrf.plot(run(), kinds=["traces"])
    assert figures() == {"map-mine.png", "map-xxx.png", "traces.png"}
    nrf.assemble(RUN, overrides={"response.omega2": 0.3})
    assert figures() == {"map-mine.png"}
    nrf.plot(RUN, kinds=["traces"])
    run(write({"response.omega1": 0.2}))
    assert figures() == {"map-mine.png"}


def test_a_users_file_among_the_traces_is_not_taken_for_one():
    run(write())
    own = list((RUN / "traces").iterdir())
    (RUN / "traces/mine.h5").write_text("mine")
    assert folders.own_trace_files(RUN / "traces") == own


@contextmanager
def read_only(folder):
    """Take away the right to write, which for root takes another user's."""
    paths, user = [folder, *folder.rglob("*")], os.geteuid()
    for path in paths:
        path.chmod(0o555)
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)
        for path in paths:
            path.chmod(0o755)


@pytest.mark.medium
@pytest.mark.parametrize("state", ["missing", "damaged", "stale"])
def test_a_read_only_folder_exports(state, monkeypatch):
    with TemporaryDirectory() as shared:
        Path(shared).chmod(0o777)
        monkeypatch.chdir(shared)
        plain = exported(run(write(spec=SCAN)))
        spectra = nrf.spectra(RUN, csv="out.csv").files[-1].read_text()
        if state == "missing":
            (RUN / "chi.h5").unlink()
        elif state == "damaged":
            zero(RUN / "chi.h5", "chi")
        else:
            (RUN / "check.json").write_text("{}")
        with read_only(RUN):
            assert exported() == plain
            assert nrf.spectra(RUN, csv="out.csv").files[-1].read_text() == spectra
            assert "cannot write" in cli("assemble", RUN).err


def test_a_run_that_moves_with_its_source_keeps_its_results():
    run(own_function(Path("here")))
    estimate = nrf.check(RUN, workers=1).estimated_error
    nrf.load(RUN)
    chi = (RUN / "chi.h5").read_bytes()
    shutil.move("here", "there")
    run(RUN, overrides={"solver.directory": str(Path("there").absolute())})
    assert nrf.load("there/s.toml").estimated_error == estimate
    assert (RUN / "chi.h5").read_bytes() == chi
    assert nrf.assemble(RUN).estimated_error == nrf.check(RUN, workers=1).estimated_error


def test_a_parameter_may_be_infinite_but_not_nan():
    for _ in range(2):
        run(own_function(), overrides={"model.parameters": {"t1": np.inf, "ends": [-np.inf]}})
    assert error(nrf.load("s.toml").chi, 2) < 1e-3
    planned = cli("plan", RUN, "--json").out
    assert json.loads(planned, parse_constant=pytest.fail)["spec"]["model"]["parameters"]["t1"] > 1
    with pytest.raises(nrf.SpecError, match=r"model\.parameters.*nan is not"):
        run(overrides={"model.parameters.t1": np.nan}, overwrite=True)


@pytest.mark.medium
@pytest.mark.parametrize("where", ["cwd", "spec", "run"])
def test_a_folder_may_be_named_in_latin_1(where, monkeypatch):
    monkeypatch.setattr(logging.getLogger("nrf"), "propagate", False)  # pytest cannot send its name
    (odd := Path(os.fsdecode(b"r\xe9sultats"))).mkdir()
    if where == "cwd":
        monkeypatch.chdir(odd)
    spec, out = own_function(odd if where == "spec" else Path()), odd if where == "run" else RUN
    assert cli("run", spec, "--out", out, "--workers=1").code == 0
    for words in (["run", "--workers=1"], ["check", "--workers=1"], ["plot", "--kind=cuts"]):
        assert (done := cli(*words, out)).code == 0, done.err
    assert "estimated error: unknown" not in exported(out)


def test_overwrite_removes_all_that_a_solver_kept_and_no_file_of_the_users():
    spins = {"kind": "spin-chain", "coupling": [-1, 0, 0], "field": [0, 0, 0.9]}
    spec = make_spec(spins, 0.5, solver__kind="exact", solver__sites=4, response__eta=0.5)
    run(write(spec=spec))
    assert len([*(RUN / "solver").iterdir()]) == 2
    (RUN / "solver" / "mine.npz").touch()
    run(write(), overwrite=True)
    assert [path.name for path in (RUN / "solver").iterdir()] == ["mine.npz"]
