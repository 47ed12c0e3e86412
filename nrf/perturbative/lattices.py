"""The perturbative counterpart of a `bloch` run, on the run's own mesh."""

from collections.abc import Callable, Sequence

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.models.crystals import lattice_of
from nrf.perturbative.bands import bands_chi
from nrf.perturbative.subsets import broadening_of
from nrf.spec.lattices import Bloch
from nrf.spec.schema import Spec, settled


def lattice_reference(
    spec: Spec, omegas: Sequence[Floats], kind: str, progress: Callable[[float], object]
) -> Complexes:
    model, solver = spec.model, spec.solver
    assert isinstance(solver, Bloch)
    lattice, components = lattice_of(model), settled(spec.response.components)
    k, broadening = lattice.mesh(settled(solver.nk)), broadening_of(spec, kind, solver.gamma)

    def component(name: str) -> Complexes:
        directions = [model.field_letters.index(letter) for letter in name]
        return bands_chi(
            lattice,
            k,
            directions,
            omegas,
            broadening,
            lambda part: progress(part / len(components)),
        )

    return np.stack([component(name) for name in components])
