"""The sweep with a strong pulse beneath every evolution, at each of some delays."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator

from nrf.core.arrays import Complexes, Floats
from nrf.core.fields import Shape
from nrf.core.messages import shown
from nrf.core.numbers import rounded_up
from nrf.core.polarisation import Vector, unit_vector
from nrf.core.profile import Profile, Steps
from nrf.core.values import Complex, Flag, NonNegative, Number, Positive, as_complex
from nrf.protocols.axes import Range, axis_problems, axis_size, axis_values, parse_axis
from nrf.protocols.base import Assembly
from nrf.protocols.derivatives import Mixture
from nrf.protocols.guess import Background, FirstGuess
from nrf.protocols.mixing import Reader
from nrf.protocols.settings import Request, Settings
from nrf.protocols.sweep import Line, Pulses, Row, Sweep, SweepPlan
from nrf.protocols.transform import Transform

_REACH = 6.0  # widths from its centre, at which the pump is cut off


class Pump(Sweep):
    """The sweep under amplitude·exp(−s²/2·width²)·cos(frequency·s), with s = t + delay.

    Args:
        amplitude: the peak of the pump, in the units of the field.
        frequency: that of its carrier.
        width: that of its Gaussian envelope.
        direction: the letter of a field component or a polarisation, such as "L" for circular
            light, or a vector; by default the first component. A complex unit vector e gives
            Re[e·exp(−i·frequency·s)] in place of the cosine.
        delays: a number, a list or a range. A positive delay puts the pump before the probe.
        change: whether also to evolve with no pump, for `Result.change`; by default it does.

    >>> pump = Pump(amplitude=0.1, frequency=1.0, width=2.0, delays=[0, 5])
    >>> nrf.response(nrf.models.Oscillator(gamma=0.3, b=1), [0.5, 1.0, 1.5], protocol=pump)
    <nrf.Result xx (delay: 2, omega1: 3), 0 warnings>
    """

    heading = "pump"
    view_keys = ("pump.delays", "pump.change")
    has_background = True

    amplitude: Number
    frequency: NonNegative
    width: Positive
    direction: str | tuple[Complex, ...] | None = None
    delays: Annotated[Range | tuple[float, ...], BeforeValidator(parse_axis)]
    change: Flag | None = None

    def with_defaults(self) -> Self:
        return replace(self, change=self.change is not False)

    def problems(self) -> list[str]:
        stated = f"pump.delays = {shown(self.table()['delays'])}"
        return [f"{stated}: {why}." for why in axis_problems(self.delays, 0)]

    def outer_sizes(self) -> dict[str, int]:
        return {"pump.delays": axis_size(self.delays)}

    def vector(self, request: Request) -> Vector:
        """Return the unit vector along `direction`, or nothing if that is no direction here."""
        letters = request.letters[1]
        direction = letters[0] if self.direction is None else self.direction
        if not isinstance(direction, str):
            return unit_vector([*map(as_complex, direction)], letters)  # a sheet may leave out z
        vector = (
            {direction: 1.0} if direction in [*letters] else request.response.vectors.get(direction)
        )
        return vector if vector and set(vector) <= set(letters) else {}

    def request_problems(self, request: Request) -> list[str]:
        found = super().request_problems(request)
        letters = request.letters[1]
        if not self.vector(request):
            circular = '; or "L" or "R" for circular light' if {"x", "y"} <= set(letters) else ""
            found.append(
                f"pump.direction = {shown(self.direction)}: the field's components are "
                f"{', '.join(letters)}. Give one of them, or a list with a number for "
                f"each{circular}."
            )
        if request.response.isotropic:
            found.append(
                "response.isotropic = true: the mean over orientations is not linear in a [pump]. "
                "Remove one of the two; for a weak pump, take two orders more of χ in its place."
            )
        return found

    def prefers_tangents(self, profile: Profile) -> bool:
        """Under a pump, the tuned kernels are those of finite differences."""
        return profile.steps is Steps.ENVELOPES

    def first_guess(self, request: Request, profile: Profile) -> FirstGuess:
        start = -rounded_up(max(axis_values(self.delays).max() + _REACH * self.width, 1e-30))
        sidebands = 2 * (self.frequency + 3 / self.width)
        return FirstGuess(request, profile, Background(self.amplitude, sidebands, start))

    def plan(self, settings: Settings) -> SweepPlan:
        return _PumpedPlan(settings, self)


class _PumpedPlan(SweepPlan):
    def __init__(
        self, settings: Settings, pump: Pump, lines: dict[Line, list[Row]] | None = None
    ) -> None:
        super().__init__(settings, lines)
        self.pump = pump
        self.delays = axis_values(pump.delays)
        self.axes = {"delay": self.delays} | self.axes

    def _part(self, settings: Settings, lines: dict[Line, list[Row]]) -> SweepPlan:
        return _PumpedPlan(settings, self.pump, lines)

    def _backgrounds(self) -> dict[tuple[int, ...], Pulses]:
        pump = self.pump
        reach = _REACH * pump.width
        letters = self.settings.letters[1]
        sizes = {}  # by the component, and whether the carrier is a sine
        for letter, share in pump.vector(self.settings).items():
            sizes[letters.index(letter), False] = pump.amplitude * share.real
            if pump.frequency:
                sizes[letters.index(letter), True] = pump.amplitude * share.imag

        def pulses(delay: float) -> Pulses:
            shape = Shape(0, pump.frequency, width=pump.width, centre=0.0 - delay)
            shape = shape._replace(start=-delay - reach, stop=reach - delay)
            return tuple(
                (shape._replace(component=component, sine=sine), size)
                for (component, sine), size in sorted(sizes.items())
                if size
            )

        return {(number,): pulses(delay) for number, delay in enumerate(self.delays.tolist())}

    def _unpumped(self) -> dict[Line, list[Row]]:
        lines = self.lines.items() if self.pump.change else ()
        return {line._replace(background=()): rows for line, rows in lines if line.background}

    def groups(self) -> Iterator[list[Mixture]]:
        yield from super().groups()
        yield from SweepPlan(self.settings, self._unpumped()).groups()

    def most_evolutions(self) -> int:
        unpumped = SweepPlan(self.settings, self._unpumped())
        return super().most_evolutions() + unpumped.most_evolutions()

    def _line(
        self, line: Line, rows: list[Row], read: Reader, transform: Transform, beside: Floats
    ) -> list[Assembly]:
        pumped = super()._line(line, rows, read, transform, beside)
        if not self.pump.change:
            return pumped
        unpumped = super()._line(line._replace(background=()), rows, read, transform, beside)
        return [replace(a, change=a.chi - b.chi) for a, b in zip(pumped, unpumped, strict=True)]

    def sample_lines(self, chi: Complexes | None, count: int | None) -> list[int]:
        """Add the line where χ varies most with the delay, which tells the error of the change."""
        lines = super().sample_lines(chi, count)
        if chi is None or not chi.size or len(self.delays) <= 2 or not self.pump.change:
            return lines
        real = np.median(chi.real, axis=1, keepdims=True)
        imaginary = np.median(chi.imag, axis=1, keepdims=True)
        varying = super().sample_lines(chi - (real + 1j * imaginary), 1)
        return list(dict.fromkeys(lines + varying))

    def exchange_asymmetry(self, chi: Complexes) -> float:
        return 0.0  # the probe marks the time, so it is not like the test functions

    def time_problems(self, dt: float) -> list[str]:
        start = self.settings.time.start
        begins = -self.delays.max() - (_REACH - 1) * self.pump.width
        found = super().time_problems(dt)
        if self.pump.amplitude and start > begins:
            found.append(
                f"time.start = {start}: this cuts into the pump at its longest delay. "
                f"Move it to {begins:.4g} or earlier, or remove it."
            )
        return found
