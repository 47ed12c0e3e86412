"""The tutorial's map with its lines, and the figures of four worked examples."""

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


def spin_current():
    result = nrf.formula(EXAMPLES / "spin-current.toml").convert("conductivity", "si")
    figure = Figure(figsize=(8.8, 3.3), layout="constrained")
    titles = {"sxx": "spin, along x", "yxx": "charge, along y"}
    for panel, component in zip(figure.subplots(1, 2), titles, strict=True):
        result.plot(panel, component=component).set_title(titles[component])
    save(figure, "spin_current")


def antiferromagnet():
    found = nrf.spectra(nrf.run(EXAMPLES / "antiferromagnet.toml"), format=None)
    figure = Figure(figsize=(10.5, 3.7), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    titles = ("second order", "(3,1)", "(3,2)")
    for panel, spectrum, title in zip(panels, found.spectrum[0], titles, strict=True):
        mesh = panel.pcolormesh(found.omega_t, found.omega_tau, np.abs(spectrum), cmap="magma_r")
        figure.colorbar(mesh, ax=panel)
        panel.set(title=rf"$|\tilde\chi|$, {title}", xlabel=r"$\omega_t$")
    panels[0].set_ylabel(r"$\omega_\tau$")
    save(figure, "antiferromagnet")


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
    spin_current()
    antiferromagnet()
    harmonic()
