from tests.mean_fields import HBN, hubbard
from tests.operator_models import with_pair_hopping

SMALL = {
    "onsite": [0.7, -0.7],
    "hoppings": [each | {"amplitude": -0.4} for each in HBN["hoppings"]],
}
SHEET = HBN | SMALL | {"coulomb": {"epsilon": 12.0, "r0": 40.0}}

CASES = {
    "excitons": (SHEET, {"kind": "hartree-fock", "nk": 6, "rk_order": 8}),
    "pair hopping": (with_pair_hopping(), {"kind": "hartree-fock", "nk": 4}),
    "superconductor": (
        hubbard(-1.8, 0.7, hopping=-0.5),
        {"kind": "hartree-fock", "nk": 8, "pairing": True},
    ),
}
