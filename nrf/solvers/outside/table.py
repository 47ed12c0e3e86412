"""The one reader of trace files: text in many layouts, or `.npy`."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats, Indices
from nrf.core.messages import nearest, shown
from nrf.core.numbers import last_digit, layout, number
from nrf.core.scales import Noise
from nrf.core.text import decode
from nrf.solvers.outside.titles import Title, titles_in

# A spreadsheet's error values only look like comments.
_COMMENT = re.compile(
    r"^\s*[\"']?[%@].*|[\"']?(?:#(?!DIV/0!|N/A|VALUE!|NUM!|REF!|NAME\?)|(?<![0EMF])!).*"
)
_TOUCHING = re.compile(r"(?<=\d)(?=[-+]\d*\.\d)")  # wide Fortran fields leave no space
_NOT_FINITE = re.compile(r"[-+]?(nan|inf(inity)?)(\(\w*\))?", re.IGNORECASE)
_LOOKALIKES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": " ", "\u200b": " "})
_CELLS_SAMPLED, _TITLE_LINES = 400, 200

Columns = Sequence[int | str] | Callable[[Mapping[int, Title]], Sequence[int | str]]
Row = tuple[int, list[str]]  # the number of a line, and its cells


class TraceError(Exception):
    """A trace file that cannot be used, with the place and the cause."""

    def __init__(self, path: Path, line: int | None, cause: str) -> None:
        unit = "row" if path.suffix == ".npy" else "line"
        super().__init__(
            f"{path}{'' if line is None else f', {unit} {line}'}: {cause}.".replace("?.", "?")
        )


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file, the time first."""

    path: Path
    values: Floats  # (rows, columns)
    lines: Indices  # where each row stands in the file
    last_digits: list[Noise]  # for each column


