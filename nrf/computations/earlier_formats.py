"""The `run.json` and `check.json` of releases 0.1 and 0.2, turned into today's."""

import json
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

from nrf.accuracy.findings import Findings
from nrf.accuracy.report import Check
from nrf.accuracy.sums import ROUND_OFF
from nrf.core.setting import GeometricSeries, Role, Setting
from nrf.runs.folder import RunFolder
from nrf.runs.sealed import read_sealed
from nrf.runs.sums import StoredSum
from nrf.spec.spec import Spec

_Data: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class PartialErrors:
    """The single errors that release 0.2 measured of a run that it found too dear for a study."""

    pulse_width: float | None = None
    """The distance of 2D spectra from those of instant kicks."""
    statistical: float | None = None
    noise_ratio: float | None = None
    """The noise over that which the traces state."""


def unsealed_check(folder: RunFolder) -> _Data | None:
    """Return the `check.json` of release 0.1, which has no checksum and no trials."""
    try:
        data = json.loads(folder.check.read_bytes())
    except (OSError, ValueError):
        return None
    is_old = isinstance(data, dict) and not data.keys() & {"checksum", "trials", "settings"}
    return data if is_old else None


def findings(data: _Data) -> _Data:
    if "settings" in data:
        return data
    data = dict(data)
    trials = data.pop("trials", [])
    roles = [_role(number, key) for number, (key, _, _) in enumerate(trials)]
    settings = []
    for (key, cause, terms), role in zip(trials, roles, strict=True):
        setting = {"key": key, "cause": cause, "role": role}
        if terms:
            weights, variations = zip(*terms, strict=True)
            setting |= {"law": "sum", "trial": {"variations": variations, "weights": weights}}
        settings.append(setting)
    shares = [
        share | {"role": _role(number, share["key"])} for number, share in enumerate(data["shares"])
    ]
    lines = data.pop("parts", [])
    added = {"settings": settings, "shares": shares, "lines": lines, "is_thrifty": False}
    return {"bounds": None} | data | added


def _role(number: int, key: str) -> Role:
    if key == "solver" or (key == "pulse.f0" and number == 0):
        return Role.NOISE
    return Role.STATISTICAL if key == "solver.samples" else Role.BIAS


def remarks(data: _Data, spec: Spec) -> _Data:
    if "rungs" in data:
        return _formula_remarks(data, spec)
    if "partial" in data:
        return data
    partial = {key: data.pop(key, None) for key in asdict(PartialErrors())}
    return data | {"partial": partial, "findings": data["findings"] and findings(data["findings"])}


def _formula_remarks(data: _Data, spec: Spec) -> _Data:
    """These hold the meshes and no error. An empty check stands for one to be worked out."""
    meshes = [mesh for _, _, mesh, _ in data["rungs"][-3:]]
    settings = [ROUND_OFF]
    if len(meshes) > 1:
        meshes[data["own"]] = {}
        settings.append(Setting(next(iter(data["finer"])), "too coarse", GeometricSeries(meshes)))
    advice = {} if data["is_derived"] else data["finer"]
    check = Check(0.0, spec.response.tolerance, True, "", advice, [], False, [])
    is_measured = len(meshes) > 1 or not data["finer"]
    return {
        "warnings": data["warnings"],
        "notes": data["notes"],
        "findings": Findings(check, spec.toml(), [], settings, None).data()
        if is_measured
        else None,
        "cut_short": data["is_derived"],
        "partial": {},
    }


def sums(folder: RunFolder) -> list[StoredSum]:
    """Return the sums of a formula of release 0.2, which listed them all in one file."""
    data = read_sealed(folder.remarks) or read_sealed(folder.unsettled) or {}
    if "rungs" not in data:
        return []
    rounding = data["rounding"] if isinstance(data["rounding"], list) else [data["rounding"]]
    shared = not data["is_derived"], data["forbidden"], data["symmetry_error"], rounding
    return [
        StoredSum(folder, name, pieces, parts, mesh, *shared)
        for name, pieces, mesh, parts in data["rungs"]
    ]
