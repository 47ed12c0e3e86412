"""The `nrf` program. It imports next to nothing here, so as to handle Ctrl-C from the start."""

import _thread
import os
import signal
import sys
from contextlib import suppress

from nrf.core.process import ending_signals

_SIGNALS = ending_signals()


class _Interrupted(BaseException):
    """A signal to end. Unlike KeyboardInterrupt, typer lets this pass."""


def _on_signal(handler: "signal._HANDLER") -> None:
    for number in _SIGNALS:
        signal.signal(number, handler)


def _interrupt(number: int, frame: object) -> None:
    _on_signal(signal.SIG_IGN)  # schedulers repeat themselves; let the saving finish
    raise _Interrupted


def _unraisable(event: "sys.UnraisableHookArgs") -> None:
    """Interrupt again if Python had to drop the exception, as in the callbacks of an import."""
    if event.exc_type is _Interrupted:
        _on_signal(_interrupt)
        _thread.start_new_thread(_thread.interrupt_main, ())
    else:
        sys.__unraisablehook__(event)


def invoke(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code: 1 if it failed, 2 for bad input."""
    from nrf.cli.program import exit_code

    return exit_code(arguments)


def main() -> None:
    try:
        sys.unraisablehook = _unraisable
        _on_signal(_interrupt)
        from nrf.cli.program import set_up_process

        set_up_process()
        code = invoke()
        _on_signal(signal.SIG_IGN)
    except BaseException:
        # A library that is interrupted while it loads may raise anything, such as ImportError.
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
            raise
        import threading

        from nrf.core.process import KERNEL_THREADS
        from nrf.errors import INTERRUPTED

        with suppress(OSError):  # after a hangup, the terminal is gone
            print(INTERRUPTED, file=sys.stderr)
            sys.stdout.flush()
        if any(thread.name.startswith(KERNEL_THREADS) for thread in threading.enumerate()):
            os._exit(1)  # a normal exit would wait for the kernels that are still running
        code = 1
    sys.exit(code)
