"""The perturbative counterpart of a run."""

from collections.abc import Callable, Sequence

from nrf.core.arrays import Complexes, Floats
from nrf.errors import SpecError
from nrf.perturbative.lattices import lattice_reference
from nrf.perturbative.oscillator import oscillator_chi
from nrf.perturbative.rings import ring_reference
from nrf.perturbative.subsets import broadening_of
from nrf.spec.oscillator import Oscillator
from nrf.spec.schema import Spec


def reference_chi(
    spec: Spec,
    omegas: Sequence[Floats],
    kind: str,
    progress: Callable[[float], object] = lambda fraction: None,
) -> Complexes:
    """Return χ̄ with shape (components, *grid), in the broadening convention `kind`."""
    if isinstance(spec.model, Oscillator):
        return oscillator_chi(spec.model, omegas, broadening_of(spec, kind, spec.model.gamma))[None]
    if spec.solver.kind == "bloch":
        return lattice_reference(spec, omegas, kind, progress)
    if spec.solver.kind == "exact":
        return ring_reference(spec, omegas, kind, progress)
    raise SpecError(
        f'solver.kind = "{spec.solver.kind}": nrf has no perturbative formula for this system. '
        "`nrf check` estimates the error without one."
    )
