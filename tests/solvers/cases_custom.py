import sys
from pathlib import Path

from nrf.spec.sources import fingerprint, with_local_imports

HERE = Path(__file__).parent
PYTHON = {
    "kind": "python",
    "evolve": "systems.py:verlet",
    "directory": str(HERE),
    "fingerprint": fingerprint(with_local_imports(HERE / "systems.py")),
}
COMMAND = {
    "kind": "command",
    "command": [sys.executable, "-S", "{spec_dir}/program.py", "{field}", "{trace}"],
    "directory": str(HERE),
}
CASES = {"python": ({"kind": "custom"}, PYTHON), "command": ({"kind": "custom"}, COMMAND)}
