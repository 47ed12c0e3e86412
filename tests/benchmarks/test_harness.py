"""Which benchmarks `make bench` runs, and whose memory it reports."""

import re
import subprocess

import pytest

from tests.benchmarks.__main__ import main
from tests.benchmarks.measure import nrf_process
from tests.helpers import ROOT


def test_with_no_name_each_that_the_manual_names_runs_in_its_own_process(monkeypatch):
    started = []
    monkeypatch.setattr(subprocess, "run", lambda words, check: started.append(words[-1]))
    main()
    text = "".join(
        (ROOT / "docs" / f"{page}.md").read_text() for page in ("performance", "accuracy")
    )
    assert started == sorted(set(re.findall(r"ONLY=(\w+)", text)))


def test_an_unknown_name_is_refused_with_the_known_ones():
    with pytest.raises(SystemExit, match=r"'mop'.*map"):
        main("mop")


def test_the_memory_of_a_process_leaves_out_that_of_its_parent():
    ballast = b"x" * 150 * 2**20
    assert 5 < nrf_process("--help").megabytes < len(ballast) / 2**20
