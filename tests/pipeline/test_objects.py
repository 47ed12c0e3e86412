"""Physics as objects: `nrf.response`, and what a `Result` can do."""

import dataclasses
import doctest
import inspect
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import nrf
from nrf.models import Oscillator, RiceMele, TightBinding
from nrf.protocols import Pulse, Pump, Time, TwoPulse
from nrf.solvers import Bloch, Exact, Ode
from tests.crystals import OBLIQUE
from tests.helpers import CHAIN, ROOT, compute, error, evolved, make_spec, span

MODEL = Oscillator(omega0=1.3, gamma=0.25, a=0.4)
W1, W2 = np.array([-0.7, 0.5]), np.linspace(-2, 2, 9)


def exact(w1, w2, eta=0.0):
    def green(z):
        return 1 / (1.3**2 - z**2 - 0.5j * z)

    z1, z2 = w1[:, None] + 1j * eta, w2 + 1j * eta
    return -0.8 * green(z1) * green(z2) * green(z1 + z2)


def test_objects_give_what_their_spec_gives_and_leave_nothing():
    result = evolved(
        RiceMele(hy=0.5, hz=0.1), W1, W2, solver=Bloch(gamma=0.3), tolerance=1e-4, converge=False
    )
    assert list(Path().iterdir()) == []
    spec = make_spec(CHAIN, W1, W2, solver__gamma=0.3, response__tolerance=1e-4)
    assert np.array_equal(result.chi, compute(spec, "run").chi)


@pytest.mark.parametrize(
    "keys",
    [
        {"eta": 0.1, "components": "xxx", "order": 2},
        {"protocol": TwoPulse(), "pulse": Pulse(tau_f=0.6)},
        {"protocol": "two-pulse", "time": Time(stop=60), "solver": {"dt": 0.05}},
        {"protocol": Pump(amplitude=0, frequency=1, width=1, delays=[0])},
        {
            "pump": {"amplitude": 0, "frequency": 1, "width": 1, "delays": 0},
            "window": {"kind": "none"},
        },
    ],
)
def test_the_keys_of_a_spec_are_keywords(keys):
    result = evolved(MODEL, omega1=W1, omega2=span(-2, 2, 9), **keys)
    assert error(result.chi.squeeze(), exact(W1, W2, keys.get("eta", 0))) < 1e-3
    stored = result._spec.flat()
    assert stored["response.protocol"] == (
        "two-pulse" if "wo" in str(keys.get("protocol")) else "sweep"
    )
    assert ("delay" in result.axes) == ("ump" in str(keys))


def test_arrays_stand_for_lists():
    keys = {key: value for key, value in OBLIQUE.items() if key != "kind"}
    arrays = {key: np.array(keys[key]) for key in ("lattice", "orbitals", "onsite")}
    assert TightBinding(**keys | arrays) == TightBinding(**keys)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: RiceMele(hy=0.5), "model.hz is missing"),
        (lambda: RiceMele(hy=0, hz=0), "no gap"),
        (lambda: Bloch(gama=0.1), "Did you mean solver.gamma"),
        (lambda: dataclasses.replace(Bloch(), gamma=-1), "solver.gamma = -1: this is too small"),
        (lambda: evolved(MODEL, 1, solver=Exact(sites=4)), "Choose from ode"),
        (lambda: evolved(Oscillator, 1), "or an object such as"),
        (lambda: evolved(MODEL, 1, tolerence=1e-2), "Did you mean response.tolerance"),
        (lambda: evolved(MODEL, 1, omega1=2), "given twice"),
        (lambda: evolved(MODEL), "order"),
        (lambda: evolved(MODEL, *np.meshgrid(W1, W2)), "one number, not a list"),
        (lambda: evolved(MODEL, "0:2:0.1"), "a range as { start"),
        (lambda: evolved(MODEL, 1, decay_rate=1), "describe a function"),
        (lambda: evolved(print, 1, solver=Ode()), "its own solver"),
        (lambda: evolved(MODEL, 1, solver=Bloch), "solver = .*Bloch"),
        (lambda: evolved(MODEL, W1, W2, order=3, protocol="two-pulse"), "nrf.spectra"),
        (lambda: evolved(MODEL, 1).convert("conductivity"), "oscillator model"),
        (lambda: evolved(MODEL, 1).plot(component="xy"), "Did you mean xx"),
    ],
)
def test_mistakes_are_explained(call, words):
    with pytest.raises(nrf.SpecError, match=words):
        call()


