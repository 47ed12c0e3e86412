"""Slices of the whole third-order response at Γ = 0.05."""

import numpy as np
from _common import computed, save, theory

from nrf.report import panels

cube = computed("chi3_cube", "chi3_cube")
omega, exact = cube.axes["omega1"], theory(cube, "exact")
print(f"error: {np.abs(cube.chi[0] - exact).max() / np.abs(exact).max():.1e} of the peak")
figure, slices = panels.new_figure(3)
for panel, held in zip(slices, (0.32, 1.04, 2.0), strict=True):
    values = np.abs(cube.chi[0, np.abs(omega - held).argmin()])
    label = rf"$|\bar\chi^{{(3)}}({held}, \omega_2, \omega_3)|$"
    panels.draw_logarithm(panel, omega, omega, values, label)
    panel.set(xlabel=r"$\omega_2$", ylabel=r"$\omega_3$")
save(figure, "cube")
