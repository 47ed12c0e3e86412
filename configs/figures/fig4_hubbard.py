"""Fig. 4 of A. Ono, doi:10.1103/qsxr-c2pq, by iTEBD, and the whole maps of a ring of 14 sites.

The error of iTEBD is its distance from a run with twice the bond dimension, weaker fields, a
shorter step and a longer span. That of the ring is measured by its study; it leaves out the
distance from the chain. The runs are kept in runs/, so an interrupted
script goes on where it stopped.
"""

from pathlib import Path

import numpy as np
from _common import CONFIGS, computed, save
from matplotlib.figure import Figure

import nrf

INTERACTIONS = (0.0, 0.1, 0.2)
COLOURS = ("#0072B2", "#009E73", "#D55E00")
POINTS = {"start": 0.5, "stop": 2.0, "step": 0.25}
# As for any band insulator, the momentum of the ground state is 0.
RING = {"kind": "exact", "sites": 14, "twists": 2, "momentum": 0, "reduce_cutoff": 2e-4}
DENSE = {"start": -2.5, "stop": 2.5, "step": 0.05}


def chain(config, u):
    return computed(config, f"{config}-u{u}", {"model.u": u, "response.omega1": POINTS})


def exact(name, u, **solver):
    changes = {f"solver.{key}": value for key, value in solver.items()} | {"model.u": u}
    changes |= {
        "solver.bond_dim": None,
        "response.omega1": DENSE,
        "response.tolerance": 2e-2 if name == "ring" else 1e-3,
    }
    out = Path("runs", f"hubbard-{name}-u{u}")
    return nrf.assemble(
        nrf.run(CONFIGS / "hubbard.toml", out=out, overrides=changes, converge=name == "ring")
    )


def cut(result, sign, omega):
    """Return χ̄(ω, sign·ω)."""
    rows, columns = (
        np.abs(np.subtract.outer(values, result.axes[name])).argmin(axis=1)
        for values, name in ((omega, "omega1"), (sign * omega, "omega2"))
    )
    return result.chi[0][rows, columns]


def draw_cuts(panels, chains, rings, free):
    dense = free.axes["omega1"][free.axes["omega1"] >= 0]
    for column, sign, second in zip(panels.T, (1, -1), (r"\omega", r"-\omega"), strict=True):
        for panel, part, name in zip(column, (np.real, np.imag), ("Re", "Im"), strict=True):
            panel.plot(dense, part(cut(free, sign, dense)), color="0.8", linewidth=5, label="free")
            for u, colour in zip(INTERACTIONS, COLOURS, strict=True):
                if u in rings:
                    ring, own = part(cut(rings[u], sign, dense)), rings[u].estimated_error
                    own *= np.abs(rings[u].chi).max()
                    panel.fill_between(dense, ring - own, ring + own, color=colour, alpha=0.3, lw=0)
                    panel.plot(dense, ring, color=colour, linewidth=0.8, label="14 sites")
                omega = chains[u][0].axes["omega1"]
                fine, coarse = (cut(each, sign, omega) for each in chains[u])
                style = {"color": colour, "markersize": 3.5, "capsize": 2, "label": f"U = {u:g}"}
                panel.errorbar(omega, part(fine), np.abs(fine - coarse), fmt="o", **style)
            panel.axhline(0, color="0.7", linewidth=0.6, zorder=0)
            panel.set_title(rf"{name} $\bar\chi^{{(2)}}(\omega, {second})$")
        column[1].set_xlabel(r"$\omega$")
    panels[1, 1].legend(title="dots: iTEBD", ncols=2, fontsize="small")


def draw_maps(figure, u, ring):
    panels, limit = figure.subplots(1, 2, sharey=True), np.abs(ring.chi).max()
    for panel, part, name in zip(panels, (np.real, np.imag), ("Re", "Im"), strict=True):
        axes, values = ring.axes.values(), part(ring.chi[0]).T
        mesh = panel.pcolormesh(*axes, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        title = rf"{name} $\bar\chi^{{(2)}}$ of 14 sites, U = {u:g}"
        panel.set(title=title, xlabel=r"$\omega_1$", ylabel=r"$\omega_2$")
        panel.label_outer()
    figure.colorbar(mesh, ax=panels)


def report(chains, rings, free):
    """Print the largest distances on each cut, relative to its peak for free electrons."""
    for u, (fine, coarse) in chains.items():
        omega, pairs = fine.axes["omega1"], {"D 128, 256": (coarse, fine)}
        pairs |= {"D 256, 14 sites": (fine, rings[u])} if u in rings else {}
        pairs |= {} if u else {"D 256, free": (fine, free)}
        for name, (one, other) in pairs.items():
            sizes = (
                np.abs(cut(one, s, omega) - cut(other, s, omega)).max()
                / np.abs(cut(free, s, free.axes["omega1"])).max()
                for s in (1, -1)
            )
            print(f"U = {u:g}, {name}: {', '.join(f'{size:.1%}' for size in sizes)}")
    for name, result in zip(("D 256", "D 128"), chains[0], strict=True):
        reference = free.to_xarray().sel(result.axes, method="nearest").values
        size = np.abs(result.chi - reference).max() / np.abs(reference).max()
        print(f"U = 0, {name}, free, over all omega2: {size:.1%}")
    print("the ring's own error:", *(ring.estimated_error for ring in rings.values()))


def main():
    free = exact("free", 0.0, kind="hartree-fock")  # which is exact at U = 0
    rings = {(u := INTERACTIONS[-1]): exact("ring", u, **RING)}
    chains = {v: [chain(name, v) for name in ("hubbard_fine", "hubbard")] for v in INTERACTIONS}
    report(chains, rings, free)
    figure = Figure(figsize=(9, 9.6), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=(3, 2))
    draw_cuts(upper.subplots(2, 2, sharex=True, sharey=True), chains, rings, free)
    draw_maps(lower, u, rings[u])
    save(figure, "fig4_hubbard")


if __name__ == "__main__":
    main()
