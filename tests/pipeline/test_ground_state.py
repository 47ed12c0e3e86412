"""Ground-state figures, and the file that keeps a ground state for a run."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from nrf import ground_state
from nrf.errors import SpecError
from nrf.solvers.resources import stored
from tests.helpers import CHAIN, cli
from tests.solvers.chain_references import HUBBARD, PAPER


def test_the_command_needs_no_response_and_writes_nothing():
    tables = {"model": PAPER | {"u": 0.0}, "solver": {"kind": "hartree-fock"}}
    Path("chain.toml").write_text(tomli_w.dumps(tables))
    table = cli("ground-state", "chain.toml").out
    assert "-0.77780858" in table and "1.1357770, 0.8642230" in table
    changed = cli("ground-state", "chain.toml", "--set", "model.u=0.2", "--json").out
    assert json.loads(changed)["details"]["hz_up"] == pytest.approx(0.088, abs=1e-4)
    assert [path.name for path in Path().iterdir()] == ["chain.toml"]


def test_the_mean_field_lies_above_the_ring_by_second_order_in_the_interaction():
    def excess(u):
        sections = {"kind": "hartree-fock", "nk": 3}, {"kind": "exact", "sites": 6}
        mean, ring = (ground_state({"model": HUBBARD | {"u": u}, "solver": s}) for s in sections)
        return mean.energy - ring.energy

    assert excess(0.01) > 0 and excess(0.02) / excess(0.01) == pytest.approx(4, rel=0.02)


def test_a_model_that_is_no_interacting_chain_is_refused():
    with pytest.raises(SpecError, match=r'solver\.kind = "bloch": ground-state figures'):
        ground_state({"model": CHAIN})


def test_of_two_processes_that_search_at_once_both_use_the_first_state():
    def overtaken():
        stored(Path(), "ground", lambda: {"vector": np.array([1.0])})
        return {"vector": np.array([2.0])}

    assert stored(Path(), "ground", overtaken)["vector"] == 1
    assert len(list(Path("solver").iterdir())) == 1
