"""`spectra.h5`: the signal of two pulses over (τ, t), and its 2D spectra."""

from dataclasses import dataclass
from pathlib import Path

from nrf.core.arrays import Complexes, Floats
from nrf.runs.hdf5 import new_hdf5
from nrf.runs.results import write_labelled
from nrf.spec.spec import Spec

CONVENTIONS = (
    "Pulses of areas F_0 and F_tau, a delay tau apart; t counts from the second. The signal holds "
    "the coefficients of F_0 F_tau (term 2), F_0^2 F_tau (3,1) and F_0 F_tau^2 (3,2). The spectrum "
    "is its integral with exp(+i omega_t t + i omega_tau tau) over tau > 0. At third order these "
    "are projections of chi3. A. Ono, doi:10.1103/qsxr-c2pq, supplement."
)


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


def write_spectra(path: Path, spec: Spec, found: Spectra) -> None:
    names = {"component": found.components, "term": found.terms}
    with new_hdf5(path, spec) as file:
        file.attrs.update(conventions=CONVENTIONS, warnings="\n".join(found.warnings))
        frequencies = {"omega_tau": found.omega_tau, "omega_t": found.omega_t}
        write_labelled(file, "spectrum", found.spectrum, names | frequencies)
        write_labelled(file, "signal", found.signal, names | {"tau": found.tau, "t": found.t})
