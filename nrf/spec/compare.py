"""What two specs must share to be the same run, and what they need not."""

from collections.abc import Iterable, Mapping
from typing import Any

from nrf.core.messages import shown
from nrf.errors import SpecError
from nrf.protocols.axes import AXIS_KEY
from nrf.spec.parse import amended
from nrf.spec.spec import Spec

_WHICH_COMPONENTS = ("response.components", "response.polarisations", "response.isotropic")


def views(spec: Spec) -> dict[str, Any]:
    """Return the keys that only say which part of χ is wanted, rather than how it is computed."""
    return {
        key: value
        for key, value in spec.flat().items()
        if AXIS_KEY.fullmatch(key.removeprefix("response."))
        or key in (*_WHICH_COMPONENTS, *spec.protocol.view_keys)
        or key.startswith("window.")
    }


def incidental_keys(spec: Spec) -> set[str]:
    """Return the keys that change no trace, such as where a file lies."""
    return {
        f"{each.heading}.{key}" for each in (spec.model, spec.solver) for key in each.incidental
    }


def with_keys_of(other: Spec, spec: Spec, keys: Iterable[str]) -> Spec:
    """Return `spec` with some keys as they are in `other`."""
    values = other.flat()
    return amended(spec, {key: values.get(key) for key in keys})


def same_system(given: Spec, other: Spec) -> bool:
    """Whether `other` has the model, the kind of solver and the source files that were given."""
    theirs = other.flat()
    free = {*incidental_keys(given), *given.solver.reading_keys}
    return all(
        _fills_in(theirs.get(key), value)
        for key, value in given.flat().items()
        if key.startswith(("model.", "solver.kind", "solver.fingerprint")) and key not in free
    )


def _fills_in(resolved: Any, given: Any) -> bool:
    """Whether a value is as it was given. A table may have gained its defaults."""
    if isinstance(resolved, dict) and isinstance(given, dict):
        return given.items() <= resolved.items()
    return bool(resolved == given)


def changed_keys(new: Spec, first: Spec, stored: Spec) -> list[str]:
    """Return the keys in which `new` is neither as it was `first` given nor as it is `stored`."""
    now, old, resolved = new.flat(), first.flat(), stored.flat()
    incidental = incidental_keys(new)
    return [
        key
        for key in old | now
        if key not in incidental
        and now.get(key) != old.get(key)
        and (key not in now or now[key] != resolved.get(key))
    ]


def needing_new_run(new: Spec, first: Spec, stored: Spec) -> list[str]:
    """Return the changed keys that are other physics or other numerics."""
    changed = changed_keys(new, first, stored)
    free = {*views(new), *views(first)}
    reading = new.solver.reading_keys.intersection(changed)
    if reading and _fits(new, stored, reading):
        free |= reading
    return [key for key in changed if key not in free]


def _fits(new: Spec, stored: Spec, keys: Iterable[str]) -> bool:
    """Whether the stored components and pulses allow for these keys of `new`."""
    try:
        spec = with_keys_of(new, stored, keys)
    except SpecError:
        return False
    return spec.suits_solver()


def is_hash(key: str) -> bool:
    """Whether a key stands for the user's files or code."""
    return key.endswith(".fingerprint")


def described(keys: Iterable[str], new: Spec, stored: Spec) -> list[str]:
    """Return each key with its new value and its stored one, in words for an error."""
    now, old = new.flat(), stored.flat()
    hint = "; name a log in solver.unwatched" if "unwatched" in new.solver.key_names() else ""
    return [
        f"{key} (the source files have been edited{hint})"
        if is_hash(key)
        else f"{key} = {shown(now.get(key, 'default'))} (there: {shown(old.get(key, 'none'))})"
        for key in keys
    ]


def stated(changes: Mapping[str, Any], spec: Spec) -> tuple[str, ...]:
    """Return the changes that bear on a result of `spec`, each as `key = value`."""
    incidental = incidental_keys(spec)
    return tuple(
        f"no {key}" if value is None else f"{key} = {shown(value)}"
        for key, value in changes.items()
        if key not in incidental
    )
