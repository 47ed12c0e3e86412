"""The state of rest of an equation and its modes, in any units."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import nrf
from nrf.models import Ode
from tests.helpers import cli, evolved, make_spec

EXCHANGE, CANTING, EASY = 8.0, 0.6, 0.07


def pendulum(y, f, sin=np.sin):
    return np.array([y[1], 0.3 + f - sin(y[0]) - 0.4 * y[1]])


def double_well(y, f):
    return np.array([y[1], f + y[0] - y[0] ** 3 - 0.4 * y[1]])


def quadratic(y, f):
    return np.array([y[1], f - 0.2 * y[1] - y[0] - 0.3 * y[0] ** 2])


def populations(y, f):
    return np.array([[-1 - f, 3, 0], [1 + f, -5, 0.5], [0, 2, -0.5]]) @ y


def tilted_spin(m, f):
    torque = np.cross(m, np.array([0.6, f, 0.8]))
    return -torque - 0.1 * np.cross(m, torque)


def heated(y, f):
    return np.array([y[1], 1 + f - 0.3 * y[1] - y[0] * (1 + y[2]), 1e-11 * (4 * y[0] ** 2 - y[2])])


def canted(m, f, alpha=0.004):
    """Two spins with exchange, an easy axis along x, and a Dzyaloshinskii vector along y."""
    other = m[::-1]
    twist = np.cross(other, [0, CANTING, 0]) * [[-1], [1]]
    torque = np.cross(m, -EXCHANGE * other + twist + 2 * EASY * m * [1, 0, 0] + [0, 0, f])
    return -torque - alpha * np.cross(m, torque)


def canted_rest():
    """The energy is −J·cos 2θ − D·sin 2θ − 2K·cos²θ."""
    angle = np.arctan(CANTING / (EXCHANGE + EASY)) / 2
    return np.array([[np.cos(angle), 0, np.sin(angle)], [-np.cos(angle), 0, np.sin(angle)]])


HOT = brentq(lambda x: x * (1 + 4 * x**2) - 1, 0, 1)
SYSTEMS = {  # with a start, its rest, and how many rates are zero
    "pendulum": (pendulum, [1.5, 0], [np.arcsin(0.3), 0], 0),
    "not recorded": (lambda y, f: pendulum(y, f, math.sin), [0.5, 0], [np.arcsin(0.3), 0], 0),
    "double well": (double_well, [0.4, 0], [1, 0], 0),
    "origin": (quadratic, [0.1, 0], [0, 0], 0),
    "populations": (populations, [1, 0, 0], [3 / 8, 1 / 8, 1 / 2], 1),
    "spin": (tilted_spin, [0, 0, 2], [1.2, 0, 1.6], 1),
    "slow": (heated, [0, 0, 0], [HOT, 0, 4 * HOT**2], 0),
    "canted": (canted, [[1, 0, 0], [-1, 0, 0]], canted_rest(), 2),
}


def rates_of(model):
    return np.sort_complex([mode.rate for mode in model.scales().modes])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.medium) for n in (1, 2, 3))]
)
@pytest.mark.parametrize("name", SYSTEMS)
def test_rest_and_rates_follow_the_units_of_time_and_of_each_element(name, seed):
    rhs, start, rest, zeros = SYSTEMS[name]
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-12, 15, np.shape(start))
    rate = 10 ** random.uniform(-12, 15)
    model = Ode(rhs=lambda y, f: rate * units * rhs(y / units, f), state=start * units)

    found = model.equation().rest / units
    assert found == pytest.approx(np.array(rest), abs=1e-8)
    assert ((found == 0) == (np.array(rest) == 0)).all() or name == "spin"
    rates = np.sort(np.abs(rates_of(model))) / rate
    assert np.count_nonzero(rates == 0) == zeros
    plain = np.sort(np.abs(rates_of(Ode(rhs=rhs, state=rest))))
    assert rates == pytest.approx(plain, rel=1e-6, abs=0)


@pytest.mark.medium
def test_a_weakly_damped_magnet_keeps_the_lengths_of_its_spins():
    model = Ode(rhs=canted, state=[[1, 0, 0], [-1, 0, 0]], parameters={"alpha": 2e-4})
    assert model.equation().rest == pytest.approx(canted_rest(), abs=1e-8)


@pytest.mark.parametrize("slow", [1e-3, 1e-8, 1e-14, 1e-22])
def test_a_slow_rate_among_coupled_elements_is_no_zero(slow):
    def rhs(y, f):
        return [y[1], f - 0.2 * y[1] - y[0] - 0.5 * y[2], slow * (y[0] - y[2])]

    rates = rates_of(Ode(rhs=rhs, state=[0, 0, 0]))
    assert rates[-1] == pytest.approx(-1.5 * slow, rel=1e-3, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_rate_that_is_zero_but_for_round_off_is_zero(seed):
    random = np.random.default_rng(seed)
    jumps = random.uniform(size=(6, 6))
    generator = jumps - np.diag(jumps.sum(axis=0))
    turn = np.linalg.qr(random.normal(size=(6, 6)))[0]
    turned = turn @ generator @ turn.T
    assert rates_of(Ode(rhs=lambda y, f: turned @ y, state=np.zeros(6)))[-1] == 0
    leaky = Ode(rhs=lambda y, f: turned @ y - 1e-12 * y, state=np.zeros(6))
    assert rates_of(leaky)[-1] == pytest.approx(-1e-12, rel=1e-2, abs=0)


def test_a_free_pair_of_masses_has_two_rates_of_zero():
    def rhs(y, f):
        force = 0.7 * (y[0] - y[1]) + 0.1 * (y[2] - y[3])
        return [y[2], y[3], f - force, (force - f) / 3]

    assert np.count_nonzero(rates_of(Ode(rhs=rhs, state=[0, 0, 0, 0])) == 0) == 2


def test_a_slow_growth_is_unstable():
    with pytest.raises(nrf.SpecError, match="is unstable"):
        Ode(rhs=lambda y, f: [f - y[0], 1e-10 * (y[1] + y[0] ** 2)], state=[0, 0]).scales()


def test_a_model_finds_its_rest_anew_when_a_value_of_its_function_changes():
    pull = [0.0]
    model = Ode(rhs=lambda y, f: pull[0] + f - np.sin(y), state=0.1)
    assert evolved(model, 0.0).chi.item() == pytest.approx(1, rel=1e-3)
    pull[0] = 0.8
    assert evolved(model, 0.0).chi.item() == pytest.approx(1 / 0.6, rel=1e-3)


COUNTING = """
import numpy as np

def rhs(y, f, pull):
    with open({log!r}, "a") as log:
        log.write("called")
    return [y[1], pull + f - np.sin(y[0]) - y[1]]
"""


@pytest.mark.medium
def test_a_run_stores_its_rest_and_only_the_commands_that_evolve_call_the_function():
    log = Path("calls.txt").resolve()
    Path("own.py").write_text(COUNTING.format(log=str(log)))
    model = {"kind": "ode", "rhs": "own.py:rhs", "state": [1, 0], "parameters": {"pull": 0.5}}
    nrf.run(make_spec(model, 0.0), out="run", workers=1)
    stored = tomllib.loads(Path("run/spec.toml").read_text())["model"]["state"]
    assert stored == pytest.approx([np.pi / 6, 0], abs=1e-15)

    log.unlink()
    for command in (["status"], ["assemble"], ["export", "--csv", "chi.csv"]):
        assert cli(command[0], "run", *command[1:]).code == 0
    assert not log.exists()

    changed = {"model.parameters": {"pull": 0.8}}
    other = nrf.load(nrf.run("run/spec.toml", out="other", overrides=changed, workers=1))
    assert other.chi.item() == pytest.approx(1 / 0.6, rel=1e-3)