def test_a_mistake_in_every_value_of_an_array_is_told_once():
    with pytest.raises(nrf.SpecError) as caught:
        evolved(MODEL, [*(np.linspace(0, 1, 200) + 0.1j), 1e40])
    complex_values, too_large = caught.value.problems
    assert "omega1[0]" in complex_values and "199 more" in complex_values
    assert "omega1[200]" in too_large and "more" not in too_large


def test_the_xarray_is_labelled_and_can_be_saved():
    data = evolved(MODEL, W1, W2, converge=False).to_xarray()
    assert data.dims == ("component", "omega1", "omega2")
    assert error(data.sel(component="xxx", omega1=0.5), exact(W1, W2)[1]) < 1e-3
    assert "exp(+i omega t)" in data.description and "estimated_error" not in data.attrs
    data.to_netcdf("chi.nc", engine="h5netcdf", invalid_netcdf=True)


def test_a_result_draws_its_own_values_on_the_given_axes():
    result, (left, right) = evolved(MODEL, W1, W2), Figure().subplots(1, 2)
    assert result.plot(left, part="imag") is left and "Im" in left.get_title()
    assert np.array_equal(left.collections[0].get_array(), result.chi[0].imag.T)
    result.plot(right, at={"omega1": 0.5})
    assert np.array_equal(right.lines[0].get_xydata().T, [W2, result.chi[0, 1].real])


def test_a_plot_runs_along_the_axes_that_are_not_held():
    def drawn(result, **at):
        ax = result.plot(Figure().subplots(), at=at)
        return ax, [line.get_xydata().T for line in ax.lines if line.get_label() == "Re"]

    plain = evolved(MODEL, W1, W2)
    assert np.array_equal(drawn(plain, omega2=1.0)[1], [[W1, plain.chi[0, :, 6].real]])
    pump = Pump(amplitude=0.3, frequency=1, width=1, delays=[-1, 0, 2])
    result = evolved(MODEL, W2, pump=pump)
    assert np.array_equal(drawn(result, omega1=1.0)[1], [[pump.delays, result.chi[0, :, 6].real]])
    ax, lines = drawn(result, delay=2)
    assert np.array_equal(lines, [[W2, result.chi[0, 2].real]]) and ax.get_title() == "delay = 2"
    ax, _ = drawn(result)
    (mesh,) = [*ax.images, *ax.collections]
    assert ax.get_ylabel() == "delay" and np.array_equal(mesh.get_array(), result.chi[0].real)


def test_a_check_needs_no_folder_and_finds_the_true_error():
    result = evolved(MODEL, W1, W2, solver=Ode(dt=0.3), converge=False)
    assert result.estimated_error is None
    found, true = result.check(), error(result.chi[0], exact(W1, W2))
    assert found.limited_by == "solver.dt" and true / 2 < found.estimated_error < 2 * true
    assert result.to_xarray().estimated_error == result.estimated_error == found.estimated_error
    assert list(Path().iterdir()) == []


def test_the_check_of_a_result_with_a_folder_is_kept_there():
    found = evolved(MODEL, W1, W2, out="run").check()
    assert nrf.load("run").estimated_error == found.estimated_error


