"""The keys of `lindblad`, and its step."""

from dataclasses import replace
from typing import Self

from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Profile, Steps
from nrf.core.scales import Needs, Noise
from nrf.models.levels.model import Levels
from nrf.solvers.base import Evolver, Solver


class Lindblad(Solver[Levels]):
    """The density matrix of a few levels, with tangent equations that follow only envelopes.

    Args:
        dt: the longest step.

    >>> atom = nrf.models.Levels(hamiltonian=[0, 1], couplings={"x": [[0, 1], [1, 0]]})
    >>> nrf.response(atom, 0.0, eta=1e-4, solver=Lindblad()).chi.real.round(2)
    array([[2.]])
    """

    kind = "lindblad"
    evolves = Levels
    order = 7

    def profile(self, model: Levels) -> Profile:
        return Profile(
            model.scales(),
            tangents_from=1,
            arithmetics=[Arithmetic(Noise(30 * Plain.rounding, 1000 * Plain.rounding))],
            prefers_tangents=True,
            takes_kicks=True,
            steps=Steps.ENVELOPES,
        )

    def with_defaults(self, model: Levels, needs: Needs) -> Self:
        scales = model.scales()
        fastest = needs.fastest + 2 * (needs.pump + needs.field) * scales.gap / scales.field
        return replace(self, dt=self.dt or radau_step(needs, fastest))

    def has_step(self, needs: Needs) -> bool:
        return not needs.kicks

    def build(self, model: Levels, dt: float) -> Evolver:
        from nrf.solvers.lindblad.evolver import LevelsEvolver  # loads SciPy

        return LevelsEvolver(model.liouvillian, dt)


def radau_step(needs: Needs, fastest: float) -> float:
    """Radau's method damps a frequency ω at the rate ω(ω·dt)⁷/1411200."""
    shift = needs.error * min(1.0, needs.linewidth / fastest) / needs.order
    return float(min(1.5, (1411200 * shift) ** (1 / 7)) / fastest)
