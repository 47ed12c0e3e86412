"""The sizes past which a spec is refused before anything is allocated."""

ORDER = 12
POINTS = 20_000_000
"""Values in χ, over all components and axes."""
ROWS = 250_000
"""Combinations of the frequencies before the last, over all components."""
EVOLUTIONS = 2_000_000
SAMPLES = 5_000_000
"""Samples in one trace."""
STEPS = 1_000_000_000
"""Solver steps in one evolution."""
SUBSTEPS = 100_000
"""Solver steps between two samples."""
K_POINTS = 2_000_000
RUNGS = 12
SPEC_BYTES = 16_000_000
