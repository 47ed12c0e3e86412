"""The spinon echo of the Ising chain, and the pumped Rice–Mele chain."""

from _common import CONFIGS, save

import nrf
from nrf.report import panels
from nrf.report.spectra_figures import spectra_figures

EXAMPLES = CONFIGS.parent / "nrf" / "examples"

echo = nrf.spectra(nrf.run(CONFIGS / "spinon_echo.toml"))
_, figure = next(spectra_figures(echo, [[False]] * 3, "transverse-field Ising chain"))
save(figure, "spinon_echo", dpi=60)

pumped = nrf.assemble(nrf.run(EXAMPLES / "pumped.toml"))
delay, omega = pumped.axes.values()
figure, (whole, change) = panels.new_figure(2)
absorption = pumped.chi[0].imag.T
panels.draw_signed(whole, omega, delay, absorption, r"Im $\chi^{(1)}$")
panels.draw_signed(change, omega, delay, pumped.change.chi[0].imag.T, "its change")
for panel in (whole, change):
    panel.set(xlabel="ω", ylabel="delay")
save(figure, "pumped")
