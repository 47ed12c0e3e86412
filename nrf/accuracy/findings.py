"""A study's findings as plain data, from which any view of its run is judged with no solver."""

import tomllib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

from nrf.accuracy.measurement import Measurement, S, setting_errors
from nrf.accuracy.report import Check, Share, largest_share, report
from nrf.accuracy.sample import Sample
from nrf.core.setting import Changes, GeometricSeries, Role, Scatter, Setting, WeightedSum
from nrf.protocols.base import Assembly
from nrf.protocols.thinning import Thinning
from nrf.protocols.trials import BLURS
from nrf.spec.parse import parse
from nrf.spec.spec import Spec

_LAWS = {"sum": WeightedSum, "series": GeometricSeries, "scatter": Scatter}
"""The kinds of trial, by their names in a run folder."""


class Bounds(NamedTuple):
    """Absolute errors of the sample, by which to read what the traces of a whole run reveal."""

    noise: float
    """As measured."""
    stated_noise: float
    cut_off: float
    peak: float = 0.0
    """Of the sample's χ, to which its errors are relative."""

    @classmethod
    def of(cls, measured: Measurement[Any]) -> Self:
        stated = float(measured.values.noise)
        noise = measured.measured_noise
        if noise is None:
            noise = min(stated, measured.size)
        return cls(noise, stated, float(measured.values.cut_off), measured.peak)


@dataclass(frozen=True)
class Findings:
    check: Check
    spec: str
    """The spec that was measured, as TOML."""
    lines: list[int]
    settings: list[Setting]
    """With the trials that were run."""
    bounds: Bounds | None
    is_thrifty: bool = False
    thinning: Thinning | None = None

    @classmethod
    def of(
        cls, sample: Sample[S], own: Measurement[S], earlier: Sequence[Measurement[S]] = ()
    ) -> Self:
        check = report(sample, own, earlier)
        settings = [each.setting for each in own.errors]
        lines = list(sample.lines)
        bounds = Bounds.of(own)
        return cls(
            check, own.spec.toml(), lines, settings, bounds, sample.is_thrifty, sample.thinning
        )

    def is_for(self, spec: Spec) -> bool:
        return parse(tomllib.loads(self.spec)).identity == spec.identity

    def data(self) -> dict[str, Any]:
        settings = [_setting_data(setting) for setting in self.settings]
        rest = {"lines": self.lines, "bounds": self.bounds, "is_thrifty": self.is_thrifty}
        thinned = {"thinning": self.thinning} if self.thinning else {}
        return asdict(self.check) | {"spec": self.spec, "settings": settings} | rest | thinned

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        data = dict(data)
        settings = [_setting(each) for each in data.pop("settings")]
        bounds = data.pop("bounds")
        spec, lines, is_thrifty = data.pop("spec"), data.pop("lines"), data.pop("is_thrifty")
        thinning = Thinning(*data.pop("thinning")) if "thinning" in data else None
        data["shares"] = [Share(**share) for share in data["shares"]]
        check = Check(**data)
        return cls(
            check, spec, lines, settings, Bounds(*bounds) if bounds else None, is_thrifty, thinning
        )

    def height_of(self, size: float) -> float:
        """Return the `size` of the whole χ over that of the sample."""
        if not (size and self.bounds and self.bounds.peak) or self.check.zero_within_noise:
            return 1.0
        return size / self.bounds.peak

    def for_view(self, view: Spec, values: Callable[[Changes], Assembly]) -> Self:
        """Return the findings for other frequencies or widths, from the same trials.

        `values` gives the sample of the `view` under some changes.
        """
        settings = self._settings_for(view)
        trials = [(each, [*map(values, each.variations)]) for each in settings]
        measured = Measurement(view, values({}), setting_errors(trials))
        shares = [
            Share(setting.key, setting.cause, min(measured.relative(size), 1.0), {}, setting.role)
            for setting, size, _ in measured.errors
        ]
        check = replace(
            self.check,
            estimated_error=min(1.0, sum(share.error for share in shares)),
            limited_by=largest_share(shares).key,
            advice={},
            shares=shares,
            zero_within_noise=False,
        )
        check = replace(check, passed=check.estimated_error <= check.tolerance)
        return replace(self, check=check, settings=settings, bounds=Bounds.of(measured))

    def _settings_for(self, view: Spec) -> list[Setting]:
        """Return the settings, with a Gaussian that has changed set against one twice as wide."""
        old, new = parse(tomllib.loads(self.spec)).flat(), view.flat()
        settings = self.settings
        # A Gaussian that the study did not try defines χ, as nothing else damps the system.
        defines_chi = (BLURS.keys() & old.keys()) - {each.key for each in settings}
        for key, cause in BLURS.items():
            if new.get(key) == old.get(key):
                continue
            settings = [each for each in settings if each.key != key]
            if key in new and view.gives_chi and not defines_chi:
                settings.append(Setting(key, cause, WeightedSum.against({key: 2 * new[key]}, 0.25)))
        return settings


def _setting_data(setting: Setting) -> dict[str, Any]:
    data: dict[str, Any] = {"key": setting.key, "cause": setting.cause, "role": setting.role}
    for name, law in _LAWS.items():
        if isinstance(setting.trial, law):
            data |= {"law": name, "trial": asdict(setting.trial)}
    return data


def _setting(data: dict[str, Any]) -> Setting:
    trial = _LAWS[data["law"]](**data["trial"]) if "law" in data else None
    return Setting(data["key"], data["cause"], trial, role=Role(data["role"]))
