"""`response`: from a Python function to χ in one call, for notebooks."""

import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from hashlib import blake2b
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4

import cloudpickle

from nrf.errors import SpecError
from nrf.pipeline.assembling import assemble
from nrf.pipeline.running import run
from nrf.solvers.python import HANDED_OVER
from nrf.spec.schema import Overrides
from nrf.spec.sources import IN_MEMORY
from nrf.storage.folder import AnyPath
from nrf.storage.results import Result


def response(
    evolve: Callable[..., Any],
    *omegas: Any,
    decay_rate: float = 0.0,
    fields: Sequence[str] = "x",
    observables: Sequence[str] = "x",
    components: Sequence[str] | None = None,
    overrides: Overrides = None,
    out: AnyPath | None = None,
    workers: int | None = 1,
) -> Result:
    """Return χ of the system that `evolve(field, times)` evolves.

    Each of `omegas` is an axis: a number, an array, or a tie such as "omega1". Their number is the
    order. `overrides` sets any other spec key, as {"response.eta": 0.05}. With `out`, the run is
    kept there, where it can be resumed, checked and plotted.
    """
    if not callable(evolve):
        raise SpecError(f"evolve = {evolve!r}: this is not a function. Give evolve(field, times).")
    fingerprint = _fingerprint(evolve)
    HANDED_OVER[fingerprint] = evolve
    name = re.sub(r"\W", "", getattr(evolve, "__name__", "")) or "function"
    model = {"kind": "custom", "fields": list(fields), "observables": list(observables)}
    axes = {f"omega{position}": axis for position, axis in enumerate(omegas, 1)}
    spec = {
        "model": model | {"decay_rate": decay_rate},
        "solver": {"kind": "python", "evolve": IN_MEMORY + name, "fingerprint": fingerprint},
        "response": {"order": len(omegas), "components": components, **axes},
    }
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="nrf-")) if out is None else out
        return assemble(run(spec, out=folder, overrides=overrides, workers=workers))


def _fingerprint(evolve: Callable[..., Any]) -> str:
    """Hash the function with the globals and closures that it uses, as far as they can be seen."""
    try:
        digest = blake2b(cloudpickle.dumps(evolve), digest_size=8)
    except Exception:  # it holds something opaque, so no stored trace can be trusted
        return uuid4().hex[:16]
    with suppress(OSError, TypeError):  # an importable function is pickled by its name alone
        module = inspect.getmodule(evolve)
        if module is not None and module.__name__ != "__main__":
            digest.update(inspect.getsource(module).encode())
    return digest.hexdigest()
