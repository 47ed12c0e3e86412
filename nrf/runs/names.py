"""The names by which nrf knows its own files from the user's."""

import re
from time import time_ns
from uuid import uuid4

from nrf.core.atomic import TEMPORARY

TRACE_FILE = re.compile(rf"[0-9a-f]{{16}}-[0-9a-f]{{8}}\.h5(\.damaged)?|{TEMPORARY.pattern}")
SOLVER_FILE = re.compile(
    r"solver/ground-[0-9a-f]{24}\.npz"
    r"|jobs/[0-9a-f]{24}/((field|salmon|octopus_[xyz])\.dat|pulses\.(json|nw))"
)


def new_trace_name() -> str:
    """Return a name that sorts by time, and that no other process can choose."""
    return f"{time_ns():016x}-{uuid4().hex[:8]}.h5"
