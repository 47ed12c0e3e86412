"""`response`: from a model or a function to χ in one call, with no folder."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from nrf.computations.base import Computation
from nrf.computations.by_evolution import ByEvolution
from nrf.computations.by_formula import ByFormula
from nrf.computations.compute import Options, compute
from nrf.computations.console import Console, report
from nrf.computations.routes import suits_formula
from nrf.core.messages import choice
from nrf.core.section import Table, plain_data
from nrf.errors import SpecError
from nrf.models import Custom, Model
from nrf.pipeline.load import loaded
from nrf.pipeline.request import Reading
from nrf.pipeline.result import Result
from nrf.pipeline.scans.running import ScanRequest
from nrf.pipeline.scans.whole import scanned
from nrf.protocols import Pulse, Pump, Time, Window
from nrf.protocols.base import Protocol
from nrf.runs.folder import AnyPath, RunFolder, scratch_folder
from nrf.runs.runner import Runner, runner_on
from nrf.solvers import Python, Solver
from nrf.spec.parse import overridden
from nrf.spec.spec import Overrides, Spec

METHODS = ("auto", "evolution", "formula")

_Table = Mapping[str, Any] | None

log = logging.getLogger("nrf")


def response(
    model: Model | Callable[..., Any] | None = None,
    *omegas: Any,
    solver: Solver[Any] | _Table = None,
    components: Sequence[str] | None = None,
    eta: float | None = None,
    tolerance: float | None = None,
    protocol: Protocol | str | None = None,
    pulse: Pulse | _Table = None,
    time: Time | _Table = None,
    window: Window | _Table = None,
    pump: Pump | _Table = None,
    decay_rate: float = 0.0,
    fields: Sequence[str] = "x",
    observables: Sequence[str] = "x",
    parameters: _Table = None,
    scan: _Table = None,
    overrides: Overrides = None,
    out: AnyPath | None = None,
    workers: int | None = 1,
    converge: bool | None = None,
    overwrite: bool = False,
    method: str = "auto",
    **keys: Any,
) -> Result:
    """Return the χ̄ of a model, or of the system that a function evolves.

    Args:
        model: one of `nrf.models`, or a function `evolve(field, times)`.
        omegas: for each frequency a number, an array, or a tie such as "omega1". Their number is
            the order. They may be given as the keywords `omega1`, `omega2`, … too.
        solver: one of `nrf.solvers`; by default the model's own, with its defaults.
        components, eta, tolerance, protocol: the keys of [response].
        pulse, time, window, pump: those sections, from `nrf.protocols` or as dictionaries.
        decay_rate, fields, observables: for a function, the keys of `nrf.models.Custom`.
        parameters, scan: those sections. With a scan, this returns a `ScanResult`.
        overrides: any other spec key, as {"solver.nk": 400}.
        out: a folder in which to keep the run, so that it can be resumed.
        workers: how many cores to use; None for all.
        converge: forces or skips the study, as for `run`.
        overwrite: whether first to remove what nrf wrote in `out`.
        method: "evolution", "formula", or "auto". That takes the formula where there is one, unless
            the call gives `out`, a protocol, a pump, or a key that only an evolution reads.

    >>> chain, bloch = nrf.models.RiceMele(hy=0.5, hz=0.1), nrf.solvers.Bloch(gamma=0.1)
    >>> nrf.response(chain, [0.5, 1.0], np.linspace(-2, 2, 41), solver=bloch, tolerance=1e-4)
    <nrf.Result xxx (omega1: 2, omega2: 41), 0 warnings>
    """
    system = _system(model, solver, decay_rate, fields, observables)
    keys |= {"components": components, "eta": eta, "tolerance": tolerance}
    sections = {"pulse": pulse, "time": time, "window": window, "pump": pump}
    dotted = system | sections | _response_keys(omegas, keys, protocol)
    tables = overridden({}, plain_data(dotted))  # which leaves out each None
    tables |= {name: each for name, each in (("parameters", parameters), ("scan", scan)) if each}
    reading = Reading.of(tables, out, overrides)
    request = ScanRequest(reading) if reading.is_scan else None
    given = request.first_spec() if request else reading.spec()
    folder = reading.folder()
    if not (folder or given.gives_chi):
        raise SpecError("this protocol gives 2D spectra and no χ. Use `nrf.run` and `nrf.spectra`.")
    method = choice("method", method, METHODS)
    names_protocol = protocol is not None or "response.protocol" in (overrides or {})
    if method == "auto" and (folder or names_protocol):
        method = "evolution"
    console, options = Console(), Options(overwrite, converge)
    with runner_on(workers) as runner:

        def computed(kind: type[Computation[Any]]) -> Result:
            if not request:
                return _computed(kind, given, folder, runner, console, options)
            found = scanned(kind, request, runner, options)
            assert isinstance(found, Result)
            return found

        if method == "auto" and suits_formula(given, runner):
            try:
                return computed(ByFormula)
            except SpecError as refusal:  # as of a pole, which an evolution leaves as a gap in χ
                log.info("note: the system is evolved, since its formula is refused: %s", refusal)
        return computed(ByFormula if method == "formula" else ByEvolution)


def _system(
    model: Any, solver: Any, decay_rate: float, fields: Sequence[str], observables: Sequence[str]
) -> Table:
    """Return the sections [model] and [solver]. A function stands for both."""
    if isinstance(model, type) or not (isinstance(model, Model | Mapping) or callable(model)):
        raise SpecError(
            f"model = {model!r}: this is not a function or a model. Give evolve(field, times), "
            "or an object such as nrf.models.RiceMele(hy=0.5, hz=0.1)."
        )
    if not callable(model):
        if (decay_rate, list(fields), list(observables)) != (0, ["x"], ["x"]):
            raise SpecError(
                "decay_rate, fields and observables describe a function. Leave them out."
            )
        return {"model": model, "solver": solver}
    if solver is not None:
        raise SpecError(
            "solver: a function is its own solver. Leave this out, or give the model "
            "nrf.models.Custom(…) with solver=nrf.solvers.Python(evolve=function, …)."
        )
    custom = Custom(fields=tuple(fields), observables=tuple(observables), decay_rate=decay_rate)
    return {"model": custom, "solver": Python.from_table({"evolve": model})}


def _response_keys(omegas: Sequence[Any], keys: Table, protocol: Protocol | str | None) -> Table:
    """Return the dotted keys of [response], and those of a protocol that is given as an object."""
    axes = {f"omega{position}": axis for position, axis in enumerate(omegas, 1)}
    twice = axes.keys() & keys.keys()
    if twice:
        raise SpecError(f"{min(twice)} is given twice, by position and by name. Give it once.")
    order = sum(key.startswith("omega") for key in keys | axes)
    kind = protocol.kind if isinstance(protocol, Protocol) else protocol
    keys = {"order": order} | keys | axes | {"protocol": kind}
    dotted = {}
    if isinstance(protocol, Protocol):
        dotted = {f"{protocol.heading}.{key}": value for key, value in protocol.table().items()}
    return dotted | {f"response.{key}": value for key, value in keys.items()}


def _computed(
    kind: type[Computation[Any]],
    given: Spec,
    kept: RunFolder | None,
    runner: Runner,
    console: Console,
    options: Options,
) -> Result:
    with nullcontext(kept) if kept else scratch_folder() as folder:
        compute(kind, given, folder, runner, console, options)
        result = replace(loaded(folder), _folder=kept, _references=folder.references_text())
    report(replace(result, warnings=console.unlogged(result.warnings)))
    return result
