"""The Rice–Mele–Hubbard chain at half filling."""

from dataclasses import replace
from math import hypot

from nrf.core.arrays import Floats
from nrf.core.scales import FieldCoupling, Scales
from nrf.core.values import Number
from nrf.models.base import CurrentUnits
from nrf.models.many_body.base import Interacting
from nrf.models.many_body.hamiltonian import Hamiltonian
from nrf.models.many_body.model import ManyBody

SPACING = 0.5  # between neighbours; a cell of two sites has length 1


class RiceMeleHubbard(Interacting):
    """The paper's Eq. (A1), with j from 0. The observable is the current per site.

    H = −Σ (hx − (−1)ʲ hy)/2 · (e^{iA/2} c†_{j+1,s} c_{js} + h.c.)
        − hz Σ (−1)ʲ n_j + U Σ (n_{j↑} − ½)(n_{j↓} − ½)

    Args:
        hx, hy, hz: as for `RiceMele`.
        u: the interaction U.
        temperature: as for `ManyBody`.

    >>> RiceMeleHubbard(hy=0.4, hz=0.3, u=0.2).scales().gap
    1.0
    """

    kind = "rice-mele-hubbard"
    default_solver = "itebd"
    mean_field_order = 4  # the quicker one under the paper's pulses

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

    def _hamiltonian(self) -> Hamiltonian:
        chain = {
            "lattice": [[1.0]],
            "orbitals": [[0.0], [SPACING]],
            "species": "electron",
            "particles": 2,
            "onsite": [-self.hz - self.u / 2, self.hz - self.u / 2],
            "hoppings": [
                {"from": 0, "to": 1, "cell": [0], "amplitude": (self.hy - self.hx) / 2},
                {"from": 1, "to": 0, "cell": [1], "amplitude": -(self.hx + self.hy) / 2},
            ],
            "terms": [
                {"strength": self.u, "operators": "Nu Nd", "orbitals": [j, j]} for j in (0, 1)
            ],
            "temperature": self.temperature,
        }
        general = ManyBody.from_table(chain).hamiltonian
        return replace(general, measure=2.0, constant=self.u / 2, sz=0.0)

    def scales(self) -> Scales:
        """Return the scales of the free bands, with the top raised by what a doublon costs."""
        weak, strong = sorted((abs(self.hx), abs(self.hy)))
        top = 2 * hypot(strong, self.hz) + abs(self.u)
        gap = 2 * hypot(weak, self.hz) or abs(self.u) / 10  # where bands touch, U opens it
        return Scales(
            gap, top, 0.0, min(gap / strong, 1 / SPACING), coupling=FieldCoupling.VECTOR_POTENTIAL
        )

    def mean_field_details(self, levels: Floats) -> dict[str, float]:
        """Return h̃z of each spin, as in the paper's Eq. (S64)."""
        up, down = (levels[2:] - levels[:2]).tolist()
        return {"hz_up": round(up / 2, 13), "hz_down": round(down / 2, 13)}
