"""The intensity of a harmonic against the polarisation of the light, at normal incidence."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.tensors import canonical
from nrf.errors import SpecError
from nrf.report import cuts, panels
from nrf.report.units import Quantity
from nrf.runs.results import Chi
from nrf.spec.components import tensors_of

ANGLES = np.linspace(0, 2 * np.pi, 361)


def surface(normal: Sequence[float], axes: int) -> tuple[Floats, Floats]:
    """Return the directions of 0° and 90°. The first is as near x as can be, or else y."""
    unit = np.array(normal, float)
    if unit.shape != (3,) or not 0 < np.linalg.norm(unit) < np.inf:
        raise SpecError(f"normal = {list(normal)}: this is no direction. Give x, y and z.")
    unit /= np.linalg.norm(unit)
    start = np.eye(3)[int(abs(unit[0]) > 0.99)]
    first = start - (start @ unit) * unit
    plane = np.array([first, np.cross(unit, first)]) / np.linalg.norm(first)
    if np.abs(plane[:, axes:]).max(initial=0) > 1e-9:
        raise SpecError(
            f"normal = {list(normal)}: this model has only the components {', '.join('xyz'[:axes])}"
            ", so light cannot be polarised all round that normal. Use a sheet, with 0,0,1."
        )
    return plane[0, :axes], plane[1, :axes]


def pattern(result: Chi, values: Complexes, normal: Sequence[float]) -> Complexes:
    """Return the harmonic along and across the light's polarisation at each angle, as (2, angles).

    `values` are the result's components at one frequency. The point group gives the others.
    """
    spec, group, fix = result._spec, None, 'Run it with response.components = "all".'
    if spec.weights is not None:
        raise SpecError(f'kind = "polar": it needs Cartesian components of one orientation. {fix}')
    try:
        group = spec.model.point_group()
    except SpecError as error:  # without its files, the components have to be enough
        fix = f"The point group would tell more, but it needs the model's files: {error}"
    tensors, axes = tensors_of(spec, group), len(spec.letters[1])
    first, second = surface(normal, axes)
    along = np.outer(first, np.cos(ANGLES)) + np.outer(second, np.sin(ANGLES))
    across = np.outer(second, np.cos(ANGLES)) - np.outer(first, np.sin(ANGLES))
    sums = np.zeros((2, len(ANGLES), tensors.size))
    for a, *fields in product(range(axes), repeat=spec.response.order + 1):
        column = tensors.components.index(canonical((a, *fields), tensors.roles))
        sums[..., column] += np.array([along[a], across[a]]) * along[fields].prod(axis=0)
    if (weights := tensors.in_terms_of(spec.components, sums)) is None:
        raise SpecError(
            f'kind = "polar": {", ".join(result.components)} do not determine the harmonic at '
            f"every angle. {fix}"
        )
    if np.abs(weights).max() < 0.02:
        raise SpecError(
            f"normal = {list(normal)}: symmetry forbids this harmonic at normal incidence on that "
            "surface. Choose another, as in --normal 1,1,1."
        )
    return np.asarray(weights @ values)


def polar_figure(
    title: str, result: Chi, quantity: Quantity, at: Mapping[str, float], normal: Sequence[float]
) -> tuple[str, Figure]:
    grid, spec = result._spec.grid, result._spec
    is_harmonic = 1 < grid.order <= 7 and len(set(grid.ties)) == 1 and "delay" not in result.axes
    if not (is_harmonic and spec.model.units()):
        raise SpecError(
            'kind = "polar": it shows a harmonic of a lattice, up to the seventh and with no pump. '
            'Tie each frequency to the first, as in omega2 = "omega1".'
        )
    values = np.nan_to_num(quantity.of(result).chi)
    place = cuts.slice_point(grid, np.abs(values).max(axis=0) + 0j, at)["omega1"]
    found, omega = pattern(result, values[:, place], normal), grid.values(0)[place]
    frequency = (
        f"{quantity.frequency[0]}ω = {omega:.4g} {quantity.frequency[1]}"
        if quantity.units == "si"
        else f"ω = {omega:.4g}"
    )
    frequency = panels.off_axis(frequency, spec.response.eta or 0.0)
    start = ", ".join(f"{x:.2g}" for x in surface(normal, len(spec.letters[1]))[0] + 0.0)
    title += " of χ" * (title.endswith("of the peak") and not quantity.is_plain)
    title += f"\n{frequency}; normal ({', '.join(f'{x:g}' for x in normal)}); 0° along ({start})"
    figure, (panel,) = panels.new_figure(1, title=title, projection="polar")
    figure.set_figheight(5.6)
    intensities = np.abs(found / (peak(found) or 1.0)) ** 2
    for intensity, label in zip(intensities, ("parallel", "crossed"), strict=True):
        panel.plot(ANGLES, intensity, label=label)
    symbol = panels.chi_label(grid, r"\rm eff", "ω" + ", ω" * (grid.order - 1), quantity.name)
    unit = panels.with_unit(f"{peak(found):.3g}", quantity.unit)
    panel.set(xlabel=f"intensity, with 1 at |{symbol}| = {unit}", yticks=[0.5, 1])
    figure.legend(loc="outside lower center", ncols=2, title="analyser")
    return f"{quantity.file_prefix}polar", figure
