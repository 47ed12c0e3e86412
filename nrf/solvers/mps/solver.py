"""The keys of `itebd`, and its defaults."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field

from nrf.core.messages import refuse
from nrf.core.scales import Needs, Noise
from nrf.core.values import Count, Positive
from nrf.errors import SpecError
from nrf.models.many_body.chain import ChainModel
from nrf.solvers.base import Arithmetic, Evolver, GroundState, Profile, Solver
from nrf.solvers.resources import memory_problems

_LARGEST_BOND_DIM = 10_000
_MAX_TRUNCATION = 0.05


class Itebd(Solver[ChainModel]):
    """The infinite chain as a matrix product state. It needs TeNPy, for the ground state.

    Args:
        bond_dim: D; by default 8d² for d states on a site, and at most 128.
        trotter_order: 2 or 4; by default the cheaper one for the error.
        max_truncation: an evolution that discards more weight than this fails; 0.05 by default.
        dt: the Trotter step.

    >>> Itebd(bond_dim=64, trotter_order=4).order
    4
    """

    kind = "itebd"
    evolves = ChainModel
    incidental = Solver.incidental | {"max_truncation"}

    bond_dim: Annotated[Count, Field(ge=2, le=_LARGEST_BOND_DIM)] | None = None
    trotter_order: Literal[2, 4] | None = None
    max_truncation: Positive | None = None

    @property
    def order(self) -> int:
        return self.trotter_order or 2

    def _bond_dim(self, model: ChainModel) -> int:
        if not any(term.operator.any() for terms in model.chain.bonds for term in terms):
            raise SpecError(
                'solver.kind = "itebd": nothing couples the sites of this chain, so there is no '
                'bond to evolve. Use solver.kind = "exact" with sites = 2, which is exact for it.'
            )
        bond_dim = self.bond_dim or min(8 * model.chain.dimension**2, 128)
        # Five states of two tensors; and iDMRG's Lanczos vectors, which charges make sparse.
        d, charges = model.chain.dimension, model.chain.charges.shape[1]
        needed = 16 * bond_dim**2 * (10 * d + 30 * d**2 / 3**charges)
        refuse(memory_problems("solver.bond_dim", bond_dim, needed))
        return bond_dim

    def profile(self, model: ChainModel) -> Profile:
        # 1 for the Hubbard chain at D = 128. Two species need the square of the D of one.
        coarseness = max(128 / self._bond_dim(model) ** (4 / model.chain.dimension), 0.02)
        arithmetics = [Arithmetic(self, Noise(absolute=1e-12))]
        scales = replace(model.scales(), takes_kicks=model.chain.takes_kicks)
        return Profile(scales, arithmetics=arithmetics, truncation=coarseness)

    def with_defaults(self, model: ChainModel, needs: Needs) -> Self:
        """Take the cheaper splitting, with a step that shifts lines by little of their width."""
        top, steps = model.scales().top, {}
        for order, constant in ((2, 2.5e-3), (4, 1e-4)):
            radians = (needs.error / (constant * max(1.0, top / needs.linewidth))) ** (1 / order)
            steps[order] = min(min(radians, 1.0) / top, needs.longest_step)
        cheaper: Literal[2, 4] = self.trotter_order or (2 if 3 * steps[2] > steps[4] else 4)
        return replace(
            self,
            dt=self.dt or steps[cheaper],
            bond_dim=self._bond_dim(model),
            trotter_order=cheaper,
            max_truncation=self.max_truncation or _MAX_TRUNCATION,
        )

    def refinements(self, model: ChainModel, needs: Needs) -> list[Self]:
        return [replace(self, bond_dim=2 * self._bond_dim(model))]

    def build(self, model: ChainModel, dt: float) -> Evolver:
        from nrf.solvers.mps.evolver import ChainEvolver  # loads SciPy

        limit = self.max_truncation or _MAX_TRUNCATION
        return ChainEvolver(model, self._bond_dim(model), self.order, dt, limit)

    def ground_state(self, model: ChainModel) -> GroundState:
        from nrf.solvers.mps.ground import as_mps, description, find_ground

        arrays = find_ground(model.chain, self._bond_dim(model))
        return description(as_mps(arrays, model.chain), model.chain)

    def noise_fix(self) -> str:
        return "here that is truncation, so raise solver.bond_dim"
