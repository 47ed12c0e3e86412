"""`response.components = "all"`: which components are independent, and how the others follow."""

from dataclasses import replace
from itertools import compress

import numpy as np

from nrf.core.messages import refuse, shown
from nrf.core.tensors import PointGroup, Tensors
from nrf.errors import SpecError
from nrf.spec.spec import Spec

_MOST = 2500
_MOST_LISTED = 100
_SMALLEST_WEIGHT = 5e-3


def tensors_of(spec: Spec, group: PointGroup | None) -> Tensors:
    """Return the tensors that a point group allows for the frequencies of a spec."""
    roles = spec.roles
    if spec.protocol.outer_sizes():  # a pump has a direction and a time of its own
        group = None
        roles = [*roles[:-1], "probe"]
    observables, fields = spec.letters
    if group and group.time_reversal and spec.response.order == 1 and observables == fields:
        roles = [None, None]  # Onsager's relation
    tensors = Tensors(len(observables), len(fields), roles, group)
    if tensors.size > _MOST:
        raise SpecError(
            f'response.components = "all": at this order there are {tensors.size:,}, and the limit '
            f'is {_MOST:,}. Name some, or tie frequencies, as in omega2 = "omega1".'
        )
    return tensors


def with_named_components(spec: Spec) -> Spec:
    """Return a spec that names its components: the first by default, or the independent ones."""
    if spec.wants_all:
        names = _independent_names(spec)
    else:
        names = spec.response.components or (_first_name(spec),)
    spec = replace(spec, response=replace(spec.response, components=names))
    refuse(spec.problems())  # such as a component along an axis that the model's file lacks
    refuse(spec.model.component_problems([*map(spec.name_of, spec.components)]))
    refuse(map(_vanishing_problem, compress(names, spec.protocol.vanishing(spec))))
    return spec


def _first_name(spec: Spec) -> str:
    length = spec.response.order + 1
    return "x" * length if spec.response.isotropic else spec.name_of((0,) * length)


def _independent_names(spec: Spec) -> tuple[str, ...]:
    group = spec.model.point_group()
    independent = tensors_of(spec, group).independent()
    if not independent:
        raise SpecError(
            f'response.components = "all": the point group {group and group.name} forbids '
            f"every component of order {spec.response.order}. Choose another order; or name a "
            "component, to compute it all the same."
        )
    return tuple(map(spec.name_of, independent))


def _vanishing_problem(name: str) -> str:
    problem = (
        f"response.components has {shown(name)}: in the mean over orientations it vanishes, for "
        "any system that couples along these axes. Remove it."
    )
    if "L" in name or "R" in name:
        problem += " At a negative frequency, a beam that is L acts as R."
    return problem


def relations(given: Spec, resolved: Spec) -> list[str]:
    """Return a note on how the other components follow, if "all" were asked for."""
    if not given.wants_all:
        return []
    tensors = tensors_of(resolved, resolved.model.point_group())
    clauses = []
    if tensors.group:
        equations = _equations(resolved, tensors)
        clauses += [f"the point group is {tensors.group.name}", *equations[:_MOST_LISTED]]
        if len(equations) > _MOST_LISTED:
            clauses.append(f"and {len(equations) - _MOST_LISTED} more")
        if len(resolved.components) + len(equations) < tensors.size:
            clauses.append("the other components vanish")
    if len(set(tensors.roles)) < len(tensors.roles):
        if resolved.response.order == 1:
            clauses.append("time reversal makes it symmetric")
        else:
            clauses.append("fields of equal frequencies may trade places")
    return ["; ".join(clauses) + "."] if clauses else []


def _equations(spec: Spec, tensors: Tensors) -> list[str]:
    """Return each dependent component in terms of the computed ones, as in "xyy = -xxx"."""
    weights = tensors.in_terms_of(spec.components, np.eye(tensors.size))
    if weights is None:
        return []
    equations = []
    for component, row in zip(tensors.components, weights, strict=True):
        terms = zip(row, spec.response.components or (), strict=True)
        total = " ".join(f"{w:+.3g} {name}" for w, name in terms if abs(w) > _SMALLEST_WEIGHT)
        total = total.replace("+1 ", "+").replace("-1 ", "-").removeprefix("+")
        if total not in ("", spec.name_of(component)):
            equations.append(f"{spec.name_of(component)} = {total}")
    return equations
