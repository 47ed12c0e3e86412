"""The numbers through which a model and the method agree on defaults, in any unit of energy."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Scales:
    """What a system tells the method about itself. `gap`, `top` and `field` are 0 if unknown.

    >>> Scales(gap=1.0, top=2.5, decay=0.1).field
    0.0
    """

    gap: float = 0.0
    """The lowest natural frequency."""
    top: float = 0.0
    """The highest natural frequency."""
    decay: float = 0.0
    """The slowest rate at which a disturbance dies away; 0 if it never does."""
    field: float = 0.0
    """The static field at which the response stops being linear."""
    saturation_power: float = 1.0
    """On resonance, that field shrinks by (linewidth / gap) to this power."""
    pole_order: int = 1
    """2 where two modes all but coincide, so that a disturbance decays as t·exp(−decay·t)."""
    gauge_field: bool = False
    """Whether a constant field has no effect, so that χ vanishes with each frequency."""


@dataclass(frozen=True)
class Noise:
    """The rounding error in a sample: a fixed part, and a part in proportion to the sample."""

    absolute: float = 0.0
    relative: float = 0.0


@dataclass(frozen=True)
class Needs:
    """What the method asks of a solver's own settings."""

    error: float
    """The relative error that each setting may add."""
    memory: float
    """The number of decay times after which the past is forgotten to that error."""
    linewidth: float
    """The half-width of the sharpest feature of χ."""
    fastest: float
    """The highest frequency that has to be followed."""
    order: int
    """How many times the field acts."""
    reach: float = 0.0
    """The largest sum of the frequencies that are asked for."""
    broadening: float = 0.0
    """Their distance from the poles, by damping, `response.eta` and an exponential window."""
    tangent: bool = False
    """Whether the fields will ask for derivatives."""
    field: float = 0.0
    """The peak of the probe and the test functions together, if the spec gives their amplitudes."""
    pump: float = 0.0
    """The peak of a pump beneath them."""
    longest_step: float = inf
    """A step beyond which a longer one saves nothing."""
