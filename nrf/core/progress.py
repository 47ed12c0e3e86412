"""Progress on stderr: a bar in a terminal, and an occasional plain line elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TypeAlias

Progress: TypeAlias = Callable[[float], object]
"""Takes the amount of work that has just been done."""

_BAR = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}, ETA {remaining}]"
_FIRST_LINE_AFTER = 5.0
_LONGEST_SILENCE = 300.0


@contextmanager
def progress(label: str, total: float) -> Iterator[Progress]:
    """Yield the function to report work to. Short work shows nothing."""
    from tqdm import tqdm

    if sys.stderr.isatty():
        with tqdm(
            desc=label, total=total * (1 + 1e-9), bar_format=_BAR, delay=0.5, leave=False
        ) as bar:
            yield bar.update
        return
    began, done, due = monotonic(), 0.0, _FIRST_LINE_AFTER

    def advance(amount: float) -> None:
        nonlocal done, due
        done += amount
        if done and (elapsed := monotonic() - began) >= due:
            due = elapsed + min(elapsed, _LONGEST_SILENCE)
            left = tqdm.format_interval(max(0.0, elapsed * (total / done - 1)))
            print(f"{label}: {done / total:.0%}, ETA {left}", file=sys.stderr, flush=True)

    yield advance
