"""Exit codes, and where messages go."""

import atexit
import gc
import io
import logging
import sys

from nrf.cli.commands import app
from nrf.errors import NrfError


class _Messages(logging.Handler):
    """A warning that is given at the start of a command is not repeated with its result."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(record.getMessage(), file=sys.stderr)
        elif (text := record.getMessage()) not in self._given:
            self._given.add(text)
            print(f"warning: {text}", file=sys.stderr)


def exit_code(arguments: list[str] | None) -> int:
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


def set_up_process() -> None:
    # Searching the libraries' objects for cycles, again and again and at exit, takes half a second.
    # So the first search waits until they are all loaded, and a short command has none.
    gc.set_threshold(500_000)
    gc.callbacks.append(lambda phase, info: gc.set_threshold(100_000))
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # χ and ω on a terminal that lacks them
