"""The seam between the pipeline and a solver: its keys, and the evolver that they build."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, final

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.formula import Formula
from nrf.core.messages import refuse, shown
from nrf.core.numbers import rounded_down
from nrf.core.precision import PRECISIONS
from nrf.core.profile import Arithmetic, Profile
from nrf.core.registry import Registry, System
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.setting import Changes, Declared, Setting, Untested, WeightedSum
from nrf.core.values import NonNegative, Positive, Precision
from nrf.errors import SpecError
from nrf.formulas.summation import formula_of
from nrf.models.base import Model
from nrf.protocols.base import Protocol
from nrf.protocols.settings import Request

M = TypeVar("M", bound=Model)

SOLVERS: Registry[Solver[Any]] = Registry("nrf.solvers")


class Cost(NamedTuple):
    """What one evolution takes, by which its work is planned and handed out."""

    seconds: float
    """Roughly, on one core."""
    runs_in: Literal["python", "kernel", "program"] = "python"
    """Python needs a process per worker. A kernel frees the GIL, and a program is waited for."""
    shares_prefixes: bool = False
    """Whether fields that begin alike are cheaper in one batch than apart."""
    guessed: bool = False
    shares_memory: bool = False
    """Whether most of the work serves all fields, so that one process should do it on all cores."""


class Evolver(ABC):
    """One system with every setting fixed. It is built once for a run, and copied to workers."""

    @abstractmethod
    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> Sequence[Trace | Failure]:
        """Return the observables at `times` under each field, starting from equilibrium.

        A trace must not depend on the other fields of the batch, nor on `threads`.
        """

    def cost(self, field: Field, times: Times) -> Cost:
        return Cost(1e-4 * times.size, guessed=True)

    def refusals(self, field: Field, times: Times) -> list[str]:
        """Return the reasons why fields like this one cannot be evolved."""
        return []

    def longest_step(self, field: Field) -> float:
        """Return a step that it never exceeds, whatever `dt` is. It has been prepared by then."""
        return inf

    def prepare(self, folder: Path) -> None:  # noqa: B027
        """Do the dear work that all evolutions share, such as finding a ground state.

        What is worth keeping for a later run may be written under `folder / "solver"`.
        """

    def preparations(self) -> dict[str, float]:
        """Return about how many seconds each part of `prepare` takes, by a name of its own."""
        return {}

    def cancel(self) -> None:  # noqa: B027
        """End whatever `evolve` has started outside this process. Called from another thread."""


@dataclass(frozen=True)
class GroundState:
    """What `nrf.ground_state` returns.

    Attributes:
        energy: per site.
        sites: `n` and `sz`, or `sx`, `sy` and `sz`, each on the sites that repeat, and on at
            least two.
        details: what only one solver knows, such as `hz_up` and `hz_down`, or the `gap` of a ring.
        warnings: what is in doubt about the state.

    >>> chain = nrf.models.RiceMeleHubbard(hy=0.5, hz=0.1, u=0.2)
    >>> state = nrf.ground_state({"model": chain, "solver": nrf.solvers.HartreeFock()})
    >>> round(state.details["hz_up"], 3)
    0.088
    """

    energy: float
    sites: dict[str, list[float]]
    details: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


class SpuriousDrude(NamedTuple):
    """A finite k mesh responds to a constant vector potential, which a crystal ignores."""

    key: str
    """That of the mesh."""
    is_insulator: bool
    """Whether all of χ¹ at zero frequency is spurious."""


class Solver(System, ABC, Generic[M]):
    """The keys of a solver for the models of the class `evolves`.

    A subclass sets `kind`, `evolves` and `order`, and writes `build`. Its annotated attributes are
    its keys. All else is optional.

    Args:
        dt: the longest time step; derived from the tolerance by default.
        noise: a floor under the absolute noise of a sample. A pilot run sets it.
    """

    heading = "solver"
    registry = SOLVERS
    incidental = frozenset({"noise"})
    evolves: ClassVar[type[Model] | tuple[type[Model], ...]]
    evolution_keys: ClassVar[frozenset[str]] = frozenset({"dt", "noise"})
    """Those of its keys that its `formula` does not read."""

    dt: Positive | None = None
    noise: NonNegative | None = None

    @property
    def order(self) -> int:
        """The power of `dt` in the error."""
        return 2

    @property
    def relaxation_rate(self) -> float:
        """The rate of the relaxation that it adds to its model."""
        return 0.0

    @property
    def conversion_factor(self) -> float:
        """What turns its traces into the density that the model's units describe."""
        return 1.0

    @property
    def bytes_per_value(self) -> int:
        """How much room a real number of its traces takes."""
        return 8

    @abstractmethod
    def build(self, model: M, dt: float) -> Evolver:
        """Return the evolver, cheaply. It gets no more than the keys, which so name its traces."""

    def changes_to(self, other: Self) -> Changes:
        """Return the keys to which `other` gives other values, such as "solver.nk"."""
        own = self.table()
        new = other.table()
        return {f"solver.{key}": new[key] for key in new if new[key] != own.get(key)}

    def for_one_off(self) -> Self:
        """Return this for an evolution that is not stored, and that other shards may run too."""
        return replace(self, noise=None)

    def observable_letters(self, model: M) -> str:
        """Return the model's, and after them any of its own, such as an order parameter."""
        return model.observable_letters

    def profile(self, model: M) -> Profile:
        return Profile(model.scales())

    def suggestions(self, model: M, protocol: Protocol, request: Request) -> Changes:
        """Return values for keys such as "pulse.f0", in place of the protocol's first guess.

        A key that the request gives must keep its value. If that cannot work, raise a SpecError.
        """
        return {}

    def with_defaults(self, model: M, needs: Needs) -> Self:
        """Return this with values that meet `needs` for `dt` and the other keys that are None.

        By default, a scheme of this `order` is taken to shift ω by ω(ω·dt)^order/6.
        """
        shift = needs.error * min(1.0, needs.linewidth / needs.fastest) / needs.order
        return replace(self, dt=self.dt or (6 * shift) ** (1 / self.order) / needs.fastest)

    def has_step(self, needs: Needs) -> bool:
        """Whether `dt` matters. Between kicks, a solver may be exact."""
        return True

    def step_setting(self, step: float, substeps: int) -> Setting:
        """Return the setting `dt`, for samples that are `step` apart."""
        dt = step / substeps

        def shorter(fraction: float) -> Changes:
            return {"solver.dt": rounded_down(dt * fraction ** (1 / self.order))}

        halved = WeightedSum.against({"solver.dt": dt / 2}, 2.0**-self.order)
        doubled = WeightedSum.against({"solver.dt": 2 * dt}, 2.0**self.order)
        # A user's code may cap its step, and then a longer one shows nothing.
        cheaper = None if substeps % 2 or self.step_fix() else doubled
        return Setting("solver.dt", "step too long", halved, shorter, cheaper=cheaper)

    def settings(self, model: M, needs: Needs) -> Iterable[Declared]:
        """Return each key beside `dt` that limits accuracy, with how to measure and refine it."""
        return []

    @final
    def all_settings(self, model: M, needs: Needs) -> Iterator[Declared]:
        """Yield its `settings`, and one for each other key that its `refinements` change."""
        declared = list(self.settings(model, needs))
        yield from declared
        try:
            for finer in self.refinements(model, needs):
                setting = _refinement(self.changes_to(finer))
                if setting.key not in [each.key for each in declared]:
                    yield setting
        except SpecError as error:
            yield Untested("solver", f"a finer value is past a limit: {error}")

    def refinements(self, model: M, needs: Needs) -> Iterable[Self]:
        """Return this once for each key that limits accuracy, with that clearly finer.

        It is the short way to write `settings`. Making one that is past a limit raises, so yield
        it last.
        """
        return []

    def serves(self, fresh: Self) -> bool:
        """Whether its stored traces are accurate enough for a request that would take `fresh`.

        `dt` and the keys that are counts have been compared already.
        """
        return True

    def formula(self, model: M) -> Formula | None:
        """Return perturbation theory for the very system that it evolves, on its mesh or ring."""
        system = model.stationary()
        return formula_of(system) if system else None

    def for_formula(self, model: M, needs: Callable[[Scales], Needs]) -> Self:
        """Return this with a first guess at the keys that its `formula` reads, such as a mesh."""
        return self

    def formula_settings(self, model: M) -> Iterable[Declared]:
        """Return the keys that limit the accuracy of its `formula`, as `settings` does."""
        return []

    def ground_state(self, model: M) -> GroundState:
        raise SpecError(
            f'solver.kind = "{self.kind}": ground-state figures come only from the solvers of '
            "interacting systems. Use a model for one of those."
        )

    def notes(self) -> list[str]:
        """Return what each of its results has to say, such as an approximation that it makes."""
        return []

    def noise_fix(self, model: M) -> str:
        """Return how its own keys can lower the noise of a finite difference, if they can."""
        return ""

    def step_fix(self) -> str:
        """Return what to do if `dt` has no share in the error; nothing if that is no fault."""
        if not self.runs_own_code:
            return ""
        return "Let your evolver heed dt; or, if it is exact, let `has_step` return False."

    def frequency_bound_keys(self, model: M) -> list[str]:
        """Return the keys whose defaults serve only the frequencies that were asked for."""
        return []

    def spurious_drude(self, model: M) -> SpuriousDrude | None:
        """Return what gives its χ̄ a Drude term that the system does not have, if anything."""
        return None


