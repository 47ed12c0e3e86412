"""Seeded specs that are valid but unusual, each with its right value.

Nothing here asks nrf for a default, so a seed means the same spec whatever nrf derives. Damping is
generous and grids are short, to keep a run near a tenth of a second.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import hypot, log10, pi
from pathlib import Path
from random import Random

import numpy as np

from nrf.models import Equation, EquationModel
from tests import crystals, levels, many_body
from tests.accuracy import references, unusual_solvers
from tests.accuracy.unusual_solvers import SYSTEMS
from tests.helpers import make_spec, span


@dataclass
class Case:
    label: str
    spec: dict
    reference: Callable[[], np.ndarray]
    """In the shape of `Result.chi` or `Spectra.spectrum`; exactly 0 where a symmetry says so."""
    write_files: Callable[[Path], object] | None = None

    @property
    def gives_spectra(self):
        response = self.spec["response"]
        return response["order"] == 3 and "protocol" in response

    def spec_in(self, folder):
        """Write the files that the model reads, if any, and return tables that lead to them."""
        if not self.write_files:
            return self.spec
        self.write_files(folder)
        file = Path(folder, self.spec["model"]["file"]).absolute()
        return self.spec | {"model": self.spec["model"] | {"file": str(file)}}


class UnusualEquation(EquationModel):
    kind = "unusual-equation"

    system: str
    g: float
    unit: float

    def equation(self):
        slope, size, _ = SYSTEMS[self.system]
        return Equation([0.0] * size, lambda y, f: [self.unit * x for x in slope(y, f, self.g)])


class Dice(Random):
    def chance(self, probability):
        return self.random() < probability

    def pick(self, weights):
        return self.choices(list(weights), list(weights.values()))[0]

    def between(self, low, high):
        return round(self.uniform(low, high), 3)

    def size(self, low, high):
        """Return a number of three digits, evenly spread in its logarithm."""
        return _short(10 ** self.uniform(log10(low), log10(high)))

    def sign(self):
        return self.choice((-1, 1))


def _short(value):
    return float(f"{value:.3g}")


@dataclass
class System:
    """A model, with what is needed to draw a spec for it. Frequencies are in the spec's units."""

    name: str
    model: dict
    solver: dict
    chi: Callable  # of a component and the complex frequencies
    gap: float
    top: float
    decay: float
    field: float  # at which it stops being linear
    orders: dict
    letters: str = "x"
    cheap: bool = False  # enough for many lines, far frequencies and two pulses
    tangents: bool = True
    meshed: bool = False
    tightest: float = 1e-5
    drifts: bool = False  # so that χ has a pole where frequencies add up to zero
    pumped: Callable | None = None  # of the pump, tau_f and the frequencies
    spectra: Callable | None = None  # of a component, ω_τ and ω_t
    three_pulses: Callable | None = None  # of a component, the waiting times, ω_τ and ω_t
    write_files: Callable | None = None


_ALL_ORDERS = {1: 15, 2: 45, 3: 30, 4: 6, 5: 4}
_LOW_ORDERS = {1: 30, 2: 50, 3: 20}


def _oscillator(dice, unit):
    name, g = dice.pick(
        {
            ("oscillator", dice.size(0.08, 0.7)): 60,
            ("undamped oscillator", 0.0): 12,
            ("critical oscillator", dice.choice((1.0, 1.0, 0.98, 1.03))): 14,
            ("overdamped oscillator", dice.size(1.3, 4)): 14,
        }
    )
    length = dice.size(1e-2, 1e2) if dice.chance(0.3) else 1.0
    a = _short(dice.sign() * dice.between(0.1, 1) * unit**2 / length) * dice.chance(0.9)
    b = _short(dice.sign() * dice.between(0.1, 1) * (unit / length) ** 2)
    b, gamma = b * (not a or dice.chance(0.7)), g * unit
    top = unit * (g + (g * g - 1) ** 0.5 if g > 1 else 1)
    decay = unit**2 / top if g > 1 else gamma

    def slope(y, f):  # the second element is the velocity over ω0
        force = f[0] - y[0] * (unit**2 + y[0] * (a + b * y[0]))
        return unit * y[1], force * (1 / unit) - 2 * gamma * y[1]

    return System(
        name,
        {"kind": "oscillator", "omega0": unit, "gamma": gamma, "a": a, "b": b},
        {},
        partial(references.harmonic_balance, slope, 2),
        unit**2 / top,
        top,
        decay,
        unit**2 * length * min(max(g, 0.2), 1),
        _ALL_ORDERS,
        cheap=True,
        pumped=lambda pump, tau_f, z: references.pumped_chi1(
            lambda y, f: slope(y, [f]), [0.0, 0.0], lambda y, f: y[0], pump, tau_f, decay, z
        ),
        spectra=lambda _, *z: references.oscillator_kick_spectra(unit, gamma, a, b, *z),
    )


