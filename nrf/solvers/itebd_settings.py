"""Defaults for a solver whose error is set by truncation, not by rounding.

The mixed trace lives in Schmidt values of the size of probe × test function. Fields as weak as
round-off would allow put it among those that are discarded. So the fields are made as strong as
the bias allows at a small bond dimension, and weaker as the bond dimension grows. Entanglement
grows with time, so the span is no longer than the truncation can repay.

The constants are fitted to the Rice–Mele–Hubbard chain at a bond dimension of 128.
"""

from math import exp, log, pi, sqrt
from typing import Any

from nrf.core.rounding import rounded_down, rounded_up
from nrf.models.chain import Chain
from nrf.solvers.base import Derive, Derived
from nrf.solvers.chain_amplitudes import mirrored_ladder
from nrf.spec.parse import amended
from nrf.spec.schema import Spec

_KICK = 0.158  # the probe's area, in units of Scales.field / Scales.gap
_PUSH = 0.61  # the same for the test functions together
_ERROR = 0.03  # what they typically leave of χ's error
_OPENING, _CLOSING = 0.136, 0.029  # a Gaussian envelope at the start, and window at the end
_ALIAS = 2e-3  # the most weight that the probe may have at an alias


def default_bond_dim(chain: Chain) -> int:
    return min(8 * chain.dimension**2, 128)


def trotter_step(top: float, linewidth: float, order: int, error: float) -> float:
    """Return the step at which a splitting shifts the lines by `error` of their width."""
    constant = {2: 2.5e-3, 4: 1e-4}[order] * max(1.0, top / linewidth)
    return float(min((error / constant) ** (1 / order), 1.0) / top)


def preferred(
    spec: Spec, derive: Derive, chain: Chain, bond_dim: int, order: int | None
) -> dict[str, Any]:
    """Return the amplitudes, span, step and splitting that suit `bond_dim`."""
    # 1 at the fitted point. Two species need the square of the bond dimension of one.
    coarseness = max(128 / bond_dim ** (4 / chain.dimension), 0.02)
    tolerance, floor = spec.response.tolerance, _ERROR * min(coarseness, 1.0) ** 2
    aimed = derive(amended(spec, {"response.tolerance": max(tolerance, floor)}), chain.scales)
    method, chosen = _span(aimed, derive, max(tolerance, 4 * floor))
    chosen |= _step(aimed, order)
    return chosen | _amplitudes(method, chosen, min(coarseness**0.75, 1.3))


def _span(aimed: Derived, derive: Derive, tolerance: float) -> tuple[Derived, dict[str, Any]]:
    """Return the probe's width and the ends of the span, and the method that goes with them."""
    spec = amended(aimed.spec, {"response.tolerance": tolerance, "pulse.tau_f": aimed.tau_f})
    settings = derive(spec, aimed.scales).settings(aimed.tau_f)
    keys = ("pulse.tau_f", "pulse.tau_g", "pulse.ramp", "time.start", "time.stop")
    chosen = {key: settings[key] for key in keys if key in settings}
    # A continuum dephases, so Gaussians may be cut off much higher than the error.
    lower, quiet = min(1.0, tolerance / (4 * _ERROR)), 16 * aimed.tau_f
    if (tau_w := spec.window.tau_w) and not spec.response.eta:
        chosen["time.stop"] = rounded_up(max(tau_w * sqrt(-2 * log(_CLOSING * lower)), quiet))
    if tau_g := chosen.get("pulse.tau_g"):
        chosen["time.start"] = -rounded_up(max(tau_g * sqrt(-2 * log(_OPENING * lower)), quiet))
        chosen["pulse.ramp"] = 0.0
    return derive(spec, aimed.scales), chosen


def _step(method: Derived, order: int | None) -> dict[str, Any]:
    """Return the cheaper splitting and its step, which is no longer than the probe allows."""
    reach, alias, tau_w = method.reach[-1], min(method.error / 4, _ALIAS), method.spec.window.tau_w
    sampling = 2 * pi / (reach + sqrt(reach**2 - 2 * log(alias) / method.tau_f**2))
    longest = min(sampling, 1.5 / method.needs.fastest)
    linewidth = max(method.needs.linewidth, 1 / tau_w if tau_w else 0.0)
    steps = {
        n: min(trotter_step(method.scales.top, linewidth, n, method.error), longest) for n in (2, 4)
    }
    order = order or (2 if 3 * steps[2] > steps[4] else 4)
    return {"solver.trotter_order": order, "solver.dt": rounded_down(steps[order])}


def _amplitudes(method: Derived, chosen: dict[str, Any], strength: float) -> dict[str, Any]:
    spec, scales, width = method.spec, method.scales, sqrt(2 * pi) * method.tau_f
    probe = _KICK * strength * scales.field / min(1.0, width * scales.gap)
    if spec.response.order == 1:  # no product of two weak fields has to stand out
        return {"pulse.f0": mirrored_ladder(probe / 4)}
    stop = spec.time.stop or chosen["time.stop"]
    push, span = _PUSH * strength, stop - (spec.time.start or chosen["time.start"])
    if eta := spec.response.eta:
        # A growing test function must stay moderate to the end, though late times count little.
        growth = exp(min(eta * stop, 100.0))
        push, span = min(push / sqrt(growth), 1 / growth), 1 / eta
    elif tau_g := chosen.get("pulse.tau_g"):
        span = min(span, sqrt(2 * pi) * tau_g)
    test = push * scales.field / max(1.0, span * scales.gap) / (spec.response.order - 1)
    if spec.pulse.f0:
        probe = max(map(abs, spec.pulse.f0)) / (2 * pi)
    elif spec.pulse.epsilon:
        probe = min(probe, 2 * test / spec.pulse.epsilon)
    epsilon = test / probe
    if spec.pulse.difference == "forward":  # it keeps the square of each test function
        epsilon = min(epsilon, method.error * width / stop)
    return {"pulse.f0": mirrored_ladder(probe), "pulse.epsilon": rounded_down(epsilon)}
