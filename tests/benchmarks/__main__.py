"""Run every `bench_*.py` here, or those whose name contains the argument. Each has a `main()`."""

import sys
from importlib import import_module
from pathlib import Path

for path in sorted(Path(__file__).parent.glob(f"bench_*{''.join(sys.argv[1:])}*.py")):
    module = import_module(f"tests.benchmarks.{path.stem}")
    print(f"\n{module.__doc__.splitlines()[0]}", flush=True)
    module.main()
