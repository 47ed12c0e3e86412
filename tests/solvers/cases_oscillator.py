from tests.helpers import OSCILLATOR

CASES = {
    "ode": (OSCILLATOR, {"precision": "float64"}),
    "ode-double-double": (OSCILLATOR, {"precision": "double-double"}),
}
