"""The numbers through which a model and the method agree on defaults, in any unit of energy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np

from nrf.errors import SpecError

_SLOW = 1e-2  # of the highest rate
_UNDAMPED = 1e-7  # likewise. No evolution is long enough to show such a decay


class FieldCoupling(Enum):
    """How the field acts on a system."""

    LINEAR = auto()
    """As a force, such as an electric field on a dipole."""
    VECTOR_POTENTIAL = auto()
    """As one whose constant part has no effect, so that χ vanishes with each frequency."""
    SUPERCONDUCTING = auto()
    """As a vector potential on a condensate, where even a constant one has an effect."""


class Mode(NamedTuple):
    """A disturbance of the state of rest, which goes as exp(rate·t)."""

    rate: complex
    driven: float
    """The lowest order of the field at which it is excited; infinite if it never is."""
    seen: float
    """How many more fields must act before an observable shows it."""
    name: str

    @property
    def decay(self) -> float:
        return max(0.0, -self.rate.real)

    @property
    def order(self) -> float:
        """The lowest order of χ in which it takes part."""
        return self.driven + self.seen


@dataclass(frozen=True)
class Scales:
    """What a system tells the method about itself. `gap`, `top` and `field` are 0 if unknown.

    Args:
        gap, top: the lowest and the highest natural frequency.
        decay: the slowest rate at which a disturbance dies away; 0 if it never does.
        field: the static field at which the response stops being linear.
        saturation_power: on resonance, that field shrinks by (linewidth / gap) to this power.
        pole_order: n where n modes all but coincide, and decay as t^(n − 1)·exp(−decay·t).
        coupling: how the field acts.
        dephasing: the slowest decay among the modes that one kick excites or an observable shows,
            if that is known to be quicker than `decay`.
        overtones: whether n interactions make frequencies up to n·top, as in a nonlinear equation.
        modes: all of them, where nrf has found them. `decay` then leaves out the slow ones and
            those that only higher orders show, and each request adds the ones that it needs.

    >>> Scales(gap=1.0, top=2.5, decay=0.1).field
    0.0
    """

    gap: float = 0.0
    top: float = 0.0
    decay: float = 0.0
    field: float = 0.0
    saturation_power: float = 1.0
    pole_order: int = 1
    coupling: FieldCoupling = FieldCoupling.LINEAR
    dephasing: float = 0.0
    overtones: bool = False
    modes: tuple[Mode, ...] = ()

    def __post_init__(self) -> None:
        if not all(size >= 0 for size in (self.gap, self.top, self.decay, self.field)):
            raise SpecError(f"{self}: these are sizes. Give none that is negative or NaN.")

    @classmethod
    def of_modes(cls, modes: Sequence[Mode]) -> Self:
        """Return the scales of an equation that has these modes."""
        rates = [abs(mode.rate) for mode in modes if mode.rate]
        if not rates:
            return cls()
        scales = cls(min(rates), max(rates), decay=max(rates), modes=tuple(modes))
        usual = [mode for mode in modes if mode.order == 1 and not scales.is_slow(mode)]
        return scales.with_decay_of(usual) if usual else scales

    def is_slow(self, mode: Mode) -> bool:
        return abs(mode.rate) < _SLOW * self.top

    def with_decay_of(self, modes: Sequence[Mode]) -> Self:
        """Return these scales with the `decay` and the `pole_order` of some modes."""
        decay = min(mode.decay for mode in modes)
        if any(mode.rate.imag and mode.decay <= _UNDAMPED * self.top for mode in modes):
            return replace(self, decay=0.0, pole_order=1)
        # Modes that lie within their own width of each other may decay as tⁿ·exp(−decay·t).
        rates = np.array([mode.rate for mode in modes])
        near = np.abs(rates[rates.real > -2 * decay, None] - rates) < 3 * decay
        return replace(self, decay=decay, pole_order=min(3, int(near.sum(axis=1).max(initial=1))))


@dataclass(frozen=True)
class Noise:
    """The rounding error in a sample: a fixed part, and a part in proportion to the sample."""

    absolute: float = 0.0
    relative: float = 0.0


@dataclass(frozen=True)
class Needs:
    """What the method asks of a solver's own settings.

    Attributes:
        error: the relative error that each setting may add.
        memory: the number of decay times after which the past is forgotten to that error.
        linewidth: the half-width of the sharpest feature of χ.
        fastest: the highest frequency that has to be followed.
        order: how many times the field acts.
        reach: the largest sum of the frequencies that are asked for.
        broadening: their distance from the poles, by damping, `response.eta` and a window's rate.
        tangent: whether the fields will ask for derivatives.
        field: the peak of the probe and the test functions together, if the spec gives those.
        pump: the peak of a pump beneath them.
        kicks: whether the fields are instant kicks, and no more: nothing filters their traces.
        filtered_kicks: whether they are instant kicks, with traces that are filtered to bands.
        unrotated: what is left of `fastest` in the frames that rotate with the test functions.
    """

    error: float
    memory: float
    linewidth: float
    fastest: float
    order: int
    reach: float = 0.0
    broadening: float = 0.0
    tangent: bool = False
    field: float = 0.0
    pump: float = 0.0
    kicks: bool = False
    unrotated: float = 0.0
    filtered_kicks: bool = False
