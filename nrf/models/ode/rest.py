"""The state of rest that lies near a given one."""

from collections.abc import Callable

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.core.equation import Equation
from nrf.core.messages import shown
from nrf.errors import SpecError

_ZERO = 1e-7  # of the highest rate
_LIFETIMES = 40.0


def rest_near(state: Floats, slope: Callable[[Floats, Floats], Floats], fields: int) -> Floats:
    """Return it by Newton's method; or, where a conserved quantity makes many, by the flow."""
    no_field = np.zeros(fields)

    def drift(y: Floats) -> Floats:
        return np.ravel(slope(y.reshape(state.shape), no_field))

    def jacobian(y: Floats) -> Floats:
        return Equation(y.reshape(state.shape), slope).jacobian(slope, no_field).T

    def is_at_rest(y: Floats) -> bool:
        return bool(np.abs(drift(y)).max() <= 1e-13 * peak(jacobian(y)) * peak(y))

    def newton(y: Floats) -> Floats:
        """A step stays within the range of the Jacobian, which keeps what is conserved."""
        for _ in range(60):
            matrix, left = jacobian(y), drift(y)
            if not (np.isfinite(matrix).all() and left.any()):
                break
            vectors, sizes, _ = np.linalg.svd(matrix)
            within = vectors[:, sizes > 1e-12 * sizes[0]]
            step = -within @ np.linalg.lstsq(matrix @ within, left, rcond=None)[0]
            trials = (y + step * 0.5**n for n in range(30))
            better = (each for each in trials if np.linalg.norm(drift(each)) < np.linalg.norm(left))
            if (found := next(better, None)) is None:
                break
            y = found
        snapped = np.where(np.abs(y) > 1e-14 * peak(start), y, 0.0)  # so that a symmetry holds
        return snapped if is_at_rest(snapped) else y

    def rates(y: Floats) -> tuple[Floats, float]:
        """Return the growth of each mode that is not conserved, in units of the highest rate."""
        matrix = np.nan_to_num(jacobian(y))
        values = np.asarray(np.linalg.eigvals(matrix), complex)
        return np.asarray(
            values[np.abs(values) > _ZERO * peak(values)].real / (peak(values) or 1.0)
        ), peak(values)

    stated, start = f"model.state = {shown(state.tolist())}", state.ravel()
    with np.errstate(all="ignore"):
        if is_at_rest(start):
            return state
        rest = newton(start)
        moving, top = rates(rest)
        if not is_at_rest(rest) or len(moving) < len(rest):
            if not len(moving) or moving.max() > -_ZERO:
                moving, top = rates(start)
            if len(damped := moving[moving < -_ZERO]):
                rest = newton(_followed(drift, start, -_LIFETIMES / (top * damped.max())))
            if not len(damped) or not is_at_rest(rest):
                raise SpecError(
                    f"{stated}: with no field it moves, and no single state of rest was found near "
                    "it. Give one at which model.rhs is zero."
                )
    return rest.reshape(state.shape)


def _followed(drift: Callable[[Floats], Floats], start: Floats, span: float) -> Floats:
    """Return where the flow leads, or where it is after a bounded number of steps."""
    from scipy.integrate import LSODA

    flow = LSODA(
        lambda t, y: drift(y), 0.0, start, span, rtol=1e-12, atol=1e-14 * (peak(start) or 1.0)
    )
    for _ in range(100_000):
        if flow.status != "running" or not np.isfinite(flow.y).all():
            break
        flow.step()
    return np.asarray(flow.y) if flow.status == "finished" else start
