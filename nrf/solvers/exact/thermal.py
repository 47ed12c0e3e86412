"""Whether a thermal cluster is summed exactly or sampled, by the counted cost of each.

They are compared at equal error. The statistical error of thermal pure states is at best
1/√(samples × states), which holds where every state is populated. No study raises the samples
without bound, so neither does the comparison: it never makes a run dearer by more than that factor.
"""

from collections.abc import Callable
from dataclasses import replace

from nrf.protocols.guess import FirstGuess
from nrf.solvers.exact.cluster import MOST_DIAGONALISED, Cluster, Reduction
from nrf.solvers.exact.evolver import stage_seconds
from nrf.solvers.lindblad.pure import free_seconds, node_seconds
from nrf.solvers.resources import memory_problems

_MOST_RAISED = 16  # times the usual samples
_STAGES_PER_RADIAN = 5  # of the fastest frequency, by Magnus steps
_NODES_PER_RADIAN = 4  # likewise, by Radau's


def default_samples(
    summed: Cluster,
    reduction: Reduction | None,
    tolerance: float,
    evolving: Callable[[Cluster], float] = lambda cluster: 0.0,
) -> int:
    """Return the thermal pure states to begin with; or 0, if the exact sum is cheaper.

    A seed asks for them. `evolving` gives the seconds that a cluster takes beyond its starts.
    """
    usual = 8 if max(summed.counts.values()) < 2**16 else 2
    is_too_large = summed.states > MOST_DIAGONALISED
    if summed.seed or is_too_large or memory_problems("", 0, summed.memory(reduction)):
        return usual
    needed = round(1 / (tolerance**2 * sum(summed.counts.values())))
    sampled = replace(summed, samples=min(max(usual, needed), _MOST_RAISED * usual))
    exact_seconds = summed.search_seconds() + evolving(summed)
    if reduction:
        exact_seconds += summed.reduction_seconds(reduction)
    return 0 if exact_seconds <= sampled.search_seconds() + evolving(sampled) else usual


def derivative_seconds(guess: FirstGuess, reduces: bool, cluster: Cluster) -> float:
    """Return about what one derivative of a trace takes. Thermal pure states are never reduced."""
    needs = guess.needs
    radians = (guess.stop - guess.start) * needs.fastest
    orders: int = 2**needs.order
    if cluster.samples or not reduces:
        stages = radians * (1 if needs.kicks else _STAGES_PER_RADIAN)
        return orders * cluster.evolved * stages * stage_seconds(cluster.states, cluster.elements)
    nodes = 1 if needs.kicks else _NODES_PER_RADIAN * radians
    sectors = cluster.evolved / cluster.states
    if needs.order == 1:
        return sectors * nodes * free_seconds(cluster.states)
    stepping = cluster.evolved * nodes * node_seconds(cluster.states, orders)
    return stepping + sectors * radians * free_seconds(cluster.states)
