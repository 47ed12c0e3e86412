"""The convergence study: measure, refine what limits the error, and measure again.

It ends when the error is well within the tolerance, when nothing helps, or when its budget is
spent. Within the keys that a user has left open, that settles a run. With every key open, it finds
a χ against which to tell the error of any settings, and changes that are known to lower it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import ceil, log10

from nrf.accuracy.amplitudes import within_max_field
from nrf.accuracy.descent import AIM, GAIN, Path, best_of, descent, keeping
from nrf.accuracy.examination import everything
from nrf.accuracy.measurement import GROSS, Measurement
from nrf.accuracy.trials import NOISE, Trial
from nrf.accuracy.tuning import Tuner
from nrf.core.fields import Failure
from nrf.spec.spec import Resolved


@dataclass
class Study(Tuner):
    aim: float = AIM
    is_asked_for: bool = False
    """Whether any gain is worth its budget, even one that falls short of the aim."""

    def measured(self, spec: Resolved, at_any_cost: bool = False) -> Measurement | Failure:
        before = len(self.gauge.evolved)
        affords = (lambda specs: True) if at_any_cost else self.budget.affords
        found = everything(self.gauge, spec, affords)
        self.budget.pay(self.gauge.evolved[before:])
        return found

    def refined(self, last: Measurement, fixed: Collection[str], boldness: float = 1.0) -> Resolved:
        """Return a spec with each open setting that matters made finer, amplitudes apart."""
        spec, aim = last.spec, self.aim * last.spec.response.tolerance
        errors = [(part.trial, last.relative(part.size)) for part in last.parts]
        # No error is worth cutting far below the noise, or those that have to stay.
        target = max(aim / 4, last.relative(max(held(last, fixed) / 8, last.noise)))
        least = max(target, max(error for _, error in errors) / 30)
        large = [
            (trial, error) for trial, error in errors if error > least and trial.key not in fixed
        ]
        for trial, error in large:
            share = max(target / 2, aim / 2 / len(large)) / error
            fraction = max(share, 1e-3 if error < GROSS else 1e-2) ** boldness
            spec = keeping(last.spec, trial.refine(spec, min(fraction, 0.4)), fixed)
        return within_max_field(spec, self.gauge.guess, fixed)

    def path_from(self, first: Measurement, fixed: Collection[str]) -> Path:
        """Return the measurements on the way to the best settings that leave `fixed` alone."""

        def step(path: Path) -> Measurement | None:
            last, aim = path[-1], self.aim * first.spec.response.tolerance
            if (stays := held(last, fixed)) > GAIN * last.size:
                return None
            for boldness in (1.0, 0.5, 0.0):
                finer = self.refined(last, fixed, boldness)
                # Unasked, half a step is worth taking only if it is cheap: the warning may stay.
                partial = boldness < 1 and self.budget.exhausted and not self.is_asked_for
                if partial and self.budget.cost([finer]) > 2 * self.budget.cost([first.spec]):
                    continue
                if finer != last.spec and not self.budget.allows(finer):
                    continue
                if not (tuning := self.tuning(finer, fixed, max(last.relative(stays), aim) / 2)):
                    continue
                if (spec := best_of(tuning).spec) == last.spec:
                    return None
                found = self.measured(spec)
                return found if isinstance(found, Measurement) else None
            return None

        return descent(first, self.aim * first.spec.response.tolerance, 2, step)

    def settling(
        self, spec: Resolved, fixed: Collection[str], coarser: Callable[[float], Resolved]
    ) -> Path | Failure:
        """Return the way from a first guess to the settings of a run.

        `coarser` gives the guess for a larger error. It is the better start where the fine steps
        and the long span of this one gather too much noise.
        """
        # A budget of a few rounds has no room for a margin.
        is_tight = 6 * self.budget.price(self.gauge.specs(spec)) > self.budget.seconds
        self.aim, enough = (0.9, spec.response.tolerance) if is_tight else (AIM, 0.0)
        if tuning := self.tuning(spec, fixed, enough):
            start, tolerance = best_of(tuning), spec.response.tolerance
            noise = start.relative(start.noise)
            floor = 10.0 ** min(-3, ceil(log10(noise))) if noise > tolerance else 0.0
            may_coarsen = floor > tolerance and self.budget.allows(other := coarser(floor))
            if others := self.tuning(other, fixed, enough) if may_coarsen else []:
                start = min(start, best_of(others), key=lambda each: each.error)
            spec = start.spec
        first = self.measured(spec)
        return first if isinstance(first, Failure) else self.path_from(first, fixed)


def held(found: Measurement, fixed: Collection[str]) -> float:
    """Return the error of the settings that may not change."""
    amplitudes = {"pulse.f0", "pulse.epsilon"}

    def stays(trial: Trial) -> bool:
        is_square = trial.key == "pulse.epsilon" and found.spec.pulse.difference == "forward"
        if trial.key not in amplitudes or is_square:
            return trial.key in fixed or not trial.terms
        open_keys = amplitudes.difference(
            fixed, ["pulse.epsilon"] * (found.spec.response.order == 1)
        )
        return trial.cause != NOISE and not open_keys

    return sum(part.size for part in found.parts if stays(part.trial))
