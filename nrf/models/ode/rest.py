"""The state of rest that belongs to a given state.

Nothing here depends on the unit of time, or on that of any element of y.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.models.ode.flow import ROUNDING, Flow, Linearised, Sparse
from nrf.models.ode.modes import has_zero_rate

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

_AT_REST, _STALLED = 2.0, 1e4  # times the round-off of the slope
_CLOSE, _NEAR = 0.1, 0.5  # how far from linear a damped flow may be, and an undamped one
_ARRIVED = 1e-5  # of each element's size. What is conserved changes by about the square of that
_NEWTON_STEPS = 60
_SPANS = 100  # each twice as long as the last
_FIRST_STEPS, _IMPLICIT_STEPS, _MOST_STEPS = 500, 30, 50_000  # in one span
_DENSE_ELEMENTS = 200
_QUICK_STEP = 3.0  # times that of LSODA
_STABLE_STEP = 4.0  # radians of the fastest rate
_LONG_STEP_ERROR = 1e-8  # of each element's size, over a span of such steps


def rest_near(flow: Flow, state: Floats) -> Floats | None:
    """Return the rest that Newton's method finds close by, or else that to which the flow leads.

    From afar Newton's method may leap into another basin, and change what is conserved. So the flow
    is followed until neither can happen.
    """
    with np.errstate(all="ignore"):
        linear = flow.linearised(state)
        if linear.imbalance <= _AT_REST:
            return state
        sizes = _sizes(flow, state, linear)
        may_be_single = True
        for y in _followed(flow, state, sizes):
            rest = newton(flow, y)
            if rest is None:
                continue
            if peak((y - rest) / np.maximum(sizes, np.abs(y))) <= _ARRIVED:
                return rest

            at_rest = flow.linearised(rest)
            is_damped = _is_damped(at_rest.jacobian) or _is_damped(flow.linearised(y).jacobian)
            if may_be_single and _bend(flow, y, rest, at_rest) < (_CLOSE if is_damped else _NEAR):
                if not has_zero_rate(at_rest):
                    return rest
                may_be_single = False
            if not is_damped:
                break
    return None


def newton(flow: Flow, y: Floats) -> Floats | None:
    """Return the state of rest at which Newton's method ends, if it does.

    Each step solves (σ − J)·step = slope, as an implicit Euler step over the time 1/σ does. So J
    may be singular, and what is conserved changes only at second order. σ falls until the slowest
    mode has settled too.
    """
    with np.errstate(all="ignore"):
        linear = flow.linearised(y)
        if linear.imbalance <= _AT_REST:
            return y
        sizes = _sizes(flow, y, linear)
        shift = 0.01 * _fastest_rate(linear.jacobian)
        last_length = np.inf
        best, least = None, _STALLED
        for _ in range(_NEWTON_STEPS):
            if not (solve := _solver(linear.jacobian, shift, sizes)):
                break
            step = solve(linear.slope)
            y = y + step
            # An element that is zero at rest only tends to that, and a symmetry needs it exactly.
            vanishing = (np.abs(y) < 1e-12 * sizes) & (np.abs(y) <= 10 * np.abs(step))
            if y[vanishing].any():
                snapped = np.where(vanishing, 0.0, y)
                if flow.linearised(snapped).imbalance <= _AT_REST:
                    return snapped
            linear = flow.linearised(y)
            if linear.imbalance <= _AT_REST:
                return y
            if linear.imbalance < least:
                best, least = y, linear.imbalance
            length = peak(step / sizes)
            if length > 0.003 * last_length and least == _STALLED:
                shift /= 10
            last_length = length
    return best


def _solver(jacobian: Sparse, shift: float, sizes: Floats) -> Callable[[Floats], Floats] | None:
    """Return the function x ↦ (shift − J)⁻¹x, unless that is singular or J is not finite."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    matrix = _in_units(shift * eye_array(len(sizes), format="csr") - jacobian, sizes)
    if not np.isfinite(matrix.data).all():
        return None
    try:
        factors = splu(matrix)
    except RuntimeError:
        return None
    return lambda x: factors.solve(x / sizes) * sizes


def _in_units(matrix: Sparse, sizes: Floats) -> Sparse:
    """Return a map of y as one of y / sizes, in compressed columns."""
    scaled = matrix.tocoo(copy=True)
    scaled.data = scaled.data * sizes[scaled.col] / sizes[scaled.row]
    return scaled.tocsc()


def _spectral_radius(apply: Callable[[Floats], Floats], x: Floats) -> float:
    """Return about the largest magnitude of a linear map's eigenvalues, by its powers."""
    growths = []
    for _ in range(24):
        x = apply(x)
        if not peak(x):
            return 0.0
        growths.append(peak(x))
        x = x / peak(x)
    return float(np.exp(np.mean(np.log(growths[12:]))))


def _fastest_rate(jacobian: Sparse) -> float:
    """Return about the highest rate; or 1, where the Jacobian tells none."""
    magnitudes = abs(jacobian)
    magnitudes.data = np.nan_to_num(magnitudes.data, posinf=0)
    return _spectral_radius(lambda x: magnitudes @ x, np.ones(jacobian.shape[0])) or 1.0


