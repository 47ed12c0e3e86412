"""`chi.h5` and `perturbative.h5`: χ with its axes, laid out so that xarray opens it."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.errors import RunError
from nrf.runs.hdf5 import UNREADABLE, new_hdf5, open_hdf5
from nrf.spec.parse import parse
from nrf.spec.spec import Resolved

CONVENTIONS = (
    "Q(omega) = integral dt exp(+i omega t) Q(t). chi is summed over the permutations of its "
    "inputs, so Q = f^2 has chi = 2. A component lists the observable, then the field of omega1, "
    "omega2, ... Natural units of the model, hbar = q = 1. Lattices: H(k - A), J = -dH/dA, per "
    "cell volume. A. Ono, Phys. Rev. Lett. (2025), doi:10.1103/qsxr-c2pq."
)


@dataclass(repr=False, eq=False)
class Chi:
    """The values and labels of a response function. `nrf.Result` adds its methods."""

    chi: Complexes
    components: tuple[str, ...]
    axes: dict[str, Floats]
    warnings: tuple[str, ...]
    estimated_error: float | None
    _spec: Resolved


def write_labelled(
    file: h5py.File,
    name: str,
    values: Complexes | Floats,
    axes: Mapping[str, Floats | tuple[str, ...]],
) -> None:
    """Write an array with each of its axes as a dimension scale."""
    if np.iscomplexobj(values):
        file["complex"] = values.dtype  # netCDF reads a compound type only by name
    data = file.create_dataset(
        name, data=values, dtype=file["complex"] if np.iscomplexobj(values) else None
    )
    for position, (label, axis) in enumerate(axes.items()):
        if label not in file:
            file[label] = np.array(axis, h5py.string_dtype()) if isinstance(axis, tuple) else axis
            file[label].make_scale(label)
        data.dims[position].attach_scale(file[label])
        data.dims[position].label = label


def write_result(path: Path, result: Chi, **attributes: str) -> None:
    with new_hdf5(path, result._spec) as file:
        file.attrs.update(
            conventions=CONVENTIONS, warnings="\n".join(result.warnings), **attributes
        )
        write_labelled(file, "chi", result.chi, {"component": result.components, **result.axes})


def read_result(path: Path) -> tuple[Chi, dict[str, str]]:
    """Return the result in a file, and the file's text attributes."""
    try:
        with open_hdf5(path) as file:
            attributes = {key: value for key, value in file.attrs.items() if isinstance(value, str)}
            result = Chi(
                chi=file["chi"][()],
                components=tuple(file["component"].asstr()[()]),
                axes={dim.label: file[dim.label][()] for dim in list(file["chi"].dims)[1:]},
                warnings=tuple(attributes["warnings"].splitlines()),
                estimated_error=None,
                _spec=Resolved.of(parse(tomllib.loads(attributes["spec"]))),
            )
            return result, attributes
    except UNREADABLE:
        fix = "assemble" if path.name == "chi.h5" else "compare-perturbative"
        raise RunError(f"{path} is damaged. Write it again with `nrf {fix}`.") from None
