"""An infinite chain, by time-evolving block decimation from TeNPy's iDMRG ground state."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise, Scales
from nrf.errors import SpecError
from nrf.models.chain import Chain, chain_of
from nrf.models.ground import GroundState, HasGroundState
from nrf.solvers import itebd_settings
from nrf.solvers.base import Arithmetic, Derive, Solver, substeps
from nrf.solvers.chain_driving import relevance
from nrf.solvers.chain_resources import kept, memory_problems
from nrf.solvers.itebd_circuit import SPLITTINGS, Circuit
from nrf.solvers.itebd_ground import as_mps, find_ground
from nrf.solvers.itebd_state import Mps
from nrf.solvers.stepping import evolve_sharing
from nrf.spec.chains import LARGEST_BOND_DIM, Itebd
from nrf.spec.schema import Spec, settled
from nrf.spec.systems import Model

_MAX_TRUNCATION = 0.05
_HARM = 0.45  # the noise of an observable of norm 1, per discarded weight


@dataclass
class ItebdSolver(Solver, HasGroundState):
    model: Model
    section: Itebd
    chain: Chain
    ground: Mps | None = None

    def __post_init__(self) -> None:
        self.order = self.section.trotter_order or 2
        self.bond_dim = self.section.bond_dim or itebd_settings.default_bond_dim(self.chain)

    def prepare(self, folder: Path) -> None:
        settings = {"kind": "itebd", "bond_dim": self.bond_dim}
        arrays = kept(folder, self.model, settings, lambda: find_ground(self.chain, self.bond_dim))
        self.ground = as_mps(arrays, self.chain)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        dt = settled(self.section.dt)
        circuit = Circuit(self.chain, self.bond_dim, self.order, dt)
        start = circuit.start(settled(self.ground))
        evolved = evolve_sharing(fields, times, dt, start, circuit.advance)
        return [self._outcome(*pair, times) for pair in zip(fields, evolved, strict=True)]

    def _outcome(self, field: Field, samples: Floats, times: Times) -> Trace | Failure:
        discarded, limit = float(samples[-1, -1]), self.section.max_truncation or _MAX_TRUNCATION
        if discarded > limit:
            return Failure(
                f"truncation discarded more of the state than solver.max_truncation = {limit} "
                f"allows. Raise solver.bond_dim = {self.bond_dim}, or lower pulse.f0 or time.stop."
            )
        rounding = 1e-15 * sqrt(times.size * substeps(times, settled(self.section.dt)))
        harmful = float(np.diff(samples[:, -1]) @ relevance(field, times)[1:])
        noise = Noise(absolute=(_HARM * harmful + rounding) * self.chain.largest_observable)
        return Trace(samples[:, :-1], noise, notes={"truncation_error": discarded})

    def ground_state(self) -> GroundState:
        chain, one = self.chain, np.eye(self.chain.dimension)
        if problems := self._memory_problems():
            raise SpecError(*problems)
        mps = as_mps(find_ground(chain, self.bond_dim), chain)
        densities = mps.densities(0, np.eye(one.size, dtype=complex))
        at_rest = chain.coefficients(np.zeros(chain.components))
        operators = [chain.pair_operators(site) for site in (0, 1)]
        energy = np.einsum("c,jcmn,jnm->", at_rest, operators, densities).real / 2
        sites = {
            name: np.einsum("mn,jnm->j", np.kron(operator, one), densities).real.tolist()
            for name, operator in chain.figures.items()
        }
        details = {
            "bond_dim": max(len(values) for values in mps.schmidt),
            "entropy": max(float(-(s**2 @ np.log(s**2))) + 0.0 for s in mps.schmidt),
        }
        return GroundState(float(energy), sites, details)

    def seconds(self, times: Times) -> float:
        """Return the time with every bond full, for one of a pair that part at the probe."""
        updates = 2 * len(SPLITTINGS[self.order][1]) * substeps(times, settled(self.section.dt))
        rows, charges = self.chain.dimension * self.bond_dim, self.chain.charges.shape[1]
        # Fitted from 16 to 1200 states. Each charge cuts a matrix into about four large blocks.
        products = 1.5e-7 * rows**2 / 4**charges + 1e-9 * rows**3 / 16**charges
        update = 2.5e-4 + 1e-3 * charges + products
        return float((times.size + times.first / 2) * (updates + 0.6) * update)

    def scales(self) -> Scales:
        return self.chain.scales

    def arithmetics(self) -> list[Arithmetic]:
        return [Arithmetic({}, Noise(absolute=1e-12))]  # `preferences` sets the amplitudes

    def longest_step(self, needs: Needs) -> float:
        top = self.chain.scales.top
        return itebd_settings.trotter_step(top, needs.linewidth, self.order, needs.error)

    def defaults(self, needs: Needs) -> dict[str, Any]:
        return {"bond_dim": self.bond_dim, "max_truncation": _MAX_TRUNCATION}

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        return itebd_settings.preferred(
            spec, derive, self.chain, self.bond_dim, self.section.trotter_order
        )

    def refinements(self, needs: Needs) -> dict[str, Any]:
        return {"bond_dim": min(2 * self.bond_dim, LARGEST_BOND_DIM)}

    def problems(self, times: Times) -> list[str]:
        found, dt, top = self._memory_problems(), settled(self.section.dt), self.chain.scales.top
        if times.step / substeps(times, dt) * top > 2:
            found.append(
                f"solver.dt = {dt}: so long a Trotter step heats a chain with frequencies up to "
                f"{top:.3g}. Set solver.dt well below {1 / top:.3g}, or remove it."
            )
        return found

    def _memory_problems(self) -> list[str]:
        # Five states of two tensors; and iDMRG's Lanczos vectors, which charges make sparse.
        d, charges = self.chain.dimension, self.chain.charges.shape[1]
        needed = 16 * self.bond_dim**2 * (10 * d + 30 * d**2 / 3**charges)
        return memory_problems("solver.bond_dim", self.bond_dim, needed)


def build(model: Model, section: Itebd) -> ItebdSolver:
    return ItebdSolver(model, section, chain_of(model))
