"""The spinless Rice–Mele chain at half filling: a preset of the tight-binding model."""

from nrf.models.lattice import Lattice
from nrf.models.tight_binding import tight_binding
from nrf.spec.hoppings import Hopping
from nrf.spec.lattices import RiceMele, TightBinding


def rice_mele(model: RiceMele) -> Lattice:
    """Return H(k) = −hx cos(k/2) τx − hy sin(k/2) τy − hz τz, with lattice constant 1."""
    inner, outer = (model.hy - model.hx) / 2, -(model.hx + model.hy) / 2
    # Not validated again, since the difference of two valid values may be too small to be one.
    chain = TightBinding.model_construct(
        kind="tight-binding",
        lattice=((1.0,),),
        orbitals=((0.0,), (0.5,)),
        onsite=(-model.hz, model.hz),
        hoppings=(
            Hopping.model_construct(source=0, to=1, cell=(0,), amplitude=(inner, 0.0)),
            Hopping.model_construct(source=1, to=0, cell=(1,), amplitude=(outer, 0.0)),
        ),
        filled_bands=1,
    )
    return tight_binding(chain)
