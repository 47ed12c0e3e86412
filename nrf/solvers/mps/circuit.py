"""Trotter steps that keep their order while the field changes.

H = H_outer + H_inner is split into its two sets of bonds, and each set has a clock of its own. A
layer of gates moves one clock on, by the time-ordered exponential of that bond over its stretch.
With the clocks as coordinates nothing depends on time, so any splitting keeps its order.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Field, Times
from nrf.models.many_body.chain import Chain
from nrf.solvers.mps.state import Mps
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
    pending: Complexes


class Circuit:
    def __init__(self, chain: Chain, bond_dim: int, order: int, dt: float) -> None:
        self.chain, self.bond_dim, self.splitting, self.dt = chain, bond_dim, SPLITTINGS[order], dt
        self.operators = np.array([chain.pair_operators(site) for site in (0, 1)])
        # The error of a splitting is smaller with the stronger bond outside.
        self.outer = int(np.linalg.norm(self.operators[1]) > np.linalg.norm(self.operators[0]))

    def advance(self, state: State, field: Field, stretch: Times) -> Floats:
        """Move `state` across `stretch`. A sample holds the observables, then the lost weight."""
        samples = [self._sample(state, field, stretch.first * stretch.step)]
        for number in range(stretch.first, stretch.last):
            interval = Times(number, number + 1, stretch.step)
            outer = self._gates(self.outer, self.splitting[0], field, interval)
            inner = self._gates(1 - self.outer, self.splitting[1], field, interval)
            for (opening, *others), between in zip(outer, inner, strict=True):
                state.pending = opening @ state.pending
                for gate, following in zip(between, others, strict=True):
                    state.mps.apply(self.outer, state.pending, self.bond_dim)
                    state.mps.apply(1 - self.outer, gate, self.bond_dim)
                    state.pending = following
            samples.append(self._sample(state, field, interval.last * stretch.step))
        return np.array(samples)

    def kick(self, state: State, areas: Mapping[int, float]) -> None:
        """Turn every site by an instant pulse. That truncates nothing."""
        chain, turns = self.chain, []
        pulse = np.array([areas.get(a, 0.0) for a in range(chain.components)])
        integrals = dict(zip(chain.couplings, chain.kick_coefficients(pulse), strict=True))
        for site in (self.outer, self.outer + 1):
            terms = chain.onsite[site % chain.cell]
            turns.append(expm(-1j * np.sum([integrals[t.coupling] * t.operator for t in terms], 0)))
        state.pending = np.kron(*turns) @ state.pending

    def _sample(self, state: State, field: Field, time: float) -> Floats:
        densities = state.mps.densities(self.outer, state.pending)
        per_site = np.einsum("jcmn,jnm->c", self.operators, densities).real / 2
        f = field.at(np.array(time), self.chain.components)
        return np.append(self.chain.observables(f, per_site), state.mps.discarded)

    def _gates(
        self, site: int, fractions: tuple[float, ...], field: Field, interval: Times
    ) -> Complexes:
        """Return the gates of one bond as (steps, layers, d², d²), each by a Magnus step."""
        lengths = np.array(fractions)[:, None]
        nodes = np.cumsum(lengths, axis=0) + lengths * (GAUSS - 1)
        f = field.at(within_steps(interval, self.dt, nodes)[0], self.chain.components)
        h = np.tensordot(self.chain.coefficients(f), self.operators[site], 1)
        early, late = h[:, :, 0], h[:, :, 1]
        tau = lengths[..., None] * interval.step / interval.substeps(self.dt)
        action = tau / 2 * (early + late) + 1j * tau**2 / 48**0.5 * (early @ late - late @ early)
        phases, vectors = np.linalg.eigh(action)
        return np.asarray(vectors * np.exp(-1j * phases)[..., None, :] @ vectors.conj().mT)
