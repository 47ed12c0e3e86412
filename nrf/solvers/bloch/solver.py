"""The keys of `bloch`, its defaults, and the choice of a route."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from nrf.core import limits
from nrf.core.formula import Formula
from nrf.core.messages import refuse
from nrf.core.profile import Profile
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.section import InvalidKeys
from nrf.core.setting import Declared, GeometricSeries, Setting
from nrf.core.values import Count, Flag, NonNegative, plain_name
from nrf.errors import SpecError
from nrf.models.tight_binding.crystal import BandModel
from nrf.models.tight_binding.lattice import Lattice
from nrf.solvers.base import Evolver, SpuriousDrude, TwoPrecisions, refuse_with_tangents
from nrf.solvers.bloch.expansion import HIGHEST_EXPANSION, enough_degree
from nrf.solvers.bloch.parts import Electrons
from nrf.solvers.bloch.routes import BlochVectors, ByField, Direct, Expanded
from nrf.solvers.bloch.tangent import BandTangents, tangent_step
from nrf.solvers.k_mesh import (
    MeshKey,
    chain_mesh,
    coarser_meshes,
    crystal_mesh,
    finer_mesh,
    mesh_key,
    mesh_problems,
    within,
)
from nrf.solvers.runge_kutta import rk4_step

_MOST_BONDS = 24  # beyond which the expansion in A is faster even for two bands


def _degree_or_none(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(plain_name(value))
    except ValueError:
        raise ValueError(
            f'this is no degree. Give a whole number from 1 to {HIGHEST_EXPANSION}, or "none"'
        ) from None


_Degree = Annotated[Count, Field(le=HIGHEST_EXPANSION)]


def _is_two_band_insulator(lattice: Lattice) -> bool:
    is_plain = lattice.dipoles is None and not (lattice.filling.temperature or lattice.scissor)
    return lattice.bands == 2 and is_plain and not lattice.observables


def _interaction_problems(model: BandModel) -> list[str]:
    if not model.interaction:
        return []
    return [
        'solver.kind = "bloch": its electrons are independent, so it would ignore '
        'model.interactions and model.coulomb. Use "hartree-fock", or remove those.'
    ]


class Bloch(TwoPrecisions[BandModel]):
    """dρ_k/dt = −i[H_k(t), ρ_k] − Γ(ρ_k − ρ⁰_k), with ρ⁰ the equilibrium at A(t).

    Args:
        gamma: the relaxation rate Γ.
        nk: k points, as one number or one for each lattice vector; derived by default.
        precision: "float64", or "double-double" for a two-band insulator.
        expansion: the highest power of A that is kept, or "none" for all.
        dt: the longest step.
        drude: false takes the mesh's spurious Drude term off the χ̄ of `nrf formula`, as is the
            default on a mesh that nrf chooses. An evolution's χ̄ always has that term.

    >>> chain = nrf.models.RiceMele(hy=0.5, hz=0.1)
    >>> nrf.response(chain, 0.5, [0.5, 1.0], solver=Bloch(gamma=0.2))
    <nrf.Result xxx (omega1: 1, omega2: 2), 0 warnings>
    """

    kind = "bloch"
    evolves = BandModel
    evolution_keys = TwoPrecisions.evolution_keys | {"expansion"}
    order = 4

    nk: MeshKey | None = None
    gamma: NonNegative = 0.0
    expansion: Annotated[_Degree | Literal["none"], WrapValidator(_degree_or_none)] | None = None
    drude: Flag | None = None

    @property
    def relaxation_rate(self) -> float:
        return self.gamma

    def _route(self, lattice: Lattice) -> type[BlochVectors | Expanded | Direct]:
        """Return the fastest way to evolve numbers that can do what the keys ask."""
        if _is_two_band_insulator(lattice) and self.expansion in (None, "none"):
            insisted = self.expansion or self.precision == "double-double"
            if insisted or len(lattice.by_bond[1]) <= _MOST_BONDS:
                return BlochVectors
        return Direct if self.expansion == "none" else Expanded

    def _problems_on(self, lattice: Lattice) -> list[str]:
        found = mesh_problems(self.nk, lattice, limits.K_POINTS)
        if self.precision == "double-double" and self._route(lattice) is not BlochVectors:
            found.append(
                'solver.precision = "double-double": only a two-band insulator has it, coupled '
                "through its centres, with no scissor, model.observables or solver.expansion. "
                "Remove solver.precision."
            )
        if self.expansion == "none" and lattice.scissor:
            found.append(
                'solver.expansion = "none": a scissor acts only through a series in A. Give a '
                f"degree of up to {HIGHEST_EXPANSION}, or remove model.scissor."
            )
        return found

    def profile(self, model: BandModel) -> Profile:
        refuse(_interaction_problems(model) or self._problems_on(model.bands))
        route = self._route(model.bands)
        # In a series only the change of ρ is stepped, so the noise follows the field.
        roundings = Noise(absolute=0.01, relative=10) if route is Expanded else Noise(absolute=300)
        arithmetics = self.arithmetics(roundings, route.precisions)
        tangents_from = inf if self.precision or self.expansion else 2
        return Profile(model.bands.scales(self.gamma), tangents_from, arithmetics)

    def with_defaults(self, model: BandModel, needs: Needs) -> Self:
        lattice = model.bands
        expansion = self.expansion
        # A band edge is a square-root singularity, which feels a shift half as much as a line.
        dt = rk4_step(needs, lattice.survey.top, sensitivity=max(1, needs.order / 2))
        if needs.tangent:
            refuse_with_tangents(precision=self.precision, expansion=expansion)
            if needs.pump and lattice.scissor:
                raise SpecError(
                    'pulse.difference = "tangent": under a pump, a scissor takes only finite '
                    "differences. Remove that key, or model.scissor."
                )
            dt = dt if needs.pump else tangent_step(needs, lattice.survey.top)
        elif self._route(lattice) is Expanded:
            dt = (400 * needs.error) ** 0.25 / needs.fastest
            expansion = enough_degree(lattice, self.gamma, needs, expansion)
        nk = self.nk or (chain_mesh if lattice.dimension == 1 else crystal_mesh)(lattice, needs)
        solver = replace(self, dt=self.dt or dt, expansion=expansion, nk=nk, drude=None)
        if problems := mesh_problems(nk, lattice, limits.K_POINTS):
            raise InvalidKeys(*problems)
        return solver

    def for_formula(self, model: BandModel, needs: Callable[[Scales], Needs]) -> Self:
        lattice = model.bands
        refuse(mesh_problems(self.nk, lattice, limits.SUMMED_K_POINTS))
        if self.nk:
            return self
        nk = crystal_mesh(lattice, needs(lattice.scales(self.gamma)))
        return replace(self, nk=within(nk, limits.SUMMED_K_POINTS), drude=bool(self.drude))

    def formula_settings(self, model: BandModel) -> Iterator[Declared]:
        """A sum is cheap enough for the next coarser mesh to show the rate of convergence too."""
        lattice = model.bands
        if lattice.extent.any():
            setting = self._mesh_setting(lattice, finer_mesh(self._shape(lattice), lattice))
            coarser = setting.cheaper.variations[-2:] if setting.cheaper else [{}]
            yield replace(setting, trial=GeometricSeries([*coarser, setting.refined(1.0)]))

    def _shape(self, lattice: Lattice) -> tuple[int, ...]:
        if self.nk is None:
            raise SpecError("solver.nk is missing, and only a run derives it. Give it.")
        return lattice.mesh_shape(self.nk)

    def settings(self, model: BandModel, needs: Needs) -> Iterator[Declared]:
        lattice = model.bands
        if isinstance(self.expansion, int) and needs.pump:  # with none, the series is exact
            yield Setting.resolution("solver.expansion", min(self.expansion + 2, HIGHEST_EXPANSION))
        if lattice.extent.any():
            finer = finer_mesh(self._shape(lattice), lattice)
            if lattice.dimension == 1:
                finer = max(finer, (chain_mesh(lattice, needs),))
            yield self._mesh_setting(lattice, finer)

    def _mesh_setting(self, lattice: Lattice, finer: tuple[int, ...]) -> Setting:
        coarser = coarser_meshes(self._shape(lattice), lattice)
        return Setting.resolution("solver.nk", mesh_key(finer), [*map(mesh_key, coarser)])

    def build(self, model: BandModel, dt: float) -> Evolver:
        electrons = Electrons(model.bands, self._shape(model.bands), self.gamma, dt)
        plain: Evolver = Direct(electrons)
        if isinstance(self.expansion, int):
            plain = Expanded(electrons, self.expansion)
        elif _is_two_band_insulator(model.bands):
            plain = BlochVectors(electrons, self.precision or "float64")
        return ByField(plain, BandTangents(electrons), Direct(electrons))

    def formula(self, model: BandModel) -> Formula:
        from nrf.formulas.bands.summation import BandSum, bands_by_k_point, bands_chi  # numba

        refuse(_interaction_problems(model))
        mesh = model.bands, self._shape(model.bands)
        in_pieces = partial(BandSum, *mesh, model.uses_symmetry)
        chi = partial(bands_chi, *mesh)
        return Formula(
            chi,
            self.gamma,
            limits.ORDER,
            in_pieces,
            keeps_drude=self.drude is not False,
            by_k_point=partial(bands_by_k_point, *mesh),
        )

    def noise_fix(self, model: BandModel) -> str:
        return "" if self.expansion else super().noise_fix(model)

    def frequency_bound_keys(self, model: BandModel) -> list[str]:
        """Only the mesh of a chain is made for all frequencies."""
        units = model.units()
        return ["solver.nk"] if units and units.dimension > 1 else []

    def spurious_drude(self, model: BandModel) -> SpuriousDrude:
        return SpuriousDrude("solver.nk", is_insulator=not getattr(model, "temperature", None))
