"""The two routes to χ, evolution and the formula: which serves a spec, and at what cost."""

from collections.abc import Iterator
from contextlib import contextmanager

from nrf.accuracy.guess import first_guess
from nrf.accuracy.sample import START_SECONDS
from nrf.accuracy.sums import Sums
from nrf.computations.by_formula import ByFormula, evolution_keys
from nrf.core.progress import duration
from nrf.errors import SpecError
from nrf.runs.folder import scratch_folder
from nrf.runs.local import Local
from nrf.runs.runner import Runner
from nrf.spec.spec import Spec

_WORTH_TELLING = 10.0  # times cheaper
_WORTH_PRICING = 20.0  # times START_SECONDS, which is about what pricing a large formula takes
_QUICK = 60.0  # seconds of one core, below which a formula is not compared with evolution
_CLEARLY_CHEAPER = 3.0
_LONG = 600.0  # seconds of one core, from which `nrf plan` leads to a far cheaper formula


def formula_seconds(given: Spec, runner: Runner) -> float | None:
    """Return what a formula and its error take on one core; None if the spec has no formula."""
    with scratch_folder() as scratch:
        try:
            spec = ByFormula(scratch, runner).first_guess(given)
            sums = Sums(scratch, runner.backend)
            sums.set_budget(spec, given.flat(), is_forced=False)
            return sums.price(sums.trial_specs(spec))
        except SpecError:
            return None


def formula_note(given: Spec, runner: Runner, evolving: float) -> str | None:
    """Return a note if the formula is far cheaper than so many seconds of evolutions."""
    if evolving < _WORTH_PRICING * START_SECONDS:
        return None
    seconds = formula_seconds(given, runner)
    if seconds is None or evolving < _WORTH_TELLING * (START_SECONDS + seconds):
        return None
    return (
        f"`nrf formula` gives this χ in about {duration(START_SECONDS + seconds)} of one core, "
        f"where the evolutions take {duration(evolving)}."
    )


def spares_a_long_run(given: Spec, formula: float | None, evolving: float) -> bool:
    """Whether so many seconds of a formula replace a long run, and ignore none of its keys."""
    if formula is None or evolution_keys(given):
        return False
    return evolving > max(_LONG, _WORTH_TELLING * formula)


@contextmanager
def offering_the_formula(given: Spec) -> Iterator[None]:
    """Add to the refusal of an evolution the cost of the formula, if that has no such limit."""
    try:
        yield
    except SpecError as refusal:
        seconds = None if evolution_keys(given) else formula_seconds(given, Runner(Local(1)))
        if seconds is None:
            raise
        offer = f"Or use `nrf formula`, which takes about {duration(START_SECONDS + seconds)}."
        raise SpecError(*refusal.problems, offer) from None


def suits_formula(given: Spec, runner: Runner) -> bool:
    """Whether a spec asks for nothing but χ, and has a formula that is not clearly the dearer."""
    if evolution_keys(given) or given.solver.runs_own_code:
        return False
    seconds = formula_seconds(given, runner)
    if seconds is None or seconds <= _QUICK:
        return seconds is not None
    try:
        spec = first_guess(given)
        plan = runner.checked_plan(spec)
    except SpecError:
        return True
    evolving = plan.most_evolutions() * runner.cost(spec, plan).seconds
    evolving += sum(runner.evolver(spec).preparations().values())
    return seconds < _CLEARLY_CHEAPER * evolving
