"""From TOML data to a `Spec`, gathering every mistake on the way."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, TypeVar

from pydantic import ValidationError

from nrf.errors import SpecError
from nrf.spec import rules
from nrf.spec.axes import AXIS_KEY, Axis, Range, axis_problems, parse_axis
from nrf.spec.kinds import MODELS, SOLVERS
from nrf.spec.messages import explain, nearest, shown
from nrf.spec.method import Pulse, Pump, Response, Time, Window
from nrf.spec.schema import SECTIONS, Spec, Tables
from nrf.spec.systems import Model, Solver
from nrf.spec.values import Section, plain_name

S = TypeVar("S", bound=Section)

_FIXED: dict[str, type[Section]] = {
    "response": Response,
    "pulse": Pulse,
    "time": Time,
    "window": Window,
    "pump": Pump,
}


def parse(tables: Tables) -> Spec:
    """Return the spec that `tables` describe, or raise a SpecError that lists every problem."""
    return _Parser(tables).spec()


def amended(spec: Spec, changes: Mapping[str, Any]) -> Spec:
    """Return `spec` with keys such as `solver.nk` set to new values, or removed by None."""
    return parse(overridden(spec.tables(), changes))


def overridden(tables: Tables, changes: Mapping[str, Any]) -> Tables:
    """Return a copy of TOML data with dotted keys set to new values, or removed by None."""
    tables = deepcopy(tables)
    window = tables.get("window")
    if isinstance(window, dict):
        kind = window.get("kind")
        if plain_name(changes.get("window.kind", kind)) != plain_name(kind):
            window.clear()  # the old window's width means nothing to the new one
    for key, value in changes.items():
        *parents, leaf = key.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise SpecError(f"{key} cannot be set: {parent} is not a table. Set it whole.")
        if value is None:
            table.pop(leaf, None)
        else:
            table[leaf] = value
    return tables


class _Parser:
    def __init__(self, tables: Tables) -> None:
        self.problems: list[str] = []
        self.tables: Tables = {name: {} for name in SECTIONS}
        self.kinds: dict[str, type[Section]] = dict(_FIXED)
        for name, table in tables.items():
            if name in SECTIONS and isinstance(table, dict):
                self.tables[name] = dict(table)
            elif isinstance(table, dict):
                self.problems.append(
                    f"[{name}]: there is no such section. {nearest(name, SECTIONS)}"
                )
            else:
                self.problems.append(
                    f"{name} = {shown(table)}: this stands outside every section. Put each key "
                    f"under one of the headings {', '.join(f'[{s}]' for s in SECTIONS)}."
                )

    def spec(self) -> Spec:
        model_type, solver_type = self.choose_kinds()
        raw_axes = {
            key: self.tables["response"].pop(key)
            for key in list(self.tables["response"])
            if AXIS_KEY.fullmatch(key)
        }
        model = self.section("model", model_type) if model_type else None
        solver = self.section("solver", solver_type) if solver_type else None
        response = self.section("response", Response)
        axes = self.axes(raw_axes, response)
        pulse = self.section("pulse", Pulse)
        time = self.section("time", Time)
        window = self.section("window", Window)
        pump = self.section("pump", Pump) if self.tables["pump"] else None
        if response:
            self.problems += rules.size_problems(axes, response, pump)
        if model and response:
            self.problems += rules.component_problems(model, response)
        if response and pulse:
            self.problems += rules.envelope_problems(response, pulse)
        if response and pulse and response.protocol == "two-pulse":
            self.problems += rules.two_pulse_problems(response, axes, pulse, pump)
        if model and pulse and pump:
            self.problems += rules.pump_problems(model, pulse, pump)
        if self.problems or not (model and solver and response and pulse and time and window):
            raise SpecError(*self.problems)
        return Spec(model, solver, response, axes, pulse, time, window, pump)

    def choose_kinds(self) -> tuple[type[Model] | None, type[Solver] | None]:
        model, solver = self.tables["model"], self.tables["solver"]
        if "kind" not in model:
            self.problems.append(f"model.kind is missing. Choose from {', '.join(MODELS)}.")
            return None, None
        if (kind := str(plain_name(model["kind"]))) not in MODELS:
            mend = nearest(kind, MODELS)
            self.problems.append(f"model.kind = {shown(model['kind'])}: no such model. {mend}")
            return None, None
        model["kind"] = kind
        self.kinds["model"] = model_type = MODELS[kind]
        solver["kind"] = plain_name(solver.get("kind", model_type.solvers[0]))
        if solver["kind"] not in model_type.solvers:
            self.problems.append(
                f"solver.kind = {shown(solver['kind'])}: no solver of that name evolves the "
                f"{kind} model. Choose from {', '.join(model_type.solvers)}."
            )
            return model_type, None
        self.kinds["solver"] = SOLVERS[solver["kind"]]
        return model_type, SOLVERS[solver["kind"]]

    def section(self, name: str, kind: type[S]) -> S | None:
        try:
            section = kind.model_validate(self.tables[name])
        except ValidationError as error:
            keys = [*kind.model_fields, *(["omega1", "omega2", "omega3"] * (name == "response"))]
            self.problems += explain(error, name, self.misplaced(name), keys)
            return None
        self.problems += section.problems()
        return section

    def misplaced(self, name: str) -> dict[str, str]:
        """Return the advice for keys that other solvers or other sections know."""
        hints = {}
        if name == "solver":
            ignored = f"the {self.tables['solver']['kind']} solver would ignore it. Remove it."
            hints = {key: ignored for solver in SOLVERS.values() for key in solver.model_fields}
        for other, kind in self.kinds.items():
            moved = f"this key belongs in [{other}]. Move it there."
            hints |= {key: moved for key in kind.model_fields if other != name}
        return hints

    def axes(self, raw: Tables, response: Response | None) -> tuple[Axis, ...]:
        axes = []
        projected = bool(response and response.order == 3 and response.protocol == "two-pulse")
        for key in sorted(raw, key=lambda key: int(key.removeprefix("omega"))):
            position, stated = int(key.removeprefix("omega")), f"response.{key} = {shown(raw[key])}"
            if response and position > response.order:
                self.problems.append(
                    f"{stated}: order {response.order} has no such frequency. "
                    "Remove it, or raise response.order."
                )
                continue
            if projected and position == 3:
                self.problems.append(
                    f"{stated}: two pulses give only projections of χ³, over omega1 = ω_τ and "
                    "omega2 = ω_t. Remove it, or use the sweep for χ³ itself."
                )
                continue
            try:
                axis = parse_axis(raw[key])
            except ValidationError as error:
                self.problems += explain(error, f"response.{key}", {}, list(Range.model_fields))
                continue
            problems = axis_problems(axis, position)
            self.problems += [f"{stated}: {problem}." for problem in problems]
            axes.append(() if problems else axis)
        if response:
            self.problems += [
                f"response.omega{position} is missing: order {response.order} needs it. Give a "
                "number, a list, or a range { start = …, stop = …, step = … }."
                for position in range(1, response.order + 1 - projected)
                if f"omega{position}" not in raw
            ]
        return tuple(axes)
