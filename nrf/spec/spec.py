"""A whole spec: as it is given, and with every default filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, Self, TypeAlias

import tomli_w

from nrf.core import limits
from nrf.core.identity import identity
from nrf.core.messages import shown
from nrf.core.polarisation import AXES, HIGHEST_ISOTROPIC_ORDER
from nrf.core.section import Table
from nrf.core.setting import Changes
from nrf.core.text import storable
from nrf.errors import SpecError
from nrf.models.base import Model
from nrf.protocols.axes import axis_size, axis_to_toml
from nrf.protocols.base import Plan, Protocol
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import (
    Request,
    ResolvedPulse,
    ResolvedResponse,
    ResolvedTime,
    ResolvedWindow,
    Settings,
)
from nrf.solvers.base import Solver

Overrides: TypeAlias = Mapping[str, Any] | None
"""Values by keys such as `solver.nk`, as users give them."""


@dataclass(frozen=True)
class Spec(Request):
    model: Model
    solver: Solver[Any]
    protocol: Protocol

    @property
    def letters(self) -> tuple[str, str]:
        return self.solver.observable_letters(self.model), self.model.field_letters

    @property
    def runs_own_code(self) -> bool:
        return self.model.runs_own_code or self.solver.runs_own_code

    @cached_property
    def identity(self) -> str:
        """Two specs with the same identity have the same results."""
        method = self.protocol.kind, self.protocol, self.pulse, self.time, self.window
        return identity(self.model, self.solver, *method, self.response, *self.axes)

    def located(self, base: Path) -> Self:
        """Return this with absolute paths, and with fingerprints of its files as they are now."""
        return replace(self, model=self.model.located(base), solver=self.solver.located(base))

    def tables(self) -> Table:
        """Return the spec as TOML data, without the keys that are still to be derived."""
        sections = self.model, self.solver, self.response, self.pulse, self.time, self.window
        tables = {section.heading: section.table() for section in sections}
        tables["response"]["protocol"] = self.protocol.kind
        tables["response"] |= {f"omega{i}": axis_to_toml(a) for i, a in enumerate(self.axes, 1)}
        tables.setdefault(self.protocol.heading, {}).update(self.protocol.table())
        return {name: storable(table) for name, table in tables.items() if table}

    def flat(self) -> dict[str, Any]:
        """Return the same values under keys such as `solver.nk`, to show or to compare them."""
        tables = self.tables()
        return {f"{name}.{key}": value for name in tables for key, value in tables[name].items()}

    def changes_to(self, other: Spec) -> Changes:
        """Return the keys in which `other` differs, with its values; None for one that it lacks."""
        old, new = self.flat(), other.flat()
        return {key: new.get(key) for key in old | new if new.get(key) != old.get(key)}

    def guess(self) -> FirstGuess:
        """Return the protocol's guess for this system, which keeps the keys that are given."""
        return self.protocol.first_guess(self, self.solver.profile(self.model))

    def suggestions(self) -> Changes:
        """Return the keys that the solver wants in place of that guess. It may refuse the spec."""
        return self.solver.suggestions(self.model, self.protocol, self)

    def suits_solver(self) -> bool:
        """Whether the solver can apply its pulses."""
        try:
            self.suggestions()
        except SpecError:
            return False
        return True

    def toml(self) -> str:
        return tomli_w.dumps(self.tables())

    def problems(self) -> list[str]:
        """Return what is wrong between the sections, when each is valid alone."""
        found = self._size_problems() + self._component_problems() + self._envelope_problems()
        return found + self.protocol.request_problems(self)

    def _size_problems(self) -> list[str]:
        sizes = {f"response.omega{j}": axis_size(axis) for j, axis in enumerate(self.axes, 1)}
        sizes |= self.protocol.outer_sizes()
        last = axis_size(self.axes[-1])
        points = prod(sizes.values()) * len(self.response.components or "x")
        for count, limit, what in (
            (points, limits.POINTS, "points"),
            (points // last, limits.ROWS, "combinations of all but the last frequency"),
        ):
            if count > limit:
                keys = " × ".join(f"{key} ({size:.6g})" for key, size in sizes.items())
                return [
                    f"{keys}: the grid is too large, with {count:.3g} {what} where the limit is "
                    f'{limit:,}. Use fewer points, or tie axes as in omega2 = "omega1".'
                ]
        return []

    def _component_problems(self) -> list[str]:
        names = () if self.wants_all else self.response.components or ()
        found = [self._no_component(name) for name in names if not self.vectors_of(name)]
        if len(set(names)) < len(names):
            found.append(f"response.components = {shown(names)}: one is repeated. List each once.")
        found += [
            f"response.polarisations.{letter}: the model has a component of that letter. Rename it."
            for letter in self.response.polarisations or ()
            if letter in "".join(self.letters)
        ]
        found += self._isotropy_problems() if self.response.isotropic else []
        if found or self.response.isotropic:
            return found
        return [
            f"response.components has {shown(name)}: this is a sum of more than "
            f"{limits.COMBINED:,} Cartesian components. Use fewer circular or oblique letters."
            for name in names
            if prod(map(len, self.vectors_of(name) or ())) > limits.COMBINED
        ]

    def _no_component(self, name: str) -> str:
        observables, fields = (AXES, AXES) if self.response.isotropic else self.letters
        order = self.response.order
        both = set(observables) & set(fields)
        more = [letter for letter, vector in self.response.vectors.items() if set(vector) <= both]
        also = f"; any may also be {', '.join(more)}" if more else ""
        return (
            f"response.components has {shown(name)}: at order {order} a component is one "
            f"observable ({', '.join(observables)}), then {order} field(s) ({', '.join(fields)})"
            f'{also}. Write it as in "{observables[0]}{fields[0] * order}", or give just "all".'
        )

    def _isotropy_problems(self) -> list[str]:
        causes = []
        if not set("".join(self.letters)) <= set(AXES):
            causes.append(
                "the model's fields and observables must be among x, y and z. Rename them"
            )
        if self.response.order > HIGHEST_ISOTROPIC_ORDER:
            causes.append(f"the limit is order {HIGHEST_ISOTROPIC_ORDER}. Lower response.order")
        if self.wants_all:
            causes.append('name the polarisations, as in components = ["xxxx", "xxyy"]')
        return [f"response.isotropic = true: {cause}." for cause in causes]

    def _envelope_problems(self) -> list[str]:
        eta, envelope = self.response.eta, self.pulse.envelope
        if envelope is None or (eta is not None) == (envelope == "exponential"):
            return []
        cause = "its rate is response.eta, which is missing. Add it"
        if eta:
            cause = f"response.eta = {eta} needs the exponential one. Remove one of the two keys"
        return [f'pulse.envelope = "{envelope}": {cause}.']


@dataclass(frozen=True)
class Resolved(Settings, Spec):
    """A spec in which nothing is left to derive, as a run folder holds it."""

    @staticmethod
    def of(spec: Spec) -> Resolved:
        """Return a spec that gives every key as such, or raise a SpecError for what it lacks."""
        response = ResolvedResponse.from_table(spec.response.table())
        pulse = ResolvedPulse.from_table(spec.pulse.table())
        time = ResolvedTime.from_table(spec.time.table())
        window = ResolvedWindow.from_table(spec.window.table())
        return Resolved(
            response, spec.axes, pulse, time, window, spec.model, spec.solver, spec.protocol
        )

    @property
    def dt(self) -> float:
        if self.solver.dt is None:
            raise SpecError("solver.dt is missing, so this is not a spec as nrf resolves it.")
        return self.solver.dt

    @property
    def needs_pilot(self) -> bool:
        """Whether its amplitudes are still to be found."""
        return not (self.pulse.is_tangent or self.pulse.probe_peak)

    def plan(self) -> Plan:
        return self.protocol.plan(self)
