import os

# The tests run side by side, so BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    """Every test works in an empty folder, so that `runs/` is its own."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_study_by_default(request, monkeypatch):
    """A study takes ten times the evolutions, so only tests that are marked for it get one."""
    if not request.node.get_closest_marker("study"):
        monkeypatch.setattr("nrf.pipeline.studying.Sampled.is_cheap", lambda self: False)
