"""Imports follow the flow of docs/architecture.md."""

import ast

import pytest

from tests.helpers import ROOT

MAY_IMPORT = {
    "spec": set(),
    "method": {"spec"},
    "models": {"spec"},
    "solvers": {"spec", "models"},
    "perturbative": {"spec", "models"},
    "storage": {"spec"},
    "execution": {"solvers"},
    "report": {"spec", "method", "storage"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_before_it(layer):
    layers = {*MAY_IMPORT, "pipeline", "cli"} - {layer}
    crossings = [
        f"{path.name}: {node.module}"
        for path in (ROOT / "nrf" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nrf.")
        if node.module.split(".")[1] in layers - MAY_IMPORT[layer]
    ]
    assert crossings == []
