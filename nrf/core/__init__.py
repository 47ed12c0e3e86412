"""The vocabulary that every layer shares. It knows no model, solver or protocol."""

import time

LOADED = time.time()
"""No source of a kernel was read before this."""
