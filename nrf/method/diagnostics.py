"""The checks that need no further evolution, as warnings in words."""

from math import pi

import numpy as np

from nrf.core.scales import Scales
from nrf.method import pulses
from nrf.method.mixing import peak
from nrf.method.plan import Assembly, Plan
from nrf.spec.schema import Spec

_WEAK_PROBE = 1e-3


def probe_warnings(plan: Plan) -> list[str]:
    """Return what is wrong with the last frequencies, given the probe and the sampling."""
    reach, tau_f, step = plan.grid.reach(), plan.tau_f, plan.times.step
    number = int(np.argmax(reach)) if plan.spec.response.protocol == "two-pulse" else len(reach) - 1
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
    ) > plan.spec.response.tolerance:
        found.append(
            f"aliasing: time.step = {step} is too coarse for a probe of pulse.tau_f = {tau_f}. "
            f"Higher frequencies fold onto {key} = {omega:.4g} with a weight of {ratio:.1e}. "
            f"Set time.step to {min(tau_f, step / 2):.2g} or less, and run again."
        )
    return found


def plan_warnings(plan: Plan, scales: Scales) -> list[str]:
    """Return what can be seen to be wrong before anything has run."""
    spec, found = plan.spec, probe_warnings(plan)
    tested = sum(plan.grid.reach()[:-1])
    if spec.pulse.envelope == "plateau" and not scales.decay and 0 < scales.gap <= tested:
        found.append(
            f"the test frequencies reach the resonances, which begin at {scales.gap:.3g}, and with "
            "no damping χ there depends on how long the plateau has been on. Use response.eta, "
            'or pulse.envelope = "gaussian".'
        )
    return found + (blur_warnings(plan) if spec.projected else [])


def blur_warnings(plan: Plan) -> list[str]:
    """Return a warning if the pulses of a 2D spectrum are too wide to pass for instant kicks."""
    reach = max(plan.grid.reach())
    if (
        blur := (plan.spec.response.order - 1) * (plan.tau_f * reach) ** 2
    ) <= 2 * plan.spec.response.tolerance:
        return []
    return [
        f"these are the spectra of pulses of pulse.tau_f = {plan.tau_f}. At the highest "
        f"frequencies they differ from those of instant kicks by about {-np.expm1(-blur):.1%}."
    ]


def is_zero(assembly: Assembly, component: int) -> bool:
    """Whether a component cannot be told from its noise."""
    return bool(peak(assembly.chi[component]) <= assembly.noise[component])


def result_warnings(plan: Plan, assembly: Assembly) -> list[str]:
    """Return every warning about an assembled χ."""
    spec, found = plan.spec, probe_warnings(plan)
    if np.isnan(assembly.chi).all():
        return found
    real = [number for number in range(len(assembly.chi)) if not is_zero(assembly, number)]
    for number, name in enumerate(plan.components):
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
    if (asymmetry := exchange_asymmetry(plan, assembly) / scale) > 2 * max(tolerance, noise):
        found.append(
            f"χ breaks the exchange symmetry of its frequencies by {asymmetry:.1e} of its peak, "
            "so it is wrong by at least half of that. `nrf check` finds the setting at fault."
        )
    return found


def _against_noise(spec: Spec) -> str:
    if "solver.bond_dim" in spec.flat():
        return "here that is truncation, so raise solver.bond_dim"
    if spec.pulse.difference == "tangent":
        return 'try pulse.difference = "central" with solver.precision = "double-double"'
    mend = "raise pulse.f0 or pulse.epsilon, or leave both to their defaults"
    if (
        getattr(spec.solver, "precision", None) == "float64"
        and "solver.expansion" not in spec.flat()
    ):
        return f'{mend}, or set solver.precision = "double-double"'
    return mend


def exchange_asymmetry(plan: Plan, assembly: Assembly) -> float:
    """Return the largest change of χ when the probe's frequency trades places with another.

    The two values come from independent runs. They need not agree when a Gaussian envelope or
    a window treats the two frequencies differently, or under a pump, and then this is 0.
    """
    grid, spec, worst = plan.grid, plan.spec, 0.0
    blurred = spec.pulse.envelope == "gaussian" or spec.window.kind in ("gaussian", "exponential")
    if blurred or spec.pump or spec.response.protocol != "sweep" or not grid.last_is_free:
        return worst
    followed = [name for name, _ in grid.ties]
    for axis, name in enumerate(list(grid.axes)[:-1]):
        if followed.count(name) > 1:
            continue
        _, here, last = np.intersect1d(grid.axes[name], grid.values(-1), return_indices=True)
        place = followed.index(name) + 1
        for number, letters in enumerate(plan.components):
            partner = letters[:place] + letters[-1] + letters[place + 1 : -1] + letters[place]
            if partner in plan.components:
                one, other = (
                    assembly.chi[index].take(here, axis).take(last, -1)
                    for index in (number, plan.components.index(partner))
                )
                worst = max(worst, peak(one - other.swapaxes(axis, -1)))
    return worst
