"""Amplitudes by measurement: towards the balance of the noise and the higher orders."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from math import sqrt

from nrf.accuracy.amplitudes import (
    STRONGER,
    Balance,
    carried,
    noise_factor,
    peak_fields,
    rebalanced,
)
from nrf.accuracy.budget import Budget
from nrf.accuracy.descent import Path, best_of, descent, keeping
from nrf.accuracy.gauge import Gauge
from nrf.accuracy.measurement import GROSS, Measurement
from nrf.core.fields import Failure
from nrf.protocols.guess import FirstGuess
from nrf.solvers.base import Arithmetic
from nrf.spec.spec import Resolved

_STRIDE = 5.0  # the factor on the amplitudes up to which a power law is followed into the unknown


@dataclass
class Tuner:
    gauge: Gauge
    budget: Budget
    usual_amplitudes: Callable[[Resolved], Resolved] = lambda spec: spec
    """Where to go on from amplitudes that are far off."""

    def _amplitudes(self, spec: Resolved) -> Measurement | Failure:
        self.budget.pay(self.gauge.specs(spec, only_amplitudes=True))
        return self.gauge.amplitudes(spec)

    def tuning(self, spec: Resolved, fixed: Collection[str], enough: float = 0.0) -> Path:
        """Return the way from a spec's amplitudes to the best. It is empty if they fail."""
        guess, tried = self.gauge.guess, [spec]
        if guess.tests_are_kicks and spec.pulse.difference == "central":
            fixed = {*fixed, "pulse.epsilon"}  # pulses of one size share their evolutions

        def step(path: Path) -> Measurement | None:
            for other in self.other_amplitudes(path, fixed):
                if other not in tried and self.budget.allows(other):
                    tried.append(other)
                    if isinstance(found := self._amplitudes(other), Measurement):
                        return found if found.parts else None
            return None

        if isinstance(first := self._amplitudes(spec), Failure):
            return []
        return descent(first, max(guess.error, enough), 3, step) if first.parts else [first]

    def other_amplitudes(self, path: Path, fixed: Collection[str]) -> Iterator[Resolved]:
        """Yield the amplitudes to try next, the most promising first."""
        best, guess = best_of(path), self.gauge.guess
        base = best if best.error < 5 * GROSS else path[-1]
        spec, balance = base.spec, _pooled(path, base, guess)
        gross = sum(balance[:3]) > GROSS
        if sum(balance) <= guess.error:
            return
        if gross and len(path) == 1 and "pulse.f0" not in fixed:
            usual = keeping(spec, self.usual_amplitudes(spec), fixed)
            pairs = zip(peak_fields(spec, guess), peak_fields(usual, guess), strict=True)
            if any(max(pair) > _STRIDE * min(pair) for pair in pairs):
                yield usual
        arithmetics = _from_its_own(spec, fixed)
        # Higher orders as large as the noise could be hidden by it.
        is_known = gross or any(map(_is_biased, path))
        safe = (
            _STRIDE if is_known else min(_STRIDE, max(2.0, sqrt(GROSS / (balance.noise or GROSS))))
        )
        least = sqrt(guess.error / 10 / (sum(balance) or 1.0))  # as long as no noise has been seen
        least = 1e-6 if balance.noise or balance.square else min(least, 0.5)
        for stride in (safe, STRONGER):  # the shorter one, should the longer make it diverge
            reach = max(least, gross / _STRIDE**2), stride, stride
            for allowed in (arithmetics, arithmetics[:1]):
                other, error = rebalanced(spec, guess, balance, allowed, fixed, reach)
                if error < max(sum(balance) / 2, guess.error):
                    yield other


def _is_biased(found: Measurement) -> bool:
    return sum(found.balance[1:3]) > found.balance.noise


def _pooled(path: Path, base: Measurement, guess: FirstGuess) -> Balance:
    """Return the errors at one measurement's amplitudes, each from where it was seen best.

    Noise hides higher orders that are smaller, and far higher orders pass for noise.
    """
    own, spec = base.balance, base.spec
    biased = list(filter(_is_biased, path))
    noisy = [each for each in path if each not in biased]
    levels = [e.noise / noise_factor(e.spec) for e in noisy if e.spec.solver == spec.solver]
    noise = base.relative(levels[-1] * noise_factor(spec)) if levels else 0.0
    if base in noisy:
        noise = own.noise
        if biased:
            seen = min(biased, key=lambda each: sum(each.balance[1:3]))
            own = carried(seen.balance, seen.spec, spec, guess)._replace(square=own.square)
    return own._replace(noise=noise)


def _from_its_own(spec: Resolved, fixed: Collection[str]) -> list[Arithmetic]:
    """Return the arithmetic of a spec, and the finer ones that are open to it."""
    every = spec.solver.profile(spec.model).arithmetics
    own = next((n for n, each in enumerate(every) if each.solver == spec.solver), len(every))
    return [
        each
        for each in every[own:]
        if keeping(spec, replace(spec, solver=each.solver), fixed).solver == each.solver
    ]
