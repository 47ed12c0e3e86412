"""A model's lowest product state with its recorded equation, found once for each model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nrf.core.equation import Equation
from nrf.core.scales import Mode, Scales
from nrf.core.stationary import Stationary
from nrf.errors import SpecError
from nrf.models.ode.excitation import measured_modes
from nrf.models.ode.flow import Linearised, flow_of
from nrf.models.ode.taping import with_tapes
from nrf.solvers.base import GroundState
from nrf.solvers.classical.equation import Dynamics
from nrf.solvers.classical.state import ProductState

_MOST_LISTED = 8  # modes
_DAMPED_ZERO = 1e-13  # of the highest rate; what round-off leaves of a Goldstone mode's
_UNDAMPED_ZERO = 1e-6  # likewise. An antiferromagnet's is the root of its curvature


@dataclass
class Magnet:
    state: ProductState
    damping: float

    @property
    def fields(self) -> int:
        return self.state.energy.h.fields

    @cached_property
    def equation(self) -> Equation:
        equation = with_tapes(Dynamics(self.state, self.damping).equation(), self.fields)
        if not equation.tapes:
            raise SpecError(
                f"solver.cells: the equation of {len(self.state.states)} such spins is too long; "
                f"{equation.obstacle}. Take a smaller cell or spin."
            )
        return equation

    @property
    def evolved_equation(self) -> Equation:
        """It tells the steps of the dark modes too, which must stay stable."""
        return replace(self.equation, stiffness=max(abs(mode.rate) for mode in self.modes))

    @cached_property
    def _linear(self) -> Linearised:
        """The state is at rest, even where a slope is made of nothing but round-off."""
        linear = flow_of(self.equation, self.fields).linearised(self.equation.rest)
        return linear._replace(slope=0 * linear.slope)

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        """The state is a minimum, so none grows but by round-off."""
        modes = measured_modes(self.equation, self.equation.rest, self._linear, self.fields)
        top = max(abs(mode.rate) for mode in modes)
        least = top * (_DAMPED_ZERO if self.damping else _UNDAMPED_ZERO)

        def cleaned(rate: complex) -> complex:
            decay = min(rate.real, 0.0) if self.damping else 0.0
            return complex(decay, rate.imag) if abs(rate) > least else 0j

        return tuple(mode._replace(rate=cleaned(mode.rate), name="a magnon") for mode in modes)

    @cached_property
    def scales(self) -> Scales:
        of_terms = self.state.energy.h.scales()
        own = Scales.of_modes(self.modes)
        if not own.top:  # an isotropic ferromagnet has only its Goldstone mode
            return replace(of_terms, overtones=True, modes=self.modes)
        top = max(self.state.highest_bright_frequency(), own.gap)
        return replace(own, top=top, field=of_terms.field * own.gap / of_terms.gap, overtones=True)

    def stationary(self) -> Stationary:
        from nrf.models.ode.stationary import EquationAtRest  # loads numba and SciPy

        equation = self.equation
        assert equation.tapes
        system = EquationAtRest(equation.tapes, equation.rest, self._linear, self.modes, 0.0)
        system.method = "a product state"
        return system

    def description(self) -> GroundState:
        state, h = self.state, self.state.energy.h
        sites: dict[str, list[float]] = {}
        for number, psi in enumerate(state.states):
            for name, operator in h.site_operators(number % len(h.species)).items():
                own = psi[: len(operator)]
                mean = round(float(np.vdot(own, operator @ own).real), 7) + 0.0
                sites.setdefault(name, []).extend([mean] * (1 + (len(state.states) == 1)))
        rates = np.sort([mode.rate.imag for mode in self.modes])[len(self.modes) // 2 :]
        details = {f"mode {n}": float(rate) for n, rate in enumerate(rates[:_MOST_LISTED], 1)}
        return GroundState(state.per_site * h.scales().top, sites, details)
