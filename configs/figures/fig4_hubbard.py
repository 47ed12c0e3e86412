"""Figs. 4 and 5 of A. Ono, doi:10.1103/qsxr-c2pq: the cuts and the maps of the interacting chain.

The curves and the maps are those of the reduced chain. The dots are plain iTEBD, which shares
only the search for the ground state with it. Each is a scan over U, kept in runs/, so an
interrupted script goes on where it stopped.
"""

from pathlib import Path

import numpy as np
from _common import CONFIGS, computed, save
from matplotlib.figure import Figure

import nrf

COLOURS = {0.0: "#0072B2", 0.1: "#009E73", 0.2: "#D55E00"}
BASES = (256, 512, 1024)
WHOLE = {"response.omega1": {"start": -2.5, "stop": 2.5, "step": 0.05}}
FREE = {"model.u": 0.0, "solver.kind": "hartree-fock", "response.tolerance": 1e-4}  # exact there
ONE_PAIR = 2.0
"""The highest frequency that makes no two pairs."""


def scanned(config, name, scan, overrides=None, converge=False):
    overrides = {"scan": scan} | (overrides or {})
    out = Path("runs", name)
    return nrf.assemble(
        nrf.run(CONFIGS / f"{config}.toml", out=out, overrides=overrides, converge=converge)
    )


def errors_of(measured, finest, coarser):
    """Return the error of each value of the finest map.

    A study measures it up to `ONE_PAIR`. Where the last doubling of the basis moved a value by
    more, as it does beyond, that move stands.
    """
    return np.maximum(np.abs(finest.chi - coarser.chi), measured.error_bars.max())


def cut(result, sign, omega, values=None):
    """Return χ̄(ω, sign·ω), or the same elements of other values."""
    rows = np.abs(np.subtract.outer(omega, result.axes["omega1"])).argmin(axis=1)
    columns = np.abs(np.subtract.outer(sign * omega, result.axes["omega2"])).argmin(axis=1)
    return (result.chi if values is None else values)[0][rows, columns]


def draw_cut(panel, part, sign, chains, errors, gates, free):
    omega = free.axes["omega1"][free.axes["omega1"] >= 0]
    panel.plot(omega, part(cut(free, sign, omega)), color="0.85", linewidth=6, label="free")
    for u, colour in COLOURS.items():
        curve = part(cut(chains[u], sign, omega))
        error = cut(chains[u], sign, omega, errors[u])
        panel.fill_between(omega, curve - error, curve + error, color=colour, alpha=0.3, lw=0)
        panel.plot(omega, curve, color=colour, linewidth=1, label=f"U = {u:g}")
        points = gates[u].axes["omega1"]
        panel.plot(points, part(cut(gates[u], sign, points)), "o", color=colour, markersize=3.5)
    panel.axhline(0, color="0.7", linewidth=0.6, zorder=0)


def draw_cuts(chains, errors, gates, free):
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, sign, second in zip(panels.T, (1, -1), (r"\omega", r"-\omega"), strict=True):
        for panel, part, name in zip(column, (np.real, np.imag), ("Re", "Im"), strict=True):
            draw_cut(panel, part, sign, chains, errors, gates, free)
            panel.set_title(rf"{name} $\bar\chi^{{(2)}}(\omega, {second})$")
        column[1].set_xlabel(r"$\omega$")
    panels[1, 1].legend(title="dots: plain iTEBD", ncols=2, fontsize="small")
    save(figure, "fig4_hubbard")


def draw_maps(maps):
    figure = Figure(figsize=(9, 8.2), layout="constrained")
    panels = figure.subplots(len(COLOURS), len(BASES), sharex=True, sharey=True)
    limit = max(np.abs(each.chi.real).max() for each in maps.values())
    for panel, ((u, basis), result) in zip(panels.flat, maps.items(), strict=True):
        values = result.chi[0].real.T
        mesh = panel.pcolormesh(*result.axes.values(), values, cmap="RdBu_r")
        mesh.set_clim(-limit, limit)
        panel.set(title=f"U = {u:g}, basis {basis}", xlabel=r"$\omega_1$", ylabel=r"$\omega_2$")
        panel.label_outer()
    figure.colorbar(mesh, ax=panels, shrink=0.5, label=r"Re $\bar\chi^{(2)}(\omega_1, \omega_2)$")
    save(figure, "fig5_hubbard")


def report_cuts(chains, gates, free):
    """Print the largest distances at the dots, relative to each cut's peak for free electrons."""
    pairs = {f"U = {u:g}, reduced and gates": (chains[u], gates[u]) for u in COLOURS}
    pairs["U = 0, reduced and free"] = (chains[0], free)
    pairs["U = 0, gates and free"] = (gates[0], free)
    omega = gates[0].axes["omega1"]
    for name, (one, other) in pairs.items():
        for sign in (1, -1):
            distance = np.abs(cut(one, sign, omega) - cut(other, sign, omega)).max()
            peak = np.abs(cut(free, sign, free.axes["omega1"])).max()
            print(f"{name}, cut {sign:+}: {distance / peak:.1%}")


def report_maps(maps, free):
    """Print distances relative to the peak: over the rows of one pair, and over the whole map."""
    is_one_pair = np.abs(free.axes["omega1"]) < ONE_PAIR + 1e-9
    pairs = {f"U = 0, basis {basis} and free": (maps[0, basis], free) for basis in BASES}
    for u in COLOURS:
        pairs[f"U = {u:g}, the last two bases"] = (maps[u, BASES[-2]], maps[u, BASES[-1]])
    for name, (one, other) in pairs.items():
        distance = np.abs(one.chi - other.chi) / np.abs(other.chi).max()
        print(f"{name}: {distance[:, is_one_pair].max():.1%}, {distance.max():.1%}")


def main():
    free = computed("hubbard", "hubbard-free", WHOLE | FREE)
    by_u = {"model.u": list(COLOURS)}
    fig5 = scanned("hubbard", "hubbard-maps", by_u | {"solver.reduce_basis": BASES}, WHOLE)
    maps = {
        (u, n): fig5.at({"model.u": u, "solver.reduce_basis": n}) for u in COLOURS for n in BASES
    }
    draw_maps(maps)
    report_maps(maps, free)

    fig4 = scanned("hubbard", "hubbard-cuts", by_u, {"solver.reduce_basis": BASES[-1]}, None)
    print(f"stated up to {ONE_PAIR:g}:", *(f"{error:.1%}" for error in fig4.errors))
    plain = scanned("hubbard_fine", "hubbard-gates", by_u)
    chains = {u: maps[u, BASES[-1]] for u in COLOURS}
    gates = {u: plain.at({"model.u": u}) for u in COLOURS}
    errors = {u: errors_of(fig4.at({"model.u": u}), chains[u], maps[u, BASES[-2]]) for u in COLOURS}
    report_cuts(chains, gates, free)
    draw_cuts(chains, errors, gates, free)


if __name__ == "__main__":
    main()
