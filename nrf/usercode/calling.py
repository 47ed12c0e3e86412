"""Calling users' code: in one thread at a time, and in workers as it is in this process."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from threading import Lock, RLock

import cloudpickle

from nrf.usercode.modules import users_modules

_CALLING = RLock()
_PICKLING = Lock()


@contextmanager
def calling_own_code() -> Iterator[None]:
    """Keep other threads out of users' code, which may hold its state in a module.

    What the code prints goes to stderr, since stdout is for nrf's results.
    """
    with _CALLING, redirect_stdout(sys.stderr):
        yield


def pickled(work: object) -> bytes:
    """Pickle work for other processes, with users' functions and globals as they are in memory.

    A global such as an open file cannot be pickled. Workers then import its module from the file.
    Whether that gives the same traces is measured, in `nrf.runs.code_check`.
    """
    with _PICKLING:
        with suppress(Exception), _users_modules_by_value():
            return bytes(cloudpickle.dumps(work))
        return bytes(cloudpickle.dumps(work))


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in users_modules().items():
            if name == module.__name__ and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
