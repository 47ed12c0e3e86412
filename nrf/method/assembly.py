"""From traces to χ, one line of the plan at a time, so that memory does not grow with the run."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from nrf.arrays import Complexes, Floats
from nrf.doubledouble import DoubleDouble
from nrf.method.sweep import Sweep, Weights
from nrf.method.transform import Transform, fall
from nrf.signals import Field, Trace

Key = TypeVar("Key")
Reader: TypeAlias = Callable[[Field], Trace]

_TAIL = 0.2  # the last part of a trace, from which its missing rest is estimated
_CREST = 3.0  # the largest of many noise values, in standard deviations


@dataclass(frozen=True)
class Assembly:
    """Values of χ, and the absolute errors that its traces reveal."""

    chi: Complexes
    noise: Floats
    """For each component, the largest effect of noise."""
    cut_off: Floats
    """For each component, the largest effect of the trace having ended too early."""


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
    return {key: Mixed(DoubleDouble.of(total).hi, variances[key]) for key, total in totals.items()}


def assemble_rows(sweep: Sweep, read: Reader) -> Iterator[tuple[tuple[int, ...], Assembly]]:
    """Yield each row's place in χ, and its values along the last frequency."""
    transform = Transform(sweep.spec, sweep.times)
    ending = 1 - fall(transform.t, transform.t[-1], 2 * _TAIL)
    for line, rows in sweep.lines.items():
        mixed = combine(sweep.line_weights(line), read)
        for row in rows:
            parts = [(c, mixed[pattern]) for pattern, c in sweep.patterns(row.tones).items()]
            trace = np.sum([c * part.values[:, row.observable] for c, part in parts], axis=0)
            trace = trace - _offset(trace[: transform.skipped])
            omega = sweep.grid.probed(row.place[1:])
            integrand = transform.integrand(trace, [frequency for _, frequency in row.tones])
            values, tail = transform(np.stack([integrand, integrand * ending]), omega)
            declared = sum(abs(c) ** 2 * part.variance[:, row.observable] for c, part in parts)
            # Nothing precedes its cause, so whatever shows before the probe is noise too.
            variance = np.maximum(declared, _rms(trace[: transform.skipped]) ** 2)
            spread = sweep.times.step * np.sqrt(variance[transform.skipped :] @ transform.weight**2)
            noise = _CREST * spread * peak(transform.gain(omega))
            cut_off = peak(tail) * _unseen(integrand)
            yield row.place, Assembly(values, np.array(noise), np.array(cut_off))


def assemble(sweep: Sweep, read: Reader, progress: Callable[[int], object]) -> Assembly:
    """Return all of χ; `progress` is told of each finished row."""
    chi = np.empty((len(sweep.components), *sweep.grid.shape), complex)
    noise, cut_off = np.zeros(len(chi)), np.zeros(len(chi))
    for index, row in assemble_rows(sweep, read):
        chi[index] = row.chi if sweep.grid.last_is_free else row.chi[0]
        noise[index[0]] = max(noise[index[0]], row.noise)
        cut_off[index[0]] = max(cut_off[index[0]], row.cut_off)
        progress(1)
    return Assembly(chi, noise, cut_off)


def peak(values: Complexes | Floats) -> float:
    """Return the largest magnitude, passing over NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def _offset(early: Complexes) -> complex:
    """Return the constant, if any, that a mixed trace holds before the probe.

    Outside programs leave one when their ground states differ a little from run to run.
    """
    steady = len(early) > 4 and np.abs(early - early.mean()).max() < 0.1 * abs(early.mean())
    return complex(early.mean()) if steady else 0j


def _rms(values: Complexes) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if values.size else 0.0


def _unseen(integrand: Complexes) -> float:
    """Return the rest of a geometric decay, in units of the last stretch that was seen."""
    length = max(1, round(_TAIL * len(integrand)))
    earlier, last = _rms(integrand[-2 * length : -length]), _rms(integrand[-length:])
    ratio = min(last / earlier, 0.75) if earlier else 0.0
    return ratio / (1 - ratio)
