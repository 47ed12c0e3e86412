"""A system at rest, as the recursion in the frequency domain sees it.

Under the waves f = Σ_i λ_i exp(−iω_i t), the derivative of the state by the λ of a subset S of the
inputs is y_S·exp(−i z_S t), with z_S their summed and broadened frequency. With L the equation of
motion, linearised at rest,

    (−i z_S − L) y_S = source_S ,

and the source holds only the states of smaller subsets. χ̄ is the derivative of the observable by
all the inputs. Equal inputs are counted, so the derivative of a product is

    (a·b)_S = Σ ways · a_part · b_rest      over `splits(S)`.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import comb
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.formula import Broadening

Item = TypeVar("Item")

STATIC = -1


class Input(NamedTuple):
    axis: int
    """The component of the field."""
    frequency: int
    """The number of the first frequency that equals its own; or `STATIC`, for a constant field."""


Inputs: TypeAlias = tuple[Input, ...]
"""Sorted, with repeats."""


def splits(items: tuple[Item, ...]) -> Iterator[tuple[float, tuple[Item, ...], tuple[Item, ...]]]:
    """Yield (ways, part, rest) for sorted items: the empty part first, and the whole last."""
    choices = [
        [(comb(count, n), (item,) * n, (item,) * (count - n)) for n in range(count + 1)]
        for item, count in Counter(items).items()
    ]
    for chosen in product(*choices):
        ways = 1.0
        part: tuple[Item, ...] = ()
        rest: tuple[Item, ...] = ()
        for factor, taken, left in chosen:
            ways *= factor
            part += taken
            rest += left
        yield ways, part, rest


def twins(omegas: Sequence[Floats], broadening: Broadening) -> list[int]:
    """Return for each frequency the number of the first equal one. A window shifts the last."""
    found = [next(j for j, w in enumerate(omegas) if np.array_equal(w, own)) for own in omegas]
    return [*found[:-1], len(omegas) - 1] if broadening.last_shift else found


@dataclass(frozen=True)
class Subset:
    """Some of the inputs, at a batch of points. Arrays have those points as their first axis.

    That axis has the length 1 where the values are the same at all points.
    """

    inputs: Inputs
    z: Complexes
    """Their summed frequency, at every point, with the width of `broadening`."""
    broadening: Broadening
    state: Callable[[Inputs], Complexes]
    """Gives the state of a smaller subset that is not empty. Nothing may be written into it."""
    frequency: Callable[[Input], Complexes]
    """Gives ω + iη of one input, at which its field changes; 0 if that is constant."""

    @property
    def is_static(self) -> bool:
        return all(each.frequency == STATIC for each in self.inputs)

    def pairs(self) -> Iterator[tuple[float, Inputs, Inputs]]:
        """Yield the `splits` of the inputs in which neither side is empty."""
        return (split for split in splits(self.inputs) if split[1] and split[2])


class Unsolved(Exception):
    """What a system raises if it finds no state at the frequency z. The recursion refuses that."""

    def __init__(self, z: complex, cause: str, fix: str) -> None:
        super().__init__(z, cause, fix)
        self.z = z
        self.cause = cause
        self.fix = fix

    @classmethod
    def on_pole(cls, z: complex) -> Self:
        cause = "χ has a pole, as the field drives a mode there that nothing damps"
        if not z:
            cause = "χ has a pole, as the field changes a quantity that nothing restores"
        return cls(
            z,
            cause,
            "Give response.eta, or a damping that reaches that mode; or avoid that frequency.",
        )

    @classmethod
    def not_converged(cls, z: complex, residual: float, iterations: int) -> Self:
        cause = (
            f"the linear equations have not converged: {iterations} iterations leave a residual "
            f"of {residual:.1e}"
        )
        return cls(z, cause, "Raise response.eta or the damping, which moves χ off its poles.")


class Stationary(ABC):
    """A system that gives its sources, solves its linearisation, and observes.

    It is made many times to count costs, so what is dear belongs in `prepare`. It is then pickled
    for the workers, and called from several threads at once. The state at one point must not depend
    on the other points of its batch.
    """

    size: int = 1
    """About how many complex numbers a state has at one point."""
    solve_seconds: float = 0.0
    """Roughly how long one core takes to solve for one state. It is the same on every machine."""
    term_seconds: float = 0.0
    """Likewise, for each of the `splits` in a source."""
    preparing_seconds: float = 0.0
    damping: float = 0.0
    """Its slowest rate of decay. With none, a spec needs `response.eta`."""
    holds_damping: bool = False
    """Whether that is a part of L. Otherwise it comes in z, by the convention of the broadening."""
    method: str = ""
    """As for a `Summation`."""
    has_adjoint: bool = False
    """Whether it has `adjoint`, which is then used wherever it saves solves."""
    has_injection: bool = False
    """Whether it gives a current in a vector potential. It is then solved at negative widths."""
    has_drude: bool = False
    """Whether it has the Drude term of a mesh. It is then given inputs that are `STATIC`."""
    poles: Complexes = np.zeros(0, complex)
    """The z at which it cannot be solved, if z may lie on one. `solve` may return anything there:
    the recursion takes the limit of χ̄, or refuses the frequency if there is none."""

    def prepare(self, folder: Path | None) -> Sequence[str]:
        """As for a `Summation`."""
        return ()

    @abstractmethod
    def source(self, subset: Subset) -> Complexes:
        """Return the terms of the equation of motion that hold only lower states."""

    @abstractmethod
    def solve(self, subset: Subset, source: Complexes) -> Complexes:
        """Return the state at `subset.z`, or raise `Unsolved`.

        It may have any shape after its first axis. So what higher orders need of it, such as its
        mean field, can be stacked with it and is computed once.
        """

    @abstractmethod
    def observe(self, observable: int, subset: Subset, state: Complexes | None) -> Complexes:
        """Return χ̄ at each point, given the state of all the inputs.

        That is None where `adjoint` stands in for it. The terms that hold it are then left out.
        """

    def adjoint(self, observable: int, z: Complexes, broadening: Broadening) -> Complexes:
        """Return for each z the array a, shaped as a source, for which Σ a·source is those terms.

        The sum runs over all elements, with no conjugate and no transpose.
        """
        raise NotImplementedError

    def disturbed(self, linewidth: float) -> "Stationary":
        """Return a prepared copy whose difference from this one shows the errors of both.

        The recursion itself disturbs each state and frequency as round-off does. A system adds
        what else is inexact, such as its eigenvectors; and if it iterates, it takes another
        tolerance.
        """
        return self
