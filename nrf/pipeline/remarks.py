"""What `run` and `check` write down about a spec: `run.json`, `check.json` and `.unsettled`."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from nrf.accuracy.findings import Findings
from nrf.core.atomic import write_text
from nrf.errors import SpecError
from nrf.runs.folder import RunFolder
from nrf.spec.compare import digest, spec_digest
from nrf.spec.spec import Resolved

DAMAGED = (OSError, ValueError, KeyError, TypeError, AttributeError, SpecError)


def sealed(data: dict[str, object]) -> str:
    """Return JSON with a checksum."""
    return json.dumps(data | {"checksum": digest(data)}, indent=2)


def unsealed(text: bytes) -> dict[str, Any]:
    """Return what `sealed` wrote. The `check.json` of release 0.1.0 has no checksum."""
    data: dict[str, Any] = json.loads(text)
    if (data.pop("checksum", None) != digest(data)) and ("trials" in data or "shares" not in data):
        raise ValueError("it does not match its checksum")
    return data


class Pending(NamedTuple):
    """What a run knew when it wrote its first guess."""

    converge: bool | None = None
    warnings: list[str] = []  # noqa: RUF012, as it is never changed

    def text(self) -> str:
        return sealed(self._asdict())

    @staticmethod
    def read(folder: RunFolder) -> "Pending | None":
        """Return None if the folder's settings are settled."""
        with suppress(*DAMAGED):
            return Pending(**unsealed(folder.unsettled.read_bytes()))
        return Pending() if folder.unsettled.exists() else None


@dataclass
class Remarks:
    """What `run` found out about the folder's spec."""

    warnings: list[str] = field(default_factory=list)
    """Those of the model."""
    expected: list[str] = field(default_factory=list)
    """Those that its scales suggest, and that a study may disprove."""
    notes: list[str] = field(default_factory=list)
    findings: Findings | None = None
    confirmed: bool = False
    """Whether nothing is left to measure on the finished run."""
    pulse_width: float | None = None
    """The error of 2D spectra against instant kicks, if that alone was measured."""
    statistical: float | None = None
    """That of a mean over random samples, likewise."""
    noise_ratio: float | None = None
    """The noise over that which the traces state, likewise."""
    cut_short: bool = False
    """Whether the study left out a refinement for its cost."""
    cost: str | None = None
    """That of `nrf check`, if there was no study."""

    def save(self, folder: RunFolder, spec: Resolved) -> None:
        found = {"findings": self.findings and self.findings.data(), "run_hash": spec_digest(spec)}
        write_text(folder.remarks, sealed(vars(self) | found))

    @classmethod
    def read(cls, folder: RunFolder, spec: Resolved) -> Self | None:
        """Return those of a folder, if they are whole and for this spec."""
        with suppress(*DAMAGED):
            data = unsealed(folder.remarks.read_bytes())
            if data.pop("run_hash") == spec_digest(spec):
                found = data.pop("findings")
                return cls(**data, findings=found and Findings.from_data(found))
        return None


def save_check(folder: RunFolder, findings: Findings) -> None:
    write_text(folder.check, sealed(findings.data()))


def read_check(folder: RunFolder, spec: Resolved) -> Findings | None:
    """Return what `check` found, if it was for this very spec."""
    with suppress(*DAMAGED):
        if (findings := Findings.from_data(unsealed(folder.check.read_bytes()))).is_for(spec):
            return findings
    return None
