"""From TOML data to a `Spec`, gathering every mistake on the way."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from nrf.core.energy_units import as_time
from nrf.core.messages import explain, nearest, refuse, shown
from nrf.core.registry import K, Registry
from nrf.core.section import Section, Table
from nrf.core.text import restored
from nrf.core.values import plain_name
from nrf.errors import SpecError
from nrf.models.base import MODELS, Model
from nrf.protocols import Pump
from nrf.protocols.axes import AXIS_KEY, Axis, Range, axis_problems, parse_axis
from nrf.protocols.base import PROTOCOLS, Protocol
from nrf.protocols.settings import Pulse, Response, Time, Window
from nrf.solvers.base import SOLVERS, Solver
from nrf.spec.parameters import with_parameters
from nrf.spec.spec import Spec

S = TypeVar("S", bound=Section)

_SECTIONS = ("model", "solver", "response", "pulse", "time", "window", "pump")
_TIMES = {
    "solver": ("dt",),
    "response": ("waiting",),
    "pulse": ("tau_f", "tau_g"),
    "time": ("start", "stop", "step"),
    "window": ("tau_w",),
    "pump": ("width", "delays"),
}


def parse(tables: Table) -> Spec:
    """Return the spec that `tables` describe, or raise a SpecError that lists every problem."""
    if "scan" in tables:
        raise SpecError(
            "[scan]: this takes a single point. Name the folder of one under points/, or remove "
            "the section."
        )
    return _Parser(with_parameters(tables)).spec()


def amended(spec: Spec, changes: Mapping[str, Any]) -> Spec:
    """Return `spec` with a user's keys, such as `solver.nk`, set anew or removed by None."""
    return parse(overridden(spec.tables(), changes))


def _copied(table: Table) -> Table:
    """Return a copy of each nested table. Lists are shared, as they may be large matrices."""
    return {key: _copied(item) if isinstance(item, dict) else item for key, item in table.items()}


