"""The third harmonic of a dirty superconductor, and of one with two bands."""

import re

from _common import CONFIGS, save
from matplotlib.figure import Figure

import nrf

LEGGETT = CONFIGS.parent / "nrf" / "examples" / "leggett.toml"
PAGE = CONFIGS.parent / "docs" / "examples" / "dirty-superconductor.md"
BLUE, GREEN, RED = "#0072B2", "#009E73", "#D55E00"
KINDS = {True: "self-consistent", False: "frozen gap"}
SIZE = r"$|\bar\chi^{(3)}_{xxxx}|$"


def model_of_the_page(size, disorder):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1], names)
    return names["dirty"](size, disorder)


def dirty():
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    harmonic = {"order": 3, "omega2": "omega1", "omega3": "omega1", "eta": 0.1}
    response = harmonic | {"omega1": {"start": 0.2, "stop": 1.4, "step": 0.06}}
    for disorder, colour in ((0.0, "black"), (0.25, BLUE), (0.5, GREEN), (1.0, RED)):
        size = 6 if disorder else 1  # a clean crystal needs no large cell
        model = model_of_the_page(size, disorder)
        solver = {"kind": "hartree-fock", "pairing": True, "nk": 24 // size}
        gap = nrf.ground_state({"model": model, "solver": solver}).details["gap"] / 2
        for panel, follows in zip(panels, KINDS, strict=True):
            result = nrf.formula(
                {"model": model, "solver": solver, "response": response},
                out=f"runs/dirty-{disorder}-{follows}",
                overrides={"solver.self_consistent": follows},
                converge=False,
            )
            label = f"W = {disorder:g}, Δ = {gap:.2f}"
            panel.plot(result.axes["omega1"] / gap, abs(result.chi[0]), color=colour, label=label)
    for panel, title in zip(panels, KINDS.values(), strict=True):
        panel.axvline(1, color="0.7", linewidth=0.8, zorder=0)
        panel.set(title=title, xlabel="ω/Δ, at ω + 0.1i")
    panels[0].set(ylabel=SIZE, ylim=(0, None))
    panels[1].legend()
    save(figure, "dirty_superconductor")


def leggett():
    details = nrf.ground_state(LEGGETT).details
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    panel = figure.subplots()
    for follows, style, colour in ((True, "-", RED), (False, "--", BLUE)):
        result = nrf.formula(
            LEGGETT, out=f"runs/leggett-{follows}", overrides={"solver.self_consistent": follows}
        )
        omega = result.axes["omega1"]
        panel.plot(omega, abs(result.chi[0]), style, color=colour, label=KINDS[follows])
    for band in (0, 1):
        gap = details[f"delta {band}↑ {band}↓ [0, 0]"]
        panel.axvline(gap, color="0.7", linewidth=0.8, zorder=0)
        place = (gap, 1.02)
        panel.annotate(rf"$\Delta_{band}$", place, xycoords=("data", "axes fraction"), ha="center")
    panel.set(xlabel="ω, at ω + 0.03i", ylabel=SIZE, ylim=(0, None))
    panel.legend(loc="upper left")
    save(figure, "leggett")


if __name__ == "__main__":
    leggett()
    dirty()
