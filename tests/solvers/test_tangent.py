import numpy as np
import pytest

import nrf
from tests.helpers import CHAIN, OSCILLATOR, compute, error, make_spec, span

LAST = span(-2, 2, 9)
HUBBARD = {"kind": "rice-mele-hubbard", "hy": 0.5, "hz": 0.15, "u": 0.6}
SPINS = {"kind": "spin-chain", "spin": 0.5, "coupling": [1.0, 0.4, -0.7], "field": [0.3, 0.0, 0.5]}
THREE_BANDS = {
    "kind": "tight-binding",
    "lattice": [[1.0, 0.2], [-0.3, 0.9]],
    "orbitals": [[0.0, 0.0], [0.4, 0.1], [0.2, 0.6]],
    "onsite": [-1.0, 0.3, 1.1],
    "hoppings": [
        {"from": 0, "to": 1, "cell": [0, 0], "amplitude": 0.4},
        {"from": 1, "to": 2, "cell": [1, 0], "amplitude": -0.3},
        {"from": 0, "to": 2, "cell": [0, -1], "amplitude": 0.35},
    ],
    "fermi_level": -0.3,
    "temperature": 0.3,
}
DUFFING = {"kind": "oscillator", "gamma": 0.2, "b": 0.1}


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "axes", "changes"),
    [
        (OSCILLATOR | {"gamma": 0.4}, ([0.4, -1.1], "-omega1", LAST), {}),
        (CHAIN, ([0.0, 0.5, -0.5], -1.1, LAST), {"solver__gamma": 0.15}),
        (CHAIN, (LAST,), {"response__eta": 0.1}),
        (
            THREE_BANDS,
            (0.9, LAST),
            {"solver": {"gamma": 0.3, "nk": 5}, "response__components": ["xyx", "yxy"]},
        ),
        (
            HUBBARD,
            (0.6, LAST),
            {"solver": {"kind": "hartree-fock", "nk": 16}, "response__eta": 0.3},
        ),
        (
            HUBBARD,
            (-0.6, LAST),
            {
                "solver": {"kind": "hartree-fock", "nk": 16, "self_consistent": False},
                "response__eta": 0.3,
            },
        ),
        (
            HUBBARD,
            (0.6, LAST),
            {"solver": {"kind": "exact", "sites": 4, "twists": 2}, "response__eta": 0.6},
        ),
        (
            SPINS,
            (0.6, LAST),
            {
                "solver": {"kind": "exact", "sites": 4},
                "response__eta": 0.6,
                "response__components": "zxy",
            },
        ),
    ],
    ids=["ode", "bloch", "linear", "bands", "hartree-fock", "frozen", "hubbard", "spins"],
)
def test_tangents_agree_with_finite_differences(model, axes, changes):
    tangent, central = (
        compute(make_spec(model, *axes, **changes, pulse__difference=kind), kind)
        for kind in ("tangent", "central")
    )
    assert error(tangent.chi, central.chi) < 1e-3 and not tangent.warnings


@pytest.mark.parametrize(("order", "hz"), [(4, 0.1), (5, 0.0), (7, 0.0)])
@pytest.mark.parametrize("gamma", [0.1, pytest.param(0.01, marks=pytest.mark.slow)])
def test_high_harmonics_of_the_chain_match_the_recursion(order, hz, gamma):
    axes = [[1.02 / order, 0.4], *["omega1"] * (order - 1)]
    result = compute(make_spec(CHAIN, *axes, model__hz=hz, solver__gamma=gamma), "run")
    deviation = nrf.compare_perturbative("run").max_error
    print(f"order {order}: {deviation:.1e}")
    assert deviation < 1e-3 and not result.warnings


@pytest.mark.medium
def test_mixed_components_of_a_spin_ring_at_fourth_order():
    changes = {"solver": {"kind": "exact", "sites": 4}, "response__components": "zxyyz"}
    compute(make_spec(SPINS, 0.6, -0.2, "omega2", LAST, response__eta=0.5, **changes), "run")
    assert nrf.compare_perturbative("run").max_error < 1e-3


def test_fourth_order_at_distinct_frequencies():
    compute(make_spec(CHAIN, 0.3, -0.8, 1.1, LAST, solver__gamma=0.1), "run")
    assert nrf.compare_perturbative("run").max_error < 1e-3


