"""What is wrong with a result, in words: from its settings, its study and its traces."""

from collections.abc import Collection
from math import exp, pi

import numpy as np

from nrf.accuracy.findings import Findings
from nrf.accuracy.report import Check, largest_share
from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.messages import changes_text
from nrf.core.scales import FieldCoupling
from nrf.core.setting import Role
from nrf.protocols.base import Assembly, Plan
from nrf.protocols.signs import Tail
from nrf.spec.spec import Resolved, Spec

_PERHAPS_ZERO = 0.5  # an error, relative to the peak

# Of the peak of the probe's spectrum.
_WEAK_PROBE = 1e-3
_NO_WEIGHT = 1e-12


def model_warnings(spec: Spec) -> list[str]:
    """Return what may be wrong with the model, for the components that are asked for."""
    return spec.model.warnings([*map(spec.name_of, spec.components)])


def probe_warnings(plan: Plan, only_gaps: bool = False) -> list[str]:
    """Return what is wrong with the last frequencies, given the probe and the sampling.

    With `only_gaps`, that is only where it leaves χ undefined.
    """
    probings = plan.probings()
    if not probings:
        return []
    tau_f = plan.probe.width
    step = plan.times.step
    warnings = []
    key, omega, detuning, _ = max(probings, key=lambda each: each.detuning)
    weight = float(plan.probe.weight(detuning))
    if weight < (_NO_WEIGHT if only_gaps and not plan.settings.pulse.carrier else _WEAK_PROBE):
        effect = "dividing by it magnifies every error there; where it has none at all, χ is NaN"
        if not plan.settings.gives_chi:
            effect = "the spectra there are not those of kicks, or are NaN"
        warnings.append(
            f"the probe has almost no weight at {key} = {omega:.4g} ({weight:.0e} of its peak), so "
            f"{effect}. Set pulse.tau_f = {tau_f} to {1.25 / detuning:.2g} or less, and run again."
        )
    key, omega, detuning, _ = max(probings, key=lambda each: each.omega * (each.step or 0.0))
    alias = plan.probe.aliasing(step, detuning)
    if omega * step >= pi:
        warnings.append(
            f"aliasing: time.step = {step} cannot resolve {key} = {omega:.4g}, so χ is NaN beyond "
            f"±{pi / step:.4g}. Set time.step below {pi / omega / 2:.2g}, and run again."
        )
    elif alias > plan.settings.response.tolerance and (warnings or not only_gaps):
        warnings.append(
            f"aliasing: time.step = {step} is too coarse for a probe of pulse.tau_f = {tau_f}. "
            f"Higher frequencies fold onto {key} = {omega:.4g} with a weight of {alias:.1e}. "
            f"Set time.step to {min(tau_f, step / 2):.2g} or less, and run again."
        )
    return warnings


def width_warnings(spec: Resolved, error: float) -> list[str]:
    """Return a warning if 2D spectra differ from those of instant kicks by a relative `error`."""
    if error <= spec.response.tolerance:
        return []
    return [
        f"these are the spectra of pulses of pulse.tau_f = {spec.pulse.tau_f}. They may differ "
        f"from those of instant kicks by up to {error:.1e} of the peak."
    ]