def _rice_mele(dice, unit):
    small = dice.chance(0.2)
    hy = dice.sign() * (dice.size(0.03, 0.12) if small else dice.between(0.2, 1.4))
    hz = dice.sign() * (dice.size(0.01, 0.08) if small else dice.between(0.05, 0.7))
    hx, hy, hz = unit, hy * unit, hz * unit * dice.chance(0.92)
    gamma = dice.size(0.15, 0.8) * unit * dice.chance(0.8)
    gap, top = (2 * hypot(h, hz) for h in sorted((hx, abs(hy))))
    return System(
        "small-gap rice-mele" if small else "rice-mele",
        {"kind": "rice-mele", "hx": hx, "hy": hy, "hz": hz},
        {"gamma": gamma},
        partial(references.bands_chi, references.rice_mele(hx, hy, hz), gamma),
        gap,
        top,
        gamma,
        min(gap / top, 0.5),
        _LOW_ORDERS if small else _ALL_ORDERS,
        cheap=True,
        meshed=True,
        pumped=None if small else partial(references.pumped_rice_mele_chi1, hx, hy, hz, gamma),
    )


def _random_crystal(dice, dimension, bands, hopping_axes):
    """Return an insulator with no symmetry, and with numbers that six decimals hold exactly."""

    def amplitude(size):
        return complex(dice.between(-size, size), dice.between(-size, size))

    cells = np.eye(dimension, dtype=int)[:hopping_axes].tolist()
    pairs = [(m, n) for m in range(bands) for n in range(bands)]
    size = 0.6 / bands / hopping_axes
    hoppings = [crystals.hop(m, n, [0] * dimension, amplitude(0.3)) for m, n in pairs if m < n]
    hoppings += [crystals.hop(m, n, cell, amplitude(size)) for cell in cells for m, n in pairs]
    axes = range(dimension)
    return crystals.tight_binding(
        [[(i == j) + dice.between(-0.2, 0.2) for j in axes] for i in axes],
        [[dice.between(0, 1) for _ in axes] for _ in range(bands)],
        [dice.between(0.8, 1.2) * (1 if band else -1) for band in range(bands)],
        hoppings,
    )


def _crystal(name, model, dice, unit, sheet):
    hoppings = [h | {"amplitude": [unit * x for x in h["amplitude"]]} for h in model["hoppings"]]
    model = model | {"onsite": [unit * x for x in model["onsite"]], "hoppings": hoppings}
    gamma = dice.size(0.5 if sheet else 0.25, 1.0) * unit * dice.chance(0.8)
    return System(
        name,
        model,
        {"gamma": gamma},
        partial(references.bands_chi, model, gamma),
        1.3 * unit,
        3 * unit,
        gamma,
        0.4,
        {1: 50, 2: 45, 3: 5} if sheet else _LOW_ORDERS,
        "xy"[: len(model["lattice"])],
        meshed=True,
        tightest=1e-4 if sheet else 1e-5,
    )


def _tight_binding(dice, unit):
    shape = dice.pick({"chain": 65, "sheet": 15, "honeycomb": 20})
    if shape == "honeycomb":
        second = dice.choice((0, 0.05j))
        model = crystals.honeycomb(dice.between(0.5, 0.9), -0.45, second, constant=1.0)
    elif shape == "sheet":
        model = _random_crystal(dice, 2, 2, 2)
    else:
        model = _random_crystal(dice, 1, dice.pick({1: 1, 2: 5, 3: 3}), 1)
    if len(model["orbitals"]) == 1 or dice.chance(0.3):
        level = model["onsite"][0] + dice.between(-0.2, 0.2)
        temperature = dice.size(0.04 if shape == "chain" else 0.15, 0.3)
        shape, model = f"metal {shape}", crystals.metal(model, level * unit, temperature * unit)
    if dice.chance(0.2):
        model["spin_factor"] = 2
    return _crystal(f"tight-binding {shape}", model, dice, unit, "chain" not in shape)


