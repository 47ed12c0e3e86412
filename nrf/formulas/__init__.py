"""χ from frequency-domain perturbation theory: a second route that shares no code with solvers."""
