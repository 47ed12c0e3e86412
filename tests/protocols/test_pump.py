from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.integrate import solve_ivp

import nrf
from tests.helpers import CHAIN, OSCILLATOR, cli, compute, error, make_spec, span
from tests.solvers.test_tangent import THREE_BANDS

LAST = span(0.4, 2.2, 19)
PUMP = {"amplitude": 0.4, "frequency": 1.2, "width": 3.0}


@pytest.mark.medium
@pytest.mark.parametrize("axes", [(LAST,), (0.6, LAST)], ids=["first", "second"])
def test_equilibrium_returns_with_no_amplitude_and_long_after_the_pump(axes):
    def chi(name, **changes):
        return compute(make_spec(CHAIN, *axes, solver__gamma=0.12, **changes), name).chi

    equilibrium = chi("none")
    assert error(chi("idle", pump=PUMP | {"amplitude": 0, "delays": 0})[:, 0], equilibrium) < 1e-3
    pumped = chi("pumped", pump=PUMP | {"delays": [3.0, 110.0]})
    assert error(pumped[:, 1], equilibrium) < 1e-3 and error(pumped[:, 0], equilibrium) > 0.1


def test_a_weak_long_pump_changes_the_first_order_as_the_third_predicts():
    """Delays a quarter period apart cancel the terms at 2Ω, which follow the carrier's phase."""
    changes = {"model__hz": 0.0, "solver__gamma": 0.15, "response__tolerance": 1e-5}

    def chi(name, *axes, **more):
        return compute(make_spec(CHAIN, *axes, **changes, **more), name).chi[0]

    pump = {"amplitude": 0.01, "frequency": 0.8, "width": 200.0, "delays": [0.0, np.pi / 1.6]}
    change = chi("pumped", LAST, pump=pump).mean(axis=0) - chi("plain", LAST)
    assert error(change, 0.01**2 / 4 * chi("third", 0.8, -0.8, LAST)[0, 0]) < 0.01


def test_a_strong_pump_against_the_linearised_equation():
    w0, gamma, a, b = 1.3, 0.15, 0.4, 0.5
    pump = PUMP | {"delays": [-2.0]}
    spec = make_spec(OSCILLATOR, [1.0, 1.5], model__b=b, pump=pump, pulse__tau_f=0.3)
    result, omega = compute(spec, "run"), np.array([1.0, 1.5])

    def slope(t, y):
        (x, v, dx, dv), s = y[:4], t - 2
        force = 0.4 * np.exp(-(s**2) / 18) * np.cos(1.2 * s) - 2 * gamma * v
        kick = np.exp(-(t**2) / 0.18) - 2 * gamma * dv - (w0**2 + 2 * a * x + 3 * b * x * x) * dx
        return [v, force - w0**2 * x - a * x * x - b * x**3, dv, kick, *np.exp(1j * omega * t) * dx]

    spectrum = solve_ivp(slope, (-25, 90), np.zeros(6, complex), max_step=0.1, rtol=1e-7).y[4:, -1]
    expected = spectrum / (np.sqrt(2 * np.pi) * 0.3 * np.exp(-0.045 * omega**2))
    assert error(result.chi[0, 0], expected) < 1e-3


