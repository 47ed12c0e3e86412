"""The vocabulary that every layer shares. It knows no model, solver or protocol."""

import time

LOADED = time.time()
"""When nrf was imported. A source file that is newer may differ from the code in memory."""
