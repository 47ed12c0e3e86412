"""`chi.h5` and the other results: arrays with their axes, laid out for xarray."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.core.energy_units import femtoseconds
from nrf.errors import SpecError
from nrf.runs.hdf5 import UNREADABLE, has_checksum, new_hdf5, open_hdf5
from nrf.spec.parse import parse
from nrf.spec.scan import Scan
from nrf.spec.spec import Resolved, Spec

_Axes = Mapping[str, Floats | tuple[str, ...]]
_REMARKS = ("warnings", "notes", "overrides")

PARTS = ("drude", "injection", "error", "injection_error", "shift_error")
"""What a finite mesh adds to χ̄; the injection current in the rest; and the errors of that rest."""

CONVENTIONS = (
    "Q(omega) = integral dt exp(+i omega t) Q(t). chi is summed over the permutations of its "
    "inputs, so Q = f^2 has chi = 2. A component lists the observable, then the field of omega1, "
    "omega2, ... Natural units of the model, hbar = q = 1. Lattices: H(k - A), J = -dH/dA. "
    "A. Ono, Phys. Rev. Lett. (2025), doi:10.1103/qsxr-c2pq."
)
SPECTRA_CONVENTIONS = (
    "Pulses of areas F_0 and F_tau, a delay tau apart; t counts from the second. The signal holds "
    "the coefficients of F_0 F_tau (term 2), F_0^2 F_tau (3,1) and F_0 F_tau^2 (3,2). The spectrum "
    "is its integral with exp(+i omega_t t + i omega_tau tau) over tau > 0. At third order these "
    "are projections of chi3. A. Ono, doi:10.1103/qsxr-c2pq, supplement."
)
THREE_PULSE_CONVENTIONS = (
    "Kicks of areas F_1, F_2 and F_3 at the times 0, tau and tau + waiting; t counts from the "
    "third. The spectrum is the integral of d^3 Q / dF_1 dF_2 dF_3 with exp(+i omega_tau tau + i "
    "omega_t t) over tau > 0 and t > 0. A component lists the observable, then the fields in the "
    "order of time. rephasing is its value at omega_tau = -excitation and omega_t = detection, "
    "and non_rephasing that at +excitation. absorptive is -Im(rephasing + non_rephasing), in "
    "which a bleach is positive."
)
NAMED_SPECTRA = ("rephasing", "non_rephasing", "absorptive")


class Stamp(NamedTuple):
    """Hashes of what a result came from."""

    run: str
    """That of the run's spec."""
    inputs: str
    """That of all its inputs, which include those of its warnings, notes and error."""


@dataclass(repr=False, eq=False)
class Chi:
    """The values and labels of a response function. `nrf.Result` adds its methods."""

    chi: Complexes
    components: tuple[str, ...]
    axes: dict[str, Floats]
    warnings: tuple[str, ...]
    estimated_error: float | None
    _spec: Spec
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    overrides: tuple[str, ...] = field(default=(), kw_only=True)
    method: str = field(default="evolution", kw_only=True)
    _parts: Mapping[str, Complexes | Floats] = field(default_factory=dict, kw_only=True)
    """What is known beside χ̄: see `PARTS`. The conversion of an evolution adds "stray", its own
    error where that is taken off too."""
    _doubts: tuple[str, ...] = field(default=(), kw_only=True)
    """Warnings that hold only once χ̄ is divided by its frequencies."""
    _change: "Change | None" = field(default=None, kw_only=True)


class Change(NamedTuple):
    """What a pump changes of χ̄."""

    values: Complexes
    error: float | None
    """Relative to their own peak."""