def expected_warnings(spec: Resolved, given: Collection[str]) -> list[str]:
    """Return what the system's scales show to be wrong with the `given` keys, before any run."""
    scales, pulse = spec.solver.profile(spec.model).scales, spec.pulse
    warnings = []
    rate = scales.decay + (spec.response.eta or 0.0)
    is_switched_on = spec.response.order > 1 and rate and pulse.ramp and not pulse.tau_g
    if is_switched_on and ("time.start" in given or "pulse.ramp" in given):
        remainder = exp(rate * spec.time.start * (1 - (pulse.ramp or 0.0) / 2))
        if remainder > 2 * spec.response.tolerance:
            warnings.append(
                "the test functions begin too late: of their switching on at time.start = "
                f"{spec.time.start}, about {remainder:.1e} is left at the probe. Set an earlier "
                "time.start."
            )
    is_blurred = any(spec.imaginary_parts) or pulse.tau_g or spec.window.tau_w
    is_static = spec.gives_chi and min(spec.grid.reach()) == 0 and not spec.protocol.has_background
    is_gauge_field = scales.coupling is FieldCoupling.VECTOR_POTENTIAL
    if is_gauge_field and scales.decay and is_static and not is_blurred:
        warnings += [
            f"χ_{name} is zero by gauge invariance, as one frequency is 0 at every point, and a "
            "constant vector potential does nothing. The values are its error. Use a small "
            "frequency."
            for name in spec.response.components
        ]
    reaches_resonances = 0 < scales.gap <= sum(spec.grid.reach()[:-1])
    if pulse.envelope == "plateau" and not scales.decay and reaches_resonances:
        warnings.append(
            f"the test frequencies reach the resonances, which begin at {scales.gap:.3g}, and with "
            "no damping χ there depends on how long the plateau has been on. Use response.eta, "
            'or pulse.envelope = "gaussian".'
        )
    return warnings


def measured_warnings(check: Check, fix: str = "") -> list[str]:
    """Return what a study found to be wrong. `fix` follows its own advice."""
    if check.zero_within_noise or check.estimated_error <= check.tolerance:
        return check.warnings
    share = largest_share(check.shares)
    size = "1.0e+00 or more" if check.estimated_error == 1 else f"{check.estimated_error:.1e}"
    if check.advice:
        fix = f"Try {changes_text(check.advice)}. {fix}".strip()
    fix = fix or "No other setting that was tried helps."
    if check.estimated_error > _PERHAPS_ZERO:
        fix += " If a symmetry forbids χ, the values are only that error."
    return [
        *check.warnings,
        f"the measured error is {size} of the peak of χ, above response.tolerance. It is limited "
        f"by {share.key}: {share.cause}. {fix}",
    ]


def noise_fix(spec: Resolved, check: Check) -> str:
    """Return what else to do if noise limits a measured error."""
    if largest_share(check.shares).role != Role.NOISE or spec.pulse.is_tangent:
        return ""
    if check.advice:
        return f"Otherwise {_fix_for_differences(spec)}."
    if not spec.model.damping_key:  # which only a model of the user's own has
        return ""
    limit = spec.pulse.max_field
    stronger = f", or raise pulse.max_field = {limit}" if limit else ""
    return f"No other setting helps. Tighten your solver, or print more digits{stronger}."


def step_warnings(spec: Spec, check: Check) -> list[str]:
    """Return a warning if a measured error leaves out the step of a user's solver."""
    fix = spec.solver.step_fix()
    if "solver.dt" not in check.untested or not fix:
        return []
    return [f"the error leaves out your solver's own step, so it may be far too small. {fix}"]


def least_error(plan: Plan, chi: Complexes) -> float:
    """Return the error, relative to its peak, that a whole χ proves by breaking a symmetry."""
    size = peak(chi)
    return plan.exchange_asymmetry(chi) / (2 * size) if size else 0.0


def noise_of(assembly: Assembly, findings: Findings | None) -> tuple[Floats, list[bool]]:
    """Return the noise of each component, and whether it is zero within that."""
    peaks = np.array([peak(each) for each in assembly.chi])
    noise, margin = assembly.noise, 1.0
    if findings and findings.bounds and findings.bounds.stated_noise:
        # The sample tells by how much the traces misjudge their own noise.
        noise = noise * findings.bounds.noise / findings.bounds.stated_noise
        margin = 4.0
    if findings and findings.check.zero_within_noise:
        noise = np.maximum(noise, peaks)
    return noise, (peaks <= margin * noise).tolist()


