"""What an orbital can hold: its states, and the operators on them."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Indices

Matrix: TypeAlias = NDArray[Any]

ANNIHILATORS = ("C", "Cu", "Cd", "B")
CREATORS = tuple(f"{name}+" for name in ANNIHILATORS)
OPERATORS = ("N", "Nu", "Nd", "Sx", "Sy", "Sz", "Sp", "Sm", *ANNIHILATORS, *CREATORS)
MOST_STATES = 32

_KINDS = (
    'Use "electron", "t-j", "fermion", "spin-1/2", "spin-1", …, or "boson-3" or "phonon-3", with '
    "at most 3 on a site"
)


@dataclass(frozen=True, eq=False)
class Species:
    name: str
    family: Literal["electron", "fermion", "boson", "phonon", "spin"]
    """A hopping joins only orbitals of one family."""
    operators: dict[str, Matrix]

    @property
    def dimension(self) -> int:
        return len(next(iter(self.operators.values())))

    @property
    def is_fermion(self) -> bool:
        return self.family in ("electron", "fermion")

    @property
    def modes(self) -> list[str]:
        """The annihilator for each direction of spin. Spins and phonons are no particles."""
        if self.family == "phonon":
            return []
        return [name for name in ANNIHILATORS if name in self.operators]

    def operator(self, name: str) -> Matrix:
        """Return an operator, or zero where it has none of that name."""
        return self.operators.get(name, np.zeros((self.dimension, self.dimension)))

    def created_by(self, name: str) -> int:
        """Return how many particles an operator creates."""
        if not self.modes:
            return 0
        return (name in CREATORS) - (name in ANNIHILATORS)

    @property
    def charges(self) -> Indices:
        """(states, 2): the number of particles, and twice Sᶻ."""
        particles = self.operator("N").diagonal() * bool(self.modes)
        columns = [particles, 2 * self.operator("Sz").diagonal()]
        return np.stack(columns, axis=1).real.round().astype(np.intp)

    @property
    def is_odd(self) -> Indices:
        """1 for each state with an odd number of fermions."""
        return self.charges[:, 0] % 2 * self.is_fermion


def _spin_operators(plus: Matrix, z: Matrix) -> dict[str, Matrix]:
    x, y = (plus + plus.T) / 2, (plus - plus.T) / 2j
    return {"Sx": x, "Sy": y, "Sz": z, "Sp": plus, "Sm": plus.T}


def _ladder_operators(name: str, most: int) -> dict[str, Matrix]:
    number = np.arange(most + 1.0)
    lower = np.diag(np.sqrt(number[1:]), 1)
    return {"N": np.diag(number), name: lower, f"{name}+": lower.T}


def _electron_operators() -> dict[str, Matrix]:
    """Return them among the states |0⟩, |↓⟩, |↑⟩ and c†↑ c†↓ |0⟩."""
    lower = np.array([[0.0, 1.0], [0.0, 0.0]])
    up = np.kron(lower, np.eye(2))
    down = np.kron(np.diag([1.0, -1.0]), lower)
    n_up, n_down = up.T @ up, down.T @ down
    numbers = {"N": n_up + n_down, "Nu": n_up, "Nd": n_down}
    spins = _spin_operators(up.T @ down, (n_up - n_down) / 2)
    return numbers | spins | {"Cu": up, "Cu+": up.T, "Cd": down, "Cd+": down.T}


@cache
def species_of(name: str) -> Species:
    """Return the species of a name, or raise a ValueError with the cause and the fix."""
    if name == "fermion":
        return Species(name, "fermion", _ladder_operators("C", 1))
    if name == "electron":
        return Species(name, "electron", _electron_operators())
    if name == "t-j":
        singly = {key: matrix[:3, :3] for key, matrix in _electron_operators().items()}
        return Species(name, "electron", singly)
    match = re.fullmatch(r"(spin|boson|phonon)-([1-9]\d{0,5})(/2)?", name)
    if not match or (match[3] and match[1] != "spin"):
        raise ValueError(f"there is no such species. {_KINDS}")
    steps = int(match[2]) * (2 if match[1] == "spin" and not match[3] else 1)
    if steps >= MOST_STATES:
        raise ValueError(f"a site may have up to {MOST_STATES} states. Use a smaller number")
    if match[1] != "spin":
        family: Literal["boson", "phonon"] = "boson" if match[1] == "boson" else "phonon"
        return Species(name, family, _ladder_operators("B", steps))
    spin = steps / 2
    m = np.arange(spin, -spin - 1, -1)
    plus = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return Species(name, "spin", _spin_operators(plus, np.diag(m)))
