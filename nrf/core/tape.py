"""A function as a list of operations on single real numbers.

`recording` makes it, `tape_kernel` runs it on power series, and `tape_analysis` linearises it.
"""

from typing import NamedTuple

from nrf.core.arrays import Floats, Indices

INPUT, AFFINE, SUM, PRODUCT, POWER, EXP, LOG, SIN, COS, TANH, ARCTAN, ARCSIN = range(12)


class Tape(NamedTuple):
    """Row j of `codes` is (operation, a, b), and makes the value j from the values a and b.

    The first values are the inputs: the elements of y, and then those of f. AFFINE is p·a + q and
    POWER is aᵖ, with (p, q) from `numbers`. For a function of a, b is its derivative, which may
    come later: a coefficient needs only the lower ones of that.
    """

    codes: Indices
    numbers: Floats
    outputs: Indices
