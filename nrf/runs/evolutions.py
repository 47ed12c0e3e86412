"""The evolutions of a plan, set against those that a folder already holds."""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from itertools import islice
from pathlib import Path
from typing import Self

from nrf.core.fields import Field, Trace
from nrf.core.identity import EvolutionNames
from nrf.errors import RunError
from nrf.protocols.base import Plan
from nrf.runs.traces import TraceStore
from nrf.spec.spec import Resolved


class Evolutions:
    """Those of a plan, or other `fields` on its times.

    With `shard` = (I, N), only every Nth family of evolutions counts, from the Ith.
    """

    def __init__(
        self,
        spec: Resolved,
        plan: Plan,
        store: TraceStore,
        shard: tuple[int, int] = (1, 1),
        fields: list[Field] | None = None,
    ) -> None:
        self.spec, self.plan, self.store = spec, plan, store
        self.name = EvolutionNames(spec.model, spec.solver, plan.times)
        self.warnings: dict[str, None] = {}
        """Those of the traces that were there at first, each once."""
        self.total = 0
        self.missing: list[list[Field]] = []
        self.waiting: dict[str, str] = {}
        """What the evolutions that someone else has to run are waiting for."""
        families = plan.families() if fields is None else ([field] for field in fields)
        for family in islice(families, shard[0] - 1, None, shard[1]):
            self.total += len(family)
            for field in family if store.warnings else ():
                self.warnings |= dict.fromkeys(store.warnings.get(self.name(field), ()))
            if absent := [field for field in family if self.name(field) not in store]:
                self.missing.append(absent)

    @property
    def done(self) -> int:
        return self.total - sum(len(family) for family in self.missing)

    def pieces(self, size: int) -> Iterator[Self]:
        """Yield copies of this that each miss only `size` of its families."""
        for first in range(0, len(self.missing), size):
            piece = copy(self)
            piece.missing = self.missing[first : first + size]
            yield piece

    def refresh(self) -> None:
        """Take note of the traces that have been added to the store."""
        left = ([f for f in family if self.name(f) not in self.store] for family in self.missing)
        self.missing = [family for family in left if family]

    def failures(self) -> dict[str, int]:
        """Return how many of the missing evolutions failed for each reason, commonest first."""
        names = (self.name(field) for family in self.missing for field in family)
        reasons = Counter(
            self.store.failures[name] for name in names if name in self.store.failures
        )
        return dict(reasons.most_common())

    def replaced(self) -> list[Path]:
        """Return the outputs of jobs that have changed, and so leave evolutions missing."""
        if not self.store.readings:
            return []
        names = (self.name(field) for family in self.missing for field in family)
        return [path for name in names for path in self.store.readings.replaced(name)]

    def require_all(self, fix: str) -> None:
        if self.missing:
            failures = list(self.failures().items())
            raise RunError(
                *(f"{path} is damaged." for path in self.store.damaged if path.exists()),
                *(f"{path} has changed since it was read." for path in self.replaced()[:3]),
                *(f"{count} evolution(s) failed: {reason}" for reason, count in failures[:3]),
                *(
                    f"{len(self.waiting)} job(s) are waiting: {what}"
                    for what in set(self.waiting.values())
                ),
                f"{self.total - self.done} of {self.total} evolutions are missing. {fix}",
            )

    def read(self, field: Field) -> Trace:
        return self.store.read(self.name(field))