class TwoPrecisions(Solver[M]):
    """A solver that can also compute with about 31 digits."""

    evolution_keys = Solver.evolution_keys | {"precision"}

    precision: Precision | None = None

    @property
    def bytes_per_value(self) -> int:
        return 16 if self.precision == "double-double" else 8

    def arithmetics(self, roundings: Noise, names: Sequence[Precision]) -> list[Arithmetic]:
        """Return some precisions, for a noise of so many roundings."""
        found = []
        for name in names:
            unit = PRECISIONS[name].rounding
            noise = Noise(roundings.absolute * unit, roundings.relative * unit)
            found.append(Arithmetic(noise, {"solver.precision": name}))
        return found

    def serves(self, fresh: Self) -> bool:
        return self.precision in (fresh.precision, "double-double")

    def noise_fix(self, model: M) -> str:
        return "" if self.precision == "double-double" else 'set solver.precision = "double-double"'


def _refinement(changes: Changes) -> Declared:
    if not changes:
        return Untested("solver", "one of its keys is at its limit.")
    key = next(iter(changes))
    return Setting(key, "too coarse", WeightedSum.against(changes), lambda fraction: changes)


def refuse_with_tangents(**keys: object) -> None:
    """Refuse the keys of finite differences, which tangent equations would ignore."""
    refuse(
        f'solver.{key} = {shown(value)}: pulse.difference = "tangent" subtracts nothing and is '
        "exact in the field, so it would ignore this. Remove one of the two keys."
        for key, value in keys.items()
        if value not in (None, "float64")
    )
