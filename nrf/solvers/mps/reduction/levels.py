"""The levels of an infinite chain, which are found once and kept in a run folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nrf.core.arrays import Floats
from nrf.core.closed import Along, Closed, FoundLevels, ReducedLevels
from nrf.core.identity import identity
from nrf.core.progress import progress
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.reduction.sizes import ENDING_ROUNDS, Reduction, derivatives
from nrf.solvers.resources import Arrays, stored


@dataclass(frozen=True)
class ChainLevels:
    """Says what the levels will cost, and finds them.

    Attributes:
        ground_name: under which the ground state is stored.
        checkpoint: the seconds after which the rounds are saved.
    """

    chain: Chain
    ground_name: str
    reduction: Reduction
    checkpoint: float

    @cached_property
    def _name(self) -> str:
        return f"reduced-{identity(self.ground_name, self.reduction._asdict())}"

    def levels(self) -> ReducedLevels:
        """Return what the evolver and the formula take. Nothing is found yet."""
        chain, reduction = self.chain, self.reduction
        return ReducedLevels(
            self._find,
            self._derivative,
            systems=1,
            levels=reduction.levels(chain),
            starts=1,
            preparations={
                self.ground_name: reduction.ground_seconds(chain),
                self._name: reduction.seconds(chain),
            },
            method="the levels that weak fields reach",
            is_iterated=True,
            is_current=not chain.hamiltonian.is_linear,
        )

    def _derivative(self, along: Along) -> Floats:
        known = derivatives(self.chain, self.reduction.components)
        return np.array([each == along for each in known], float)

    def _find(self, folder: Path) -> FoundLevels:
        arrays = stored(folder, self._name, lambda: self._reduced(folder))
        system = Closed(*(arrays[name] for name in Closed._fields))
        return FoundLevels([system], tuple(map(str, arrays["warnings"])))

    def _reduced(self, folder: Path) -> Arrays:
        from nrf.solvers.mps.ground import stored_ground  # loads SciPy
        from nrf.solvers.mps.reduction.rounds import Rounds

        reduction = self.reduction
        ground = stored_ground(folder, self.ground_name, self.chain, reduction.bond_dim)
        # A ground state that has been found anew has other bases on its bonds.
        schmidt = ground.mps.schmidt[0].tolist()
        course = identity(self.ground_name, reduction._replace(reach=0)._asdict(), schmidt)
        checkpoint = folder / "solver" / f"checkpoint-rounds-{course}.npz"
        label = f"reducing to a basis of {reduction.basis}"
        with progress(label, reduction.reach + ENDING_ROUNDS) as advance, threadpool_limits(1):
            system = Rounds(ground, reduction).levels(checkpoint, self.checkpoint, advance)
        return system._asdict() | {"warnings": np.array(ground.warnings, str)}
