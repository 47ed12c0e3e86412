"""The error of one spec on a sample, setting by setting."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from nrf.core.arrays import peak
from nrf.core.setting import Changes, Role, Setting, Trial
from nrf.protocols.base import Assembly
from nrf.spec.spec import Spec

S = TypeVar("S", bound=Spec)

UNRELIABLE_ABOVE = 0.1
"""The relative error beyond which no law of convergence is trusted."""

_REDRAWN = 1.3  # times the statistical error, within which a move of χ is put down to chance
_MOST = 0.6  # of an error; the loop takes no step where fixed keys leave more than this


class Fault(NamedTuple):
    """A key of the model that is to blame for the error of a setting."""

    key: str
    cause: str
    advice: Changes


class SettingError(NamedTuple):
    setting: Setting
    size: float
    """The largest error of χ that its trial shows, beyond what noise explains."""
    fault: Fault | None = None


@dataclass(eq=False)
class Measurement(Generic[S]):
    """Sizes are absolute, and an `error` is relative to the peak of the sample."""

    spec: S
    values: Assembly
    errors: list[SettingError] = field(default_factory=list)
    untested: dict[str, str] = field(default_factory=dict)
    """Why a setting has no error, by its key."""
    warnings: list[str] = field(default_factory=list)
    is_complete: bool = False
    """Whether all settings were tried, and not only the amplitudes."""

    @property
    def peak(self) -> float:
        return peak(self.values.chi)

    @property
    def size(self) -> float:
        return sum(each.size for each in self.errors)

    @property
    def error(self) -> float:
        return self.relative(self.size)

    def relative(self, size: float) -> float:
        """Return a size in units of the peak. Of a χ that happens to be 0, nothing is known."""
        if self.values.is_forbidden:
            return 0.0
        return size / self.peak if self.peak else 1.0

    def size_of(self, role: Role) -> float:
        return sum(each.size for each in self.errors if each.setting.role is role)

    @property
    def noise(self) -> float:
        return self.size_of(Role.NOISE)

    @property
    def measured_noise(self) -> float | None:
        """The noise as a trial shows it; None where it is only stated, as by tangent equations."""
        for setting, size, _ in self.errors:
            if setting.role is Role.NOISE and setting.trial:
                return size
        return None

    @property
    def is_mostly_noise(self) -> bool:
        if self.measured_noise is None:
            return self.peak <= float(self.values.noise)
        return self.peak <= 10 * self.measured_noise

    @property
    def lacks_samples(self) -> bool:
        """Whether most of the error is statistical, and too large for its few draws to tell."""
        is_mostly_statistical = self.size_of(Role.STATISTICAL) > _MOST * self.size
        return is_mostly_statistical and self.error > UNRELIABLE_ABOVE

    def size_of_fixed_keys(self, fixed: Collection[str]) -> float:
        """Return the error that must stay, since every key that could lower it is `fixed`."""
        return sum(
            size
            for setting, size, _ in self.errors
            if not setting.trial or all(key in fixed for key in (setting.key, *setting.other_keys))
        )


def differ_in_poles(values: Sequence[Assembly]) -> bool:
    """Whether a trace seems to settle at a constant under some settings, and not under others."""
    return len({int(np.isnan(each.chi).sum()) for each in values}) > 1


def setting_errors(
    trials: Sequence[tuple[Setting, Sequence[Assembly]]], noise: float = 0.0
) -> list[SettingError]:
    """Return the errors of some settings, each given with the values of its variations.

    `noise` is taken off each, unless a trial among them measures it anew. That one comes first.
    """
    errors = []
    for setting, values in trials:
        if not setting.trial:
            stated = values[0].noise if setting.role is Role.NOISE else values[0].stated_bias
            size = float(stated)
        elif differ_in_poles(values):
            size = max(peak(each.chi) for each in values)
        elif setting.role is Role.NOISE:
            size = noise = _noise(setting.trial, values)
        else:
            shown = _bias(setting.trial, values)
            size = max(0.0, shown - noise * setting.trial.noise_gain)
        errors.append(SettingError(setting, size))
    scatter = sum(each.size for each in errors if each.setting.role is Role.STATISTICAL)
    return [_without_redrawing(each, scatter) for each in errors]


def _bias(trial: Trial, values: Sequence[Assembly]) -> float:
    own = values[0]
    if peak(own.early) and any("time.step" in changes for changes in trial.variations):
        of_early = peak(trial.errors([each.early for each in values]))
        return of_early * peak(own.chi) / peak(own.early)
    return peak(trial.errors([each.chi for each in values]))


def _noise(trial: Trial, values: Sequence[Assembly]) -> float:
    at_points = peak(trial.errors([each.chi for each in values]))
    if not values[0].nearby.size:
        return at_points
    # One draw may be small by chance. The largest of five is about half as large again.
    nearby = peak(trial.errors([each.nearby for each in values]))
    return max(at_points, nearby) / 1.5


def _without_redrawing(error: SettingError, scatter: float) -> SettingError:
    """Other steps or another span may give a solver other random numbers, and so another draw."""
    key, trial = error.setting.key, error.setting.trial
    if not trial or not (key == "solver.dt" or key.startswith("time.")):
        return error
    return error._replace(size=max(0.0, error.size - _REDRAWN * scatter * trial.noise_gain))
