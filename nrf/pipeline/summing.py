"""`formula`: χ by perturbation theory alone, with the error of its mesh."""

import logging
from contextlib import ExitStack
from dataclasses import asdict, replace

from nrf._version import __version__
from nrf.accuracy.defaults import with_model_read
from nrf.accuracy.estimate import Check, Share
from nrf.core.atomic import write_text
from nrf.core.scales import Needs, Scales
from nrf.errors import SpecError
from nrf.pipeline.assembling import assemble
from nrf.pipeline.bench import scratch_folder
from nrf.pipeline.climbing import Climber
from nrf.pipeline.console import Console
from nrf.pipeline.earlier_runs import require_extendable
from nrf.pipeline.ladder import Ladder, finished_ladder
from nrf.pipeline.remarks import sealed
from nrf.pipeline.request import Source, check_shard, differences, read_request, refuse_mixing
from nrf.pipeline.result import Result
from nrf.pipeline.status import Status, status
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Pulse, Time
from nrf.runs.backend import Backend
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Chi
from nrf.runs.runner import runner_on
from nrf.spec.compare import incidental_keys, views, with_keys_of
from nrf.spec.components import relations
from nrf.spec.query import undamped
from nrf.spec.spec import Overrides, Spec

log = logging.getLogger("nrf")


def formula(
    spec: Source,
    *,
    out: AnyPath | None = None,
    overrides: Overrides = None,
    workers: int | None = None,
    overwrite: bool = False,
    shard: tuple[int, int] | None = None,
    dask: str | None = None,
    mpi: bool = False,
    converge: bool | None = None,
) -> Result | Status:
    """Return the χ of a spec by perturbation theory, and keep it in a run folder.

    Args:
        spec, out, overrides, workers, overwrite, dask, mpi: as for `run`. A dictionary with no
            `out` leaves no folder.
        shard: as for `run`. One that leaves pieces to others returns the run's `Status`.
        converge: True takes finer meshes whatever they cost; False takes only one mesh.

    >>> spec = {"model": nrf.models.RiceMele(hy=0.5, hz=0.1)}
    >>> nrf.formula(spec | {"response": {"order": 1, "omega1": [0.5, 1.0], "eta": 0.2}})
    <nrf.Result xx (omega1: 2), 0 warnings>
    """
    check_shard(shard, overwrite)
    with runner_on(workers, dask, mpi) as runner, ExitStack() as stack:
        given, kept = read_request(spec, out, overrides)
        if shard and not kept:
            raise SpecError("shards need a folder to share. Give `out`.")
        folder = kept or stack.enter_context(scratch_folder())
        if folder.in_place:  # what its own spec merely repeats is no more given than it was
            record = folder.stored()
            given = with_keys_of(given, record.given, record.resolved.changes_to(given))
        if not _sum(given, folder, overwrite, converge, runner.backend, shard or (1, 1)):
            return status(folder.path)
        return replace(assemble(folder.path), _folder=kept)


def _sum(
    given: Spec,
    folder: RunFolder,
    overwrite: bool,
    converge: bool | None,
    backend: Backend,
    shard: tuple[int, int],
) -> bool:
    """Compute what a folder lacks, and return whether it is then finished."""
    if continuing := folder.exists() and not overwrite:
        if not folder.is_formula:
            raise SpecError(
                f"{folder.path} holds the evolutions of `nrf run`. Give `nrf formula` another "
                "folder with --out, or discard them with --overwrite."
            )
        require_extendable(folder)
        if changed := differences(given, folder):
            raise refuse_mixing(folder, changed)
        stored = with_keys_of(given, folder.stored().resolved, incidental_keys(given))
        done = Ladder.read(folder.remarks, stored)
        is_same = not converge and views(given) == views(folder.given_spec())
        if is_same and done and done.sums(folder):
            folder.prepare(given, stored, replace=True)
            return True
    spec, is_derived = _first_guess(given)
    warnings = Console().introduce(spec)
    climber = Climber(spec, backend, shard)
    ladder = Ladder(is_derived=is_derived, warnings=warnings, notes=relations(given, spec))
    ladder.notes += _unread(given)
    climber.summation(0)  # which refuses what is past a limit, before anything is written
    if overwrite:
        folder.clear()
    folder.prepare(given, spec, replace=continuing, unsettled=ladder.text(spec))
    folder.record(f"nrf {__version__} formula, shard {shard[0]}/{shard[1]}")
    if (step := climber.climb(ladder, folder, converge)) is None:
        return False
    ladder.finer, summation = climber.keys(step + 1), climber.summation(step)
    ladder.forbidden = list(summation.forbidden)
    if summation.method:
        mesh = "".join(f" on {key} = {value}" for key, value in climber.keys(step).items())
        ladder.notes.insert(0, f"by perturbation theory{mesh}, with {summation.method}.")
    ladder.save(folder, climber.at(step))
    folder.prepare(given, climber.at(step), replace=True)
    folder.unsettled.unlink(missing_ok=True)
    return True


