"""The weights that pick out of traces the part linear in the probe and in each test function.

The field is (F0/2π)·(probe + ε Σ g_i). Differences in the n − 1 test functions give the variation
at one F0, as in the paper's Eqs. (8) and (15). That is a power series which starts at F0ⁿ⁻¹, and
the ladder solves for its F0ⁿ term, in place of the subtraction of Eqs. (6) and (7).
All weights are exact fractions of the amplitudes as they are applied, since in double-double runs
a weight that is off by 1e-16 would let the lower orders through.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product
from math import comb, frexp, ldexp, pi, prod
from typing import NamedTuple

from nrf.core.doubledouble import DoubleDouble


class Node(NamedTuple):
    """One field of a stencil: the amplitude of the probe and of each test function."""

    probe: float
    tests: tuple[float, ...]
    weight: DoubleDouble


def difference(times: int, scheme: str) -> list[tuple[int, Fraction]]:
    """Return (multiple of the amplitude, weight) for a difference taken `times` times.

    A test function that stands in m places needs m + 1 fields, not 2^m.
    """
    signed = [(j, Fraction((-1) ** (times - j) * comb(times, j))) for j in range(times + 1)]
    if scheme == "forward":
        return signed
    return [(2 * j - times, weight / 2**times) for j, weight in signed]


def slope_weights(rungs: Sequence[float]) -> list[Fraction]:
    """Return w such that Σ w_r p(rungs_r) = p′(0) for polynomials p of degree below len(rungs)."""
    points = [Fraction(rung) for rung in rungs]
    weights = []
    for point in points:
        others = [other for other in points if other != point]
        slope = sum(prod(-o for o in others if o != left_out) for left_out in others)
        weights.append(Fraction(slope) / prod(point - other for other in others))
    return weights


def leading_error_power(rungs: Sequence[float]) -> int:
    """Return the lowest power of F0 in the relative error that a ladder leaves."""
    mirrored = set(rungs) == {-rung for rung in rungs}
    return len(rungs) if mirrored else len(rungs) - 1


def _to_48_bits(amplitude: float) -> float:
    """Round to 48 bits, so that small whole multiples are exact."""
    mantissa, exponent = frexp(amplitude)
    return ldexp(round(ldexp(mantissa, 48)), exponent - 48)


def _variation(
    repeats: tuple[int, ...], rung: float, epsilon: float, scheme: str, factor: Fraction
) -> list[Node]:
    probe = _to_48_bits(rung / (2 * pi))
    test = _to_48_bits(epsilon * probe)
    nodes = []
    for choice in product(*(difference(times, scheme) for times in repeats)):
        weight = factor * prod(weight for _, weight in choice) / Fraction(test) ** sum(repeats)
        amplitudes = tuple(multiple * test for multiple, _ in choice)
        nodes.append(Node(probe, amplitudes, DoubleDouble.of(weight)))
    return nodes


@lru_cache(maxsize=256)
def stencil(
    repeats: tuple[int, ...], rungs: tuple[float, ...], epsilon: float, scheme: str
) -> list[Node]:
    """Return the mixed derivative by the probe and the test functions, per unit amplitude of each.

    `repeats` says in how many places each distinct test function stands. A single rung gives the
    bare variation there: the derivative by the test functions alone.
    """
    probes = [_to_48_bits(rung / (2 * pi)) for rung in rungs]
    slopes = slope_weights(probes) if len(rungs) > 1 else [Fraction(1)]
    return [
        node
        for rung, slope in zip(rungs, slopes, strict=True)
        for node in _variation(repeats, rung, epsilon, scheme, slope)
    ]