def _wannier90(dice, _):
    sheet = dice.chance(0.3)  # or else chains side by side, which still have two components
    model = _random_crystal(dice, 2, 2 if sheet else dice.choice((2, 3)), 1 + sheet)
    system = _crystal("wannier90 sheet" if sheet else "wannier90 chains", model, dice, 1.0, sheet)
    file = dice.choice(("case_tb.dat", "case_hr.dat"))
    system.model = crystals.wannier(file, dimension=2, position="centres")
    system.write_files = partial(crystals.write_wannier, model=model)
    return system


def _ring(name, model, sites, unit, **more):
    """Return the system of a ring, or None if its ground state is all but degenerate."""
    energies = np.linalg.eigvalsh(references.ring_hamiltonian(model, sites)(()))
    if (gap := float(energies[1] - energies[0])) < 0.15 * unit:
        return None
    solver, chi = {"kind": "exact", "sites": sites}, partial(references.ring_chi, model, sites)
    return System(name, model, solver, chi, gap, gap + 1.5 * unit, 0.0, orders=_LOW_ORDERS, **more)


def _spin_ring(dice, unit):
    spin, sites = dice.pick({(0.5, 2): 4, (0.5, 3): 2, (0.5, 4): 3, (1, 2): 1})
    coupling = [dice.between(-0.6, 0.6) * unit * dice.chance(0.7) for _ in range(3)]
    tilt = dice.chance(0.7)
    field = [dice.between(-0.5, 0.5) * unit * tilt for _ in range(2)]
    field.append(dice.between(0.5, 1.2) * unit)
    model = {"kind": "spin-chain", "spin": spin, "coupling": coupling, "field": field}
    spectra = partial(references.ring_kick_spectra, model, sites) if sites == 2 else None
    more = {"field": 0.5 * unit, "letters": "xyz", "spectra": spectra}
    return _ring(f"ring of {sites} spins", model, sites, unit, **more) or _spin_ring(dice, unit)


