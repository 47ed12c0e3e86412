"""A mean field under steady waves, for the recursion in the frequency domain.

For a subset S of the inputs, with z_S their summed and broadened frequency,

    z_S ρ_S − [H⁰, ρ_S] − [Σ[ρ_S], ρ⁰] = [V_S, ρ⁰] + Σ_{∅≠T⊊S} [V_T + Σ[ρ_T], ρ_{S∖T}] + iΓ ρ⁰_S ,

and χ̄ = Σ_T Tr J_T ρ_{all∖T}. A state is ρ_S together with V_S + Σ[ρ_S], the field that it feels.
"""

from collections.abc import Callable, Sequence
from copy import copy
from math import ceil, log2, prod
from pathlib import Path

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.formula import Broadening
from nrf.core.stationary import STATIC, Input, Stationary, Subset, splits
from nrf.models.many_body.base import Interacting
from nrf.models.tight_binding.crystal import BandModel
from nrf.solvers.mean_field.equation import MeanFieldEquation
from nrf.solvers.mean_field.linearised import Linearised, commutator
from nrf.solvers.mean_field.operators import Axes, Operators, axes_of
from nrf.solvers.mean_field.rest import Examined, Rest
from nrf.solvers.mean_field.state import connected
from nrf.solvers.mean_field.steady_links import SteadyLinks, gap_slopes, observable_slopes

_RHO, _FELT = 0, 1
_USUAL_STEPS = 20  # of GMRES
_ARRAYS = 100  # of the size of ρ, that one solve with its operators holds


