"""What an orbital can hold: its states, and the operators on them."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Indices

Matrix: TypeAlias = NDArray[Any]

OPERATORS = ("N", "Nu", "Nd", "Sx", "Sy", "Sz", "Sp", "Sm")
MOST_STATES = 16

_KINDS = 'Use "electron", "fermion", "spin-1/2", "spin-1", … or "boson-3", with at most 3 on a site'


@dataclass(frozen=True, eq=False)
class Species:
    name: str
    operators: dict[str, Matrix]
    annihilators: tuple[Matrix, ...] = ()
    """One for each direction of spin. A localised spin has none."""
    is_fermion: bool = False

    @property
    def dimension(self) -> int:
        return len(next(iter(self.operators.values())))

    @property
    def family(self) -> str:
        """Particles hop only within one."""
        return self.name.partition("-")[0]

    def operator(self, name: str) -> Matrix:
        """Return an operator, or zero where it has none of that name."""
        return self.operators.get(name, np.zeros((self.dimension, self.dimension)))

    @property
    def charges(self) -> Indices:
        """(states, 2): the number of particles, and twice Sᶻ."""
        columns = [self.operator("N").diagonal(), 2 * self.operator("Sz").diagonal()]
        return np.stack(columns, axis=1).real.round().astype(np.intp)

    @property
    def is_odd(self) -> Indices:
        """1 for each state with an odd number of fermions."""
        return self.charges[:, 0] % 2 * self.is_fermion


def _spin_operators(plus: Matrix, z: Matrix) -> dict[str, Matrix]:
    x, y = (plus + plus.T) / 2, (plus - plus.T) / 2j
    return {"Sx": x, "Sy": y, "Sz": z, "Sp": plus, "Sm": plus.T}


@cache
def species_of(name: str) -> Species:
    """Return it, or raise a ValueError with the cause and the fix."""
    lower = np.array([[0.0, 1.0], [0.0, 0.0]])
    if name == "fermion":
        return Species(name, {"N": lower.T @ lower}, (lower,), is_fermion=True)
    if name == "electron":  # its states are |0⟩, |↓⟩, |↑⟩ and c†↑ c†↓ |0⟩
        up, down = np.kron(lower, np.eye(2)), np.kron(np.diag([1.0, -1.0]), lower)
        n_up, n_down = up.T @ up, down.T @ down
        numbers = {"N": n_up + n_down, "Nu": n_up, "Nd": n_down}
        spins = _spin_operators(up.T @ down, (n_up - n_down) / 2)
        return Species(name, numbers | spins, (up, down), is_fermion=True)
    if not (match := re.fullmatch(r"(spin|boson)-([1-9]\d{0,5})(/2)?", name)) or (
        match[1] == "boson" and match[3]
    ):
        raise ValueError(f"there is no such species. {_KINDS}")
    steps = int(match[2]) * (2 if match[1] == "spin" and not match[3] else 1)
    if steps >= MOST_STATES:
        raise ValueError(f"a site may have up to {MOST_STATES} states. Use a smaller number")
    if match[1] == "boson":
        number = np.arange(steps + 1.0)
        return Species(name, {"N": np.diag(number)}, (np.diag(np.sqrt(number[1:]), 1),))
    spin = steps / 2
    m = np.arange(spin, -spin - 1, -1)
    plus = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return Species(name, _spin_operators(plus, np.diag(m)))
