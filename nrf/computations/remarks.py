"""What a run writes down about its spec: `run.json`, `check.json` and `.unsettled`."""

from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple, Self

from nrf.accuracy.findings import Findings
from nrf.computations import earlier_formats
from nrf.computations.earlier_formats import PartialErrors
from nrf.core.atomic import write_text
from nrf.errors import SpecError
from nrf.runs.folder import RunFolder
from nrf.runs.sealed import read_sealed, sealed
from nrf.spec.spec import Spec


class Pending(NamedTuple):
    """What a run knew when it wrote its first guess."""

    converge: bool | None
    warnings: list[str]

    def text(self) -> str:
        return sealed(self._asdict())

    @classmethod
    def read(cls, folder: RunFolder) -> Self | None:
        """Return None if the folder's settings are settled."""
        data = read_sealed(folder.unsettled) or {}
        if data or folder.unsettled.exists():
            return cls(data.get("converge"), data.get("warnings", []))
        return None


@dataclass(frozen=True)
class Remarks:
    """What a run found out about the folder's spec."""

    warnings: list[str] = field(default_factory=list)
    """Those of the model."""
    expected: list[str] = field(default_factory=list)
    """Warnings that the system's scales suggest, and that a study may disprove."""
    notes: list[str] = field(default_factory=list)
    findings: Findings | None = None
    confirmed: bool = False
    """Whether nothing is left to measure on the finished run."""
    is_outdated: bool = False
    """Whether the user has replaced traces that the findings rest on."""
    cut_short: bool = False
    """Whether the study left out a refinement for its cost."""
    cost: str | None = None
    """That of `nrf check`, if there was no study."""
    partial: PartialErrors = field(default_factory=PartialErrors)

    def save(self, folder: RunFolder, spec: Spec) -> None:
        findings = self.findings.data() if self.findings else None
        data = asdict(replace(self, findings=None)) | {"findings": findings}
        write_text(folder.remarks, sealed(data | {"run_hash": folder.run_hash(spec)}))

    @classmethod
    def read(cls, folder: RunFolder, spec: Spec) -> Self | None:
        """Return those of a folder, if they are whole and for this spec."""
        data = read_sealed(folder.remarks)
        if not data or data.pop("run_hash", None) != folder.run_hash(spec):
            return None
        data = earlier_formats.remarks(data, spec)
        if data["findings"]:
            data["findings"] = Findings.from_data(data["findings"])
        data["partial"] = PartialErrors(**data["partial"])
        return cls(**data)


def save_check(folder: RunFolder, findings: Findings) -> None:
    write_text(folder.check, sealed(findings.data()))


def read_check(folder: RunFolder, spec: Spec) -> Findings | None:
    """Return what `nrf check` found, if it was for this very spec."""
    data = read_sealed(folder.check) or earlier_formats.unsealed_check(folder)
    if not data:
        return None
    try:
        findings = Findings.from_data(earlier_formats.findings(data))
        return findings if findings.is_for(spec) else None
    except (KeyError, TypeError, ValueError, SpecError):
        return None
