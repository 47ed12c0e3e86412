"""Radau steps of a linear system, under the pulses of a field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nrf.core.arrays import Complexes
from nrf.core.fields import Times
from nrf.models.levels.system import Sparse
from nrf.solvers.lindblad import kernel
from nrf.solvers.stepping import stretches, within_steps
from nrf.solvers.tangent import TangentOrders

_ELEMENTS_AT_ONCE = 2**18


def rows_of(matrix: Sparse) -> kernel.Rows:
    return (
        matrix.indptr.astype(np.intp),
        matrix.indices.astype(np.intp),
        matrix.data.astype(complex),
    )


@dataclass
class Stepper:
    """dρ/dt = Lρ + Σ f_a K_a (rest + ρ), for L = diagonal + upper + lower."""

    diagonal: Complexes
    upper: kernel.Rows
    lower: kernel.Rows
    kicks: kernel.Rows
    components: int
    dt: float

    @staticmethod
    def of(
        diagonal: Complexes, upper: Sparse, lower: Sparse, kicks: Sequence[Sparse], dt: float
    ) -> "Stepper":
        diagonal = np.ascontiguousarray(diagonal)
        stacked = sparse.vstack(kicks, format="csr")
        return Stepper(diagonal, rows_of(upper), rows_of(lower), rows_of(stacked), len(kicks), dt)

    def states(
        self, y: Complexes, rest: Complexes, orders: TangentOrders, times: Times
    ) -> Iterator[Complexes]:
        """Move the derivatives y[order] on in place, and yield the last at `times`, in pieces.

        Each is held in its frame, so the steps follow only the envelopes of the pulses.
        """
        pulses = orders.pulses
        rows = [
            (link.target, link.source, link.pulse, pulses[link.pulse].component, link.power)
            for link in orders.links
        ]
        links = np.array(rows, np.intp).reshape(-1, 5)
        shifts = np.asarray(1j * orders.frames, complex)
        system = rest, self.diagonal, self.upper, self.lower, self.kicks, shifts
        count = times.substeps(self.dt)
        longest = max(1, _ELEMENTS_AT_ONCE // max(len(rest), 4 * count * (1 + len(pulses))))
        for stretch in stretches(times, longest):
            t = within_steps(stretch, self.dt, kernel.NODES).reshape(-1, kernel.STAGES)
            envelopes = np.empty((len(t), len(pulses), kernel.STAGES), complex)
            for pulse, shape in enumerate(pulses):
                phase = np.exp(1j * shape.omega * shape.centre)
                envelopes[:, pulse] = shape._replace(omega=0.0)(t) * phase
            f = np.ascontiguousarray(orders.field.at(t, self.components).swapaxes(1, 2), complex)
            found = kernel.advance(y, *system, links, envelopes, f, times.step / count, count)
            found *= np.exp(-1j * orders.frames[-1] * stretch.values)[:, None]
            yield found if stretch.first == times.first else found[1:]
