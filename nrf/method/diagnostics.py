"""The checks that need no further evolution, as warnings in words."""

from math import pi

import numpy as np

from nrf.method import pulses
from nrf.method.assembly import Assembly, peak
from nrf.method.sweep import Sweep
from nrf.scales import Scales
from nrf.spec.schema import Spec

_WEAK_PROBE = 1e-3


def probe_warnings(sweep: Sweep) -> list[str]:
    """Return what is wrong with the last frequencies, given the probe and the sampling."""
    tau_f, step, key = sweep.tau_f, sweep.times.step, f"omega{sweep.grid.order}"
    highest = np.abs(sweep.grid.values(-1)).max(keepdims=True)
    omega, found = float(highest[0]), []
    if (weight := float(pulses.probe_weight(tau_f, highest)[0])) < _WEAK_PROBE:
        found.append(
            f"the probe has almost no weight at {key} = {omega:.4g} ({weight:.0e} of its peak), so "
            "dividing by it magnifies every error there; where it has none at all, χ is NaN. "
            f"Set pulse.tau_f = {tau_f} to {1.25 / omega:.2g} or less, and run again."
        )
    if omega * step >= pi:
        found.append(
            f"aliasing: time.step = {step} cannot resolve {key} = {omega:.4g}, so χ is NaN beyond "
            f"±{pi / step:.4g}. Set time.step below {pi / omega / 2:.2g}, and run again."
        )
    elif (
        ratio := float(pulses.alias_ratio(tau_f, step, highest)[0])
    ) > sweep.spec.response.tolerance:
        found.append(
            f"aliasing: time.step = {step} is too coarse for a probe of pulse.tau_f = {tau_f}. "
            f"Higher frequencies fold onto {key} = {omega:.4g} with a weight of {ratio:.1e}. "
            f"Set time.step to {min(tau_f, step / 2):.2g} or less, and run again."
        )
    return found


def plan_warnings(sweep: Sweep, scales: Scales) -> list[str]:
    """Return what can be seen to be wrong before anything has run."""
    spec, found = sweep.spec, probe_warnings(sweep)
    tested = sum(float(np.abs(sweep.grid.values(i)).max()) for i in range(sweep.grid.order - 1))
    if spec.pulse.envelope == "plateau" and not scales.decay and 0 < scales.gap <= tested:
        found.append(
            f"the test frequencies reach the resonances, which begin at {scales.gap:.3g}, and with "
            "no damping χ there depends on how long the plateau has been on. Use response.eta, "
            'or pulse.envelope = "gaussian".'
        )
    return found


def is_zero(assembly: Assembly, component: int) -> bool:
    """Whether a component cannot be told from its noise."""
    return bool(peak(assembly.chi[component]) <= assembly.noise[component])


def result_warnings(sweep: Sweep, assembly: Assembly) -> list[str]:
    """Return every warning about an assembled χ."""
    spec, found = sweep.spec, probe_warnings(sweep)
    if np.isnan(assembly.chi).all():
        return found
    real = [number for number in range(len(assembly.chi)) if not is_zero(assembly, number)]
    for number, name in enumerate(sweep.components):
        if number not in real:
            found.append(
                f"χ_{name} is zero within its noise: its largest value is "
                f"{peak(assembly.chi[number]):.1e}, and the noise may reach "
                f"{assembly.noise[number]:.1e}. If no symmetry forbids it, round-off has swamped "
                f"it: {_against_noise(spec)}."
            )
    if not real:
        return found
    scale, tolerance = peak(assembly.chi[real]), spec.response.tolerance
    noise = float(assembly.noise[real].max()) / scale
    if noise > tolerance:
        found.append(
            f"noise (round-off, and what the mixed trace shows before the probe) may reach "
            f"{noise:.1e} of the peak of χ: {_against_noise(spec)}."
        )
    if (cut_off := float(assembly.cut_off[real].max()) / scale) > max(tolerance, 2 * noise):
        found.append(
            f"the response has not decayed by time.stop = {spec.time.stop}; the missing rest may "
            f"be {cut_off:.1e} of the peak of χ. Raise time.stop."
        )
    if (asymmetry := exchange_asymmetry(sweep, assembly) / scale) > 2 * max(tolerance, noise):
        found.append(
            f"χ breaks the exchange symmetry of its frequencies by {asymmetry:.1e} of its peak, "
            "so it is wrong by at least half of that. `nrf check` finds the setting at fault."
        )
    return found


def _against_noise(spec: Spec) -> str:
    mend = "raise pulse.f0 or pulse.epsilon, or leave both to their defaults"
    if getattr(spec.solver, "precision", None) == "float64":
        return f'{mend}, or set solver.precision = "double-double"'
    return mend


def exchange_asymmetry(sweep: Sweep, assembly: Assembly) -> float:
    """Return the largest change of χ when the probe's frequency trades places with another.

    The two values come from independent runs. They need not agree when a Gaussian envelope or
    a window treats the two frequencies differently, and then this is 0.
    """
    grid, spec, worst = sweep.grid, sweep.spec, 0.0
    blurred = spec.pulse.envelope == "gaussian" or spec.window.kind in ("gaussian", "exponential")
    if blurred or not grid.last_is_free:
        return worst
    followed = [name for name, _ in grid.ties]
    for axis, name in enumerate(list(grid.axes)[:-1]):
        if followed.count(name) > 1:
            continue
        _, here, last = np.intersect1d(grid.axes[name], grid.values(-1), return_indices=True)
        place = followed.index(name) + 1
        for number, letters in enumerate(sweep.components):
            partner = letters[:place] + letters[-1] + letters[place + 1 : -1] + letters[place]
            if partner in sweep.components:
                one, other = (
                    assembly.chi[index].take(here, axis).take(last, -1)
                    for index in (number, sweep.components.index(partner))
                )
                worst = max(worst, peak(one - other.swapaxes(axis, -1)))
    return worst
