"""`systems.verlet` as an outside program: program.py FIELD TRACE."""

import sys
from itertools import pairwise
from pathlib import Path

lines = Path(sys.argv[1]).read_text().splitlines()
rows = [[float(cell) for cell in line.split()] for line in lines if line[0] != "#"]
x = v = 0.0
trace = ["0 0"]
for (t0, f0), (t1, f1) in pairwise(rows):
    v += (t1 - t0) / 2 * (f0 - x - x * x)
    x += (t1 - t0) * v
    v += (t1 - t0) / 2 * (f1 - x - x * x)
    trace.append(f"{t1!r} {x!r}")
Path(sys.argv[2]).write_text("\n".join(trace) + "\n")
