"""The rounds in which the basis and the first-order states grow together, and the final levels."""

from contextlib import suppress
from dataclasses import replace
from math import sqrt
from pathlib import Path
from time import monotonic

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.atomic import replacing
from nrf.core.closed import Closed
from nrf.core.progress import Progress
from nrf.errors import RunError
from nrf.solvers.mps.ground import Ground
from nrf.solvers.mps.reduction.basis import LEAST_WEIGHT, Round, next_round
from nrf.solvers.mps.reduction.couplings import among_levels, closed_system, coupled
from nrf.solvers.mps.reduction.first_order import Effort, Leading, leading_vectors
from nrf.solvers.mps.reduction.gauge import real_form
from nrf.solvers.mps.reduction.growth import holding
from nrf.solvers.mps.reduction.projection import Projected
from nrf.solvers.mps.reduction.sectors import Block, Tensor
from nrf.solvers.mps.reduction.sizes import ENDING_ROUNDS, Reduction
from nrf.solvers.mps.reduction.space import Space
from nrf.solvers.mps.reduction.terms import parts_of
from nrf.solvers.resources import Arrays, read

# The weights that choose the basis, by multiples of the linewidth. What is lost at early times
# enters χ with its amplitude, and so counts most. What is lost late enters only with its weight.
_SHARES = {3.0: 0.98, 1.0: 0.02}
_STEPS = 8  # of Davidson's method, in a round
_LAST_STEPS = 80
_ROUGHEST = 1e-3  # the tolerance of the sums in H, while the basis grows
_LAST_TOLERANCE = 1e-7
_UNEXCITED = 1e-10  # the part of V|0⟩ that is only rounding


class Rounds:
    """The reduction of one ground state. Energies are in units of the chain's top frequency."""

    def __init__(self, ground: Ground, reduction: Reduction) -> None:
        self.chain = chain = ground.chain
        self.reduction = reduction
        self.width = reduction.width / chain.top
        real_state = real_form(ground.mps) if chain.is_real else None
        is_real = real_state is not None
        (static,) = parts_of(chain, chain.hamiltonian.at_rest() / chain.top, is_real)
        self.terms = static.terms
        self.coupled = {a: coupled(chain, a, is_real) for a in reduction.components}
        self._parts = [part for parts in self.coupled.values() for part in parts]
        self.tangent_space = Space.of_ground(real_state or ground.mps, is_real)

    def levels(self, checkpoint: Path, interval: float, advance: Progress) -> Closed:
        """Return the ground state and the levels above it.

        The rounds go on from the file `checkpoint`, and are saved there every `interval` seconds.
        The last is saved too, for a reduction with a longer reach.
        """
        reach = self.reduction.reach
        present = self._restored(checkpoint) or self._first_round()
        if not self._is_excited(present.space):
            return self._closed(present.space, np.zeros(0), present.vectors)
        advance(present.number)
        saved_at = monotonic()
        while present.number < reach:
            present = self._after(present)
            if present.number == reach or monotonic() - saved_at >= interval:
                _save(present, checkpoint)
                saved_at = monotonic()
            advance(1)
        levels = self._levels(present)
        advance(ENDING_ROUNDS)
        return levels

    def _first_round(self) -> Round:
        operators = [part.terms for part in self._parts]
        space = holding(self.tangent_space, operators, self.reduction.basis, LEAST_WEIGHT)
        return Round(0, space, space.as_rows([{} for _ in space.left], 0), 1.0, 0.0)

    def _after(self, present: Round) -> Round:
        # The first rounds drop nothing, though their states are rough.
        least = max(present.least_weight, 10.0 ** -(5 + present.number))
        h = Projected(self.terms, present.space, min(_ROUGHEST, 30 * sqrt(least)))
        effort = Effort(min(least, 1e-5) / 10, present.lost, _STEPS)
        widths = {times * self.width: share for times, share in _SHARES.items()}
        leading = self._leading(h, present, widths, effort)
        return next_round(present.number, h, leading.vectors, leading.weights, self.reduction.basis)

    def _levels(self, last: Round) -> Closed:
        h = Projected(self.terms, last.space, _LAST_TOLERANCE)
        least = min(last.least_weight, 1e-6)
        effort = Effort(least / 1000, max(last.lost, LEAST_WEIGHT), _LAST_STEPS)
        leading = self._leading(h, last, {self.width: 1.0}, effort)
        energies, turn = np.linalg.eigh(leading.hamiltonian)
        return self._closed(last.space, energies, turn.T @ leading.vectors)

    def _closed(self, space: Space, energies: Floats, vectors: Block) -> Closed:
        """Return the system of the ground state and some eigenvectors."""
        operators = {
            component: among_levels(self.chain, parts, space, vectors, _LAST_TOLERANCE)
            for component, parts in self.coupled.items()
        }
        return closed_system(self.chain, np.r_[0.0, energies] * self.chain.top, operators)

    def _leading(
        self, h: Projected, present: Round, widths: dict[float, float], effort: Effort
    ) -> Leading:
        seeds = self._seeds(present.space)
        seeds /= np.linalg.norm(seeds)
        return leading_vectors(h, seeds, present.vectors, widths, effort)

    def _seeds(self, space: Space) -> Block:
        """Return V|0⟩ or P|0⟩ in rows."""
        operators = [Projected(part.terms, space, _LAST_TOLERANCE) for part in self._parts]
        return np.vstack([each.on_ground() for each in operators])

    def _is_excited(self, space: Space) -> bool:
        """Whether the field does anything to the ground state. One along the spins may not."""
        sizes = [part.terms.size for part in self._parts]
        return any(sizes) and peak(self._seeds(space)) > _UNEXCITED * max(sizes)

    def _restored(self, checkpoint: Path) -> Round | None:
        """Return the round in a file, unless that is lost, damaged, or past the reach."""
        arrays = read(checkpoint)
        if arrays is None or arrays["number"] > self.reduction.reach:
            return None
        lefts = [Tensor() for _ in self.tangent_space.left]
        for index, (site, charge, left, right) in enumerate(arrays["keys"].tolist()):
            lefts[site][charge, left, right] = arrays[f"block{index}"]
        space = replace(self.tangent_space, left=lefts)
        least_weight, lost = arrays["weights"].tolist()
        return Round(int(arrays["number"]), space, arrays["vectors"], least_weight, lost)


def _save(present: Round, checkpoint: Path) -> None:
    lefts = present.space.left
    blocks = {(site, *key): block for site, left in enumerate(lefts) for key, block in left.items()}
    arrays: Arrays = {f"block{index}": block for index, block in enumerate(blocks.values())}
    arrays["keys"] = np.array(list(blocks))
    arrays["number"] = np.array(present.number)
    arrays["vectors"] = present.vectors
    arrays["weights"] = np.array([present.least_weight, present.lost])
    with suppress(RunError), replacing(checkpoint) as file:  # a full disk need not stop the rounds
        np.savez(file, **arrays)  # type: ignore[arg-type]
