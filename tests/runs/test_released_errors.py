"""What release 0.2.0 said of its own run folders is still said of them.

Each folder of `fixtures/0.2.0/` was written by commit 59744d3, and the JSON file beside it holds
what that commit reported. Neither is ever regenerated. To keep the `dear-*` runs small, the release
was told that their study was too dear.

Messages may be reworded, so they are compared by their number and by the keys that they name.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.helpers import error

FIXTURES = Path(__file__).parent / "fixtures" / "0.2.0"
REPORTS = {path.stem: json.loads(path.read_bytes()) for path in sorted(FIXTURES.glob("*.json"))}
RUN = Path("run")
KEY = re.compile(r"\b(?:model|solver|response|pulse|time|window|pump)\.[a-z]\w*")
NUMBER = re.compile(r"\d+\.\d+(?:e[-+]?\d+)?")
ROUNDING = 1e-9  # of the peak


def those_with(entry):
    """Parametrise a test by the fixtures whose report has an entry."""
    return pytest.mark.parametrize("name", [name for name in REPORTS if entry in REPORTS[name]])


@pytest.fixture(autouse=True)
def _copied(name, _in_scratch_folder):
    shutil.copytree(FIXTURES / name, RUN)


@pytest.fixture(params=["as stored", "assembled again"])
def result(request, _copied):
    if request.param == "as stored":
        return nrf.load(RUN)
    (RUN / "chi.h5").unlink()
    return nrf.assemble(RUN)


def values_of(report):
    return np.array(report["real"]) + 1j * np.array(report["imag"])


def files():
    return {path: path.read_bytes() for path in RUN.rglob("*") if path.is_file()}


def assert_same_subjects(messages, released):
    """Each released message names its subject first. The tolerance is only its yardstick."""
    assert len(messages) == len(released), messages
    named = KEY.findall(" ".join(messages))
    for message in released:
        keys = [key for key in KEY.findall(message) if key != "response.tolerance"]
        assert not keys or keys[0] in named, (message, messages)


def assert_states(messages, value):
    """Messages give two digits."""
    numbers = [float(word) for word in NUMBER.findall(" ".join(messages))]
    assert pytest.approx(value, rel=0.05) in numbers, messages


def assert_same_error(found, released):
    if released is None:
        assert found is None
    else:
        np.testing.assert_allclose(found, released, rtol=1e-6, atol=1e-14)


def assert_same_verdict(found, report):
    assert_same_error(found.estimated_error, report["estimated_error"])
    assert_same_subjects(found.warnings, report["warnings"])
    assert_same_subjects(found.notes, report["notes"])


def assert_same(found, report):
    assert error(found.chi, values_of(report)) < ROUNDING
    assert_same_verdict(found, report)
    assert_same_error(found.error_bars, report["error_bars"])


@those_with("done")
def test_it_has_come_as_far(name):
    state = nrf.status(RUN)
    assert (state.done, state.total) == (REPORTS[name]["done"], REPORTS[name]["total"])
    assert not state.failures
    assert not state.damaged


@those_with("chi")
def test_it_gives_the_same_chi_error_and_messages(name, result):
    assert_same(result, REPORTS[name]["chi"])


@those_with("change")
def test_the_change_by_a_pump_keeps_its_own_error(name, result):
    assert_same(result.change, REPORTS[name]["change"])


@pytest.mark.parametrize(
    ("name", "quantity"),
    [
        ("formula-derived-mesh", "shift"),
        ("formula-derived-mesh", "injection"),
        ("formula-given-mesh", "conductivity"),
    ],
)
def test_the_parts_of_a_formula_keep_their_own_errors(name, quantity, result):
    assert_same(result.convert(quantity), REPORTS[name][quantity])


@those_with("spectra")
@pytest.mark.parametrize("is_stored", [True, False])
def test_it_gives_the_same_spectra_error_and_messages(name, is_stored):
    if not is_stored:
        (RUN / "spectra.h5").unlink()
    found = nrf.spectra(RUN, format=None)
    assert error(found.spectrum, values_of(REPORTS[name]["spectra"])) < ROUNDING
    assert_same_verdict(found, REPORTS[name]["spectra"])


@pytest.mark.parametrize("name", ["dear-pulse-width"])
def test_the_measured_error_of_wide_pulses_is_still_stated(name):
    measured = json.loads((RUN / "run.json").read_bytes())["pulse_width"]
    assert_states(nrf.spectra(RUN, format=None).warnings, measured)


@pytest.mark.parametrize("name", ["dear-statistical"])
def test_the_measured_statistical_error_is_still_stated(name, result):
    measured = json.loads((FIXTURES / name / "run.json").read_bytes())["statistical"]
    assert_states(result.warnings, measured)


@pytest.mark.parametrize("name", ["dear-truncation"])
def test_it_is_the_measured_noise_that_tells_chi_from_zero(name):
    (RUN / "chi.h5").unlink()
    assert not nrf.assemble(RUN).warnings
    (RUN / "run.json").unlink()
    assert "zero within its noise" in " ".join(nrf.assemble(RUN).warnings)


@those_with("narrower")
def test_a_studied_run_gives_a_narrower_last_axis(name):
    found = nrf.assemble(RUN, overrides={"response.omega1": [0.5, 1.0]})
    report = REPORTS[name]["narrower"]
    assert error(found.chi, values_of(report)) < ROUNDING
    assert_same_subjects(found.warnings, report["warnings"])


@pytest.mark.parametrize("name", ["run-unfinished", "formula-unfinished"])
def test_an_unfinished_one_gives_no_chi_and_is_left_whole(name):
    before = files()
    with pytest.raises(nrf.RunError):
        nrf.load(RUN)
    assert files() == before


@those_with("finished")
def test_an_unfinished_one_goes_on_or_is_refused_and_left_whole(name):
    command = nrf.formula if name.startswith("formula") else nrf.run
    before = files()
    try:
        command(RUN / "spec.given.toml", out=RUN, workers=1)
    except nrf.SpecError as refusal:
        assert "cannot be extended" in str(refusal)
        assert files() == before
    else:
        # Today's study may choose other settings, within the tolerance of 0.02.
        assert error(nrf.load(RUN).chi, values_of(REPORTS[name]["finished"])) < 0.02
