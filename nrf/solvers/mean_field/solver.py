"""The keys of `hartree-fock`, its defaults, and what it says of the state at rest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from operator import ge
from typing import Literal, Self, TypeAlias

from nrf.core import limits
from nrf.core.formula import Formula
from nrf.core.messages import refuse
from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Profile, Steps
from nrf.core.releases import EarlierRun
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.section import InvalidKeys
from nrf.core.setting import Declared, GeometricSeries, Setting
from nrf.core.values import Flag, NonNegative
from nrf.errors import SpecError
from nrf.formulas.summation import formula_of
from nrf.models.many_body.base import Interacting
from nrf.models.tight_binding.crystal import BandModel
from nrf.models.tight_binding.interactions import Coulomb
from nrf.solvers.base import Evolver, GroundState, Solver, SpuriousDrude
from nrf.solvers.k_mesh import (
    MeshKey,
    chain_mesh,
    coarser_meshes,
    crystal_mesh,
    finer_mesh,
    mesh_problems,
    within,
)
from nrf.solvers.mean_field.description import described
from nrf.solvers.mean_field.evolver import MeanFieldEvolver
from nrf.solvers.mean_field.rest import Examined, Rest, resting
from nrf.solvers.mean_field.steady import SteadyMeanField, bytes_per_point
from nrf.solvers.resources import memory_problems
from nrf.solvers.runge_kutta import rk4_step
from nrf.solvers.stored_model import stored_model

GAP = "g"
"""The letter of the pairing gap, as an observable."""

Fermionic: TypeAlias = Interacting | BandModel

_FIRST_GUESS_BYTES = 2e9  # of a formula. Its study goes further if it must, and if there is room
_ERROR_OF_ORDER_8 = 1.5e-7  # a step of z radians errs by about this times z⁹


class HartreeFock(Solver[Fermionic]):
    """The time-dependent Hartree–Fock theory of fermions, with terms of up to four of them.

    Args:
        nk: k points, as one number or one for each lattice vector; derived by default.
        self_consistent: whether the mean field follows the state. If not, it is frozen.
        pairing: whether particles may pair. The gap is then the observable "g". It must be given
            if they would.
        uniform: true keeps the period of the cell where a longer order would lie lower. By
            default such a state is refused.
        gamma: the relaxation rate Γ, as for `Bloch`.
        rk_order: that of the Runge–Kutta scheme, 4 or 8.
        dt: the longest step.
        drude: false takes an insulator's spurious Drude term off the χ̄ of `nrf formula`, as for
            `Bloch`.

    >>> chain = nrf.models.RiceMeleHubbard(hy=0.5, hz=0.1, u=0.2)
    >>> nrf.response(chain, [1.0, 1.5], solver=HartreeFock(nk=32), eta=0.3)
    <nrf.Result xx (omega1: 2), 0 warnings>
    """

    kind = "hartree-fock"
    evolves = Interacting, BandModel
    evolution_keys = Solver.evolution_keys | {"rk_order"}
    incidental = Solver.incidental | {"uniform"}

    nk: MeshKey | None = None
    self_consistent: Flag = True
    pairing: Flag | None = None
    uniform: Flag | None = None
    gamma: NonNegative | None = None
    rk_order: Literal[4, 8] | None = None
    drude: Flag | None = None

    @property
    def order(self) -> int:
        return self.rk_order or 4

    @property
    def relaxation_rate(self) -> float:
        return self.gamma or 0.0

    def observable_letters(self, model: Fermionic) -> str:
        return model.observable_letters + (GAP if self.pairing else "")

    def _rest(self, model: Fermionic) -> Rest:
        if self.pairing and GAP in model.observable_letters:
            key = "couplings" if GAP in model.field_letters else "observables"
            raise SpecError(f"model.{key}.{GAP}: with pairing, that is the gap. Rename it.")
        if isinstance(model, BandModel):
            refuse(_current_problems(model))
        rest = resting(model, bool(self.pairing), self.self_consistent)
        refuse(mesh_problems(self.nk, rest.lattice, limits.K_POINTS))
        return rest

    def _order(self, model: Fermionic) -> Literal[4, 8]:
        return self.rk_order or (model.mean_field_order if isinstance(model, Interacting) else 8)

    def _scales(self, model: Fermionic) -> Scales:
        scales = self._rest(model).estimate(self.nk).scales
        return replace(scales, decay=self.relaxation_rate)

    def profile(self, model: Fermionic) -> Profile:
        return Profile(
            self._scales(model),
            tangents_from=1,
            arithmetics=[Arithmetic(Noise(absolute=300 * Plain.rounding))],
            prefers_tangents=True,
            steps=Steps.LONG if self._order(model) == 8 else Steps.SHORT,
            effort=8.0,  # the rules for a mesh know the bands, and no collective mode
        )

    def _mesh(self, model: Fermionic, needs: Needs) -> tuple[int, ...]:
        rest = self._rest(model)
        lattice = rest.estimate(self.nk).state.lattice
        nk = (chain_mesh if lattice.dimension == 1 else crystal_mesh)(lattice, needs)
        return tuple(map(max, rest.lattice.mesh_shape(nk), rest.least_mesh))

    def with_defaults(self, model: Fermionic, needs: Needs) -> Self:
        order = self._order(model)
        top = self._scales(model).top
        dt = rk4_step(needs, top, needs.order) if order == 4 else _long_step(needs, top)
        nk = self.nk or _key(self._mesh(model, needs))
        if problems := mesh_problems(nk, self._rest(model).lattice, limits.K_POINTS):
            raise InvalidKeys(*problems)
        rk_order = 8 if order == 8 else self.rk_order
        return replace(self, dt=self.dt or dt, nk=nk, rk_order=rk_order, drude=None)

    def settings(self, model: Fermionic, needs: Needs) -> Iterator[Declared]:
        lattice = self._rest(model).lattice
        if not lattice.extent.any():
            return
        shape = lattice.mesh_shape(self.nk or 1)
        finer = finer_mesh(shape, lattice)
        if lattice.dimension == 1:
            finer = max(finer, self._mesh(model, needs))
        coarser = dict.fromkeys(map(_key, coarser_meshes(shape, lattice)))
        coarser.pop(_key(shape), None)
        yield Setting.resolution("solver.nk", _key(finer), list(coarser))

    def build(self, model: Fermionic, dt: float) -> Evolver:
        rest = self._rest(model)
        shape = self._shape(rest)
        return MeanFieldEvolver(
            find_state=self._examiner(rest),
            search_seconds=rest.search_seconds(shape),
            estimate=rest.estimate(self.nk).equation,
            shape=shape,
            scales=self._scales(model),
            self_consistent=self.self_consistent,
            order=self.order,
            dt=dt,
        )

    def formula(self, model: Fermionic) -> Formula:
        rest = self._rest(model)
        shape = self._shape(rest)
        examined = self._examiner(rest)
        system = SteadyMeanField(
            rest, shape, lambda folder: examined(shape, folder=folder), self.relaxation_rate
        )
        refuse(memory_problems("solver.nk", list(shape), prod(shape) * bytes_per_point(rest)))
        return formula_of(system)._replace(keeps_drude=self.drude is not False)

    def for_formula(self, model: Fermionic, needs: Callable[[Scales], Needs]) -> Self:
        if self.nk:
            return self
        rest = self._rest(model)
        bands = rest.estimate(None).state
        scales = replace(bands.scales(), decay=self.relaxation_rate)
        most = min(limits.K_POINTS // 2, int(_FIRST_GUESS_BYTES / bytes_per_point(rest)))
        nk = within(crystal_mesh(bands.lattice, needs(scales)), most)
        shape = tuple(map(max, rest.lattice.mesh_shape(nk), rest.least_mesh))
        return replace(self, nk=_key(shape), drude=None if self.pairing else bool(self.drude))

    def formula_settings(self, model: Fermionic) -> Iterator[Declared]:
        """A sum is cheap enough for the next coarser mesh to show the rate of convergence too."""
        rest = self._rest(model)
        if not rest.lattice.extent.any():
            return
        meshes = [self._shape(rest)]
        finer = _key(finer_mesh(meshes[0], rest.lattice))
        while len(meshes) < 3 and (coarser := _coarser(meshes[0], rest)):
            meshes.insert(0, coarser)
        setting = Setting.resolution("solver.nk", finer, [*map(_key, meshes[:-1])])
        below = setting.cheaper.variations[-2:] if setting.cheaper else [{}]
        yield replace(setting, trial=GeometricSeries([*below, setting.refined(1.0)]))

    def _shape(self, rest: Rest) -> tuple[int, ...]:
        return rest.lattice.mesh_shape(self.nk) if self.nk else rest.usual_mesh()

    def _examiner(self, rest: Rest) -> Callable[..., Examined]:
        return partial(rest.examined, uniform=bool(self.uniform), unpaired=self.pairing is False)

    def known_faults(self, run: EarlierRun) -> list[str]:
        model = stored_model(run)
        if not isinstance(model, BandModel) or not isinstance(model.interaction, Coulomb):
            return []
        if not self.self_consistent or not self.nk:
            return []
        try:
            return model.interaction.known_faults(model.bands, self.nk)
        except SpecError:  # its files are gone
            return []

    def frequency_bound_keys(self, model: Fermionic) -> list[str]:
        is_bound = self.order == 8 or isinstance(self.nk, tuple)
        return ["solver.nk", "solver.dt"] if is_bound else []

    def spurious_drude(self, model: Fermionic) -> SpuriousDrude | None:
        if self.pairing:  # a condensate's response to a constant vector potential is real
            return None
        return SpuriousDrude("solver.nk", is_insulator=not getattr(model, "temperature", None))

    def ground_state(self, model: Fermionic) -> GroundState:
        if not isinstance(model, Interacting):
            raise SpecError(
                f'model.kind = "{model.kind}": its bands count as dressed already, so there is no '
                'ground state to find. `nrf plan` prints their gap; or use "many-body".'
            )
        rest = self._rest(model)
        state, warnings = self._examiner(rest)(self._shape(rest))
        return replace(described(model, state), warnings=warnings)


def _current_problems(model: BandModel) -> list[str]:
    if not model.bands.has_dipoles:
        return []
    return [
        f"model.observables.{letter}: in a mean field, nrf has the current of an operator only "
        'if the field couples through the centres. Set model.position = "centres"; or, with no '
        'interaction, use solver.kind = "bloch".'
        for letter in model.current_letters.removeprefix(model.field_letters)
    ]


def _long_step(needs: Needs, top: float) -> float:
    """Return the step of order 8. Lines far above the frequencies asked for need not be exact."""
    seen = min(top, needs.reach + 10 * needs.broadening)
    seen = seen if needs.broadening and not needs.pump else top
    shift = needs.error * min(1.0, needs.linewidth / seen) / needs.order
    return float(
        min(
            (shift / _ERROR_OF_ORDER_8) ** (1 / 8) / seen,
            min((needs.error / _ERROR_OF_ORDER_8) ** (1 / 8), 3.0) / needs.fastest,
        )
    )


def _coarser(shape: tuple[int, ...], rest: Rest) -> tuple[int, ...] | None:
    """Return the mesh whose refinement is this one, unless the interaction would wrap round it."""
    meshes = coarser_meshes(shape, rest.lattice)
    if not meshes:
        return None
    counts = tuple(next(m for m in range(n, 0, -1) if _key((m,)) == m) for n in meshes[-1])
    return counts if all(map(ge, counts, rest.least_mesh)) else None


def _key(shape: tuple[int, ...]) -> MeshKey:
    """Return a mesh that is at least as fine, even so that it holds q = π, and quick for FFTs."""
    from scipy.fft import next_fast_len

    counts = tuple(1 if n == 1 else 2 * next_fast_len((n + 1) // 2) for n in shape)
    return counts if len(counts) > 1 else counts[0]
