"""What a spec asks of perturbation theory."""

from nrf.core.formula import Broadening, Formula, Query
from nrf.errors import SpecError
from nrf.spec.spec import Spec


def formula_query(spec: Spec, kind: str = "exact") -> tuple[Formula, Query]:
    """Return a system's formula and the query, in a broadening convention; or refuse the spec."""
    order = spec.response.order
    eta = spec.response.eta or 0.0
    rate = spec.window.rate or 0.0
    formula = spec.solver.formula(spec.model)
    if not formula:
        raise SpecError(
            f'solver.kind = "{spec.solver.kind}": nrf has no perturbative formula for this system. '
            "`nrf run` and `nrf check` need none."
        )
    if order > formula.highest_order:
        raise SpecError(
            f"response.order = {order}: perturbation theory for this model stops at order "
            f"{formula.highest_order}. `nrf run` and `nrf check` do not need it."
        )
    if not (formula.damping or eta or (rate and order == 1)):
        raise undamped(spec)
    broadening = Broadening(kind, formula.damping, eta, rate)
    omegas = spec.grid.frequencies()
    if spec.weights is not None:
        formula = formula.combined(spec.weights)
    return formula, Query(spec.components, omegas, broadening, spec.response.tolerance)


def undamped(spec: Spec) -> SpecError:
    if spec.window.kind:
        return SpecError(
            f'window.kind = "{spec.window.kind}": with no damping, this χ is broadened by its '
            "window, which perturbation theory has no counterpart for. Use response.eta instead."
        )
    return SpecError(
        "response.eta is missing: with no damping, χ has poles at real frequencies. Give it, to "
        "evaluate χ at ω + iη; or give the system a damping rate."
    )
