"""Tangent equations: solvers that propagate the derivatives by the pulses' amplitudes themselves.

The state is a truncated power series in those amplitudes, about equilibrium. Nothing is
subtracted, so no digits are lost at high order and there is no amplitude to choose.
"""

from collections import Counter
from importlib import import_module
from math import prod

from nrf.errors import SpecError
from nrf.solvers.base import Solver
from nrf.spec import limits
from nrf.spec.schema import Spec

_DEFAULT_FROM_ORDER = {"bloch": 2, "ode": 6, "hartree-fock": 3, "exact": 3}
"""For each solver that has them, the order from which they are the default: faster, or the
only way to the tolerance."""

_OF_DIFFERENCES = ("pulse.f0", "pulse.epsilon", "solver.dt", "solver.precision", "solver.expansion")


def choose_difference(spec: Spec) -> str:
    """Return `pulse.difference`. A spec that tunes finite differences gets those."""
    kind, order, given = spec.solver.kind, spec.response.order, spec.flat()
    chosen = spec.pulse.difference
    if chosen is None:
        plain = spec.pump is None and spec.response.protocol == "sweep"
        plain = plain and not any(key in given for key in _OF_DIFFERENCES)
        chosen = (
            "tangent" if plain and order >= _DEFAULT_FROM_ORDER.get(kind, order + 1) else "central"
        )
    if chosen != "tangent" and order > limits.DIFFERENCED_ORDER:
        raise SpecError(
            f"response.order = {order}: finite differences have no digits left above order "
            f'{limits.DIFFERENCED_ORDER}. Set pulse.difference = "tangent", or lower the order.'
        )
    if chosen == "tangent" and (problems := _problems(spec)):
        raise SpecError(*problems)
    return chosen


def _problems(spec: Spec) -> list[str]:
    stated, given = 'pulse.difference = "tangent"', spec.flat()
    if spec.solver.kind not in _DEFAULT_FROM_ORDER:
        return [
            f"{stated}: the {spec.solver.kind} solver has no tangent equations; only "
            f'{", ".join(_DEFAULT_FROM_ORDER)} do. Use "central".'
        ]
    found = [
        f"{key} = {given[key]}: {stated} subtracts nothing and is exact in the field, so it would "
        "ignore this. Remove one of the two keys."
        for key in ("solver.precision", "solver.expansion")
        if given.get(key, "float64") != "float64"
    ]
    if (products := prod((m + 1) * (m + 2) // 2 for m in repeats(spec))) > limits.TANGENT_PRODUCTS:
        found.append(
            f"response.order = {spec.response.order}: with so many distinct frequencies, a product "
            f"of series has {products:.3g} terms, and the limit is {limits.TANGENT_PRODUCTS:,}. "
            'Tie frequencies, as in omega2 = "omega1".'
        )
    return found


def repeats(spec: Spec) -> list[int]:
    """Return how often each distinct pulse enters, at the worst. The probe is the last."""
    names: list[tuple[int, object]] = []
    for axis in spec.axes[:-1]:
        if isinstance(axis, str):
            sign, source = names[int(axis.rpartition("omega")[2]) - 1]
            names.append((-sign if axis.startswith("-") else sign, source))
        else:
            names.append((1, axis if isinstance(axis, tuple) and len(axis) == 1 else len(names)))
    counts = (
        Counter(zip(names, component[1:], strict=False))
        for component in spec.response.components or ["x" * (len(names) + 1)]
    )
    return [*max(counts, key=len).values(), 1]


def tangent_solver(spec: Spec, base: Solver) -> Solver:
    """Return the tangent equations of a solver, from the module that is named after its kind."""
    name = f"tangent.{spec.solver.kind}".replace("-", "_").replace("tangent.bloch", "bloch.tangent")
    module = import_module(f"nrf.solvers.{name}")
    solver: Solver = module.Tangents(base, spec.solver, repeats(spec))
    return solver
