"""The tutorial's map with its lines, the Kitaev cluster, and the Morse oscillator."""

import numpy as np
from _common import CONFIGS, save
from matplotlib.figure import Figure

import nrf

EXAMPLES = CONFIGS.parent / "nrf" / "examples"
GAP, TOP = 2 * np.hypot(0.5, 0.1), 2 * np.hypot(1.0, 0.1)


def tutorial():
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    panel = nrf.assemble(nrf.run(EXAMPLES / "rice-mele.toml")).plot(figure.subplots())
    for edge in (-TOP, -GAP, GAP, TOP):
        for point, step in (((edge, 0), (0, 1)), ((0, edge), (1, 0)), ((edge, 0), (1, -1))):
            line = panel.axline(point, np.add(point, step), color="0.15", lw=0.9, ls=":")
    line.set_label("resonances")
    panel.axline((0, 0), slope=1, color="#009E73", lw=1.2, label="second harmonic")
    panel.axline((0, 0), slope=-1, color="black", lw=1.2, ls="--", label="rectification")
    panel.set(xlim=(-2.4, 2.4), ylim=(-2.4, 2.4), aspect="equal")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save(figure, "tutorial")


def kitaev():
    result = nrf.assemble(nrf.run(EXAMPLES / "kitaev.toml"))
    figure = Figure(figsize=(8.8, 3.7), layout="constrained")
    for panel, part in zip(figure.subplots(1, 2), ("real", "imag"), strict=True):
        result.plot(panel, part=part)
    save(figure, "kitaev")


def morse(y, f, gamma):
    x, v = y
    return [v, f - 2 * gamma * v - np.exp(-x) + np.exp(-2 * x)]


def harmonic():
    model = nrf.models.Ode(rhs=morse, state=[0, 0], parameters={"gamma": 0.05})
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    nrf.response(model, np.linspace(0.1, 1.3, 121), "omega1", "omega1").plot(figure.subplots())
    save(figure, "morse")


if __name__ == "__main__":
    tutorial()
    kitaev()
    harmonic()
