"""What the solvers share that can reduce a system to the few levels which weak fields reach."""

from collections.abc import Iterator, Sequence
from typing import Annotated, ClassVar, Self

from pydantic import Field

from nrf.core.messages import shown
from nrf.core.setting import Role, Setting
from nrf.core.tensors import Component
from nrf.core.values import Flag, Positive
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.protocols.guess import FirstGuess
from nrf.solvers.base import Solver

ROUND_OFF_OF_LEVELS = Setting("solver", "noise or round-off", trial=None, role=Role.NOISE)
"""Every trial of the pulses evolves the same levels, and so rounds alike."""


class Reducing(Solver[Interacting]):
    """The keys of a reduction. Each subclass describes them."""

    reduction_keys: ClassVar[tuple[str, ...]] = ("reduce_width", "reduce_letters")
    """Those that ask for a reduction by being given."""

    reduce: Flag | None = None
    reduce_width: Positive | None = None
    reduce_letters: Annotated[str, Field(pattern=r"^[A-Za-z]+$")] | None = None

    def problems(self) -> list[str]:
        return super().problems() + [
            f"solver.{key} = {shown(getattr(self, key))}: solver.reduce = false would ignore this. "
            "Remove one of the two keys."
            for key in self.reduction_keys
            if self.reduce is False and getattr(self, key)
        ]

    @property
    def _is_asked_to_reduce(self) -> bool:
        return bool(self.reduce or any(getattr(self, key) for key in self.reduction_keys))

    def _components(self, model: Interacting, letters: str, key: str) -> tuple[int, ...]:
        """Return the numbers of the letters in some key."""
        if not set(letters) <= set(model.observable_letters):
            raise SpecError(
                f"solver.{key} = {shown(getattr(self, key))}: the model's letters are "
                f"{', '.join(model.observable_letters)}. Use those."
            )
        return tuple(sorted({*map(model.observable_letters.index, letters)}))

    def _reduction_problem(self, key: str, cause: str) -> str:
        return f"solver.{key} = {shown(getattr(self, key) or True)}: {cause}. Remove it."

    def _reduction_problems(
        self, order: int, letters: str, width: float, is_pumped: bool = False
    ) -> Iterator[str]:
        """Yield why the levels that its keys describe cannot serve a request."""
        if is_pumped:
            yield self._reduction_problem("reduce", "a pump takes the system far from its start")
        if not set(letters) <= set(self.reduce_letters or letters):
            yield self._reduction_problem("reduce_letters", f"response.components need {letters}")
        if self.reduce_width and self.reduce_width > 2 * width:
            cause = f"the lines are as narrow as {width:.2g}, and would be lost"
            yield self._reduction_problem("reduce_width", cause)

    def serves(self, fresh: Self) -> bool:
        if not self.reduce:
            return True
        has_letters = set(self.reduce_letters or "") >= set(fresh.reduce_letters or "")
        return has_letters and (self.reduce_width or 0.0) <= 1.25 * (fresh.reduce_width or 0.0)


def letters_of(model: Interacting, components: Sequence[Component]) -> str:
    numbers = {number for component in components for number in component}
    return "".join(model.observable_letters[number] for number in sorted(numbers))


def least_width(guess: FirstGuess) -> float:
    """Return the linewidth for which the levels must serve.

    Over a wait that nothing damps, the states must last as they do within a lifetime.
    """
    return 1 / (1 / guess.needs.linewidth + guess.longest_waiting)
