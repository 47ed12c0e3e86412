"""A pytest plugin that counts the slow tests left out, which pytest's summary omits under xdist."""

import pytest

SLOW = set()


def pytest_deselected(items):
    SLOW.update(item.nodeid for item in items if item.get_closest_marker("slow"))


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["slow"] = sorted(SLOW)


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    SLOW.update(getattr(node, "workeroutput", {}).get("slow", ()))  # a crashed worker has none


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"{len(SLOW)} slow tests were left out; `make test-slow` runs them")
