"""Running the evolutions of a spec, with an evolver that is built once."""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.messages import refuse
from nrf.core.progress import progress
from nrf.core.scales import Noise
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Plan
from nrf.runs import cluster
from nrf.runs.backend import Backend
from nrf.runs.batches import evolve_all
from nrf.runs.evolutions import Evolutions
from nrf.runs.local import local
from nrf.runs.traces import TraceWriter
from nrf.solvers.base import Cost, Evolver
from nrf.spec.spec import Resolved

log = logging.getLogger("nrf")


class Runner:
    """Keeps the last evolver, since settings that differ only in their pulses share it."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._system: object = None
        self._prepared_in: Path | None = None

    def evolver(self, spec: Resolved, folder: Path | None = None) -> Evolver:
        """Return the evolver of a spec; given a `folder`, ready to evolve."""
        if (system := (spec.model, replace(spec.solver, noise=None))) != self._system:
            self._evolver = spec.solver.build(spec.model, spec.dt)
            self._system, self._prepared_in = system, None
        if folder and folder != self._prepared_in:
            self._evolver.prepare(folder)
            self._prepared_in = folder
        return self._evolver

    def checked_plan(self, spec: Resolved) -> Plan:
        """Return the plan of a spec, unless it is past a limit or the solver refuses it."""
        plan = spec.plan()
        refuse(plan.size_problems())
        refuse(self.evolver(spec).refusals(plan.typical_field(), plan.times))
        return plan

    def cost(self, spec: Resolved, plan: Plan) -> Cost:
        return self.evolver(spec).cost(plan.typical_field(), plan.times)

    def complete(self, evolutions: Evolutions, folder: Path, label: str) -> None:
        """Run and save the missing evolutions. What has finished is saved even on an interrupt."""
        if not evolutions.missing:
            return
        spec, times = evolutions.spec, evolutions.plan.times
        cost = self.cost(evolutions.spec, evolutions.plan)
        writer = TraceWriter(evolutions.store, spec, times)
        batches = evolve_all(
            self.evolver(spec, folder), evolutions.missing, times, self.backend, cost
        )
        with closing(batches):
            try:
                with progress(label, evolutions.total - evolutions.done) as advance:
                    for finished in batches:
                        for field, outcome in finished:
                            writer.add(
                                evolutions.name(field), field, _vetted(outcome, field, spec, times)
                            )
                        writer.save_if_due()
                        advance(len(finished))
            finally:
                writer.save()
                evolutions.waiting = writer.waiting
                evolutions.refresh()

    @contextmanager
    def piloting(
        self, spec: Resolved
    ) -> Iterator[Callable[[list[Field], Times], list[Trace | Failure]]]:
        """Yield a function that runs evolutions in a scratch folder, and does not save them."""
        cost = self.cost(spec, self.checked_plan(spec))
        scratch, keep = Path(mkdtemp(prefix="nrf-pilot-")), False

        def evolve(fields: list[Field], times: Times) -> list[Trace | Failure]:
            batches = evolve_all(
                self.evolver(spec, scratch), [[f] for f in fields], times, self.backend, cost
            )
            outcomes = dict(pair for finished in batches for pair in finished)
            return [_vetted(outcomes[field], field, spec, times) for field in fields]

        log.info("a pilot run is looking for amplitudes between noise and saturation")
        try:
            yield evolve
        except RunError:
            keep = any(scratch.iterdir())  # the message points to a failed job's output
            raise
        finally:
            if not keep:
                shutil.rmtree(scratch, ignore_errors=True)


def _vetted(
    outcome: Trace | Failure, field: Field, spec: Resolved, times: Times
) -> Trace | Failure:
    """Return a trace with `solver.noise` as its least noise, if it is one that can be used."""
    if isinstance(outcome, Failure):
        return outcome
    shape = (times.size, len(spec.model.observable_letters) * (2 if field.tangents else 1))
    values = np.asarray(outcome.values if isinstance(outcome, Trace) else None)
    if values.dtype.kind != "f" or values.shape not in (shape, shape[: 1 if shape[1] == 1 else 2]):
        found = f"{values.dtype} values of shape {values.shape}" if values.ndim else "no Trace"
        return Failure(
            f"the {spec.solver.kind} solver returned {found}. It must return Trace(values), with "
            f"real values of shape {shape}: a row for each time, and a column for each observable."
        )
    if not np.isfinite(values).all():
        return Failure(
            "the evolution diverged. Lower pulse.f0, pulse.epsilon or any pump.amplitude, or "
            "shorten solver.dt."
        )
    absolute = max(outcome.noise.absolute, spec.solver.noise or 0.0)
    noise = Noise(absolute, max(outcome.noise.relative, 2.0**-23 * (values.itemsize < 8)))
    return Trace(values.astype(float, copy=False).reshape(shape), noise, outcome.low, outcome.notes)


@contextmanager
def runner_on(
    workers: int | None = None, dask: str | None = None, mpi: bool = False
) -> Iterator[Runner]:
    chosen = {"--workers": workers is not None, "--dask": dask is not None, "--mpi": mpi}
    if sum(chosen.values()) > 1:
        options = " and ".join(option for option, given in chosen.items() if given)
        raise SpecError(f"{options}: each says where evolutions run. Give only one of them.")
    place = cluster.mpi() if mpi else local(workers) if dask is None else cluster.dask(dask)
    with place as backend:
        yield Runner(backend)
