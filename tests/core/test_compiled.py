"""The disk cache, in a copy of the package that has a kernel spread over three files."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

FILES = {
    "constants.py": "FACTOR = 2",
    "unrelated.py": "",
    "callee.py": """
from nrf.core.compiled import compiled
from .constants import (
    FACTOR,
)
@compiled()
def scaled(x):
    return FACTOR * x
""",
    "kernel.py": """
from nrf import callee
from nrf.core.compiled import compiled
@compiled()
def kernel(x):
    return callee.scaled(x) + 1
""",
}


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "nrf"
    (folder / "core").mkdir(parents=True)
    for name in ("__init__.py", "compiled.py"):
        shutil.copy(ROOT / "nrf" / "core" / name, folder / "core")
    for name, text in {"__init__.py": "", **FILES}.items():
        (folder / name).write_text(text)
    return folder


def run(before="", **environment):
    """Return kernel(10) from a new process, and whether it came from the cache."""
    code = "from nrf.kernel import kernel as k; print(k(10), len(k.stats.cache_hits))"
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    command = [sys.executable, "-B", "-c", f"{before}\n{code}"]
    return tuple(map(int, subprocess.check_output(command, env=inherited | environment).split()))


@pytest.mark.parametrize("elsewhere", [False, True])
@pytest.mark.slow
def test_a_kernel_is_compiled_again_just_when_what_it_reaches_changes(package, elsewhere):
    cache = package.parent / "cache" if elsewhere else package
    environment = {"NUMBA_CACHE_DIR": str(cache)} if elsewhere else {}
    assert run(**environment) == (21, 0)
    files = len(list(cache.rglob("*.nb?")))
    (package / "unrelated.py").write_text("CHANGED = True")
    assert run(**environment) == (21, 1)
    (package / "constants.py").write_text("FACTOR = 3")
    assert run(**environment) == (31, 0)
    (package / "callee.py").write_text("\n" + FILES["callee.py"].replace("* x", "* x * x"))
    assert run(**environment) == (301, 0)
    assert len(list(cache.rglob("*.nb?"))) == files


@pytest.mark.slow
def test_code_loaded_before_an_edit_is_not_cached_as_the_edited_code(package):
    edit = "import nrf.callee, pathlib; pathlib.Path('nrf/constants.py').write_text('FACTOR = 3')"
    assert run(edit) == (21, 0)
    assert run() == (31, 0)


@pytest.mark.medium
def test_a_kernel_runs_with_nowhere_to_cache_it(package):
    (package / "__pycache__").touch()  # unlike permissions, a file in the way also stops root
    assert run(HOME=os.devnull, XDG_CACHE_HOME=os.devnull) == (21, 0)


@pytest.mark.medium
def test_nothing_is_cached_if_numba_names_its_files_otherwise(package):
    change = "from numba.core.caching import CacheImpl as C; C.filename_base = 'same'"
    assert run(change) == (21, 0)
    assert not list(package.rglob("*.nb?"))


def emptied(data):
    return b""


def with_other_code(data):
    """Flip a bit in the machine code, where unpickling notices nothing."""
    changed = bytearray(data)
    changed[data.index(b"\x7fELF") + 70] ^= 1
    return changed


@pytest.mark.medium
@pytest.mark.skipif(sys.platform != "linux", reason="looks for an ELF object")
@pytest.mark.parametrize(
    ("ending", "damage"), [("nbi", emptied), ("nbc", emptied), ("nbc", with_other_code)]
)
def test_a_damaged_cache_is_compiled_afresh_and_mended(package, ending, damage):
    run()
    for path in package.rglob(f"*.{ending}"):
        path.write_bytes(damage(path.read_bytes()))
    assert run() == (21, 0)
    assert run() == (21, 1)


@pytest.mark.medium
def test_a_kernel_runs_on_a_full_disk_and_no_other_code_is_taken_for_it_later(package):
    assert run("from nrf.kernel import kernel; kernel(0.5)") == (21, 0)
    for path in package.rglob("*.nbi"):
        path.unlink()
    # A new index fits, and names the file that holds the code for a float.
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    assert run(full) == (21, 0)
    assert list(package.rglob("*.nbi"))
    assert run() == (21, 0)
