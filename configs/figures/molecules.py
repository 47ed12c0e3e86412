"""A dimer in its bath, exactly and by Redfield's theory; and a 2D infrared line."""

from _common import CONFIGS, save

import nrf
from nrf.report import panels
from nrf.report.spectra_figures import spectra_figures

EXAMPLES = CONFIGS.parent / "nrf" / "examples"
DIMER = EXAMPLES / "dimer.toml"

exact = nrf.spectra(nrf.run(DIMER))
save(next(spectra_figures(exact, [[False]], "a dimer at 77 K"))[1], "dimer", dpi=60)

figure, (absorption, *maps) = panels.new_figure(3)
for panel, kind in zip(maps, ("heom", "redfield"), strict=True):
    keys = {"overrides": {"solver.kind": kind}}
    linear = nrf.formula(DIMER, out=f"runs/dimer-{kind}-linear", linear=True, **keys)
    absorption.plot(linear.axes["omega1"], linear.chi[0].imag, label=kind)
    found = nrf.spectra(nrf.run(DIMER, out=f"runs/dimer-{kind}", **keys), format=None)
    values = found.absorptive[0, 1]
    panels.draw_signed(panel, found.excitation, found.detection, values, f"{kind}, T = 100 fs")
    panel.set(xlabel="excitation (cm⁻¹)", ylabel="detection (cm⁻¹)")
absorption.set(xlabel="ω (cm⁻¹)", ylabel=r"Im $\chi^{(1)}$")
absorption.legend()
for panel in (absorption, *maps):
    panel.locator_params(nbins=4)
save(figure, "dimer_redfield")

line = nrf.spectra(nrf.run(EXAMPLES / "infrared.toml"))
save(next(spectra_figures(line, [[False]], "spectral diffusion"))[1], "infrared", dpi=60)
