"""The Rice–Mele–Hubbard chain at half filling."""

from math import hypot

import numpy as np

from nrf.core.scales import Scales
from nrf.core.values import Number
from nrf.models.base import CurrentUnits
from nrf.models.many_body.chain import Chain, ChainModel, Term, peierls

SPACING = 0.5  # between neighbours; a cell of two sites has length 1


class RiceMeleHubbard(ChainModel):
    """The paper's Eq. (A1), with j from 0. The observable is the current per site.

    H = −Σ (hx − (−1)ʲ hy)/2 · (e^{iA/2} c†_{j+1,s} c_{js} + h.c.)
        − hz Σ (−1)ʲ n_j + U Σ (n_{j↑} − ½)(n_{j↓} − ½)

    Args:
        hx, hy, hz: as for `RiceMele`.
        u: the interaction U.

    >>> RiceMeleHubbard(hy=0.4, hz=0.3, u=0.2).scales().gap
    1.0
    """

    kind = "rice-mele-hubbard"

    hx: Number = 1.0
    hy: Number
    hz: Number
    u: Number

    def problems(self) -> list[str]:
        values = f"model.hx = {self.hx}, model.hy = {self.hy}, model.hz = {self.hz}"
        if self.hx == self.hy == 0:
            return [f"{values}: with no hopping there is no current. Make hx or hy nonzero."]
        if self.hz == self.u == 0 and 0 in (self.hx, self.hy):
            return [
                f"{values}, model.u = 0.0: the chain is a metal, whose ground state is undefined "
                "where the bands touch. Make hz or u nonzero, or both hx and hy."
            ]
        return []

    def units(self) -> CurrentUnits:
        return CurrentUnits(dimension=1, sites=round(1 / SPACING))

    def _chain(self) -> Chain:
        # A site's states are |0⟩, |↓⟩, |↑⟩ and c†↑ c†↓ |0⟩.
        lower, sign, one = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0]), np.eye(2)
        c_up, c_down, parity = np.kron(lower, one), np.kron(sign, lower), np.kron(sign, sign)
        n_up, n_down, half = c_up.T @ c_up, c_down.T @ c_down, np.eye(4) / 2
        hop = np.kron(parity @ c_up, c_up.T) + np.kron(parity @ c_down, c_down.T)
        repulsion = self.u * (n_up - half) @ (n_down - half)
        n, sz = n_up + n_down, (n_up - n_down) / 2
        return Chain(
            onsite=[[Term(repulsion - stagger * self.hz * n)] for stagger in (1, -1)],
            bonds=[peierls(-(self.hx - s * self.hy) / 2 * hop, SPACING) for s in (1, -1)],
            components=1,
            charges=np.stack([n.diagonal() - 1, 2 * sz.diagonal()], axis=1).astype(np.intp),
            fermions=n.diagonal().astype(np.intp),
            guess=np.eye(4)[[3, 0] if self.hz >= 0 else [0, 3]],
            site_operators={"n": n, "sz": sz},
            scales=self.scales(),
        )

    def scales(self) -> Scales:
        """Return the scales of the free bands, with the top raised by what a doublon costs."""
        weak, strong = sorted((abs(self.hx), abs(self.hy)))
        top = 2 * hypot(strong, self.hz) + abs(self.u)
        gap = 2 * hypot(weak, self.hz) or abs(self.u) / 10  # where bands touch, U opens it
        return Scales(gap, top, 0.0, min(gap / strong, 1 / SPACING), gauge_field=True)
