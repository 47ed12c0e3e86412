"""The checks that need no further evolution, as warnings in words."""

from math import pi

import numpy as np

from nrf.core.arrays import peak
from nrf.protocols import pulses
from nrf.protocols.base import Assembly, Plan
from nrf.spec.spec import Resolved

_WEAK_PROBE = 1e-3


def probe_warnings(plan: Plan) -> list[str]:
    """Return what is wrong with the last frequencies, given the probe and the sampling."""
    reach, tau_f, step = plan.grid.reach(), plan.tau_f, plan.times.step
    number = max(plan.probed_axes, key=reach.__getitem__) % len(reach)
    key, highest = f"omega{number + 1}", np.array([reach[number]])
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
    ) > plan.settings.response.tolerance:
        found.append(
            f"aliasing: time.step = {step} is too coarse for a probe of pulse.tau_f = {tau_f}. "
            f"Higher frequencies fold onto {key} = {omega:.4g} with a weight of {ratio:.1e}. "
            f"Set time.step to {min(tau_f, step / 2):.2g} or less, and run again."
        )
    return found


def plan_warnings(spec: Resolved, plan: Plan) -> list[str]:
    """Return what can be seen to be wrong before anything has run."""
    scales, found = spec.solver.profile(spec.model).scales, probe_warnings(plan)
    tested = sum(plan.grid.reach()[:-1])
    if spec.pulse.envelope == "plateau" and not scales.decay and 0 < scales.gap <= tested:
        found.append(
            f"the test frequencies reach the resonances, which begin at {scales.gap:.3g}, and with "
            "no damping χ there depends on how long the plateau has been on. Use response.eta, "
            'or pulse.envelope = "gaussian".'
        )
    return found + plan.warnings()


def is_zero(assembly: Assembly, component: int) -> bool:
    """Whether a component cannot be told from its noise."""
    return bool(peak(assembly.chi[component]) <= assembly.noise[component])


def result_warnings(spec: Resolved, plan: Plan, assembly: Assembly) -> list[str]:
    """Return every warning about an assembled χ."""
    found, fix = probe_warnings(plan), spec.solver.noise_fix()
    if spec.pulse.difference == "tangent":
        fix = 'try pulse.difference = "central" with solver.precision = "double-double"'
    if np.isnan(assembly.chi).all():
        return found
    real = [number for number in range(len(assembly.chi)) if not is_zero(assembly, number)]
    for number, name in enumerate(spec.response.components):
        if number not in real:
            found.append(
                f"χ_{name} is zero within its noise: its largest value is "
                f"{peak(assembly.chi[number]):.1e}, and the noise may reach "
                f"{assembly.noise[number]:.1e}. If no symmetry forbids it, round-off has swamped "
                f"it: {fix}."
            )
    if not real:
        return found
    scale, tolerance = peak(assembly.chi[real]), spec.response.tolerance
    noise = float(assembly.noise[real].max()) / scale
    if noise > tolerance:
        found.append(
            f"noise (round-off, and what the mixed trace shows before the probe) may reach "
            f"{noise:.1e} of the peak of χ: {fix}."
        )
    if (cut_off := float(assembly.cut_off[real].max()) / scale) > max(tolerance, 2 * noise):
        found.append(
            f"the response has not decayed by time.stop = {spec.time.stop}; the missing rest may "
            f"be {cut_off:.1e} of the peak of χ. Raise time.stop."
        )
    if (asymmetry := plan.exchange_asymmetry(assembly.chi) / scale) > 2 * max(tolerance, noise):
        found.append(
            f"χ breaks the exchange symmetry of its frequencies by {asymmetry:.1e} of its peak, "
            "so it is wrong by at least half of that. `nrf check` finds the setting at fault."
        )
    return found
