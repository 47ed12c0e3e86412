"""The keys of `lindblad`, `redfield` and `heom`: three generators for one evolver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import ceil, log, log2
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import Field

from nrf.core.arrays import peak
from nrf.core.formula import Formula
from nrf.core.messages import refuse
from nrf.core.precision import Plain
from nrf.core.profile import Arithmetic, Profile, Steps
from nrf.core.scales import Needs, Noise, Scales
from nrf.core.setting import Changes, Declared, Setting, Untested, WeightedSum
from nrf.core.values import Count, Flag, Whole
from nrf.formulas.summation import formula_of
from nrf.models.levels.base import OpenModel
from nrf.solvers.base import Evolver, Solver

if TYPE_CHECKING:
    from nrf.models.levels.dynamics import Dynamics
    from nrf.models.levels.theories import Theory

MOST_NODES = 1000
MOST_SAMPLES = 2**14
MOST_DEPTH = 200
MOST_TERMS = 40

_MOST_IN_QUADRATURE = 3  # disordered sites
_FIRST_SAMPLES = 32


class _OfLevels(Solver[OpenModel]):
    """What the solvers of a density matrix share: the steps, and the mean over disorder."""

    evolves = OpenModel
    order = 7
    has_baths: ClassVar[bool] = True

    nodes: Annotated[Count, Field(le=MOST_NODES)] | None = None
    samples: Annotated[Count, Field(le=MOST_SAMPLES)] | None = None
    seed: Whole | None = None

    def theory(self) -> Theory:
        from nrf.models.levels.theories import Theory  # loads SciPy, as do those below

        return Theory()

    def dynamics(self, model: OpenModel) -> Dynamics:
        from nrf.models.levels.disorder import Quadrature, Sampling
        from nrf.models.levels.dynamics import Dynamics

        if self.samples:
            return Dynamics(model.system, self.theory(), Sampling(self.samples, self.seed or 0))
        return Dynamics(model.system, self.theory(), Quadrature(self.nodes) if self.nodes else None)

    def _problems_with(self, model: OpenModel) -> Iterator[str]:
        stated = f'solver.kind = "{self.kind}"'
        if self.has_baths and not model.named_baths:
            yield f'{stated}: this model has no bath. Give one, or use "lindblad".'
        if model.named_baths and not self.has_baths:
            yield f'{stated}: it would ignore the bath. Use "heom" or "redfield".'
        disordered = len(model.system.disorder)
        for key in ("nodes", "samples", "seed"):
            value = getattr(self, key)
            if value is not None and not disordered:
                yield f"solver.{key} = {value}: it is for model.disorder, which is 0. Remove it."
        if self.nodes and (self.samples or disordered > _MOST_IN_QUADRATURE):
            yield (
                f"solver.nodes = {self.nodes}: the quadrature takes up to {_MOST_IN_QUADRATURE} "
                "disordered sites, and no solver.samples. Remove it."
            )

    def profile(self, model: OpenModel) -> Profile:
        refuse(self._problems_with(model))
        return Profile(
            model.scales(),
            tangents_from=1,
            arithmetics=[Arithmetic(Noise(30 * Plain.rounding, 1000 * Plain.rounding))],
            prefers_tangents=True,
            takes_kicks=True,
            steps=Steps.ENVELOPES,
        )

    def _with_first_guess(self, model: OpenModel, needs: Needs) -> Self:
        """Return this with every key but the step."""
        disorder = model.system.disorder
        if not disorder or self.nodes:
            return self
        if self.samples or self.seed is not None or len(disorder) > _MOST_IN_QUADRATURE:
            return replace(self, samples=self.samples or _FIRST_SAMPLES, seed=self.seed or 0)
        # So many nodes revive the signal at the time 2√nodes/σ, when it has to be gone.
        deviation = max(peak(each[model.system.manifolds == 1]) for each in disorder)
        ratio = deviation * log(1 / needs.error) / needs.linewidth
        return replace(self, nodes=min(ceil(2 + ratio / 2 + (ratio / 3) ** 2), MOST_NODES // 2))

    def with_defaults(self, model: OpenModel, needs: Needs) -> Self:
        scales = model.scales()
        fastest = needs.fastest + 2 * (needs.pump + needs.field) * scales.gap / scales.field
        guessed = self._with_first_guess(model, needs)
        return replace(guessed, dt=self.dt or radau_step(needs, fastest))

    def for_formula(self, model: OpenModel, needs: Callable[[Scales], Needs]) -> Self:
        scales = self.profile(model).scales
        return self._with_first_guess(model, needs(replace(scales, decay=scales.dephasing)))

    def has_step(self, needs: Needs) -> bool:
        return not needs.kicks

    def settings(self, model: OpenModel, needs: Needs) -> Iterator[Declared]:
        return self.formula_settings(model)

    def formula_settings(self, model: OpenModel) -> Iterator[Declared]:
        if self.nodes:
            yield _counted("solver.nodes", self.nodes, 1 + self.nodes // 2, 1, MOST_NODES)
        if self.samples:
            sampling = Setting.sampling(self.samples, MOST_SAMPLES, self.seed or 0)
            yield replace(sampling, refined=self._more_samples)

    def _more_samples(self, fraction: float) -> Changes:
        """Sobol's points are most even in powers of two."""
        wanted = (self.samples or 1) * min(fraction**-1.3, 16.0)
        return {"solver.samples": min(2 ** ceil(log2(wanted)), MOST_SAMPLES)}

    def build(self, model: OpenModel, dt: float) -> Evolver:
        from nrf.solvers.lindblad.evolver import LevelsEvolver

        return LevelsEvolver(self.dynamics(model), model.scales(), dt)

    def formula(self, model: OpenModel) -> Formula:
        from nrf.models.levels.stationary import LevelsAtRest

        return formula_of(LevelsAtRest(self.dynamics(model), self.profile(model).scales))


