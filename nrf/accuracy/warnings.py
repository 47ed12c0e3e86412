"""What is wrong with a result, in words: from its settings, its traces and its study."""

from math import exp, pi

import numpy as np

from nrf.accuracy.estimate import Check, largest
from nrf.accuracy.findings import Findings
from nrf.accuracy.trials import NOISE
from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.messages import changes_text
from nrf.protocols import pulses
from nrf.protocols.base import Assembly, Plan
from nrf.protocols.signs import Tail
from nrf.spec.spec import Resolved, Spec

_WEAK_PROBE, _NO_WEIGHT = 1e-3, 1e-12


def probe_warnings(plan: Plan, only_gaps: bool = False) -> list[str]:
    """Return what is wrong with the last frequencies, given the probe and the sampling.

    With `only_gaps`, that is only where it leaves χ undefined.
    """
    tau_f, probings, found = plan.tau_f, plan.probings(), list[str]()
    if not probings:
        return found
    key, omega, detuning, _ = max(probings, key=lambda each: each.detuning)
    weight = float(pulses.probe_weight(tau_f, np.array(detuning)))
    if weight < (_NO_WEIGHT if only_gaps and not plan.settings.pulse.carrier else _WEAK_PROBE):
        effect = "dividing by it magnifies every error there; where it has none at all, χ is NaN"
        if not plan.settings.gives_chi:
            effect = "the spectra there are not those of kicks, or are NaN"
        found.append(
            f"the probe has almost no weight at {key} = {omega:.4g} ({weight:.0e} of its peak), so "
            f"{effect}. Set pulse.tau_f = {tau_f} to {1.25 / detuning:.2g} or less, and run again."
        )
    key, omega, detuning, _ = max(probings, key=lambda each: each.omega * (each.step or 0.0))
    step = plan.times.step
    ratio = float(pulses.alias_ratio(tau_f, step, np.array(detuning))) * bool(tau_f)
    if omega * step >= pi:
        found.append(
            f"aliasing: time.step = {step} cannot resolve {key} = {omega:.4g}, so χ is NaN beyond "
            f"±{pi / step:.4g}. Set time.step below {pi / omega / 2:.2g}, and run again."
        )
    elif ratio > plan.settings.response.tolerance and (found or not only_gaps):
        found.append(
            f"aliasing: time.step = {step} is too coarse for a probe of pulse.tau_f = {tau_f}. "
            f"Higher frequencies fold onto {key} = {omega:.4g} with a weight of {ratio:.1e}. "
            f"Set time.step to {min(tau_f, step / 2):.2g} or less, and run again."
        )
    return found


def plan_warnings(spec: Resolved) -> list[str]:
    """Return what the system's scales show to be wrong before anything has run."""
    scales, tested = spec.solver.profile(spec.model).scales, sum(spec.grid.reach()[:-1])
    rate = scales.decay + (spec.response.eta or 0.0)
    is_switched_on = rate and spec.pulse.ramp and not spec.pulse.tau_g
    left = exp(rate * spec.time.start * (1 - (spec.pulse.ramp or 0.0) / 2))
    late = [
        f"the test functions begin too late: of their switching on at time.start = "
        f"{spec.time.start}, about {left:.1e} is left at the probe. Set an earlier time.start."
    ] * bool(is_switched_on and spec.response.order > 1 and left > 2 * spec.response.tolerance)
    is_sharp = not (any(spec.imaginary_parts) or spec.pulse.tau_g or spec.window.tau_w)
    is_static = spec.gives_chi and min(spec.grid.reach()) == 0 and not spec.protocol.has_background
    vanishing = [
        f"χ_{name} is zero by gauge invariance, as one frequency is 0 at every point, and a "
        "constant vector potential does nothing. The values are its error. Use a small frequency."
        for name in spec.response.components
        if scales.gauge_field and scales.decay and is_sharp and is_static
    ]
    return (
        late
        + vanishing
        + [
            f"the test frequencies reach the resonances, which begin at {scales.gap:.3g}, and with "
            "no damping χ there depends on how long the plateau has been on. Use response.eta, "
            'or pulse.envelope = "gaussian".'
        ]
        * (spec.pulse.envelope == "plateau" and not scales.decay and 0 < scales.gap <= tested)
    )


def model_warnings(spec: Spec) -> list[str]:
    """Return what may be wrong with the model, for the components that are asked for."""
    return spec.model.warnings([*map(spec.name_of, spec.components)])


def measured_warnings(
    spec: Resolved, check: Check, otherwise: str = "", how: str = "measured"
) -> list[str]:
    """Return what a study found to be wrong. `otherwise` is the fix where it has none."""
    if check.zero_within_noise or check.estimated_error <= check.tolerance:
        return check.warnings
    share = largest(check.shares)
    if not otherwise and share.cause == NOISE:
        if check.advice:
            otherwise = f"Otherwise {spec.solver.noise_fix()}."
        elif "model.decay_rate" in spec.flat():  # a custom model
            limit = spec.pulse.max_field
            weak = f", or raise pulse.max_field = {limit}" * bool(limit)
            otherwise = f"No other setting helps. Tighten your solver, or print more digits{weak}."
    size = f"{check.estimated_error:.1e}" + " or more" * (check.estimated_error == 1)
    fix = f"Try {changes_text(check.advice)}. " * bool(check.advice) + otherwise
    return [
        *check.warnings,
        f"the {how} error is {size} of the peak of χ, above response.tolerance. It is limited "
        f"by {share.key}: {share.cause}. {fix.strip() or 'No other setting that was tried helps.'}",
    ]


