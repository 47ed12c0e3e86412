"""Fig. 3 of A. Ono, doi:10.1103/qsxr-c2pq."""

import numpy as np
from _common import GAUSSIAN, computed, draw_comparison, draw_relative_error, save, theory, traces

from nrf.report import panels

figure, (a, b, c, d) = panels.new_figure(2, 2)

row = computed("chi3_paper", "fig3_row", {"pulse.f0": [0.01, 1.0, 10.0]})
with traces(row, "fig3_row") as found:
    found.draw_scaling(a)

harmonic = computed("chi3_harmonic", "fig3_harmonic", GAUSSIAN)
cuts = [harmonic.chi[0], theory(harmonic, "common"), theory(harmonic, "per-photon")]
omega = harmonic.axes["omega1"]
mirrored = [np.concatenate([-cut.imag[:0:-1], cut.imag]) for cut in cuts]  # χ(−ω) = χ(ω)*
insets = [((0.16, 0.1, 0.22, 0.35), -0.04, 0.04), ((0.72, 0.1, 0.25, 0.3), 0.32, 0.35)]
draw_comparison(b, np.concatenate([-omega[:0:-1], omega]), *mirrored, insets)
b.set(
    ylabel=r"Im $\bar\chi^{(3)}(\omega_1, \omega_1, \omega_1)$", xlim=(-0.05, 0.8), ylim=(-3.5, 1.6)
)
b.legend(fontsize="x-small", loc="upper left")

plane = computed("chi3", "fig3_map", GAUSSIAN)
x, y = plane.axes.values()
panels.draw_logarithm(
    c, x, y, np.abs(plane.chi[0]), r"$|\bar\chi^{(3)}(\omega_1, \omega_1, \omega_3)|$"
)
draw_relative_error(d, x, y, plane.chi[0], theory(plane, "common"))
for panel in (c, d):
    panel.set(xlabel=r"$\omega_1$", ylabel=r"$\omega_3$")
save(figure, "fig3", (a, b, c, d))
