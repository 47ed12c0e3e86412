"""The signals by which a user, a terminal or a scheduler asks a process to end."""

import signal


def ending_signals() -> list[signal.Signals]:
    """Return the signals on which nrf saves and stops. Under `nohup`, SIGHUP is not among them."""
    numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers
