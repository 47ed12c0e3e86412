"""A system that the user's own code evolves."""

from nrf.core.scales import Scales
from nrf.core.values import NonNegative
from nrf.models.own import OwnModel


class Custom(OwnModel):
    """A system of which nrf knows only the components, for the solvers that call your code.

    Args:
        fields: a letter for each component of the field, as in ["x", "y"].
        observables: a letter for each observable.
        decay_rate: the slowest rate at which a disturbance dies away, as exp(−rate·t).
        parameters: passed to the function, or written into each job's templates and `pulses.json`.
        unit_system: "atomic", "ev-angstrom-fs" or "si". With the next two, χ can be converted.
        field_kind: "A" for a vector potential, or "E" for an electric field.
        observable_kind: a density of "current" or of "polarisation", or a "dipole".
        dimension: of that density: per volume (3, the default), per area, or per length.

    >>> Custom(fields=["x", "y"], decay_rate=0.2).field_letters
    'xy'
    """

    kind = "custom"
    default_solver = "python"
    damping_key = "decay_rate"

    decay_rate: NonNegative = 0.0

    def scales(self) -> Scales:
        return Scales(decay=self.decay_rate)
