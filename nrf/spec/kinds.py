"""Every `model.kind` and `solver.kind`, with the class of its section."""

from nrf.spec import chains, custom, lattices, oscillator

MODELS = lattices.MODELS | oscillator.MODELS | chains.MODELS | custom.MODELS
SOLVERS = lattices.SOLVERS | oscillator.SOLVERS | chains.SOLVERS | custom.SOLVERS
