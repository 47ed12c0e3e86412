"""Which benchmarks `make bench` runs."""

import re
import subprocess

import pytest

from tests.benchmarks.__main__ import main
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
