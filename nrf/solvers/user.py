"""What the solvers of a custom model share: nrf knows nothing of the system but its decay rate."""

from math import sqrt

from nrf.core.scales import Needs, Scales
from nrf.solvers.base import Arithmetic, Solver
from nrf.spec.custom import Custom


class UserCode(Solver):
    order = 2  # assumed; for a higher one, `check` overestimates the error by a third at most
    shares_openings = False

    def __init__(self, model: Custom) -> None:
        self.model = model

    def scales(self) -> Scales:
        return Scales(gap=0.0, top=0.0, decay=self.model.decay_rate, field=0.0)

    def arithmetics(self) -> list[Arithmetic]:
        return []

    def longest_step(self, needs: Needs) -> float:
        """Return the spacing at which a table of the field can be interpolated linearly."""
        return sqrt(12 * needs.error) / needs.fastest
