"""No unusual spec misses its tolerance in silence, and few right ones warn."""

import re
from math import inf

import numpy as np
import pytest

from tests.accuracy.unusual import Outcome, case, judged, main, outcome, totals

QUICK = [0, 4, 6, 7, 8, 9, 10, 11, 16, 21, 22, 126, 148, 330, 355, 442, 3392]
SLOW = [pytest.param(8088, marks=pytest.mark.slow, id="a strict tolerance is worth a dear study")]

ZERO = "χ_xy is zero within its noise: its largest value is 1e-12."


@pytest.mark.medium
@pytest.mark.parametrize("seed", QUICK + SLOW)
def test_an_unusual_spec_is_right_and_does_not_warn(seed):
    found = outcome(seed, ".")
    assert found.verdict == "right", str(found)


@pytest.mark.medium
@pytest.mark.parametrize("seed", [2, 38, 85, 160, 5103])
def test_a_given_key_that_misses_the_tolerance_is_sized(seed):
    found = outcome(seed, ".")
    assert found.verdict == "warned miss" and 1 / 2 < found.estimated_error / found.error < 2


@pytest.mark.slow
def test_growing_test_functions_that_saturate_are_sized():
    """Its given ε leaves round-off close to the tolerance, so it may fall on either side."""
    found = outcome(5382, ".")
    assert found.verdict != "silent miss" and found.error < 3 * found.tolerance, str(found)
    assert 1 / 3 < found.estimated_error / found.error < 3, str(found)


@pytest.mark.slow
def test_none_of_100_misses_in_silence_and_few_right_ones_warn():
    """The sweep of docs/accuracy.md, on other seeds than the 21000 to 21099 that it reports."""
    found = [outcome(seed, ".") for seed in range(12000, 12100)]
    print(*totals(found), sep="\n")
    assert [str(each) for each in found if each.verdict in ("silent miss", "crash")] == []
    verdicts = [each.verdict for each in found]
    right = verdicts.count("right") + verdicts.count("false warning")
    assert verdicts.count("false warning") < 0.03 * right
    assert right > 80  # refusing or doubting everything would pass the rest


@pytest.mark.medium
def test_the_seeds_cover_every_model_order_protocol_and_scheme():
    labels = "\n".join(case(seed).label for seed in range(500))
    words = (
        "critical|overdamped|undamped|small-gap|metal|sheet|wannier90|spins|Hubbard|hartree-fock|"
        "itebd|many-body|warm|equation|fixed-step|odeint|solve_ivp|digits|zincblende|order "
        "1|order 2|order 3|order 4|order 5|two-pulse|2D spectra|three pulses|sharp "
        "levels|pump|central|forward|tangent|window|, "
        "eta|solver.dt|solver.nk|time.stop|time.start|time.step|pulse.f0|pulse.epsilon|pulse.tau_f"
    )
    assert [word for word in words.split("|") if word not in labels] == []
    assert case(7).spec == case(7).spec


@pytest.mark.parametrize(
    ("values", "reference", "warnings", "verdict"),
    [
        ([1.0005, 0], [1, 0], [ZERO], "right"),
        ([1.0005, 0], [1, 0], [ZERO, "noise"], "false warning"),
        ([1, 0.5], [1, 0.5], [ZERO], "false warning"),
        ([1.002, 0], [1, 0], [ZERO], "silent miss"),
        ([1.002, 0], [1, 0], ["noise"], "warned miss"),
        ([1, np.nan], [1, 1], [], "silent miss"),
        ([1e-12, 1e-12], [0, 0], [ZERO], "silent miss"),
        ([1e-12, 1e-12], [0, 0], [ZERO, ZERO.replace("xy", "xx")], "right"),
    ],
)
def test_only_a_true_zero_may_be_called_zero_and_it_must(values, reference, warnings, verdict):
    error, alarms = judged(np.array(values), np.array(reference), ["xx", "xy"], warnings)
    assert Outcome(0, "", 1e-3, error=error, alarms=alarms).verdict == verdict


def test_the_terms_of_2d_spectra_are_judged_by_their_own_order():
    def error(values, reference, *warnings):
        return judged(np.array([values]), np.array([reference]), ["xy"], warnings, "abc")[0]

    assert error([1e6, 2, 1.5], [1e6, 2, 1]) == 0.25
    assert error([1e-9, 2, 1], [0, 2, 1], f"term a: {ZERO}") == 0
    assert error([1e-9, 2, 1], [0, 2, 1], f"term b: {ZERO}") == inf


@pytest.mark.medium
def test_the_runner_prints_its_totals(capsys):
    assert main(["7", "2"]) == 0
    assert re.search(r"2 specs, 0 refused.*silent misses: 0", capsys.readouterr().out, re.S)
