"""The `command` and `files` solvers, and the presets."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from scipy.special import betainc

import nrf
from nrf.spec.parse import overridden
from tests.euler import euler
from tests.helpers import cli, compute, error, make_spec, span, wait_for

HERE = Path(__file__).parent
WINDOW = {"kind": "exponential", "rate": 0.3}


def spec(solver, **changes):
    fixed = {"pulse__f0": 0.01, "pulse__epsilon": 0.3, "solver__dt": 0.05, "window": WINDOW}
    return make_spec({"kind": "custom"}, 0.3, span(-1, 1, 5), solver=solver, **fixed | changes)


def shell(script, **keys):
    return {"kind": "command", "command": ["sh", "-c", script, "sh", "{field}", "{trace}"], **keys}


def linear(solver, **changes):
    fixed = {"pulse__f0": 0.1, "model__decay_rate": 1.0}
    return make_spec({"kind": "custom"}, 0.5, solver=solver, **fixed | changes)


def work_off(folder, program):
    for job in Path(folder, "jobs").iterdir():
        program(job)


@pytest.mark.medium
def test_the_three_routes_give_the_same_chi_in_an_awkward_folder(tmp_path):
    home = tmp_path / 'it\'s a "$HOME" {field}; `x`'
    home.mkdir()
    for name in ("systems.py", "program.py"):
        shutil.copy(HERE / name, home)
    program = [sys.executable, "-S", "{spec_dir}/program.py", "{field}", "{trace}"]
    for kind, keys in {
        "python": {"evolve": "systems.py:verlet"},
        "command": {"command": program},
        "files": {},
    }.items():
        (home / f"{kind}.toml").write_text(tomli_w.dumps(spec({"kind": kind, **keys})))
    direct = compute(home / "python.toml", home / "a").chi
    assert (
        error(
            nrf.assemble(nrf.run(home / "command.toml", out=home / "b", converge=False)).chi, direct
        )
        < 1e-8
    )
    assert not list((home / "b" / "jobs").iterdir())

    waiting = cli("run", home / "files.toml", "--out", home / "c", "--no-converge")
    assert waiting.code == 1 and "8 job(s) are waiting" in waiting.err
    assert nrf.status(home / "c").failures == {}
    words = [sys.executable, "-S", home / "program.py", "field.dat", "trace.dat"]
    work_off(home / "c", lambda job: subprocess.run(words, cwd=job, check=True))
    spoilt = next((home / "c" / "jobs").iterdir()) / "trace.dat"
    good = spoilt.read_text()
    spoilt.write_text(good[: len(good) // 2].rpartition("\n")[0] + "\n")
    done = cli("run", home / "files.toml", "--out", home / "c", "--no-converge")
    assert done.code == 1 and str(spoilt) in done.err and "1 of 8" in done.err
    spoilt.write_text(good)
    assert error(compute(home / "files.toml", home / "c").chi, direct) < 1e-8


def test_files_asks_for_amplitudes():
    with pytest.raises(nrf.SpecError, match=r"pulse\.f0 and pulse\.epsilon must be given"):
        nrf.plan(spec({"kind": "files"}, pulse__f0=None, pulse__epsilon=None))


def square(job, form="%.17e", offset=0.0):
    t, f = np.loadtxt(job / "field.dat", unpack=True)
    np.savetxt(job / "trace.dat", np.column_stack([t, f + f**2 + offset]), ["%.10f", form])


def collected(tables, program):
    with pytest.raises(nrf.RunError, match="waiting"):
        nrf.run(tables, out="run", converge=False)
    work_off("run", program)
    return compute(tables, "run")


SQUARE = spec({"kind": "files"}, window=None, model__decay_rate=1.0)


def test_an_offset_does_no_harm_even_if_it_differs_between_jobs():
    rng = np.random.default_rng(0)
    result = collected(SQUARE, lambda job: square(job, offset=3 + 1e-6 * rng.normal()))
    assert error(result.chi, 2.0) < 1e-5 and not result.warnings


def test_printed_digits_count_as_noise():
    result = collected(SQUARE, lambda job: square(job, "%.8f"))
    assert 1e-3 < error(result.chi, 2.0) < 0.1 and "noise" in result.warnings[0]


@pytest.mark.medium
def test_check_asks_for_all_its_jobs_at_once():
    collected(SQUARE, square)
    with pytest.raises(nrf.RunError, match="more job"):
        nrf.check("run")
    work_off("run", square)
    assert nrf.check("run").passed


def capped(job, cap=0.02, heeds=True):
    """Solve dx/dt = f − x by Euler's steps, which are no longer than `cap`."""
    t, _ = np.loadtxt(job / "field.dat", unpack=True)
    pulses = json.loads((job / "pulses.json").read_text())["pulses"]
    x = euler(lambda own: field_of(pulses, own), t, min(t[1] - t[0], cap) if heeds else cap)
    np.savetxt(job / "trace.dat", np.column_stack([t, x]))


