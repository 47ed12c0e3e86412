"""`export`: χ as a table."""

from pathlib import Path

from nrf.errors import SpecError
from nrf.pipeline.assembling import load
from nrf.report.table import csv_chunks
from nrf.storage.files import replacing
from nrf.storage.folder import AnyPath, RunFolder


def export(run: AnyPath | None = None, *, csv: AnyPath) -> Path:
    """Write χ to the file `csv`: a row `component, omega1, …, omegaN, re, im` for each value."""
    path = Path(csv)
    if path.is_dir() or not path.parent.is_dir():
        raise SpecError(f"csv = {path}: this is not a file in an existing folder. Name one.")
    if path.suffix in (".h5", ".toml"):
        raise SpecError(f"csv = {path}: a table there could replace a spec or a result. Use .csv.")
    chunks = csv_chunks(load(RunFolder.find(run).path))
    # A pipe or a device, such as /dev/stdout, must be written to and not replaced.
    device = path.exists() and not path.is_file()
    with path.open("wb") if device else replacing(path.resolve()) as file:
        file.writelines(chunk.encode() for chunk in chunks)
    return path
