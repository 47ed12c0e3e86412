"""The sizes past which a spec is refused before anything is allocated."""

ORDER = 99
DIFFERENCED_ORDER = 12
"""The highest order of finite differences, and of perturbation theory on a ring."""
TANGENT_PRODUCTS = 100_000
"""Terms in the product of two truncated series."""
POINTS = 20_000_000
"""Values in χ, over all components and axes."""
COMBINED = 4096
"""Cartesian components that sum to one component with circular or oblique polarisations."""
ROWS = 250_000
"""Combinations of the frequencies before the last, over all components."""
SCAN_POINTS = 10_000
EVOLUTIONS = 2_000_000
SAMPLES = 5_000_000
"""Samples in one trace."""
SCAN_SAMPLES = 10_000_000_000
"""Samples in all the traces of a two-pulse run."""
STEPS = 1_000_000_000
"""Solver steps in one evolution."""
SUBSTEPS = 100_000
"""Solver steps between two samples."""
K_POINTS = 2_000_000
SUMMED_K_POINTS = 1_000_000_000
"""Points in a mesh of `nrf formula`."""
RUNGS = 12
"""Amplitudes in `pulse.f0`."""
SPEC_BYTES = 16_000_000
