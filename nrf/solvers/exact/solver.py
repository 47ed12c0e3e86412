"""`exact`: its defaults, and whether and how far it reduces a cluster."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

from nrf.core.messages import refuse
from nrf.core.numbers import rounded_down
from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Profile
from nrf.core.scales import Needs, Noise
from nrf.core.setting import Changes, Declared, Setting, WeightedSum
from nrf.models.many_body.base import Interacting
from nrf.protocols.base import Protocol
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import USUAL_TOLERANCE, Request
from nrf.solvers.base import Evolver, GroundState
from nrf.solvers.exact.cluster import MOST_DIAGONALISED, Reduction
from nrf.solvers.exact.evolver import ClusterEvolver
from nrf.solvers.exact.formula import ClusterFormula
from nrf.solvers.exact.reduced import ReducedEvolver
from nrf.solvers.exact.reduction_keys import FINEST_CUTOFF, first_cutoff
from nrf.solvers.exact.thermal import default_samples, derivative_seconds
from nrf.solvers.reduced import levels_step
from nrf.solvers.reducing import ROUND_OFF_OF_LEVELS, least_width, letters_of
from nrf.solvers.resources import memory_problems
from nrf.solvers.runge_kutta import rk4_step

_MOST_LEVELS_BY_DEFAULT = 3000
_HIGHEST_ORDER_BY_DEFAULT = 3


class Exact(ClusterFormula):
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
    evolution_keys = ClusterFormula.evolution_keys | {"samples", "seed"}
    order = 4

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

    def _with_reduction(self, model: Interacting, guess: FirstGuess) -> Self:
        needs = guess.needs
        letters = letters_of(model, guess.request.components)
        width = least_width(guess)
        problems = list(self._reduction_problems(needs.order, letters, width, bool(needs.pump)))
        is_asked = self._is_asked_to_reduce
        is_usual = needs.tangent and needs.order <= _HIGHEST_ORDER_BY_DEFAULT
        if is_asked:
            refuse(problems)
        elif self.reduce is False or problems or not is_usual:
            return self
        reducing = self._reducing(needs.order, width, first_cutoff(needs), letters)
        return reducing if is_asked or reducing._has_few_levels(model) else self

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
            return levels_step(needs)
        if needs.tangent:  # ψ passes through several excitations, whose phases must be right too
            return rk4_step(needs, model.scales().top * (1 + needs.order // 2), sensitivity=1.0)
        if needs.kicks:
            return 4 / needs.fastest  # longer than any sample
        # A static H is exact, so only the drive errs, by about (ω·dt)⁴/720 at each interaction.
        return float((200 * needs.error / needs.order) ** 0.25 / needs.fastest)

    def has_step(self, needs: Needs) -> bool:
        return not needs.kicks or (needs.tangent and not self.reduce)

    def serves(self, fresh: Self) -> bool:
        is_as_fine = (self.reduce_cutoff or 0.0) <= 2 * (fresh.reduce_cutoff or 0.0)
        return is_as_fine and super().serves(fresh)

    def settings(self, model: Interacting, needs: Needs) -> Iterator[Declared]:
        cluster = self._cluster(model)
        reduction = self._reduction(model)
        yield from self._sampling()
        if reduction and cluster.is_truncated:
            yield _cutoff_setting(reduction)
        if reduction and needs.tangent:
            yield ROUND_OFF_OF_LEVELS
        yield from self._sizes(cluster)

    def build(self, model: Interacting, dt: float) -> Evolver:
        cluster = self._cluster(model)
        reduction = self._reduction(model)
        refuse(self._size_problems(cluster, cluster.memory(reduction)))
        start_name, reduced_name = self._stored_names(model, cluster)
        if reduction is None:
            return ClusterEvolver(cluster, model.scales(), start_name, dt)
        return ReducedEvolver(cluster, model.scales(), start_name, dt, reduction, reduced_name)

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


def _cutoff_setting(reduction: Reduction) -> Setting:
    """Return the setting that keeps more levels. Fewer levels bound its error too."""
    key = "solver.reduce_cutoff"
    coarser = WeightedSum.against({key: rounded_down(3 * reduction.cutoff)})
    if reduction.cutoff < 3 * FINEST_CUTOFF:
        return Setting(key, "too coarse", coarser)
    finer = rounded_down(reduction.cutoff / (10 if reduction.order % 2 else 30))
    return replace(Setting.resolution(key, max(finer, FINEST_CUTOFF)), cheaper=coarser)
