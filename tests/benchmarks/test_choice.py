"""Which benchmarks `make bench` runs."""

import pytest

from tests.benchmarks.__main__ import chosen


def test_all_run_unless_one_is_named():
    assert {"bands", "map", "shift"} < set(chosen(""))
    assert chosen("map") == ["map"]


def test_an_unknown_name_is_refused_with_the_known_ones():
    with pytest.raises(SystemExit, match=r"'mop'.*map"):
        chosen("mop")
