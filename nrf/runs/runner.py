"""Running the evolutions of a spec, with an evolver that is built once."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from time import monotonic

import numpy as np

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.messages import refuse
from nrf.core.process import PREPARING_CORES, usable_cores
from nrf.core.progress import Progress
from nrf.core.scales import Noise
from nrf.errors import SpecError
from nrf.protocols.base import Plan
from nrf.runs import cluster
from nrf.runs.backend import Backend
from nrf.runs.batches import complete
from nrf.runs.evolutions import Evolutions
from nrf.runs.local import local
from nrf.runs.traces import TraceWriter
from nrf.solvers.base import Cost, Evolver
from nrf.spec.spec import Resolved
from nrf.usercode.calling import calling_own_code
from nrf.usercode.loading import begin_command

_BATCH_SAMPLES = 2**20

_Evolution = tuple[Field, Times]


@dataclass
class _Evolving:
    """Evolves batches of fields. Their times are no part of it, so workers keep it for a study."""

    evolver: Evolver
    calls_own_code: bool
    """Whether it calls a user's Python, which runs in one thread of a process at a time."""

    def __call__(self, pieces: list[_Evolution], threads: int) -> Sequence[Trace | Failure]:
        fields = [field for field, _ in pieces]
        _, times = pieces[0]
        with calling_own_code() if self.calls_own_code else nullcontext():
            began = monotonic()
            outcomes = list(self.evolver.evolve(fields, times, threads))
        timing = {"seconds": (monotonic() - began) / len(fields)}
        return [
            replace(each, notes={**each.notes, **timing}) if isinstance(each, Trace) else each
            for each in outcomes
        ]

    def cancel(self) -> None:
        self.evolver.cancel()


class Runner:
    """Builds each evolver once. Only the last to evolve is kept ready, with its tables."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.failures: dict[str, Failure] = {}
        """Those of the evolutions that it has run, by name."""
        self._built: list[tuple[object, Evolver]] = []
        self._ready: tuple[Evolver, Path] | None = None

    def evolver(self, spec: Resolved, folder: Path | None = None) -> Evolver:
        """Return the evolver of a spec; given a `folder`, ready to evolve."""
        system = spec.model, replace(spec.solver, noise=None)
        evolver = next((each for key, each in self._built if key == system), None)
        if evolver is None:
            evolver = spec.solver.build(spec.model, spec.dt)
            self._built.append((system, evolver))
        last, last_folder = self._ready or (evolver, None)
        if last is not evolver and folder:
            self._built = [pair for pair in self._built if pair[1] is not last]
        if folder and not (last is evolver and last_folder == folder):
            PREPARING_CORES.set(min(self.backend.workers, usable_cores()))
            evolver.prepare(folder)
            self._ready = evolver, folder
        return evolver

    def checked_plan(self, spec: Resolved) -> Plan:
        """Return the plan of a spec, unless it is past a limit or the solver refuses it."""
        plan = spec.plan()
        refuse(plan.size_problems())
        refuse(self.evolver(spec).refusals(plan.typical_field(), plan.times))
        return plan

    def cost(self, spec: Resolved, plan: Plan) -> Cost:
        return self.evolver(spec).cost(plan.typical_field(), plan.times)

    def complete(self, evolutions: Evolutions, folder: Path, advance: Progress) -> None:
        """Run and save the missing evolutions, but for those that it has seen fail.

        What has finished is saved even on an interrupt.
        """
        families = evolutions.missing
        if self.failures:
            untried = (
                [f for f in each if evolutions.name(f) not in self.failures] for each in families
            )
            families = [family for family in untried if family]
        if not families:
            return
        spec, times = evolutions.spec, evolutions.plan.times
        cost = self.cost(evolutions.spec, evolutions.plan)
        observables = len(spec.letters[0])
        writer = TraceWriter(evolutions.store, spec, times)
        try:
            batches = self._batches(spec, families, times, cost, folder, self.backend)
        except SpecError as refusal:  # of `prepare`. Stored, it frees the folder for another spec.
            first = families[0][0]
            writer.add(evolutions.name(first), first, Failure(str(refusal)))
            writer.save()
            raise
        with closing(batches):
            try:
                for finished in batches:
                    for (field, _), outcome in finished:
                        outcome = _vetted(outcome, field, spec, times, observables)
                        name = evolutions.name(field)
                        writer.add(name, field, outcome)
                        if isinstance(outcome, Failure) and outcome.kind != "waiting":
                            self.failures[name] = outcome
                    writer.save_if_due()
                    advance(len(finished))
            finally:
                writer.save()
                evolutions.waiting = writer.waiting
                evolutions.refresh()

    def evolve_one(
        self, spec: Resolved, field: Field, times: Times, folder: Path, backend: Backend
    ) -> Trace | Failure:
        """Run one evolution on some backend, and store nothing."""
        cost = self.evolver(spec).cost(field, times)
        with closing(self._batches(spec, [[field]], times, cost, folder, backend)) as batches:
            ((_, outcome),) = chain.from_iterable(batches)
        return _vetted(outcome, field, spec, times, len(spec.letters[0]))

    def _batches(
        self,
        spec: Resolved,
        families: list[list[Field]],
        times: Times,
        cost: Cost,
        folder: Path,
        backend: Backend,
    ) -> Generator[list[tuple[_Evolution, Trace | Failure]], None, None]:
        calls_own_code = spec.runs_own_code and cost.runs_in == "python"
        evolving = _Evolving(self.evolver(spec, folder), calls_own_code)
        pieces = [[(field, times) for field in family] for family in families]
        return complete(evolving, pieces, backend, cost, _BATCH_SAMPLES / times.size)


def _vetted(
    outcome: Trace | Failure, field: Field, spec: Resolved, times: Times, observables: int
) -> Trace | Failure:
    """Return a trace with `solver.noise` as its least noise, if it is one that can be used."""
    if isinstance(outcome, Failure):
        return outcome
    shape = (times.size, observables * (2 if field.tangents else 1))
    values = np.asarray(outcome.values if isinstance(outcome, Trace) else None)
    if values.dtype.kind != "f" or values.shape not in (shape, shape[: 1 if shape[1] == 1 else 2]):
        found = f"{values.dtype} values of shape {values.shape}" if values.ndim else "no Trace"
        return Failure(
            f"the {spec.solver.kind} solver returned {found}. It must return Trace(values), with "
            f"real values of shape {shape}: a row for each time, and a column for each observable."
        )
    doubles = values.astype(float, copy=False).reshape(shape)
    if not np.vdot(doubles, doubles) < 1e240:  # or the variance of its noise would overflow
        return Failure(
            "the evolution diverged. Lower pulse.f0, pulse.epsilon or any pump.amplitude, or "
            "shorten solver.dt."
        )
    absolute = max(outcome.noise.absolute, spec.solver.noise or 0.0)
    noise = Noise(absolute, max(outcome.noise.relative, 2.0**-23 * (values.itemsize < 8)))
    return replace(outcome, values=doubles, noise=noise)


@contextmanager
def runner_on(
    workers: int | None = None, dask: str | None = None, mpi: bool = False
) -> Iterator[Runner]:
    chosen = {"--workers": workers is not None, "--dask": dask is not None, "--mpi": mpi}
    if sum(chosen.values()) > 1:
        options = " and ".join(option for option, given in chosen.items() if given)
        raise SpecError(f"{options}: each says where evolutions run. Give only one of them.")
    place = cluster.mpi() if mpi else local(workers) if dask is None else cluster.dask(dask)
    begin_command()
    with place as backend:
        yield Runner(backend)
