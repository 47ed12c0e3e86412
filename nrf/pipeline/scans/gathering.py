"""The results of a scan's points, and what is said of them together."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Floats
from nrf.errors import NrfError, RunError
from nrf.pipeline.scans.running import for_each
from nrf.runs.folder import RunFolder
from nrf.runs.results import Chi, Spectra
from nrf.runs.scan_folder import ScanFolder
from nrf.spec.scan import Index, Scan

R = TypeVar("R", bound=Chi | Spectra)
T = TypeVar("T")

_NUMBER = re.compile(r"-?\d[\d.]*(e[-+]?\d+)?")
_MOST_NAMED = 3  # points, in one remark
_MOST_REMARKS = 10


def of_points(
    folder: ScanFolder, label: str, read: Callable[[RunFolder], T]
) -> tuple[dict[Index, T], dict[Index, str]]:
    """Return what each finished point gives, and for each other point why it gives nothing."""
    scan = folder.scan
    outcomes = {index: folder.outcome(index) for index in scan.indices()}
    unfinished = f"it has not run. Finish the scan with {folder.record.resume}."
    missing = {i: each.failure or unfinished for i, each in outcomes.items() if not each.is_done}
    done = [index for index in outcomes if index not in missing]
    given = for_each(label, done, lambda index: read(folder.point(scan, index)))
    found = {index: each for index, each in given.items() if not isinstance(each, NrfError)}
    errors = {index: each for index, each in given.items() if isinstance(each, NrfError)}
    if not found and errors:
        raise next(iter(errors.values()))
    if not found:
        first = min(missing)
        raise RunError(
            f"no point of {folder.path} is done. At {scan.label(first)}, {missing[first]}"
        )
    return found, missing | {index: " ".join(each.problems) for index, each in errors.items()}


def together(scan: Scan, remarks: Mapping[Index, tuple[str, ...]]) -> tuple[str, ...]:
    """Return each remark once, with its points unless that is all. Its numbers may differ."""
    alike: dict[str, dict[Index, str]] = defaultdict(dict)
    for index in sorted(remarks):
        for text in remarks[index]:
            kind = _NUMBER.sub("0", text)
            alike[text if index in alike[kind] else kind][index] = text
    found = []
    for texts in alike.values():
        labels = [*map(scan.label, texts)]
        first = next(iter(texts.values()))
        if len({*texts.values()}) > 1:
            found.append(
                f"at {labels[0]}, and with other numbers at {len(labels) - 1} more: {first}"
            )
        elif len(labels) == scan.size:
            found.append(first)
        else:
            unnamed = len(labels) - _MOST_NAMED
            more = f" and {unnamed} more" if unnamed > 0 else ""
            found.append(f"at {'; '.join(labels[:_MOST_NAMED])}{more}: {first}")
    if len(found) > _MOST_REMARKS:
        found[_MOST_REMARKS:] = [f"and {len(found) - _MOST_REMARKS} more, which the points hold."]
    return tuple(found)


@dataclass(frozen=True)
class Gathered(Generic[R]):
    scan: Scan
    points: Mapping[Index, R]
    missing: Mapping[Index, str]
    overrides: Sequence[str]

    @property
    def first(self) -> R:
        return next(iter(self.points.values()))

    @property
    def components(self) -> tuple[str, ...]:
        """With `"all"`, a point of higher symmetry has fewer than the others."""
        return tuple(
            dict.fromkeys(name for each in self.points.values() for name in each.components)
        )

    @property
    def coordinates(self) -> dict[str, Any]:
        return {axis.name: axis.coordinates for axis in self.scan.axes}

    def stacked(self, values: Callable[[R], NDArray[Any]]) -> NDArray[Any]:
        """Return arrays that begin with the components, with the scan's axes after those."""
        components = self.components
        example = values(self.first)
        nothing = complex(np.nan, np.nan) if np.iscomplexobj(example) else np.nan
        whole = np.full((len(components), *self.scan.shape, *example.shape[1:]), nothing)
        for index, point in self.points.items():
            for name, own in zip(point.components, values(point), strict=True):
                whole[components.index(name), *index] = own
        return whole

    @property
    def errors(self) -> Floats:
        """That of each point, relative to its own peak; NaN where none is known."""
        found = np.full(self.scan.shape, np.nan)
        for index, point in self.points.items():
            found[index] = np.nan if point.estimated_error is None else point.estimated_error
        return found

    @property
    def remarks(self) -> dict[str, Any]:
        """What is said of all points, as the fields of a result."""
        gaps = {index: (f"there is no result: {why}",) for index, why in self.missing.items()}
        errors = [each.estimated_error for each in self.points.values()]
        warnings = together(self.scan, {i: each.warnings for i, each in self.points.items()})
        notes = {i: each.notes for i, each in self.points.items()}
        return {
            "warnings": together(self.scan, gaps) + warnings,
            "overrides": (*self.overrides, *self.first.overrides),
            "notes": together(self.scan, notes),
            "estimated_error": None if None in errors else max(each or 0.0 for each in errors),
        }
