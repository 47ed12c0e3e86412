"""Run folders of earlier releases: what is known to be wrong with them, and whether they go on."""

from dataclasses import replace
from typing import TypeVar

from nrf.core.registry import Kind
from nrf.core.releases import THIS_RELEASE, EarlierRun
from nrf.errors import SpecError
from nrf.runs.folder import RunFolder
from nrf.runs.results import Chi, Spectra

R = TypeVar("R", bound=Chi | Spectra)

_INDEXED_SUMS = (0, 3)


def _origin(folder: RunFolder) -> str:
    major, minor = folder.stored().release
    return f"from release {major}.{minor}"


def _known_faults(folder: RunFolder) -> list[str]:
    record = folder.stored()
    if record.release >= THIS_RELEASE:
        return []
    spec = record.resolved
    run = EarlierRun(record.release, spec.flat(), folder.path)
    sections = (spec.model, spec.solver, spec.protocol)
    return [fault for section in sections for fault in section.known_faults(run)]


def with_known_faults(result: R, folder: RunFolder) -> R:
    """Return a folder's result with a warning for each fault, since fixed, that spoilt it."""
    warnings = [
        f"this run is {_origin(folder)}, which {fault}. Run your spec again with --overwrite."
        for fault in _known_faults(folder)
    ]
    return replace(result, warnings=tuple(dict.fromkeys([*warnings, *result.warnings])))


def require_extendable(folder: RunFolder) -> None:
    """Refuse to add to a run whose traces or sums this release would compute differently."""
    record = folder.stored()
    spec = record.resolved
    causes = _known_faults(folder)
    if record.release < Kind.unchanged_since:
        causes.append("kept its settings in another way")
    for section in (spec.model, spec.solver, spec.protocol):
        if record.release < section.unchanged_since:
            causes.append(f'computed the kind "{section.kind}" in another way')
    if record.is_formula and record.release < _INDEXED_SUMS:
        causes.append("kept its sums in another way")
    if causes:
        raise SpecError(
            f"the run in {folder.path} is {_origin(folder)}, which {causes[0]}. It still opens, "
            "but cannot be extended or checked. Choose a new folder with --out, or discard the "
            "old run with --overwrite."
        )
