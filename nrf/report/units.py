"""From χ̄ in natural units to conductivities and susceptibilities, in natural or SI units.

A field E·exp(−izt) has the vector potential E/(iz), and a polarisation has the current −izP. So

    σ = q^(n+1) χ̄ / (n! Π i·z_j),      susceptibility = σ / (−i Σz_j ε0),

where z_j is ω_j with the imaginary part that the run gave it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import factorial

import numpy as np

from nrf.core.arrays import Complexes, peak
from nrf.core.messages import choice
from nrf.errors import SpecError
from nrf.models.base import CurrentUnits
from nrf.runs.results import Chi
from nrf.spec.spec import Spec

QUANTITIES = ("chi", "conductivity", "susceptibility")
UNITS = ("natural", "si")

_ZERO = 1e-9  # of the largest frequency; ranges miss an exact zero by their rounding
_MEASURES = ("length", "area (a sheet value)", "volume")


class Quantity:
    """What a table or a figure shows of a run."""

    def __init__(
        self, spec: Spec, name: str = "chi", units: str = "natural", charge: int = 1
    ) -> None:
        self.name, self.units = choice("quantity", name, QUANTITIES), choice("units", units, UNITS)
        if charge not in (1, -1):
            raise SpecError(f"charge = {charge}: this is a sign. Give 1, or -1 for electrons.")
        self.spec, self.charge, self._order = spec, int(charge), spec.response.order
        self.is_plain = (self.name, self.units, charge) == ("chi", "natural", 1)  # χ̄ as stored
        if not self.is_plain and not spec.model.units():
            raise SpecError(
                f'quantity = "{self.name}", units = "{self.units}", charge = {charge}: these '
                "convert the current of electrons in a vector potential, and nrf does not know the "
                f"{spec.model.kind} model to be that. Leave them out, for χ in its own units."
            )
        self._current = spec.model.units() or CurrentUnits(1)
        dimension = self._current.dimension
        self._in_picometres = (self.name, self._order, dimension) == ("susceptibility", 2, 3)
        self._metres = self._order + 1 - dimension  # the power of length in the conductivity

    @property
    def unit(self) -> str:
        """The SI unit, as in `A m/V^2`; empty for natural units and for a pure number."""
        n, metres = self._order, self._metres
        if self.units == "natural":
            return ""
        if self.name == "chi":
            return _unit({"A": 1, "m": metres, "V": -n, "s": -n})
        if self.name == "conductivity":
            return _unit({"S": 1, "m": metres} if n == 1 else {"A": 1, "m": metres, "V": -n})
        return "pm/V" if self._in_picometres else _unit({"m": metres + 1, "V": 1 - n})

    @property
    def _scale(self) -> float:
        """One natural unit in `unit`, for a model in eV and Å."""
        if self.units == "natural":
            return 1.0
        from scipy.constants import angstrom, e, epsilon_0, hbar

        conductivity = e**2 / hbar * angstrom**self._metres
        scales = {
            "chi": conductivity * (e / hbar) ** self._order,
            "conductivity": conductivity,
            "susceptibility": conductivity / (e / hbar * epsilon_0),
        }
        return float(scales[self.name] * (1e12 if self._in_picometres else 1))

    @cached_property
    def factor(self) -> Complexes:
        """What multiplies χ̄, to broadcast against the grid. NaN where it would divide by zero."""
        factor = np.array(self._scale * self.charge ** (self._order + 1), complex)
        if self.name == "chi":
            return factor
        omegas, shifts = self.spec.grid.frequencies(), self.spec.imaginary_parts
        divisors = [1j * omega - shift for omega, shift in zip(omegas, shifts, strict=True)]
        zero = _ZERO * max(float(np.abs(divisor).max()) for divisor in divisors)
        if self.name == "susceptibility":
            divisors.append(-sum(divisors[1:], divisors[0]))
        for divisor in divisors:
            vanishes = np.abs(divisor) <= zero
            inverse = 1 / np.where(vanishes, 1, divisor)
            factor = factor * np.where(vanishes, complex(np.nan, np.nan), inverse)
        return np.asarray(factor / factorial(self._order))

    def of(self, result: Chi) -> Chi:
        return result if self.is_plain else replace(result, chi=result.chi * self.factor)

    def error_gain(self, result: Chi) -> float:
        """Return the most by which an error relative to the peak grows in the conversion."""
        size = peak(self.of(result).chi)
        return peak(self.factor) * peak(result.chi) / size if size else 0.0

    def caveats(self, result: Chi) -> list[str]:
        """Return what makes the conversion of a result less than it seems."""
        undefined = np.broadcast_to(np.isnan(self.factor), result.chi.shape)
        if not undefined.any():
            return []
        what = "a frequency or their sum" if self.name == "susceptibility" else "a frequency"
        return [
            f"{np.count_nonzero(undefined)} of {undefined.size} values are left empty: {what} is "
            f"zero there, and the {self.name} divides by it. Use response.eta, or a grid that "
            "avoids zero."
        ]

    def description(self, result: Chi) -> Iterator[str]:
        """Yield the unit, the charge and every factor, in plain ASCII lines."""
        n, current, si = self._order, self._current, self.units == "si"
        yield f"quantity: {self.name} of order {n}; per cell {_MEASURES[current.dimension - 1]}"
        if si:
            taken = "is" if current.in_ev else "is taken to be"
            unit = f"in {self.unit}" if self.unit else "are pure numbers"
            yield f"units: SI; re and im {unit}; omega is hbar*omega in eV"
            yield f"the model {taken} in eV and Angstrom"
        else:
            yield "units: natural; hbar = |q| = epsilon0 = 1 and omega is angular"
        carriers = "q = -e (electrons)" if self.charge < 0 else "q = +e"
        other = "q = +e" if self.charge < 0 else "electrons (--charge -1)"
        yield f"charge: {carriers}; for {other} the even orders have the opposite sign"
        if current.spin_factor:
            yield f"spin factor: {current.spin_factor:g} (included)"
        yield from self._formulas()
        if self.name != "chi" and (gain := self.error_gain(result)):
            yield (
                f"accuracy: an error of chi relative to its peak grows by a factor of up to "
                f"{gain:.3g} relative to the peak here; most where the frequencies are lowest"
            )

    def _formulas(self) -> Iterator[str]:
        n, z = self._order, [f"z{j + 1}" for j in range(self._order)]
        factor = f"{self._scale * self.charge ** (n + 1):.7g} * chi"
        if self.name == "chi":
            yield f"factor: value = {factor} of chi.h5; the current per vector potential^{n}"
            return
        divisor = f"{n}! " + " ".join(f"(i {each})" for each in z)
        response = "j = value"
        if self.name == "susceptibility":
            divisor, response = f"{divisor} (-i ({'+'.join(z)}))", "P = epsilon0 * value"
        yield (
            f"factor: value = {factor} / ({divisor}); chi is that of chi.h5 and z is omega plus i "
            "times its imaginary part"
        )
        dc = "; so a dc part has 2 * value(w; -w) E(w) E(-w)" * (n == 2)
        yield (
            f"definition: {response} * {' '.join(f'E({each})' for each in z)} summed over all "
            f"ordered choices of frequencies in E(t) = sum of E(z) exp(-i z t){dc}"
        )


def _unit(exponents: dict[str, int]) -> str:
    above, below = (
        [name + f"^{sign * n}" * (sign * n > 1) for name, n in exponents.items() if sign * n > 0]
        for sign in (1, -1)
    )
    divisor = f"({' '.join(below)})" if len(below) > 1 else "".join(below)
    return " ".join(above) + f"/{divisor}" * bool(below)
