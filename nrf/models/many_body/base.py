"""What the solvers of interacting lattices take."""

from abc import abstractmethod
from functools import cached_property

from nrf.core.scales import Scales
from nrf.core.values import NonNegative
from nrf.models.base import Model
from nrf.models.many_body.hamiltonian import Hamiltonian


class Interacting(Model):
    """`ManyBody`, or a preset of it."""

    temperature: NonNegative | None = None

    @abstractmethod
    def _hamiltonian(self) -> Hamiltonian: ...

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        return self._hamiltonian()

    def scales(self) -> Scales:
        return self._scales

    @cached_property
    def _scales(self) -> Scales:
        return self.hamiltonian.scales()
