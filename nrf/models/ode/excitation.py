"""Whether the field excites a long-lived mode, though it moves the elements that the mode lies in.

A symmetry may keep a mode dark, and the field may keep a total that only leaks slowly. Under waves
exp(zᵢt), the part y_S of y that is linear in a set S of them obeys (Σz − J)·y_S = source_S. A mode
with the rate λ and the left eigenvector w is excited if w·source_S is not zero where Σz = λ.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.equation import Equation
from nrf.core.scales import Mode
from nrf.core.series import Truncation
from nrf.core.tape import Tape
from nrf.models.ode.flow import ROUNDING, Linearised, flow_of
from nrf.models.ode.modes import modes_of

_HIGHEST_ORDER = 3  # beyond it, a mode is taken to be excited
_MOST_ELEMENTS = 100
_LONG_LIVED = 1e-3  # of the highest rate
_ROUND_OFF = 50 * ROUNDING
_TOO_SLOW_TO_TELL = 1e3 * _ROUND_OFF  # there, a drive that is lost in round-off would still count


@dataclass
class Excitation:
    """The response of a recorded slope at its state of rest."""

    tape: Tape
    rest: Floats
    jacobian: Floats
    fields: int

    def measured(self, modes: tuple[Mode, ...]) -> tuple[Mode, ...]:
        """Return the modes, with the order at which each long-lived one is really driven."""
        if len(self.rest) > _MOST_ELEMENTS:
            return modes
        top = max(abs(mode.rate) for mode in modes)
        return tuple(self._measured(mode, top) for mode in modes)

    def _measured(self, mode: Mode, top: float) -> Mode:
        if mode.decay < _LONG_LIVED * top and abs(mode.rate) > _TOO_SLOW_TO_TELL * top:
            with suppress(np.linalg.LinAlgError):
                while mode.driven <= _HIGHEST_ORDER and self._is_dark(mode, top):
                    mode = mode._replace(driven=mode.driven + 1)
        return mode

    def _is_dark(self, mode: Mode, top: float) -> bool:
        """Whether a mode is not excited at the order `mode.driven`."""
        random = np.random.default_rng(0)
        shifted = self.jacobian.T - (mode.rate + _ROUND_OFF * top) * np.eye(len(self.rest))
        left = random.normal(size=len(self.rest)) + 0j
        for _ in range(5):  # of inverse iteration
            left = np.linalg.solve(shifted, left / np.abs(left).max())

        order = int(mode.driven)
        polarisations = random.normal(size=(order, self.fields))
        waves = top * random.uniform(0.3, 1, 2 * order).view(np.complex128)
        resonant = np.append(waves[:-1], mode.rate - waves[:-1].sum())
        source = self._source(resonant, polarisations)
        usual = np.abs(source) + np.abs(self._source(waves, polarisations))
        return bool(abs(left @ source) <= _ROUND_OFF * (np.abs(left) @ usual))

    def _source(self, waves: Complexes, polarisations: Floats) -> Complexes:
        """Return source_S for the set of all the waves, given the z and the field of each."""
        from nrf.core.tape_kernel import Terms, evaluate  # loads numba

        truncation = Truncation((1,) * len(waves))
        terms = Terms.of(truncation)
        y = np.zeros((truncation.size, len(self.rest)), complex)
        y[0] = self.rest
        f = np.zeros((truncation.size, self.fields), complex)
        for alone, field in zip(np.eye(len(waves), dtype=int).tolist(), polarisations, strict=True):
            f[truncation.number[tuple(alone)]] = field
        slope = np.empty_like(y)
        scratch = np.zeros((len(self.tape.codes), truncation.size), complex)
        for number, power in enumerate(truncation.powers[1:], 1):
            evaluate(self.tape, terms, y, f, scratch, slope)
            if number < truncation.size - 1:
                matrix = (waves @ power) * np.eye(len(self.rest)) - self.jacobian
                y[number] = np.linalg.solve(matrix, slope[number])
        return np.asarray(slope[-1])


def measured_modes(
    equation: Equation, rest: Floats, linear: Linearised, fields: int
) -> tuple[Mode, ...]:
    """Return the modes at a state of rest, each with the orders at which it takes part."""
    modes = modes_of(linear, flow_of(equation, fields).orders(rest), np.shape(equation.rest))
    if not equation.tapes:
        return modes
    return Excitation(equation.tapes[0], rest, linear.jacobian.toarray(), fields).measured(modes)
