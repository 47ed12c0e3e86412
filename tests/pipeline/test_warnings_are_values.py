"""A result has its own warnings, whatever the logger does and whatever else is running."""

import logging
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

import nrf
from nrf.models import RiceMele
from tests.helpers import cli

RESPONSE = {"order": 1, "omega1": [1.0], "eta": 0.5, "tolerance": 0.1}


class Doubtful(RiceMele):
    kind = "test-doubtful"

    doubt: str = ""

    def warnings(self, components):
        return [self.doubt] if self.doubt else []


def spec(doubt):
    return {"model": Doubtful(hy=0.5, hz=0.1, doubt=doubt), "response": RESPONSE}


ROUTES = {
    "response": lambda doubt: nrf.response(spec(doubt)["model"], 1.0, eta=0.5, tolerance=0.1),
    "formula": lambda doubt: nrf.formula(spec(doubt), workers=1),
    "plan": lambda doubt: nrf.plan(spec(doubt)),
}


@pytest.fixture
def silenced():
    logging.disable(logging.CRITICAL)
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.parametrize("route", ROUTES)
def test_a_silent_logger_erases_no_warning(route, silenced):
    assert ROUTES[route]("in doubt").warnings == ("in doubt",)


def test_nor_does_it_let_a_run_pass_strict(silenced):
    nrf.run(spec("in doubt"), out="run", workers=1)
    assert cli("assemble", "run", "--strict").code == 1


@pytest.mark.parametrize("route", ROUTES)
def test_threads_do_not_swap_their_warnings(route, monkeypatch):
    both_are_reading = Barrier(2, timeout=60)

    def summary(model):
        both_are_reading.wait()
        return ""

    monkeypatch.setattr(Doubtful, "summary", summary)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(ROUTES[route], ["in doubt", ""])
    assert (first.warnings, second.warnings) == (("in doubt",), ())


def test_a_lost_list_of_warnings_is_made_again():
    folder = nrf.run(spec("in doubt"), out="run", workers=1).folder
    (folder / "run.json").write_text("damaged")
    assert nrf.load(nrf.run(spec("in doubt"), out="run", workers=1)).warnings == ("in doubt",)
