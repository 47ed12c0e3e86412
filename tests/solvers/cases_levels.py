from tests.levels import random_levels, with_a_bath

# Its frequencies are high enough for a step of order 7 to err above round-off.
_LEVELS = random_levels(1, unit=3.0)
CASES = {
    "lindblad": (_LEVELS, {}),
    "redfield": (with_a_bath(_LEVELS), {"kind": "redfield"}),
    "heom": (with_a_bath(_LEVELS), {"depth": 2, "terms": 0}),
}
