"""The Rice–Mele–Hubbard chain at half filling: Eq. (A1) of A. Ono, doi:10.1103/qsxr-c2pq."""

from math import hypot

import numpy as np

from nrf.core.scales import Scales
from nrf.models.chain import Chain, Term, peierls
from nrf.spec.chains import RiceMeleHubbard

SPACING = 0.5  # between neighbours; a cell of two sites has length 1


def chain(model: RiceMeleHubbard) -> Chain:
    """Return, with j from 0,

    H = −Σ (hx − (−1)ʲ hy)/2 · (e^{iA/2} c†_{j+1,s} c_{js} + h.c.)
        − hz Σ (−1)ʲ n_j + U Σ (n_{j↑} − ½)(n_{j↓} − ½).
    """
    # A site's states are |0⟩, |↓⟩, |↑⟩ and c†↑ c†↓ |0⟩.
    lower, sign, one = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0]), np.eye(2)
    c_up, c_down, parity = np.kron(lower, one), np.kron(sign, lower), np.kron(sign, sign)
    n_up, n_down, half = c_up.T @ c_up, c_down.T @ c_down, np.eye(4) / 2
    hop = np.kron(parity @ c_up, c_up.T) + np.kron(parity @ c_down, c_down.T)
    repulsion = model.u * (n_up - half) @ (n_down - half)
    n, sz = n_up + n_down, (n_up - n_down) / 2
    return Chain(
        onsite=[[Term(repulsion - stagger * model.hz * n)] for stagger in (1, -1)],
        bonds=[peierls(-(model.hx - s * model.hy) / 2 * hop, SPACING) for s in (1, -1)],
        components=1,
        charges=np.stack([n.diagonal() - 1, 2 * sz.diagonal()], axis=1).astype(np.intp),
        fermions=n.diagonal().astype(np.intp),
        guess=np.eye(4)[[3, 0] if model.hz >= 0 else [0, 3]],
        figures={"n": n, "sz": sz},
        scales=scales(model),
    )


def scales(model: RiceMeleHubbard) -> Scales:
    """Return the scales of the free bands, with the top raised by what a doublon costs."""
    weak, strong = sorted((abs(model.hx), abs(model.hy)))
    top = 2 * hypot(strong, model.hz) + abs(model.u)
    gap = 2 * hypot(weak, model.hz) or abs(model.u) / 10  # the bands touch, and U opens the gap
    return Scales(gap, top, 0.0, min(gap / strong, 1 / SPACING), gauge_field=True)
