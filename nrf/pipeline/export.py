"""`export`: χ as a table."""

from collections.abc import Iterable
from pathlib import Path

from nrf.computations.console import report_conversion
from nrf.core.atomic import replacing
from nrf.errors import SpecError
from nrf.pipeline.load import load
from nrf.pipeline.result import Result
from nrf.pipeline.scans.result import ScanResult
from nrf.report.table import chi_table, scan_table
from nrf.runs.folder import AnyPath


def export(
    run: AnyPath | None = None,
    *,
    csv: AnyPath,
    quantity: str = "chi",
    units: str = "natural",
    charge: int | None = None,
    error_bars: bool = False,
    change: bool = False,
) -> Path:
    """Write χ to the file `csv`: a row `component, omega1, …, omegaN, re, im` for each value.

    Args:
        run: a run folder or its spec; by default the latest under `runs/`.
        quantity, units, charge: as for `Result.convert`.
        error_bars: whether to add a column `error`.
        change: whether to write what a pump changes, in place of χ.

    >>> nrf.export(nrf.run(nrf.init("oscillator")), csv="chi.csv").name
    'chi.csv'
    """
    path = table_path(csv)
    whole = load(run)
    converted = (whole.change if change else whole).convert(quantity, units, charge)
    report_conversion(converted, whole)
    if error_bars and converted.error_bars is None:
        raise SpecError(
            "there are no error bars, as the error was not measured. Run `nrf check` first."
        )

    def table_of(point: Result) -> Iterable[str]:
        result, shown = point._stored
        return chi_table(result, shown, point.error_bars if error_bars else None)

    if not isinstance(converted, ScanResult):
        return write_table(path, table_of(converted))
    gathered = converted._gathered
    tables = {index: table_of(point) for index, point in gathered.points.items()}
    return write_table(path, scan_table(converted._heading()[1], gathered.scan, tables))


def table_path(csv: AnyPath) -> Path:
    path = Path(csv)
    if path.is_dir() or not path.parent.is_dir():
        raise SpecError(f"csv = {path}: this is not a file in an existing folder. Name one.")
    if path.suffix in (".h5", ".toml"):
        raise SpecError(f"csv = {path}: a table there could replace a spec or a result. Use .csv.")
    return path


def write_table(path: Path, chunks: Iterable[str]) -> Path:
    # A pipe or a device, such as /dev/stdout, must be written to and not replaced.
    device = path.exists() and not path.is_file()
    with path.open("wb") if device else replacing(path.resolve()) as file:
        file.writelines(chunk.encode(errors="backslashreplace") for chunk in chunks)
    return path
