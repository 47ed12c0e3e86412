"""Running the trials of a spec on a sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import inf

from nrf.accuracy import trials
from nrf.accuracy.amplitudes import scaled
from nrf.accuracy.bench import Bench, Job
from nrf.accuracy.measurement import GROSS, Measurement, Part, sizes
from nrf.accuracy.trials import NOISE, Trial
from nrf.core.fields import Failure
from nrf.core.section import InvalidKeys
from nrf.protocols.base import Assembly, Plan
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Settings
from nrf.spec.spec import Resolved

_NUDGE = 0.97  # on the amplitudes: it changes all the noise, and little else


@dataclass
class Gauge:
    """Measures specs of one system on one sample."""

    bench: Bench
    plan: Callable[[Settings], Plan]
    guess: FirstGuess
    foreign: bool = False
    """Whether the solver is someone else's, and so may break the rules that nrf's own keep."""
    left_out: Sequence[str] = ()
    """The solver's keys that are not to be varied."""
    slow_decay: float | None = None
    """As once seen. With a longer span, a quicker and larger signal may hide it."""
    waiting: bool = False
    """Whether someone else has yet to run evolutions that were asked for."""
    evolved: list[Resolved] = field(default_factory=list)
    """Each spec whose values have been asked for, once."""
    _known: dict[str, Assembly | Failure] = field(default_factory=dict)

    def job(self, spec: Resolved) -> Job:
        return spec, self.plan(spec)

    def problems(self, spec: Resolved) -> list[str]:
        return self.bench.problems(self.job(spec))

    def seconds(self, specs: Sequence[Resolved]) -> float:
        return sum(self.bench.seconds(self.job(spec)) for spec in specs)

    def values(self, specs: list[Resolved]) -> list[Assembly | Failure]:
        names = [repr((spec.solver, spec.pulse, spec.time, spec.window)) for spec in specs]
        new = {
            name: spec for name, spec in zip(names, specs, strict=True) if name not in self._known
        }
        found = self.bench.values([self.job(spec) for spec in new.values()])
        self.waiting |= any(isinstance(each, Failure) and each.kind == "waiting" for each in found)
        self.evolved += new.values()
        self._known.update(zip(new, found, strict=True))
        return [self._known[name] for name in names]

    def other_trials(
        self, spec: Resolved, damping: float, at_rest: bool = True, longest: float = inf
    ) -> tuple[list[Trial], dict[str, str]]:
        """Return the trials of all but the amplitudes, and why some cannot be run."""
        guess, possible, untested = self.guess, [], {}
        every = [*trials.step_trials(spec, longest), *trials.width_trials(spec, guess)]
        every = every[not spec.solver.has_step(guess.needs) :]
        try:
            for trial in trials.solver_trials(spec, guess):
                every.append(trial)
        except InvalidKeys as error:
            untested[str(error).split()[0]] = f"a finer value is past a limit: {error}"
        for trial in every + trials.span_trials(spec, guess, damping, at_rest):
            if trial.key.removeprefix("solver.") in self.left_out:
                untested[trial.key] = "it chooses the system. `nrf check` varies it."
            elif problems := self.problems(trial.terms[-1][1]):
                untested[trial.key] = f"a finer value is past a limit: {problems[0]}"
            else:
                possible.append(trial)
        return possible, untested

    def specs(self, spec: Resolved, only_amplitudes: bool = False) -> list[Resolved]:
        """Return those that a measurement usually runs."""
        others = [] if only_amplitudes else self.other_trials(spec, self.guess.damping)[0]
        far = [trials.with_longer_span(spec, 3)] * (bool(others) and self.doubts_decay(spec))
        return _specs_of(spec, trials.amplitude_trials(spec, self.guess) + others) + far

    def doubts_decay(self, spec: Resolved) -> bool:
        """Whether a far longer span is to test the stated rate, and can at a moderate cost."""
        guess, blurred = self.guess, spec.window.tau_w or spec.window.rate or spec.pulse.tau_g
        is_plain = not (guess.tests_are_kicks or blurred or guess.eta * spec.time.stop > 1)
        stays_weak = not (guess.eta and spec.pulse.max_field)
        is_exact = self.foreign and not spec.solver.resampled()
        return is_exact and bool(guess.scales.decay) and is_plain and stays_weak

    def add(self, found: Measurement, more: list[Trial]) -> Measurement:
        """Return a measurement with more trials. One whose evolutions fail is left untested."""
        every = [part.trial for part in found.parts] + more
        specs, done = _specs_of(found.spec, every), []
        outcomes = self.values(specs)
        found = replace(found, untested=dict(found.untested), warnings=list(found.warnings))
        for trial in every:
            terms = [(weight, outcomes[specs.index(spec)]) for weight, spec in trial.terms]
            good = [(weight, each) for weight, each in terms if isinstance(each, Assembly)]
            if failure := next((each for _, each in terms if isinstance(each, Failure)), None):
                found.untested[trial.key] = (
                    f"an evolution with another value failed: {failure.reason}"
                )
                found.warnings.append(f"{trial.key} is not tested, as {found.untested[trial.key]}")
            else:
                done.append((trial, good))
        errors = sizes((trial.cause, terms) for trial, terms in done)
        found.parts = [Part(trial, size) for (trial, _), size in zip(done, errors, strict=True)]
        return found

    def amplitudes(self, spec: Resolved) -> Measurement | Failure:
        """Measure the noise and the higher orders alone."""
        (values,) = self.values([spec])
        if isinstance(values, Failure):
            return values
        bare = Measurement(spec, values)
        found = self.add(bare, trials.amplitude_trials(spec, self.guess))
        if found.untested and not self.waiting:
            found = self.add(bare, trials.amplitude_trials(spec, self.guess, may_rise=False))
        unsure = sum(part.size for part in found.parts[:2])
        if found.untested or not found.parts or unsure <= GROSS * found.peak:
            return found
        # Saturation departs from the power law too, but unlike noise it is smooth.
        nudged = Trial("pulse.f0", NOISE, ((0.7, spec), (-0.7, scaled(spec, _NUDGE))))
        if (calm := self.add(bare, [nudged])).untested or calm.noise > 0.25 * unsure:
            return found
        others = self.add(calm, [part.trial for part in found.parts[1:]]).parts
        return replace(found, parts=[others[0], others[1]._replace(size=unsure), *others[2:]])

    def _only(self, spec: Resolved, some: list[Trial]) -> Measurement | None:
        """Return a measurement of some trials alone, if they can be run."""
        if not some or any(self.problems(trial.terms[-1][1]) for trial in some):
            return None
        (values,) = self.values([spec])
        if isinstance(values, Failure):
            return None
        return found if (found := self.add(Measurement(spec, values), some)).parts else None

    def pulse_width(self, spec: Resolved) -> float | None:
        """Return the relative error of 2D spectra from their pulses' width, if that is cheap."""
        if not (self.guess.instant_kicks and spec.pulse.tau_f):
            return None
        trial = trials.pulse_width_trial(spec, self.guess)
        if not (found := self._only(spec, [trial] * (len(trial.terms) > 2))):
            return None
        error = found.relative(found.size + found.values.counter_rotating)
        return error if error < 5 * GROSS else None  # else it is noise

    def noise_ratio(self, spec: Resolved) -> float | None:
        """Return the measured noise over that which the traces state."""
        found = self._only(spec, trials.amplitude_trials(spec, self.guess)[:1])
        return found.noise / float(found.values.noise) if found and found.values.noise else None

    def statistical(self, spec: Resolved) -> float | None:
        found = self._only(spec, trials.statistical_trials(spec))
        return found.error if found else None


def _specs_of(spec: Resolved, some: list[Trial]) -> list[Resolved]:
    specs = [spec]
    for _, each in (term for trial in some for term in trial.terms):
        specs += [each] * (each not in specs)
    return specs
