"""The keys of `itebd`, and its defaults."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from math import inf
from typing import Annotated, Literal, Self

from pydantic import Field

from nrf.core.messages import refuse
from nrf.core.numbers import rounded_down
from nrf.core.profile import Arithmetic, Evolution, Profile
from nrf.core.releases import EarlierRun
from nrf.core.scales import Needs, Noise
from nrf.core.section import Table
from nrf.core.setting import Changes, Declared, Setting, WeightedSum
from nrf.core.values import Count, NonNegative, Positive
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.protocols.base import Protocol
from nrf.protocols.settings import Request
from nrf.solvers.base import Evolver, GroundState, Solver
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.pulses import suited_to_truncation
from nrf.solvers.resources import memory_problems, read, stored_name
from nrf.solvers.stored_model import stored_model

_LARGEST_BOND_DIM = 10_000
_MAX_TRUNCATION = 0.05
_CHECKPOINT = 600.0
_FLOOR = 1e-8
_LOW_FLOOR = 1e-14

_chain = lru_cache(maxsize=4)(Chain)


class Itebd(Solver[Interacting]):
    """An infinite chain or ladder as a matrix product state. It needs TeNPy, for the ground state.

    Args:
        bond_dim: D; by default 8d² for d states on a site, and at most 128.
        trotter_order: 2 or 4; by default the cheaper one for the error.
        max_truncation: an evolution that discards more weight than this fails; 0.05 by default.
        schmidt_floor: smaller Schmidt values are discarded even below `bond_dim`; 1e-8 by
            default, and from third order on 1e-14, which takes a slower decomposition.
        period: the state repeats after a multiple of so many cells; give it for an order that
            is longer than the search tries.
        checkpoint: the seconds after which an evolution saves where it is; 600 by default.
        dt: the Trotter step.

    >>> Itebd(bond_dim=64, trotter_order=4).order
    4
    """

    kind = "itebd"
    evolves = Interacting
    incidental = Solver.incidental | {"max_truncation", "checkpoint"}

    bond_dim: Annotated[Count, Field(ge=2, le=_LARGEST_BOND_DIM)] | None = None
    trotter_order: Literal[2, 4] | None = None
    max_truncation: Positive | None = None
    schmidt_floor: Annotated[Positive, Field(ge=1e-15, le=1e-2)] | None = None
    period: Annotated[Count, Field(le=64)] | None = None
    checkpoint: NonNegative | None = None

    @property
    def order(self) -> int:
        return self.trotter_order or 2

    def _chain(self, model: Interacting) -> Chain:
        if model.temperature:
            raise SpecError(
                f"model.temperature = {model.temperature}: iTEBD starts from the ground state. "
                'Remove it, or use solver.kind = "exact".'
            )
        return _chain(model.hamiltonian, self.period or 1)

    def _bond_dim(self, model: Interacting) -> int:
        bond_dim = self.bond_dim or min(8 * _states(model) ** 2, 128)
        chain = self._chain(model)
        # Five states of two tensors; and iDMRG's Lanczos vectors, which charges make sparse.
        d = max(chain.dimensions)
        charges = chain.charges[0].shape[1]
        needed = 16 * bond_dim**2 * (5 * sum(chain.dimensions) + 30 * d**2 / 3**charges)
        refuse(memory_problems("solver.bond_dim", bond_dim, needed))
        return bond_dim

    def profile(self, model: Interacting) -> Profile:
        self._bond_dim(model)  # which refuses one that is too large
        return Profile(
            model.scales(),
            arithmetics=[Arithmetic(Noise(absolute=1e-12))],
            takes_kicks=self._chain(model).takes_kicks,
            evolution=Evolution.TRUNCATED,
            effort=16.0,  # the error of a truncation follows no law
        )

    def suggestions(self, model: Interacting, protocol: Protocol, request: Request) -> Changes:
        def step_for(needs: Needs, longest_step: float) -> Changes:
            order, dt = self._splitting(model, needs, longest_step)
            return {"solver.trotter_order": order, "solver.dt": self.dt or rounded_down(dt)}

        guess_for = partial(protocol.first_guess, profile=self.profile(model))
        # 1 for the Hubbard chain at D = 128. Two species need the square of the D of one.
        coarseness = max(128 / self._bond_dim(model) ** (4 / _states(model)), 0.02)
        return suited_to_truncation(request, guess_for, step_for, coarseness)

    def _splitting(
        self, model: Interacting, needs: Needs, longest_step: float = inf
    ) -> tuple[Literal[2, 4], float]:
        """Return the cheaper order, with a step that shifts lines by little of their width."""
        top = model.scales().top
        steps = {}
        for order, constant in ((2, 2.5e-3), (4, 1e-4)):
            radians = (needs.error / (constant * max(1.0, top / needs.linewidth))) ** (1 / order)
            steps[order] = min(min(radians, 1.0) / top, longest_step)
        cheaper: Literal[2, 4] = self.trotter_order or (2 if 3 * steps[2] > steps[4] else 4)
        return cheaper, steps[cheaper]

    def with_defaults(self, model: Interacting, needs: Needs) -> Self:
        order, dt = self._splitting(model, needs)
        # The product of three weak fields lies below the usual floor. Kicks are strong.
        is_faint = needs.order > 2 and not needs.kicks
        return replace(
            self,
            dt=self.dt or dt,
            bond_dim=self._bond_dim(model),
            trotter_order=order,
            schmidt_floor=self.schmidt_floor or (_LOW_FLOOR if is_faint else None),
            max_truncation=self.max_truncation or _MAX_TRUNCATION,
        )

    def settings(self, model: Interacting, needs: Needs) -> Iterator[Declared]:
        bond_dim = self._bond_dim(model)
        yield Setting.resolution("solver.schmidt_floor", min(self.schmidt_floor or 1, _LOW_FLOOR))
        setting = Setting.resolution("solver.bond_dim", 2 * bond_dim)
        # The error falls only as a low power of D, so the move from D/2 is about what is left.
        yield replace(setting, cheaper=WeightedSum.against({setting.key: bond_dim // 2}))

    def build(self, model: Interacting, dt: float) -> Evolver:
        from nrf.solvers.mps.evolver import ChainEvolver  # loads SciPy

        return ChainEvolver(
            self._chain(model),
            self._ground_name(model),
            self._bond_dim(model),
            self.schmidt_floor or _FLOOR,
            self.order,
            dt,
            self.max_truncation or _MAX_TRUNCATION,
            _CHECKPOINT if self.checkpoint is None else self.checkpoint,
        )

    def _ground_name(self, model: Interacting) -> str:
        keys: Table = {"kind": "itebd", "bond_dim": self._bond_dim(model)}
        if self.period:
            keys["period"] = self.period
        return stored_name("ground", model, keys)

    def ground_state(self, model: Interacting) -> GroundState:
        from nrf.solvers.mps.ground import find_ground

        return find_ground(self._chain(model), self._bond_dim(model)).description()

    def known_faults(self, run: EarlierRun) -> list[str]:
        """Test the stored ground state. A new search might end in another, so it must be there."""
        from nrf.solvers.mps.ground import Ground, lower_energy
        from nrf.solvers.mps.orientation import is_tilted

        model = stored_model(run)
        if not isinstance(model, Interacting) or not any(run.folder.glob("traces/*.h5")):
            return []
        arrays = read(run.folder / "solver" / f"{self._ground_name(model)}.npz")
        if arrays is None:
            return [
                "could miss a chain's ground state, and the one that it took is lost from solver/"
            ]
        ground = Ground.of(arrays, self._chain(model))
        lower = lower_energy(ground, self._bond_dim(model))
        if lower is not None:
            return [
                f"missed the ground state: it started from an energy of "
                f"{ground.description().energy:.5g} a site, and another state has {lower:.5g}"
            ]
        if is_tilted(ground.chain, ground.mps):
            return ["left the moment of the ground state in an arbitrary direction"]
        return []

    def noise_fix(self, model: Interacting) -> str:
        return "raise solver.bond_dim, since the noise is truncation"


def _states(model: Interacting) -> int:
    """Return how many a site has. Those of bosons are seldom all filled."""
    return max(
        min(each.dimension, 3) if each.family == "boson" else each.dimension
        for each in model.hamiltonian.species
    )
