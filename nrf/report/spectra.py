"""The figure of two-dimensional spectra."""

import numpy as np
from matplotlib.figure import Figure

from nrf.report import panels
from nrf.runs.results import Spectra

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
        label = rf"${name}(t, \tau)$"
        panels.draw_signed(timed, found.t[:ts], found.tau[:taus], signal[:taus, :ts].T, label)
        timed.set(xlabel="$t$", ylabel=r"$\tau$")
        values = found.spectrum[number, row][np.ix_(up, across)].T
        x, y, label = found.omega_t[across], found.omega_tau[up], rf"$\tilde{name}$"
        for panel, part in zip(spectral, panels.PARTS, strict=True):
            panels.draw_part(panel, part, x, y, values, label)
            panel.set(xlabel=r"$\omega_t$", ylabel=r"$\omega_\tau$")
    return figure