@pytest.mark.medium
def test_the_delay_is_an_axis_everywhere():
    pump = PUMP | {"amplitude": 0.1, "delays": span(0, 4, 3)}
    result = compute(make_spec(OSCILLATOR, [0.3, 0.5], LAST, pump=pump), "run")
    with xarray.open_dataset("run/chi.h5", engine="h5netcdf") as data:
        assert data.chi.dims == ("component", "delay", "omega1", "omega2")
    rows = nrf.export("run", csv="chi.csv").read_text().splitlines()
    rows = [row.split(",") for row in rows if row[0] != "#"]
    assert rows[0] == ["component", "delay", "omega1", "omega2", "re", "im"]
    assert rows[-1][1:4] == ["4.0", "0.5", "2.2"] and float(rows[-1][4]) == result.chi.flat[-1].real
    assert "transient-xxx" in {path.stem for path in nrf.plot("run", kinds=["maps"])}
    assert cli("plot", "run", "--kind=cuts", "--at=delay=2").code == 0
    assert nrf.check("run", lines=2, workers=1).passed
    before = set(Path("run/traces").iterdir())
    nrf.run(
        make_spec(OSCILLATOR, [0.3, 0.5], LAST, pump=pump | {"delays": [2, 4]}),
        out="run",
        converge=False,
    )
    assert set(Path("run/traces").iterdir()) == before


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pump__direction": "y"}, "pump.direction"),
        ({"pump__delays": []}, "pump.delays"),
        ({"pump__delays": span(3, 1, 3)}, "backward"),
        ({"pump__delays": span(0, 1, 10**9)}, "too large"),
        ({"pump__width": None}, "pump.width is missing"),
        ({"time__start": -12.0}, "cuts into the pump"),
        ({"response__protocol": "two-pulse"}, "forbids"),
    ],
)
def test_a_bad_pump_is_refused(changes, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(OSCILLATOR, 0.5, 0.5, pump=PUMP | {"delays": 5.0}, **changes))


@pytest.mark.medium
def test_a_series_in_the_field_follows_a_pump_or_refuses_it():
    def chi(name, amplitude=0.05, **solver):
        pump = {"amplitude": amplitude, "frequency": 1.0, "width": 1.0, "delays": 0.0}
        solver |= {"gamma": 1.0, "nk": 2}
        return compute(make_spec(THREE_BANDS, 0.7, [0.4, 1.5], solver=solver, pump=pump), name).chi

    assert error(chi("series"), chi("direct", expansion="none")) < 1e-3
    with pytest.raises(nrf.SpecError, match=r"pump\.amplitude = 30"):
        chi("strong", 30.0)


@pytest.mark.slow
def test_a_weak_pumps_change_is_stored_and_drawn_with_its_own_error():
    def run(name, amplitude, **changes):
        pump = PUMP | {"amplitude": amplitude, "delays": [-30.0, 0.0, 4.0]}
        return compute(make_spec(OSCILLATOR, LAST, model__a=0.0, pump=pump, **changes), name, None)

    exact = run("fine", 0.003, response__tolerance=1e-7, pulse__tau_f=0.4).change.chi
    result = run("run", 0.003, pulse__tau_f=0.4)
    change, true = result.change, error(result.change.chi, exact)
    assert np.abs(change.chi).max() < result.estimated_error * np.abs(result.chi).max()
    assert true / 2 < change.estimated_error < 5 * true < 0.05
    assert nrf.load("run").change.estimated_error == change.estimated_error
    with xarray.open_dataset("run/chi.h5", engine="h5netcdf") as data:
        assert (
            np.array_equal(data.change, change.chi) and data.change_error == change.estimated_error
        )
    assert "change-transient-xx.png" in cli("plot", "run", "--kind", "change").out
    assert cli("export", "run", "--change", "--csv", "c.csv").code == 0
    assert (
        f"{change.estimated_error:.2e}" in (text := Path("c.csv").read_text())
        and "the change" in text
    )
    idle = run("idle", 0.0)
    assert not idle.change.chi.any() and "change" not in cli("plot", "idle").out


def test_the_change_can_be_left_out_and_added_later():
    spec = make_spec(OSCILLATOR, LAST, pump=PUMP | {"delays": 0, "change": False})
    with pytest.raises(nrf.SpecError, match=r"pump\.change = true"):
        _ = compute(spec, "run").change
    before = nrf.status("run").total
    assert (
        nrf.run(spec, out="run", overrides={"pump.change": True}, converge=False).total
        == 2 * before
    )
    assert np.abs(nrf.load("run").change.chi).max() > 0.01
