"""Figures and a table of two-dimensional spectra."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from nrf.report import panels
from nrf.report.table import comment
from nrf.runs.spectra import CONVENTIONS, Spectra

_VISIBLE = 0.02  # of the signal's peak; later times are left out of the figure


def spectra_figure(found: Spectra, number: int, title: str) -> Figure:
    """Return a row for each term of a component: the signal, then Re, Im and |χ̃|."""
    note = "\nthe third-order terms are projections of χ³" * (len(found.terms) > 1)
    figure, cells = panels.new_figure(4, len(found.terms), title + note)
    across, up = np.argsort(found.omega_t), np.argsort(found.omega_tau)
    for row, term in enumerate(found.terms):
        timed, *spectral = cells[4 * row : 4 * row + 4]
        signal = found.signal[number, row]
        size = np.nan_to_num(np.abs(signal))
        taus, ts = (int(place.max()) + 2 for place in np.nonzero(size >= _VISIBLE * size.max()))
        name = rf"\chi^{{({term})}}_{{{found.components[number]}}}"
        panels.draw_signed(
            timed, found.t[:ts], found.tau[:taus], signal[:taus, :ts].T, rf"${name}(t, \tau)$"
        )
        timed.set(xlabel="$t$", ylabel=r"$\tau$")
        values = found.spectrum[number, row][np.ix_(up, across)].T
        x, y, label = found.omega_t[across], found.omega_tau[up], rf"$\tilde{name}$"
        panels.draw_signed(spectral[0], x, y, values.real, f"Re {label}")
        panels.draw_signed(spectral[1], x, y, values.imag, f"Im {label}")
        panels.draw_logarithm(spectral[2], x, y, np.abs(values), f"|{label}|")
        for panel in spectral:
            panel.set(xlabel=r"$\omega_t$", ylabel=r"$\omega_\tau$")
    return figure


def spectra_rows(found: Spectra) -> Iterator[str]:
    """Yield `#` lines, a title row, and a row for each component, term and point."""
    error = found.estimated_error
    notes = [CONVENTIONS, "units: natural", *(f"warning: {text}" for text in found.warnings)]
    yield from map(
        comment, notes + ([] if error is None else [f"estimated error: {error:.2e} of the peak"])
    )
    yield "component,term,omega_tau,omega_t,re,im\n"
    for (number, row, i, j), value in np.ndenumerate(found.spectrum):
        numbers = (found.omega_tau[i], found.omega_t[j], value.real, value.imag)
        term = "chi" + found.terms[row].replace(",", "")
        yield ",".join([found.components[number], term, *(repr(float(x)) for x in numbers)]) + "\n"
