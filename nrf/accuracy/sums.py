"""The sample of a formula: the whole sum, on each mesh that the study asks for."""

import logging
from collections import ChainMap
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from nrf.accuracy.measurement import Measurement, SettingError
from nrf.accuracy.sample import CHEAP_SECONDS, Budget, Sample
from nrf.core.arrays import Complexes, Indices, peak
from nrf.core.fields import Failure
from nrf.core.formula import Summation
from nrf.core.identity import identity
from nrf.core.messages import changes_text
from nrf.core.process import PREPARING_CORES, usable_cores
from nrf.core.progress import duration, progress
from nrf.core.setting import Changes, Declared, GeometricSeries, Role, Setting
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Assembly
from nrf.runs.backend import Backend
from nrf.runs.folder import RunFolder
from nrf.runs.sums import StoredSum
from nrf.spec.query import formula_query
from nrf.spec.spec import Spec

ROUND_OFF = Setting(
    "response.eta",
    "χ is a tiny difference of large terms, and so is limited by round-off",
    trial=None,
    role=Role.NOISE,
)
SYMMETRY = Setting("model.symmetry", "a symmetry that was used is not exact", trial=None)

_ROUNDINGS = 10.0  # times the round-off, within which two meshes are taken to differ only by that
# Seconds of one core, for one mesh.
_QUICK = 4.0
_DEAREST = 1200.0
_BEYOND_THE_GUESS = 25.0  # how many times dearer than the first guess a mesh may be

log = logging.getLogger("nrf")