@dataclass(frozen=True, repr=False, eq=False)
class Spectra:
    """What `nrf.spectra` returns: two-dimensional coherent spectroscopy.

    Attributes:
        components: their names: the observable, then the fields in the order of time.
        spectrum: as (components, terms, omega_tau, omega_t) for two pulses, and as (components,
            waiting, omega_tau, omega_t) for three.
        terms: of two pulses: "2", and at third order "3,1" and "3,2".
        signal: of two pulses, as (components, terms, tau, t); NaN beyond the end of the traces. It
            is empty where only bands of it were computed, or a polarisation is complex.
        rephasing, non_rephasing: of three pulses, the spectrum at ω_τ = ∓excitation and ω_t =
            detection, as (components, waiting, excitation, detection).
        absorptive: −Im of their sum, in which a bleach is positive.
        omega_tau, omega_t, tau, t, waiting, excitation, detection: the values along those axes.
            The last two are the sizes of the first two, in rising order.
        warnings, notes, overrides, estimated_error: as in `Result`.
        eta: the imaginary part of both frequencies, from `response.eta` and an exponential window.
        energy_unit: `model.energy_unit`, if the model has one. `waiting_fs` is then in fs.
        scan: the values along the axes of a scan, by name. They come after the components.
        files: what was written.

    >>> run = nrf.run(nrf.init("two-pulse"), overrides={"solver.gamma": 0.5})
    >>> found = nrf.spectra(run, format=None)
    >>> found.terms, found.spectrum.ndim
    (('2',), 4)
    """

    components: tuple[str, ...]
    terms: tuple[str, ...]
    spectrum: Complexes
    omega_tau: Floats
    omega_t: Floats
    signal: Floats
    tau: Floats
    t: Floats
    warnings: tuple[str, ...]
    estimated_error: float | None
    files: list[Path]
    notes: tuple[str, ...] = ()
    overrides: tuple[str, ...] = ()
    waiting: Floats = field(default_factory=lambda: np.zeros(0))
    excitation: Floats = field(default_factory=lambda: np.zeros(0))
    detection: Floats = field(default_factory=lambda: np.zeros(0))
    rephasing: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    non_rephasing: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    eta: float = 0.0
    energy_unit: str | None = None
    scan: dict[str, Any] = field(default_factory=dict)

    @property
    def waiting_fs(self) -> Floats:
        if not self.energy_unit:
            raise SpecError("waiting_fs: this run has no model.energy_unit. Use `waiting`.")
        return np.round(self.waiting * femtoseconds(self.energy_unit), 6)

    @property
    def absorptive(self) -> Floats:
        return -(self.rephasing + self.non_rephasing).imag

    def __repr__(self) -> str:
        outer = f"terms: {len(self.terms)}" if self.terms else f"waiting: {len(self.waiting)}"
        sizes = f"{outer}, omega_tau: {len(self.omega_tau)}, omega_t: {len(self.omega_t)}"
        return f"<nrf.Spectra {' '.join(self.components)} ({sizes}), {len(self.warnings)} warnings>"


@dataclass(frozen=True, repr=False, eq=False)
class Zone:
    """What `nrf.zone` returns: the share of each k point in a response, at one frequency.

    Attributes:
        components: their names.
        values: as (components, *mesh). Their mean over the mesh is the response.
        reciprocal: the reciprocal vectors b, in rows. The point (i, j) is k = i·b₁/n₁ + j·b₂/n₂.
        frequencies: ω₁ to ωₙ.
        quantity, unit: what the values are.
        files: what was written.

    >>> spec = {"model": nrf.models.RiceMele(hy=0.5, hz=0.1), "solver": {"nk": 60}}
    >>> run = nrf.formula(spec | {"response": {"order": 1, "omega1": 1.5, "eta": 0.2}}, out="run")
    >>> nrf.zone(run, format=None).values.shape
    (1, 60)
    """

    components: tuple[str, ...]
    values: Complexes
    reciprocal: Floats
    frequencies: tuple[float, ...]
    quantity: str
    unit: str
    files: list[Path]


class Stored(NamedTuple):
    result: Chi
    stamp: Stamp | None
    """Release 0.1.0 wrote none, and no checksum."""
    broadening: str


def _write_labelled(file: h5py.File, name: str, values: Complexes | Floats, axes: _Axes) -> None:
    """Write an array with each of its axes as a dimension scale."""
    if (is_complex := np.iscomplexobj(values)) and "complex" not in file:
        file["complex"] = values.dtype  # netCDF reads a compound type only by name
    data = file.create_dataset(name, data=values, dtype=file["complex"] if is_complex else None)
    for position, (label, axis) in enumerate(axes.items()):
        if label not in file:
            file[label] = np.array(axis, h5py.string_dtype()) if isinstance(axis, tuple) else axis
            file[label].make_scale(label)
        data.dims[position].attach_scale(file[label])
        data.dims[position].label = label


def _attributes(found: Chi | Spectra, stamp: Stamp) -> dict[str, Any]:
    lines = {key: "\n".join(getattr(found, key)) for key in _REMARKS}
    texts = {key: text.encode(errors="backslashreplace").decode() for key, text in lines.items()}
    error = {} if found.estimated_error is None else {"estimated_error": found.estimated_error}
    return {**texts, **error, "run_hash": stamp.run, "inputs_hash": stamp.inputs}


def write_result(path: Path, result: Chi, stamp: Stamp, **attributes: str) -> None:
    with new_hdf5(path, result._spec, checksum=True) as file:
        file.attrs.update(conventions=CONVENTIONS, **_attributes(result, stamp), **attributes)
        file.attrs["observable"] = result._spec.model.normalisation()
        file.attrs.update(_polarisations(result._spec))
        arrays = {"chi": result.chi, **result._parts}
        if change := result._change:
            arrays["change"] = change.values
            file.attrs.update({} if change.error is None else {"change_error": change.error})
        for name, values in arrays.items():
            _write_labelled(file, name, values, {"component": result.components, **result.axes})


