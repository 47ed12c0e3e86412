"""Fig. 2 of A. Ono, doi:10.1103/qsxr-c2pq; the same map with the plateau; and the two envelopes."""

import numpy as np
from _common import GAUSSIAN, computed, draw_comparison, draw_relative_error, save, theory, traces

from nrf.report import panels
from nrf.report.trace_figures import draw_magnitude

AXES = {"xlabel": r"$\omega_1$", "ylabel": r"$\omega_2$"}
CHI = r"$\bar\chi^{(2)}(\omega_1, \omega_2)$"

figure, (a, b, c, d, e, f) = panels.new_figure(3, 2)

row = computed("chi2_paper", "fig2_row", {"pulse.f0": [1e-6, 1e-4, 1e-3]})
with traces(row, "fig2_row") as found:
    weights = found.weights(1e-4)
    current = found.read(max(weights, key=lambda field: len(field.terms))).values[:, 0]
    a.plot(found.t, current, lw=0.6)
    a.set(xlabel="t", ylabel="J(t)", xlim=(-20, 100))
    inset = a.inset_axes((0.5, 0.12, 0.47, 0.4))
    draw_magnitude(inset, found.t, current)
    inset.set_title("|J(t)|", fontsize="small")
    inset.tick_params(labelsize="x-small")
    found.draw_scaling(c)

linear = computed("chi1_paper", "fig2_linear")
panels.draw_complex(b, linear.axes["omega1"], linear.chi[0])
panels.draw_reference(b, linear.axes["omega1"], theory(linear, "common"), "+iη")
b.set(xlabel="ω", ylabel=r"$\chi^{(1)}(\omega)$")
b.legend()

gaussian = computed("chi2", "fig2_map", GAUSSIAN)
omega, common = gaussian.axes["omega1"], theory(gaussian, "common")
cuts = [
    np.diag(chi).real[omega >= 0]
    for chi in (gaussian.chi[0], common, theory(gaussian, "per-photon"))
]
draw_comparison(d, omega[omega >= 0], *cuts, [((0.13, 0.1, 0.24, 0.36), 0.48, 0.54)])
d.set_ylabel(r"Re $\bar\chi^{(2)}(\omega_1, \omega_1)$")
d.legend(fontsize="small", loc="upper right")
panels.draw_signed(e, omega, omega, gaussian.chi[0].real, f"Re {CHI}")
draw_relative_error(f, omega, omega, gaussian.chi[0], common)
e.set(**AXES)
f.set(**AXES)
save(figure, "fig2", (a, b, c, d, e, f))

plateau = computed("chi2", "chi2")
figure, (real, imaginary) = panels.new_figure(2)
panels.draw_signed(real, omega, omega, plateau.chi[0].real, f"Re {CHI}")
panels.draw_signed(imaginary, omega, omega, plateau.chi[0].imag, f"Im {CHI}")
real.set(**AXES)
imaginary.set(**AXES)
save(figure, "map")

exact = theory(plateau, "exact")
figure, (cut, error) = panels.new_figure(2)
near = np.abs(omega - 1.02) < 0.085
for name, result in (("plateau", plateau), ("Gaussian, $\\tau_g$ = 141", gaussian)):
    cut.plot(omega[near], np.diag(result.chi[0]).imag[near], "o", markersize=4, label=name)
    deviation = np.abs(result.chi[0] - exact).max(axis=1) / np.abs(exact).max()
    error.semilogy(omega[omega > 0], deviation[omega > 0], label=name)
cut.plot(omega[near], np.diag(exact).imag[near], "k--", lw=0.8, label="perturbation theory")
cut.set(xlabel="ω", ylabel=r"Im $\bar\chi^{(2)}(\omega, \omega)$")
error.set(xlabel=r"$\omega_1$", ylabel=r"largest error along $\omega_2$ / peak")
cut.legend(fontsize="small")
error.legend(fontsize="small")
save(figure, "envelopes")
