"""A pytest plugin that counts the tests left out, which pytest's summary omits under xdist."""

import pytest

LEFT_OUT = {}


def pytest_deselected(items):
    for item in items:
        for size in ("medium", "slow"):  # a slow case of a medium test is slow
            if item.get_closest_marker(size):
                LEFT_OUT[item.nodeid] = size


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["left out"] = LEFT_OUT


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    output = getattr(node, "workeroutput", {})  # a crashed worker has none
    LEFT_OUT.update(output.get("left out", {}))


def pytest_terminal_summary(terminalreporter):
    for size in ("medium", "slow"):
        count = list(LEFT_OUT.values()).count(size)
        terminalreporter.write_line(f"{count} tests were left out that `make test-{size}` runs")
