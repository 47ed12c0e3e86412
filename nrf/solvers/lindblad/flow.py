"""The free evolution exp(Lt) on some whole blocks of a Liouvillian, exact to round-off.

A triangular block has its exponential as a matrix. A sparse one is moved by Taylor's series, in a
frame that turns and fades with the centre of its eigenvalues.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import count
from math import ceil, factorial, floor, inf

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.special import spherical_jn

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.fields import Field, Shape, Times
from nrf.models.levels.liouvillian import Liouvillian, block_diagonal
from nrf.models.levels.system import Sparse
from nrf.solvers.lindblad import kernel
from nrf.solvers.lindblad.stepping import Stepper, rows_of
from nrf.solvers.tangent import TangentOrders

_LONGEST_SERIES = 8.0  # norm × time. The terms then cancel by up to 400
_SPARE_NODES = 14
_COLUMNS_AT_ONCE = 8  # more would not stay in the cache


class Flow:
    """Moves states, as (places, columns); or `backward`, the rows that read them out."""

    def __init__(self, system: Liouvillian, places: Indices, backward: bool, dt: float) -> None:
        self.places = places
        split = int(np.searchsorted(places, system.first_sparse))
        self._parts: list[tuple[slice, _Triangular | _Sparse]] = []
        if split:
            self._parts.append((slice(split), _Triangular(system, places[:split], backward, dt)))
        if split < len(places):
            self._parts.append((slice(split, None), _Sparse(system, places[split:], backward)))
        self.stride = min((part.stride for _, part in self._parts), default=inf)
        """The longest time that it covers at the cost of a short one."""

    def moved(self, states: Complexes, time: float) -> Complexes:
        found = np.empty(states.shape, complex)
        for own, part in self._parts:
            found[own] = part.moved(states[own], time)
        return found

    def sampled(self, start: Complexes, times: Times, through: Shape | None = None) -> Complexes:
        """Return one state at `times`, as (times, places); convolved with a filter, if given."""
        found = np.empty((times.size, len(start)), complex)
        for own, part in self._parts:
            if through:
                found[:, own] = part.filtered(start[own], times, through)
                continue
            found[0, own] = start[own]
            for sample in range(1, times.size):
                found[sample, own] = part.moved(found[sample - 1, own, None], times.step)[:, 0]
        return found


class Waiting:
    """States that are wanted after several times.

    Each call goes on from the last whole stride, so its result does not depend on earlier calls.
    """

    def __init__(self, flow: Flow, states: Complexes) -> None:
        self.flow = flow
        width = _COLUMNS_AT_ONCE if flow.stride < inf else states.shape[1]
        self._bundles = np.split(states, range(width, states.shape[1], width), axis=1)
        self._strides = 0

    def can_reach(self, time: float) -> bool:
        return floor(time / self.flow.stride) >= self._strides

    def after(self, time: float, threads: int) -> Complexes:
        flow = self.flow
        strides = floor(time / flow.stride)
        left = time - strides * flow.stride if strides else time

        def moved(number: int) -> Complexes:
            states = self._bundles[number]
            for _ in range(self._strides, strides):
                states = flow.moved(states, flow.stride)
            self._bundles[number] = states
            return flow.moved(states, left) if left > 0 else states

        with ThreadPoolExecutor(threads) as pool:
            found = np.hstack([*pool.map(moved, range(len(self._bundles)))])
        self._strides = strides
        return found


class _Triangular:
    stride = inf

    def __init__(self, system: Liouvillian, places: Indices, backward: bool, dt: float) -> None:
        self.generator = system.within(places)
        self.backward = backward
        self.dt = dt
        edges = np.searchsorted(places, [[each.start, each.stop] for each in system.triangles])
        self.blocks = [slice(start, stop) for start, stop in edges.reshape(-1, 2) if start < stop]
        self._propagator = lru_cache(maxsize=4)(self._exponential)

    def _exponential(self, time: float) -> Sparse:
        singles = self.generator.diagonal()[: self.blocks[0].start if self.blocks else None]
        blocks = [sparse.diags_array(np.exp(singles * time))]
        for block in self.blocks:
            triangle = self.generator[block, block].toarray()
            carrier = 1j * triangle.diagonal().imag.mean()
            in_frame = triangle - carrier * np.eye(len(triangle))
            blocks.append(expm(in_frame * time) * np.exp(carrier * time))
        whole = block_diagonal(blocks)
        return whole.T.tocsr() if self.backward else whole

    def moved(self, states: Complexes, time: float) -> Complexes:
        return np.asarray(self._propagator(time) @ states)

    def filtered(self, start: Complexes, times: Times, through: Shape) -> Complexes:
        """The convolution with a filter is the linear response to it, were its K the identity."""
        places = np.arange(len(start))
        generator = self.generator
        if self.backward:  # in the reverse sequence, the transpose is triangular in the same way
            places = places[::-1]
            generator = generator.T.tocsr()[places][:, places]
        identity = sparse.eye_array(len(start), format="csr")
        upper = sparse.triu(generator, 1, format="csr")
        lower = sparse.csr_array(upper.shape)
        stepper = Stepper.of(generator.diagonal(), upper, lower, [identity], self.dt)
        orders = TangentOrders(Field((), ((through, 1),)))
        y = np.zeros((orders.size, len(start)), complex)
        return np.concatenate([*stepper.states(y, start[places], orders, times)])[:, places]


class _Sparse:
    def __init__(self, system: Liouvillian, places: Indices, backward: bool) -> None:
        generator = system.within(places)
        _, starts, self.block = np.unique(system.labels[places], True, True)
        diagonal = generator.diagonal()
        self.centres = _middles(diagonal.real, starts) + 1j * _middles(diagonal.imag, starts)
        in_frame = generator - sparse.diags_array(self.centres[self.block])
        self.norm = float(abs(in_frame).sum(axis=1).max())
        self.matrix = rows_of(in_frame.T.tocsr() if backward else in_frame.tocsr())
        self.stride = _LONGEST_SERIES / self.norm if self.norm else inf

    def moved(self, states: Complexes, time: float) -> Complexes:
        steps = max(1, ceil(time / self.stride - 1e-9))
        step = time / steps
        terms = next(n for n in count(1) if (self.norm * step) ** n / factorial(n) < 2e-16)
        frame = np.exp(self.centres * step)[self.block, None]
        for _ in range(steps):
            states = kernel.exponential(self.matrix, np.ascontiguousarray(states), step, terms - 1)
            states *= frame
        return states

    def filtered(self, start: Complexes, times: Times, through: Shape) -> Complexes:
        """In each step the filter g adds ∫ ds g(t − s)·exp(Ls)·start, over 0 < s < step.

        That is the same few states at every step, with other weights. The weights are Filon's, so
        the nodes need not resolve how far a block is from the filter's carrier.
        """
        half = times.step / 2
        smooth = self.norm + np.abs(self.centres.real).max() + 4 / through.width
        x, shares = np.polynomial.legendre.leggauss(ceil(smooth * half) + _SPARE_NODES)
        nodes = half * (x + 1)
        at_nodes = [start[:, None]]
        for gap in np.diff(nodes, prepend=0.0):
            at_nodes.append(self.moved(at_nodes[-1], gap))
        turning = self.centres.imag[:, None]
        weights = half * shares * _oscillating((turning + through.omega) * half, x)
        weights *= np.exp(1j * ((turning + through.omega) * half - turning * nodes))
        weighted = np.hstack(at_nodes[1:]) * weights[self.block]

        envelope = through._replace(omega=0.0)
        found = np.zeros((times.size, len(start)), complex)
        for sample, t in enumerate(times.values[1:], 1):
            added = (
                weighted @ envelope(t - nodes) * np.exp(-1j * through.omega * (t - through.centre))
            )
            found[sample] = self.moved(found[sample - 1, :, None], times.step)[:, 0] + added
        return found


def _middles(values: Floats, starts: Indices) -> Floats:
    """Return the middle of the range of each run of values."""
    return np.asarray(
        np.minimum.reduceat(values, starts) / 2 + np.maximum.reduceat(values, starts) / 2
    )


def _oscillating(kappa: Floats, x: Floats) -> Complexes:
    """Return the factors on Gauss's weights that integrate exp(iκx)·f(x), for a column of κ."""
    degrees = np.arange(len(x))
    coefficients = (2 * degrees + 1) * 1j**degrees * spherical_jn(degrees, kappa)
    return np.asarray(coefficients @ np.polynomial.legendre.legvander(x, len(x) - 1).T)
