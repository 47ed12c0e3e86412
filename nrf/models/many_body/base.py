"""What the solvers of interacting lattices take."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, Literal

from nrf.core.arrays import Floats
from nrf.core.scales import Scales
from nrf.core.values import NonNegative
from nrf.models.base import Model
from nrf.models.many_body.hamiltonian import Hamiltonian


class Interacting(Model):
    """`ManyBody`, or a preset of it."""

    mean_field_order: ClassVar[Literal[4, 8]] = 8
    """That of the steps of its mean field, unless a spec gives one."""

    temperature: NonNegative | None = None

    @abstractmethod
    def _hamiltonian(self) -> Hamiltonian: ...

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        return self._hamiltonian()

    def scales(self) -> Scales:
        return self.hamiltonian.scales()

    def mean_field_details(self, levels: Floats) -> dict[str, float]:
        """Return what it calls the on-site energies of a mean field, given by orbital and spin."""
        return {}