class Lindblad(_OfLevels):
    """The density matrix under jumps, with tangent equations that follow only envelopes.

    Args:
        dt: the longest step.
        nodes: of the quadrature over `model.disorder`, for each of up to three sites.
        samples: of the sequence that takes its place for more sites.
        seed: by which that sequence is scrambled.

    >>> atom = nrf.models.Levels(hamiltonian=[0, 1], couplings={"x": [[0, 1], [1, 0]]})
    >>> nrf.response(atom, 0.0, eta=1e-4, solver=Lindblad()).chi.real.round(2)
    array([[2.]])
    """

    kind = "lindblad"
    has_baths = False

    def has_step(self, needs: Needs) -> bool:
        """An ensemble has only sparse blocks, which a filter passes exactly."""
        is_ensemble = self.nodes or self.samples
        return not (needs.kicks or (needs.filtered_kicks and is_ensemble))


class Redfield(_OfLevels):
    """Baths to second order in their coupling, and without memory. It is cheap, but approximate.

    Args:
        secular: whether to drop the terms between coherences of different frequencies.
        dt, nodes, samples, seed: as for `Lindblad`.

    >>> Redfield(secular=True).table()
    {'kind': 'redfield', 'secular': True}
    """

    kind = "redfield"

    secular: Flag = False

    def theory(self) -> Theory:
        from nrf.models.levels.theories import RedfieldTheory

        return RedfieldTheory(self.secular)

    def notes(self) -> list[str]:
        return [
            "the error leaves out Redfield's own approximation, which is large unless the baths "
            'are weak and quick. solver.kind = "heom" is exact.'
        ]


class Heom(_OfLevels):
    """Baths exactly, by the hierarchical equations of motion.

    Args:
        depth: the number of tiers of the hierarchy.
        terms: how many thermal terms each bath has, beside those of its spectral density.
        dt, nodes, samples, seed: as for `Lindblad`.

    >>> Heom(depth=6, terms=1).table()
    {'kind': 'heom', 'depth': 6, 'terms': 1}
    """

    kind = "heom"

    depth: Annotated[Count, Field(le=MOST_DEPTH)] | None = None
    terms: Annotated[Whole, Field(le=MOST_TERMS)] | None = None

    def theory(self) -> Theory:
        from nrf.models.levels.hierarchy import Hierarchy

        return Hierarchy(self.depth or 1, self.terms or 0)

    def _with_first_guess(self, model: OpenModel, needs: Needs) -> Self:
        from nrf.models.levels.hierarchy import guessed_depth, guessed_terms

        return replace(
            super()._with_first_guess(model, needs),
            depth=self.depth or guessed_depth(model.system, needs.error),
            terms=guessed_terms(model.system, needs.error) if self.terms is None else self.terms,
        )

    def has_step(self, needs: Needs) -> bool:
        return not (needs.kicks or needs.filtered_kicks)

    def formula_settings(self, model: OpenModel) -> Iterator[Declared]:
        depth = self.depth or 1
        terms = self.terms or 0
        yield _counted("solver.depth", depth, max(1, depth // 3), 1, MOST_DEPTH)
        of_terms = _counted("solver.terms", terms, 1 + terms // 3, 0, MOST_TERMS)
        if terms and isinstance(of_terms, Setting):  # its error falls faster than 1/terms³
            fewer = WeightedSum.against({"solver.terms": terms - 1}, (1 + 1 / terms) ** 3)
            of_terms = replace(of_terms, cheaper=fewer)
        yield of_terms
        yield from super().formula_settings(model)


def _counted(key: str, value: int, stride: int, least: int, most: int) -> Declared:
    """Return the setting of a count, for which a stride more leaves a third of the error."""
    if value + stride > most:
        return Untested(key, "it is at its limit.")
    half = ceil(stride / 2)
    coarser = [each for each in (value - 2 * half, value - half) if each >= least]
    setting = Setting.resolution(key, value + stride, coarser)
    return replace(setting, trial=WeightedSum.against({key: value + stride}, 1 / 3))


def radau_step(needs: Needs, fastest: float) -> float:
    """Radau's method damps a frequency ω at the rate ω(ω·dt)⁷/1411200."""
    shift = needs.error * min(1.0, needs.linewidth / fastest) / needs.order
    return float(min(1.5, (1411200 * shift) ** (1 / 7)) / fastest)