def read_table(path: Path, wanted: Columns, pattern: str | None = None) -> Table:
    """Return some columns of a file, or of the groups of `pattern` in its lines.

    They are counted from 1, or named; a function chooses them from the file's titles.
    """
    if path.suffix == ".npy":
        return _read_array(path, _numbered(path, wanted, {}))
    lines = decode(path.read_bytes()).translate(_LOOKALIKES).split("\n")
    rows = list(_matching_rows(lines, re.compile(pattern))) if pattern else _delimited_rows(lines)
    if not rows:
        cause = "no line matches solver.trace.pattern" if pattern else "it holds no rows of numbers"
        raise TraceError(path, None, cause)
    if len(rows) > 2:
        rows = _without_cut_end(path, rows, len(lines))
    titles = titles_in(lines[: rows[0][0] - 1][-_TITLE_LINES:], len(rows[0][1]))
    titles = {j: Title(n) for n, j in re.compile(pattern).groupindex.items()} if pattern else titles
    columns = _numbered(path, wanted, titles)
    cells = {line: _cells(path, line, row, columns, len(rows[0][1])) for line, row in rows}
    values = [[_value(path, line, cell) for cell in row] for line, row in cells.items()]
    sample = list(cells.values())[:: 1 + len(cells) // _CELLS_SAMPLED]
    digits = [last_digit(column) for column in zip(*sample, strict=True)]
    return Table(path, np.array(values), np.array(list(cells)), digits)


def _numbered(path: Path, wanted: Columns, titles: Mapping[int, Title]) -> list[int]:
    found = []
    for column in wanted(titles) if callable(wanted) else wanted:
        matches = [
            j
            for j, t in titles.items()
            if column
            in (t.name, f"{t.name}[{t.unit}]", f"{t.name} [{t.unit}]", f"{t.name} ({t.unit})")
        ]
        if isinstance(column, str) and len(matches) != 1:
            fix = nearest(column, [title.name for title in titles.values()]).rstrip(".")
            fix = fix if titles and not matches else "Count the columns from 1 instead"
            raise TraceError(
                path, None, f"{len(matches)} of its columns are named {shown(column)}. {fix}"
            )
        found.append(matches[0] if isinstance(column, str) else column)
    return found


def _matching_rows(lines: list[str], pattern: re.Pattern[str]) -> Iterator[Row]:
    for line, text in enumerate(lines, 1):
        if match := pattern.search(text):
            yield line, [(group or "").strip() for group in match.groups()]


def _delimited_rows(lines: list[str]) -> list[Row]:
    """Return the cells of each line that is neither empty, nor a comment, nor a title."""
    bare = (_COMMENT.sub("", text).strip() for text in lines)
    texts = {line: text for line, text in enumerate(bare, 1) if text.strip(",;\"' \t")}
    typical = list(texts.values())[len(texts) // 2 :][:50]
    split = _splitter(typical)
    # Titles come before the first row, and a restart may print them again.
    titles = set(takewhile(lambda t: _is_title(split(t), len(split(typical[0]))), texts.values()))
    return [(line, split(text)) for line, text in texts.items() if text not in titles]


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a line before the first row is a title, rather than a row with a bad cell."""
    if len(cells) == width and any("." in cell and number(cell) is not None for cell in cells):
        return False
    return any(map(_is_word, cells)) or not re.search(r"[\d*]", "".join(cells))


def _is_word(cell: str) -> bool:
    return number(cell) is None and not _NOT_FINITE.fullmatch(cell) and any(map(str.isalpha, cell))


def _splitter(sample: list[str]) -> Callable[[str], list[str]]:
    """Return how to cut lines like these into cells. A comma that parts no cells is a point."""
    unquoted = re.sub(r'"[^"\n]*"', "0", "\n".join(sample))
    spaced = re.search(r"[\d.][ \t]+[-+.\d]", unquoted)
    delimiter = next((d for d in (";|" if spaced else ";|,") if d in unquoted), "")
    if not delimiter:
        return lambda line: _TOUCHING.sub(" ", line.replace('"', " ")).replace(",", ".").split()

    def split(line: str) -> list[str]:
        cells = line.split(delimiter)
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        while cells and not cells[-1].strip():
            cells.pop()
        return [cell.strip().replace(",", ".") for cell in cells]

    return split


def _without_cut_end(path: Path, rows: list[Row], lines: int) -> list[Row]:
    """Refuse a last row that is visibly cut short, and drop one that may be."""
    line, last = rows[-1]
    earlier = [row[-1] for _, row in rows[-30:-1] if row]
    cut = len(last) < len(rows[-2][1])
    if line == lines and not cut:  # no line end follows, so the last number may lack digits
        usual = [min(counts) for counts in zip(*map(layout, earlier), strict=True)]
        fixed = len({layout(cell)[0] for cell in earlier}) == 1
        decimals, exponent = layout(last[-1])
        cut = exponent < usual[1] or (fixed and decimals < usual[0]) or last[-1][-1:] in "+-eEdD"
        if not (cut or fixed):
            return rows[:-1]
    if cut:
        fix = "If the program is still writing, wait; else run it again"
        raise TraceError(path, line, f"the last line is cut short. {fix}")
    return rows


def _cells(path: Path, line: int, row: list[str], columns: Sequence[int], width: int) -> list[str]:
    if len(row) != width or len(row) < max(columns):
        for cell in row:
            _value(path, line, cell)
        if len(row) != width:
            raise TraceError(path, line, f"it has {len(row)} cells, but the first row has {width}")
        raise TraceError(path, line, _too_narrow(len(row), columns))
    return [row[column - 1] for column in columns]


def _too_narrow(width: int, columns: Sequence[int]) -> str:
    return (
        f"there are {width} column(s), but column {max(columns)} is needed. "
        "Check model.observables, and `time_column` and `columns` in [solver.trace]"
    )


def _value(path: Path, line: int, cell: str) -> float:
    value = number(cell)
    if value is not None and abs(value) < np.inf:
        return value
    if "*" in cell:
        cause = "asterisks stand where a number overflowed its format. Widen the format"
    elif value is not None or _NOT_FINITE.fullmatch(cell):
        cause = f"the value is {cell} (NaN or infinite). If it diverged, lower pulse.f0 or the step"
    else:
        fix = "Start such lines with #, or set solver.trace.pattern"
        cause = f"{cell[:40]!r} is not a number. {fix}"
    raise TraceError(path, line, cause)


def _read_array(path: Path, columns: Sequence[int]) -> Table:
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise TraceError(path, None, f"it is not a whole array of numbers ({error})") from None
    array = array[:, None] if getattr(array, "ndim", 0) == 1 and max(columns) == 1 else array
    is_table = isinstance(array, np.ndarray) and array.ndim == 2 and array.size
    if not is_table or array.dtype.kind != "f":
        raise TraceError(path, None, "it must hold real numbers, with a row for each time")
    if array.shape[1] < max(columns):
        raise TraceError(path, None, _too_narrow(array.shape[1], columns))
    values = array[:, [column - 1 for column in columns]].astype(float)
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise TraceError(path, int(finite.argmin()) + 1, "a value is NaN or infinite")
    rounding = Noise(relative=max(float(np.finfo(array.dtype).eps), 2.0**-52))
    return Table(path, values, np.arange(len(values)) + 1, [rounding] * len(columns))
