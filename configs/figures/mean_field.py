"""Excitons in the second harmonic of hBN, and the third order of a superconductor."""

from pathlib import Path

import numpy as np
from _common import CONFIGS, save
from matplotlib.figure import Figure

import nrf
from nrf.report.spectra_figures import spectra_figures

SUPERCONDUCTOR = CONFIGS.parent / "nrf" / "examples" / "superconductor.toml"
BLUE, RED = "#0072B2", "#D55E00"
EXCITON, GAP = 5.335, 7.25


def computed(spec, name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return nrf.formula(spec, out=Path("runs", name), overrides=changes)


def excitons():
    spec = CONFIGS / "hbn_excitons.toml"
    bound = nrf.formula(spec, out="runs/hbn_excitons")
    free = nrf.formula(
        spec, out="runs/hbn_free", overrides={"model.coulomb": None, "solver.kind": "bloch"}
    )
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    panel = figure.subplots()
    for result, colour, label in ((bound, RED, "with excitons"), (free, BLUE, "without")):
        size = 1e18 * np.abs(result.convert("susceptibility", "si").chi[0])
        panel.plot(result.axes["omega1"], size, color=colour, label=label)
    for energy, name in ((EXCITON, "exciton"), (GAP, "gap")):
        panel.axvline(energy / 2, color="0.7", linewidth=0.8, zorder=0)
        panel.annotate(
            f"{name}/2", (energy / 2, 1.01), xycoords=("data", "axes fraction"), ha="center"
        )
    panel.set(xlabel="ħω (eV), at ω + 0.1i", ylabel=r"$|\chi^{(2)}_{xxx}|$ (nm²/V)", ylim=(0, None))
    panel.legend(loc="upper right", framealpha=1)
    save(figure, "hbn_excitons")


def third_harmonic():
    gap = nrf.ground_state(SUPERCONDUCTOR).details["pairing_gap"]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    spectrum, turning = figure.subplots(1, 2)
    angle = np.radians(np.linspace(0, 90, 91))
    mixed = 2 * (np.sin(angle) * np.cos(angle)) ** 2
    for follows, style, name in ((True, "-", "self-consistent"), (False, "--", "frozen gap")):
        result = computed(
            SUPERCONDUCTOR, f"superconductor-{follows}", solver__self_consistent=follows
        )
        omega, (along, across) = result.axes["omega1"] / gap, result.chi
        sizes = np.abs(np.outer(1 - mixed, along) + 3 * np.outer(mixed, across))
        for row, colour in ((0, RED), (45, BLUE)):
            spectrum.plot(omega, sizes[row], style, color=colour, label=f"{row}°, {name}")
        turning.plot(
            np.degrees(angle),
            sizes[:, np.abs(omega - 1).argmin()],
            style,
            color="black",
            label=name,
        )
    spectrum.set(
        xlabel="ω/Δ, at ω + 0.15i", ylabel=r"$|\bar\chi^{(3)}|$ along the field", ylim=(0, None)
    )
    turning.set(xlabel="angle of the field to x, at ω ≈ Δ", xticks=[0, 45, 90], ylim=(0, None))
    for panel in (spectrum, turning):
        panel.legend(fontsize="small")
    save(figure, "superconductor")


def two_pulses():
    spectra = nrf.spectra(nrf.run(CONFIGS / "superconductor_2d.toml"))
    _, figure = next(spectra_figures(spectra, [[True], [False], [False]], "superconductor"))
    save(figure, "superconductor_2d", dpi=60)


if __name__ == "__main__":
    excitons()
    third_harmonic()
    two_pulses()