CAPPED = linear({"kind": "files"}, solver__dt=0.2, time__step=0.2)


def checked(program):
    for _ in range(2):
        with pytest.raises(nrf.RunError, match="more job"):
            nrf.check("run")
        work_off("run", program)
    return nrf.check("run")


def test_check_asks_for_the_jobs_that_measure_a_capped_step():
    true = error(collected(CAPPED, capped).chi, 1 / (1 - 0.5j))
    found = checked(capped)
    assert not found.passed and true / 2 < found.estimated_error < 3 * true


def test_check_fails_on_a_program_whose_step_it_cannot_reach():
    def fixed(job):
        capped(job, cap=2e-3, heeds=False)

    collected(CAPPED, fixed)
    found = checked(fixed)
    assert not found.passed and "solver.step_is_converged" in found.warnings[0]


def test_a_replaced_output_is_read_again_and_no_trace_is_deleted():
    def doubled(job):
        t, f = np.loadtxt(job / "field.dat", unpack=True)
        np.savetxt(job / "trace.dat", np.column_stack([t, 2 * f**2]))

    def replace_all(program):
        for job in Path("run/jobs").iterdir():
            program(job)

    assert error(collected(SQUARE, square).chi, 2.0) < 1e-5
    files = set(Path("run/traces").iterdir())
    for program, right in ((doubled, 4.0), (square, 2.0), (doubled, 4.0)):
        replace_all(program)
        assert nrf.status("run").done == 0
        for refused in (nrf.load, nrf.assemble, nrf.check):
            with pytest.raises(nrf.RunError, match=r"trace\.dat has changed since it was read"):
                refused("run")
        assert error(nrf.load(nrf.run("run", converge=False)).chi, right) < 1e-5
    assert files < set(Path("run/traces").iterdir())
    shutil.move("run", "moved")
    shutil.rmtree("moved/jobs")
    for older in files:  # as a merge does, which gives old traces the newest name
        Path("moved/traces", older.name).rename(f"moved/traces/f{older.name[1:]}")
    assert error(nrf.assemble("moved").chi, 4.0) < 1e-5


def test_an_old_reading_stays_void_once_the_replaced_output_is_removed():
    collected(SQUARE, square)
    for job in Path("run/jobs").iterdir():
        square(job, offset=1.0)
    nrf.run(SQUARE, out="run", overrides={"solver.trace.scale": -1.0}, converge=False)
    shutil.rmtree("run/jobs")
    with pytest.raises(nrf.RunError, match="are waiting"):
        nrf.run(SQUARE, out="run", converge=False)


def test_an_output_that_is_replaced_by_a_cut_one_is_not_passed_over():
    collected(SQUARE, square)
    output = next(Path("run/jobs").glob("*/trace.dat"))
    output.write_text("".join(output.read_text().splitlines(keepends=True)[:20]))
    with pytest.raises(nrf.RunError, match=r"1 of .* evolutions are missing"):
        nrf.run("run", converge=False)


@pytest.mark.medium
def test_a_forced_study_measures_a_program_that_caps_its_step():
    for _ in range(12):
        with suppress(nrf.RunError):
            result = nrf.assemble(nrf.run(CAPPED, out="run", converge=True))
            break
        work_off("run", capped)
    true = error(result.chi, 1 / (1 - 0.5j))
    assert result.warnings and true / 2 < result.estimated_error < 3 * true


def field_of(pulses, t):
    """Return the field that `pulses.json` describes."""
    total = np.zeros_like(t)
    for p in pulses:
        s, width = t - p["centre"], p["width"] or np.inf
        rise = betainc(5, 5, np.clip((t - p["start"]) / p["ramp"], 0, 1)) if p["ramp"] else 1
        wave = getattr(np, p["carrier"])(p["omega"] * s) * rise
        total += p["amplitude"] * np.exp(p["growth"] * s - s**2 / (2 * width**2)) * wave
    return total


