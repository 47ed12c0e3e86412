"""Where a pilot run and a study get their evolutions, and learn what those cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeAlias

from nrf.core.fields import Failure, Field, Trace
from nrf.protocols.base import Assembly, Plan
from nrf.spec.spec import Resolved

Job: TypeAlias = tuple[Resolved, Plan]
"""A spec, and the part of its plan that is wanted."""


class Bench(ABC):
    """It keeps every evolution, so asking again costs nothing."""

    @abstractmethod
    def values(self, jobs: Sequence[Job]) -> list[Assembly | Failure]: ...

    @abstractmethod
    def traces(self, job: Job, fields: list[Field]) -> list[Trace | Failure]:
        """Return the traces of other fields, on the job's times."""

    @abstractmethod
    def seconds(self, job: Job) -> float:
        """Return what a job takes on one core, by a count of its work and never by the clock.

        It is the same on every machine, and whether the job has been run already or not.
        """

    @abstractmethod
    def problems(self, job: Job) -> list[str]:
        """Return why a job cannot be run."""

    @abstractmethod
    def longest_step(self, job: Job) -> float:
        """Return a step that its solver never exceeds, whatever `solver.dt` is."""
