"""The formula of `exact`: which levels serve a query, and the setting that limits its accuracy."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import Self

from nrf.core.closed import ReducedLevels
from nrf.core.formula import Formula, Query
from nrf.core.messages import refuse, shown
from nrf.core.numbers import rounded_down
from nrf.core.scales import Needs, Scales
from nrf.core.setting import Declared, Setting, Untested, WeightedSum
from nrf.errors import SpecError
from nrf.models.many_body.base import Interacting
from nrf.solvers.exact.cluster import MOST_DIAGONALISED, Cluster
from nrf.solvers.exact.reduced import ReducedEvolver
from nrf.solvers.exact.reduction_keys import (
    COARSEST_CUTOFF,
    FINEST_CUTOFF,
    HIGHEST_ORDER,
    ReductionKeys,
    first_cutoff,
)
from nrf.solvers.reducing import letters_of
from nrf.solvers.resources import memory_problems

_CUTOFF_STEP = 5.0


class ClusterFormula(ReductionKeys):
    """The part of `Exact` that perturbation theory reads."""

    def formula(self, model: Interacting) -> Formula:
        from nrf.formulas.reduced import reduced_formula

        return reduced_formula(partial(self._levels_for, model))

    def _levels_for(self, model: Interacting, query: Query) -> ReducedLevels:
        """Return every level of a small or a thermal cluster, and a reduction of any other."""
        order = len(query.omegas)
        width = query.broadening.width((0,), order)
        letters = letters_of(model, query.components)
        solver = replace(self, samples=None, seed=0) if model.temperature else self
        solver = solver._reducing(min(order, HIGHEST_ORDER), width, query.tolerance / 100, letters)
        cluster = solver._cluster(model)
        is_asked = self.reduce is False and cluster.states <= MOST_DIAGONALISED
        if is_asked or order > HIGHEST_ORDER or self._is_small(model) or not cluster.is_truncated:
            solver = replace(solver, reduce_letters=solver._with_letters(letters))
            cluster = replace(solver._cluster(model), is_whole=True)
            refuse(self._whole_problems(cluster))
        else:
            refuse(self._reduction_problems(order, letters, width))
        reduction = solver._reduction(model)
        assert reduction
        refuse(memory_problems(*self._size, cluster.memory(reduction)))
        start_name, reduced_name = solver._stored_names(model, cluster)
        scales = model.scales()
        return ReducedEvolver(cluster, scales, start_name, inf, reduction, reduced_name).levels()

    def _with_letters(self, letters: str) -> str:
        return "".join(sorted({*letters, *(self.reduce_letters or "")}))

    def _whole_problems(self, cluster: Cluster) -> list[str]:
        if cluster.states <= MOST_DIAGONALISED:
            return []
        key, value = self._size
        when = "at a temperature" if cluster.hamiltonian.temperature else "at this order"
        return [
            f"{key} = {shown(value)}: {when}, perturbation theory needs every eigenstate. A sector "
            f"has {cluster.states:,.0f}, and the limit is {MOST_DIAGONALISED:,}. Use a smaller "
            "cluster, or `nrf run` and `nrf check`."
        ]

    def for_formula(self, model: Interacting, needs: Callable[[Scales], Needs]) -> Self:
        can_diagonalise = self._widest_cluster(model).states <= MOST_DIAGONALISED
        if self.reduce is False and not can_diagonalise:
            raise SpecError(
                "solver.reduce = false: a sector of this cluster is too large to diagonalise, so "
                "perturbation theory has to reduce it. Remove the key, or use `nrf run`."
            )
        if self.reduce_cutoff or not self._formula_truncates(model):
            return self
        needed = needs(model.scales())
        is_too_fine = needed.error < FINEST_CUTOFF and not self._is_asked_to_reduce
        if is_too_fine and can_diagonalise:
            return replace(self, reduce=False)
        return replace(self, reduce_cutoff=max(FINEST_CUTOFF, rounded_down(first_cutoff(needed))))

    def _widest_cluster(self, model: Interacting) -> Cluster:
        """Return it for any fields. Those of a query may conserve Sᶻ, which `sz` needs."""
        return replace(self, sz=None)._cluster(model)

    def _formula_truncates(self, model: Interacting) -> bool:
        if self.reduce is False or self._is_small(model):
            return False
        return self._widest_cluster(model).is_truncated

    def formula_settings(self, model: Interacting) -> Iterator[Declared]:
        if self.reduce_cutoff and self._formula_truncates(model):
            yield _cutoff_setting(self.reduce_cutoff)
        for size in self._sizes(self._widest_cluster(model)):
            yield Untested(size.key, "it chooses the system.")


def _cutoff_setting(cutoff: float) -> Setting:
    """Return the setting by which the study goes through cutoffs that are a step apart.

    A step cuts the error unevenly, so it is taken only to halve it.
    """
    key = "solver.reduce_cutoff"
    finer, coarser = (float(f"{cutoff * _CUTOFF_STEP**n:.12g}") for n in (-1, 1))
    finer = max(finer, FINEST_CUTOFF)
    cheaper = WeightedSum.against({key: coarser}) if coarser <= COARSEST_CUTOFF else None
    if finer > cutoff / 2:
        return Setting(key, "too coarse", cheaper)
    trial = WeightedSum.against({key: finer}, 0.5)
    return Setting(key, "too coarse", trial, lambda fraction: {key: finer}, cheaper=cheaper)
