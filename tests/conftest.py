import gc
import os

# The tests run side by side, so BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from matplotlib.layout_engine import ConstrainedLayoutEngine

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the garbage collector from going through all that is loaded, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    """Syncing guards against a loss of power, which no test has."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(autouse=True)
def _layout_only_in_tests_of_figures(request, monkeypatch):
    """Fitting the panels round their labels is half of the time that a figure takes."""
    if request.path.parent.name != "report" and not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda self, figure: None)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    """Every test works in an empty folder, so that `runs/` is its own."""
    monkeypatch.chdir(tmp_path)