def _many_body(dice, unit):
    """Half are so large that their reduction leaves out states."""
    model, cells, _ = many_body.random_model(dice.getrandbits(32))
    if dice.chance(0.5):
        terms = many_body.zeeman([dice.between(-0.5, 0.5) for _ in range(3)], 5)
        for j in range(5):
            strengths = [dice.between(-1, 1) for _ in range(3)]
            terms += many_body.exchange(strengths, [j, (j + 1) % 5], 0, j // 4)
        model, cells = many_body.chain("spin-1/2", np.arange(5) / 5, terms=terms), [2]
    reference = many_body.Reference(model, cells)
    letters = reference.letters[
        : len(cells) if model.get("hoppings") and "couplings" not in model else 3
    ]

    def chi(component, *z):
        found = reference.chi(component, 0.0, *z)
        return found * (np.abs(found).max() > 1e-12)

    name = f"many-body of {len(reference.kept)} states" + ", warm" * ("temperature" in model)
    solver = {"kind": "exact", "cells": cells}
    return System(name, model, solver, chi, 0.5, 2.0, 0.0, 0.3, _LOW_ORDERS, letters)


def _levels(dice, unit):
    width = dice.pick({dice.size(0.15, 1.5): 6, dice.size(1e-6, 1e-2): 3})
    model = levels.random_levels(dice.getrandbits(32), dice.randint(2, 4), "xy", width, unit)
    rates = np.linalg.eigvals(levels.generator_of(model))
    decay, top = -np.sort(rates.real)[-2], np.abs(rates).max()
    if dice.chance(0.15):
        decay, model = 0.0, {key: value for key, value in model.items() if key != "jumps"}
        model |= {"temperature": unit * dice.size(0.2, 3)} if dice.chance(0.5) else {}
    more = {"letters": "xy", "three_pulses": partial(levels.three_pulse, model)}
    name, orders = "sharp levels" if width < 0.1 else "levels", _LOW_ORDERS | {4: 5}
    return System(
        name, model, {}, partial(levels.chi, model), unit, top, decay, unit, orders, **more
    )


def _hubbard(dice, unit, u):
    hy, hz = dice.sign() * dice.between(0.35, 0.8), dice.sign() * dice.between(0.1, 0.5)
    return {
        "kind": "rice-mele-hubbard",
        "hx": unit,
        "hy": hy * unit,
        "hz": hz * unit,
        "u": u * unit,
    }


def _hubbard_ring(dice, unit):
    model, sites = _hubbard(dice, unit, dice.between(-1, 3)), dice.choice((2, 4, 4))
    found = _ring(f"ring of {sites} Hubbard sites", model, sites, unit, field=0.5)
    return found or _hubbard_ring(dice, unit)


def _hartree_fock(dice, unit):
    # At |U| < 1 these chains have a single self-consistent state, which is not magnetic.
    model = _hubbard(dice, unit, dice.sign() * dice.between(0.1, 0.9))
    follows = dice.chance(0.75)
    return System(
        "hartree-fock",
        model,
        {"kind": "hartree-fock", "self_consistent": follows},
        lambda _, *z, **more: references.hartree_fock_chi(
            model, *z, self_consistent=follows, **more
        ),
        2 * hypot(model["hy"], model["hz"]),
        2 * hypot(unit, model["hz"]),
        0.0,
        0.5,
        _LOW_ORDERS,
        meshed=True,
    )


def _ising(dice, unit):
    j, h = dice.sign() * dice.between(0.4, 1.0) * unit, dice.between(1.0, 2.0) * unit
    return System(
        "itebd ising",
        {"kind": "spin-chain", "coupling": [j, 0.0, 0.0], "field": [0.0, 0.0, h]},
        {"kind": "itebd", "bond_dim": dice.choice((6, 8, 12))},
        lambda _, *z: references.ising_chi(j, h, *z),
        2 * h - abs(j),
        2 * h + abs(j),
        0.0,
        h,
        {1: 2, 2: 1},
        "z",
        tangents=False,
        tightest=1e-3,
    )


def _equation(dice, unit):
    name = dice.choice(("duffing", "pendulum", "morse", "debye", "two_level"))
    (slope, size, _), g = SYSTEMS[name], dice.size(0.3, 0.9)

    def chi(component, *z):
        scaled = (each / unit for each in z)
        return references.harmonic_balance(partial(slope, g=g), size, component, *scaled)

    model = {"kind": UnusualEquation.kind, "system": name, "g": g, "unit": unit}
    return System(f"equation {name}", model, {}, chi, unit, unit, g * unit, 0.3, _ALL_ORDERS)


def _custom(dice, unit):
    name, g = dice.choice(list(SYSTEMS)), dice.size(0.4, 0.9)
    slope, size, components = SYSTEMS[name]
    method = dice.pick({"fixed-step": 55, "odeint": 37, "solve_ivp": 8})
    strength = dice.size(1e-3, 1e3) if dice.chance(0.3) else 1.0
    parameters = {"system": name, "g": g, "method": method, "unit": unit, "strength": strength}
    if dice.chance(0.2):
        parameters |= {"digits": dice.choice((6, 8, 10, 12)), "offset": dice.choice((0.0, 2.0))}
        method += f", {parameters['digits']} digits"
    letters = "xyz"[:components]
    model = {"kind": "custom", "fields": list(letters), "observables": list(letters)}

    def chi(component, *z):
        scaled = (each / unit for each in z)
        found = references.harmonic_balance(partial(slope, g=g), size, component, *scaled)
        return found / strength ** len(z)

    return System(
        f"custom {name} ({method})",
        model | {"decay_rate": g * unit, "parameters": parameters},
        {"evolve": f"{unusual_solvers.__file__}:evolve"},
        chi,
        unit,
        1.3 * unit,
        g * unit,
        0.3 * strength,
        {1: 1, 2: 1} if "ivp" in method else _LOW_ORDERS,
        letters,
        tangents=False,
        drifts=name == "drift",
    )


_MODELS = {
    _oscillator: 24,
    _rice_mele: 24,
    _tight_binding: 13,
    _wannier90: 4,
    _spin_ring: 7,
    _hubbard_ring: 3,
    _hartree_fock: 5,
    _ising: 1,
    _equation: 6,
    _custom: 13,
}


def _frequency(dice, system):
    gap, top = system.gap, system.top
    places = {
        dice.uniform(0.3 * gap, 1.3 * top): 55,
        dice.choice((gap, gap / 2, top)): 12,
        gap * dice.size(0.01, 0.1): 13,
        top * dice.size(2, 10 if system.cheap else 3): 12,
        0.0: 0 if system.drifts else 8,
    }
    return _short(dice.pick(places)) * (1 if system.drifts or dice.chance(0.8) else -1)


def _range(dice, system, count):
    stop = _short(system.top * dice.uniform(0.5, 1.6))
    starts = (stop / 4,) if system.drifts else (-stop, 0.0, stop / 4)
    return span(dice.choice(starts), stop, count)


def _frequency_axes(dice, system, order):
    def points(count):
        return sorted({_frequency(dice, system) for _ in range(count)})

    def tie():
        return "omega1" if system.drifts or dice.chance(0.6) else "-omega1"

    if order == 1:
        return [_range(dice, system, 15) if dice.chance(0.5) else points(dice.randint(1, 3))]
    if system.cheap and order == 2 and dice.chance(0.08):
        return [_range(dice, system, dice.randint(12, 30)), _range(dice, system, 15)]
    axes = [points(dice.pick({1: 70, 2: 25 * (order < 4), 3: 5 * system.cheap * (order < 4)}))]
    axes += [tie() if order > 3 or dice.chance(0.65) else points(1) for _ in range(order - 2)]
    last = dice.pick({"tie": 40, "points": 25, "range": 35})
    if last == "range":
        return [*axes, _range(dice, system, dice.randint(5, 13))]
    return [*axes, tie() if last == "tie" else points(dice.randint(1, 2))]


def _values(axis):
    return np.linspace(**axis) if isinstance(axis, dict) else np.array(axis)


def _complex_frequencies(axes, eta, rate):
    """Return each frequency over the untied axes."""
    free = iter(np.ix_(*(_values(axis) for axis in axes if not isinstance(axis, str))))
    omegas = []
    for axis in axes:
        tied = isinstance(axis, str)
        omegas.append((-omegas[0] if axis[0] == "-" else omegas[0]) if tied else next(free))
    return [omega + 1j * eta for omega in omegas[:-1]] + [omegas[-1] + 1j * (eta + rate)]


def _components(dice, system, order):
    drawn = {"".join(dice.choices(system.letters, k=order + 1)) for _ in range(dice.randint(1, 2))}
    if "zincblende" in system.name and dice.chance(0.8):  # few components of it are allowed
        return [{1: "yy", 2: "xyz", 3: "xxyy"}[order]]
    return sorted(drawn)


def _users_key(dice, system, keys, order, highest, linewidth):
    """Return one setting as a user might give it, either sensible or too coarse."""
    field, fastest = 2 * pi * system.field, max(highest, system.top)
    choices = {
        "solver.dt": (0.08 / fastest, 0.7 / fastest),
        "time.stop": ((14 + 2 * order) / linewidth, 4 / linewidth),
        "pulse.tau_f": (0.5 / fastest, 3 / fastest),
        "time.step": (0.3 / fastest, 1.8 / fastest),
    }
    if order > 1 and "response.protocol" not in keys:
        choices["time.start"] = (-(14 + 2 * order) / linewidth, -4 / linewidth)
    if system.meshed:
        choices["solver.nk"] = (32, 6) if len(system.letters) > 1 else (150, 10)
    if keys.get("pulse.difference") != "tangent":
        choices["pulse.f0"] = (field * 10 ** (-3.5 + 0.5 * order), field * 0.7)
        if order > 1:
            choices["pulse.epsilon"] = (0.05, 2.0)
    key, coarse = dice.choice(list(choices)), dice.chance(0.4)
    value = choices[key][coarse] * dice.uniform(0.7, 1.4)
    if key == "solver.nk":
        return key, [round(value), 1] if "chains" in system.name else round(value)
    return key, _short(value)


def _scheme(dice, system, order, keys):
    # Forward differences need double-double arithmetic early, which is slow but for the oscillator.
    scan, loose = "response.protocol" in keys, keys["response.tolerance"] >= 1e-3
    forward = order < 4 and (loose or ("oscillator" in system.name and not scan))
    weights = {"": 55, "central": 18 * (order < 5), "forward": 12 * forward}
    scheme = dice.pick(weights | {"tangent": 17 * system.tangents * (loose or not scan)})
    return {"pulse.difference": scheme} if scheme else {}


def _spectra_case(dice, system, keys):
    eta = 0.0 if system.decay >= 0.5 * system.top else _short(dice.uniform(0.8, 1.5) * system.top)
    reach = _short(system.top * dice.uniform(0.6, 1.2))
    axes, (component, *_) = (
        [span(-reach, reach, 5), span(0.0, reach, 4)],
        _components(dice, system, 3),
    )
    keys |= {"response.order": 3, "response.protocol": "two-pulse", "response.tolerance": 1e-2}
    keys |= {"response.components": [component]} | ({"response.eta": eta} if eta else {})
    z = [_values(axis) + 1j * eta for axis in axes]
    return "2D spectra", axes, lambda: system.spectra(component, *z)[None]


def _three_pulse_case(dice, system, keys):
    eta = 0.0 if system.decay else _short(dice.uniform(0.05, 0.5) * system.top)
    poles = np.linalg.eigvals(levels.generator_of(system.model)).imag
    line, reach = np.abs(poles).max(), dice.size(2, 30) * (system.decay + eta)
    axes = [span(line - reach, line + reach, count) for count in (5, 7)]
    waiting = sorted(
        {dice.chance(0.8) * dice.size(0.01, 5) / (system.decay + eta) for _ in range(5)}
    )
    (component, *_), z = _components(dice, system, 3), [_values(axis) + 1j * eta for axis in axes]
    keys |= {"response.order": 3, "response.protocol": "three-pulse", "response.waiting": waiting}
    keys |= {"response.components": [component]} | ({"response.eta": eta} if eta else {})
    return "three pulses", axes, lambda: system.three_pulses(component, waiting, *z)[None]


def _pump_case(dice, system, keys):
    """The transient response depends on the probe's width by definition, so that is given."""
    width, tau_f = _short(dice.uniform(1, 3) / system.top), _short(0.6 / system.top)
    pump = {
        "amplitude": _short(system.field * dice.size(0.03, 0.4)),
        "frequency": _short(dice.uniform(0.5 * system.gap, system.top)),
        "width": width,
        "delays": sorted({_short(width * dice.uniform(-2, 4)) for _ in range(dice.randint(1, 2))}),
    }
    axis = _range(dice, system, 9)
    keys |= {"pump": pump, "pulse.tau_f": tau_f} | _scheme(dice, system, 1, keys)
    return "pump", [axis], lambda: system.pumped(pump, tau_f, _values(axis))[None]


def _chi_case(dice, system, keys):
    order = dice.pick(system.orders)
    axes, words = _frequency_axes(dice, system, order), [f"order {order}"]
    width, eta, rate = _short(system.top * dice.size(0.2, 0.6)), 0.0, 0.0
    if dice.chance(0.12) and (system.decay or order == 1):
        keys |= {"window.kind": "exponential", "window.rate": (rate := width)}
        words.append("window")
    elif not system.decay or dice.chance(0.12):
        keys["response.eta"] = eta = width
        words.append("eta")
    z = _complex_frequencies(axes, eta, rate)
    highest = max(float(np.abs(each.real).max()) for each in z)
    few_delays = max(highest, system.top) < 12 * (system.decay + eta)
    if order == 2 and few_delays and dice.chance(0.4 if system.cheap else 0.05 * system.tangents):
        keys["response.protocol"] = "two-pulse"
        words.append("two-pulse")
    components = keys["response.components"] = _components(dice, system, order)
    keys |= _scheme(dice, system, order, keys)
    if dice.chance(0.21):
        key, value = _users_key(dice, system, keys, order, highest, system.decay + eta or rate)
        keys[key] = value
        words.append(f"{key} = {value}")
    more = {"accuracy": keys["response.tolerance"] / 100} if system.meshed else {}
    return ", ".join(words), axes, lambda: np.array([system.chi(c, *z, **more) for c in components])


def case(seed):
    dice = Dice(seed)
    unit = dice.size(1e-3, 1e3) if dice.chance(0.4) else 1.0
    drawn = {9: _levels, 13: _many_body, 19: _levels}.get(seed % 20) or dice.pick(_MODELS)
    system = drawn(dice, unit)
    tolerance = max(dice.pick({1e-2: 20, 1e-3: 50, 1e-4: 20, 1e-5: 10}), system.tightest)
    keys = {"response.tolerance": tolerance}
    kinds = {
        _chi_case: 90,
        _pump_case: 9 * bool(system.pumped and system.decay),
        _spectra_case: 6 * bool(system.spectra),
        _three_pulse_case: 50 * bool(system.three_pulses),
    }
    words, axes, reference = dice.pick(kinds)(dice, system, keys)
    keys |= {f"solver.{key}": value for key, value in system.solver.items()}
    label = ", ".join(filter(None, (system.name, words, keys.get("pulse.difference"))))
    return Case(label, make_spec(system.model, *axes, **keys), reference, system.write_files)
