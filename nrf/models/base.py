"""What every model has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.equation import Equation
from nrf.core.messages import error_text, refuse
from nrf.core.registry import Registry, System
from nrf.core.scales import Mode, Scales
from nrf.core.section import Table
from nrf.core.series import Array, stack
from nrf.core.setting import Setting
from nrf.core.stationary import Stationary
from nrf.core.tensors import PointGroup
from nrf.errors import SpecError
from nrf.models.ode.excitation import measured_modes
from nrf.models.ode.flow import flow_of
from nrf.models.ode.rest import newton
from nrf.models.ode.taping import with_complex_numbers, with_tapes
from nrf.usercode.calling import calling_own_code

MODELS: "Registry[Model]" = Registry("nrf.models")

_AT_REST = 1e-9  # of the state, by which Newton's method may still move it
_MOST_MODES = 2500  # that a formula finds, for a model which states its own scales


class CurrentUnits(NamedTuple):
    """What the field and the observable are; by default, a vector potential and a current."""

    dimension: int
    spin_factor: float | None = None
    """What the current has been multiplied by, if the model has such a key."""
    in_ev: bool = False
    """Whether the model is known to be in eV and Å, and not just taken to be."""
    sites: int | None = None
    """If χ is per site and not per volume, how many sites there are in a unit of that."""
    system: str | None = None
    """Its units, if they are not eV, Å and ħ = 1: "atomic", "ev-angstrom-fs" or "si"."""
    field: str = "A"
    """Or "E", for an electric field."""
    is_polarisation: bool = False
    """Whether the observable is that, or in no dimension a dipole, and not a current."""
    of_electrons: bool = True
    """Whether the carriers are electrons. The charge of bosons is not known."""

    @property
    def measure(self) -> str:
        return ("length", "area (a sheet value)", "volume")[self.dimension - 1]

    @property
    def normalisation(self) -> str:
        if not self.dimension:
            return "the dipole of the whole system"
        per_site = f"site; there are {self.sites} sites in a cell of length 1"
        what = "polarisation" if self.is_polarisation else "current"
        return f"the {what} per {per_site if self.sites else f'cell {self.measure}'}"


class Model(System, ABC):
    """A system. A subclass sets `kind`, and its annotated attributes are its keys."""

    heading = "model"
    registry = MODELS
    default_solver: ClassVar[str | None] = None
    """The kind to take if a spec names none; by default, the first that evolves this model."""
    damping_key: ClassVar[str | None] = None
    """The key by which users state its rate of decay, if nrf knows no other of its scales."""

    @classmethod
    def solver_for(cls, keys: Table) -> str | None:
        """Return the `default_solver`, or another that the keys of a spec call for."""
        return cls.default_solver

    @property
    def field_letters(self) -> str:
        """A letter for each component of the field."""
        return "x"

    @property
    def observable_letters(self) -> str:
        return self.field_letters

    @property
    def current_letters(self) -> str:
        """The observables that its `units` describe."""
        return self.observable_letters

    def scales(self) -> Scales:
        """Return its frequencies and decay rate, from which the defaults follow."""
        return Scales()

    def with_defaults(self) -> Self:
        """Return this with the keys filled in that only its files can tell."""
        return self

    def for_order(self, order: int | None) -> Self:
        """Return this with no more states than an order reaches. Under a pump the order is None."""
        return self

    @property
    def unit_of_energy(self) -> str | None:
        """That of its keys and of the frequencies, if a key names it."""
        return None

    def accuracy_settings(self) -> Iterable[Setting]:
        """Return those of its own keys that limit accuracy, such as the cutoff of a basis."""
        return []

    def summary(self) -> str | None:
        """Return a line by which users can tell that their model was understood."""
        return None

    def component_problems(self, components: Sequence[str]) -> list[str]:
        """Return why it cannot give some of these components. Only a new run asks."""
        return []

    def warnings(self, components: Sequence[str]) -> list[str]:
        """Return what may be wrong with it, for these components. A run stores them."""
        return []

    def notes(self) -> list[str]:
        """Return lines for the heading of an exported table. They must need no file."""
        return []

    def normalisation(self) -> str:
        """Return what its observable is, for the heading of a result. This must need no file."""
        return units.normalisation if (units := self.units()) else "the model's own observable"

    def units(self) -> CurrentUnits | None:
        """Return what a conductivity or a susceptibility needs, if χ can be turned into those."""
        return None

    def point_group(self) -> PointGroup | None:
        """Return what relates its components, where fields and observables are polar vectors."""
        return None

    def stationary(self) -> Stationary | None:
        """Return it as perturbation theory takes it, if that is known whatever the solver."""
        return None


class EquationModel(Model):
    """A system of ordinary differential equations, which the `ode` solver evolves.

    >>> class Pendulum(EquationModel):
    ...     kind = "my-pendulum"
    ...     gamma: float = 0.2
    ...
    ...     def equation(self):
    ...         force = lambda y, f: f[0] - 2 * self.gamma * y[1] - np.sin(y[0])
    ...         return Equation([0, 0], lambda y, f: (y[1], force(y, f)))
    >>> round(Pendulum().scales().decay, 6)
    0.2
    """

    default_solver = "ode"

    @abstractmethod
    def equation(self) -> Equation:
        """Return the equation of motion."""

    @property
    def _evolved_equation(self) -> Equation:
        return self._complex_equation or self.equation()

    @cached_property
    def _complex_equation(self) -> Equation | None:
        """No other equation is kept, since pickle could not take a model that holds one."""
        return with_complex_numbers(self.equation(), len(self.field_letters))

    def with_defaults(self) -> Self:
        self._check_functions()  # a subclass may state its own scales, and so skip the checks there
        return self

    def _check_functions(self) -> None:
        """Refuse an equation whose functions fail at rest, or return the wrong things."""
        equation, stated = self.equation(), f'model.kind = "{self.kind}"'

        def at_rest() -> list[Array]:
            no_field = np.zeros((1, len(self.field_letters)))
            given = [np.asarray(equation.rest) + 0.0, no_field[0], equation.drive(no_field)[0]]
            y, f, drive = (np.broadcast_to(each, np.shape(each)) for each in given)  # read-only
            return [y, stack(equation.slope(y, drive)), stack(equation.observe(y, f))]

        try:
            with calling_own_code():
                (rest, drift, seen), again = at_rest(), at_rest()
        except Exception as error:
            fix = "Change a copy of y or f." if "read-only" in str(error) else "Fix it."
            raise SpecError(f"{stated}: at rest, it raised {error_text(error)}. {fix}") from None
        letters, values = self.observable_letters, [rest, drift, seen]
        unreal = any(map(np.iscomplexobj, values))
        reused = any(map(np.shares_memory, values, again))
        causes = {
            "rest, slope and observe must be real. Give a complex number as two elements": unreal,
            f"the slope has the shape {np.shape(drift)}. Give it that of rest, {rest.shape}": (
                np.shape(drift) != rest.shape
            ),
            f'observe gives {np.size(seen)} value(s), and observable_letters is "{letters}". Give '
            "a letter for each": np.size(seen) != len(letters),
            "slope or observe fills one array again at each call. Return a new one": reused,
        }
        refuse(f"{stated}: {cause}." for cause, so in causes.items() if so)

    def scales(self) -> Scales:
        """Return the modes of the Jacobian at rest, which must be stable."""
        return self._scales_at_rest

    @cached_property
    def _scales_at_rest(self) -> Scales:
        self._check_functions()
        return Scales.of_modes(self._modes())

    def stationary(self) -> Stationary:
        with calling_own_code():
            return self._recorded_at_rest

    @cached_property
    def _recorded_at_rest(self) -> Stationary:
        from nrf.models.ode.stationary import EquationAtRest  # loads numba and SciPy

        fields = len(self.field_letters)
        equation = with_tapes(self.equation(), fields)
        if not equation.tapes:
            raise SpecError(
                f'model.kind = "{self.kind}": {equation.obstacle}. Perturbation theory runs on '
                "power series, which cannot take that. Avoid it, or use `nrf run`."
            )
        scales = self.scales()
        given = np.ravel(equation.rest).astype(float)
        modes = scales.modes or (self._modes() if given.size <= _MOST_MODES else ())
        flow = flow_of(equation, fields)
        rest = newton(flow, given)
        if rest is None or peak(rest - given) > _AT_REST * peak(given):
            raise self._not_at_rest(given, "moves")
        system = EquationAtRest(equation.tapes, rest, flow.linearised(rest), modes, scales.decay)
        if not system.is_smooth:
            raise self._not_smooth("slope or observable")
        return system

    def _modes(self) -> tuple[Mode, ...]:
        fields = len(self.field_letters)
        equation = with_tapes(self.equation(), fields)
        flow = flow_of(equation, fields)
        given = np.ravel(equation.rest).astype(float)
        if not np.isfinite(flow.linearised(given).jacobian.data).all():
            raise self._not_smooth("slope")
        # What is conserved shows only at a state that is at rest to its last digits.
        rest = newton(flow, given)
        fault = "moves"
        if rest is not None and peak(rest - given) <= _AT_REST * peak(given):
            modes = measured_modes(equation, rest, flow.linearised(rest), fields)
            if all(mode.rate.real <= 1e-7 * abs(mode.rate) for mode in modes):
                return modes
            fault = "is unstable"
        raise self._not_at_rest(given, fault)

    def _not_smooth(self, what: str) -> SpecError:
        return SpecError(
            f'model.kind = "{self.kind}": its {what} has no derivative at rest. Look for a root or '
            "a norm of something that is zero there, and write its square as a sum."
        )

    def _not_at_rest(self, state: Floats, fault: str) -> SpecError:
        return SpecError(
            f'model.kind = "{self.kind}": with no field, the state {state[:6].tolist()} {fault}, '
            "so it has no response function. Give the equation a stable state of rest"
            + (", and a model.state near that." if "state" in self.key_names() else ".")
        )
