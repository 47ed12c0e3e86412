"""`exact`: its defaults, and whether and how far it reduces a cluster."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import exp
from typing import Annotated, Self

from pydantic import Field

from nrf.core.formula import Formula
from nrf.core.messages import refuse, shown
from nrf.core.numbers import rounded_down
from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Profile
from nrf.core.scales import Needs, Noise
from nrf.core.setting import Changes, Declared, Role, Setting, Untested, WeightedSum
from nrf.core.values import Count, Finite, Flag, Positive
from nrf.models.many_body.base import Interacting
from nrf.protocols.base import Protocol
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import USUAL_TOLERANCE, Request
from nrf.solvers.base import Evolver, GroundState
from nrf.solvers.exact.cluster import MOST_DIAGONALISED, Cluster, Reduction
from nrf.solvers.exact.evolver import ClusterEvolver
from nrf.solvers.exact.keys import ClusterKeys
from nrf.solvers.exact.reduced import ReducedEvolver
from nrf.solvers.exact.thermal import default_samples, derivative_seconds
from nrf.solvers.lindblad.solver import radau_step
from nrf.solvers.resources import memory_problems, naming_keys, stored_name
from nrf.solvers.runge_kutta import rk4_step

_FINEST_CUTOFF = 1e-6
_MOST_LEVELS_BY_DEFAULT = 3000
_HIGHEST_ORDER = 6
_HIGHEST_ORDER_BY_DEFAULT = 3
_REDUCTION_KEYS = ("reduce_order", "reduce_width", "reduce_cutoff", "reduce_letters")


class Exact(ClusterKeys):
    """A periodic cluster, in the sectors of its momentum and charges.

    Args:
        cells: a count for each lattice vector, or the edges of a supercell as rows.
        sites: for a chain, the size of the ring in place of `cells`.
        twists: averages over the boundary phases 2πm/twists; one count, or one for each edge.
        state: of degenerate ground states, "+x" takes that in which the observable x is largest,
            and "-x" the opposite. By default χ is the mean over them all.
        momentum: seeks the ground state only at this momentum, in reciprocal vectors.
        sz: seeks it only at this total Sᶻ. At a temperature, it confines the ensemble.
        samples: at a temperature, how many thermal pure states. With 0 the sum over eigenstates is
            exact, as it is by default wherever that is cheaper at the tolerance.
        seed: of the random numbers of those states.
        reduce: whether to project on the few levels that weak fields reach. It is the default
            with tangent equations through third order, and no pump or `samples`.
        reduce_order: the highest order for which those levels serve; by default the response's.
        reduce_width: the least linewidth for which they serve; by default `response.eta`, or the
            window's.
        reduce_letters: the fields and observables for which they serve; by default the response's.
        reduce_cutoff: the part of the first-order states that may be lost.
        dt: the longest step.

    >>> dimer = nrf.models.SpinChain(coupling=(0.5, 0.5, 0.5))
    >>> round(Exact(sites=2).ground_state(dimer).energy, 6)
    -0.375
    """

    kind = "exact"
    evolves = Interacting
    evolution_keys = ClusterKeys.evolution_keys | {"samples", "seed"}
    order = 4

    reduce: Flag | None = None
    reduce_order: Annotated[Count, Field(le=_HIGHEST_ORDER)] | None = None
    reduce_width: Positive | None = None
    reduce_cutoff: Annotated[Finite, Field(ge=_FINEST_CUTOFF, le=0.2)] | None = None
    reduce_letters: Annotated[str, Field(pattern=r"^[A-Za-z]+$")] | None = None

    def problems(self) -> list[str]:
        return super().problems() + [
            f"solver.{key} = {shown(getattr(self, key))}: solver.reduce = false would ignore this. "
            "Remove one of the two keys."
            for key in _REDUCTION_KEYS
            if self.reduce is False and getattr(self, key)
        ]

    @property
    def _letters(self) -> str | None:
        return self.reduce_letters

    def profile(self, model: Interacting) -> Profile:
        reduces = self.reduce is not False and not self.samples
        return Profile(
            model.scales(),
            tangents_from=1 if reduces else 3,
            arithmetics=[Arithmetic(Noise(absolute=300 * Plain.rounding))],
            prefers_tangents=reduces,
            takes_kicks=model.hamiltonian.is_linear,
        )

    def suggestions(self, model: Interacting, protocol: Protocol, request: Request) -> Changes:
        """Reduce the cluster for this request, or sample it, if that is asked for or pays."""
        guess = protocol.first_guess(request, self.profile(model))
        if not self._may_sample(model):
            return self.changes_to(self._with_reduction(model, guess))
        summing = replace(self, samples=0)._with_reduction(model, guess)
        cluster = summing._cluster(model)
        reduction = summing._reduction(model)
        if self._is_asked_to_reduce and cluster.states <= MOST_DIAGONALISED:
            return self.changes_to(summing)
        evolving = partial(derivative_seconds, guess, reduction is not None)
        samples = default_samples(cluster, reduction, request.response.tolerance, evolving)
        if not samples:
            return self.changes_to(summing)
        return self.changes_to(replace(self, samples=samples)._with_reduction(model, guess))

    @property
    def _is_asked_to_reduce(self) -> bool:
        return bool(self.reduce or any(getattr(self, key) for key in _REDUCTION_KEYS))

    def _with_reduction(self, model: Interacting, guess: FirstGuess) -> Self:
        needs = guess.needs
        numbers = {number for component in guess.request.components for number in component}
        letters = "".join(model.field_letters[number] for number in sorted(numbers))
        # Over a wait that nothing damps, the states must last as they do within a lifetime.
        width = 1 / (1 / needs.linewidth + guess.longest_waiting)
        problems = list(self._reduction_problems(needs, letters, width))
        is_asked = self._is_asked_to_reduce
        is_usual = needs.tangent and needs.order <= _HIGHEST_ORDER_BY_DEFAULT
        if is_asked:
            refuse(problems)
        elif self.reduce is False or problems or not is_usual:
            return self
        # χ is often small beside the terms that cancel in it.
        cutoff = (needs.error if needs.order > 2 else exp(-needs.memory)) / 10
        reducing = replace(
            self,
            reduce=True,
            reduce_order=self.reduce_order or needs.order,
            reduce_width=self.reduce_width or rounded_down(width),
            reduce_cutoff=self.reduce_cutoff or max(_FINEST_CUTOFF, rounded_down(cutoff)),
            reduce_letters=self.reduce_letters or letters,
        )
        return reducing if is_asked or reducing._has_few_levels(model) else self

    def _reduction_problems(self, needs: Needs, letters: str, width: float) -> Iterator[str]:
        def problem(key: str, cause: str) -> str:
            return f"solver.{key} = {shown(getattr(self, key) or True)}: {cause}. Remove it."

        if needs.pump:
            yield problem("reduce", "a pump takes the cluster far from its start")
        if self.samples:
            yield problem(
                "reduce", "thermal pure states are not stationary; that needs samples = 0"
            )
        if not set(letters) <= set(self.reduce_letters or letters):
            yield problem("reduce_letters", f"response.components need {letters}")
        if needs.order > (self.reduce_order or _HIGHEST_ORDER):
            key = "reduce_order" if self.reduce_order else "reduce"
            yield problem(key, f"order {needs.order} is too high")
        if self.reduce_width and self.reduce_width > 2 * width:
            cause = f"the lines are as narrow as {width:.2g}, and would be lost"
            yield problem("reduce_width", cause)

    def _has_few_levels(self, model: Interacting) -> bool:
        """Whether its reduction is small enough to be the default."""
        cluster = self._cluster(model)
        reduction = self._reduction(model)
        assert reduction
        if cluster.levels(reduction) > _MOST_LEVELS_BY_DEFAULT and not model.temperature:
            return False
        return not memory_problems("", 0, cluster.memory(reduction))

    def with_defaults(self, model: Interacting, needs: Needs) -> Self:
        return replace(self, dt=self.dt or self._step(model, needs))

    def _step(self, model: Interacting, needs: Needs) -> float:
        if needs.tangent and self.reduce:
            return radau_step(needs, max(needs.unrotated, needs.fastest / 4))
        if needs.tangent:  # ψ passes through several excitations, whose phases must be right too
            return rk4_step(needs, model.scales().top * (1 + needs.order // 2), sensitivity=1.0)
        if needs.kicks:
            return 4 / needs.fastest  # longer than any sample
        # A static H is exact, so only the drive errs, by about (ω·dt)⁴/720 at each interaction.
        return float((200 * needs.error / needs.order) ** 0.25 / needs.fastest)

    def has_step(self, needs: Needs) -> bool:
        return not needs.kicks or (needs.tangent and not self.reduce)

    def serves(self, fresh: Self) -> bool:
        if not self.reduce:
            return True
        return (
            set(self.reduce_letters or "") >= set(fresh.reduce_letters or "")
            and (self.reduce_width or 0.0) <= 1.25 * (fresh.reduce_width or 0.0)
            and (self.reduce_cutoff or 0.0) <= 2 * (fresh.reduce_cutoff or 0.0)
        )

    def settings(self, model: Interacting, needs: Needs) -> Iterator[Declared]:
        cluster = self._cluster(model)
        reduction = self._reduction(model)
        yield from self._sampling()
        if reduction and cluster.is_truncated:
            yield _cutoff_setting(reduction)
        if reduction and needs.tangent:
            # Every trial evolves the same levels, and so rounds alike.
            yield Setting("solver", "noise or round-off", trial=None, role=Role.NOISE)
        yield from self._sizes(cluster)

    def formula_settings(self, model: Interacting) -> Iterator[Declared]:
        for size in self._sizes(self._cluster(model)):
            yield Untested(size.key, "it chooses the system.")

    def build(self, model: Interacting, dt: float) -> Evolver:
        cluster, reduction = self._checked(model)
        keys = naming_keys(replace(self, dt=None))
        # The letters decide which charges are conserved, and so the basis.
        basis = {"spins": [*cluster.counts], **{k: v for k, v in keys.items() if "reduce" not in k}}
        given = cluster, model.scales(), stored_name("start", model, basis), dt
        if reduction is None:
            return ClusterEvolver(*given)
        return ReducedEvolver(*given, reduction, stored_name("reduced", model, keys))

    def formula(self, model: Interacting) -> Formula:
        from nrf.formulas.clusters import cluster_chi

        cluster = self._cluster(model)
        refuse(
            f"solver.{key} = {shown(value)}: the sum over states takes every ground state. Remove "
            "it, or use `nrf check`."
            for key in ("state", "momentum", "sz")
            if (value := getattr(self, key)) is not None
        )
        chi = partial(cluster_chi, model.hamiltonian, cluster.supercell, cluster.twists)
        return Formula(chi, damping=0.0, disturbed=partial(chi, disturbed=True))

    def ground_state(self, model: Interacting) -> GroundState:
        from nrf.solvers.exact.description import description  # loads numba

        starts_only = Reduction(0, 1.0, 0.1, ())
        cluster = self._cluster(model)
        if self._may_sample(model):
            cluster = replace(
                cluster, samples=default_samples(cluster, starts_only, USUAL_TOLERANCE)
            )
        refuse(self._size_problems(cluster, cluster.memory(starts_only)))
        return description(cluster)

    def _reduction(self, model: Interacting) -> Reduction | None:
        if not (self.reduce_order and self.reduce_width and self.reduce_cutoff and self.reduce):
            return None
        letters = self._components(
            model, self.reduce_letters or model.field_letters, "reduce_letters"
        )
        return Reduction(self.reduce_order, self.reduce_width, self.reduce_cutoff, letters)

    def _checked(self, model: Interacting) -> tuple[Cluster, Reduction | None]:
        cluster, reduction = self._cluster(model), self._reduction(model)
        refuse(self._size_problems(cluster, cluster.memory(reduction)))
        return cluster, reduction


def _cutoff_setting(reduction: Reduction) -> Setting:
    """Return the setting that keeps more levels. Fewer levels bound its error too."""
    key = "solver.reduce_cutoff"
    coarser = WeightedSum.against({key: rounded_down(3 * reduction.cutoff)})
    if reduction.cutoff < 3 * _FINEST_CUTOFF:
        return Setting(key, "too coarse", coarser)
    finer = rounded_down(reduction.cutoff / (10 if reduction.order % 2 else 30))
    return replace(Setting.resolution(key, max(finer, _FINEST_CUTOFF)), cheaper=coarser)
