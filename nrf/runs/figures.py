"""The list of the figures that nrf drew, each with a stamp of the result that it shows."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nrf.core.atomic import write_text

_LIST = ".written"


def _stamps(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError):
        lines = (line.partition(" ") for line in (folder / _LIST).read_text().splitlines())
        return {name: stamp for name, _, stamp in lines if (folder / Path(name).name).is_file()}
    return {}


def _write(folder: Path, stamps: dict[str, str]) -> None:
    if stamps:
        write_text(folder / _LIST, "".join(f"{name} {stamps[name]}\n" for name in sorted(stamps)))
    else:
        (folder / _LIST).unlink(missing_ok=True)


def note_figure(path: Path, stamp: str) -> None:
    """Remember a figure as nrf's own, so that it can be told from the user's."""
    path.parent.mkdir(exist_ok=True)
    _write(path.parent, _stamps(path.parent) | {path.name: stamp})


def drop_figures(folder: Path, stale: Callable[[str, str], bool]) -> None:
    """Remove those of nrf's own figures whose name and stamp are `stale`."""
    stamps = _stamps(folder)
    if old := {name for name, stamp in stamps.items() if stale(name, stamp)}:
        for name in old:
            (folder / Path(name).name).unlink(missing_ok=True)
        _write(folder, {name: stamps[name] for name in stamps.keys() - old})
