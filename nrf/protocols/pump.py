"""The sweep with a strong pulse beneath every evolution, at each of some delays."""

from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from nrf.core.arrays import Complexes
from nrf.core.fields import Shape
from nrf.core.messages import shown
from nrf.core.rounding import rounded_up
from nrf.core.scales import Scales
from nrf.core.values import NonNegative, Number, Positive
from nrf.protocols.axes import Range, axis_problems, axis_size, axis_values, parse_axis
from nrf.protocols.guess import Background, FirstGuess
from nrf.protocols.settings import Request, Settings
from nrf.protocols.sweep import Pulses, Sweep, SweepPlan

_REACH = 6.0  # widths from its centre, at which the pump is cut off


class Pump(Sweep):
    """The sweep under amplitude·exp(−s²/2·width²)·cos(frequency·s), with s = t + delay.

    Args:
        amplitude, frequency, width: as above, in the units of the field.
        direction: a field component's letter, or a vector; by default the first component.
        delays: a number, a list or a range. A positive delay puts the pump before the probe.

    >>> pump = Pump(amplitude=0.1, frequency=1.0, width=2.0, delays=[0, 5])
    >>> nrf.response(nrf.models.Oscillator(gamma=0.3, b=1), [0.5, 1.0, 1.5], protocol=pump)
    <nrf.Result xx (delay: 2, omega1: 3), 0 warnings>
    """

    heading = "pump"
    view_keys = ("pump.delays",)
    tangents_by_default = False  # finite differences have the kernels

    amplitude: Number
    frequency: NonNegative
    width: Positive
    direction: str | tuple[Number, ...] | None = None
    delays: Annotated[Range | tuple[float, ...], BeforeValidator(parse_axis)]

    def problems(self) -> list[str]:
        stated = f"pump.delays = {shown(self.table()['delays'])}"
        return [f"{stated}: {why}." for why in axis_problems(self.delays, 0)]

    def outer_sizes(self) -> dict[str, int]:
        return {"pump.delays": axis_size(self.delays)}

    def shares(self, letters: str) -> list[float]:
        """Return the unit vector along `direction`, or nothing if that is no direction here."""
        direction = letters[0] if self.direction is None else self.direction
        vector = (
            [float(x == direction) for x in letters] if isinstance(direction, str) else direction
        )
        vector = [*vector, *[0.0] * (len(letters) - len(vector))]  # a sheet may leave out z
        norm = float(np.linalg.norm(vector))
        return [share / norm for share in vector] if norm and len(vector) == len(letters) else []

    def request_problems(self, request: Request) -> list[str]:
        if self.shares(letters := request.letters[1]):
            return []
        return [
            f"pump.direction = {shown(self.direction)}: the field's components are "
            f"{', '.join(letters)}. Give one of them, or a list with a number for each."
        ]

    def first_guess(self, request: Request, scales: Scales) -> FirstGuess:
        start = -rounded_up(max(axis_values(self.delays).max() + _REACH * self.width, 1e-30))
        sidebands = 2 * (self.frequency + 3 / self.width)
        return FirstGuess(request, scales, Background(self.amplitude, sidebands, start))

    def plan(self, settings: Settings) -> SweepPlan:
        return _PumpedPlan(settings, self)


class _PumpedPlan(SweepPlan):
    def __init__(self, settings: Settings, pump: Pump) -> None:
        super().__init__(settings)
        self.pump, self.delays = pump, axis_values(pump.delays)
        self.axes = {"delay": self.delays} | self.axes

    def _backgrounds(self) -> dict[tuple[int, ...], Pulses]:
        pump, reach = self.pump, _REACH * self.pump.width
        sizes = [pump.amplitude * share for share in pump.shares(self.settings.letters[1])]

        def pulses(delay: float) -> Pulses:
            shape = Shape(0, pump.frequency, width=pump.width, centre=0.0 - delay)
            shape = shape._replace(start=-delay - reach, stop=reach - delay)
            return tuple(
                (shape._replace(component=c), size) for c, size in enumerate(sizes) if size
            )

        return {(number,): pulses(delay) for number, delay in enumerate(self.delays.tolist())}

    def exchange_asymmetry(self, chi: Complexes) -> float:
        return 0.0  # the probe marks the time, so it is not like the test functions

    def time_problems(self, dt: float) -> list[str]:
        start = self.settings.time.start
        begins = -self.delays.max() - (_REACH - 1) * self.pump.width
        cut = [
            f"time.start = {start}: this cuts into the pump at its longest delay. "
            f"Move it to {begins:.4g} or earlier, or remove it."
        ]
        return super().time_problems(dt) + cut * bool(self.pump.amplitude and start > begins)
