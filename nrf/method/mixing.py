"""Weighted sums of traces, with their noise."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.doubledouble import DoubleDouble
from nrf.core.fields import Field
from nrf.method.plan import Assembly, Reader, Weights

Key = TypeVar("Key")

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
    variances: dict[Key, Floats] = {}
    for field, targets in uses.items():
        trace = read(field)
        variance = trace.noise.absolute**2 + (trace.noise.relative * trace.values) ** 2
        for key, weight in targets:
            term: DoubleDouble | Floats
            if trace.low is None:
                term = trace.values * weight.hi
            else:
                term = DoubleDouble(trace.values, trace.low) * weight
            totals[key] = totals[key] + term if key in totals else term
            variances[key] = variances.get(key, 0.0) + variance * weight.hi * weight.hi
    return {
        key: Mixed(total.hi if isinstance(total, DoubleDouble) else total, variances[key])
        for key, total in totals.items()
    }


def peak(values: Complexes | Floats) -> float:
    """Return the largest magnitude, passing over NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def rms(values: Complexes | Floats) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if values.size else 0.0


def flattened(parts: Iterable[Assembly]) -> Assembly:
    """Return all the values of some assemblies in one row, with their largest errors."""
    chi, noise, cut_off = zip(
        *((p.chi.ravel(), p.noise.max(), p.cut_off.max()) for p in parts), strict=True
    )
    return Assembly(np.concatenate(chi), np.array(max(noise)), np.array(max(cut_off)))
