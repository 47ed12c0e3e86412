"""How releases before 0.3 misread the outputs of known programs."""

from contextlib import suppress
from pathlib import Path

from nrf.core.releases import EarlierRun
from nrf.solvers.outside.presets import PRESETS
from nrf.solvers.outside.reading import TraceFormat

_OUTPUTS_SERVE = (
    " (the outputs in jobs/ are good: with a copy of that folder in it, a new run folder reads "
    "them again)"
)


def preset_faults(trace: TraceFormat, run: EarlierRun, reads_again: bool) -> list[str]:
    """Return them. A solver that `reads_again` can make a new run from the old outputs."""
    fault = ""
    if trace.format == "elk":
        fault = "read the paramagnetic part of Elk's current half a step early"
    elif trace.format == "salmon":
        fault = _salmon_fault(trace, run)
    if not fault:
        return []
    outputs_serve = reads_again and run.release >= (0, 2)  # the jobs of 0.1 had other names
    return [fault + _OUTPUTS_SERVE if outputs_serve else fault]


def _salmon_fault(trace: TraceFormat, run: EarlierRun) -> str:
    how = "a step early" if trace.scale < 0 else "with the wrong sign, and a step early"
    is_molecule = _is_molecule(trace, run)
    if is_molecule is None:
        return f"read SALMON's output {how}, if it is that of a molecule"
    if is_molecule:
        return f"read the dipole of SALMON's molecule {how}"
    if run.keys.get("model.dimension", 3) < 3 and abs(trace.scale) == 1:
        return "took SALMON's current per volume for that of a sheet or a wire, in conversions"
    return ""


def _is_molecule(trace: TraceFormat, run: EarlierRun) -> bool | None:
    """Whether SALMON's system was isolated, or None if nothing in the run tells."""
    for output in run.folder.glob(f"jobs/*/{trace.file or PRESETS['salmon'].file}"):
        return _holds(output, b"ddm_e")
    if kind := run.keys.get("model.observable_kind"):
        return bool(kind != "current")
    if run.release < (0, 2) or trace.columns:
        return None
    # Release 0.2 stored this warning with each trace.
    return any(_holds(path, b"trace holds a dipole") for path in run.folder.glob("traces/*.h5"))


def _holds(path: Path, words: bytes) -> bool:
    with suppress(OSError):
        return words in path.read_bytes()
    return False