def test_the_table_and_the_analytic_pulses_are_the_same_field():
    tables = spec({"kind": "files"}, response__eta=0.2, window=None, model__parameters={"k": 2})
    with pytest.raises(nrf.RunError):
        nrf.run(tables, out="run", converge=False)
    for job in Path("run/jobs").iterdir():
        t, f = np.loadtxt(job / "field.dat", unpack=True)
        described = json.loads((job / "pulses.json").read_text())
        assert error(f, field_of(described["pulses"], t)) < 1e-12
        assert described["parameters"] == {"k": 2}
        assert t[0] == 0 and np.allclose(np.diff(t), 0.05)
        assert np.abs(f[f != 0]).min() > np.finfo(np.float32).tiny


def test_a_failing_program_is_retried_and_its_output_kept(tmp_path):
    flaky = f'echo >> {tmp_path}/calls; [ $(wc -l < {tmp_path}/calls) -gt 2 ] && cp "$1" "$2"'
    assert compute(linear(shell(flaky, retries=2)), "a").chi.item() == pytest.approx(1)
    with pytest.raises(nrf.RunError, match="status 7, saying 'no licence'") as failure:
        nrf.run(linear(shell("echo working; echo no licence >&2; exit 7")), out="b")
    kept = Path(re.search(r"kept in (\S+)\.", str(failure.value))[1])
    assert (kept / "stdout.txt").read_text() == "working\n"


def alive(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().split()[2] != "Z"


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs /proc")
def test_a_timeout_ends_the_children_too(tmp_path):
    script = f"sleep 600 & echo $! >> {tmp_path}/children; wait"
    with pytest.raises(nrf.RunError, match=r"solver\.timeout = 0\.5"):
        nrf.run(linear(shell(script, timeout=0.5)), out="run", converge=False)
    children = Path("children").read_text().split()
    assert children
    wait_for(lambda: not any(map(alive, children)))


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("true", "0 files named trace.dat"),
        ('awk \'!/#/ {print $1, 0.5}\' "$1" > "$2"', "no response"),
    ],
)
def test_a_program_that_gives_nothing_is_named(script, words):
    with pytest.raises(nrf.RunError, match=words):
        nrf.run(linear(shell(script)), out="run")


@pytest.mark.medium
def test_the_pilot_climbs_out_of_a_programs_printed_digits():
    script = """awk '!/#/ {printf "%s %.9f\\n", $1, $2 / (1 + $2)}' "$1" > "$2" """
    tables = linear(shell(script), response__order=2, response__omega2=0.3, pulse__f0=None)
    assert compute(tables, "run").chi.item() == pytest.approx(-2, rel=1e-3)


def test_a_missing_program_is_bad_input():
    for words in (["./nothing"], ["sh -c true"], "sh"):
        with pytest.raises(nrf.SpecError, match=r"solver\.command"):
            nrf.run(linear({"kind": "command", "command": words}), out="run")
    assert not Path("run").exists()


@pytest.mark.medium
@pytest.mark.parametrize("changes", [[], ["--set=pulse.f0=0.02"]])
def test_overwrite_sets_the_users_outputs_aside_and_asks_for_new_ones(changes):
    collected(SQUARE, square)
    Path("s.toml").write_text(tomli_w.dumps(SQUARE))
    for number in (1, 2):
        done = cli("run", "s.toml", "--out=run", "--overwrite", *changes, "--no-converge")
        assert done.code == 1 and "8 job(s) are waiting" in done.err
        assert f"set aside in run/jobs.old-{number}" in done.err
        assert len(list(Path(f"run/jobs.old-{number}").glob("*/trace.dat"))) == 8
        work_off("run", square)


def two_columns(job):
    t, f = np.loadtxt(job / "field.dat", unpack=True)
    np.savetxt(job / "trace.dat", np.column_stack([t, f + f**2, f + 3 * f**2]))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("changes", "chi"),
    [
        ({"solver.trace.columns": [3]}, 6 * 5),
        ({"solver.trace.scale": -2.0}, 2 * -2),
        ({"solver.trace": None}, 2),
        ({"model.observables": ["x", "y"], "solver.trace.columns": [3, 2]}, 6 * 5),
    ],
)
def test_correcting_how_outputs_are_read_reads_them_again(changes, chi):
    first = overridden(SQUARE, {"solver.trace.scale": 5.0})
    assert error(collected(first, two_columns).chi, 10) < 1e-5
    names = sorted(Path("run/jobs").iterdir())
    nrf.run(first, out="run", overrides=changes, converge=False)
    assert error(nrf.load("run").chi, chi) < 1e-5 and sorted(Path("run/jobs").iterdir()) == names
    nrf.run(first, out="run", converge=False)
    assert error(nrf.load("run").chi, 10) < 1e-5


