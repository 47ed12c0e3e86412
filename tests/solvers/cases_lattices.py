from tests.helpers import CHAIN

CASES = {
    "bloch": (CHAIN, {"nk": 70, "gamma": 0.1, "precision": "float64"}),
    "bloch-double-double": (CHAIN, {"nk": 70, "gamma": 0.1, "precision": "double-double"}),
}
