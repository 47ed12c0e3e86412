"""The keys of `itebd`: its chain, its ground state, and how far it is reduced."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Literal, Self

from pydantic import Field

from nrf.core.closed import ReducedLevels
from nrf.core.messages import refuse, shown
from nrf.core.numbers import rounded_down
from nrf.core.section import Table
from nrf.core.values import Count, NonNegative, Positive
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.reduction.levels import ChainLevels
from nrf.solvers.mps.reduction.sizes import (
    HIGHEST_ORDER,
    LEAST_BASIS,
    Reduction,
    first_basis,
    first_reach,
)
from nrf.solvers.reducing import Reducing
from nrf.solvers.resources import memory_problems, stored_name

GATE_KEYS = ("trotter_order", "max_truncation", "schmidt_floor")
"""Those that only an evolution by gates reads."""

_LARGEST_BOND_DIM = 10_000
_LARGEST_BASIS = 20_000
_LONGEST_REACH = 2000
_CHECKPOINT = 600.0

_chain = lru_cache(maxsize=4)(Chain)


class ChainKeys(Reducing):
    """`Itebd` describes them."""

    reduction_keys = (*Reducing.reduction_keys, "reduce_basis", "reduce_reach")

    bond_dim: Annotated[Count, Field(ge=2, le=_LARGEST_BOND_DIM)] | None = None
    trotter_order: Literal[2, 4] | None = None
    max_truncation: Positive | None = None
    schmidt_floor: Annotated[Positive, Field(ge=1e-15, le=1e-2)] | None = None
    period: Annotated[Count, Field(le=64)] | None = None
    checkpoint: NonNegative | None = None
    reduce_basis: Annotated[Count, Field(ge=LEAST_BASIS, le=_LARGEST_BASIS)] | None = None
    reduce_reach: Annotated[Count, Field(le=_LONGEST_REACH)] | None = None

    def problems(self) -> list[str]:
        return super().problems() + [
            f"solver.{key} = {shown(getattr(self, key))}: a reduced chain has no gates, and would "
            "ignore this. Remove it, or the keys that begin with solver.reduce."
            for key in GATE_KEYS
            if self._is_asked_to_reduce and getattr(self, key)
        ]

    @property
    def _may_reduce(self) -> bool:
        return self.reduce is not False and not any(getattr(self, key) for key in GATE_KEYS)

    @property
    def _checkpoint(self) -> float:
        return _CHECKPOINT if self.checkpoint is None else self.checkpoint

    def _chain(self, model: Interacting) -> Chain:
        if model.temperature:
            raise SpecError(
                f"model.temperature = {model.temperature}: iTEBD starts from the ground state. "
                'Remove it, or use solver.kind = "exact".'
            )
        return _chain(model.hamiltonian, self.period or 1)

    def _bond_dim(self, model: Interacting) -> int:
        """A reduced chain needs it only for the ground state, and so less of it."""
        chain = self._chain(model)
        states = site_states(model)
        of_ground = min(8 * states * max(1, chain.charge_count), 64)
        bond_dim = self.bond_dim or (of_ground if self.reduce else min(8 * states**2, 128))
        # Five states of two tensors; and iDMRG's Lanczos vectors, which charges make sparse.
        d = max(chain.dimensions)
        needed = 16 * bond_dim**2 * (5 * sum(chain.dimensions) + 30 * d**2 / 3**chain.charge_count)
        refuse(memory_problems("solver.bond_dim", bond_dim, needed))
        return bond_dim

    def _ground_name(self, model: Interacting) -> str:
        keys: Table = {"kind": "itebd", "bond_dim": self._bond_dim(model)}
        if self.period:
            keys["period"] = self.period
        return stored_name("ground", model, keys)

    def _reduction_problems(
        self, order: int, letters: str, width: float, is_pumped: bool = False
    ) -> Iterator[str]:
        yield from super()._reduction_problems(order, letters, width, is_pumped)
        if order > HIGHEST_ORDER:
            cause = f"an infinite chain is reduced only through order {HIGHEST_ORDER}"
            yield self._reduction_problem("reduce", cause)

    def _without_gates(self) -> Self:
        keys: Table = dict.fromkeys(GATE_KEYS)
        return replace(self, reduce=self.reduce or None, **keys)

    def _with_sizes(self, model: Interacting, order: int, width: float, tolerance: float) -> Self:
        """Return this with a first guess at the settings of a reduction that are left open."""
        chain = self._chain(model)
        reach = self.reduce_reach or first_reach(chain, self.reduce_width or width, tolerance)
        if reach > _LONGEST_REACH:
            raise SpecError(
                f"solver.reduce_reach: lines as narrow as {width:.2g} need about {reach:,} rounds, "
                f"and the limit is {_LONGEST_REACH:,}. Raise response.eta, or shorten the window."
            )
        basis = self.reduce_basis or first_basis(chain, site_states(model), order, tolerance)
        reducing = replace(self, reduce=True, reduce_basis=basis, reduce_reach=reach)
        return replace(reducing, bond_dim=reducing._bond_dim(model))

    def _serving(self, width: float, letters: str) -> Self:
        """Return this with the width and the letters of a request, unless it has its own."""
        return replace(
            self,
            reduce_width=self.reduce_width or rounded_down(width),
            reduce_letters=self.reduce_letters or letters,
        )

    def _reduction(self, model: Interacting) -> Reduction:
        assert self.reduce_basis and self.reduce_reach
        letters = self.reduce_letters or model.observable_letters
        return Reduction(
            self._bond_dim(model),
            self.reduce_basis,
            self.reduce_reach,
            self.reduce_width or 0.0,
            self._components(model, letters, "reduce_letters"),
        )

    def _levels(self, model: Interacting) -> ReducedLevels:
        chain = self._chain(model)
        reduction = self._reduction(model)
        refuse(memory_problems("solver.reduce_basis", reduction.basis, reduction.memory(chain)))
        return ChainLevels(chain, self._ground_name(model), reduction, self._checkpoint).levels()


def site_states(model: Interacting) -> int:
    """Return how many a site has. Those of bosons and phonons are seldom all filled."""
    return max(
        min(each.dimension, 3) if "B" in each.operators else each.dimension
        for each in model.hamiltonian.species
    )
