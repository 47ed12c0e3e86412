"""Fig. 4 of A. Ono, doi:10.1103/qsxr-c2pq, and its grid of maps in U and bond dimension.

The runs are kept in runs/, so an interrupted script goes on where it stopped.
"""

import numpy as np
from _common import computed, save
from matplotlib.figure import Figure

INTERACTIONS = (0.0, 0.1, 0.2)
BOND_DIMS = (32, 64, 128)
COLOURS = ("#0072B2", "#009E73", "#D55E00")
DENSE = {"start": 0.0, "stop": 2.5, "step": 0.05}


def chi(name, overrides):
    """Return ω1, ω2 and χ̄[ω1, ω2] of the spec with some keys changed."""
    result = computed("hubbard", f"hubbard-{name}", overrides)
    return result.axes["omega1"], result.axes["omega2"], result.chi[0]


def cut(found, sign):
    """Return ω ≥ 0 and χ̄(ω, sign·ω)."""
    omega1, omega2, values = found
    rows = np.flatnonzero(omega1 >= 0)
    return omega1[rows], values[rows, np.abs(sign * omega1[rows, None] - omega2).argmin(axis=1)]


def draw_cuts(chains, free):
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, sign, second in zip(panels.T, (1, -1), (r"\omega", r"-\omega"), strict=True):
        for panel, part, name in zip(column, (np.real, np.imag), ("Re", "Im"), strict=True):
            omega, values = cut(free, sign)
            panel.plot(omega, part(values), color="0.8", linewidth=4, label="free electrons")
            for u, colour in zip(INTERACTIONS, COLOURS, strict=True):
                omega, values = cut(chains[u, BOND_DIMS[-1]], sign)
                style = {"color": colour, "markersize": 4, "linewidth": 0.8}
                panel.plot(omega, part(values), "o-", label=f"U = {u:g}", **style)
            panel.axhline(0, color="0.7", linewidth=0.6, zorder=0)
            panel.set_title(rf"{name} $\bar\chi^{{(2)}}(\omega, {second})$")
        column[1].set_xlabel(r"$\omega$")
    panels[1, 1].legend(title=f"iTEBD, D = {BOND_DIMS[-1]}", ncols=2, fontsize="small")
    save(figure, "fig4_hubbard")


def draw_maps(chains):
    figure = Figure(figsize=(8.6, 7.6), layout="constrained")
    panels = figure.subplots(len(INTERACTIONS), len(BOND_DIMS), sharex=True, sharey=True)
    limit = max(np.abs(chains[u, BOND_DIMS[-1]][2].real).max() for u in INTERACTIONS)
    for panel, ((u, bond_dim), (x, y, values)) in zip(panels.flat, chains.items(), strict=True):
        mesh = panel.pcolormesh(x, y, values.real.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
        panel.set(title=f"U = {u:g}, D = {bond_dim}", xlabel=r"$\omega_1$", ylabel=r"$\omega_2$")
        panel.label_outer()
    label = r"Re $\bar\chi^{(2)}(\omega_1, \omega_2)$"
    figure.colorbar(mesh, ax=panels, label=label, shrink=0.6, extend="both")
    save(figure, "fig4_hubbard_maps")


def main():
    chains = {
        (u, d): chi(f"u{u}-d{d}", {"model.u": u, "solver.bond_dim": d})
        for u in INTERACTIONS
        for d in BOND_DIMS
    }
    # At U = 0 the mean field is exact.
    free = {"model.u": 0.0, "solver.kind": "hartree-fock", "solver.bond_dim": None}
    draw_cuts(chains, chi("free", free | {"response.tolerance": 1e-3, "response.omega1": DENSE}))
    draw_maps(chains)


if __name__ == "__main__":
    main()