@pytest.mark.medium
@pytest.mark.parametrize("order", [9, *(pytest.param(n, marks=pytest.mark.slow) for n in (49, 99))])
def test_high_harmonics_of_the_duffing_oscillator_match_harmonic_balance(order):
    result = compute(make_spec(DUFFING, 0.6, *["omega1"] * (order - 1)), "run")
    x = np.zeros(order + 1, complex)  # the coefficients of exp(−inωt)
    for n in range(1, order + 1):
        cube = np.convolve(np.convolve(x, x), x)[n]
        x[n] = ((n == 1) - 0.1 * cube) / (1 - (0.6 * n) ** 2 - 0.4j * 0.6 * n)
    deviation = error(result.chi, x[order] * np.prod(np.arange(1.0, order + 1)))
    print(f"order {order}: {deviation:.1e}")
    assert deviation < 1e-3


def difference(**changes):
    spec = make_spec(CHAIN, 0.5, LAST, solver__gamma=0.1, **changes)
    return nrf.plan(spec).spec["pulse"]["difference"]


def test_a_spec_with_amplitudes_always_gets_finite_differences():
    assert difference() == "tangent"
    assert difference(pulse__f0=0.01) == difference(pulse__epsilon=0.1) == "central"
    for changes in ({"pulse__f0": 0.01}, {"solver__precision": "double-double"}):
        with pytest.raises(nrf.SpecError, match="Remove one of the two"):
            difference(pulse__difference="tangent", **changes)


def test_what_tangents_cannot_do_is_refused():
    with pytest.raises(nrf.SpecError, match="itebd solver has no tangent equations"):
        gates = {"solver__reduce": False, "pulse__difference": "tangent"}
        nrf.plan(make_spec(HUBBARD, 0.5, response__eta=0.1, **gates))
    with pytest.raises(nrf.SpecError, match="Tie frequencies"):
        nrf.plan(make_spec(DUFFING, *np.linspace(0.1, 1, 30).tolist()))


PUMP = {"amplitude": 0.15, "frequency": 1.1, "width": 1.0, "delays": [-1.0, 2.0]}
RING = {"solver": {"kind": "exact", "sites": 3}, "response__eta": 1.5}
DRIVEN = {
    "ode": (OSCILLATOR | {"gamma": 0.6}, {}),
    "bloch": (CHAIN, {"solver": {"gamma": 0.7, "nk": 6}}),
    "metal": (THREE_BANDS, {"solver": {"gamma": 1.2, "nk": 2}, "response__components": "xyx"}),
    "hartree-fock": (HUBBARD, {"solver": {"kind": "hartree-fock", "nk": 6}, "response__eta": 1.2}),
    "exact": (SPINS, RING | {"response__components": "zxy"}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "protocol",
    [{"pump": PUMP}, {"response__protocol": "two-pulse"}],
    ids=["pump", "delays"],
)
@pytest.mark.parametrize("name", DRIVEN)
def test_tangents_serve_pumps_and_delays(name, protocol):
    model, changes = DRIVEN[name]
    spec = make_spec(model, 0.6, [-1.0, 0.4], pulse__tau_f=0.4, **changes, **protocol)
    tangent, central = (
        nrf.assemble(
            nrf.run(spec, out=kind, overrides={"pulse.difference": kind}, workers=1, converge=False)
        )
        for kind in ("tangent", "central")
    )
    assert error(tangent.chi, central.chi) < 1e-3 and not tangent.warnings
    if "pump" in protocol:  # the pump matters far more than that
        assert error(*tangent.chi[0]) > 1e-2


@pytest.mark.medium
def test_tangents_give_the_2d_spectra_of_finite_differences():
    changes = {"response__order": 3, "response__protocol": "two-pulse", "pulse__tau_f": 0.3}
    changes["time__step"] = 0.3  # the same delays for both
    spec = make_spec(CHAIN, [-1.0, 1.0], [0.5, 1.1], solver={"gamma": 0.8, "nk": 6}, **changes)
    tangent, central = (
        nrf.spectra(
            nrf.run(spec, out=kind, overrides={"pulse.difference": kind}, converge=False),
            format=None,
        )
        for kind in ("tangent", "central")
    )
    for term in range(3):
        assert error(tangent.spectrum[0, term], central.spectrum[0, term]) < 1e-3
