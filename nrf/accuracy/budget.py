"""What a study may spend. An evolution counts whether or not it is stored already, so a study
that was interrupted makes the same choices again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf

from nrf.accuracy.gauge import Gauge
from nrf.spec.spec import Resolved


@dataclass
class Budget:
    gauge: Gauge
    cost: Callable[[Sequence[Resolved]], float]
    """The seconds that the sample takes for some specs."""
    seconds: float = inf
    """Of one core, for all its evolutions."""
    longest_run: float = inf
    """The seconds of the sample, beyond which the whole run would be too dear."""
    exhausted: bool = False
    """Whether anything was left out for its cost."""
    paid: list[Resolved] = field(default_factory=list)
    _spent: float = 0.0

    def price(self, specs: Sequence[Resolved]) -> float:
        return self.cost([spec for spec in specs if spec not in self.paid])

    def pay(self, specs: Sequence[Resolved]) -> None:
        self._spent += self.price(specs)
        self.paid += [spec for spec in specs if spec not in self.paid]

    def limit(self, seconds: float) -> None:
        """Leave no more than this."""
        self.seconds = min(self.seconds, self._spent + seconds)

    def affords(self, specs: list[Resolved]) -> bool:
        price = self.price(specs)
        self.exhausted |= (too_dear := price > 0 and self._spent + price > self.seconds)
        return not too_dear

    def allows(self, spec: Resolved) -> bool:
        """Whether a spec can be run, and all its settings measured."""
        if self.gauge.waiting or self.gauge.problems(spec):
            return False
        self.exhausted |= (too_dear := self.cost([spec]) > self.longest_run)
        return not too_dear and (self.seconds == inf or self.affords(self.gauge.specs(spec)))
