"""`nrf.response` takes the quicker route by itself, and `plan` and `run` tell of the other."""

import logging

import numpy as np
import pytest

import nrf
from nrf.computations import routes
from nrf.models import Oscillator, RiceMele
from nrf.solvers import Bloch, Ode
from tests.helpers import CHAIN, OSCILLATOR, cli, error, make_spec, span

MODEL = Oscillator(gamma=0.3)
OMEGA = np.array([0.5, 1.0])
RIGHT = 1 / (1 - OMEGA**2 - 0.6j * OMEGA)


class Mine(Ode):
    kind = "mine-in-test-routes"
    evolves = Oscillator


def test_by_default_it_takes_the_formula():
    result = nrf.response(MODEL, OMEGA)
    assert result.method == "formula" and error(result.chi[0], RIGHT) < 1e-14
    assert result.check().passed


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "evolution"},
        {"out": "run"},
        {"protocol": "sweep"},
        {"overrides": {"response.protocol": "sweep"}},
        {"pump": {"amplitude": 1e-3, "frequency": 1.0, "width": 1.0, "delays": [0.0]}},
        {"pulse": {"tau_f": 0.3}},
        {"time": {"stop": 60}},
        {"window": {"kind": "plateau"}},
        {"solver": Ode(dt=0.05)},
        {"solver": Ode(precision="float64")},
        {"solver": Mine()},
    ],
    ids=str,
)
def test_what_only_an_evolution_reads_asks_for_one(keys):
    result = nrf.response(MODEL, OMEGA, **keys)
    assert result.method == "evolution" and 1e-12 < error(result.chi.ravel(), RIGHT) < 1e-3


def test_both_routes_agree_within_their_errors():
    arguments = RiceMele(hy=0.5, hz=0.1), OMEGA, np.linspace(-2, 2, 9)
    summed, evolved = (
        nrf.response(*arguments, solver=Bloch(gamma=0.2), method=method)
        for method in ("auto", "evolution")
    )
    assert (summed.method, evolved.method) == ("formula", "evolution")
    assert error(summed.chi, evolved.chi) < summed.estimated_error + evolved.estimated_error


def test_a_folder_remembers_its_route():
    assert nrf.response(MODEL, OMEGA, method="formula", out="sums").method == "formula"
    nrf.response(MODEL, OMEGA, out="traces")
    assert (nrf.load("sums").method, nrf.load("traces").method) == ("formula", "evolution")
    assert nrf.compare_perturbative("traces").reference.method == "formula"


def test_a_system_with_no_formula_is_evolved_unless_that_is_asked_for():
    assert nrf.response(lambda field, times: field(times), 0.5, decay_rate=1).method == "evolution"
    with pytest.raises(nrf.SpecError, match="no perturbative formula"):
        nrf.response(lambda field, times: field(times), 0.5, decay_rate=1, method="formula")
    with pytest.raises(nrf.SpecError, match=r'method = "formulas".*formula'):
        nrf.response(MODEL, OMEGA, method="formulas")


def test_a_formula_that_is_clearly_dearer_is_passed_over(monkeypatch):
    monkeypatch.setattr(routes, "formula_seconds", lambda given, runner: 1e3)
    assert nrf.response(MODEL, OMEGA).method == "evolution"


def test_plan_gives_the_cost_of_both():
    planned = nrf.plan(make_spec(CHAIN, span(0, 2, 200), "omega1", solver__gamma=0.01))
    assert planned.formula_seconds < planned.seconds / 2
    assert "`nrf formula` gives the same χ in about" in cli("plan", nrf.init("oscillator")).out
    assert nrf.plan(nrf.init("pumped")).formula_seconds is None


@pytest.mark.parametrize("command", [nrf.plan, nrf.run])
def test_a_refusal_names_the_formula_where_only_the_evolution_is_past_a_limit(command):
    with pytest.raises(nrf.SpecError, match=r"(?s)limit.*Or use `nrf formula`"):
        command(make_spec(OSCILLATOR | {"gamma": 1e-9}, 0.5), out="run")


def test_run_notes_a_formula_that_is_ten_times_cheaper(monkeypatch, caplog):
    spec = make_spec(CHAIN, OMEGA, "omega1", solver__gamma=0.1)
    with caplog.at_level(logging.INFO, "nrf"):
        nrf.run(spec, out="short", converge=False)
        assert "nrf formula" not in caplog.text
        monkeypatch.setattr(routes, "START_SECONDS", 0.0)
        nrf.run(spec, out="long", converge=False)
    assert "note: `nrf formula` gives this χ in about" in caplog.text