def test_a_converted_result_is_what_export_writes_and_keeps_an_honest_error():
    omega = np.array([0.1, 0.8, 1.5])
    chi = evolved(
        RiceMele(hy=0.5, hz=0.1), 0.4, omega, solver=Bloch(gamma=0.3), out="run", converge=False
    )
    sigma = chi.convert("conductivity", charge=-1)
    assert np.allclose(sigma.chi, -chi.chi / (2 * 0.4j * 1j * omega))
    si = sigma.convert("conductivity", "si")  # from χ again, and not from σ
    table = nrf.export("run", csv="a.csv", quantity="conductivity", units="si").read_text()
    written = [complex(*map(float, row.split(",")[-2:])) for row in table.splitlines()[-3:]]
    assert (
        np.array_equal(si.chi.ravel(), written) and si.unit == si.to_xarray().units == "A m^2/V^2"
    )
    sigma.check()
    worst = chi.estimated_error * np.abs(chi.chi).max() / (2 * 0.4 * 0.1)
    fine = nrf.formula("run/spec.toml", out="fine", overrides={"solver.nk": 400}, converge=False)
    true = np.abs(sigma.chi - fine.convert("conductivity", charge=-1).chi).max()
    assert 0.99 * true < sigma.estimated_error * np.abs(sigma.chi).max() < worst


@pytest.mark.medium
def test_a_solver_is_built_once_for_a_run(monkeypatch):
    built, build = [], nrf.solvers.Python.build
    monkeypatch.setattr(nrf.solvers.Python, "build", lambda *a: built.append(a[2]) or build(*a))
    evolved(
        lambda field, times: field(times) ** 2, 0.3, 0.5, decay_rate=1.0, converge=False
    )  # with a pilot
    assert len(built) == len(set(built)) <= 2  # the other step is costed for `nrf check`


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (nrf, nrf.models, nrf.solvers, nrf.protocols)
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_every_type_that_a_function_returns_is_exported():
    pending = [typing.get_type_hints(f)["return"] for f in PUBLIC.values() if inspect.isfunction(f)]
    for hint in pending:
        pending += typing.get_args(hint)
        if getattr(hint, "__module__", "").startswith("nrf."):
            assert getattr(nrf, hint.__name__) is hint and ">>>" in hint.__doc__
            fields = typing.get_type_hints(hint)
            public = [name for name in fields if not name.startswith("_")]
            assert [name for name in public if name not in hint.__doc__] == []
            pending += [fields[name] for name in public]


@pytest.mark.medium
@pytest.mark.parametrize("name", PUBLIC)
def test_its_docstring_names_its_parameters_and_its_example_runs(name):
    thing = PUBLIC[name]
    if inspect.isfunction(thing) or (hasattr(thing, "registry") and hasattr(thing, "kind")):
        names = set(inspect.signature(thing).parameters) - {"fingerprint", "noise", "keys"}
        assert [each for each in names if each not in thing.__doc__] == []
        returned = typing.get_type_hints(thing).get("return") if inspect.isfunction(thing) else None
        assert ">>>" in thing.__doc__ + (returned.__doc__ or "")
    names = {"nrf": nrf, "np": np, **vars(sys.modules[thing.__module__])}
    names["__name__"] = "__main__"  # or a class of the example would count as one of nrf's own
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.slow
def test_mypy_sees_a_wrong_key_and_a_default_that_is_not_filled_in():
    Path("user.py").write_text(
        "from dataclasses import replace\n"
        "from nrf.solvers import Bloch\n"
        "from nrf.spec.spec import Resolved, Spec\n"
        "def f(given: Spec, resolved: Resolved) -> None:\n"
        "    Bloch(gama=0.1)\n"
        "    replace(resolved.time, end=3.0)\n"
        "    given.time.stop + 1\n"
        "    replace(resolved, time=given.time)\n"
        "    resolved.time.stop + resolved.pulse.tau_f + resolved.dt\n"
    )
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--cache-dir",
        Path("cache").absolute(),
        Path("user.py").absolute(),
    ]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert [line.split(":")[1] for line in report.splitlines() if ": error" in line] == list("5678")
