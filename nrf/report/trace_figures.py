"""Figures of what χ was made from: a trace, and the variations at each rung of the ladder."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nrf.core.arrays import Floats
from nrf.method.mixing import combine
from nrf.method.plan import Reader
from nrf.method.sweep import Sweep
from nrf.method.transform import Transform, fourier
from nrf.report import panels


class TraceFigures:
    """The evolutions of a plan of one line, with a cosine for every test function.

    Tangent equations have no rungs and no finite field. Of them, this shows the real part of M.
    """

    def __init__(self, sweep: Sweep, read: Reader) -> None:
        ((self.line, (row, *_)),) = sweep.lines.items()
        self.sweep, self.read = sweep, read
        self.column = row.observable * (1 if sweep.rungs else 2)
        self.pattern = next(iter(sweep.patterns(row.tones)))
        self.t, self.order = sweep.times.values, sweep.grid.order

    def mixed(self, *rungs: float) -> Floats:
        weights = self.sweep.weights(self.line, self.pattern, rungs)
        return combine({0: weights}, self.read)[0].values[:, self.column]

    def _strongest(self) -> Floats:
        fields = self.sweep.weights(self.line, self.pattern)
        field = max(fields, key=lambda field: sum(amplitude for _, amplitude in field.terms))
        return self.read(field).values[:, self.column]

    def _title(self, title: str) -> str:
        tested = ", ".join(f"{omega:.6g}" for _, omega in self.line.tones[:6])
        return f"{title}\ntest frequencies: {tested}" if tested else title

    def traces(self, title: str) -> Figure:
        shown = {"trace Q(t)": self._strongest()} if self.sweep.rungs else {}
        shown["mixed part M(t)"] = self.mixed()
        figure, cells = panels.new_figure(2, len(shown), self._title(title))
        for linear, logarithmic, name in zip(cells[::2], cells[1::2], shown, strict=True):
            linear.plot(self.t, shown[name], linewidth=0.6)
            linear.set(xlabel="t", ylabel=name)
            draw_magnitude(logarithmic, self.t, shown[name])
            logarithmic.set(xlabel="t", ylabel=f"|{name}|")
        return figure

    def variations(self, title: str) -> Figure:
        if not self.sweep.rungs:
            figure, (panel,) = panels.new_figure(1, title=self._title(title))
            panel.plot(*self._spectrum(self.mixed()))
            panel.set(xlabel="ω", ylabel="|M(ω)|", title="tangent equations: the limit $F_0$ → 0")
            return figure
        figure, (bare, scaled) = panels.new_figure(2, title=self._title(title))
        for rung in sorted(self.sweep.rungs, key=abs, reverse=True):
            draw_magnitude(
                bare, self.t, self.mixed(rung) * self._tests(rung), f"$F_0$ = {rung:.4g}"
            )
        bare.set(xlabel="t", ylabel="|variation|", title="all orders, at each rung")
        bare.legend(fontsize="small")
        self.draw_scaling(scaled)
        return figure

    def _tests(self, rung: float) -> float:
        """Return the product of the test functions' amplitudes."""
        return ((self.sweep.spec.pulse.epsilon or 1.0) * rung / (2 * np.pi)) ** (self.order - 1)

    def _spectrum(self, mixed: Floats) -> tuple[Floats, Floats]:
        sweep, transform = self.sweep, Transform(self.sweep.spec, self.sweep.times)
        reach = sum(omega for _, omega in self.line.tones) + np.abs(sweep.grid.values(-1)).max()
        omega = np.linspace(0, min(max(reach, 0.25 / sweep.tau_f), np.pi / sweep.times.step), 1001)
        return omega, np.abs(fourier(transform.integrand(mixed, []), transform.times, omega))

    def draw_scaling(self, panel: Axes) -> None:
        """Draw the variation's part of order n at each rung, scaled by F0ⁿ to the strongest.

        Each needs a second rung to remove the lower order: its mirror image, or else the weakest.
        """
        rungs, n = self.sweep.rungs, self.order
        weakest, top = min(rungs, key=abs), max(map(abs, rungs))
        pairs = [(rung, -rung) for rung in rungs if rung > 0 and -rung in rungs]
        pairs = pairs or [(rung, weakest) for rung in rungs if rung != weakest]
        for number, pair in enumerate(sorted(pairs, key=lambda pair: -abs(pair[0]))):
            spectrum = self._spectrum(self.mixed(*pair) * top / (2 * np.pi) * self._tests(top))
            factor = f", × {top / abs(pair[0]):.4g}$^{{{n}}}$" if number else ""
            panel.plot(*spectrum, "--" if number else "-", label=f"$F_0$ = {pair[0]:.4g}{factor}")
        ylabel = rf"$|\delta^{{{n - 1}}} Q^{{({n})}}(\omega)|$"
        panel.set(xlabel="ω", ylabel=ylabel, title=rf"order {n}, scaled as $F_0^{{{n}}}$")
        panel.legend(fontsize="small")


def draw_magnitude(panel: Axes, t: Floats, values: Floats, label: str = "") -> None:
    """Draw |values| on a logarithmic scale of at most twelve decades."""
    floor = 1e-12 * (float(np.abs(values).max()) or 1.0)
    panel.semilogy(t, np.maximum(np.abs(values), floor), linewidth=0.5, alpha=0.8, label=label)