def write_scan(
    path: Path, result: Chi, arrays: Mapping[str, Complexes | Floats], scan: Scan, errors: Floats
) -> None:
    """Write the `chi.h5` of a scan. nrf reads the points, and never this. Its spec is a point's."""
    with new_hdf5(path, result._spec, checksum=True) as file:
        file.attrs.update(conventions=CONVENTIONS, **_attributes(result, Stamp("", "")))
        file.attrs["observable"] = result._spec.model.normalisation()
        file.attrs.update(_polarisations(result._spec))
        for name, values in arrays.items():
            _write_labelled(file, name, values, {"component": result.components, **result.axes})
        _write_labelled(file, "point_error", errors, {a.name: a.coordinates for a in scan.axes})
        for axis in scan.axes:
            file[axis.name].attrs.update({"units": axis.unit} if axis.unit else {})


def write_zone(path: Path, spec: Spec, found: Zone) -> None:
    mesh = {f"k{n}": np.arange(size) / size for n, size in enumerate(found.values.shape[1:], 1)}
    with new_hdf5(path, spec, checksum=True) as file:
        file.attrs.update(conventions=CONVENTIONS, quantity=found.quantity, units=found.unit)
        file.attrs.update(frequencies=found.frequencies, reciprocal=found.reciprocal.ravel())
        _write_labelled(file, "values", found.values, {"component": found.components, **mesh})


def _polarisations(spec: Spec) -> dict[str, str]:
    return {"polarisations": text} if (text := spec.polarisation_note()) else {}


def conventions_of(found: Spectra) -> str:
    return SPECTRA_CONVENTIONS if found.terms else THREE_PULSE_CONVENTIONS


def write_spectra(path: Path, spec: Spec, found: Spectra, stamp: Stamp) -> None:
    outer: dict[str, Floats | tuple[str, ...]] = {"component": found.components, **found.scan}
    outer |= {"term": found.terms} if found.terms else {"waiting": found.waiting}
    with new_hdf5(path, spec, checksum=True) as file:
        file.attrs.update(conventions=conventions_of(found), **_attributes(found, stamp))
        file.attrs.update(_polarisations(spec))
        frequencies = {"omega_tau": found.omega_tau, "omega_t": found.omega_t}
        _write_labelled(file, "spectrum", found.spectrum, outer | frequencies)
        if found.signal.size:
            _write_labelled(file, "signal", found.signal, outer | {"tau": found.tau, "t": found.t})
        sizes = {"excitation": found.excitation, "detection": found.detection}
        for name in () if found.terms else NAMED_SPECTRA:
            _write_labelled(file, name, getattr(found, name), outer | sizes)


def _checked_attributes(path: Path) -> dict[str, Any]:
    checked = has_checksum(path)
    with open_hdf5(path) as file:
        if ("inputs_hash" in file.attrs) != checked:
            raise ValueError("a file has lost its checksum")
        return dict(file.attrs)


def holds(path: Path, spec: Spec) -> bool:
    """Whether a file is there, is whole, and is a result of `spec`."""
    try:
        stored = parse(tomllib.loads(_checked_attributes(path)["spec"]))
    except (*UNREADABLE, SpecError):
        return False
    return stored.identity == spec.identity


def read_result(path: Path) -> Stored | None:
    """Return what a file holds, or None if it is missing or damaged."""
    try:
        attributes = _checked_attributes(path)
        lines: dict[str, Any] = {
            key: tuple(attributes.get(key, "").splitlines()) for key in _REMARKS
        }
        error = attributes.get("estimated_error")
        spec = parse(tomllib.loads(attributes["spec"]))
        with open_hdf5(path) as file:
            is_formula = "error" in file  # an evolution has no error for each value
            result = Chi(
                chi=file["chi"][()],
                components=tuple(file["component"].asstr()[()]),
                axes={dim.label: file[dim.label][()] for dim in list(file["chi"].dims)[1:]},
                estimated_error=None if error is None else float(error),
                _spec=spec if is_formula else Resolved.of(spec),
                method="formula" if is_formula else "evolution",
                _parts={name: file[name][()] for name in PARTS if name in file},
                **lines,
            )
            if "change" in file:
                own = attributes.get("change_error")
                result._change = Change(file["change"][()], None if own is None else float(own))
    except (*UNREADABLE, SpecError):
        return None
    hashes = attributes.get("run_hash", ""), attributes.get("inputs_hash", "")
    return Stored(result, Stamp(*hashes) if all(hashes) else None, attributes.get("broadening", ""))
