"""The keys of `exact` that say how far a cluster is reduced, and what is refused of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import exp
from typing import Annotated, Self

from pydantic import Field

from nrf.core.messages import shown
from nrf.core.numbers import rounded_down
from nrf.core.scales import Needs
from nrf.core.tensors import Component
from nrf.core.values import Count, Finite, Flag, Positive
from nrf.models.many_body.base import Interacting
from nrf.solvers.exact.cluster import Cluster, Reduction
from nrf.solvers.exact.keys import ClusterKeys
from nrf.solvers.resources import naming_keys, stored_name

FINEST_CUTOFF = 1e-6
COARSEST_CUTOFF = 0.2
HIGHEST_ORDER = 6
_REDUCTION_KEYS = ("reduce_order", "reduce_width", "reduce_cutoff", "reduce_letters")


class ReductionKeys(ClusterKeys):
    """`Exact` describes them."""

    reduce: Flag | None = None
    reduce_order: Annotated[Count, Field(le=HIGHEST_ORDER)] | None = None
    reduce_width: Positive | None = None
    reduce_cutoff: Annotated[Finite, Field(ge=FINEST_CUTOFF, le=COARSEST_CUTOFF)] | None = None
    reduce_letters: Annotated[str, Field(pattern=r"^[A-Za-z]+$")] | None = None

    def problems(self) -> list[str]:
        return super().problems() + [
            f"solver.{key} = {shown(getattr(self, key))}: solver.reduce = false would ignore this. "
            "Remove one of the two keys."
            for key in _REDUCTION_KEYS
            if self.reduce is False and getattr(self, key)
        ]

    @property
    def _letters(self) -> str | None:
        return self.reduce_letters

    @property
    def _is_asked_to_reduce(self) -> bool:
        return bool(self.reduce or any(getattr(self, key) for key in _REDUCTION_KEYS))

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
        def problem(key: str, cause: str) -> str:
            return f"solver.{key} = {shown(getattr(self, key) or True)}: {cause}. Remove it."

        if is_pumped:
            yield problem("reduce", "a pump takes the cluster far from its start")
        if self.samples:
            yield problem(
                "reduce", "thermal pure states are not stationary; that needs samples = 0"
            )
        if not set(letters) <= set(self.reduce_letters or letters):
            yield problem("reduce_letters", f"response.components need {letters}")
        if order > (self.reduce_order or HIGHEST_ORDER):
            key = "reduce_order" if self.reduce_order else "reduce"
            yield problem(key, f"order {order} is too high")
        if self.reduce_width and self.reduce_width > 2 * width:
            cause = f"the lines are as narrow as {width:.2g}, and would be lost"
            yield problem("reduce_width", cause)

    def _reduction(self, model: Interacting) -> Reduction | None:
        if not (self.reduce_order and self.reduce_width and self.reduce_cutoff and self.reduce):
            return None
        letters = self._components(
            model, self.reduce_letters or model.field_letters, "reduce_letters"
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


def letters_of(model: Interacting, components: Sequence[Component]) -> str:
    numbers = {number for component in components for number in component}
    return "".join(model.field_letters[number] for number in sorted(numbers))


def first_cutoff(needs: Needs) -> float:
    """χ is often small beside the terms that cancel in it."""
    return (needs.error if needs.order > 2 else exp(-needs.memory)) / 10
