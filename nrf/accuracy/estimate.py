"""What a study reports of one spec: its error, the shares of that, and what would lower it."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import hypot
from typing import Any

from nrf.accuracy.descent import Path, best_of, error_along, is_zero
from nrf.accuracy.measurement import GROSS, Measurement, Part
from nrf.accuracy.study import Study, held
from nrf.accuracy.trials import longer_end
from nrf.core.arrays import peak
from nrf.core.section import InvalidKeys

_DECAY_RATE = "model.decay_rate"


@dataclass(frozen=True)
class Share:
    """One setting's part of the error that `nrf.check` finds.

    Attributes:
        key: the spec key.
        cause: what goes wrong with it, in words.
        error: relative to the peak of χ.
        advice: the values that would cut it, by key; None removes a key.

    >>> found = nrf.response(nrf.models.Oscillator(gamma=0.3), [0.5, 1.0]).check()
    >>> found.shares[-1].key, found.shares[-1].cause
    ('time.stop', 'the trace has not decayed')
    """

    key: str
    cause: str
    error: float
    advice: dict[str, Any]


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


def largest(shares: list[Share]) -> Share:
    by_key: dict[str, float] = defaultdict(float)
    for share in shares:
        by_key[share.key] += share.error
    return max(shares, key=lambda share: (by_key[share.key], share.error))


def estimate(
    study: Study,
    own: Measurement,
    seen: Path,
    fixed: Collection[str],
    frequencies: list[list[float]],
) -> Check:
    """Return the error of a measurement, by way of better settings where it is large.

    `seen` are other measurements on its sample. The search for those settings keeps `fixed`.
    """
    path = study.path_from(own, fixed)
    best, spec, zero = best_of(path), own.spec, is_zero(path)
    # Noise is measured by one draw of it, and χ holds another, which may be twice as large. That
    # margin decides whether the tolerance is met, and would only inflate an error far above it.
    margin = min(best.relative(best.noise), spec.response.tolerance)
    left = best.relative(error_along([*path, *seen], best))
    if best.size and spec.solver.profile(spec.model).truncation:
        # Any change of a setting truncates anew, so the shares are independent draws.
        left *= hypot(*(part.size for part in best.parts)) / best.size
    left = min(left + margin, 1.0)
    # The best χ sets the scale, since a wrong one may be far too large.
    apart = best.relative(peak(own.values.chi - best.values.chi)) if best is not own else 0.0
    total = 1.0 if zero else apart + left if apart < 1 or left < GROSS else max(apart, 1.0)
    if total <= spec.response.tolerance:
        advice = {}
    elif (
        len(path) == 1 and not zero and (study.budget.exhausted or held(own, fixed) > own.size / 2)
    ):
        # No better settings could be tried, so the laws must do.
        advice = _by_the_laws(study, own)
    else:
        advice = spec.changes_to(best.spec)
    sizes = [part.size for part in own.parts]
    # Where there is much noise and finer settings did not help, it has passed for their errors too.
    if not own.size or (best is own and len(path) > 1 and own.noise > own.size / 10):
        sizes = [float(not number) for number in range(len(sizes))]
    shares = [
        _share(own, part, total * size / sum(sizes), advice)
        for part, size in zip(own.parts, sizes, strict=True)
    ] or [Share("solver", "nothing could be tested", total, {})]
    limit, tolerance = largest(shares), spec.response.tolerance
    passed = total <= tolerance and not own.warnings
    found = limit.key, advice | limit.advice, shares, zero, frequencies
    return Check(total, tolerance, passed, *found, own.untested, own.warnings)


def _by_the_laws(study: Study, own: Measurement) -> dict[str, Any]:
    """Return changes that should lower the error, if they can be run."""
    with suppress(InvalidKeys):
        # Against noise, the laws cannot tell how much stronger the fields may be.
        is_biased = own.spec.pulse.f0 and sum(own.balance[1:]) > own.balance.noise
        others = study.other_amplitudes([own], ()) if is_biased else ()
        spec = next((each for each in others if each not in study.budget.paid), own.spec)
        finer = study.refined(replace(own, spec=spec), ())
        if not study.gauge.problems(finer):
            return own.spec.changes_to(finer)
    return {}


def _share(own: Measurement, part: Part, error: float, advice: dict[str, Any]) -> Share:
    spec, (key, cause, _, refine) = own.spec, part.trial
    touched = {key, *spec.changes_to(refine(spec, 0.5))}
    if key in ("pulse.f0", "pulse.epsilon"):
        touched |= {"pulse.f0", "pulse.epsilon", "solver.precision"}
    advice = {name: value for name, value in advice.items() if name in touched}
    if own.slow_decay and key in ("time.start", "time.stop"):
        is_resolved = own.slow_decay * longer_end(spec) > 0.2  # else it is too short to tell
        how = f"decays only at the rate {own.slow_decay:.2g}" if is_resolved else "hardly decays"
        cause = f"the trace {how}, which contradicts the stated rate"
        if _DECAY_RATE in spec.flat():
            return Share(
                _DECAY_RATE,
                cause,
                error,
                {_DECAY_RATE: own.slow_decay} | advice if is_resolved else advice,
            )
    return Share(key, cause, error, advice)
