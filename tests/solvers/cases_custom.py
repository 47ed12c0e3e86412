import sys
from pathlib import Path

HERE = str(Path(__file__).parent)
PYTHON = {"kind": "python", "evolve": "systems.py:verlet", "directory": HERE}
COMMAND = {
    "kind": "command",
    "command": [sys.executable, "-S", "{spec_dir}/program.py", "{field}", "{trace}"],
    "directory": HERE,
}
CASES = {"python": ({"kind": "custom"}, PYTHON), "command": ({"kind": "custom"}, COMMAND)}
