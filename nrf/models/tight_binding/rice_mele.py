"""The spinless Rice–Mele chain at half filling."""

from nrf.core.values import LARGEST, Number
from nrf.models.hoppings import Hopping
from nrf.models.tight_binding.lattice import Lattice
from nrf.models.tight_binding.model import TightBinding, TightBindingPreset


class RiceMele(TightBindingPreset):
    """The paper's chain, H(k) = −hx cos(k/2) τx − hy sin(k/2) τy − hz τz, with lattice constant 1.

    Args:
        hx: twice the mean hopping.
        hy: twice its alternation from bond to bond.
        hz: the staggered potential.

    >>> round(RiceMele(hy=0.4, hz=0.3).bands.survey.gap, 6)
    1.0
    """

    kind = "rice-mele"

    hx: Number = 1.0
    hy: Number
    hz: Number

    def problems(self) -> list[str]:
        values = f"model.hx = {self.hx}, model.hy = {self.hy}, model.hz = {self.hz}"
        if self.hx == self.hy == 0:
            return [f"{values}: with no hopping there is no current. Make hx or hy nonzero."]
        if self.hz == 0 and 0 in (self.hx, self.hy):
            return [
                f"{values}: the chain has no gap, so its ground state is undefined where the "
                "bands touch. Make hz nonzero, or both hx and hy."
            ]
        return []

    def tight_binding(self) -> TightBinding:
        # The difference of two valid values may be too small to be one.
        sums = (self.hy - self.hx) / 2, -(self.hx + self.hy) / 2
        inner, outer = (amplitude * (abs(amplitude) >= 1 / LARGEST) for amplitude in sums)
        return TightBinding(
            lattice=((1.0,),),
            orbitals=((0.0,), (0.5,)),
            onsite=(-self.hz, self.hz),
            hoppings=(
                Hopping(source=0, to=1, cell=(0,), amplitude=(inner, 0.0)),
                Hopping(source=1, to=0, cell=(1,), amplitude=(outer, 0.0)),
            ),
            filled_bands=1,
        )

    def _lattice(self) -> Lattice:
        return self.tight_binding()._lattice()  # `problems` has seen to the gap
