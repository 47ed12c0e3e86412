"""A run of `nrf formula`: χ by perturbation theory alone, as sums on some meshes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nrf._version import __version__
from nrf.accuracy.findings import Findings
from nrf.accuracy.guess import with_model_read
from nrf.accuracy.report import Share, largest_share, with_share
from nrf.accuracy.sample import Sample
from nrf.accuracy.sums import Sums, require_finite
from nrf.computations import earlier_formats
from nrf.computations.base import Computation, Status, StudyRequest
from nrf.computations.remarks import Remarks, read_check
from nrf.computations.verdict import study_verdict
from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.fields import Failure
from nrf.core.messages import changes_text
from nrf.core.profile import Profile
from nrf.core.scales import Needs, Scales
from nrf.core.setting import Changes, Role
from nrf.errors import RunError, SpecError
from nrf.protocols.base import Assembly
from nrf.protocols.guess import FirstGuess
from nrf.protocols.settings import Pulse, Time
from nrf.runs.code_check import CodeChanged
from nrf.runs.folder import RunFolder
from nrf.runs.results import Chi
from nrf.runs.sums import StoredSum
from nrf.spec.compare import incidental_keys, views, with_keys_of
from nrf.spec.components import relations
from nrf.spec.query import undamped
from nrf.spec.spec import Spec

_ZERO_WITHIN = 4.0  # times the round-off
_ROUNDING = 1e-12  # of the peak; how far two sums of the same pieces may differ


class ByFormula(Computation[Spec]):
    command = "formula"
    pieces = "sums"

    def stored_spec(self) -> Spec:
        return self.folder.stored().resolved

    def first_guess(self, given: Spec) -> Spec:
        if given.protocol.outer_sizes() or not given.gives_chi:
            raise SpecError(
                f"{'[pump]' if given.gives_chi else 'response.protocol'}: perturbation theory "
                "gives only the χ of equilibrium, with an axis for every frequency. Use `nrf run`."
            )
        spec = with_model_read(given)

        def needs(scales: Scales) -> Needs:
            if not (scales.decay or spec.response.eta or spec.window.rate):
                raise undamped(spec)
            return FirstGuess(replace(spec, pulse=Pulse(), time=Time()), Profile(scales)).needs

        return replace(spec, solver=spec.solver.for_formula(spec.model, needs))

    def continued(self, given: Spec) -> Spec:
        record = self.folder.stored()
        if self.folder.in_place:  # what its own spec merely repeats is no more given than it was
            given = with_keys_of(given, record.given, record.resolved.changes_to(given))
        if views(given) in (views(record.given), views(record.resolved)):
            return with_keys_of(given, record.resolved, incidental_keys(given))
        return self.first_guess(given)

    def require_possible(self, spec: Spec) -> None:
        self._sums.summation(spec)

    def require_reusable(self, given: Spec) -> None:
        self._require_same_code(with_keys_of(given, self.stored_spec(), incidental_keys(given)))

    def has_come_to_nothing(self) -> bool:
        """Whether its sum was refused, as on a pole, before any piece had finished."""
        return self.folder.unsettled.exists() and not any(self.folder.sums.glob("*.h5"))

    def _require_same_code(self, spec: Spec) -> None:
        if not spec.runs_own_code:
            return
        for stored in StoredSum.read_all(self.folder, spec):
            if stored.method not in (
                None,
                self._sums.summation(spec.with_keys(stored.mesh)).method,
            ):
                raise CodeChanged.since("the equation")

    @cached_property
    def _sums(self) -> Sums:
        return Sums(self.folder, self.runner.backend, self.shard or (1, 1))

    @contextmanager
    def studying(self, guess: Spec, request: StudyRequest) -> Iterator[tuple[Spec, Sample[Spec]]]:
        part = f", shard {self.shard[0]}/{self.shard[1]}" if self.shard else ""
        self.folder.record(f"nrf {__version__} formula{part}")
        sums = self._sums
        if request.converge is not False:
            sums.set_budget(guess, request.fixed, bool(request.converge))
        yield guess, sums
        if sums.is_waiting:
            sums.go_as_far_as(guess)

    def is_free_to_measure(self, spec: Spec) -> bool:
        return not self._sums.mesh(spec)

    def remarks(self, spec: Spec, request: StudyRequest, sample: Sample[Spec]) -> Remarks:
        assert isinstance(sample, Sums)
        notes = relations(request.given, spec)
        unread = ", ".join(evolution_keys(request.given))
        if unread:
            notes.append(f"perturbation theory has no pulses, and does not read {unread}.")
        method = sample.summation(spec).method
        if method:
            mesh = changes_text(sample.mesh(spec))
            on_mesh = f" on {mesh}" if mesh else ""
            notes.insert(0, f"by perturbation theory{on_mesh}, with {method}.")
        return Remarks(notes=notes, confirmed=True)

    def complete(self, spec: Spec) -> Status:
        """The study has computed it all, unless that was skipped or files have been lost since."""
        findings = _findings(self.folder, spec)[1]
        sums = self._sums
        if findings:
            variations = [each for setting in findings.settings for each in setting.variations]
            sums.restore([spec, *map(spec.with_keys, variations)])
        elif not self.folder.unsettled.exists():
            sums.complete(spec)
        return self.status(self.folder)

    def check(self, spec: Spec, chi: Complexes, lines: int | None) -> Findings:
        if lines is not None:
            raise SpecError(
                f"lines = {lines}: a formula is checked at all frequencies. Leave it out."
            )
        self._require_same_code(spec)
        findings = self.measured(spec, is_forced=True)
        # A result with no folder has no stored sum to tell of a change, but its own χ does.
        (again,) = self._sums.values([spec])
        assert isinstance(again, Assembly)
        allowed = _ZERO_WITHIN * again.noise + _ROUNDING * peak(chi)
        if spec.runs_own_code and peak(again.chi - chi) > allowed:
            raise CodeChanged.since("the equation")
        return findings

    def measured(self, spec: Spec, is_forced: bool = False) -> Findings:
        """Return the error of a spec on its own mesh."""
        if self.folder.unsettled.exists():
            raise RunError(f"the sums are not finished. {self.folder.how_to_finish()}")
        sums = self._sums
        sums.set_budget(spec, spec.flat(), is_forced)
        measured = sums.measure(spec)
        assert not isinstance(measured, Failure)  # a sum raises what goes wrong
        return Findings.of(sums, measured)

    @staticmethod
    def status(folder: RunFolder) -> Status:
        sums = _stored_sums(folder, folder.stored().resolved)
        total = sum(each.pieces for each in sums)
        missing = [each.path(piece) for each in sums for piece in each.missing()]
        damaged = list(filter(Path.exists, missing))
        return Status(folder.path, total - len(missing), total, {}, damaged, folder.chi.exists())

    @staticmethod
    def view(folder: RunFolder, changes: dict[str, object]) -> Spec:
        raise SpecError(
            f"{', '.join(changes)}: the sums of `nrf formula` hold only the frequencies that "
            "were asked for. Give these keys to `nrf formula`."
        )

    @staticmethod
    def assemble(folder: RunFolder, view: Spec) -> Chi:
        remarks, findings = _findings(folder, view)
        if not remarks or folder.unsettled.exists():
            raise RunError(f"the sums of this run are not finished. {folder.how_to_finish()}")
        return replace(summed(folder, view, remarks, findings), overrides=folder.overrides())


def summed(folder: RunFolder, spec: Spec, remarks: Remarks, findings: Findings | None) -> Chi:
    """Return χ from the sums of a folder, with the error of each value."""
    meshes = _Meshes(folder, spec)
    stored, own = meshes.sum({}), meshes.parts({})
    chi = own["chi"]
    require_finite(spec, chi)
    parts: dict[str, Complexes | Floats] = {name: own[name] for name in own if name != "chi"}
    parts["error"] = meshes.errors(findings, "crystal")
    if "injection" in own:
        parts["injection_error"] = meshes.errors(findings, "injection")
        parts["shift_error"] = meshes.errors(findings, "shift")
    if findings and not findings.check.shares:  # release 0.2 stored only the meshes
        findings = _with_error_of_meshes(findings, meshes)

    names = spec.response.components or ()
    is_noise = np.array([peak(each) for each in chi]) <= _ZERO_WITHIN * np.array(
        stored.rounding or 0
    )
    noise = [number for number in np.flatnonzero(is_noise) if number not in stored.forbidden]
    if findings and noise and len(noise) + len(stored.forbidden) == len(names):
        zero = replace(findings.check, estimated_error=1.0, zero_within_noise=True)
        findings = replace(findings, check=zero)
    fix = _fix(findings, remarks, peak(parts["error"]) / (peak(meshes.part({}, "crystal")) or 1.0))
    warnings, notes = study_verdict(remarks, findings, fix)
    zeros = [
        f"χ_{names[number]} is zero within its noise: its largest value is "
        f"{peak(chi[number]):.1e}, and it is limited by round-off. If no symmetry forbids it, "
        "raise response.eta or the frequencies."
        for number in noise
    ]
    notes = [*remarks.notes, *notes, *spec.solver.notes()]
    if stored.forbidden:
        forbidden = ", ".join(names[number] for number in stored.forbidden)
        notes.append(f"the model's symmetry forbids {forbidden}, so that is zero.")
    return Chi(
        chi,
        names,
        spec.grid.axes,
        (*remarks.warnings, *stored.warnings, *zeros, *warnings),
        findings.check.estimated_error if findings else None,
        spec,
        notes=tuple(notes),
        method="formula",
        _parts=parts,
    )


class _Meshes:
    """The sums of a spec on several meshes. Each is named by how it differs from the spec."""

    def __init__(self, folder: RunFolder, spec: Spec) -> None:
        self.folder, self.keys = folder, spec.flat()
        self.sums = _stored_sums(folder, spec)
        self._parts: dict[str, dict[str, Complexes]] = {}

    def sum(self, changes: Changes) -> StoredSum:
        keys = self.keys | changes
        for stored in self.sums:
            if all(np.array_equiv(keys[key], value) for key, value in stored.mesh.items()):
                return stored
        raise self._lost()

    def parts(self, changes: Changes) -> dict[str, Complexes]:
        stored = self.sum(changes)
        parts = self._parts.get(stored.name) or stored.total()
        if not parts:
            raise self._lost()
        self._parts[stored.name] = parts
        return parts

    def _lost(self) -> RunError:
        return RunError(f"pieces of the sum are missing or damaged. {self.folder.how_to_finish()}")

    def part(self, changes: Changes, name: str = "chi") -> Complexes:
        """Return a stored part; or "crystal", with no Drude term; or the "shift" within that."""
        parts = self.parts(changes)
        crystal = parts["chi"] - parts.get("drude", 0.0)
        if name == "shift":
            return crystal - parts["injection"]
        return crystal if name == "crystal" else parts[name]

    def errors(self, findings: Findings | None, name: str) -> Floats:
        """Return the error of each value of a part: of the mesh, round-off and the symmetry."""
        stored, values = self.sum({}), self.part({}, name)
        sizes = np.abs(values)
        sizes[list(stored.forbidden)] = peak(values)
        rounding = np.reshape(stored.rounding or 0.0, (-1,) + (1,) * (values.ndim - 1))
        errors = rounding + stored.symmetry_error * sizes
        for setting in findings.settings if findings else ():
            if setting.trial:
                errors += setting.trial.errors([self.part(c, name) for c in setting.variations])
        return np.asarray(errors)


def _with_error_of_meshes(findings: Findings, meshes: _Meshes) -> Findings:
    setting = findings.settings[-1]
    scale = peak(meshes.part(setting.variations[-1]))
    error = min(peak(meshes.errors(findings, "chi")) / scale, 1.0) if scale else 0.0
    share = Share(setting.key, setting.cause, error, findings.check.advice, setting.role)
    return replace(findings, check=with_share(findings.check, share))


def _stored_sums(folder: RunFolder, spec: Spec) -> list[StoredSum]:
    return StoredSum.read_all(folder, spec) or earlier_formats.sums(folder)


def _findings(folder: RunFolder, spec: Spec) -> tuple[Remarks | None, Findings | None]:
    """Return what the run has said, and the latest measurement that names its trials."""
    remarks, checked = Remarks.read(folder, spec), read_check(folder, spec)
    if checked and checked.settings:
        return remarks, checked
    return remarks, remarks.findings if remarks else None


def _fix(findings: Findings | None, remarks: Remarks, without_drude: float) -> str:
    """Return what to add to the warning of an error that is too large."""
    if not findings:
        return ""
    check = findings.check
    if largest_share(check.shares).role == Role.NOISE:
        return "Unless a symmetry forbids χ, raise response.eta or the frequencies."
    sentences = []
    if without_drude < check.estimated_error / 2:
        sentences.append(
            "Most of the error is a spurious Drude term, which a conductivity or a susceptibility "
            f"has taken off; {without_drude:.1e} is left."
        )
    if check.estimated_error == 1:
        sentences.append("If a symmetry forbids χ, these values are only its error.")
    if remarks.cut_short:
        sentences.append("`nrf formula --converge` refines further, at more cost.")
    return " ".join(sentences)


def evolution_keys(given: Spec) -> list[str]:
    """Return the keys of a spec that only an evolution reads."""
    sections = ("pulse.", "time.") if given.window.rate else ("pulse.", "time.", "window.")
    of_solver = {f"solver.{key}" for key in given.solver.evolution_keys}
    return [key for key in given.flat() if key.startswith(sections) or key in of_solver]
