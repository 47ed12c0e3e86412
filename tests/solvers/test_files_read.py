"""What a user's code reads is an input of the run, though no spec names it."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import nrf
from tests.helpers import cli, make_spec

HEAD = "import sys\nfrom pathlib import Path\nimport numpy as np\nHERE = Path(__file__).parent\n"
READS = {
    "at import": ("GAIN = np.loadtxt(HERE / 'lib/gain.txt')\ngain = lambda: GAIN", "gain.txt"),
    "in each call": ("gain = lambda: float((HERE / 'lib/gain.txt').read_text())", "gain.txt"),
    "a module elsewhere": (
        "sys.path.insert(0, str(HERE / 'lib'))\nfrom far import GAIN\ngain = lambda: GAIN",
        "far.py",
    ),
    "through a module": (
        "sys.path.insert(0, str(HERE / 'lib'))\nfrom reader import GAIN\ngain = lambda: GAIN",
        "gain.txt",
    ),
}
FUNCTIONS = """
def evolve(field, times):
    return gain() * field(times)

def rhs(y, f):
    return gain() * f - y
"""
SPECS = {
    "python": make_spec(
        {"kind": "custom", "decay_rate": 1.0}, [0.0], solver__evolve="f.py:evolve", pulse__f0=0.1
    ),
    "ode": make_spec({"kind": "ode", "rhs": "f.py:rhs", "state": [0.0]}, [0.0]),
}


@pytest.fixture(autouse=True)
def _modules_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("far", "reader"):
        sys.modules.pop(name, None)


def project(code, kind="python"):
    Path("p/lib").mkdir(parents=True)
    Path("p/f.py").write_text(HEAD + code + FUNCTIONS)
    Path("p/lib/gain.txt").write_text("2.0")
    Path("p/lib/far.py").write_text("GAIN = 2.0")
    Path("p/lib/reader.py").write_text(HEAD + "GAIN = np.loadtxt(HERE / 'gain.txt')")
    Path("p/s.toml").write_text(tomli_w.dumps(SPECS[kind]))


def edit(name, home="p"):
    path = Path(home, "lib", name)
    path.write_text(path.read_text().replace("2.0", "3.0"))


def gain(spec="p/s.toml", workers=1, **options):
    """Return χ¹(0), which for both functions is the gain."""
    run = nrf.run(spec, workers=workers, converge=False, **options)
    return round(nrf.load(run).chi.real.item(), 2)


@pytest.mark.medium
@pytest.mark.parametrize("kind", SPECS)
@pytest.mark.parametrize("how", READS)
def test_an_edit_is_refused_and_a_fresh_run_sees_it(kind, how):
    code, file = READS[how]
    project(code, kind)
    assert gain() == gain() == 2
    edit(file)
    for command in ("run", "p/s.toml"), ("assemble", "p/s.toml"), ("check", "runs/s"):
        done = cli(*command)
        assert done.code == 2 and file in done.err and "has been edited" in done.err
    assert nrf.load("runs/s").chi.real.round(2) == 2  # the folder stands for the old run
    assert gain(overwrite=True) == gain() == 3


@pytest.mark.slow
def test_workers_tell_what_they_have_read():
    project(READS["in each call"][0])
    assert gain(workers=2) == 2
    edit("gain.txt")
    with pytest.raises(nrf.SpecError, match=r"gain\.txt"):
        gain(workers=2)


def test_a_module_that_was_loaded_before_is_watched():
    project(READS["a module elsewhere"][0])
    sys.path.insert(0, str(Path("p/lib").absolute()))
    __import__("far")
    assert gain() == 2
    edit("far.py")
    assert cli("assemble", "p/s.toml").code == 2 and gain(overwrite=True) == 3


@pytest.mark.medium
def test_a_function_that_is_handed_over_is_watched():
    def response():
        solver = nrf.solvers.Python(evolve=lambda f, t: np.loadtxt("p/lib/gain.txt") * f(t))
        return nrf.response(nrf.models.Custom(decay_rate=1.0), 0.0, solver=solver, out="run")

    project("")
    assert response().chi.real.round(2) == 2
    edit("gain.txt")
    with pytest.raises(nrf.SpecError, match=r"gain\.txt"):
        response()


def test_so_is_a_file_that_is_made_after_the_function_was_loaded():
    project("gain = lambda: float(max((HERE / 'lib').glob('*.txt')).read_text())")
    assert gain() == 2
    Path("p/lib/newer.txt").write_text("2.0")
    assert gain(out="second") == 2
    edit("newer.txt")
    assert cli("run", "p/s.toml", "--out=second").code == 2


def test_a_copied_project_is_judged_by_its_own_files():
    project(READS["at import"][0])
    gain()
    shutil.copytree("p", "q")
    edit("gain.txt")
    assert gain("q/s.toml") == 2
    edit("gain.txt", "q")
    assert cli("run", "q/s.toml").code == 2


def test_an_edit_during_a_run_is_warned_of(monkeypatch):
    def save_and_edit(writer):
        writer.save()
        edit("gain.txt")

    project(READS["in each call"][0])
    monkeypatch.setattr("nrf.runs.traces.TraceWriter.save_if_due", save_and_edit)
    run = nrf.run("p/s.toml", workers=1, converge=False)
    assert any("gain.txt, which your code reads, changed" in w for w in nrf.load(run).warnings)


@pytest.mark.parametrize(
    "writes",
    [
        "count.write_text(count.read_text() + '.')",
        "count.read_text() if next(calls) < 1 else count.write_text(str(next(calls)))",
        "__import__('os').system(f'echo . >> {count}'), count.read_text()",
    ],
)
def test_what_the_code_writes_is_no_input(writes):
    code = "calls, count = iter(range(999)), HERE / 'count'\n"
    project(f"{code}def gain():\n    {writes}\n    return 2\n")
    Path("p/count").write_text("")
    assert gain() == 2
    Path("p/count").write_text("edited")
    assert gain() == 2 and not nrf.load("p/s.toml").warnings


def test_a_touch_is_no_edit_and_the_list_can_be_dropped():
    project(READS["at import"][0])
    gain()
    os.utime("p/lib/gain.txt", (1, 1))
    assert cli("assemble", "p/s.toml").code == 0
    Path("p/lib/gain.txt").write_text("2.0  # a comment")
    assert "remove runs/s/inputs.json" in cli("assemble", "p/s.toml").err
    for text in ("{", "[]"):
        Path("runs/s/inputs.json").write_text(text)
        assert "inputs.json is damaged" in cli("assemble", "p/s.toml").err
    Path("runs/s/inputs.json").unlink()
    assert gain() == 2
