"""The seam between the pipeline and a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Noise, Scales
from nrf.spec.schema import Spec


@dataclass(frozen=True)
class Arithmetic:
    """A way to compute: the [solver] keys that select it, and its noise.

    The absolute part is in units of the response to `Scales.field`.
    """

    settings: dict[str, Any]
    noise: Noise


class Derived(Protocol):
    """What the method would choose for a spec, for a solver that wants to depart from it."""

    spec: Spec
    scales: Scales
    needs: Needs
    reach: list[float]
    error: float
    tau_f: float
    stop: float

    def settings(self, longest_dt: float) -> dict[str, Any]: ...


Derive: TypeAlias = Callable[[Spec, Scales], Derived]


class Solver(ABC):
    """One model with one [solver] section.

    `evolve` and `seconds` need the section resolved. The other methods serve to resolve it.
    """

    order: int
    """The power of `solver.dt` in the error."""
    releases_gil: bool = False
    """Whether threads can evolve side by side. If not, copies are sent to worker processes."""
    external: bool = False
    """Whether the work is done by other programs, so that a thread need only wait for it."""
    shares_openings: bool = True
    """Whether fields that agree before the probe are cheaper in one batch than apart."""
    can_pilot: bool = True

    def prepare(self, folder: Path) -> None:  # noqa: B027
        """Do what all evolutions share, such as finding a ground state, before any of them.

        It is called before the solver is copied to workers. What is worth keeping for a later
        run may be written, atomically, under `folder / "solver"`.
        """

    @abstractmethod
    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        """Return the observables at `times` under each field, starting from equilibrium.

        A trace must not depend on the other fields of the batch, nor on `threads`.
        """

    def cancel(self) -> None:  # noqa: B027
        """End whatever `evolve` has started outside this process. Called from another thread."""

    @abstractmethod
    def seconds(self, times: Times) -> float:
        """Return roughly how long one evolution takes on one core."""

    def delayed_seconds(self, times: Times) -> float:
        """Return the same for one of a scan of delays."""
        return self.seconds(times) * (0.6 if self.shares_openings else 1.0)

    @abstractmethod
    def scales(self) -> Scales:
        """Return the system's own frequencies and field strength."""

    @abstractmethod
    def arithmetics(self) -> list[Arithmetic]:
        """Return the precisions that the spec leaves open, the cheapest first.

        None at all means that the noise is unknown, and that a pilot run must find amplitudes.
        """

    @abstractmethod
    def longest_step(self, needs: Needs) -> float:
        """Return the `solver.dt` that meets `needs`."""

    def defaults(self, needs: Needs) -> dict[str, Any]:
        """Return values for the other [solver] keys that meet `needs`."""
        return {}

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        """Return defaults, by keys such as `pulse.f0`, that overrule those of the method.

        They are for a solver whose error does not follow from its rounding, as with truncation.
        """
        return {}

    def refinements(self, needs: Needs) -> dict[str, Any]:
        """Return a clearly finer value for each [solver] key, beside `dt`, that limits accuracy."""
        return {}

    def problems(self, times: Times) -> list[str]:
        """Return the reasons why the resolved settings cannot work."""
        return []


def substeps(times: Times, dt: float) -> int:
    """Return how many equal steps, no longer than `dt`, lead from one sample to the next."""
    return max(1, ceil(times.step / dt - 1e-9))
