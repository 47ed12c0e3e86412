"""The keys of `exact` that say how far a cluster is reduced, and what is refused of them."""

from collections.abc import Iterator
from dataclasses import replace
from math import exp
from typing import Annotated, Self

from pydantic import Field

from nrf.core.numbers import rounded_down
from nrf.core.scales import Needs
from nrf.core.values import Count, Finite
from nrf.models.many_body.base import Interacting
from nrf.solvers.exact.cluster import Cluster, Reduction
from nrf.solvers.exact.keys import ClusterKeys
from nrf.solvers.resources import naming_keys, stored_name

FINEST_CUTOFF = 1e-6
COARSEST_CUTOFF = 0.2
HIGHEST_ORDER = 6


class ReductionKeys(ClusterKeys):
    """`Exact` describes them."""

    reduction_keys = (*ClusterKeys.reduction_keys, "reduce_order", "reduce_cutoff")

    reduce_order: Annotated[Count, Field(le=HIGHEST_ORDER)] | None = None
    reduce_cutoff: Annotated[Finite, Field(ge=FINEST_CUTOFF, le=COARSEST_CUTOFF)] | None = None

    def _reducing(self, order: int, width: float, cutoff: float, letters: str) -> Self:
        """Return this with those values for the keys of a reduction that are left open."""
        return replace(
            self,
            reduce=True,
            reduce_order=self.reduce_order or order,
            reduce_width=self.reduce_width or rounded_down(width),
            reduce_cutoff=self.reduce_cutoff or max(FINEST_CUTOFF, rounded_down(cutoff)),
            reduce_letters=self.reduce_letters or letters,
        )

    def _reduction_problems(
        self, order: int, letters: str, width: float, is_pumped: bool = False
    ) -> Iterator[str]:
        yield from super()._reduction_problems(order, letters, width, is_pumped)
        if self.samples:
            cause = "thermal pure states are not stationary; that needs samples = 0"
            yield self._reduction_problem("reduce", cause)
        if order > (self.reduce_order or HIGHEST_ORDER):
            key = "reduce_order" if self.reduce_order else "reduce"
            yield self._reduction_problem(key, f"order {order} is too high")

    def _reduction(self, model: Interacting) -> Reduction | None:
        if not (self.reduce_order and self.reduce_width and self.reduce_cutoff and self.reduce):
            return None
        letters = self._components(
            model, self.reduce_letters or model.observable_letters, "reduce_letters"
        )
        return Reduction(self.reduce_order, self.reduce_width, self.reduce_cutoff, letters)

    def _stored_names(self, model: Interacting, cluster: Cluster) -> tuple[str, str]:
        """Return those of its starts, and of its reduced levels."""
        keys = naming_keys(replace(self, dt=None))
        # The letters decide which charges are conserved, and so the basis.
        basis = {"spins": [*cluster.counts], **{k: v for k, v in keys.items() if "reduce" not in k}}
        if cluster.is_whole:
            basis["whole"] = True
            keys = basis | {"reduce_letters": self.reduce_letters}
        return stored_name("start", model, basis), stored_name("reduced", model, keys)


def first_cutoff(needs: Needs) -> float:
    """χ is often small beside the terms that cancel in it."""
    return (needs.error if needs.order > 2 else exp(-needs.memory)) / 10
