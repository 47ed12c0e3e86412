"""Figures of what χ was made from: a trace, and the variations at each rung of the ladder."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nrf.core.arrays import Floats
from nrf.protocols.base import Plan
from nrf.protocols.derivatives import Derivative, Differences
from nrf.protocols.mixing import Reader, Weights, combine
from nrf.protocols.transform import Fourier, Transform
from nrf.report import panels


class TraceFigures:
    """The evolutions of one derivative, with a cosine for every test function.

    Tangent equations have no rungs and no finite field. Of them, this shows the real part of M.
    """

    def __init__(self, plan: Plan, derivative: Derivative, observable: int, read: Reader) -> None:
        self.plan = plan
        self.read = read
        self.is_tangent = plan.settings.pulse.is_tangent
        self.rungs = plan.settings.pulse.ladder
        self.column = 2 * observable if self.is_tangent else observable
        self.part = plan.differentiation.first_part(derivative)
        self.test_omegas = [abs(test.omega) for test in self.part.tests]
        self.t = plan.times.values
        self.order = plan.grid.order

    def weights(self, *rungs: float) -> Weights:
        """Return those of M(t), on all rungs or on some. A single one gives the bare variation."""
        differentiation = self.plan.differentiation
        if rungs and isinstance(differentiation, Differences):
            differentiation = replace(differentiation, rungs=rungs)
        return differentiation.weights(self.part)

    def mixed_part(self, *rungs: float) -> Floats:
        return combine({0: self.weights(*rungs)}, self.read)[0].values[:, self.column]

    def _strongest_trace(self) -> Floats:
        field = max(self.weights(), key=lambda f: sum(amplitude for _, amplitude in f.terms))
        return self.read(field).values[:, self.column]

    def _title(self, title: str) -> str:
        tested = ", ".join(f"{omega:.6g}" for omega in self.test_omegas[:6])
        return f"{title}\ntest frequencies: {tested}" if tested else title

    def traces(self, title: str) -> Figure:
        shown = {} if self.is_tangent else {"trace Q(t)": self._strongest_trace()}
        shown["mixed part M(t)"] = self.mixed_part()
        figure, cells = panels.new_figure(2, len(shown), self._title(title))
        for linear, logarithmic, name in zip(cells[::2], cells[1::2], shown, strict=True):
            linear.plot(self.t, shown[name], linewidth=0.6)
            linear.set(xlabel="t", ylabel=name)
            draw_magnitude(logarithmic, self.t, shown[name])
            logarithmic.set(xlabel="t", ylabel=f"|{name}|")
        return figure

    def variations(self, title: str) -> Figure:
        if self.is_tangent:
            figure, (panel,) = panels.new_figure(1, title=self._title(title))
            panel.plot(*self._spectrum(self.mixed_part()))
            panel.set(xlabel="ω", ylabel="|M(ω)|", title="tangent equations: the limit $F_0$ → 0")
            return figure
        figure, (bare, scaled) = panels.new_figure(2, title=self._title(title))
        for rung in sorted(self.rungs, key=abs, reverse=True):
            variation = self.mixed_part(rung) * self._amplitudes(rung)
            draw_magnitude(bare, self.t, variation, f"$F_0$ = {rung:.4g}")
        bare.set(xlabel="t", ylabel="|variation|", title="all orders, at each rung")
        bare.legend(fontsize="small")
        self.draw_scaling(scaled)
        return figure

    def _amplitudes(self, rung: float) -> float:
        """Return the product of the test functions' amplitudes."""
        return ((self.plan.settings.pulse.epsilon or 1.0) * rung / (2 * np.pi)) ** (self.order - 1)

    def _spectrum(self, mixed: Floats) -> tuple[Floats, Floats]:
        plan, transform = self.plan, Transform(self.plan.settings, self.plan.times)
        reach = sum(self.test_omegas) + np.abs(plan.grid.values(-1)).max()
        highest = min(max(reach, 0.25 / plan.probe.width), np.pi / plan.times.step)
        omega = np.linspace(0, highest, 1001)
        return omega, np.abs(Fourier(transform.times, omega)(transform.integrand(mixed, [])))

    def draw_scaling(self, panel: Axes) -> None:
        """Draw the variation's part of order n at each rung, scaled by F0ⁿ to the strongest.

        Each needs a second rung to remove the lower order: its mirror image, or else the weakest.
        """
        rungs, n = self.rungs, self.order
        weakest, top = min(rungs, key=abs), max(map(abs, rungs))
        pairs = [(rung, -rung) for rung in rungs if rung > 0 and -rung in rungs]
        pairs = pairs or [(rung, weakest) for rung in rungs if rung != weakest]
        for number, pair in enumerate(sorted(pairs, key=lambda pair: -abs(pair[0]))):
            scaled = self.mixed_part(*pair) * top / (2 * np.pi) * self._amplitudes(top)
            factor = f", × {top / abs(pair[0]):.4g}$^{{{n}}}$" if number else ""
            label = f"$F_0$ = {pair[0]:.4g}{factor}"
            panel.plot(*self._spectrum(scaled), "--" if number else "-", label=label)
        ylabel = rf"$|\delta^{{{n - 1}}} Q^{{({n})}}(\omega)|$"
        panel.set(xlabel="ω", ylabel=ylabel, title=rf"order {n}, scaled as $F_0^{{{n}}}$")
        panel.legend(fontsize="small")


def draw_magnitude(panel: Axes, t: Floats, values: Floats, label: str = "") -> None:
    """Draw |values| on a logarithmic scale of at most twelve decades."""
    floor = 1e-12 * (float(np.abs(values).max()) or 1.0)
    panel.semilogy(t, np.maximum(np.abs(values), floor), linewidth=0.5, alpha=0.8, label=label)