def trace_warnings(
    spec: Resolved, plan: Plan, assembly: Assembly, findings: Findings | None
) -> list[str]:
    """Return what the traces of an assembled χ reveal, beyond what a study has measured."""
    warnings = []
    if np.isnan(assembly.chi).any() and not probe_warnings(plan, only_gaps=True):
        warnings.append(
            "the observable settles at a new constant, so χ has a pole where the frequencies sum "
            "to zero, and is NaN there. Set response.eta, or move those points."
        )
    if assembly.jump is not None:
        warnings.append(
            f"a trace jumps at t = {assembly.jump:.4g}, and not all alike, so χ holds the spectrum "
            "of that step. Look for a restart, or an observable that wraps around."
        )
    if np.isnan(assembly.chi).all():
        return warnings
    fix = _fix_for_noise(spec, findings)
    noise, is_zero = noise_of(assembly, findings)
    peaks = np.array([peak(each) for each in assembly.chi])
    warnings += [
        f"χ_{name} is zero within its noise: its largest value is {peaks[number]:.1e}, and "
        f"its error may reach {max(noise[number], peaks[number]):.1e}. If no symmetry "
        f"forbids it, round-off or another error has swamped it: {fix}."
        for number, name in enumerate(spec.response.components)
        if is_zero[number]
    ]
    if all(is_zero):
        return warnings
    nonzero = np.logical_not(is_zero)
    scale = peaks[nonzero].max()
    noise_level = float(noise[nonzero].max())
    cut_off = float(assembly.cut_off[nonzero].max())
    tolerance = spec.response.tolerance
    bounds = findings.bounds if findings else None
    if noise_level > max(tolerance * scale, 2 * bounds.noise if bounds else 0.0):
        warnings.append(
            f"noise (round-off, and what the mixed trace shows before the probe) may reach "
            f"{noise_level / scale:.1e} of the peak of χ: {fix}."
        )
    if cut_off > max(2 * noise_level, 3 * bounds.cut_off if bounds else 0.0):
        warnings += _undecayed_warnings(spec, assembly.tail, cut_off / scale)
    asymmetry = plan.exchange_asymmetry(assembly.chi) / scale
    if asymmetry > 2 * max(tolerance, noise_level / scale):
        warnings.append(
            f"χ breaks the exchange symmetry of its frequencies by {asymmetry:.1e} of its peak, "
            "so it is wrong by at least half of that. `nrf check` finds the setting at fault."
        )
    return warnings


def _fix_for_noise(spec: Resolved, findings: Findings | None) -> str:
    if findings and findings.check.zero_within_noise:
        return "no setting that the study tried brings it out"
    if not spec.pulse.is_tangent:
        return _fix_for_differences(spec)
    fix = spec.solver.noise_fix(spec.model)
    return f'try pulse.difference = "central", and {fix}' if fix else "no setting lowers it"


def _fix_for_differences(spec: Resolved) -> str:
    usual = "raise pulse.f0 or pulse.epsilon, or leave both to their defaults"
    fix = spec.solver.noise_fix(spec.model)
    return f"{usual}, or {fix}" if fix else usual


def _undecayed_warnings(spec: Resolved, tail: Tail, error: float) -> list[str]:
    """Return a warning if the traces end too early. `error` is what a quick decay would leave."""
    key = spec.model.damping_key
    stated = getattr(spec.model, key) if key else 0.0
    shift, tolerance = spec.imaginary_parts[-1], spec.response.tolerance
    fix = "Raise time.stop."
    if stated and tail.rate < (stated + shift) / 2 and error > tolerance / 10:
        # The window's fall has hidden most of it, and it outlasts the stretch that was seen.
        error = min(1.0, 7 * error / min(max(tail.rate * spec.time.stop, 1e-2), 1.0))
        fix = (
            f"At its end it decays at the rate {max(tail.rate - shift, 0.0):.2g}, which "
            f"contradicts model.{key} = {stated}. Lower that."
        )
    if error <= tolerance:
        return []
    return [
        f"the response has not decayed by time.stop = {spec.time.stop}; the missing rest may be "
        f"{error:.1e} of the peak of χ. {fix}"
    ]
