"""The Hartree–Fock figure of the supplement of A. Ono, doi:10.1103/qsxr-c2pq, and rectification."""

import numpy as np
from _common import CONFIGS, computed, save
from matplotlib.figure import Figure

from nrf import ground_state

SPEC = CONFIGS / "hartree_fock.toml"
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
ITEBD = {"solver.kind": "itebd", "solver.self_consistent": None, "solver.bond_dim": 64}


def main():
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    density, potential, response = figure.subplots(1, 3)

    dense, sparse = np.linspace(0, 3, 301), np.linspace(0, 3, 7)
    mean_field = [ground_state(SPEC, overrides={"model.u": u}) for u in dense]
    chains = [ground_state(SPEC, overrides=ITEBD | {"model.u": u}) for u in sparse]
    for site, (name, colour) in enumerate((("even", BLUE), ("odd", RED))):
        n = [[state.sites["n"][site] for state in states] for states in (mean_field, chains)]
        density.plot(dense, n[0], color=colour, label=f"{name} j, Hartree–Fock")
        density.plot(sparse, n[1], "o--", color=colour, markersize=4, label=f"{name} j, iTEBD")
    density.set(xlabel="U", title="$n_j$")
    for key, spin, colour in (("hz_up", "↑", BLUE), ("hz_down", "↓", RED)):
        potential.plot(
            dense, [state.details[key] for state in mean_field], color=colour, label=spin
        )
    potential.set(xlabel="U", title=r"$\tilde h_z^s$")

    for name, label, colour, overrides in (
        ("free", "U = 0", "0.6", {"model.u": 0.0}),
        ("frozen", "U = 0.2, frozen", GREEN, {}),
        ("following", "U = 0.2, following", RED, {"solver.self_consistent": True}),
    ):
        result = computed("hartree_fock", f"hartree_fock-{name}", overrides)
        response.plot(result.axes["omega1"], result.chi[0].real, color=colour, label=label)
    response.set(xlabel=r"$\omega$", title=r"Re $\bar\chi^{(2)}(\omega, -\omega)$")

    density.set_ylim(0.85, 1.25)
    for panel, place in (
        (density, "upper right"),
        (potential, "upper left"),
        (response, "lower left"),
    ):
        panel.legend(fontsize="small", loc=place)
    response.set_ylim(bottom=-0.095)
    save(figure, "figS_hartree_fock")


if __name__ == "__main__":
    main()
