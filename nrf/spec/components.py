"""`response.components = "all"`: which components are independent, and how the others follow."""

from dataclasses import replace

import numpy as np

from nrf.core.messages import refuse, shown
from nrf.core.tensors import PointGroup, Tensors
from nrf.errors import SpecError
from nrf.spec.spec import Spec

_MOST, _MOST_LISTED = 2500, 100


def tensors_of(spec: Spec, group: PointGroup | None) -> Tensors:
    roles = spec.roles
    if spec.protocol.outer_sizes():  # a pump has a direction and a time of its own
        group, roles = None, [*roles[:-1], "probe"]
    if group and group.time_reversal and spec.response.order == 1:
        roles = [None, None]  # Onsager's relation
    tensors = Tensors(len(spec.letters[0]), len(spec.letters[1]), roles, group)
    if tensors.size > _MOST:
        raise SpecError(
            f'response.components = "all": at this order there are {tensors.size:,}, and the limit '
            f'is {_MOST:,}. Name some, or tie frequencies, as in omega2 = "omega1".'
        )
    return tensors


def with_named_components(spec: Spec) -> Spec:
    """Return a spec that names its components: the first by default, or the independent ones."""
    if spec.wants_all:
        tensors = tensors_of(spec, group := spec.model.point_group())
        if not (chosen := tensors.independent()):
            raise SpecError(
                f'response.components = "all": the point group {group and group.name} forbids '
                f"every component of order {spec.response.order}. Choose another order; or name a "
                "component, to compute it all the same."
            )
        names = tuple(map(spec.name_of, chosen))
    else:
        first = spec.name_of((0,) * (spec.response.order + 1))
        names = spec.response.components or (
            "x" * len(first) if spec.response.isotropic else first,
        )
    spec = replace(spec, response=replace(spec.response, components=names))
    refuse(spec.problems())  # such as a component along an axis that the model's file lacks
    refuse(spec.model.component_problems([*map(spec.name_of, spec.components)]))
    refuse(
        f"response.components has {shown(name)}: in the mean over orientations it vanishes, for "
        "any system that couples along these axes. Remove it."
        + " At a negative frequency, a beam that is L acts as R."
        * bool(set(name) & set("LR"))
        for name, vanishes in zip(names, spec.protocol.vanishing(spec), strict=True)
        if vanishes
    )
    return spec


def relations(given: Spec, resolved: Spec) -> list[str]:
    """Return a note on how the other components follow, if "all" were asked for."""
    if not given.wants_all:
        return []
    tensors = tensors_of(resolved, resolved.model.point_group())
    said, names = [], resolved.response.components or ()
    if group := tensors.group:
        weights = tensors.in_terms_of(resolved.components, np.eye(tensors.size))
        for component, row in zip(
            tensors.components, [] if weights is None else weights, strict=False
        ):
            pairs = ((w, name) for w, name in zip(row, names, strict=True) if abs(w) > 5e-3)
            total = " ".join(f"{w:+.3g} {name}" for w, name in pairs)
            total = total.replace("+1 ", "+").replace("-1 ", "-").removeprefix("+")
            if total and (own := resolved.name_of(component)) != total:
                said.append(f"{own} = {total}")
        count = len(said)
        more = [f"and {count - _MOST_LISTED} more"] * (count > _MOST_LISTED)
        said = [f"the point group is {group.name}", *said[:_MOST_LISTED], *more]
        said += ["the other components vanish"] * (len(names) + count < tensors.size)
    if len(set(tensors.roles)) < len(tensors.roles):
        equal = "time reversal makes it symmetric" if len(tensors.roles) == 2 else None
        said.append(equal or "fields of equal frequencies may trade places")
    return ["; ".join(said) + "."] * bool(said)
