"""`references.json`: short evolutions of a user's code, by which a change of it is measured."""

from collections import Counter
from collections.abc import Iterable
from math import ceil, floor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nrf.core.atomic import write_text
from nrf.core.fields import Field, Times, Trace
from nrf.core.identity import field_from_text, field_text
from nrf.core.scales import Noise
from nrf.core.section import Table
from nrf.protocols.base import Plan
from nrf.runs.sealed import read_sealed, sealed

_PART_OF_THE_SPAN = 0.1  # on each side of the probe
_FEWEST_SAMPLES = 32


class Reference(NamedTuple):
    """One evolution, with all that is needed to repeat it."""

    solver: Table
    """The keys of the solver at the time, such as its step."""
    field: Field
    times: Times
    trace: Trace


def components_of(field: Field) -> Counter[int]:
    """Return how many pulses a field has along each component."""
    counts = Counter(shape.component for shape, amplitude in field.terms if amplitude)
    for shape, derivatives in field.tangents:
        counts[shape.component] += derivatives
    return counts


def strongest_fields(fields: Iterable[Field]) -> list[Field]:
    """Return the strongest field of each set of components that is not part of a larger set."""
    strongest: dict[frozenset[tuple[int, int]], Field] = {}
    for field in fields:
        components = frozenset(components_of(field).items())
        strongest[components] = max(strongest.get(components, field), field, key=_strength)
    return [
        field
        for field in strongest.values()
        if not any(components_of(field) < components_of(other) for other in strongest.values())
    ]


def _strength(field: Field) -> float:
    return sum(abs(amplitude) for _, amplitude in field.terms)


def short_times(field: Field, plan: Plan) -> Times:
    """Return a small part of a plan's times, which holds every pulse of a field."""
    first, last, step = plan.times
    probe = 2 * plan.probe.reach / step
    reach = max(_PART_OF_THE_SPAN * plan.times.size, probe, _FEWEST_SAMPLES)
    centres = [0.0, *(shape.centre / step for shape, _ in (*field.terms, *field.tangents))]
    first = max(first, floor(min(centres) - reach))
    last = min(last, ceil(max(centres) + reach))
    return Times(first, last, step)


def write_references(path: Path, references: list[Reference]) -> None:
    entries = [
        {
            "solver": each.solver,
            "field": field_text(each.field),
            "times": each.times,
            "noise": [each.trace.noise.absolute, each.trace.noise.relative],
            "trace": each.trace.values.tolist(),
        }
        for each in references
    ]
    write_text(path, sealed({"references": entries}))


def read_references(path: Path) -> list[Reference]:
    """Return none if the file is missing or damaged. The run's own traces then take their place."""
    data = read_sealed(path) or {}
    return [_reference(entry) for entry in data.get("references", [])]


def _reference(entry: dict[str, Any]) -> Reference:
    field = field_from_text(entry["field"])
    trace = Trace(np.array(entry["trace"], float), Noise(*entry["noise"]))
    return Reference(entry["solver"], field, Times(*entry["times"]), trace)
