"""A value of the wrong type, in any key, is explained in nrf's own words."""

import re
from copy import deepcopy
from datetime import date
from functools import reduce
from operator import getitem

import pytest

import nrf
from nrf.core.section import Section, plain_data
from nrf.spec.parse import parse
from tests.test_released_interface import SPECS

WRONG = [-1, 1.5, True, "x", "\udce9", [], ["x"], [[1]], {}, [{"a": 1}], 10**400, date(2020, 1, 1)]
FOREIGN = re.compile(r"should|function-|constrained|\b(tuple|int|str|float|dict|Range)\b|Error")


def places(data, path=()):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data[:1]):
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


@pytest.mark.medium
@pytest.mark.parametrize("name", SPECS)
def test_in_the_keys_of_every_section(name, monkeypatch):
    monkeypatch.setattr("importlib.metadata.entry_points", lambda **selection: ())  # to save time
    spec, said = plain_data(SPECS[name]), []
    for *parents, key in places(spec):
        for value in WRONG:
            reduce(getitem, parents, tables := deepcopy(spec))[key] = value
            try:
                parse(tables).toml().encode()
            except nrf.SpecError as error:
                said += error.problems
    assert [problem for problem in said if FOREIGN.search(problem)] == []


@pytest.mark.parametrize("value", WRONG, ids=lambda value: ascii(value)[:12])
def test_in_the_plain_keys_of_a_users_class(value):
    class Mine(Section):
        heading = "model"
        a: float
        b: int
        c: bool
        d: list[float]
        e: tuple[float, float] | float
        f: frozenset[int]

    with pytest.raises(nrf.SpecError) as refusal:
        Mine(**dict.fromkeys("abcdef", value))
    assert not FOREIGN.search(str(refusal.value))
