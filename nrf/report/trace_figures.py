"""Figures of what χ was made from: a trace, and the variations at each rung of the ladder."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nrf.arrays import Floats
from nrf.method.assembly import Reader, combine
from nrf.method.sweep import Line, Row, Sweep
from nrf.method.transform import Transform, fourier
from nrf.report import panels


class TraceFigures:
    """The evolutions of one line of a plan, with a cosine for every test function."""

    def __init__(self, sweep: Sweep, read: Reader, line: Line, row: Row) -> None:
        self.sweep, self.read, self.line, self.observable = sweep, read, line, row.observable
        self.pattern = next(iter(sweep.patterns(row.tones)))
        self.t, self.order = sweep.times.values, sweep.grid.order
        self.tested = ", ".join(f"{omega:.6g}" for _, omega in line.tones)

    def mixed(self, *rungs: float) -> Floats:
        weights = self.sweep.weights(self.line.probe, self.pattern, rungs)
        return combine({0: weights}, self.read)[0].values[:, self.observable]

    def raw(self) -> Floats:
        """Return the trace of the strongest field."""
        fields = self.sweep.weights(self.line.probe, self.pattern)
        strongest = max(fields, key=lambda field: sum(amplitude for _, amplitude in field.terms))
        return self.read(strongest).values[:, self.observable]

    def _title(self, title: str) -> str:
        return f"{title}\ntest frequencies: {self.tested}" if self.tested else title

    def traces(self, title: str) -> Figure:
        figure, (raw, size, mixed, decay) = panels.new_figure(2, 2, self._title(title))
        for linear, logarithmic, values, name in (
            (raw, size, self.raw(), "trace Q(t)"),
            (mixed, decay, self.mixed(), "mixed part M(t)"),
        ):
            linear.plot(self.t, values, linewidth=0.6)
            linear.set(xlabel="t", ylabel=name)
            draw_magnitude(logarithmic, self.t, values)
            logarithmic.set(xlabel="t", ylabel=f"|{name}|")
        return figure

    def variations(self, title: str) -> Figure:
        figure, (bare, scaled) = panels.new_figure(2, title=self._title(title))
        for rung in sorted(self.sweep.rungs, key=abs, reverse=True):
            amplitude = self._test_amplitude(rung) ** (self.order - 1)
            draw_magnitude(bare, self.t, self.mixed(rung) * amplitude, f"$F_0$ = {rung:.4g}")
        bare.set(xlabel="t", ylabel="|variation|", title="all orders, at each rung")
        bare.legend(fontsize="small")
        self.draw_scaling(scaled)
        return figure

    def _test_amplitude(self, rung: float) -> float:
        return (self.sweep.spec.pulse.epsilon or 1.0) * rung / (2 * np.pi)

    def draw_scaling(self, panel: Axes) -> None:
        """Draw the variation's part of order n at each rung, scaled by F0ⁿ to the strongest.

        Each needs a second rung to remove the lower order: its mirror image, or else the weakest.
        """
        rungs, transform = self.sweep.rungs, Transform(self.sweep.spec, self.sweep.times)
        weakest, top = min(rungs, key=abs), max(map(abs, rungs))
        pairs = [(r, -r) for r in rungs if r > 0 and -r in rungs]
        pairs = pairs or [(rung, weakest) for rung in rungs if rung != weakest]
        reach = sum(float(np.abs(self.sweep.grid.values(i)).max()) for i in range(self.order))
        omega = np.linspace(
            0, min(max(reach, 1.25 / self.sweep.tau_f / 5), np.pi / self.sweep.times.step), 1001
        )
        amplitude = top / (2 * np.pi) * self._test_amplitude(top) ** (self.order - 1)
        for number, pair in enumerate(sorted(pairs, key=lambda pair: -abs(pair[0]))):
            integrand = transform.integrand(self.mixed(*pair) * amplitude, [])
            factor = f", × {(top / abs(pair[0])):.4g}$^{{{self.order}}}$" if number else ""
            spectrum = np.abs(fourier(integrand, transform.times, omega))
            panel.plot(
                omega, spectrum, "--" if number else "-", label=f"$F_0$ = {pair[0]:.4g}{factor}"
            )
        ylabel = rf"$|\delta^{{{self.order - 1}}} Q^{{({self.order})}}(\omega)|$"
        panel.set(
            xlabel="ω",
            ylabel=ylabel,
            title=rf"order {self.order}, scaled as $F_0^{{{self.order}}}$",
        )
        panel.legend(fontsize="small")


def draw_magnitude(panel: Axes, t: Floats, values: Floats, label: str = "") -> None:
    """Draw |values| on a logarithmic scale of at most twelve decades."""
    floor = 1e-12 * (float(np.abs(values).max()) or 1.0)
    panel.semilogy(t, np.maximum(np.abs(values), floor), linewidth=0.5, alpha=0.8, label=label)