def _sizes(flow: Flow, y: Floats, linear: Linearised) -> Floats:
    """Return a size for each element in its own unit: its value, or how far the others move it."""
    rate = _fastest_rate(linear.jacobian)
    sizes = np.fmax(np.abs(y), linear.slope_error / ROUNDING / rate)
    sizes = np.fmax(sizes, np.abs(linear.slope) / rate)
    uneven = np.random.default_rng(0).uniform(0.1, 0.2, len(y))
    while not sizes.all():
        moved = np.nan_to_num(np.abs(flow.slope(y + uneven * sizes)), posinf=0) / rate
        if not moved[sizes == 0].any():
            break
        sizes = np.where(sizes == 0, moved, sizes)
    return np.where(sizes == 0, 1.0, sizes)  # an element that nothing moves takes any


def _is_damped(jacobian: Sparse) -> bool:
    """Whether the real parts of the rates have a sum other than zero."""
    return bool(abs(jacobian.trace()) > 1e-9 * _fastest_rate(jacobian))


def _bend(flow: Flow, y: Floats, rest: Floats, at_rest: Linearised) -> float:
    """Return by what part the mean Jacobian between y and rest differs from that at rest."""
    nodes = 0.5 + np.array([-1, 1]) / np.sqrt(12)
    sizes = _sizes(flow, y, flow.linearised(y))
    near, far = (flow.linearised(rest + node * (y - rest)).jacobian for node in nodes)
    change = (near + far) / 2 - at_rest.jacobian
    solve = _solver(at_rest.jacobian, 0.0, sizes)
    if not solve or not np.isfinite(change.data).all():
        return np.inf
    start = sizes * np.random.default_rng(0).normal(size=len(y))
    return _spectral_radius(lambda x: solve(change @ x), start)


def _followed(flow: Flow, y: Floats, sizes: Floats) -> Iterator[Floats]:
    """Yield y as the flow moves it over ever longer spans, until one takes too many steps."""
    yield y
    span = 1 / _fastest_rate(flow.linearised(y).jacobian)
    for _ in range(_SPANS):
        end = _after(flow, y, span, sizes)
        if end is None:
            return
        y = end
        yield y
        span *= 2


def _after(flow: Flow, y: Floats, span: float, sizes: Floats) -> Floats | None:
    """Return y after a span of time, unless that takes too many steps."""
    from scipy.integrate import LSODA, Radau

    def slope(t: float, x: Floats) -> Floats:
        return flow.slope(x * sizes) * span / sizes

    def sparse_jacobian(t: float, x: Floats) -> Sparse:
        matrix = _in_units(flow.linearised(x * sizes).jacobian, sizes)
        matrix.data = np.nan_to_num(matrix.data) * span
        return matrix

    path: OdeSolver
    lsoda = partial(LSODA, slope, 0.0, y / sizes, 1.0, rtol=1e-12, atol=1e-13)
    if len(y) <= _DENSE_ELEMENTS:
        path = lsoda(jac=lambda t, x: sparse_jacobian(t, x).toarray())
    else:  # it would factorise a dense matrix at every few steps, so it gets only the diagonal
        diagonal = sparse_jacobian(0.0, y / sizes).diagonal()[None]
        path = lsoda(jac=lambda t, x: diagonal, lband=0, uband=0)
    if not _advance(path, _FIRST_STEPS):
        return None
    if path.status == "running":
        # Either the flow rings on, or it creeps so calmly that LSODA has not noticed its stiffness.
        implicit = Radau(slope, path.t, path.y, 1.0, rtol=1e-10, atol=1e-12, jac=sparse_jacobian)
        needed = _FIRST_STEPS / path.t
        if _advance(implicit, _IMPLICIT_STEPS) and implicit.t >= min(2 * path.t, 1.0):
            path = implicit
        else:
            end = _after_equal_steps(flow, y, span, sizes, ceil(needed / _QUICK_STEP))
            if end is not None:
                return end
            if needed > 10 * _MOST_STEPS:
                return None
    has_arrived = _advance(path, _MOST_STEPS) and path.status == "finished"
    return np.asarray(path.y * sizes) if has_arrived else None


def _after_equal_steps(
    flow: Flow, y: Floats, span: float, sizes: Floats, steps: int
) -> Floats | None:
    """Return y after a span, by the flow's kernel. Near rest, the longest stable steps will do."""
    fewest = ceil(span * _fastest_rate(flow.linearised(y).jacobian) / _STABLE_STEP)
    if 2 * fewest < steps:
        moved = flow.after(y, span, fewest)
        if moved and peak(moved.error / sizes) < _LONG_STEP_ERROR:
            return moved.y
    moved = flow.after(y, span, steps)
    return moved.y if moved and peak(moved.error / sizes) < _ARRIVED else None


def _advance(path: "OdeSolver", steps: int) -> bool:
    """Take so many steps, or those that are left. Return whether the path has stayed sound."""
    for _ in range(steps):
        if path.status != "running":
            break
        before = path.t
        path.step()
        if path.t == before or not np.abs(path.y).max() < 1e100:
            return False
    return True
