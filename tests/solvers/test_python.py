import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nrf
from nrf.core.fields import Field, Shape
from nrf.solvers.outside.python import FieldFunction
from tests.helpers import cli, error
from tests.solvers import systems
from tests.solvers.systems import COUPLING, GAMMA, WX, WY, green

W1, W2 = np.array([-0.7, 1.0]), np.linspace(-2, 2, 21)
PLANE = {"fields": "xy", "observables": "xy", "decay_rate": GAMMA}


@pytest.mark.slow
def test_tensor_components_of_coupled_oscillators_from_the_decay_rate_alone():
    names = ["yxx", "xxy", "xyx", "xxx"]
    result = nrf.response(systems.coupled, W1, W2, components=names, converge=False, **PLANE)
    natural, w1 = {"x": WX, "y": WY}, W1[:, None]
    for (a, b, c), chi in zip(names[:3], result.chi, strict=False):
        lines = green(w1 + W2, natural[a]) * green(w1, natural[b]) * green(W2, natural[c])
        assert error(chi, -2 * COUPLING * lines) < 1e-3
    assert np.abs(result.chi[3]).max() < 1e-5 * np.abs(result.chi).max()
    assert len(result.warnings) == 1 and "χ_xxx is zero within its noise" in result.warnings[0]


def test_components_with_the_same_fields_share_their_evolutions():
    def count(*components):
        model = {"kind": "custom", "fields": ["x", "y"], "observables": ["x", "y"], "decay_rate": 1}
        response = {"order": 2, "omega1": 0.5, "omega2": 0.3, "components": components}
        pulse = {"f0": 0.01, "epsilon": 0.1}
        tables = {"model": model, "solver": {"kind": "files"}, "response": response, "pulse": pulse}
        return nrf.plan(tables).evolutions

    assert count("xxx") == count("xxx", "yxx") == 8 and count("xxy", "xyx") == 16


@pytest.mark.medium
@pytest.mark.parametrize(("unit", "rtol"), [(1e-12, 1e-11), (1e9, 1e-11), (1.0, 1e-7)])
def test_the_pilot_finds_amplitudes_in_any_unit_and_above_the_solvers_noise(unit, rtol):
    evolve = partial(systems.coupled, unit=unit, rtol=rtol)
    result = nrf.response(evolve, 1.0, W2, components=["yxx"], converge=False, **PLANE)
    expected = -2 * COUPLING * green(1 + W2, WY) * green(1.0, WX) * green(W2, WX) / unit**2
    assert error(result.chi[0, 0], expected) < 1e-3


@pytest.mark.slow
def test_an_isotropic_oscillator_obeys_its_sum_rule():
    names = ["xxxx", "xxyy", "xyxy", "xyyx"]
    result = nrf.response(
        systems.isotropic,
        0.4,
        -1.0,
        W2,
        fields="xy",
        decay_rate=GAMMA,
        components=names,
        workers=2,
        converge=False,
    )
    chi = result.chi[:, 0, 0]
    assert (
        error(chi[0], -6 * green(0.4, 1) * green(-1, 1) * green(W2, 1) * green(W2 - 0.6, 1)) < 1e-3
    )
    assert error(chi[1:].sum(axis=0), chi[0]) < 1e-3


def test_the_square_of_the_field_has_chi_two():
    result = nrf.response(systems.square, W1, W2, decay_rate=1.0)
    assert error(result.chi, 2.0) < 1e-6 and not result.warnings


@pytest.mark.medium
def test_flipping_field_and_observable_keeps_the_first_order_and_flips_the_second():
    def chi(sign, *omegas, component):
        evolve, fixed = partial(systems.coupled, sign=sign), {"pulse.f0": 0.01}
        return nrf.response(
            evolve, *omegas, components=[component], overrides=fixed, converge=False, **PLANE
        ).chi

    assert error(chi(-1, W2, component="xx"), chi(1, W2, component="xx")) < 1e-6
    assert error(chi(-1, 0.5, W2, component="yxx"), -chi(1, 0.5, W2, component="yxx")) < 1e-6


@pytest.mark.slow
def test_an_adaptive_integrator_does_not_step_over_a_narrow_probe():
    def evolve(field, times):
        def slope(t, x):
            return field(t) - x

        options = {"max_step": field.max_step, "rtol": 1e-8, "atol": 1e-12}
        return solve_ivp(slope, times[[0, -1]], [0.0], t_eval=times, **options).y[0]

    quiet = {"time.start": -700.0, "pulse.tau_f": 0.1, "pulse.f0": 1.0}
    result = nrf.response(evolve, W2, decay_rate=1.0, overrides=quiet, converge=False)
    assert error(result.chi[0], 1 / (1 - 1j * W2)) < 1e-3


def test_the_field_is_the_same_at_one_time_and_at_many():
    wave = Shape(1, 0.8, True, 7.0, 0.03, -9.0, 4.0, 5.0, 1.5)
    field, t = Field.of((wave, 0.3), (Shape(width=0.5), 2.0)), np.linspace(-11, 7, 91)
    function = FieldFunction(field, 2, 0.1)
    assert np.allclose(function(t).T, [function(each) for each in t], rtol=1e-13, atol=1e-300)
    assert FieldFunction(Field.of((Shape(width=0.5), 2.0)), 1, 0.1)(0) == 2.0


