"""Imports follow the flow of docs/architecture.md, and a kind is known only in its own folder."""

import ast
import inspect
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from nrf.models.base import MODELS, Model
from nrf.protocols import Pump
from nrf.protocols.base import PROTOCOLS
from nrf.solvers.base import SOLVERS, Solver
from tests.helpers import ROOT, own_kinds

SYSTEM = {"core", "models", "solvers"}
MAY_IMPORT = {
    "core": set(),
    "usercode": {"core"},
    "models": {"core", "usercode"},
    "formulas": {"core", "models"},
    "solvers": {"core", "usercode", "models", "formulas", "protocols"},
    "protocols": {"core"},
    "spec": {*SYSTEM, "protocols"},
    "runs": {"core", "usercode", "solvers", "protocols", "spec"},
    "report": {"core", "models", "protocols", "spec", "runs"},
    "accuracy": {"core", "solvers", "protocols", "spec", "runs"},
    "computations": {"core", "solvers", "protocols", "spec", "runs", "report", "accuracy"},
    "pipeline": {*SYSTEM, "protocols", "spec", "runs", "report", "accuracy", "computations"},
    "cli": {"core", "spec", "runs", "pipeline"},
    "__init__.py": set(),
    "__init__.pyi": {
        "models",
        "solvers",
        "protocols",
        "accuracy",
        "runs",
        "computations",
        "pipeline",
    },
    "__main__.py": {"cli"},
    "errors.py": set(),
    "_version.py": set(),
}
STUB = ROOT / "nrf" / "__init__.pyi"
TREES = {path: ast.parse(path.read_bytes()) for path in (ROOT / "nrf").rglob("*.py")}
TREES[STUB] = ast.parse(STUB.read_text().replace("from .", "from nrf.").replace("nrf. ", "nrf "))
KINDS = [*own_kinds(MODELS), *own_kinds(SOLVERS), *own_kinds(PROTOCOLS), Pump]


def layer_of(path):
    return path.relative_to(ROOT / "nrf").parts[0]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_file_is_in_a_layer():
    assert set(map(layer_of, TREES)) == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_before_it(layer):
    allowed = {layer, "errors", "_version", *MAY_IMPORT[layer]}
    crossings = [
        f"{path.name}: {name}"
        for path, tree in TREES.items()
        if layer_of(path) == layer
        for name in imports(tree)
        if name.startswith("nrf.") and name.split(".")[1] not in allowed
    ]
    assert crossings == []


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_imports_go_in_a_circle():
    """Those inside functions count, and those for type checkers."""
    trees = {module_of(path): tree for path, tree in TREES.items() if path != STUB}
    imported = {
        module: {name if name in trees else name.rpartition(".")[0] for name in imports(tree)}
        for module, tree in trees.items()
    }
    assert set(TopologicalSorter(imported).static_order()) >= set(trees)  # or it names a circle


def test_other_layers_see_models_and_solvers_only_through_their_bases():
    found = [
        f"{path.name}: {name}"
        for path, tree in TREES.items()
        if layer_of(path) not in ("models", "solvers", "formulas")
        for parts in [name.split(".") for name in imports(tree)]
        if parts[:2] in (["nrf", "models"], ["nrf", "solvers"]) and parts[3:] and parts[2] != "base"
        for name in [".".join(parts)]
    ]
    assert found == []


def what_is_tested_for(tree):
    """Yield the texts and names that code compares with, or takes as keys or classes to test."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            subjects = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            subjects = node.args[1:]
        elif isinstance(node, ast.Dict):
            subjects = filter(None, node.keys)
        elif isinstance(node, ast.Set | ast.Tuple | ast.List | ast.MatchValue):
            subjects = [
                each for each in ast.iter_child_nodes(node) if isinstance(each, ast.Constant)
            ]
        else:
            continue
        for part in (part for subject in subjects for part in ast.walk(subject)):
            if isinstance(part, ast.Constant | ast.Name):
                yield part.value if isinstance(part, ast.Constant) else part.id


@cache
def subjects_in(path):
    return set(what_is_tested_for(TREES[path]))


@pytest.mark.parametrize("cls", KINDS, ids=lambda cls: cls.__name__)
def test_nothing_outside_its_own_folder_tests_for_a_kind(cls):
    file = Path(inspect.getfile(cls))
    home = file if file.parent.parent == ROOT / "nrf" else file.parent
    # Some kinds share their word with something else: a broadening, where work runs, and energies.
    homonyms = {
        "exact": "formula.py recursion.py stationary.py",
        "python": "base.py local.py runner.py code_check.py",
        "levels": "closed.py ground.py pure.py tables.py",
        "files": "loading.py modules.py",
    }.get(cls.kind, "")
    strangers = [
        str(path.relative_to(ROOT))
        for path in TREES
        if not path.is_relative_to(home) and path.name not in ["__init__.py", *homonyms.split()]
        if {cls.kind, cls.__name__} & subjects_in(path)
    ]
    assert strangers == []


def test_nothing_compares_the_kind_of_a_model_solver_or_protocol():
    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.Match)
        and any(f"{name}.kind" in ast.unparse(node) for name in ("model", "solver", "protocol"))
    ]
    assert found == []


def test_the_pipeline_names_no_key_of_one_model_or_solver():
    """Docstrings may give one as an example, and the readers of old files know what was there."""
    common = {*Model.key_names(), *Solver.key_names()}
    own_keys = {
        f"{cls.heading}.{key}"
        for cls in [*own_kinds(MODELS), *own_kinds(SOLVERS)]
        for key in set(cls.key_names()) - common - {"kind"}
    }
    found = [
        f"{path.name}: {key}"
        for path, tree in TREES.items()
        if layer_of(path) in ("accuracy", "computations", "pipeline")
        and path.name != "earlier_formats.py"
        for text in texts_in_code(tree)
        for key in own_keys.intersection(re.findall(r"(?:model|solver)\.\w+", text))
    ]
    # The label of a sum's stated error, and the advice on a run of release 0.2.
    assert set(found) <= {"sums.py: model.symmetry", "verdict.py: solver.samples"}


def texts_in_code(tree):
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and node not in docstrings:
            yield node.value
