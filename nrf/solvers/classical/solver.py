"""The keys of `classical`, and its defaults."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field

from nrf.core.formula import Formula
from nrf.core.identity import identity
from nrf.core.messages import shown
from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Profile
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.section import Table
from nrf.core.values import Flag, NonNegative
from nrf.errors import SpecError
from nrf.formulas.summation import formula_of
from nrf.models.many_body.base import Interacting
from nrf.models.many_body.supercell import Cells, Supercell, cells_key, supercell_of
from nrf.solvers.base import Evolver, GroundState, Solver
from nrf.solvers.classical.magnet import Magnet
from nrf.solvers.classical.order import ordered_state
from nrf.solvers.runge_kutta import RungeKutta, order_and_step

_MOST_ELEMENTS = 600
_KEPT = 6

_recent: dict[str, Magnet] = {}


class Classical(Solver[Interacting]):
    """Spins as a product state: Landau–Lifshitz dynamics, with single-ion terms kept exactly.

    Args:
        cells: the magnetic cell, as a count for each lattice vector or as its edges in rows. By
            default it is the smallest that holds the lowest order.
        damping: Gilbert's α.
        uniform: true keeps the period of the cell where a longer order would lie lower. By default
            such a state is refused.
        rk_order: that of the Runge–Kutta scheme, 4 or 8, as for `Ode`.
        dt: the longest step.

    >>> chain = nrf.models.SpinChain(spin=1, coupling=(0.8, 0.8, 1.0))
    >>> Classical().ground_state(chain).sites["sz"]
    [1.0, -1.0]
    """

    kind = "classical"
    evolves = Interacting
    evolution_keys = Solver.evolution_keys | {"rk_order"}

    cells: Cells | None = None
    damping: Annotated[NonNegative, Field(le=10)] | None = None
    uniform: Flag | None = None
    rk_order: Literal[4, 8] | None = None

    @property
    def order(self) -> int:
        return self.rk_order or 4

    def table(self, defaults: bool = True) -> Table:
        table = super().table(defaults)
        if self.cells and all(len(row) == 1 for row in self.cells):
            table["cells"] = [count for (count,) in self.cells]
        return table

    def _supercell(self, model: Interacting) -> Supercell | None:
        h = model.hamiltonian
        if h.has_particles:
            raise SpecError(
                'solver.kind = "classical": it takes spins, and this model has particles. Use '
                '"hartree-fock" or "exact".'
            )
        if h.temperature:
            raise SpecError(
                f"model.temperature = {h.temperature}: classical spins start from their lowest "
                'state. Remove it, or use solver.kind = "exact".'
            )
        stated = f"solver.cells = {shown(self.table().get('cells', 1))}"
        supercell = supercell_of(self.cells, len(h.vectors), stated) if self.cells else None
        elements = (supercell.size if supercell else 1) * sum(
            2 * s.dimension - 2 for s in h.species
        )
        if elements > _MOST_ELEMENTS:
            raise SpecError(
                f"{stated}: its spins have {elements:,} coordinates, 4S each, and the limit is "
                f"{_MOST_ELEMENTS:,}. A uniform field needs no more than the magnetic cell."
            )
        return supercell

    def _magnet(self, model: Interacting) -> Magnet:
        """The latest are kept, also under the cell that has been found for them."""
        name = identity(model, self.cells, self.uniform, self.damping)
        if name not in _recent:
            state = ordered_state(model.hamiltonian, self._supercell(model), bool(self.uniform))
            found = replace(self, cells=cells_key(state.energy.supercell.matrix))
            names = name, identity(model, found.cells, self.uniform, self.damping)
            for earliest in list(_recent)[:-_KEPT]:
                del _recent[earliest]
            _recent.update(dict.fromkeys(names, Magnet(state, self.damping or 0.0)))
        return _recent[name]

    def _with_cell(self, model: Interacting) -> Self:
        matrix = self._magnet(model).state.energy.supercell.matrix
        return self if self.cells else replace(self, cells=cells_key(matrix))

    def profile(self, model: Interacting) -> Profile:
        magnet = self._magnet(model)
        return Profile(
            magnet.scales,
            tangents_from=1,
            arithmetics=[Arithmetic(Noise(relative=1000 * Plain.rounding))],
            takes_kicks=bool(magnet.equation.kick),
        )

    def with_defaults(self, model: Interacting, needs: Needs) -> Self:
        order, dt = order_and_step(needs, self._magnet(model).scales, self.rk_order)
        return replace(self._with_cell(model), rk_order=order, dt=self.dt or dt)

    def build(self, model: Interacting, dt: float) -> Evolver:
        magnet = self._magnet(model)
        return RungeKutta(
            magnet.evolved_equation, magnet.fields, magnet.scales, dt, order=self.order
        )

    def formula(self, model: Interacting) -> Formula:
        return formula_of(self._magnet(model).stationary())

    def for_formula(self, model: Interacting, needs: Callable[[Scales], Needs]) -> Self:
        return self._with_cell(model)

    def ground_state(self, model: Interacting) -> GroundState:
        return self._magnet(model).description()
