"""`chi.h5`, `perturbative.h5` and `spectra.h5`: arrays with their axes, laid out for xarray."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.errors import RunError
from nrf.runs.hdf5 import UNREADABLE, new_hdf5, open_hdf5
from nrf.spec.parse import parse
from nrf.spec.spec import Resolved, Spec

_Axes = Mapping[str, Floats | tuple[str, ...]]

CONVENTIONS = (
    "Q(omega) = integral dt exp(+i omega t) Q(t). chi is summed over the permutations of its "
    "inputs, so Q = f^2 has chi = 2. A component lists the observable, then the field of omega1, "
    "omega2, ... Natural units of the model, hbar = q = 1. Lattices: H(k - A), J = -dH/dA, per "
    "cell volume. A. Ono, Phys. Rev. Lett. (2025), doi:10.1103/qsxr-c2pq."
)
SPECTRA_CONVENTIONS = (
    "Pulses of areas F_0 and F_tau, a delay tau apart; t counts from the second. The signal holds "
    "the coefficients of F_0 F_tau (term 2), F_0^2 F_tau (3,1) and F_0 F_tau^2 (3,2). The spectrum "
    "is its integral with exp(+i omega_t t + i omega_tau tau) over tau > 0. At third order these "
    "are projections of chi3. A. Ono, doi:10.1103/qsxr-c2pq, supplement."
)


@dataclass(repr=False, eq=False)
class Chi:
    """The values and labels of a response function. `nrf.Result` adds its methods."""

    chi: Complexes
    components: tuple[str, ...]
    axes: dict[str, Floats]
    warnings: tuple[str, ...]
    estimated_error: float | None
    _spec: Resolved
    notes: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, repr=False, eq=False)
class Spectra:
    """What `nrf.spectra` returns: two-dimensional coherent spectroscopy.

    Attributes:
        components: their names.
        terms: "2", and at third order "3,1" and "3,2".
        spectrum: χ̃, as (components, terms, omega_tau, omega_t).
        signal: as (components, terms, tau, t); NaN beyond the end of the traces.
        omega_tau, omega_t, tau, t: the values along those axes.
        warnings, estimated_error: as in `Result`.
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


def _write_labelled(file: h5py.File, name: str, values: Complexes | Floats, axes: _Axes) -> None:
    """Write an array with each of its axes as a dimension scale."""
    if is_complex := np.iscomplexobj(values):
        file["complex"] = values.dtype  # netCDF reads a compound type only by name
    data = file.create_dataset(name, data=values, dtype=file["complex"] if is_complex else None)
    for position, (label, axis) in enumerate(axes.items()):
        if label not in file:
            file[label] = np.array(axis, h5py.string_dtype()) if isinstance(axis, tuple) else axis
            file[label].make_scale(label)
        data.dims[position].attach_scale(file[label])
        data.dims[position].label = label


def write_result(path: Path, result: Chi, **attributes: str) -> None:
    with new_hdf5(path, result._spec) as file:
        warnings = "\n".join(result.warnings)
        file.attrs.update(conventions=CONVENTIONS, warnings=warnings, **attributes)
        _write_labelled(file, "chi", result.chi, {"component": result.components, **result.axes})


def write_spectra(path: Path, spec: Spec, found: Spectra) -> None:
    names = {"component": found.components, "term": found.terms}
    with new_hdf5(path, spec) as file:
        file.attrs.update(conventions=SPECTRA_CONVENTIONS, warnings="\n".join(found.warnings))
        frequencies = {"omega_tau": found.omega_tau, "omega_t": found.omega_t}
        _write_labelled(file, "spectrum", found.spectrum, names | frequencies)
        _write_labelled(file, "signal", found.signal, names | {"tau": found.tau, "t": found.t})


def read_result(path: Path) -> tuple[Chi, dict[str, str]]:
    """Return the result in a file, and the file's text attributes."""
    try:
        with open_hdf5(path) as file:
            attributes = {key: value for key, value in file.attrs.items() if isinstance(value, str)}
            result = Chi(
                chi=file["chi"][()],
                components=tuple(file["component"].asstr()[()]),
                axes={dim.label: file[dim.label][()] for dim in list(file["chi"].dims)[1:]},
                warnings=tuple(attributes["warnings"].splitlines()),
                estimated_error=None,
                _spec=Resolved.of(parse(tomllib.loads(attributes["spec"]))),
            )
            return result, attributes
    except UNREADABLE:
        fix = "assemble" if path.name == "chi.h5" else "compare-perturbative"
        raise RunError(f"{path} is damaged. Write it again with `nrf {fix}`.") from None