def overridden(tables: Table, changes: Mapping[str, Any]) -> Table:
    """Return a copy of TOML data with dotted keys set to new values, or removed by None."""
    tables = _copied(tables)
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
    """Each method returns None for what it cannot parse, and adds the reasons to `problems`."""

    def __init__(self, tables: Table) -> None:
        self.problems: list[str] = []
        self.tables: Table = {name: {} for name in _SECTIONS}
        self.classes: list[type[Section]] = [Response, Pulse, Time, Window, Pump]
        self.model_class: type[Model] | None = None
        for name, table in tables.items():
            if name in _SECTIONS and isinstance(table, dict):
                self.tables[name] = restored(table)
            elif isinstance(table, dict):
                self.problems.append(
                    f"[{name}]: there is no such section. "
                    + nearest(name, (*_SECTIONS, "parameters", "scan"))
                )
            elif name in _SECTIONS:
                self.problems.append(
                    f"{name} = {shown(table)}: this must be a section of keys, [{name}]; or in "
                    "Python a dictionary or an object, such as nrf.solvers.Bloch(gamma=0.1)."
                )
            else:
                self.problems.append(
                    f"{name} = {shown(table)}: this stands outside every section. Put each key "
                    f"under one of the headings {', '.join(f'[{s}]' for s in _SECTIONS)}."
                )

    def convert_times(self) -> None:
        """Turn texts such as "100 fs" into numbers."""
        energy_unit = self.tables["model"].get("energy_unit")
        for name, keys in _TIMES.items():
            table = self.tables[name]
            for key in table.keys() & keys:
                table[key] = as_time(f"{name}.{key}", table[key], energy_unit)

    def spec(self) -> Spec:
        self.convert_times()
        keys = self.tables["response"]
        raw_axes = {key: keys.pop(key) for key in list(keys) if AXIS_KEY.fullmatch(key)}
        model_class = self.kind(MODELS, "model", "kind", None)
        self.model_class = model_class
        solver_class = self.solver_class(model_class) if model_class else None
        self.classes += filter(None, [model_class, solver_class])
        model = self.section(model_class) if model_class else None
        solver = self.section(solver_class) if solver_class else None
        protocol = self.protocol()
        response = self.section(Response)
        axes = self.axes(raw_axes, response.order, protocol) if response and protocol else ()
        pulse = self.section(Pulse)
        time = self.section(Time)
        window = self.section(Window)
        if self.problems or not (
            model and solver and protocol and response and pulse and time and window
        ):
            raise SpecError(*self.problems)
        spec = Spec(response, axes, pulse, time, window, model, solver, protocol)
        refuse(spec.problems())
        return spec

    def kind(
        self, registry: Registry[K], table: str, key: str, default: str | None
    ) -> type[K] | None:
        """Take the key that names a class out of its table, and return that class."""
        given = self.tables[table].pop(key, default)
        if given is None:
            self.problems.append(f"{table}.{key} is missing. Choose from {', '.join(registry)}.")
            return None
        name = str(plain_name(given))
        found = registry.get(name)
        if not found:
            what = table if key == "kind" else key
            fix = nearest(name, registry)
            self.problems.append(f"{table}.{key} = {shown(given)}: no such {what}. {fix}")
        return found

    def solver_class(self, model: type[Model]) -> type[Solver[Any]] | None:
        """Return the solver that is named, or the model's default, or the first that evolves it."""

        def evolves(kind: str) -> bool:
            solver = SOLVERS.get(kind)
            return solver is not None and issubclass(model, solver.evolves)

        default = model.solver_for(self.tables["model"])
        given = plain_name(self.tables["solver"].pop("kind", default))
        for kind in SOLVERS if given is None else [str(given)]:
            if evolves(kind):
                return SOLVERS.get(kind)
        able = ", ".join(filter(evolves, SOLVERS))
        fix = f"Choose from {able}." if able else "Install or define one that does."
        self.problems.append(
            f"solver.kind = {shown(given or '')}: no solver of that name evolves the {model.kind} "
            f"model. {fix}"
        )
        return None

    def protocol(self) -> Protocol | None:
        chosen = self.kind(PROTOCOLS, "response", "protocol", "sweep")
        if not chosen:
            return None
        if not self.tables["pump"]:
            keys = self.tables["response"]
            own_keys = {key: keys.pop(key) for key in chosen.key_names() if key in keys}
            return self.section(chosen, own_keys)
        if not issubclass(Pump, chosen):
            self.problems.append(
                f'response.protocol = "{chosen.kind}": it shifts traces in time, which a [pump] '
                "forbids. Use the sweep."
            )
        return self.section(Pump)

    def section(self, cls: type[S], table: Table | None = None) -> S | None:
        if table is None:
            table = self.tables[cls.heading]
        try:
            return cls.from_table(table, self.hints(cls))
        except SpecError as error:
            self.problems += error.problems
            return None

    def hints(self, cls: type[Section]) -> dict[str, str]:
        """Return the advice for keys that other solvers or other sections know."""
        hints: dict[str, str] = {}
        if issubclass(cls, Solver):
            ignored = f"the {cls.kind} solver would ignore it. Remove it"
            for kind, each in SOLVERS.defined().items():
                is_able = self.model_class and issubclass(self.model_class, each.evolves)
                for key in each.key_names():
                    if is_able:
                        hints[key] = f'{ignored}, unless you meant solver.kind = "{kind}".'
                    else:
                        hints.setdefault(key, f"{ignored}.")
        if cls is Response:
            hints = {
                key: f'only response.protocol = "{kind}" reads it. Set that, or remove this.'
                for kind, each in PROTOCOLS.defined().items()
                for key in each.key_names()
            }
        for other in self.classes:
            moved = f"this key belongs in [{other.heading}]. Move it there."
            hints |= {key: moved for key in other.key_names() if other is not cls}
        return hints

    def axes(self, raw: Table, order: int, protocol: Protocol) -> tuple[Axis, ...]:
        axes = []
        count = protocol.frequencies(order)
        for key in sorted(raw, key=lambda key: int(key.removeprefix("omega"))):
            position = int(key.removeprefix("omega"))
            stated = f"response.{key} = {shown(raw[key])}"
            if position > count:
                cause = f"order {order} has no such frequency. Remove it, or raise response.order"
                if position <= order:
                    cause = (
                        f"{protocol.kind} gives only projections of χ at this order, over omega1 = "
                        "ω_τ and omega2 = ω_t. Remove it, or use the sweep for χ itself"
                    )
                self.problems.append(f"{stated}: {cause}.")
                continue
            try:
                axis = parse_axis(raw[key])
            except ValidationError as error:
                self.problems += explain(error, raw[key], f"response.{key}", {}, Range.key_names())
                continue
            self.problems += [f"{stated}: {why}." for why in axis_problems(axis, position)]
            axes.append(axis)
        self.problems += [
            f"response.omega{position} is missing: order {order} needs it. Give a number, a list, "
            "or a range { start = …, stop = …, step = … }."
            for position in range(1, count + 1)
            if f"omega{position}" not in raw
        ]
        return tuple(axes)
