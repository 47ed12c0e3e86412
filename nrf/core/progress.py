"""Progress on stderr: a bar in a terminal, and an occasional plain line elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any, TypeAlias

Progress: TypeAlias = Callable[[float], object]
"""Takes the amount of work that has just been done."""

_BAR = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}, ETA {remaining}]"
_GROWING_BAR = "{desc}: |{bar}| {n:.0f} of {total:.0f} evolutions so far [{elapsed}]"
_FIRST_LINE_AFTER = 5.0
_LONGEST_SILENCE = 300.0


class Bar:
    """The `Progress` of one task. A `total` that begins at 0 is a growing count of evolutions."""

    def __init__(self, label: str, total: float, drawn: Any) -> None:
        self.label = label
        self.total = total
        self._drawn = drawn  # tqdm's bar, which is disabled outside a terminal
        self._grows = not total
        self._began = monotonic()
        self._done = 0.0
        self._next_line_after = _FIRST_LINE_AFTER

    def __call__(self, amount: float) -> None:
        self._done += amount
        self.total = max(self.total, self._done)
        if not self._drawn.disable:
            self._drawn.total = self.total
            self._drawn.update(min(amount, self.total - self._drawn.n))
        elif self._done:
            self._print_if_due()

    def _print_if_due(self) -> None:
        elapsed = monotonic() - self._began
        if elapsed < self._next_line_after:
            return
        self._next_line_after = elapsed + min(elapsed, _LONGEST_SILENCE)
        if self._grows:
            text = f"{self._done:.0f} of {self.total:.0f} evolutions so far"
        else:
            fraction = self._done / self.total
            remaining = self._drawn.format_interval(elapsed * (1 / fraction - 1))
            text = f"{fraction:.0%}, ETA {remaining}"
        print(f"{self.label}: {text}", file=sys.stderr, flush=True)


@contextmanager
def progress(label: str, total: float) -> Iterator[Bar]:
    """Yield the function to report work to. Short work shows nothing."""
    from tqdm import tqdm

    form = _BAR if total else _GROWING_BAR
    hidden = not sys.stderr.isatty()
    with tqdm(
        desc=label, total=1, bar_format=form, delay=0.5, leave=False, disable=hidden
    ) as drawn:
        yield Bar(label, total, drawn)


def duration(seconds: float) -> str:
    """Return a time in the largest unit of which it has at least two."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"
