"""Run unusual specs, and judge each result against its right value.

    python -m tests.accuracy.unusual FIRST COUNT [--workers 2] [--all]

A result is right if it is within its tolerance of the reference. Where that is zero altogether, by
a symmetry or by gauge invariance, it is right if a warning calls it zero. Only the warnings that
are stored with the result count.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import logging
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

import nrf
from tests.accuracy.unusual_cases import Case, case

__all__ = ["Case", "Outcome", "case", "judged", "outcome", "totals"]


@dataclass
class Outcome:
    seed: int
    label: str
    tolerance: float
    seconds: float = 0.0
    """The CPU time of nrf, without that of the reference."""
    error: float | None = None
    estimated_error: float | None = None
    warnings: tuple[str, ...] = ()
    alarms: tuple[str, ...] = ()
    """The warnings, but for those that call a true zero zero."""
    refusal: str | None = None
    crash: str | None = None

    @property
    def verdict(self):
        if self.crash or self.refusal:
            return "crash" if self.crash else "refusal"
        if self.error <= self.tolerance:
            return "false warning" if self.alarms else "right"
        return "warned miss" if self.alarms else "silent miss"

    def __str__(self):
        words = [f"{self.seed}: {self.verdict}: {self.label}", f"tolerance {self.tolerance:.0e}"]
        sizes = {"error": self.error, "estimate": self.estimated_error}
        words += [f"{name} {size:.1e}" for name, size in sizes.items() if size is not None]
        reasons = filter(None, (self.crash, self.refusal, *self.alarms[:1]))
        return "; ".join([*words, f"{self.seconds:.2f} s", *(" ".join(r.split()) for r in reasons)])


def judged(values, reference, components, warnings, terms=()):
    """Return the true error, and the warnings that do more than call a true zero zero.

    Of 2D spectra, which have `terms`, the second-order one has other units than the two of third
    order. So it is measured against its own peak, and the larger error counts.
    """
    assert values.shape == reference.shape
    if not terms:
        values, reference = values[:, None], reference[:, None]

    def calling_zero(component, term):
        opening = f"term {terms[term]}:" if terms else ""
        pattern = rf"χ_{components[component]}\b[^.:]*\bzero\b"
        return {text for text in warnings if text.startswith(opening) and re.search(pattern, text)}

    places = np.ndindex(reference.shape[:2])
    zeros = {place: calling_zero(*place) for place in places if not reference[place].any()}
    errors = []
    for group in ([0], [1, 2]) if terms else ([0],):
        if peak := np.abs(reference[:, group]).max():
            errors.append(np.abs(values - reference)[:, group].max() / peak)
        else:
            errors.append(0 if all(zeros[place] for place in zeros if place[1] in group) else inf)
    alarms = tuple(text for text in warnings if not any(text in true for true in zeros.values()))
    return inf if np.isnan(errors).any() else float(max(errors)), alarms


def outcome(seed, folder):
    """Run a seed's spec on one core, in a subfolder of its own."""
    drawn, folder = case(seed), Path(folder, str(seed))
    folder.mkdir(parents=True, exist_ok=True)
    spec = drawn.spec_in(folder)
    found, began = Outcome(seed, drawn.label, spec["response"]["tolerance"]), process_time()
    try:
        run = nrf.run(spec, out=folder / "run", workers=1)
        result = nrf.spectra(run, format=None) if drawn.gives_spectra else nrf.assemble(run)
    except nrf.NrfError as error:
        found.refusal = str(error)
    except Exception as error:
        found.crash = repr(error)
    found.seconds = process_time() - began
    if not (found.refusal or found.crash):
        values, terms = (result.spectrum, result.terms) if drawn.gives_spectra else (result.chi, ())
        found.warnings, found.estimated_error = tuple(result.warnings), result.estimated_error
        found.error, found.alarms = judged(
            values, drawn.reference(), result.components, found.warnings, terms
        )
    return found


def totals(outcomes):
    """Return the figures of a sweep, as lines of text."""
    verdicts = [each.verdict for each in outcomes]
    count, ran = verdicts.count, [each for each in outcomes if each.error is not None]
    right = count("right") + count("false warning")
    # Far below the tolerance, an error may be the reference's own.
    ratios = [
        each.estimated_error / each.error
        for each in ran
        if each.estimated_error is not None and each.tolerance / 100 < each.error < inf
    ]
    seconds = [each.seconds for each in outcomes]
    slowest = sorted(outcomes, key=lambda each: -each.seconds)[:5]

    def percentiles(values, points):
        pairs = zip(points, np.percentile(values, points), strict=True) if values else ()
        return ", ".join(f"{point}%: {value:.3g}" for point, value in pairs) or "none"

    return [
        f"{len(outcomes)} specs, {count('refusal')} refused, {count('crash')} crashed",
        f"silent misses: {count('silent miss')} ({count('silent miss') / len(outcomes):.1%})",
        f"misses that warn: {count('warned miss')}",
        f"right ones that warn: {count('false warning')} of {right} "
        f"({count('false warning') / max(right, 1):.1%})",
        f"estimate / true error, of the {len(ratios)} above a hundredth of their tolerance: "
        + percentiles(ratios, (0, 10, 50, 90, 100)),
        f"with no estimate: {sum(each.estimated_error is None for each in ran)}",
        f"CPU seconds: {sum(seconds):.0f} in all; {percentiles(seconds, (50, 90, 99))}",
        "slowest seeds: " + ", ".join(f"{each.seed} ({each.seconds:.1f} s)" for each in slowest),
    ]


def _quiet_outcome(seed):
    logging.disable(logging.WARNING)
    try:
        with TemporaryDirectory() as folder:
            return outcome(seed, folder)
    finally:
        logging.disable(logging.NOTSET)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="how many seeds")
    parser.add_argument("--workers", type=int, default=1, help="seeds to run side by side")
    parser.add_argument("--all", action="store_true", help="print a line for every seed")
    given, outcomes = parser.parse_args(arguments), []
    if min(given.count, given.workers) < 1:
        parser.error("count and --workers must be at least 1")
    seeds = range(given.first, given.first + given.count)
    with ProcessPoolExecutor(given.workers) as pool:
        for found in (pool.map if given.workers > 1 else map)(_quiet_outcome, seeds):
            outcomes.append(found)
            if given.all or found.verdict not in ("right", "warned miss"):
                print(found, flush=True)
    print(*totals(outcomes), sep="\n")
    return int(any(found.verdict in ("silent miss", "crash") for found in outcomes))


if __name__ == "__main__":
    sys.exit(main())
