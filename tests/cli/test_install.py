import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_program_works_away_from_the_checkout(tmp_path, route):
    def call(*command):
        subprocess.run(command, check=True)

    call("git", "clone", "-q", ROOT, "clone")
    call(sys.executable, "-m", "venv", "env")
    source = f"git+file://{tmp_path / 'clone'}"
    if route == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", "clone")
        (source,) = (tmp_path / "dist").glob("*.whl")
    call("env/bin/pip", "install", "-q", "-c", ROOT / "constraints.txt", source)
    shutil.rmtree("clone")
    call("env/bin/nrf", "init", "undamped")
    call("env/bin/nrf", "run", "undamped.toml")
    call("env/bin/nrf", "assemble", "--strict")
    assert (tmp_path / "runs/undamped/chi.h5").exists()
