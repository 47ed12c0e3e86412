"""What solvers keep in `solver/` is used only if it is whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.solvers.resources import read, stored
from tests.helpers import cli, compute, error, make_spec

PATH = Path("solver/ground.npz")


def state(seed=0, size=3):
    rng = np.random.default_rng(seed)
    return {"energy": np.array(rng.normal()), "vector": rng.normal(size=size)}


def same(found, arrays):
    return found.keys() == arrays.keys() and all(np.array_equal(found[k], arrays[k]) for k in found)


def flipped(data, bit):
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def with_a_hidden_member(data):
    """Lengthen the comment of the last entry but one in the directory, so it swallows the last."""
    entry = data.rindex(b"PK\x01\x02", 0, data.rindex(b"PK\x01\x02"))
    return flipped(data, 8 * (entry + 33))


def store_a_trace():
    Path("traces").mkdir()
    Path("traces/one.h5").touch()


@pytest.mark.medium
def test_no_flipped_bit_and_no_truncation_gives_other_arrays():
    """This is a file as checkpoints are, and as earlier releases wrote ground states."""
    path, arrays = Path("a.npz"), state()
    np.savez(path, **arrays)
    data = path.read_bytes()
    assert same(read(path), arrays)
    for bit in range(8 * len(data)):
        path.write_bytes(flipped(data, bit))
        found = read(path)
        assert found is None or same(found, arrays), bit
    for size in range(len(data)):
        path.write_bytes(data[:size])
        assert read(path) is None, size


def test_a_long_array_is_not_shortened_by_a_bit_in_its_header():
    path = Path("a.npz")
    np.savez(path, **state(size=9000))
    path.write_bytes(path.read_bytes().replace(b"(9000,)", b"(1000,)"))
    assert read(path) is None


def test_under_stored_traces_a_damaged_file_gives_way_only_to_the_same_arrays():
    stored(Path(), "ground", state)
    store_a_trace()
    data = PATH.read_bytes()
    bits = np.random.default_rng(0).integers(8 * len(data), size=40)
    for damaged in (
        data[: len(data) // 2],
        with_a_hidden_member(data),
        *(flipped(data, bit) for bit in bits),
    ):
        PATH.write_bytes(damaged)
        if read(PATH) is None:
            with pytest.raises(nrf.RunError, match=r"ground\.npz is damaged.*--overwrite"):
                stored(Path(), "ground", lambda: state() | {"energy": np.array(0.0)})
            assert PATH.read_bytes() == damaged
        assert same(stored(Path(), "ground", state), state())


def test_a_file_of_an_earlier_release_is_confirmed_by_the_checksums_of_its_zip():
    PATH.parent.mkdir()
    np.savez(PATH, **state())
    store_a_trace()
    assert same(stored(Path(), "ground", pytest.fail), state())
    PATH.write_bytes(with_a_hidden_member(PATH.read_bytes()))
    assert same(stored(Path(), "ground", state), state())


def test_with_no_traces_yet_any_new_state_will_do():
    PATH.parent.mkdir()
    PATH.touch()
    assert same(stored(Path(), "ground", state), state())
    assert same(read(PATH), state())


@pytest.mark.medium
@pytest.mark.parametrize(
    "solver", [{"kind": "exact", "sites": 4}, {"kind": "itebd", "bond_dim": 4}]
)
def test_a_run_goes_on_after_an_array_was_hidden(solver):
    spins = {"kind": "spin-chain", "coupling": [-1, 0, 0], "field": [0, 0, 0.9]}
    spec = make_spec(spins, 0.5, solver=solver, response__eta=1.0, response__tolerance=0.1)
    more = spec | {"response": spec["response"] | {"components": ["xx", "zz"]}}
    spec["response"]["components"] = ["xx"]
    compute(spec, "run")
    shutil.copytree("run", "intact")
    for path in Path("run/solver").iterdir():
        path.write_bytes(with_a_hidden_member(path.read_bytes()))
    assert error(compute(more, "run").chi, compute(more, "intact").chi) < 1e-12
    assert any(map(read, Path("run/solver").iterdir()))


def test_a_file_that_ends_early_is_not_taken_for_the_users_abort(monkeypatch):
    def load(*arguments, **options):
        raise EOFError("Ran out of input")

    monkeypatch.setattr("nrf.runs.folder.RunFolder.exists", load)
    done = cli("status", ".")
    assert done.code == 1
    assert "ended early (EOFError at" in done.err
    assert "Ran out of input" in done.err
