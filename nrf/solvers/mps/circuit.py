"""Trotter steps that keep their order while the field changes.

H = H_outer + H_inner is split into its two sets of bonds, and each set has a clock of its own. A
layer of gates moves one clock on, by the time-ordered exponential of that bond over its stretch.
With the clocks as coordinates nothing depends on time, so any splitting keeps its order.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.state import Mps
from nrf.solvers.resources import Arrays
from nrf.solvers.stepping import GAUSS, within_steps

_XI, _LAMBDA, _CHI = 0.1786178958448091, -0.2123418310626054, -0.06626458266981849

SPLITTINGS = {
    2: ((0.5, 0.5), (1.0,)),
    # The extended Forest–Ruth splitting of Omelyan, Mryglod and Folk. No clock leaves the step.
    4: (
        (_XI, _CHI, 1 - 2 * (_XI + _CHI), _CHI, _XI),
        (0.5 - _LAMBDA, _LAMBDA, _LAMBDA, 0.5 - _LAMBDA),
    ),
}
"""By order, the fractions of a step that the outer and the inner layers take in turn."""


@dataclass
class State:
    """The state of the chain is `pending`, on every outer bond, times `mps`.

    A step's last layer waits for the next step's first, so that the two cost one truncation.
    """

    mps: Mps
    pending: dict[int, Complexes]
    history: str = ""
    """A hash of all that has happened to it."""

    def arrays(self) -> Arrays:
        return self.mps.arrays() | {f"pending{j}": gate for j, gate in self.pending.items()}

    def restore(self, arrays: Arrays) -> None:
        self.mps = Mps.of(arrays, self.mps.physical)
        self.pending = {j: arrays[f"pending{j}"] for j in self.pending}


class Circuit:
    def __init__(self, chain: Chain, bond_dim: int, floor: float, order: int, dt: float) -> None:
        self.chain, self.bond_dim, self.floor = chain, bond_dim, floor
        self.splitting, self.dt = SPLITTINGS[order], dt
        self.hamiltonian, norms = chain.hamiltonian, [*map(np.linalg.norm, chain.pairs)]
        # The error of a splitting is smaller with the stronger bonds outside.
        outer = int(sum(norms[1::2]) > (1 + 1e-9) * sum(norms[::2]))
        self.outer, self.inner = (range(first, chain.length, 2) for first in (outer, 1 - outer))

    def start(self, mps: Mps, history: str) -> State:
        gates = {j: np.eye(len(self.chain.pairs[j][0]), dtype=complex) for j in self.outer}
        return State(mps, gates, history)

    def samples(self, state: State, field: Field, stretch: Times) -> Iterator[Floats]:
        """Move `state` across `stretch`.

        A sample holds the observables, the size of the largest bond, and the lost weight.
        """
        yield self._sample(state, field, stretch.first * stretch.step)
        for number in range(stretch.first, stretch.last):
            interval = Times(number, number + 1, stretch.step)
            outer = {j: self._gates(j, self.splitting[0], field, interval) for j in self.outer}
            inner = {j: self._gates(j, self.splitting[1], field, interval) for j in self.inner}
            for step in range(interval.substeps(self.dt)):
                state.pending = {j: outer[j][step, 0] @ state.pending[j] for j in outer}
                for layer in range(len(self.splitting[1])):
                    between = {j: gates[step, layer] for j, gates in inner.items()}
                    for j, gate in (state.pending | between).items():
                        state.mps.apply(j, gate, self.bond_dim, self.floor)
                    state.pending = {j: gates[step, layer + 1] for j, gates in outer.items()}
            yield self._sample(state, field, interval.last * stretch.step)

    def kick(self, state: State, areas: Mapping[int, float]) -> None:
        """Turn every block by an instant pulse. That truncates nothing."""
        h = self.hamiltonian
        integrals = h.kick_coefficients(np.array([areas.get(a, 0.0) for a in range(h.components)]))
        turns = [expm(-1j * np.tensordot(integrals, each, 1)) for each in self.chain.onsite]
        state.pending = {
            j: np.kron(turns[j], turns[(j + 1) % len(turns)]) @ gate
            for j, gate in state.pending.items()
        }

    def _sample(self, state: State, field: Field, time: float) -> Floats:
        pairs = zip(self.chain.pairs, state.mps.densities(state.pending), strict=True)
        means = sum(np.einsum("cmn,nm->c", *pair).real for pair in pairs) / self.chain.measure
        f = field.at(np.array(time), self.hamiltonian.components)
        largest = max(map(len, state.mps.schmidt))
        return np.append(self.hamiltonian.observables(f, means), (largest, state.mps.discarded))

    def _gates(
        self, site: int, fractions: tuple[float, ...], field: Field, interval: Times
    ) -> Complexes:
        """Return the gates of one bond as (steps, layers, d², d²), each by a Magnus step."""
        lengths = np.array(fractions)[:, None]
        nodes = np.cumsum(lengths, axis=0) + lengths * (GAUSS - 1)
        f = field.at(within_steps(interval, self.dt, nodes)[0], self.hamiltonian.components)
        h = np.tensordot(self.hamiltonian.coefficients(f), self.chain.pairs[site], 1)
        early, late = h[:, :, 0], h[:, :, 1]
        tau = lengths[..., None] * interval.step / interval.substeps(self.dt)
        action = tau / 2 * (early + late) + 1j * tau**2 / 48**0.5 * (early @ late - late @ early)
        phases, vectors = np.linalg.eigh(action)
        return np.asarray(vectors * np.exp(-1j * phases)[..., None, :] @ vectors.conj().mT)
