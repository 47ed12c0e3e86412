"""What a study reports of one spec: its error, the shares of that, and what would lower it."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import hypot
from typing import Any

from nrf.accuracy.converge import History, finer_settings, refine
from nrf.accuracy.measurement import UNRELIABLE_ABOVE, Measurement, S, SettingError
from nrf.accuracy.sample import Sample
from nrf.core.arrays import peak
from nrf.core.section import InvalidKeys
from nrf.core.setting import Changes, Role


@dataclass(frozen=True)
class Share:
    """One setting's part of the error that `nrf.check` finds.

    Attributes:
        key: the spec key.
        cause: what goes wrong with it, in words.
        error: relative to the peak of χ.
        advice: the values that would cut it, by key; None removes a key.
        role: "bias", "noise", "statistical", or "size" for that of a finite system.

    >>> model = nrf.models.Oscillator(gamma=0.3)
    >>> found = nrf.response(model, [0.5, 1.0], method="evolution").check()
    >>> found.shares[-1].key, found.shares[-1].cause
    ('time.stop', 'the trace has not decayed')
    """

    key: str
    cause: str
    error: float
    advice: dict[str, Any]
    role: str = Role.BIAS


@dataclass(frozen=True)
class Check:
    """What `nrf.check` returns. Errors are relative to the peak of χ.

    Attributes:
        estimated_error: the sum of the `shares`, one for each setting that was refined.
        tolerance, passed: `response.tolerance`, and whether the estimate is within it.
        limited_by: the spec key with the largest share.
        advice: the values to try, by key; None removes a key. It is empty if none is needed, or
            if none that was tried helps.
        zero_within_noise: whether χ cannot be told from zero, and so has no relative error.
        frequencies: the test frequencies that were studied, each with the whole last axis.
        untested: why a setting has no share, by its key.
        warnings: what else the study found to be wrong, in words.
        point: of a scan, the values of its worst point, which all the rest is of.

    >>> model = nrf.models.Oscillator(gamma=0.1)
    >>> found = nrf.response(model, [0.5, 1.0], time={"stop": 20}).check()
    >>> found.passed, found.limited_by
    (False, 'time.stop')
    """

    estimated_error: float
    tolerance: float
    passed: bool
    limited_by: str
    advice: dict[str, Any]
    shares: list[Share]
    zero_within_noise: bool
    frequencies: list[list[float]]
    untested: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    point: str = ""


def largest_share(shares: Sequence[Share]) -> Share:
    """Return the largest share of the key that has the most in all."""
    by_key: dict[str, float] = defaultdict(float)
    for share in shares:
        by_key[share.key] += share.error
    return max(shares, key=lambda share: (by_key[share.key], share.error))


def with_share(check: Check, share: Share) -> Check:
    """Return a check with an error that the whole χ shows, and the sample did not."""
    error = check.estimated_error + share.error
    shares = [*check.shares, share]
    passed = check.passed and error <= check.tolerance
    check = replace(check, estimated_error=error, passed=passed, shares=shares)
    if share.error < min(1.0, max(each.error for each in shares)):
        return check
    return replace(check, limited_by=share.key, advice=share.advice)


def share_for_height(check: Check, height: float) -> Share:
    """Return the share that divides the error of a check by a `height` below 1."""
    error = check.estimated_error
    return replace(largest_share(check.shares), error=max(0.0, min(error / height, 1.0) - error))


def report(sample: Sample[S], own: Measurement[S], earlier: Sequence[Measurement[S]] = ()) -> Check:
    """Return the error of a measurement. Where that is large, better settings are sought first.

    The search may change any key but the size of the system. `earlier` are other measurements on
    the same sample.
    """
    tolerance = own.spec.response.tolerance
    sizes = [each.setting.key for each in own.errors if each.setting.role is Role.SIZE]
    search = History([own], True) if sample.is_monotone else refine(sample, own, sizes)
    total = 1.0 if search.is_zero else _total_error(sample, search, earlier)
    could_not_search = len(search.steps) == 1 and (
        sample.is_monotone
        or sample.budget.is_exhausted
        or own.size_of_fixed_keys(sizes) > own.size / 2
    )
    if total <= tolerance:
        advice = {}
    elif could_not_search and not search.is_zero:
        advice = _advice_by_law(sample, own)
    else:
        advice = own.spec.changes_to(search.best.spec)
    shares = _shares(search, total, advice) or [Share("solver", "round-off", total, {})]
    limit = largest_share(shares)
    return Check(
        estimated_error=total,
        tolerance=tolerance,
        passed=total <= tolerance and not own.warnings,
        limited_by=limit.key,
        advice=advice | limit.advice,
        shares=shares,
        zero_within_noise=search.is_zero,
        frequencies=list(sample.frequencies),
        untested=own.untested,
        warnings=own.warnings,
    )


def _total_error(sample: Sample[S], search: History[S], earlier: Sequence[Measurement[S]]) -> float:
    """Return the distance of a search's start from the best χ, plus the error of that χ."""
    own, best = search.steps[0], search.best
    every = replace(search, steps=[*search.steps, *earlier])
    remaining = best.relative(every.revised_size(best))
    if best.size and sample.has_independent_errors:
        remaining *= hypot(*(each.size for each in best.errors)) / best.size
    # Noise is measured by one draw of it, and χ holds another, which may be twice as large. That
    # margin decides whether the tolerance is met, and would only inflate an error far above it.
    margin = min(best.relative(best.noise), own.spec.response.tolerance)
    remaining = min(remaining + margin, 1.0)
    if best is own:
        return remaining
    # The best χ sets the scale, since a wrong one may be far too large.
    distance = best.relative(peak(own.values.chi - best.values.chi))
    if distance < 1 or remaining < UNRELIABLE_ABOVE:
        return distance + remaining
    return distance


def _advice_by_law(sample: Sample[S], own: Measurement[S]) -> Changes:
    """Return changes that should lower the error by its laws, if they can be run."""
    aim = sample.budget.aim * own.spec.response.tolerance
    with suppress(InvalidKeys):
        finer = sample.changed(sample.tuned_by_law(own), finer_settings(own, (), aim), ())
        if not sample.problems(finer):
            return own.spec.changes_to(finer)
    return {}


def _shares(search: History[S], total: float, advice: Changes) -> list[Share]:
    """Divide the total error among the settings at the start of a search."""
    own = search.steps[0]
    sizes = [each.size for each in own.errors]
    # Where there is much noise and finer settings did not help, it has passed for their errors too.
    nothing_helped = search.best is own and len(search.steps) > 1
    if nothing_helped and own.noise > own.size / 10:
        sizes = [each.size if each.setting.role is Role.NOISE else 0.0 for each in own.errors]
    if not any(sizes):
        sizes = [1.0] * len(sizes)
    return [
        _share(error, total * size / sum(sizes), advice)
        for error, size in zip(own.errors, sizes, strict=True)
    ]


def _share(measured: SettingError, error: float, advice: Changes) -> Share:
    setting, _, fault = measured
    its_keys = {setting.key, *setting.other_keys, *setting.refined(0.5)}
    advice = {key: value for key, value in advice.items() if key in its_keys}
    if fault:
        return Share(fault.key, fault.cause, error, fault.advice | advice, setting.role)
    return Share(setting.key, setting.cause, error, advice, setting.role)
