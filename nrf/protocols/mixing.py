"""Weighted sums of traces, with their noise."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from nrf.core.arrays import Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field, Trace

Key = TypeVar("Key")
Weights: TypeAlias = dict[Field, DoubleDouble]
Reader: TypeAlias = Callable[[Field], Trace]

CREST = 3.0
"""The largest of many noise values, in standard deviations."""


class Mixed(NamedTuple):
    """A weighted sum of traces and the variance of its noise, each (times, observables)."""

    values: Floats
    variance: Floats


def combine(sums: Mapping[Key, Weights], read: Reader) -> dict[Key, Mixed]:
    """Return weighted sums of traces, in double-double for traces that are. Each is read once."""
    uses: dict[Field, list[tuple[Key, DoubleDouble]]] = defaultdict(list)
    for key, weights in sums.items():
        for field, weight in weights.items():
            uses[field].append((key, weight))
    totals: dict[Key, DoubleDouble | Floats] = {}
    variances: dict[Key, Floats | float] = {}
    for field, targets in uses.items():
        trace = read(field)
        variance: Floats | float = trace.noise.absolute**2
        if trace.noise.relative:
            variance = variance + (trace.noise.relative * trace.values) ** 2
        for key, weight in targets:
            term: DoubleDouble | Floats
            if trace.low is None:
                term = trace.values * weight.hi
            else:
                term = DoubleDouble(trace.values, trace.low) * weight
            totals[key] = totals[key] + term if key in totals else term
            variances[key] = variances.get(key, 0.0) + variance * weight.hi * weight.hi
    mixed = {}
    for key, total in totals.items():
        values = total.hi if isinstance(total, DoubleDouble) else total
        mixed[key] = Mixed(values, np.full(values.shape, variances[key]))
    return mixed
