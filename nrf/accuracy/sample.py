"""A sample: the part of a computation on which its settings are measured, and its budget."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Generic

from nrf.accuracy.measurement import Measurement, S, setting_errors
from nrf.core.fields import Failure
from nrf.core.setting import Changes, Declared, Role, Setting, Untested
from nrf.errors import SpecError
from nrf.protocols.base import Assembly
from nrf.protocols.thinning import Thinning

START_SECONDS = 1.0
"""What any command takes."""
CHEAP_SECONDS = 40.0
"""Of one core. A measurement that takes no longer is cheap, however short the run is."""

_LOOSE_BOUND = (0.5, 10.0)  # times the tolerance; a bound in this range is worth a finer trial

log = logging.getLogger("nrf")


@dataclass
class Budget:
    """What a study may spend, in seconds of one core.

    They are counted from the work, and never read off a clock. Work counts whether or not it is
    stored already. So a study makes the same choices on any machine, and after an interruption.
    """

    seconds: float = inf
    """For all its trials."""
    dearest: float = inf
    """For the sample of one spec. Past that, the whole run would be too dear."""
    aim: float = 0.5
    """The part of the tolerance to reach. The rest is for what the sample and the laws miss."""
    is_forced: bool = False
    """Whether the user has asked for it, so that any gain is worth its cost."""
    planned: float = inf
    """What `nrf plan` expects of the run and one measurement."""
    spent: float = 0.0
    is_exhausted: bool = False
    """Whether anything was left out for its cost."""


class Sample(ABC, Generic[S]):
    """Gives χ on a few lines for any variation of a spec, and from those its error."""

    fraction = 1.0
    """Of the work of the whole run."""
    lines: Sequence[int] = ()
    thinning: Thinning | None = None
    frequencies: Sequence[list[float]] = ()
    is_monotone = False
    """Whether finer settings are always better in the end, since no noise grows with them."""
    has_independent_errors = False
    """Whether every trial draws the error anew, so that the errors add in quadrature."""

    def __init__(self) -> None:
        self.budget = Budget()
        self.is_thrifty = False
        """Whether to take the cheaper trials."""
        self.is_check = False
        """Whether to vary the size of a finite system too, and to spare no trial for its cost."""
        self.is_waiting = False
        """Whether someone else has yet to compute something that was asked for."""
        self._values: dict[str, Assembly | Failure] = {}

    @abstractmethod
    def settings(self, spec: S) -> Iterable[Declared]: ...

    @abstractmethod
    def compute(self, specs: Sequence[S]) -> list[Assembly | Failure]:
        """Return χ on the sample for each spec, from stored pieces as far as there are any."""

    @abstractmethod
    def seconds(self, spec: S) -> float:
        """Return what `compute` takes for a spec on one core, by a count of its work."""

    @abstractmethod
    def problems(self, spec: S) -> list[str]:
        """Return why a spec cannot be computed."""

    def start(self, spec: S, fixed: Collection[str]) -> S:
        """Return the spec that the study measures first, given the first guess."""
        return spec

    def changed(self, spec: S, changes: Changes, fixed: Collection[str]) -> S:
        return spec.with_keys({key: value for key, value in changes.items() if key not in fixed})

    def tuned(self, spec: S, fixed: Collection[str], enough: float) -> S | None:
        """Return a spec with the keys that have an optimum set to that; None if it fails."""
        return spec

    def tuned_by_law(self, measured: Measurement[S]) -> S:
        """Return what `tuned` would probably find, with no further trial."""
        return measured.spec

    def values(self, specs: Sequence[S]) -> list[Assembly | Failure]:
        new = self.new(specs)
        found = self.compute(list(new.values()))
        self._values.update(zip(new, found, strict=True))
        self.budget.spent += sum(map(self.seconds, new.values()))
        self.is_waiting |= any(
            isinstance(each, Failure) and each.kind == "waiting" for each in found
        )
        return [self._values[_name(spec)] for spec in specs]

    def new(self, specs: Sequence[S]) -> dict[str, S]:
        """Return those specs that the study has not asked for yet, each once and by a name."""
        named = {_name(spec): spec for spec in specs}
        return {name: spec for name, spec in named.items() if name not in self._values}

    def price(self, specs: Sequence[S]) -> float:
        """Return the seconds of those specs that the study has not asked for yet."""
        return sum(map(self.seconds, self.new(specs).values()))

    def affords(self, specs: Sequence[S]) -> bool:
        price = self.price(specs)
        if price and self.budget.spent + price > self.budget.seconds:
            self.budget.is_exhausted = True
            return False
        return True

    def allows(self, spec: S) -> bool:
        """Whether a spec can be run, and all its settings measured."""
        if self.is_waiting or self.problems(spec):
            return False
        if self.seconds(spec) > self.budget.dearest:
            self.budget.is_exhausted = True
            return False
        return self.budget.seconds == inf or self.affords(self.trial_specs(spec))

    def announce(self, last: Measurement[S], spec: S) -> None:
        """Say what is being refined and why, if trying `spec` would double the planned time."""
        budget = self.budget
        if budget.planned == inf:
            return
        rest_of_the_run = self.seconds(spec) * (1 / self.fraction - 1)
        total = budget.spent + self.price(self.trial_specs(spec)) + rest_of_the_run
        factor = (START_SECONDS + total) / (START_SECONDS + budget.planned)
        if factor >= 2:
            largest = max(last.errors, key=lambda each: each.size)
            log.info(
                "the study is refining %s, since %s leaves an error of %.1e: %s. That may take "
                "%.0f times the planned time.",
                ", ".join(last.spec.changes_to(spec)),
                largest.setting.key,
                last.relative(largest.size),
                largest.setting.cause,
                factor,
            )

    def trial_specs(self, spec: S) -> list[S]:
        """Return the specs that a measurement usually computes."""
        settings, _ = self.testable(spec, self.settings(spec))
        variations = [changes for setting in settings for changes in setting.variations]
        return [spec, *map(spec.with_keys, variations)]

    def testable(
        self, spec: S, declared: Iterable[Declared]
    ) -> tuple[list[Setting], dict[str, str]]:
        """Return the settings whose trials can be run, and for the others why not."""
        settings, untested = [], {}
        for setting in declared:
            if isinstance(setting, Untested):
                untested[setting.key] = setting.reason
                continue
            cheaper = replace(setting, trial=setting.cheaper)
            if self.is_thrifty and cheaper.trial and not self._obstacle(spec, cheaper):
                settings.append(cheaper)
            elif obstacle := self._obstacle(spec, setting):
                untested[setting.key] = obstacle
                if cheaper.trial and not self._obstacle(spec, cheaper):
                    settings.append(cheaper)  # at its cap, coarser values still bound its error
            else:
                settings.append(setting)
        return settings, untested

    def _obstacle(self, spec: S, setting: Setting) -> str | None:
        if setting.role is Role.SIZE and not self.is_check:
            return "it chooses the system. `nrf check` varies it."
        if not setting.trial:
            return None
        try:
            others = [spec.with_keys(changes) for changes in setting.variations if changes]
        except SpecError as error:
            return f"a finer value is past a limit: {error}"
        if spec in others:
            return "it is at its limit."
        problems = self.problems(others[-1])
        return f"a finer value is past a limit: {problems[0]}" if problems else None

    def measure(self, spec: S) -> Measurement[S] | Failure:
        """Return the error of each setting of a spec."""
        (values,) = self.values([spec])
        if isinstance(values, Failure):
            if self.is_waiting:  # whoever computes it may as well do its trials
                self.values(self.trial_specs(spec))
            return values
        return self.with_settings(Measurement(spec, values), list(self.settings(spec)))

    def with_settings(self, measured: Measurement[S], declared: list[Declared]) -> Measurement[S]:
        """Return a measurement with the errors of more settings, as far as they can be tested."""
        settings, untested = self.testable(measured.spec, declared)
        if self.is_thrifty:
            by_key = {each.key: each for each in declared if isinstance(each, Setting)}
            settings = [self._close_enough(measured, each, by_key[each.key]) for each in settings]
        measured = self.with_trials(measured, settings)
        errors = []
        for error in measured.errors:
            # A bound from coarser values takes the place of "untested" only if it is large.
            is_bound = error.setting.key in untested
            if is_bound and measured.relative(error.size) < measured.spec.response.tolerance / 2:
                continue
            if is_bound:
                del untested[error.setting.key]
            errors.append(error)
        untested |= measured.untested
        return replace(measured, errors=errors, untested=untested, is_complete=True)

    def _close_enough(self, measured: Measurement[S], cheap: Setting, usual: Setting) -> Setting:
        """Return the cheaper trial, unless it fails or only its looseness misses the tolerance."""
        spec = measured.spec
        if not usual.cheaper or self._obstacle(spec, usual):
            return cheap
        tried = self.with_trials(measured, [cheap])
        if cheap.key in tried.untested:
            return cheap if self.is_waiting else usual
        bound = measured.relative(tried.errors[-1].size) / spec.response.tolerance
        is_loose = _LOOSE_BOUND[0] < bound < _LOOSE_BOUND[1]
        if is_loose and self.affords([spec.with_keys(each) for each in usual.variations]):
            return usual
        return cheap

    def with_trials(self, measured: Measurement[S], settings: list[Setting]) -> Measurement[S]:
        """Run the trials of some settings. One whose variations fail is left untested."""
        specs = [[*map(measured.spec.with_keys, setting.variations)] for setting in settings]
        self.values([spec for own in specs for spec in own])  # all at once, for shards to share
        trials, failed = [], {}
        for setting, own in zip(settings, specs, strict=True):
            outcomes = self.values(own)
            failures = [each for each in outcomes if isinstance(each, Failure)]
            if failures:
                failed[setting.key] = f"a trial with another value failed: {failures[0].reason}"
            else:
                trials.append((setting, [each for each in outcomes if isinstance(each, Assembly)]))
        errors = setting_errors(trials, measured.measured_noise or 0.0)
        warnings = [f"{key} is not tested, as {reason}" for key, reason in failed.items()]
        return replace(
            measured,
            errors=measured.errors + [each for each in errors if each.size or each.setting.trial],
            untested=measured.untested | failed,
            warnings=measured.warnings + warnings,
        )


def _name(spec: S) -> str:
    """Return a text that tells the variations of one spec apart."""
    keys = (each.key.removeprefix("model.") for each in spec.model.accuracy_settings())
    of_model = [getattr(spec.model, key) for key in keys]
    return repr((of_model, spec.solver, spec.pulse, spec.time, spec.window))
