"""The keys of `tight-binding`, read from the models of PythTB and TBmodels. Neither is imported."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from nrf.core.arrays import Complexes, adjoint
from nrf.core.section import Table
from nrf.errors import SpecError

_Block: TypeAlias = tuple[Any, int, int, Any]
"""A cell, two orbitals, and ⟨first, 0|H|second, cell⟩ over their spins."""


def has_spins(model: Any) -> bool:
    """Whether each orbital of a PythTB model has a matrix over the spins."""
    onsite = model.onsite if hasattr(model, "lat_vecs") else model._site_energies
    return np.ndim(onsite[0]) > 0


def pythtb_keys(model: Any) -> Table:
    """Return those of a `TBModel`, or of a `tb_model` of PythTB 1, which has only private names."""
    if hasattr(model, "lat_vecs"):
        if model.parameters:
            raise SpecError(
                "this PythTB model has parameters with no value. Give them, by its set_parameters."
            )
        geometry = model.lat_vecs, model.orb_vecs, model.periodic_dirs
        onsite = model.onsite
        hoppings = [
            (
                each.get("lattice_vector", 0),
                each["from_orbital"],
                each["to_orbital"],
                each["amplitude"],
            )
            for each in model.hoppings
        ]
    elif hasattr(model, "_lat"):
        geometry = model._lat, model._orb, model._per
        onsite = model._site_energies
        hoppings = [(cell[0] if cell else 0, m, n, t) for t, m, n, *cell in model._hoppings]
    else:
        raise _no_model(model, "PythTB")
    vectors, positions, periodic = geometry
    is_periodic = np.isin(range(len(vectors)), periodic)
    blocks = [(cell * is_periodic, m, n, amplitude) for cell, m, n, amplitude in hoppings]
    blocks += [(0 * is_periodic, m, m, energy / 2) for m, energy in enumerate(onsite)]
    spins = len(np.atleast_1d(onsite[0]))
    return _keys(vectors, np.repeat(positions, spins, axis=0), _by_cell(blocks, len(onsite), spins))


def tbmodels_keys(model: Any) -> Table:
    """Return those of a `tbmodels.Model`, whose H is the sum of its `hop` and their conjugates."""
    if not hasattr(model, "hop"):
        raise _no_model(model, "TBmodels")
    if model.uc is None:
        raise SpecError(
            "this TBmodels model has no unit cell, and a current needs one. Set its uc."
        )
    halves = {
        tuple(cell): np.asarray(each.toarray() if hasattr(each, "toarray") else each)
        for cell, each in model.hop.items()
    }
    return _keys(model.uc, model.pos, halves)


def _no_model(model: Any, package: str) -> SpecError:
    return SpecError(f"a {type(model).__name__} is no model of {package}. Give one of its models.")


def _by_cell(blocks: Iterable[_Block], orbitals: int, spins: int) -> dict[Any, Complexes]:
    found = defaultdict[Any, Complexes](lambda: np.zeros((orbitals * spins,) * 2, complex))
    for cell, m, n, amplitude in blocks:
        place = slice(m * spins, (m + 1) * spins), slice(n * spins, (n + 1) * spins)
        found[tuple(map(int, cell))][place] += amplitude
    return found


def _keys(vectors: Any, positions: Any, halves: dict[Any, Complexes]) -> Table:
    """Return the keys of H = Σ halves + h.c., with each bond once."""
    home = (0,) * len(vectors)
    whole = defaultdict[Any, Complexes](lambda: np.zeros((len(positions),) * 2, complex))
    for cell, matrix in halves.items():
        whole[cell] += matrix
        whole[tuple(-step for step in cell)] += adjoint(matrix)
    onsite = whole[home].diagonal().real
    whole[home] = np.triu(whole[home], 1)
    hoppings = [
        each for cell in sorted(whole) if cell >= home for each in _hoppings(cell, whole[cell])
    ]
    return {"lattice": vectors, "orbitals": positions, "onsite": onsite, "hoppings": hoppings}


def _hoppings(cell: Any, matrix: Complexes) -> Iterator[Table]:
    for m, n in np.argwhere(matrix).tolist():
        yield {"from": m, "to": n, "cell": list(map(int, cell)), "amplitude": complex(matrix[m, n])}