def test_a_preset_that_needs_other_pulses_is_no_mere_correction():
    collected(SQUARE, square)
    with pytest.raises(nrf.SpecError, match=r"differs in solver\.trace"):
        nrf.run(SQUARE, out="run", overrides={"solver.trace.format": "nwchem"}, converge=False)


def test_infinite_parameters_reach_a_job_as_valid_json():
    parameters = {"t1": np.inf, "ends": [-np.inf, 0], "word": 'an "Infinity"'}
    with pytest.raises(nrf.RunError, match="waiting"):
        nrf.run(SQUARE, out="run", overrides={"model.parameters": parameters}, converge=False)
    text = next(Path("run/jobs").glob("*/pulses.json")).read_text()
    assert json.loads(text, parse_constant=pytest.fail)["parameters"] == parameters


def copying(*words, **keys):
    solver = shell('cp "$1" "$2"', **keys)
    return linear(solver | {"command": [*solver["command"], *words]})


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("in.dat", "{spec_dir}/in.dat"),
        ("my input", "{spec_dir}/my input"),
        ("a=b.nml", "--input={spec_dir}/a=b.nml"),
        ("in.toml", "-i{spec_dir}/in.toml"),
        ("INCAR", "INCAR"),
        ("INCAR", "prog <HERE/INCAR; true"),
        ("b c", "prog '{spec_dir}/b c' | tee"),
        ("b", "--inputs={spec_dir}/a,{spec_dir}/b"),
    ],
)
def test_every_file_that_a_command_names_is_hashed(name, word):
    Path(name).write_text("1")
    tables = copying(word.replace("HERE", str(Path.cwd())))
    compute(tables, "run")
    nrf.run(tables, out="run", converge=False)
    Path(name).write_text("2")
    for again in (lambda: nrf.run(tables, out="run", converge=False), lambda: nrf.check("run")):
        with pytest.raises(nrf.SpecError, match="edited"):
            again()


def test_a_log_need_not_be_hashed():
    tables = copying("echo >> {spec_dir}/calls", "--log={spec_dir}/log", unwatched="log")
    for text in "12":
        Path("calls").write_text(text)
        Path("log").write_text(text)
        assert nrf.run(tables, out="run", converge=False).done == 2


@pytest.mark.skipif("NRF_OUTSIDE_DATA" not in os.environ, reason="NRF_OUTSIDE_DATA is not set")
def test_files_of_real_programs_are_read():
    from nrf.solvers.outside.presets import PRESETS
    from nrf.solvers.outside.table import read_table

    folder = Path(os.environ["NRF_OUTSIDE_DATA"], "traces")
    elk = folder / "elk_Si_ramp.CURRENT_TD.OUT"
    assert np.array_equal(read_table(elk, [1, 2, 3, 4]).values, np.loadtxt(elk))
    dipoles = read_table(folder / "nwchem_hf.out", [1, 4], PRESETS["nwchem"].pattern).values
    assert np.ptp(np.diff(dipoles[:, 0])) < 1e-9 and np.ptp(dipoles[:, 1]) > 0


@pytest.mark.parametrize("command", ["plan", "response"])
def test_a_failed_job_in_a_scratch_folder_is_still_there_to_be_read(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    failing, model = shell("echo the reason; exit 3"), {"kind": "custom", "decay_rate": 1.0}
    with pytest.raises(nrf.RunError) as caught:
        if command == "plan":
            nrf.plan(make_spec(model, 0.5, solver=failing))
        else:
            nrf.response(model, 0.5, solver=failing)
    job = Path(re.search(r"kept in (\S+)\.", str(caught.value))[1])
    assert (job / "stdout.txt").read_text() == "the reason\n"


def test_the_statistical_error_of_seeded_jobs_comes_with_the_first_round():
    Path("s.toml").write_text(tomli_w.dumps(SQUARE))
    words = "run", "s.toml", "--out=run", "--set=solver.samples=2"
    assert "job(s) are waiting" in cli(*words).err
    work_off("run", square)
    assert cli(*words).code == 0
    findings = json.loads(Path("run/run.json").read_text())["findings"]
    assert "solver.samples" in [share["key"] for share in findings["shares"]]


def test_overwrite_sets_aside_the_outputs_of_seeded_jobs_too():
    Path("s.toml").write_text(tomli_w.dumps(SQUARE))
    words = "run", "s.toml", "--out=run", "--set=solver.samples=2", "--no-converge"
    assert "8 job(s) are waiting" in cli(*words).err
    work_off("run", square)
    assert cli(*words).code == 0
    assert "8 job(s) are waiting" in cli(*words, "--overwrite").err
    assert len([*Path("run/jobs.old-1").glob("*/trace.dat")]) == 16