@pytest.mark.slow
def test_check_needs_no_formula_and_a_kept_run_resumes():
    calls = []

    class Counted:
        def __call__(self, field, times):
            calls.append(1)
            return systems.coupled(field, times)

    arguments = {"components": ["yxx"], "out": "run", "overrides": {"time.stop": 12.0}, **PLANE}
    result = nrf.response(Counted(), 1.0, W2, converge=False, **arguments)
    made = len(calls)
    nrf.response(Counted(), 1.0, W2, converge=False, **arguments)
    assert len(calls) == made + 1  # the short reference
    true = error(result.chi[0, 0], -2 * COUPLING * green(1 + W2, WY) * green(1, WX) * green(W2, WX))
    found = nrf.check("run", workers=1)
    assert found.limited_by == "time.stop" and true / 3 < found.estimated_error < 3 * true
    with pytest.raises(nrf.SpecError, match="edited"):
        nrf.response(systems.coupled, 1.0, W2, converge=False, **arguments)


SPEC = """
[model]
kind = "custom"
decay_rate = 1.0
[solver]
evolve = "mine.py:evolve"
[response]
order = 1
omega1 = 0.5
"""


def write(source, folder="a folder", f0="[pulse]\nf0 = 0.1\n"):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "mine.py").write_text(source)
    Path(folder, "s.toml").write_text(SPEC + f0)
    return Path(folder, "s.toml")


def returning(expression):
    return f"import numpy as np\ndef evolve(field, times):\n    return {expression}\n"


@pytest.mark.parametrize("f0", ["", "[pulse]\nf0 = 0.1\n"], ids=["pilot", "given"])
@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("1 / 0", ["ZeroDivisionError", "mine.py, line 3"]),
        ("np.linalg.inv(np.zeros((2, 2)))", ["LinAlgError", "mine.py, line 3"]),
        ("exit(3)", ["SystemExit", "mine.py, line 3"]),
        ("field(times)[1:]", ["the shape"]),
        ("field(times)[None]", ["Transpose"]),
        ("field(times) + 0j", ["complex"]),
        ("np.where(times > 1, np.nan, 0)", ["NaN", "first at t = 1."]),
        ("None", ["NoneType"]),
    ],
)
def test_a_faulty_function_is_named(expression, words, f0):
    done = cli("run", write(returning(expression), f0=f0), "--workers", 1)
    assert done.code == 1 and [word for word in words if word not in done.err] == []


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def evolve(:\n", ["SyntaxError", "mine.py, line 1"]),
        ("\nimport no_such_thing\n", ["ModuleNotFoundError", "mine.py, line 2"]),
        ("def evolv(): pass\n", ["Did you mean evolv?"]),
    ],
)
def test_a_file_that_cannot_be_loaded_is_bad_input(source, words):
    done = cli("run", write(source))
    assert done.code == 2 and all(word in done.err for word in words)
    assert not Path("runs").exists()


def test_an_edit_is_noticed_even_in_an_imported_file(monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    spec = write("from factor import k\n" + returning("k * field(times)"))
    helper = Path("a folder/factor.py")
    helper.write_text("k = 2\n")
    assert nrf.assemble(nrf.run(spec, workers=1)).chi.item() == pytest.approx(2)
    written = helper.stat().st_mtime_ns
    helper.write_text("k = 3\n")
    os.utime(helper, ns=(written, written))  # as after an edit within the same second
    for command in (("run", spec), ("check",)):
        done = cli(*command)
        assert done.code == 2 and "edited" in done.err
    assert nrf.assemble(nrf.run(spec, workers=1, overwrite=True)).chi.item() == pytest.approx(3)


def test_a_function_that_only_ever_failed_can_be_mended_in_place():
    assert cli("run", write(returning("1 / 0")), "--workers", 1).code == 1
    assert cli("run", write(returning("field(times)")), "--workers", 1).code == 0


@pytest.mark.slow
def test_a_module_in_a_package_works_in_worker_processes_and_may_print():
    Path("pack").mkdir()
    Path("pack/__init__.py").write_text("")
    Path("pack/gain.py").write_text("k = 5\n")
    Path("pack/mine.py").write_text(
        "from .gain import k\n" + returning("print(1) or k * field(times)")
    )
    Path("s.toml").write_text(SPEC.replace("mine.py", "pack.mine"))
    assert nrf.assemble(nrf.run("s.toml", workers=2)).chi.item() == pytest.approx(5)


def test_reading_someone_elses_run_executes_none_of_its_code():
    spec = write(returning("field(times)"))
    nrf.run(spec, out="run", workers=1)
    Path("a folder/mine.py").write_text("open('executed', 'w')\n")
    for command in (["status"], ["assemble"], ["plot", "--kind=traces"], ["export", "--csv=a.csv"]):
        assert cli(*command, "run").code == 0
    assert cli("compare-perturbative", "run").code == 2
    assert not Path("executed").exists()
