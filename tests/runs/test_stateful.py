"""Whatever is done to a run, in whatever order, an export is that of a fresh run or is refused."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pytest
import tomli_w
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import nrf
from nrf.spec.parse import overridden
from tests.helpers import OSCILLATOR, error, make_spec

pytestmark = pytest.mark.medium

TOLERANCE = 0.005
SPEC = make_spec(OSCILLATOR | {"gamma": 0.6}, [0.3], [0.4, 0.9], response__tolerance=TOLERANCE)

# Any two of these give other frequencies, or values that are much further apart than the tolerance.
VIEWS = [
    {"response.omega2": [0.4, 0.9]},
    {"response.omega2": [-0.5, 0.2, 0.7]},
    {"window": {"kind": "exponential", "rate": 0.2}},
    {"window": {"kind": "exponential", "rate": 0.5}},
]
CHANGES = st.sampled_from(
    [*VIEWS, {"model.a": 0.4}, {"model.a": -0.7}, {"response.omega1": [0.3, 0.8]}, {"window": None}]
)
FILES = st.sampled_from(
    ["chi.h5", "spec.toml", "spec.given.toml", "check.json", "run.json", "traces/*.h5"]
)
NAMES = st.sampled_from(["s.toml", "runs/s"])
FRESH = {}


def table(run):
    lines = nrf.export(run, csv="chi.csv").read_text().splitlines()
    rows = [line for line in lines if line[0] != "#"][1:]
    numbers = np.loadtxt(rows, delimiter=",", usecols=range(1, 5), ndmin=2)
    return numbers[:, :2].tolist(), numbers[:, 2] + 1j * numbers[:, 3], "--set" in "".join(lines)


def fresh(tables):
    if (key := tomli_w.dumps(tables)) not in FRESH:
        FRESH[key] = table(nrf.run(tables, out=mkdtemp(dir="."), workers=1, converge=False))
    return FRESH[key]


class Folder(RuleBasedStateMachine):
    """`file` is in s.toml; `ran` was last run, from the file `ran_from`; `view` was set since."""

    @initialize()
    def begin(self):
        shutil.rmtree("runs", ignore_errors=True)
        self.file = SPEC
        self.edit({})
        self.run({}, False)

    @rule(change=CHANGES)
    def edit(self, change):
        self.file = overridden(self.file, change)
        Path("s.toml").write_text(tomli_w.dumps(self.file))

    @rule(change=st.just({}) | CHANGES, overwrite=st.booleans())
    def run(self, change, overwrite, converge=False):
        try:
            nrf.run("s.toml", overrides=change, overwrite=overwrite, workers=1, converge=converge)
        except nrf.NrfError:
            assert not overwrite
            return
        self.ran, self.ran_from, self.view = overridden(self.file, change), self.file, {}
        self.intact = True

    @rule()
    def run_with_its_study(self):
        self.run({}, False, converge=None)

    @rule()
    def resume(self):
        with suppress(nrf.NrfError):
            nrf.run("runs/s", workers=1, converge=False)
            self.view, self.intact = {}, True

    @rule(name=NAMES, view=st.sampled_from([{}, *VIEWS]))
    def assemble(self, name, view):
        with suppress(nrf.NrfError):
            nrf.assemble(name, overrides=view)
            self.view = view

    @rule(name=NAMES)
    def check(self, name):
        with suppress(nrf.NrfError):
            nrf.check(name, lines=1, workers=1)

    @rule(pattern=FILES, how=st.sampled_from(["delete", "zero", "flip", "cut"]), at=st.floats(0, 1))
    def harm(self, pattern, how, at):
        for path in sorted(Path("runs/s").glob(pattern))[:1]:
            data = before = path.read_bytes()
            at = int(at * (len(data) - 1))
            if how == "cut":
                data = data[:at]
            elif data:
                new = bytes(40) if how == "zero" else bytes([data[at] ^ 1])
                data = (data[:at] + new + data[at + len(new) :])[: len(data)]
            if how == "delete":
                path.unlink()
            else:
                path.write_bytes(data)
            if pattern == "chi.h5" and (how == "delete" or data != before):
                self.view = {}
            self.intact &= pattern not in ("spec.toml", "traces/*.h5")

    @invariant()
    def an_export_is_fresh_or_refused(self):
        # In a copy, since an export would repair what the next step is to meet.
        home = Path.cwd()
        shutil.rmtree("copy", ignore_errors=True)
        shutil.copytree("runs", "copy/runs")
        shutil.copy("s.toml", "copy")
        frequencies, chi, _ = fresh(wanted := overridden(self.ran, self.view))
        os.chdir("copy")
        try:
            for name in ("runs/s", "s.toml"):
                try:
                    found = table(name)
                except nrf.NrfError:
                    assert not self.intact or (name == "s.toml" and self.file != self.ran_from)
                    continue
                assert found[0] == frequencies and error(found[1], chi) < 3 * TOLERANCE
                assert name == "runs/s" or self.file in (self.ran, self.ran_from)
                assert found[2] or wanted == self.ran_from
        finally:
            os.chdir(home)


TestFolder = Folder.TestCase
TestFolder.settings = settings(
    max_examples=int(os.environ.get("NRF_EXAMPLES", "8")),
    stateful_step_count=15,
    suppress_health_check=list(HealthCheck),
)
