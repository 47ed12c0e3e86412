"""What a converted table holds, in words: its unit, the charge, and every factor."""

from collections.abc import Iterator

from nrf.report.units import Quantity
from nrf.runs.results import Chi


def description(quantity: Quantity, result: Chi) -> Iterator[str]:
    """Yield the unit, the charge and every factor, in plain ASCII lines."""
    n, current, si = quantity.order, quantity.current, quantity.units == "si"
    per = "site" if current.sites and quantity.name == "chi" else f"cell {current.measure}"
    whose = f"per {per}" if current.dimension else "of the whole system"
    yield f"quantity: {quantity.name} of order {n}; {whose}"
    if si:
        taken = "is" if current.in_ev else "is taken to be"
        unit = f"in {quantity.unit}" if quantity.unit else "are pure numbers"
        prefix, frequency = quantity.frequency
        yield f"units: SI; re and im {unit}; omega is {'hbar*omega ' * bool(prefix)}in {frequency}"
        yield (
            f"the model is in {current.system} units"
            if current.system
            else f"the model {taken} in eV and Angstrom"
        )
    elif current.system:
        yield f"units: the model's own ({current.system}) with epsilon0 = 1; omega is angular"
    else:
        yield "units: natural; hbar = |q| = epsilon0 = 1 and omega is angular"
    carriers = "q = -e (electrons)" if quantity.charge < 0 else "q = +e"
    other = "q = +e (--charge 1)" if quantity.charge < 0 else "electrons (--charge -1)"
    if not current.system:
        yield f"charge: {carriers}; for {other} the even orders have the opposite sign"
    if current.spin_factor:
        yield f"spin factor: {current.spin_factor:g} (included)"
    yield from _formulas(quantity)
    if quantity.name == "d" and result._spec.weights is None:
        names = (f"{name} = d{_voigt(name)}" for name in result.components)
        yield f"contracted indices: {'; '.join(names)}"
    if quantity.name != "chi" and "drude" in result._parts:
        yield "the Drude term of the finite mesh is taken off chi first"
    if (
        quantity.name != "chi"
        and "error" not in result._parts
        and (gain := quantity.error_gain(result))
    ):
        yield (
            f"accuracy: an error of chi relative to its peak grows by a factor of up to "
            f"{gain:.3g} relative to the peak here; most where the frequencies are lowest"
        )


def _formulas(quantity: Quantity) -> Iterator[str]:
    n, z = quantity.order, [f"z{j + 1}" for j in range(quantity.order)]
    current = quantity.current
    factor = f"{quantity.scale * quantity.charge ** (n + 1):.7g} * chi"
    if quantity.name == "chi":
        field = "vector potential" if current.field == "A" else "electric field"
        observable = current.normalisation.partition(" per ")[0]
        yield f"factor: value = {factor} of chi.h5; {observable} per {field}^{n}"
        return
    divisor = f"{n}!" + "".join(f" (i {each})" for each in z * (current.field == "A"))
    total = f" (-i ({'+'.join(z)}))"
    factor += total * (current.is_polarisation and not quantity.is_polarisation)
    response = "j = value"
    if quantity.is_polarisation:
        divisor += total * (not current.is_polarisation)
        response = f"P = {'2 * ' * (quantity.name == 'd')}epsilon0 * value"
    elif quantity.name == "shift":
        factor += " (its part that is odd in the linewidth)"
    elif quantity.name == "injection":
        factor += " (its part that is even in the linewidth) * (2 eta + gamma)"
        response = "dj/dt = value"
    yield (
        f"factor: value = {factor} / ({divisor}); chi is that of chi.h5 and z is omega plus i "
        "times its imaginary part"
    )
    dc = "; so a dc part has 2 * value(w; -w) E(w) E(-w)" * (n == 2)
    yield (
        f"definition: {response} * {' '.join(f'E({each})' for each in z)} summed over all "
        f"ordered choices of frequencies in E(t) = sum of E(z) exp(-i z t){dc}"
    )


def _voigt(component: str) -> str:
    pair = "".join(sorted(component[1:]))
    return f"{'xyz'.find(component[0]) + 1}{['xx', 'yy', 'zz', 'yz', 'xz', 'xy'].index(pair) + 1}"