class SteadyMeanField(Stationary):
    """A mean field on one mesh. Its costs are known at once, and its state after `prepare`."""

    has_adjoint = True

    def __init__(
        self,
        rest: Rest,
        shape: tuple[int, ...],
        find_state: Callable[[Path | None], Examined],
        gamma: float,
    ) -> None:
        self._find_state: Callable[[Path | None], Examined] | None = find_state
        self._warnings: Sequence[str] = ()
        self.self_consistent = rest.self_consistent
        self.damping = gamma
        self.method = "a self-consistent mean field" if rest.self_consistent else "frozen bands"
        model = rest.model
        self.has_injection = not (isinstance(model, Interacting) and model.hamiltonian.is_linear)
        self.has_drude = self.has_injection and not rest.pairing and _may_insulate(model)

        blocks, modes = _expected_blocks(rest)
        elements = blocks * modes**2 * prod(shape)
        product = 5e-6 + 1e-9 * elements * min(2.5 * modes, 6 + modes / 5)
        transform = 1e-5 + 1e-9 * elements * log2(2 * prod(shape))
        step = 5e-5 + 4 * product + 2 * transform
        self.size = ceil(2 * elements)
        self.term_seconds = 2 * product
        self.solve_seconds = step * (2 + (_USUAL_STEPS if rest.self_consistent else 0))
        self.preparing_seconds = rest.search_seconds(shape)

    def prepare(self, folder: Path | None) -> Sequence[str]:
        if self._find_state:
            state, self._warnings = self._find_state(folder)
            self.equation = MeanFieldEquation(state, self.self_consistent)
            self.operators = Operators(self.equation)
            self.linearised = Linearised(self.equation)
            self._find_state = None  # workers get this state, and no means to search for one
        return self._warnings

    def disturbed(self, linewidth: float) -> "SteadyMeanField":
        other = copy(self)
        other.linearised = Linearised(self.equation, is_disturbed=True)
        return other

    def _vertex(self, subset: Subset) -> Complexes:
        """Return V_S, with what the field makes of the scattering of lower states."""
        vertex = self.operators.vertex(subset.inputs, subset.frequency)
        if not self.equation.scattering:
            return vertex
        links = SteadyLinks(self.equation, subset, None)
        scattered = links.scattered(subset.inputs, self.equation.scattering.felt)
        return vertex + self.operators.on_mesh(scattered)

    def source(self, subset: Subset) -> Complexes:
        operators = self.operators
        source = np.zeros((len(subset.z), *self.equation.shape), complex)
        source += commutator(self._vertex(subset), operators.rest)
        if gamma := subset.broadening.relaxation:
            source += 1j * gamma * operators.relaxed(axes_of(subset.inputs))
        for ways, part, rest in subset.pairs():
            term = commutator(subset.state(part)[:, _FELT], subset.state(rest)[:, _RHO])
            term *= ways
            source += term
        return source

    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        states = np.zeros((len(source), 2, *self.equation.shape), complex)
        vertex = self._vertex(subset)
        for state, z, own in zip(states, _frequency(subset).tolist(), source, strict=True):
            if z:
                state[_RHO], state[_FELT] = self.linearised.solve(z, own)
            else:
                state[_RHO], state[_FELT] = self._equilibrium(subset, vertex[0])
        states[:, _FELT] += vertex
        return states

    def _equilibrium(self, subset: Subset, vertex: Complexes) -> tuple[Complexes, Complexes]:
        """Return ρ and Σ[ρ] in a constant field, where no relaxation leads to them."""

        def felt(along: Axes) -> Complexes:
            part = tuple(Input(axis, STATIC) for axis in along)
            return vertex if part == subset.inputs else subset.state(part)[0, _FELT]

        free = self.operators.equilibrium(axes_of(subset.inputs), felt)
        return self.linearised.solve_static(free)

    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        chi = np.zeros(len(subset.z), complex)
        links = SteadyLinks(self.equation, subset, state)
        if observable == self.equation.observed:
            return chi + links.gap(subset.inputs)
        if self.equation.scattering:
            chi += links.observable(observable)
        has_dipole = self.equation.dipoles is not None and observable < self.equation.components
        operators = self.operators
        z = _frequency(subset)
        gamma = subset.broadening.relaxation
        for ways, part, rest in splits(subset.inputs):
            if gamma and has_dipole:  # it moves ⟨ξ⟩, but is no current
                dipole = operators.dipole(observable, axes_of(part))
                chi -= gamma * ways * operators.mean(dipole, operators.relaxed(axes_of(rest)))
            if not rest:
                rho = operators.rest - operators.vacuum
            elif part:
                rho = subset.state(rest)[:, _RHO]
            elif state is not None:
                rho = state[:, _RHO]
            else:
                continue
            current = operators.current(observable, part, subset.frequency, z)
            chi += ways * operators.mean(current, rho)
        return chi

    def adjoint(self, observable: int, z: Complexes, broadening: Broadening) -> Complexes:
        equation = self.equation
        if observable == equation.observed:
            seen = self.operators.on_mesh(gap_slopes(equation))
        else:
            seen = self.operators.current(observable, (), lambda wave: z, z)
            if equation.scattering:
                seen = seen + self.operators.on_mesh(observable_slopes(equation, observable))
        seen = np.broadcast_to(seen, (len(z), *self.equation.shape))
        return self.operators.dual(
            np.array([*map(self.linearised.solve_adjoint, z.tolist(), seen)])
        )


def _expected_blocks(rest: Rest) -> tuple[float, int]:
    """Return the number and the size of the blocks of ρ, as far as the hoppings tell them.

    Pairs join two blocks into one, and of those the half that repeats the others is not kept.
    """
    bands = rest.lattice.bands
    size = max(map(len, connected(rest.lattice.hoppings)))
    if not rest.pairing:
        return bands / size, size
    size = min(2 * size, bands)
    return max(1, bands / size / 2), size


def bytes_per_point(rest: Rest) -> float:
    """Return about how much memory a solve takes for each k point."""
    blocks, size = _expected_blocks(rest)
    return 16 * _ARRAYS * blocks * size**2


def _may_insulate(model: Interacting | BandModel) -> bool:
    """Of bare bands at a temperature, only the state would tell, so a whole filling counts.

    That does a metal no harm, since its equilibrium ignores a constant vector potential too.
    """
    if isinstance(model, BandModel):
        return model.bands.is_insulator
    h = model.hamiltonian
    return not h.temperature or float(h.particles).is_integer()


def _frequency(subset: Subset) -> Complexes:
    """Return z. Constant fields have no η, but their state relaxes like any other."""
    return subset.z + 1j * subset.broadening.damping if subset.is_static else subset.z
