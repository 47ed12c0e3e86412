"""From mesh to mesh: which sums a run of `nrf formula` needs, and computing them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from math import inf

import numpy as np

from nrf.accuracy.descent import AIM
from nrf.core.arrays import Complexes, Indices
from nrf.core.atomic import write_text
from nrf.core.formula import Summation
from nrf.core.messages import changes_text
from nrf.core.progress import duration, progress
from nrf.pipeline.ladder import Ladder, Rung
from nrf.pipeline.studying import CHEAP_SECONDS
from nrf.runs.backend import Backend
from nrf.runs.folder import RunFolder
from nrf.spec.compare import digest, spec_digest
from nrf.spec.query import formula_query
from nrf.spec.spec import Spec

_QUICK, _DEAREST = 1.0, 1200.0  # seconds of one core, for one mesh
_LOWEST_START, _HIGHEST, _HIGHEST_FORCED = -4, 3, 6  # in steps from the first guess

log = logging.getLogger("nrf")


def _telling_points(chi: Complexes) -> Indices:
    """Return where on the flat grid to measure round-off: at each peak, and at a few others."""
    sizes = np.abs(chi).reshape(len(chi), -1)
    spread = np.linspace(0, sizes.shape[1] - 1, 5).astype(np.intp)
    return np.unique(np.r_[sizes.argmax(axis=1), spread])


@dataclass
class Climber:
    """Sums a spec on its own mesh, which is step 0, and on finer and coarser ones."""

    spec: Spec
    backend: Backend
    shard: tuple[int, int] = (1, 1)
    _tried: list[Rung] = field(default_factory=list)
    _wants_rounding: bool = False

    def __post_init__(self) -> None:
        self._query = formula_query(self.spec)[1]
        self.summation = cache(self._summation)

    def at(self, step: int) -> Spec:
        return replace(self.spec, solver=self.spec.solver.rescaled(self.spec.model, step))

    def _summation(self, step: int) -> Summation:
        return formula_query(self.at(step))[0].summation(self._query)

    def keys(self, step: int) -> dict[str, object]:
        """Return those that choose a mesh; none, if the formula has no mesh."""
        flat = self.at(step).flat()
        return {key: flat[key] for key in self.at(-1).changes_to(self.at(1))}

    def rung(self, step: int) -> Rung:
        found = self.summation(step)
        name = digest(spec_digest(self.at(step)), found.method, found.pieces, found.parts)
        return Rung(name, found.pieces, self.keys(step), list(found.parts))

    def add(self, ladder: Ladder, step: int, folder: RunFolder) -> None:
        """Put a mesh on top of a ladder, and compute what this shard still lacks of it."""
        rung, summation, (number, count) = self.rung(step), self.summation(step), self.shard
        if rung in ladder.rungs:
            return
        ladder.rungs.append(rung)
        if folder.unsettled.exists():
            write_text(folder.unsettled, ladder.text(self.spec))
        # Meshes of few pieces fall to different shards.
        own = [p for p in rung.stored(folder).missing() if (p + step) % count == number - 1]
        if own:
            label = changes_text(rung.keys) or "summing"
            if (seconds := summation.seconds * len(own) / rung.pieces / self.backend.workers) > 2:
                log.info("%s: about %s, with %s", label, duration(seconds), summation.method)
            with progress(label, len(own)) as advance:
                rung.stored(folder).compute(summation, own, self.backend, advance)
            folder.record(f"{label}: {len(own)} of {rung.pieces} pieces")
        if self._wants_rounding and (total := rung.stored(folder).total()) is not None:
            ladder.rounding = summation.rounding(_telling_points(total[0])).tolist()
            self._wants_rounding = False

    def _around_its_own(self, converge: bool | None) -> list[int]:
        """Return the meshes that measure the error of step 0: a finer one, if that is cheap."""
        if converge is False or not self.keys(0):
            return [0]
        can_coarsen = len({self.rung(step).name for step in (-2, -1, 0)}) == 3
        is_cheap = converge or self.summation(1).seconds <= CHEAP_SECONDS
        return [-1, 0, 1] if is_cheap or not can_coarsen else [-2, -1, 0]

    def _rising(self, converge: bool | None) -> Iterator[int]:
        dearest, start = inf if converge else _DEAREST, -2
        while start > _LOWEST_START and self.summation(start).seconds > _QUICK:
            start -= 1
        while self.summation(start + 2).seconds > dearest and self.at(start - 1) != self.at(start):
            start -= 1
        for step in range(start, 1 + (_HIGHEST_FORCED if converge else _HIGHEST)):
            if step > start + 2 and self.summation(step).seconds > dearest:
                return
            yield step

    def measure_the_rest(self, ladder: Ladder) -> None:
        """Note the errors that no mesh removes. Round-off waits for a sum to show χ's peaks."""
        ladder.symmetry_error = self.summation(0).error
        self._wants_rounding = True

    def climb(self, ladder: Ladder, folder: RunFolder, converge: bool | None) -> int | None:
        """Fill a ladder, and return the step of the result; None if other shards are not done."""
        if converge is not False or not self.keys(0):
            self.measure_the_rest(ladder)
        if not (ladder.is_derived and converge is not False):
            for step in self._around_its_own(converge):
                self.add(ladder, step, folder)
            ladder.own = ladder.rungs.index(self.rung(0)) - len(ladder.rungs)
            return 0 if ladder.sums(folder) else None
        steps = list[int]()
        for step in self._rising(converge):
            if step > 0 and not ladder.sums(folder):
                break  # a shard that cannot tell yet goes as far as the first guess
            self.add(ladder, step, folder)
            steps += [step] * (len(ladder.rungs) - len(steps))
            if (count := self._enough(ladder, folder)) is not None:
                del ladder.rungs[count:]
                return steps[count - 1]
        else:
            return steps[-1] if ladder.sums(folder) else None
        return None

    def _enough(self, ladder: Ladder, folder: RunFolder) -> int | None:
        """Return the fewest of the meshes, from the coarsest on, that are as good as need be."""
        for count in range(3, len(ladder.rungs) + 1):
            if ladder.rungs[count - 1] in self._tried:
                continue
            if not (sums := replace(ladder, rungs=ladder.rungs[:count]).sums(folder)):
                return None
            self._tried.append(ladder.rungs[count - 1])
            error = ladder.relative_error([each["chi"] for each in sums])
            if error <= AIM * self.spec.response.tolerance or ladder.is_round_off(sums):
                return count
        return None
