import codecs
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nrf
from nrf.protocols.axes import Range
from tests.helpers import cli

CLEAN = """\
# Γ ≈ 0.1, café
[model]
kind = "rice-mele"
hx = 1.0
hy = 0.5
hz = 0.1

[solver]
gamma = 0.1

[response]
order = 2
omega1 = { start = -1.0, stop = 1.0, step = 0.5 }
omega2 = "-omega1"
"""

SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16, big end": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16, unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252", errors="replace"),
    "shift-jis": CLEAN.replace("café", "緩和").encode("shift-jis", errors="replace"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "capitals": CLEAN.replace("rice-mele", "Rice-Mele").encode(),
    "en dash": CLEAN.replace("rice-mele", "Rice–Mele").encode(),
    "underscore": CLEAN.replace("rice-mele", "rice_mele").encode(),
    "integers": CLEAN.replace("1.0", "1").encode(),
    "float for an integer": CLEAN.replace("order = 2", "order = 2.0").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_spec_as_people_save_it_gives_the_same_run(form):
    Path("clean.toml").write_bytes(CLEAN.encode())
    Path("saved.toml").write_bytes(SAVED[form])
    assert repr(nrf.plan("saved.toml")) == repr(nrf.plan("clean.toml"))


GRID = "{ start = -1.0, stop = 1.0, step = 0.5 }"
HUGE = "{ start = 0, stop = 1, num = 1000000 }"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("gamma", "gama", ["solver.gama = 0.1", "Did you mean solver.gamma?"]),
        ("[solver]", "[slover]", ["[slover]", "Did you mean solver?"]),
        ("rice-mele", "rice-melee", ["model.kind", "Did you mean rice-mele?"]),
        ("gamma = 0.1", "gamma = 0.1\nkind = 'ode'", ["solver.kind", "bloch"]),
        ("hz = 0.1", "hz = 0.1\ngamma = 1", ["model.gamma = 1", "belongs in [solver]"]),
        ("hy = 0.5", "hy = nan", ["model.hy = nan", "finite"]),
        ("hy = 0.5", "hy = true", ["model.hy = true", "number"]),
        ("hy = 0.5", "hy = '0.5'", ["model.hy", "no quotes"]),
        ("hy = 0.5", "hy = 1e200", ["model.hy", "units"]),
        ("hy = 0.5", "hy = 0,5", ["line 5", "hy = 0,5", "decimal point"]),
        ("hy = 0.5", "hy = .5", ["line 5", "digit on both sides"]),
        ("hy = 0.5\n", "", ["model.hy is missing"]),
        ("gamma = 0.1", "gamma = -0.1", ["solver.gamma = -0.1", "at least 0"]),
        ("gamma = 0.1", "", ["no damping", "response.eta", "window"]),
        ("gamma = 0.1", "gamma = 1e-9", ["response.tolerance", "solver.nk"]),
        ("gamma = 0.1", "gamma = 0.1\ndt = 1e-9", ["solver.dt = 1e-09", "limits"]),
        ("gamma = 0.1", "gamma = 0.1\ndt = 4.0", ["solver.dt = 4.0", "too long"]),
        ("gamma = 0.1", "gamma = 0.1\ndt = 3", ["solver.dt = 3"]),
        ("gamma = 0.1", "gamma = 0.1\n[time]\nstep = 4", ["time.step = 4", "aliasing"]),
        ("gamma = 0.1", "gamma = 0.1\n[pulse]\ntau_g = 9", ["pulse.tau_g", "gaussian"]),
        ("gamma = 0.1", "gamma = 0.1\n[pulse]\nf0 = [0, 1]", ["pulse.f0", "nonzero"]),
        ("gamma = 0.1", "gamma = 0.1\n[pulse]\nenvelope = 'exponential'", ["response.eta"]),
        ("gamma = 0.1", "gamma = 0.1\n[window]\nkind = 'gaussian'", ["window.tau_w is missing"]),
        ("gamma = 0.1", "gamma = 0.1\n[pulse]\ntau_f = 1\n[time]\nstop = 2", ["cuts into"]),
        ("hy = 0.5\nhz = 0.1", "hy = 0\nhz = 0", ["no gap", "model.hy = 0"]),
        ("hy = 0.5\nhz = 0.1", "hy = 1e-9\nhz = 0", ["solver.nk", "limit"]),
        ('omega2 = "-omega1"', "", ["response.omega2 is missing"]),
        ('"-omega1"', '"omega2"', ["response.omega2", "earlier axis"]),
        ('"-omega1"', "1\nomega3 = 1", ["response.omega3", "order 2"]),
        ('"-omega1"', "1\ncomponents = ['xxy']", ["response.components", "xxy"]),
        (GRID, "{ start = 1, stop = -1, step = 0.5 }", ["response.omega1", "backward"]),
        (GRID, "{ start = 0, stop = 1, step = 0.3 }", ["does not divide", "0.9"]),
        (GRID, "{ start = 0, stop = 1, step = 0 }", ["response.omega1.step = 0"]),
        (GRID, "{ start = 0, stop = 1, num = 0 }", ["response.omega1.num = 0"]),
        (GRID, "[]", ["response.omega1", "empty"]),
        (GRID, "[0.1, nan]", ["response.omega1[1] = nan"]),
        (f'{GRID}\nomega2 = "-omega1"', f"{HUGE}\nomega2 = {HUGE}", ["1e+12 points", "limit"]),
        ("order = 2", "order = 0", ["response.order = 0"]),
        ("order = 2", "order = 1000000000", ["response.order", "at most"]),
        ("# Γ", "order = 2 #", ["outside every section"]),
    ],
)
def test_bad_input_is_refused_by_name_and_leaves_nothing(old, new, words):
    Path("bad.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    done = cli("run", "bad.toml")
    assert done.code == 2 and done.err.startswith("error: ")
    assert [word for word in words if word not in done.err] == []
    assert not Path("runs").exists()


def test_a_key_that_this_solver_ignores_is_refused():
    nrf.init("oscillator")
    done = cli("run", "oscillator.toml", "--set", "solver.nk=10")
    assert done.code == 2 and "solver.nk = 10: the ode solver would ignore it" in done.err


def test_several_mistakes_are_reported_together():
    text = CLEAN.replace("hz", "hzz").replace("gamma = 0.1", "gamma = -1").replace(GRID, "[]")
    Path("bad.toml").write_text(text, encoding="utf-8")
    errors = cli("plan", "bad.toml").err
    assert all(key in errors for key in ("model.hzz", "solver.gamma", "response.omega1"))


def test_a_legacy_code_page_outside_comments_is_refused():
    Path("bad.toml").write_bytes(CLEAN.replace("rice-", "rice–").encode("cp1252", errors="replace"))
    assert "Save the file as UTF-8" in cli("plan", "bad.toml").err


def test_too_many_evolutions_are_refused_before_they_are_listed():
    model = {"kind": "oscillator", "gamma": 0.1, "a": 1}
    response = {"order": 12} | {f"omega{i}": 0.1 * i for i in range(1, 13)}
    with pytest.raises(nrf.SpecError, match="evolutions, and the limit is"):
        nrf.plan({"model": model, "response": response, "pulse": {"difference": "central"}})


def test_set_takes_toml_values_bare_words_and_inner_keys():
    Path("a.toml").write_text(CLEAN, encoding="utf-8")
    options = ["pulse.envelope=gaussian", "pulse.f0=[-1e-3, 1e-3]", "response.omega1.step = 1"]
    done = cli("plan", "a.toml", "--json", *(f"--set={option}" for option in options))
    assert '"envelope": "gaussian"' in done.out and '"evolutions": 12' in done.out
    assert "section.key=value" in cli("plan", "a.toml", "--set", "nk").err


@given(st.integers(-300, 300), st.integers(1, 400), st.sampled_from([1, 3, 25]))
def test_a_range_holds_the_decimals_that_its_author_meant(first, count, stride):
    axis = Range(start=first / 100, stop=(first + count * stride) / 100, step=stride / 100)
    assert not axis.problems()
    assert np.array_equal(axis.values(), (first + stride * np.arange(count + 1)) / 100)


@given(st.binary(max_size=12), st.integers(0, len(CLEAN)), st.integers(0, 6))
def test_no_damage_to_a_spec_ends_in_a_traceback(tmp_path_factory, junk, place, cut):
    path, data = tmp_path_factory.mktemp("spec") / "a.toml", CLEAN.encode()
    path.write_bytes(data[:place] + junk + data[place + cut :])
    assert cli("plan", path).code in (0, 2)
