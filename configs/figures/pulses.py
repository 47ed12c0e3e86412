"""The spinon echo of the Ising chain, and the pumped Rice–Mele chain."""

from _common import CONFIGS, save

import nrf
from nrf.report import panels
from nrf.report.chi_figures import spectra_figure

echo = nrf.spectra(nrf.run(CONFIGS / "spinon_echo.toml"))
save(spectra_figure(echo, 0, "transverse-field Ising chain"), "spinon_echo", dpi=60)

pumped = nrf.assemble(nrf.run(CONFIGS.parent / "nrf" / "examples" / "pumped.toml"))
delay, omega = pumped.axes.values()
figure, (whole, change) = panels.new_figure(2)
absorption = pumped.chi[0].imag.T
panels.draw_signed(whole, omega, delay, absorption, r"Im $\chi^{(1)}$")
panels.draw_signed(change, omega, delay, absorption - absorption[:, -1:], "its change")
for panel in (whole, change):
    panel.set(xlabel="ω", ylabel="delay")
save(figure, "pumped")
