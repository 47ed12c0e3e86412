"""The evolutions of an infinite chain, and the noise that truncation leaves in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import sqrt
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Noise
from nrf.solvers.base import Cost, Evolver
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.checkpoints import Checkpointed
from nrf.solvers.mps.circuit import SPLITTINGS, Circuit
from nrf.solvers.mps.ground import Ground, stored_ground
from nrf.solvers.mps.state import ROUND_OFF
from nrf.solvers.stepping import error_weight, evolve_sharing, unshared_samples

_NOISE_PER_DISCARDED_WEIGHT = 0.45  # in an observable of norm 1


@dataclass
class ChainEvolver(Evolver):
    chain: Chain
    name: str
    """Under which its ground state is stored."""
    bond_dim: int
    floor: float
    order: int
    dt: float
    max_truncation: float
    checkpoint: float
    folder: Path = field(init=False)
    ground: Ground = field(init=False, repr=False)

    def prepare(self, folder: Path) -> None:
        self.folder = folder.absolute() / "solver"
        self.ground = stored_ground(folder, self.name, self.chain, self.bond_dim)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        mps = self.ground.mps
        circuit = Circuit(self.ground.chain, self.bond_dim, self.floor, self.order, self.dt)
        # A ground state that has been found anew differs a little, and would spoil a difference.
        history = repr((self.name, self.floor, self.order, self.dt, mps.schmidt[0].tolist()))
        start = circuit.start(mps, history)
        saving = Checkpointed(circuit, self.folder, self.checkpoint)
        evolved = evolve_sharing(fields, times, self.dt, start, saving.advance, saving.kick)
        saving.finish()
        return [self._outcome(*pair, times) for pair in zip(fields, evolved, strict=True)]

    def _outcome(self, field: Field, samples: Floats, times: Times) -> Trace | Failure:
        observables, bond_sizes, discarded = samples[:, :-2], samples[:, -2], samples[:, -1]
        limit = self.max_truncation
        if discarded[-1] > limit:
            return Failure(
                f"truncation discarded more of the state than solver.max_truncation = {limit} "
                f"allows. Raise solver.bond_dim = {self.bond_dim}, or lower pulse.f0 or time.stop."
            )
        rounding = 1e-15 * sqrt(times.size * times.substeps(self.dt))
        weight = float(np.diff(discarded) @ error_weight(field, times)[1:])
        relative = _NOISE_PER_DISCARDED_WEIGHT * weight + rounding
        noise = Noise(relative * self.chain.hamiltonian.largest_observable)
        work = self._update_seconds(bond_sizes) / self._update_seconds(self.bond_dim)
        notes = {"truncation_error": float(discarded[-1]), "work": work}
        return Trace(observables, noise, notes=notes, warnings=self.ground.warnings)

    def _update_seconds(self, sizes: Floats | int) -> float:
        """Return the mean time of one update, for bonds of these sizes."""
        charges = self.chain.charge_count
        rows = np.outer(self.chain.dimensions, sizes)
        # Fitted from 16 to 1200 states. Each charge cuts a matrix into about four large blocks.
        products = 1.5e-7 * rows**2 / 4**charges + 1e-9 * rows**3 / 16**charges
        if self.floor < ROUND_OFF:  # which takes the slower decomposition
            products *= 2
        each = 2.5e-4 + 1e-3 * charges + products
        return float(each.mean(axis=1).sum()) / 2

    def cost(self, field: Field, times: Times) -> Cost:
        """Return the cost with every bond full."""
        updates = 2 * len(SPLITTINGS[self.order][1]) * times.substeps(self.dt)
        update = self._update_seconds(self.bond_dim)
        return Cost(unshared_samples(field, times) * (updates + 0.6) * update, shares_prefixes=True)

    def refusals(self, field: Field, times: Times) -> list[str]:
        top = self.chain.top
        if times.step / times.substeps(self.dt) * top <= 2:
            return []
        return [
            f"solver.dt = {self.dt}: so long a Trotter step heats a chain with frequencies up to "
            f"{top:.3g}. Set solver.dt well below {1 / top:.3g}, or remove it."
        ]