class Sums(Sample[Spec]):
    """Computes this shard's pieces of each sum. One that other shards must finish is waiting."""

    is_monotone = True

    def __init__(
        self, folder: RunFolder, backend: Backend, shard: tuple[int, int] = (1, 1)
    ) -> None:
        super().__init__()
        self.folder, self.backend, self.shard = folder, backend, shard
        self.open_keys: Collection[str] = ()
        self._summations: dict[str, Summation] = {}
        self._measured: Spec | None = None
        self._rounding: list[float] | None = None

    def set_budget(self, spec: Spec, fixed: Collection[str], is_forced: bool) -> None:
        self.open_keys = [key for key in self.mesh(spec) if key not in fixed]
        if is_forced:
            self.budget = Budget(is_forced=True)
        elif self.open_keys:
            dearest = max(_QUICK, _BEYOND_THE_GUESS * self.seconds(spec))
            self.budget = Budget(dearest=min(_DEAREST, dearest))
        else:
            others = self.price(self.trial_specs(spec)) - self.seconds(spec)
            self.is_thrifty = others > CHEAP_SECONDS
            self.budget = Budget(0.0)

    def settings(self, spec: Spec) -> Iterator[Declared]:
        yield ROUND_OFF
        for setting in _declared(spec):
            if isinstance(setting, Setting) and setting.key in self.open_keys and setting.cheaper:
                # A finer sum would be the better result, so it is left to the next round.
                yield replace(setting, trial=setting.cheaper)
            else:
                yield setting
        yield SYMMETRY

    def mesh(self, spec: Spec) -> Changes:
        """Return the keys that the study may vary, with their values in a spec."""
        keys = spec.flat()
        varied = []
        for setting in _mesh_settings(spec):
            varied.append(setting.key)
            if setting.role is Role.STATISTICAL:  # its trials differ in a seed
                varied += setting.variations[-1]
        return {key: keys[key] for key in varied}

    def start(self, spec: Spec, fixed: Collection[str]) -> Spec:
        """Begin below a dear first guess, since that is often finer than need be."""
        for steps in count():
            seconds = self.seconds(spec)
            is_dear = seconds > self.budget.dearest or (seconds > _QUICK and steps < 2)
            coarser: Changes = {}
            for setting in self._open_settings(spec):
                if isinstance(setting.cheaper, GeometricSeries):
                    coarser |= setting.cheaper.variations[-2]
            if not (is_dear and coarser):
                break
            spec = spec.with_keys(coarser)
        return spec

    def go_as_far_as(self, guess: Spec) -> None:
        """Compute the meshes up to the first guess, for a shard that cannot tell which will do."""
        spec = self.start(guess, ())
        while self.seconds(spec) < self.seconds(guess):
            finer = [setting.refined(1.0) for setting in self._open_settings(spec)]
            spec = spec.with_keys(dict(ChainMap(*finer)))
            if self.problems(spec) or self.seconds(spec) > self.seconds(guess):
                return
            self.values([spec])

    def _open_settings(self, spec: Spec) -> list[Setting]:
        return [each for each in _mesh_settings(spec) if each.key in self.open_keys]

    def measure(self, spec: Spec) -> Measurement[Spec] | Failure:
        self._measured = spec
        measured = super().measure(spec)
        if isinstance(measured, Measurement) and measured.size < _ROUNDINGS * measured.noise:
            # No finer mesh could help. Their trials stay, for the error of each value.
            others = [each._replace(size=0.0) for each in measured.errors[1:]]
            measured.errors = [SettingError(ROUND_OFF, measured.size), *others]
        return measured

    def summation(self, spec: Spec) -> Summation:
        name = spec.identity
        if name not in self._summations:
            formula, query = formula_query(spec)
            self._summations[name] = formula.summation(query)
        return self._summations[name]

    def _prepare(self, spec: Spec) -> Sequence[str]:
        PREPARING_CORES.set(min(self.backend.workers, usable_cores()))
        return self.summation(spec).prepare(self.folder.path)

    def seconds(self, spec: Spec) -> float:
        return self.summation(spec).seconds

    def problems(self, spec: Spec) -> list[str]:
        try:
            self.summation(spec)
        except SpecError as error:
            return list(error.problems)
        return []

    def compute(self, specs: Sequence[Spec]) -> list[Assembly | Failure]:
        return [self._refusal(spec) or self._assembly(spec, self.complete(spec)) for spec in specs]

    def _refusal(self, spec: Spec) -> Failure | None:
        """Return why a trial cannot be prepared. The same fault of the measured spec is raised."""
        try:
            self._index(spec)
        except SpecError as error:
            if spec == self._measured:
                raise
            return Failure(error.problems[0])
        return None

    def complete(self, spec: Spec) -> StoredSum:
        """Compute what this shard still lacks of a sum."""
        summation, stored = self.summation(spec), self._index(spec)
        number, shards = self.shard
        offset = int(stored.name, 16)  # so that sums of few pieces fall to different shards
        pieces = [piece for piece in stored.missing() if (piece + offset) % shards == number - 1]
        if pieces:
            label = changes_text(stored.mesh) or "summing"
            seconds = summation.seconds * len(pieces) / stored.pieces / self.backend.workers
            if seconds > 2:
                method = summation.method and f", with {summation.method}"
                log.info("%s: about %s%s", label, duration(seconds), method)
            self._prepare(spec)
            with progress(label, len(pieces)) as advance:
                stored.compute(summation, pieces, self.backend, advance)
            self.folder.record(f"{label}: {len(pieces)} of {stored.pieces} pieces")
        return stored

    def restore(self, specs: Sequence[Spec]) -> None:
        """Compute again what has been lost of some measured sums, or of their round-off."""
        for spec in specs:
            stored = self.complete(spec)
            if not stored.rounding:
                self._assembly(spec, stored)

    def _index(self, spec: Spec) -> StoredSum:
        summation = self.summation(spec)
        name = identity(spec.identity, summation.method, summation.pieces, summation.parts)
        for stored in StoredSum.read_all(self.folder, spec):
            if stored.name == name:
                return stored
        stored = StoredSum(
            self.folder,
            name,
            summation.pieces,
            summation.parts,
            self.mesh(spec),
            formula_query(spec)[0].keeps_drude,
            summation.forbidden,
            summation.error,
            warnings=self._prepare(spec),
            method=summation.method,
        )
        stored.save(spec)
        return stored

    def _assembly(self, spec: Spec, stored: StoredSum) -> Assembly | Failure:
        parts = stored.total()
        if parts is None:
            return Failure("other shards have yet to compute their pieces.", "waiting")
        require_finite(spec, parts["chi"])
        if self._rounding is None:  # it is much the same on every mesh
            self._prepare(spec)
            self._rounding = self.summation(spec).rounding(_sample_points(parts["chi"])).tolist()
        if stored.rounding != self._rounding:
            stored.rounding = self._rounding
            stored.save(spec)
        return Assembly(
            parts["chi"],
            noise=np.array(max(self._rounding)),
            cut_off=np.zeros(()),
            stated_bias=stored.symmetry_error * peak(parts["chi"]),
            is_forbidden=len(stored.forbidden) == len(parts["chi"]),
        )


def require_finite(spec: Spec, chi: Complexes) -> None:
    if not np.isfinite(chi).all():
        raise RunError(
            f"response.order = {spec.response.order}: χ is past the range of numbers in these "
            "units. Use a unit of energy or length nearer the system's own, or a lower order."
        )


def _declared(spec: Spec) -> list[Declared]:
    return [*spec.model.accuracy_settings(), *spec.solver.formula_settings(spec.model)]


def _mesh_settings(spec: Spec) -> list[Setting]:
    return [each for each in _declared(spec) if isinstance(each, Setting)]


def _sample_points(chi: Complexes) -> Indices:
    """Return where on the flat grid to measure round-off: at each peak, then at a few others."""
    sizes = np.abs(chi).reshape(len(chi), -1)
    spread = np.linspace(0, sizes.shape[1] - 1, 5).astype(np.intp)
    return np.array(list(dict.fromkeys([*sizes.argmax(axis=1), *spread])))
