"""The numbers through which a model and the method agree on defaults, in any unit of energy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scales:
    """What a system tells the method about itself. `gap`, `top` and `field` are 0 if unknown."""

    gap: float
    """The lowest natural frequency."""
    top: float
    """The highest natural frequency."""
    decay: float
    """The slowest rate at which a disturbance dies away; 0 if it never does."""
    field: float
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
