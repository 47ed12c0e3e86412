"""The pilot run of a custom model, in a scratch folder."""

import logging
import shutil
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.errors import RunError
from nrf.execution.backend import Backend
from nrf.execution.batches import evolve_all
from nrf.execution.local import local
from nrf.method.defaults import Defaults
from nrf.method.pilot import pilot
from nrf.solvers import make_solver
from nrf.spec.schema import Spec

log = logging.getLogger("nrf")


def piloted(
    spec: Spec, defaults: Defaults, backend: Backend | None
) -> tuple[dict[str, Any], float]:
    """Return the amplitudes and noise that a pilot finds, and the error expected of them."""
    if backend is None:
        with local(None) as backend:
            return piloted(spec, defaults, backend)
    solver, scratch = make_solver(spec), Path(mkdtemp(prefix="nrf-pilot-"))

    def evolve(fields: list[Field], times: Times) -> list[Trace | Failure]:
        batches = evolve_all(
            solver, [[field] for field in fields], times, backend, solver.seconds(times)
        )
        outcomes = dict(pair for finished in batches for pair in finished)
        return [outcomes[field] for field in fields]

    keep = False
    try:
        solver.prepare(scratch)
        log.info("a pilot run is looking for amplitudes between noise and saturation")
        found = pilot(spec, defaults, evolve)
    except RunError:
        keep = any(scratch.iterdir())  # the message points to a failed job's output
        raise
    finally:
        if not keep:
            shutil.rmtree(scratch, ignore_errors=True)
    return found.settings, found.error
