"""The state of rest that belongs to a given state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.equation import Equation
from nrf.core.messages import shown
from nrf.errors import SpecError

_ZERO = 1e-7  # of the highest rate
_LIFETIMES = 40.0
_CLOSE, _NEAR = 0.1, 0.5  # how far the flow may be from linear, between the two states


def rest_near(state: Floats, slope: Callable[[Floats, Floats], Floats], fields: int) -> Floats:
    """Return the one that Newton's method finds close by, or else that to which the flow leads.

    From afar Newton's method may leap into another basin, and it need not keep what is conserved.
    """
    flow, start = _Flow(state, slope, np.zeros(fields)), state.ravel()
    with np.errstate(all="ignore"):
        if flow.is_at_rest(start):
            return state
        rest = flow.newton(start)
        rates, bend = flow.rates(rest), flow.bend(start, rest)
        is_single = flow.is_at_rest(rest) and len(rates) == len(rest)
        damped = [
            r.real
            for each in (rates, flow.rates(start))
            for r in each
            if r.real < -_ZERO * peak(each)
        ]
        if is_single and bend < (_CLOSE if damped else _NEAR):
            return rest.reshape(state.shape)
        if damped and (end := flow.followed(start, -_LIFETIMES / max(damped))) is not None:
            rest = flow.newton(end)
            if flow.is_at_rest(rest) and (
                flow.bend(end, rest) < _NEAR or np.allclose(end, rest, 0, 1e-6 * peak(start - rest))
            ):
                return rest.reshape(state.shape)
    raise SpecError(
        f"model.state = {shown(state.tolist())}: with no field it moves, and no single state of "
        "rest was found near it. Give one at which model.rhs is zero."
    )


@dataclass
class _Flow:
    """The equation with no field, on flat states."""

    state: Floats
    slope: Callable[[Floats, Floats], Floats]
    no_field: Floats

    def drift(self, y: Floats) -> Floats:
        return np.ravel(self.slope(y.reshape(self.state.shape), self.no_field))

    def jacobian(self, y: Floats) -> Floats:
        equation = Equation(y.reshape(self.state.shape), self.slope)
        return np.nan_to_num(equation.jacobian(self.slope, self.no_field).T, posinf=0, neginf=0)

    def is_at_rest(self, y: Floats) -> bool:
        return bool(np.abs(self.drift(y)).max() <= 1e-13 * peak(self.jacobian(y)) * peak(y))

    def rates(self, y: Floats) -> Complexes:
        """Return those of the modes that are not conserved."""
        values = np.asarray(np.linalg.eigvals(self.jacobian(y)), complex)
        return np.asarray(values[np.abs(values) > _ZERO * peak(values)])

    def bend(self, y: Floats, rest: Floats) -> float:
        """Return by what part of its distance y is not where the linearised flow would put it."""
        linear = np.linalg.lstsq(self.jacobian(rest), np.nan_to_num(self.drift(y)), rcond=None)[0]
        return peak(linear - (y - rest)) / (peak(y - rest) or 1.0)

    def newton(self, y: Floats) -> Floats:
        """Return where it ends. It takes no step along a mode of no rate."""
        for _ in range(60):
            if not (left := np.linalg.norm(drift := self.drift(y))) > 0:
                break
            step = -np.linalg.lstsq(self.jacobian(y), drift, rcond=1e-9)[0]
            trials = (y + step * 0.5**n for n in range(30))
            better = next((e for e in trials if np.linalg.norm(self.drift(e)) < left), None)
            if better is None:
                break
            y = better
        snapped = np.where(np.abs(y) > 1e-14 * peak(self.state), y, 0.0)  # so that a symmetry holds
        return snapped if self.is_at_rest(snapped) else y

    def followed(self, y: Floats, span: float) -> Floats | None:
        """Return where it leads, if it gets there in a bounded number of steps."""
        from scipy.integrate import LSODA

        least = 1e-14 * (peak(y) or 1.0)
        flow = LSODA(lambda t, now: self.drift(now), 0.0, y, span, rtol=1e-12, atol=least)
        for _ in range(100_000):
            if flow.status != "running" or not np.isfinite(flow.y).all():
                break
            flow.step()
        return np.asarray(flow.y) if flow.status == "finished" else None
