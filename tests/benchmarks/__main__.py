"""Run every `bench_*.py` here, or those whose name contains the argument. Each has a `main()`."""

import sys
from importlib import import_module
from pathlib import Path


def chosen(part=""):
    names = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*")
    )
    if not (found := [name for name in names if part in name]):
        sys.exit(f"No benchmark is called {part!r}. There are: {', '.join(names)}.")
    return found


if __name__ == "__main__":
    for name in chosen("".join(sys.argv[1:])):
        module = import_module(f"tests.benchmarks.bench_{name}")
        print(f"\n{module.__doc__.splitlines()[0]}", flush=True)
        module.main()
