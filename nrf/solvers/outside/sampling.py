"""The mean over the random numbers of a user's solver: of its noise, or of its disorder."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from math import sqrt
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from nrf.core.fields import Failure, Trace
from nrf.core.scales import Needs, Noise
from nrf.core.setting import Declared, Setting
from nrf.core.values import Count, Flag, Whole
from nrf.models.custom import Custom
from nrf.solvers.base import Solver

_MOST_SAMPLES = 100_000


class OwnSolver(Solver[Custom]):
    """Every field gets the same seeds, so that most of the noise cancels in their differences."""

    evolves = Custom
    incidental = Solver.incidental | {"step_is_converged"}

    samples: Annotated[Count, Field(le=_MOST_SAMPLES)] | None = None
    seed: Annotated[Whole, Field(lt=2**63)] | None = None
    step_is_converged: Flag | None = None

    def step_fix(self) -> str:
        if self.step_is_converged:
            return ""
        return (
            "`nrf check` tries the shortest steps. If it cannot reach yours, let your code heed "
            "solver.dt; or shorten its step yourself, compare, and then set "
            "solver.step_is_converged = true."
        )

    @property
    def is_random(self) -> bool:
        return self.samples is not None or self.seed is not None

    def seeds(self) -> list[int | None]:
        """Return one for each sample. They are positive, and fit a signed integer of 32 bits."""
        drawn = np.random.SeedSequence(self.seed or 0).generate_state(self.samples or 1)
        return [*(drawn % (2**31 - 1) + 1).tolist()] if self.is_random else [None]

    def settings(self, model: Custom, needs: Needs) -> Iterator[Declared]:
        if self.is_random:
            yield Setting.sampling(self.samples or 1, _MOST_SAMPLES, self.seed or 0)

    def mean(self, evolve: Callable[[int | None], Trace | Failure]) -> Trace | Failure:
        """Return the mean of `evolve(seed)`. One failure fails it, since a gap would bias it."""
        total, waiting, warnings = None, None, dict[str, None]()
        notes: Mapping[str, float] = {}
        outputs: dict[Path, str] = {}
        for seed in (seeds := self.seeds()):
            if isinstance(outcome := evolve(seed), Trace):
                total = outcome if total is None else total + outcome
                notes = outcome.notes
                outputs |= outcome.outputs
                warnings |= dict.fromkeys(outcome.warnings)
            elif outcome.kind == "waiting":  # the other jobs are asked for at the same time
                waiting = outcome
            else:
                said = f"with the seed {seed}, " * (seed is not None)
                return replace(outcome, reason=said + outcome.reason)
        if waiting or total is None:
            return waiting or Failure("there are no samples.")
        count = len(seeds)
        noise = Noise(total.noise.absolute / count / sqrt(count), total.noise.relative)
        return Trace(
            total.values / count, noise, notes=notes, warnings=(*warnings,), outputs=outputs
        )
