"""What is said of the error where the study has not looked: after `--set`, and off its sample."""

import re
from dataclasses import replace

import pytest

import nrf
from nrf.pipeline.compare_perturbative import perturbative_chi
from nrf.protocols.sweep import SweepPlan
from tests.helpers import OSCILLATOR, compute, error, make_spec, span

MODEL = OSCILLATOR | {"gamma": 0.4}
AXES = ([0.6, 1.0], span(-1.4, 1.4, 15))


def window(width):
    return {"window.kind": "gaussian", "window.tau_w": width}


@pytest.mark.medium
@pytest.mark.parametrize(
    ("first", "views"),
    [
        ({}, [window(4.0), window(25.0)]),
        ({"window": {"kind": "gaussian", "tau_w": 30.0}}, [window(6.0), {"response.omega2": 0.5}]),
        ({"response__protocol": "two-pulse"}, [{"pulse.envelope": "gaussian", "pulse.tau_g": 8.0}]),
    ],
)
def test_the_blur_of_a_view_is_counted(tmp_path, first, views):
    compute(make_spec(MODEL, *AXES, **first), tmp_path, converge=None)
    for view in views:
        result = nrf.assemble(tmp_path, overrides=view)
        true = error(result.chi, perturbative_chi(result._spec, "exact"))
        (said,) = re.findall(r"measured error is (\S+) .*blur", " ".join(result.warnings))
        assert true / 3 < result.estimated_error < 3 * true
        assert float(said) == pytest.approx(result.estimated_error, rel=0.06)


def test_no_error_is_stated_below_what_the_exchange_symmetry_proves(tmp_path, monkeypatch):
    def with_a_wrong_value(plan, *arguments):
        chi = (whole := assemble(plan, *arguments)).chi.copy()
        chi[0, 0, 12] += 0.2 * abs(chi).max()  # (0.6, 1.0), whose partner is (1.0, 0.6)
        return replace(whole, chi=chi)

    run, assemble = nrf.run(make_spec(MODEL, *AXES), out=tmp_path, workers=1), SweepPlan.assemble
    assert nrf.assemble(run).estimated_error < 1e-3
    monkeypatch.setattr(SweepPlan, "assemble", with_a_wrong_value)
    assert 0.08 < nrf.assemble(run).estimated_error < 0.12
    found = nrf.check(run, workers=1)
    assert not found.passed and 0.08 < found.estimated_error < 0.12
    assert "exchange symmetry" in found.shares[-1].cause
