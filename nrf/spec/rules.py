"""What can be wrong between the sections of a spec, when each is valid alone."""

from collections.abc import Sequence
from math import prod

from nrf.spec import limits
from nrf.spec.axes import Axis, axis_size
from nrf.spec.messages import shown
from nrf.spec.method import Pulse, Pump, Response
from nrf.spec.systems import Model


def size_problems(axes: Sequence[Axis], response: Response, pump: Pump | None) -> list[str]:
    sizes = [axis_size(axis) for axis in axes]
    components = len(response.components or "x") * (pump.count if pump else 1)
    for count, limit, what in (
        (prod(sizes) * components, limits.POINTS, "points"),
        (prod(sizes[:-1]) * components, limits.ROWS, "combinations of all but the last frequency"),
    ):
        if count > limit:
            keys = " × ".join(f"response.omega{j} ({size:.6g})" for j, size in enumerate(sizes, 1))
            keys += f" × pump.delays ({pump.count:.6g})" if pump else ""
            return [
                f"{keys}: the grid is too large, with {count:.3g} {what} where the limit is "
                f'{limit:,}. Use fewer points, or tie axes as in omega2 = "omega1".'
            ]
    return []


def component_problems(model: Model, response: Response) -> list[str]:
    observables, fields = model.observable_letters, model.field_letters
    components = response.components or ()
    found = [
        f"response.components has {shown(name)}: at order {response.order} a component is one "
        f"observable ({', '.join(observables)}), then {response.order} field(s) "
        f'({", ".join(fields)}). Write it as in "{observables[0]}{fields[0] * response.order}".'
        for name in components
        if len(name) != response.order + 1
        or name[0] not in observables
        or not set(name[1:]) <= set(fields)
    ]
    if len(set(components)) < len(components):
        found.append(f"response.components = {shown(components)}: one is repeated. List each once.")
    return found


def envelope_problems(response: Response, pulse: Pulse) -> list[str]:
    if response.eta is not None and pulse.envelope not in (None, "exponential"):
        return [
            f'pulse.envelope = "{pulse.envelope}": response.eta = {response.eta} needs the '
            "exponential envelope. Remove one of the two keys."
        ]
    if response.eta is None and pulse.envelope == "exponential":
        return [
            'pulse.envelope = "exponential": its rate is response.eta, which is missing. Add it.'
        ]
    return []


def pump_problems(model: Model, pulse: Pulse, pump: Pump) -> list[str]:
    found = []
    if not pump.shares(letters := model.field_letters):
        found.append(
            f"pump.direction = {shown(pump.direction)}: the field's components are "
            f"{', '.join(letters)}. Give one of them, or a list with a number for each."
        )
    if pulse.difference == "tangent":
        found.append(
            'pulse.difference = "tangent": the tangent equations are taken about equilibrium, '
            "which [pump] leaves. Remove pulse.difference."
        )
    return found


def two_pulse_problems(
    response: Response, axes: Sequence[Axis], pulse: Pulse, pump: Pump | None
) -> list[str]:
    causes = {
        "it gives χ at order 2, and 2D spectra at order 3. Use the sweep for other orders": (
            response.order not in (2, 3)
        ),
        "it shifts traces in time, which a [pump] forbids. Use the sweep": pump is not None,
        'it takes finite differences. Remove pulse.difference = "tangent"': (
            pulse.difference == "tangent"
        ),
        "a 2D spectrum has two free axes. Give omega2 its own values": (
            response.order == 3 and any(isinstance(axis, str) for axis in axes)
        ),
        "a 2D spectrum has no test function. Remove pulse.envelope, tau_g and ramp": (
            response.order == 3 and bool(pulse.envelope or pulse.ramp)
        ),
    }
    return [
        f'response.protocol = "two-pulse": {cause}.' for cause, found in causes.items() if found
    ]
