"""From χ̄ in natural units to conductivities and susceptibilities, in natural or SI units.

A field E·exp(−izt) has the vector potential E/(iz), and a polarisation has the current −izP. So

    σ = q^(n+1) χ̄ / (n! Π i·z_j),      susceptibility = σ / (−i Σz_j ε0),

where z_j is ω_j with the imaginary part that the run gave it. A field that is E has no factor
i·z_j, and an observable that is a polarisation gives the susceptibility with no Σz_j. The d tensor
is half the susceptibility. At ω1 + ω2 = 0, σ is a shift current, plus an injection rate times a
lifetime.
"""

from dataclasses import replace
from functools import cached_property
from math import factorial

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.messages import choice, refuse
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.runs.results import Chi
from nrf.spec.spec import Spec

QUANTITIES = ("chi", "conductivity", "susceptibility", "d", "shift", "injection")
UNITS = ("natural", "si")

_RESPONSES_TO_E = ("conductivity", "shift", "injection")
_ZERO = 1e-9  # of the largest frequency; ranges miss an exact zero by their rounding
_FAR_ABOVE = 10.0  # times the tolerance, which refers to χ̄


class Quantity:
    """What a table or a figure shows of a run."""

    def __init__(
        self, spec: Spec, name: str = "chi", units: str = "natural", charge: int | None = None
    ) -> None:
        self.name, self.units = choice("quantity", name, QUANTITIES), choice("units", units, UNITS)
        if charge not in (1, -1, None):
            raise SpecError(f"charge = {charge}: this is a sign. Give 1, or -1 for electrons.")
        self.spec, self.order = spec, spec.response.order
        self.current = spec.model.units() or CurrentUnits(1)
        self.charge = int(charge or self._usual_charge())
        self.is_plain = (self.name, self.units, self.charge) == ("chi", "natural", 1)  # χ̄ as stored
        stated = f'quantity = "{self.name}", units = "{self.units}"'
        if charge:
            stated += f", charge = {charge}"
        if not self.is_plain and not spec.model.units():
            raise SpecError(
                f"{stated}: nrf does not know the units of the {spec.model.kind} model, nor what "
                "its field and its observable are. Leave these out, for χ in its own units."
                + " Or give model.unit_system, field_kind and observable_kind."
                * ("unit_system" in spec.model.key_names())
            )
        if not self.is_plain:
            refuse(self._other_observables(stated))
            refuse(spec.model.conversion_problems(self.units))
            refuse(spec.solver.conversion_problems(self.units))
        if self.current.system and self.charge < 0:
            raise SpecError(
                "charge = -1: your system has its own charge, and χ its sign. Remove it."
            )
        self.is_polarisation, dimension = (
            self.name in ("susceptibility", "d"),
            self.current.dimension,
        )
        self._in_picometres = self.is_polarisation and (self.order, dimension) == (2, 3)
        if self.name in QUANTITIES[3:] and self.order != 2:
            raise SpecError(
                f'quantity = "{self.name}": this is of second order, and the run is of order '
                f"{self.order}. Ask for the conductivity or the susceptibility."
            )
        self._metres = self.order + 1 - dimension  # the power of length in the conductivity

    def _other_observables(self, stated: str) -> list[str]:
        """Return a problem if a component is no current, unless it needs only the field to be E."""
        model = self.spec.model
        is_by_field = self.name in _RESPONSES_TO_E and (self.units, self.charge) == ("natural", 1)
        known = model.observable_letters if is_by_field else model.current_letters
        unknown = set(self.spec.letters[0]) - set(known)
        for name in self.spec.response.components or ():
            if name[0] not in unknown:
                continue
            fix = "Leave them out, or give that component a run of its own."
            if name[0] in model.observable_letters:
                fix += ' Its response to E is the "conductivity" in natural units.'
            return [
                f'{stated}: these convert a current, and the observable of "{name}" is none. {fix}'
            ]
        return []

    def _usual_charge(self) -> int:
        """Return −1 for electrons in SI units. Natural units have q = 1."""
        if self.units == "natural" or self.current.system:
            return 1
        if self.current.of_electrons:
            return -1
        if self.order % 2 == 0:
            raise SpecError(
                f"charge is missing: at order {self.order} the sign of an SI value is that of the "
                "carriers' charge, and these are not electrons. Give --charge 1 or -1."
            )
        return 1

    @property
    def unit(self) -> str:
        """The SI unit, as in `A m/V^2`; empty for natural units and for a pure number."""
        n, metres = self.order, self._metres
        if self.units == "natural":
            return ""
        if self.name == "chi":
            seconds = n * (self.current.field == "A")
            carried = "C" if self.current.is_polarisation else "A"
            return _unit({carried: 1, "m": metres, "V": -n, "s": -seconds})
        if not self.is_polarisation:
            powers = {"A": 1, "m": metres, "V": -n, "s": -(self.name == "injection")}
            return _unit({"S": 1, "m": metres} if n == 1 else powers)
        return "pm/V" if self._in_picometres else _unit({"m": metres + 1, "V": 1 - n})

    @property
    def file_prefix(self) -> str:
        return f"{self.name}-{self.units}-{'electrons-' * (self.charge < 0)}" * (not self.is_plain)

    @property
    def scale(self) -> float:
        """What turns natural units into `unit`; and any plain factor."""
        plain = 0.5 if self.name == "d" else 1.0
        if not self.is_plain:
            plain *= self.spec.solver.conversion_factor
        plain *= 1 if self.name == "chi" else self.current.sites or 1
        if self.units == "natural":
            return plain
        from scipy.constants import epsilon_0

        charge, volts, length, time = _base_units(self.current.system)
        seconds = {"injection": -1}.get(self.name, int(self.is_polarisation))
        if self.name == "chi":
            seconds = self.current.is_polarisation - self.order * (self.current.field == "A")
        scale = plain * charge * length**self._metres / volts**self.order * time ** (seconds - 1)
        return float(scale * (1e12 if self._in_picometres else 1) / epsilon_0**self.is_polarisation)

    @property
    def frequency(self) -> tuple[str, str]:
        """What stands before ω on an axis in SI units, and its unit, which stays the model's."""
        units = {"atomic": "hartree", "ev-angstrom-fs": "rad/fs", "si": "rad/s"}
        unit = units.get(self.current.system or "", "eV")
        return "ħ" * (not unit.startswith("rad")), unit

    @cached_property
    def factor(self) -> Complexes:
        """What multiplies χ̄, to broadcast against the grid. NaN where it would divide by zero."""
        factor = np.array(self.scale * self.charge ** (self.order + 1), complex)
        if self.name == "chi":
            return factor
        omegas, shifts = self.spec.grid.frequencies(), self.spec.imaginary_parts
        divisors = [1j * omega - shift for omega, shift in zip(omegas, shifts, strict=True)]
        zero = _ZERO * max(float(np.abs(divisor).max()) for divisor in divisors)
        total = -sum(divisors[1:], divisors[0])
        divisors *= self.current.field == "A"
        if self.is_polarisation and not self.current.is_polarisation:
            divisors.append(total)
        elif self.current.is_polarisation and not self.is_polarisation:
            factor = factor * total
        if self.name == "injection":
            factor = factor * (sum(shifts) + self.spec.solver.relaxation_rate)
        for divisor in divisors:
            vanishes = np.abs(divisor) <= zero
            inverse = 1 / np.where(vanishes, 1, divisor)
            factor = factor * np.where(vanishes, complex(np.nan, np.nan), inverse)
        return np.asarray(factor / factorial(self.order))

    def part(self, result: Chi) -> Complexes:
        """Return what of χ̄ is multiplied by the `factor`."""
        if self.name == "chi":
            return result.chi
        whole = result.chi - result._parts.get("drude", 0.0) - result._parts.get("stray", 0.0)
        if self.name not in ("shift", "injection"):
            return whole
        if "injection" not in result._parts:
            raise SpecError(
                f'quantity = "{self.name}": this is a part of the dc current. It needs omega2 = '
                '"-omega1", and a run of `nrf formula`. An evolution gives the sum of the shift '
                "and the injection current, as the conductivity."
            )
        injection = np.asarray(result._parts["injection"], complex)
        return injection if self.name == "injection" else whole - injection

    def of(self, result: Chi) -> Chi:
        return result if self.is_plain else replace(result, chi=self.part(result) * self.factor)

    def error_bars(self, result: Chi) -> Floats | None:
        """Return the error of each value: as a formula measured it, or else as a bound."""
        if result.estimated_error is None:
            return None
        parts = result._parts
        error = np.array(result.estimated_error * peak(result.chi))
        if "error" in parts and (self.name != "chi" or "drude" not in parts):
            error = np.abs(parts.get(f"{self.name}_error", parts["error"]))
        return np.broadcast_to(error * np.abs(self.factor), result.chi.shape)

    def relative_error(self, result: Chi) -> float | None:
        bars = self.error_bars(result)
        if self.name == "chi" or bars is None:
            return result.estimated_error
        size = peak(self.of(result).chi)
        return peak(bars) / size if size else 0.0

    def error_gain(self, result: Chi) -> float:
        """Return the most by which an error relative to the peak grows in the conversion."""
        size = peak(self.of(result).chi)
        return peak(self.factor) * peak(result.chi) / size if size else 0.0

    def caveats(self, result: Chi) -> list[str]:
        """Return the warnings that the conversion of a result adds to its own."""
        if self.name == "chi":
            return []
        return [*self._undefined(result), *result._doubts, *self._too_coarse(result)]

    def _undefined(self, result: Chi) -> list[str]:
        undefined = np.broadcast_to(np.isnan(self.factor), result.chi.shape)
        if not undefined.any():
            return []
        what = "a frequency or their sum" if self.is_polarisation else "a frequency"
        return [
            f"{np.count_nonzero(undefined)} of {undefined.size} values are left empty: {what} is "
            f"zero there, and the {self.name} divides by it. Use response.eta, or a grid that "
            "avoids zero."
        ]

    def _too_coarse(self, result: Chi) -> list[str]:
        """Return a warning if settings that serve χ̄ fail this quantity."""
        if "error" not in result._parts:
            return []
        size = peak(self.of(result).chi)
        errors = result._parts.get(f"{self.name}_error", result._parts["error"])
        error = peak(errors * self.factor) / size if size else 0.0
        if "stray" in result._parts and error > _FAR_ABOVE * self.spec.response.tolerance:
            return [
                f"the error of the {self.name} is {error:.1e} of its peak. Raise solver.nk, or "
                "use `nrf formula`."
            ]
        if error >= 1 > (result.estimated_error or 0.0):
            return [
                f"the {self.name} is zero within its error. If no symmetry forbids it, lower "
                "response.tolerance."
            ]
        return []

    def notes(self, result: Chi) -> list[str]:
        """Return what should be known of the conversion of a result."""
        count = np.count_nonzero(result._parts.get("stray", 0))
        if self.name == "chi" or not count:
            return []
        return [
            f"{count} of {result.chi.size} values are those of perturbation theory on the same "
            "mesh, as dividing by the frequencies magnifies the evolution's error past "
            "response.tolerance there."
        ]


def _base_units(system: str | None) -> tuple[float, float, float, float]:
    """Return those of charge, voltage, length and time, in SI."""
    from scipy.constants import angstrom, e, hbar, value

    if system == "atomic":
        volts = value("Hartree energy in eV")
        return e, volts, value("Bohr radius"), hbar / e / volts
    if system == "si":
        return 1.0, 1.0, 1.0, 1.0
    return e, 1.0, angstrom, 1e-15 if system else hbar / e


def _unit(exponents: dict[str, int]) -> str:
    above, below = (
        [name + f"^{sign * n}" * (sign * n > 1) for name, n in exponents.items() if sign * n > 0]
        for sign in (1, -1)
    )
    divisor = f"({' '.join(below)})" if len(below) > 1 else "".join(below)
    return " ".join(above) + f"/{divisor}" * bool(below)