def _first_guess(given: Spec) -> tuple[Spec, bool]:
    """Return a spec with all that its formula reads, and whether a mesh had to be derived."""
    if given.protocol.outer_sizes() or not given.gives_chi:
        raise SpecError(
            f"{'[pump]' if given.gives_chi else 'response.protocol'}: perturbation theory gives "
            "only the χ of equilibrium, with an axis for every frequency. Use `nrf run`."
        )
    spec = with_model_read(given)

    def needs(scales: Scales) -> Needs:
        if not (scales.decay or spec.response.eta or spec.window.rate):
            raise undamped(spec)
        return FirstGuess(replace(spec, pulse=Pulse(), time=Time()), scales).needs

    solver = spec.solver.for_formula(spec.model, needs)
    return replace(spec, solver=solver), solver != spec.solver


def _unread(given: Spec) -> list[str]:
    """Return notes on what in a spec has no bearing on its formula."""
    flat, notes = given.flat(), list[str]()
    keys = [key for key in flat if key.startswith(("pulse.", "time.")) or key == "solver.dt"]
    keys += [key for key in flat if key.startswith("window.") and not given.window.rate]
    if keys:
        notes.append(f"perturbation theory has no pulses, and does not read {', '.join(keys)}.")
    if sizes := [f"solver.{key}" for key in given.solver.size_keys]:
        notes.append(f"the error leaves out {', '.join(sizes)}, which choose the system.")
    return notes


def check_sums(result: Chi, folder: RunFolder, backend: Backend) -> Check:
    """Measure the error of a result of `formula` against the next finer mesh."""
    spec = result._spec
    if folder.exists():
        ladder = finished_ladder(folder)
    else:
        folder.prepare(spec, spec, replace=False)
        ladder = Ladder(is_derived="drude" not in result._parts)
    climber = Climber(spec, backend)
    climber.measure_the_rest(ladder)
    ladder.rungs = ladder.rungs[: len(ladder.rungs) + ladder.own][-1:]
    for step in ([-1] * (not ladder.rungs) + [0, 1]) if climber.keys(0) else [0]:
        climber.add(ladder, step, folder)
    ladder.own = ladder.rungs.index(climber.rung(0)) - len(ladder.rungs)
    ladder.finer = climber.keys(1)
    error, tolerance = ladder.result(folder, spec).estimated_error or 0.0, spec.response.tolerance
    key, advice = next(iter(ladder.finer), "solver"), {} if error <= tolerance else ladder.finer
    cause, passed = "the finite mesh" if ladder.finer else "round-off", error <= tolerance
    if not passed and ladder.is_round_off(ladder.sums(folder) or []):
        key, cause, advice = "response.eta", "round-off", {}
    shares = [Share(key, cause, error, advice)]
    untested = {f"solver.{each}": "it chooses the system." for each in spec.solver.size_keys}
    found = Check(error, tolerance, passed, key, advice, shares, False, [], untested)
    ladder.save(folder, spec)
    write_text(folder.check, sealed(asdict(found) | {"spec": spec.toml()}))
    folder.record(f"check: error {error:.1e}, limited by {key}")
    return found
