"""What the scripts for the paper's figures share. Their runs are kept under runs/."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image

import nrf
from nrf.computations.views import reading
from nrf.pipeline.compare_perturbative import perturbative_chi
from nrf.report.panels import COLOURS
from nrf.report.trace_figures import TraceFigures
from nrf.runs.folder import RunFolder

CONFIGS = Path(__file__).parent.parent

GAUSSIAN = {"pulse.envelope": "gaussian", "pulse.tau_g": 141.42}


def computed(config, name, overrides=None):
    # The figures show the paper's own settings, which a study would only find fault with.
    run = nrf.run(
        CONFIGS / f"{config}.toml", out=Path("runs", name), overrides=overrides, converge=False
    )
    return nrf.assemble(run)


def theory(result, broadening):
    return perturbative_chi(result._spec, broadening)[0]


@contextmanager
def traces(result, name):
    """Yield the traces of a run with one test frequency."""
    plan, derivative, observable = result._spec.plan().trace_of_peak(result.chi)
    with reading(RunFolder(Path("runs", name)), result._spec, plan) as read:
        yield TraceFigures(plan, derivative, observable, read)


def draw_comparison(panel, omega, values, common, per_photon, insets):
    """Draw a cut against the two broadenings, with enlargements as (place, low, high)."""
    for place, low, high in [(None, -np.inf, np.inf), *insets]:
        target = panel.inset_axes(place) if place else panel
        part = (omega >= low - 1e-9) & (omega <= high + 1e-9)
        target.plot(omega[part], values[part], color=COLOURS[1], label="time evolution")
        target.plot(omega[part], common[part], "--", color="black", lw=0.9, label="+iη")
        target.plot(omega[part], per_photon[part], ":", color=COLOURS[0], label="+n iη")
        target.tick_params(labelsize="x-small" if place else "medium")
        if place:
            target.set_xticks([low, high])
    panel.set_xlabel("$\\omega_1$")


def draw_relative_error(panel, x, y, values, reference):
    error = np.log10(np.maximum(np.abs(values / reference - 1), 1e-9))
    mesh = panel.pcolormesh(x, y, error.T, vmin=-3, vmax=0, rasterized=True)
    panel.figure.colorbar(mesh, ax=panel)
    panel.set_title(r"$\log_{10}$ rel. error to +iη")


def save(figure, name, lettered=(), dpi=90):
    """Write a small PNG, with 256 colours, into docs/figures/."""
    for letter, panel in zip("abcdefgh", lettered, strict=False):
        panel.set_title(f"({letter})", loc="left")
    path = CONFIGS.parent / "docs" / "figures" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    Image.open(path).convert("RGB").quantize(
        256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE
    ).save(path, optimize=True)
    print(f"wrote {path}")