def step_warnings(spec: Resolved, check: Check) -> list[str]:
    """Return a warning if a measured error leaves out the step of a user's solver."""
    fix = spec.solver.step_fix()
    if "solver.dt" not in check.untested or not fix:
        return []
    return [f"the error leaves out your solver's own step, so it may be far too small. {fix}"]


def least_error(plan: Plan, chi: Complexes) -> float:
    """Return the error, relative to its peak, that a whole χ proves by breaking a symmetry."""
    return plan.exchange_asymmetry(chi) / (2 * size) if (size := peak(chi)) else 0.0


def noise_of(assembly: Assembly, findings: Findings | None) -> tuple[Floats, list[bool]]:
    """Return the noise of each component, and whether it is zero within that."""
    # A study's sample tells by how much the traces misjudge their own errors.
    bounds, noise, margin = findings and findings.bounds, assembly.noise, 1.0
    if bounds and bounds.stated_noise:
        noise, margin = noise * bounds.noise / bounds.stated_noise, 4.0
    peaks = np.array([peak(each) for each in assembly.chi])
    if findings and findings.check.zero_within_noise:
        noise = np.maximum(noise, peaks)
    return noise, (peaks <= margin * noise).tolist()


def result_warnings(
    spec: Resolved, plan: Plan, assembly: Assembly, findings: Findings | None = None
) -> list[str]:
    """Return what the traces of an assembled χ reveal, beyond what a study has measured."""
    found, fix = list[str](), spec.solver.noise_fix()
    if spec.pulse.difference == "tangent":
        fix = 'try pulse.difference = "central" with solver.precision = "double-double"'
        if spec.runs_own_code or "precision" not in spec.solver.key_names():
            fix = "no setting lowers it"
    if findings and findings.check.zero_within_noise:
        fix = "no setting that the study tried brings it out"
    if np.isnan(assembly.chi).any() and not probe_warnings(plan, only_gaps=True):
        found.append(
            "the observable settles at a new constant, so χ has a pole where the frequencies sum "
            "to zero, and is NaN there. Set response.eta, or move those points."
        )
    if assembly.jump is not None:
        found.append(
            f"a trace jumps at t = {assembly.jump:.4g}, and not all alike, so χ holds the spectrum "
            "of that step. Look for a restart, or an observable that wraps around."
        )
    if np.isnan(assembly.chi).all():
        return found
    bounds, (noise, is_zero) = findings and findings.bounds, noise_of(assembly, findings)
    peaks, real = np.array([peak(each) for each in assembly.chi]), []
    for number, name in enumerate(spec.response.components):
        if not is_zero[number]:
            real.append(number)
        else:
            found.append(
                f"χ_{name} is zero within its noise: its largest value is {peaks[number]:.1e}, and "
                f"its error may reach {max(noise[number], peaks[number]):.1e}. If no symmetry "
                f"forbids it, round-off or another error has swamped it: {fix}."
            )
    if not real:
        return found
    scale, tolerance = peaks[real].max(), spec.response.tolerance
    noisy, cut_off = float(noise[real].max()), float(assembly.cut_off[real].max())
    if noisy > max(tolerance * scale, 2 * bounds.noise if bounds else 0.0):
        found.append(
            f"noise (round-off, and what the mixed trace shows before the probe) may reach "
            f"{noisy / scale:.1e} of the peak of χ: {fix}."
        )
    if not bounds or cut_off > 3 * bounds.cut_off:
        found += _unfinished(spec, assembly.tail, cut_off / scale * (cut_off > 2 * noisy))
    known = max(tolerance, noisy / scale)
    if (asymmetry := plan.exchange_asymmetry(assembly.chi) / scale) > 2 * known:
        found.append(
            f"χ breaks the exchange symmetry of its frequencies by {asymmetry:.1e} of its peak, "
            "so it is wrong by at least half of that. `nrf check` finds the setting at fault."
        )
    return found


def _unfinished(spec: Resolved, tail: Tail, cut_off: float) -> list[str]:
    """Return a warning if the traces end too early, given the relative error of a quick decay."""
    stated, shift = spec.flat().get("model.decay_rate", 0.0), spec.imaginary_parts[-1]
    fix, tolerance = "Raise time.stop.", spec.response.tolerance
    if stated and tail.rate < (stated + shift) / 2 and cut_off > tolerance / 10:
        # The window's fall has hidden most of it, and it outlasts the stretch that was seen.
        cut_off = min(1.0, 7 * cut_off / min(max(tail.rate * spec.time.stop, 1e-2), 1.0))
        fix = (
            f"At its end it decays at the rate {max(tail.rate - shift, 0.0):.2g}, which "
            f"contradicts model.decay_rate = {stated}. Lower that."
        )
    return [
        f"the response has not decayed by time.stop = {spec.time.stop}; the missing rest may be "
        f"{cut_off:.1e} of the peak of χ. {fix}"
    ] * bool(cut_off > tolerance)
