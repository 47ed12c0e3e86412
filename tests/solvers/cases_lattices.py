from tests.crystals import OBLIQUE, honeycomb, metal
from tests.helpers import CHAIN

_SHEET = {"nk": [5, 4], "gamma": 0.1, "precision": "float64"}

CASES = {
    "bloch": (CHAIN, {"nk": 70, "gamma": 0.1, "precision": "float64"}),
    "bloch-double-double": (CHAIN, {"nk": 70, "gamma": 0.1, "precision": "double-double"}),
    "bloch-haldane": (honeycomb(0.2, -0.4, 0.05 + 0.1j, 1.0), _SHEET),
    "bloch-many-bands": (OBLIQUE, _SHEET | {"expansion": 4}),
    "bloch-direct": (metal(OBLIQUE, 0.7, 0.2), _SHEET | {"expansion": "none"}),
}
