"""`zone`: where in the Brillouin zone a crystal's χ comes from."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nrf.computations.console import report_conversion
from nrf.core.messages import choice
from nrf.core.progress import progress
from nrf.errors import SpecError
from nrf.pipeline.load import load
from nrf.pipeline.plot import FORMATS, save_figures
from nrf.pipeline.result import Result
from nrf.report.chi_figures import caption
from nrf.report.cuts import slice_point
from nrf.report.units import Quantity
from nrf.report.zone_figures import zone_figures
from nrf.runs.folder import AnyPath, RunFolder
from nrf.runs.results import Zone, write_zone
from nrf.spec.parse import amended
from nrf.spec.query import formula_query
from nrf.spec.spec import Spec


def zone(
    run: AnyPath | None = None,
    *,
    at: Mapping[str, float] | None = None,
    quantity: str = "chi",
    units: str = "natural",
    charge: int | None = None,
    format: str | None = "png",
) -> Zone:
    """Resolve the formula's χ by k point at one frequency, write it to `zone.h5`, and draw it.

    Args:
        run: a run folder of independent electrons, or its spec; by default the latest.
        at: the frequency, as {"omega1": 0.5}. An axis that is left out is at the peak.
        quantity, units, charge: as for `Result.convert`.
        format: "png" or "pdf"; None for no figure.

    >>> spec = {"model": nrf.models.RiceMele(hy=0.5, hz=0.1)}
    >>> run = nrf.formula(spec | {"response": {"order": 1, "omega1": 1.5, "eta": 0.2}}, out="run")
    >>> found = nrf.zone(run, format=None)
    >>> bool(np.isclose(found.values.mean(), run.chi.item()))
    True
    """
    format = format and choice("format", format, FORMATS)
    folder = RunFolder.find(run)
    result = load(folder.path)
    converted = result.convert(quantity, units, charge)
    report_conversion(converted, result)
    spec = _at_one_frequency(converted, at or {})
    found = _resolved(result, spec, Quantity(spec, quantity, units, charge))
    write_zone(folder.zone, spec, found)
    figures = zone_figures(found, spec, caption(folder.path.resolve().name, converted))
    drawn = save_figures(folder, folder.chi, result._spec, figures, format) if format else []
    return replace(found, files=[folder.zone, *drawn])


def _at_one_frequency(result: Result, at: Mapping[str, float]) -> Spec:
    if "delay" in result.axes:
        raise SpecError(
            "[pump]: perturbation theory resolves only the χ of equilibrium by k point."
        )
    grid = result._spec.grid
    point = slice_point(grid, np.abs(result.chi).max(axis=0), at)
    return amended(
        result._spec, {f"response.{a}": float(grid.axes[a][point[a]]) for a in grid.axes}
    )


def _resolved(result: Result, spec: Spec, quantity: Quantity) -> Zone:
    formula, query = formula_query(spec)
    if not formula.by_k_point:
        raise SpecError(
            f'solver.kind = "{spec.solver.kind}": only the χ of independent electrons is a sum '
            'over k points. Use a run of "bloch".'
        )
    factor = complex(quantity.factor.ravel()[0])
    if np.isnan(factor):
        raise SpecError(
            f'quantity = "{quantity.name}": at this frequency it would divide by zero. Choose '
            "another with --at."
        )
    with progress("k points", 1) as advance:
        resolved = formula.by_k_point(query, advance)
    parts = dict(resolved.parts)
    chi = parts.pop("chi")
    if not formula.keeps_drude:
        chi = chi - parts.pop("drude", 0.0)
    return Zone(
        components=result.components,
        values=factor * quantity.part(replace(result, chi=chi, _parts=parts)),
        reciprocal=resolved.reciprocal,
        frequencies=tuple(float(each.item()) for each in spec.grid.frequencies()),
        quantity=quantity.name,
        unit=quantity.unit,
        files=[],
    )
