"""The keys of `exact`, and the sizes of its rings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from nrf.core.formula import Formula
from nrf.core.messages import refuse
from nrf.core.precision import Plain
from nrf.core.scales import Needs, Noise
from nrf.core.values import Count
from nrf.errors import SpecError
from nrf.models.many_body.chain import Chain, ChainModel
from nrf.solvers.base import Arithmetic, Evolver, GroundState, Profile, Solver
from nrf.solvers.resources import memory_problems
from nrf.solvers.runge_kutta import rk4_step

_MOST_SITES, _MOST_TWISTS = 30, 1000


class Exact(Solver[ChainModel]):
    """A periodic ring, evolved in the momentum sector of its ground state.

    Args:
        sites: the size of the ring.
        twists: averages over the boundary phases 2πm/twists, for a chain that carries charge.
        dt: the longest step.

    >>> dimer = nrf.models.SpinChain(coupling=(0.5, 0.5, 0.5))
    >>> round(Exact(sites=2).ground_state(dimer).energy, 6)
    -0.375
    """

    kind = "exact"
    evolves = ChainModel
    order = 4
    size_keys = ("sites", "twists")

    sites: Annotated[Count, Field(ge=2, le=_MOST_SITES)]
    twists: Annotated[Count, Field(le=_MOST_TWISTS)] = 1

    def profile(self, model: ChainModel) -> Profile:
        arithmetic = Arithmetic(self, Noise(absolute=300 * Plain.rounding))
        scales = replace(model.scales(), takes_kicks=model.chain.takes_kicks)
        return Profile(scales, tangents_from=3, arithmetics=[arithmetic])

    def with_defaults(self, model: ChainModel, needs: Needs) -> Self:
        # A static H is exact, so only the drive errs, by about (ω·dt)⁴/720 at each interaction.
        dt = (200 * needs.error / needs.order) ** 0.25 / needs.fastest
        if needs.kicks:
            dt = 4 / needs.fastest  # longer than any sample
        if needs.tangent:  # ψ passes through several excitations, whose phases must be right too
            dt = rk4_step(needs, model.scales().top * (1 + needs.order // 2), sensitivity=1.0)
        return replace(self, dt=self.dt or dt)

    def has_step(self, needs: Needs) -> bool:
        return needs.tangent or not needs.kicks

    def refinements(self, model: ChainModel, needs: Needs) -> Iterator[Self]:
        """Return the next ring and more twists: their error is the distance from the chain."""
        if self.twists > 1:
            yield replace(self, twists=min(2 * self.twists + 1, _MOST_TWISTS))
        yield replace(self, sites=self.sites + 2)

    def build(self, model: ChainModel, dt: float) -> Evolver:
        from nrf.solvers.exact.evolver import RingEvolver  # loads SciPy

        self._check(model)
        return RingEvolver(model, self.sites, self.twists, dt)

    def formula(self, model: ChainModel) -> Formula:
        from nrf.formulas.rings import ring_chi

        self._check(model)
        return Formula(partial(ring_chi, model.chain, self.sites, self.twists), damping=0.0)

    def ground_state(self, model: ChainModel) -> GroundState:
        from nrf.solvers.exact.ground import find_ground
        from nrf.solvers.exact.ring import Ring

        self._check(model)
        ring = Ring(model.chain, self.sites)
        ground = find_ground(ring, self.twists)
        states = [(k, ground[f"vector{twist}"]) for twist, k in enumerate(ground["momentum"])]
        sites = {
            name: np.mean([ring.mean(operator, *state) for state in states], axis=0).tolist()
            for name, operator in model.chain.site_operators.items()
        }
        energy = float(ground["energy"].mean()) / ring.sites
        return GroundState(energy, sites, {"gap": float(ground["gap"].min())})

    def _check(self, model: ChainModel) -> None:
        chain = model.chain
        if self.sites % chain.cell:
            raise SpecError(
                f"solver.sites = {self.sites}: a cell of this chain has {chain.cell} sites, so "
                f"the ring cannot close. Use {self.sites - 1} or {self.sites + 1}."
            )
        if self.twists > 1 and not chain.twist_fields(self.sites, self.twists).any():
            raise SpecError(
                f"solver.twists = {self.twists}: the {model.kind} model carries no charge "
                "that a boundary phase could twist. Remove solver.twists."
            )
        refuse(self._size_problems(chain, self.sites))

    def _size_problems(self, chain: Chain, sites: int) -> list[str]:
        states, elements = chain.sector_size(sites)
        # The product states while H is built; H with its drafts; Krylov vectors and ground states.
        needed = 100 * states * sites / chain.cell
        needed += 60 * elements * len(chain.couplings)
        needed += 16 * states * (40 + 2 * self.twists)
        return memory_problems("solver.sites", sites, needed)
