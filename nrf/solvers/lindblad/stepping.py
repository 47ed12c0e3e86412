"""The kernel, given pulses as shapes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nrf.core.arrays import Complexes
from nrf.core.fields import Field, Times
from nrf.core.series import Truncation, raised
from nrf.models.levels.liouvillian import Sparse
from nrf.solvers.lindblad import kernel
from nrf.solvers.stepping import within_steps

_ELEMENTS_AT_ONCE = 2**18


def _rows(matrix: Sparse) -> kernel.Rows:
    return (
        matrix.indptr.astype(np.intp),
        matrix.indices.astype(np.intp),
        matrix.data.astype(complex),
    )


@dataclass
class Stepper:
    """dρ/dt = Lρ + Σ f_a K_a (rest + ρ), for a triangular L."""

    diagonal: Complexes
    upper: kernel.Rows
    kicks: kernel.Rows
    components: int
    dt: float

    @staticmethod
    def of(diagonal: Complexes, upper: Sparse, kicks: Sequence[Sparse], dt: float) -> "Stepper":
        stacked = sparse.vstack(kicks, format="csr")
        return Stepper(
            np.ascontiguousarray(diagonal), _rows(upper.tocsr()), _rows(stacked), len(kicks), dt
        )

    def states(
        self, y: Complexes, rest: Complexes, field: Field, times: Times
    ) -> Iterator[Complexes]:
        """Move y[derivative] on in place, and yield the last at `times`, in pieces.

        Each derivative is held in the frame that rotates with the sum of its pulses' carriers.
        """
        shapes, counts = [s for s, _ in field.tangents], tuple(n for _, n in field.tangents)
        number = Truncation(counts).number
        links = [
            (target, number[raised(power, i, -1)], i, shapes[i].component, power[i])
            for power, target in number.items()
            for i in np.flatnonzero(power).tolist()
        ]
        frames = np.array([*number], float) @ [shape.omega for shape in shapes]
        system = rest, self.diagonal, self.upper, self.kicks, 1j * frames
        count = times.substeps(self.dt)
        length = max(1, _ELEMENTS_AT_ONCE // max(len(rest), 4 * count * (1 + len(shapes))))
        for first in range(times.first, times.last, length):
            stretch = Times(first, min(first + length, times.last), times.step)
            t = within_steps(stretch, self.dt, kernel.NODES).reshape(-1, kernel.STAGES)
            envelopes = np.empty((len(t), len(shapes), kernel.STAGES), complex)
            for i, shape in enumerate(shapes):
                envelopes[:, i] = shape._replace(omega=0.0)(t) * np.exp(
                    1j * shape.omega * shape.centre
                )
            f = np.ascontiguousarray(field.at(t, self.components).swapaxes(1, 2), complex)
            drive = np.array(links, np.intp).reshape(-1, 5), envelopes, f
            found = kernel.advance(y, *system, *drive, times.step / count, count)
            found *= np.exp(-1j * frames[-1] * stretch.values)[:, None]
            yield found[first > times.first :]
