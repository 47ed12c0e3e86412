"""Run every `bench_*.py` here, or the one that the argument names. Each has a `main()`."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

NAMES = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*"))


def main(name=None):
    if name is None:
        # Each has a process of its own, free of the libraries and threads of the others.
        for each in NAMES:
            subprocess.run([sys.executable, "-m", "tests.benchmarks", each], check=True)
    elif name in NAMES:
        module = import_module(f"tests.benchmarks.bench_{name}")
        print(f"\n{module.__doc__.splitlines()[0]}", flush=True)
        module.main()
    else:
        sys.exit(f"No benchmark is called {name!r}. There are: {', '.join(NAMES)}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
