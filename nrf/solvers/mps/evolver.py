"""The evolutions of an infinite chain, and the noise that truncation leaves in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import sqrt
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Noise
from nrf.models.many_body.chain import ChainModel
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.mps.circuit import SPLITTINGS, Circuit, State
from nrf.solvers.mps.ground import as_mps, find_ground, warnings_of
from nrf.solvers.mps.state import Mps
from nrf.solvers.resources import stored_ground_state
from nrf.solvers.stepping import error_weight, evolve_sharing, unshared_samples

_NOISE_PER_DISCARDED_WEIGHT = 0.45  # in an observable of norm 1


@dataclass
class ChainEvolver(Evolver):
    model: ChainModel
    bond_dim: int
    order: int
    dt: float
    max_truncation: float
    ground: Mps = field(init=False, repr=False)
    warnings: tuple[str, ...] = field(init=False, default=())
    """About the ground state, and so about every trace."""

    def prepare(self, folder: Path) -> None:
        chain, settings = self.model.chain, {"kind": "itebd", "bond_dim": self.bond_dim}
        arrays = stored_ground_state(
            folder,
            self.model,
            settings,
            lambda: find_ground(chain, self.bond_dim, log_warnings=False),
        )
        self.ground, self.warnings = as_mps(arrays, chain), warnings_of(arrays)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        circuit = Circuit(self.model.chain, self.bond_dim, self.order, self.dt)
        start = State(self.ground, np.eye(self.model.chain.dimension**2, dtype=complex))
        evolved = evolve_sharing(fields, times, self.dt, start, circuit.advance, circuit.kick)
        return [self._outcome(*pair, times) for pair in zip(fields, evolved, strict=True)]

    def _outcome(self, field: Field, samples: Floats, times: Times) -> Trace | Failure:
        if (discarded := float(samples[-1, -1])) > (limit := self.max_truncation):
            return Failure(
                f"truncation discarded more of the state than solver.max_truncation = {limit} "
                f"allows. Raise solver.bond_dim = {self.bond_dim}, or lower pulse.f0 or time.stop."
            )
        rounding = 1e-15 * sqrt(times.size * times.substeps(self.dt))
        weight = float(np.diff(samples[:, -1]) @ error_weight(field, times)[1:])
        relative = _NOISE_PER_DISCARDED_WEIGHT * weight + rounding
        noise = Noise(relative * self.model.chain.largest_observable)
        notes = {"truncation_error": discarded}
        return Trace(samples[:, :-1], noise, notes=notes, warnings=self.warnings)

    def cost(self, field: Field, times: Times) -> Cost:
        """Return the cost with every bond full."""
        updates = 2 * len(SPLITTINGS[self.order][1]) * times.substeps(self.dt)
        chain = self.model.chain
        rows, charges = chain.dimension * self.bond_dim, chain.charges.shape[1]
        # Fitted from 16 to 1200 states. Each charge cuts a matrix into about four large blocks.
        products = 1.5e-7 * rows**2 / 4**charges + 1e-9 * rows**3 / 16**charges
        update = 2.5e-4 + 1e-3 * charges + products
        return Cost(unshared_samples(field, times) * (updates + 0.6) * update, shares_prefixes=True)

    def refusals(self, field: Field, times: Times) -> list[str]:
        if times.step / times.substeps(self.dt) * (top := self.model.scales().top) <= 2:
            return []
        return [
            f"solver.dt = {self.dt}: so long a Trotter step heats a chain with frequencies up to "
            f"{top:.3g}. Set solver.dt well below {1 / top:.3g}, or remove it."
        ]
