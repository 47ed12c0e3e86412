"""The `nrf` program: exit codes, and where messages go."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
from types import FrameType

from nrf.cli.commands import app
from nrf.core.threads import KERNEL_THREADS
from nrf.errors import NrfError

_INTERRUPTED = "interrupted. What had finished is saved; repeat the command to go on."


class _Interrupted(BaseException):
    """SIGINT or SIGTERM. Unlike KeyboardInterrupt, typer lets this pass."""


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _interrupt(number: int, frame: FrameType | None) -> None:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)  # schedulers repeat themselves; let the saving finish
    raise _Interrupted


def invoke(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code: 1 if it failed, 2 for bad input."""
    log, handler = logging.getLogger("nrf"), _Messages()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        app(arguments, prog_name="nrf")
    except SystemExit as ended:
        return int(ended.code or 0)
    except NrfError as error:
        return _failed(error.exit_code, *error.problems)
    except OSError as error:
        return _failed(1, f"{error.filename or 'input or output'}: {error.strerror or error}.")
    except MemoryError:
        return _failed(1, "out of memory. Use a smaller grid, or fewer workers.")
    finally:
        log.removeHandler(handler)
    return 0


def _failed(code: int, *problems: str) -> int:
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return code


def main() -> None:
    # Searching the libraries' objects for cycles, again and again and at exit, takes half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # χ and ω on a terminal that lacks them
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        sys.exit(invoke())
    except _Interrupted:
        code = _failed(1, _INTERRUPTED)
        if any(thread.name.startswith(KERNEL_THREADS) for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(code)  # a normal exit would wait for the kernels that are still running
        sys.exit(code)
