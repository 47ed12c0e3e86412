"""`itebd`: whether it reduces a chain or evolves it by gates, and the defaults of each."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import Literal, Self

from nrf.core.closed import ReducedLevels
from nrf.core.formula import Formula, Query
from nrf.core.messages import refuse
from nrf.core.numbers import rounded_down
from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Evolution, Profile
from nrf.core.releases import EarlierRun
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.setting import Changes, Declared, Setting, WeightedSum
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.protocols.base import Protocol
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Request
from nrf.solvers.base import Evolver, GroundState
from nrf.solvers.mps.keys import GATE_KEYS, ChainKeys, site_states
from nrf.solvers.mps.pulses import suited_to_truncation
from nrf.solvers.mps.reduction.sizes import HIGHEST_ORDER
from nrf.solvers.reduced import LevelsEvolver, levels_step
from nrf.solvers.reducing import ROUND_OFF_OF_LEVELS, least_width, letters_of
from nrf.solvers.resources import read
from nrf.solvers.stored_model import stored_model

_MAX_TRUNCATION = 0.05
_FLOOR = 1e-8
_LOW_FLOOR = 1e-14
_EFFORT = 16.0  # the error of a truncation follows no law


class Itebd(ChainKeys):
    """An infinite chain or ladder as a matrix product state. It needs TeNPy, for the ground state.

    Args:
        bond_dim: D; for gates by default 8d² for d states on a site, and at most 128. Of a reduced
            chain it is that of the ground state alone: 16 for spin ½, and 64 for electrons.
        reduce: whether to project on the few levels that weak fields reach, in place of applying
            gates. It is the default through second order, with no pump, amplitudes or key of gates;
            but not for the evolution of a linear current.
        reduce_basis: how many states of a bond may hold an excitation to its left.
        reduce_reach: the number of rounds, in each of which the excitations can part further.
        reduce_width: the least linewidth for which the levels serve; by default `response.eta`, or
            the window's.
        reduce_letters: the fields and observables for which they serve; by default the response's.
        trotter_order: of the gates, 2 or 4; by default the cheaper one for the error.
        max_truncation: gates that discard more weight than this fail; 0.05 by default.
        schmidt_floor: gates discard smaller Schmidt values even below `bond_dim`; 1e-8 by
            default, and from third order on 1e-14, which takes a slower decomposition.
        period: the state repeats after a multiple of so many cells; give it for an order that
            is longer than the search tries.
        checkpoint: the seconds after which an evolution or a reduction saves where it is; 600 by
            default.
        dt: the Trotter step, or the longest step of the levels.

    >>> Itebd(bond_dim=64, trotter_order=4).order
    4
    """

    kind = "itebd"
    evolves = Interacting
    incidental = ChainKeys.incidental | {"max_truncation", "checkpoint"}
    evolution_keys = ChainKeys.evolution_keys | set(GATE_KEYS)

    @property
    def order(self) -> int:
        return 4 if self.reduce else self.trotter_order or 2

    def profile(self, model: Interacting) -> Profile:
        self._bond_dim(model)  # which refuses one that is too large
        if self._may_reduce:
            return Profile(
                model.scales(),
                tangents_from=1,
                arithmetics=[Arithmetic(Noise(absolute=300 * Plain.rounding))],
                prefers_tangents=True,
                takes_kicks=model.hamiltonian.is_linear,
                effort=_EFFORT,
            )
        return Profile(
            model.scales(),
            arithmetics=[Arithmetic(Noise(absolute=1e-12))],
            takes_kicks=self._chain(model).takes_kicks,
            evolution=Evolution.TRUNCATED,
            effort=_EFFORT,
        )

    def suggestions(self, model: Interacting, protocol: Protocol, request: Request) -> Changes:
        """Reduce the chain for this request where that can be done, or suit the pulses to gates."""
        if not self._may_reduce:
            return self._suited_to_gates(model, protocol, request)
        reducing = self._reducing(model, protocol.first_guess(request, self.profile(model)))
        if reducing:
            return self.changes_to(reducing)
        if request.pulse.is_tangent:
            request = request.with_keys({"pulse.difference": "central"})
        plain = replace(self, reduce=False)
        return self.changes_to(plain) | plain._suited_to_gates(model, protocol, request)

    def _reducing(self, model: Interacting, guess: FirstGuess) -> Self | None:
        """Return this with the keys of a reduction, unless gates are to serve."""
        needs = guess.needs
        letters = letters_of(model, guess.request.components)
        width = least_width(guess)
        problems = list(self._reduction_problems(needs.order, letters, width, bool(needs.pump)))
        if not (problems or needs.tangent):
            cause = "the levels hold only derivatives, and [pulse] asks for finite fields"
            problems.append(self._reduction_problem("reduce", cause))
        # Gates reach the same error in about the same time here.
        is_linear_current = needs.order == 1 and not model.hamiltonian.is_linear
        if self._is_asked_to_reduce:
            refuse(problems)
        elif problems or is_linear_current:
            return None
        tolerance = guess.request.response.tolerance
        return self._with_sizes(model, needs.order, width, tolerance)._serving(width, letters)

    def _suited_to_gates(self, model: Interacting, protocol: Protocol, request: Request) -> Changes:
        def step_for(needs: Needs, longest_step: float) -> Changes:
            order, dt = self._splitting(model, needs, longest_step)
            return {"solver.trotter_order": order, "solver.dt": self.dt or rounded_down(dt)}

        guess_for = partial(protocol.first_guess, profile=self.profile(model))
        # 1 for the Hubbard chain at D = 128. Two species need the square of the D of one.
        coarseness = max(128 / self._bond_dim(model) ** (4 / site_states(model)), 0.02)
        return suited_to_truncation(request, guess_for, step_for, coarseness)

    def _splitting(
        self, model: Interacting, needs: Needs, longest_step: float = inf
    ) -> tuple[Literal[2, 4], float]:
        """Return the cheaper order, with a step that shifts lines by little of their width."""
        top = model.scales().top
        steps = {}
        for order, constant in ((2, 2.5e-3), (4, 1e-4)):
            radians = (needs.error / (constant * max(1.0, top / needs.linewidth))) ** (1 / order)
            steps[order] = min(min(radians, 1.0) / top, longest_step)
        cheaper: Literal[2, 4] = self.trotter_order or (2 if 3 * steps[2] > steps[4] else 4)
        return cheaper, steps[cheaper]

    def with_defaults(self, model: Interacting, needs: Needs) -> Self:
        if self.reduce:
            return replace(self, dt=self.dt or levels_step(needs))
        order, dt = self._splitting(model, needs)
        # The product of three weak fields lies below the usual floor. Kicks are strong.
        is_faint = needs.order > 2 and not needs.kicks
        return replace(
            self,
            dt=self.dt or dt,
            bond_dim=self._bond_dim(model),
            trotter_order=order,
            schmidt_floor=self.schmidt_floor or (_LOW_FLOOR if is_faint else None),
            max_truncation=self.max_truncation or _MAX_TRUNCATION,
        )

    def has_step(self, needs: Needs) -> bool:
        return not (self.reduce and needs.kicks)

    def settings(self, model: Interacting, needs: Needs) -> Iterator[Declared]:
        if self.reduce:
            yield ROUND_OFF_OF_LEVELS
            yield from self._reduction(model).settings()
            return
        bond_dim = self._bond_dim(model)
        yield Setting.resolution("solver.schmidt_floor", min(self.schmidt_floor or 1, _LOW_FLOOR))
        setting = Setting.resolution("solver.bond_dim", 2 * bond_dim)
        # The error falls only as a low power of D, so the move from D/2 is about what is left.
        yield replace(setting, cheaper=WeightedSum.against({setting.key: bond_dim // 2}))

    def build(self, model: Interacting, dt: float) -> Evolver:
        if self.reduce:
            observed = self._reduction(model).components
            return LevelsEvolver(self._levels(model), model.hamiltonian.components, observed, dt)

        from nrf.solvers.mps.evolver import ChainEvolver  # loads SciPy

        return ChainEvolver(
            self._chain(model),
            self._ground_name(model),
            self._bond_dim(model),
            self.schmidt_floor or _FLOOR,
            self.order,
            dt,
            self.max_truncation or _MAX_TRUNCATION,
            self._checkpoint,
        )

    def formula(self, model: Interacting) -> Formula:
        from nrf.formulas.reduced import reduced_formula

        return reduced_formula(partial(self._levels_for, model), HIGHEST_ORDER)

    def _levels_for(self, model: Interacting, query: Query) -> ReducedLevels:
        """Return the levels for a query. To compare with gates, they take a first guess."""
        order = len(query.omegas)
        width = query.broadening.width((0,), order)
        letters = letters_of(model, query.components)
        solver = self._without_gates()
        refuse(solver._reduction_problems(order, letters, width))
        solver = solver._with_sizes(model, order, width, query.tolerance)
        return solver._serving(width, letters)._levels(model)

    def for_formula(self, model: Interacting, needs: Callable[[Scales], Needs]) -> Self:
        if self.reduce is False:
            raise SpecError(
                "solver.reduce = false: perturbation theory has to reduce an infinite chain. "
                "Remove the key, or use `nrf run`."
            )
        needed = needs(model.scales())
        solver = self._without_gates()
        return solver._with_sizes(model, needed.order, needed.broadening, 4 * needed.error)

    def formula_settings(self, model: Interacting) -> Iterator[Declared]:
        yield from self._reduction(model).settings()

    def ground_state(self, model: Interacting) -> GroundState:
        from nrf.solvers.mps.ground import find_ground

        return find_ground(self._chain(model), self._bond_dim(model)).description()

    def known_faults(self, run: EarlierRun) -> list[str]:
        """Test the stored ground state. A new search might end in another, so it must be there."""
        from nrf.solvers.mps.ground import Ground, lower_energy
        from nrf.solvers.mps.orientation import is_tilted

        model = stored_model(run)
        if not isinstance(model, Interacting) or not any(run.folder.glob("traces/*.h5")):
            return []
        arrays = read(run.folder / "solver" / f"{self._ground_name(model)}.npz")
        if arrays is None:
            return [
                "could miss a chain's ground state, and the one that it took is lost from solver/"
            ]
        ground = Ground.of(arrays, self._chain(model))
        lower = lower_energy(ground, self._bond_dim(model))
        if lower is not None:
            return [
                f"missed the ground state: it started from an energy of "
                f"{ground.description().energy:.5g} a site, and another state has {lower:.5g}"
            ]
        if is_tilted(ground.chain, ground.mps):
            return ["left the moment of the ground state in an arbitrary direction"]
        return []

    def noise_fix(self, model: Interacting) -> str:
        return "" if self.reduce else "raise solver.bond_dim, since the noise is truncation"
