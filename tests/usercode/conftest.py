import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _modules_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def module_of():
    """Returns a function that writes a module, and imports it as a new process would."""

    def write_and_import(text, name="my_system"):
        Path(f"{name}.py").write_text(text)
        sys.path.insert(0, str(Path.cwd()))
        sys.modules.pop(name, None)
        invalidate_caches()
        return import_module(name)

    return write_and_import
