from tests.levels import random_levels

# Its frequencies are high enough for a step of order 7 to err above round-off.
CASES = {"lindblad": (random_levels(1, unit=3.0), {})}
