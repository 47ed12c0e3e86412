"""The refinement loop: measure, refine what limits the error, and measure again.

It ends when the error is well within the tolerance, when nothing helps, or at the budget's end.
Within the keys that a user has left open, it settles a run. With every key open, it finds a better
χ against which to tell a large error.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from math import inf, log
from typing import Any, Generic

from nrf.accuracy.measurement import UNRELIABLE_ABOVE, Measurement, S
from nrf.accuracy.sample import Sample
from nrf.core.arrays import peak
from nrf.core.fields import Failure
from nrf.core.section import InvalidKeys
from nrf.core.setting import Changes

_GAIN = 0.6  # a step must cut the error to this, or it is within the scatter of the estimates
_ROUNDS = 8


@dataclass
class History(Generic[S]):
    """The measurements of a refinement, in order."""

    steps: list[Measurement[S]]
    is_monotone: bool = False
    """Whether each is known to be better than the last."""

    def extend(
        self, step: Callable[[], Measurement[S] | None], aim: float, patience: int = 2
    ) -> None:
        """Take steps until the `aim` is met, none is left, or `patience` of them were in vain."""
        with suppress(InvalidKeys):  # a value would be past its limit
            while not self._is_over(aim, patience):
                measured = step()
                if not measured:
                    return
                self.steps.append(measured)

    @property
    def last(self) -> Measurement[S]:
        return self.steps[-1]

    @property
    def best(self) -> Measurement[S]:
        """The measurement to keep. Of a χ that is zero, the first is as good as any."""
        return self.steps[0] if self.is_zero else self._most_accurate()

    @property
    def is_zero(self) -> bool:
        """Whether χ never stood out from its error, and was noise or shrank as that was refined."""
        if self.last.values.is_forbidden or any(each.peak > 2 * each.size for each in self.steps):
            return False
        shrinks = min(each.peak for each in self.steps) <= self.steps[0].peak / 5
        is_noise = all(each.is_mostly_noise for each in self.steps)
        return is_noise or (shrinks and not self.is_monotone)

    def revised_size(self, own: Measurement[S]) -> float:
        """Return the absolute error of one measurement. The others may show that it is larger."""
        size = own.size
        for other in [] if self.is_monotone else self.steps:
            if other.size <= max(own.size, UNRELIABLE_ABOVE * other.peak):
                # The estimate of a worse step may be low by more than all the error of this one.
                explained = other.size if other.size <= own.size else 2 * other.size
                size = max(size, peak(own.values.chi - other.values.chi) - explained)
        return size

    def _most_accurate(self) -> Measurement[S]:
        """A later measurement, being dearer, must be clearly better, or have more samples."""
        if self.is_monotone:
            return self.last
        best, least_error = self.steps[0], inf
        for each in self.steps:
            # One with a trial that failed lacks a share, and so only seems better.
            if len(each.warnings) > len(best.warnings) and least_error <= UNRELIABLE_ABOVE:
                continue
            error = each.relative(self.revised_size(each))
            is_first_to_pass = error <= each.spec.response.tolerance / 2 < least_error
            # More samples are better, even where fewer happened to agree with each other.
            if error < _GAIN * least_error or is_first_to_pass or best.lacks_samples:
                best, least_error = each, error
        return best

    def _is_over(self, aim: float, patience: int) -> bool:
        first, last = self.steps[0], self.last
        if last.error <= aim or len(self.steps) > _ROUNDS:
            return True
        if last.measured_noise is None and last.is_mostly_noise and self.is_zero:
            return True  # with no amplitudes, no setting helps against round-off
        # A χ that grows or shrinks with a refinement, and gets no surer, has no limit or is zero.
        is_smooth = all(x.is_complete and x.noise < x.size / 2 for x in (first, last))
        runs_away = is_smooth and not first.peak / 1000 < last.peak < 2 * first.peak
        steps_in_vain = len(self.steps) - 1 - self.steps.index(self._most_accurate())
        return steps_in_vain >= (1 if runs_away else patience)


def converge(sample: Sample[S], guess: S, fixed: Collection[str]) -> History[S] | Failure:
    """Return the way from a first guess to the best settings that keep the `fixed` keys."""
    first = sample.measure(sample.start(guess, fixed))
    return first if isinstance(first, Failure) else refine(sample, first, fixed)


def refine(sample: Sample[S], first: Measurement[S], fixed: Collection[str]) -> History[S]:
    """Return the way on from settings that have been measured."""
    history = History([first], sample.is_monotone)
    aim = sample.budget.aim * first.spec.response.tolerance
    history.extend(lambda: _step(sample, history, fixed, aim), aim)
    return history


def _step(
    sample: Sample[S], history: History[S], fixed: Collection[str], aim: float
) -> Measurement[S] | None:
    """Measure the boldest refinement that the budget allows, if there is any."""
    last, budget = history.last, sample.budget
    staying = last.size_of_fixed_keys(fixed)
    if staying > _GAIN * last.size:
        return None
    for boldness in (1.0, 0.5, 0.0):
        finer = sample.changed(last.spec, finer_settings(last, fixed, aim, boldness), fixed)
        # Part of a step may not silence the warning. Unasked, it is taken only if it is cheap, or
        # if χ has too few samples to mean anything.
        is_partial = boldness < 1 and budget.is_exhausted
        must_be_cheap = is_partial and not (budget.is_forced or last.lacks_samples)
        if must_be_cheap and sample.seconds(finer) > 2 * sample.seconds(history.steps[0].spec):
            continue
        if finer != last.spec:
            if not sample.allows(finer):
                continue
            sample.announce(last, finer)
        tuned = sample.tuned(finer, fixed, enough=max(last.relative(staying), aim) / 2)
        if tuned == last.spec:
            return None
        if tuned:
            measured = sample.measure(tuned)
            return None if isinstance(measured, Failure) else measured
    return None


def finer_settings(
    measured: Measurement[S], fixed: Collection[str], aim: float, boldness: float = 1.0
) -> Changes:
    """Return finer values for each open setting whose error matters."""
    errors = [(each.setting, measured.relative(each.size)) for each in measured.errors]
    # No error is worth cutting far below the noise, or below those that have to stay.
    floor = max(measured.size_of_fixed_keys(fixed) / 8, measured.noise)
    target = max(aim / 4, measured.relative(floor))
    negligible = max(target, max((error for _, error in errors), default=0.0) / 30)
    large = [
        (each, error) for each, error in errors if error > negligible and each.key not in fixed
    ]
    present, changes = measured.spec.flat(), Changes()
    for setting, error in large:
        allowed = max(target / 2, aim / 2 / len(large))
        fraction = max(allowed / error, 1e-3 if error < UNRELIABLE_ABOVE else 1e-2)
        for key, value in setting.refined(min(fraction**boldness, 0.4)).items():
            changes[key] = _farther(present.get(key), changes.get(key, value), value)
    return changes


def _farther(present: Any, one: Any, other: Any) -> Any:
    """Return the greater change of a key that two settings refine, such as a step or a span."""
    return one if one == other else max(one, other, key=lambda value: abs(log(value / present)))
