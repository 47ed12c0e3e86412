"""The further observables of a band structure: densities and currents of a matrix over orbitals."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from nrf.core.arrays import adjoint
from nrf.core.messages import refuse, shown
from nrf.core.section import Section
from nrf.core.values import Name
from nrf.models.hoppings import only_keys
from nrf.models.letters import by_letter
from nrf.models.matrices import Matrix, array_of, hermitian_problems, read_one
from nrf.models.tight_binding.hamiltonian import BandOperator, BlochHamiltonian

_AXES = "xyz"


class Observable(Section):
    """The density of a matrix O over the orbitals, such as a spin or a layer; or its current.

    Args:
        operator: O, as a list of rows, a flat list of its diagonal, or the name of a .npy file.
        current: an axis a, for the current ½{O, J_a} in place of the density.
    """

    operator: Matrix
    current: Annotated[Literal["x", "y", "z"], Name] | None = None

    def located(self, key: str, base: Path) -> Self:
        """Return this with any file read into it."""
        return replace(self, operator=read_one(f"{key}.operator", self.operator, base))

    def on(self, lattice: BlochHamiltonian, key: str) -> BandOperator:
        """Return it for a lattice, or refuse it under its `key`."""
        matrix = array_of(self.located(key, Path.cwd()).operator)
        problems = hermitian_problems(f"{key}.operator", matrix)
        if len(matrix) != lattice.bands:
            problems.append(
                f"model.{key}.operator is {len(matrix)} × {len(matrix)}, and there are "
                f"{lattice.bands} orbital(s). Give a row, or a diagonal element, for each."
            )
        if self.current and self.current not in _AXES[: lattice.axes]:
            problems.append(
                f"model.{key}.current = {shown(self.current)}: this lattice has no such axis. Use "
                f"{' or '.join(_AXES[: lattice.axes])}."
            )
        refuse(problems)
        axis = _AXES.index(self.current) if self.current else None
        return BandOperator((matrix + adjoint(matrix)) / 2, axis)


Observables = Annotated[
    dict[str, Annotated[Observable, only_keys("observable", Observable.key_names())]],
    by_letter('observables.m = { operator = [0.5, -0.5], current = "x" }'),
]
