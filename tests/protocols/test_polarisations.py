from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nrf
from nrf.core.polarisation import isotropic, unit_vector
from tests.crystals import honeycomb
from tests.helpers import CHAIN, cli, compute, error, make_spec
from tests.levels import chi, dimer, random_levels, three_pulse, three_pulse_spec

OMEGA = np.linspace(-2, 2, 5)
LEFT, OBLIQUE = np.array([1, 1j, 0]) / np.sqrt(2), np.array([1, 2j, -2]) / 3
OWN = {"response__polarisations": {"p": [1, [0, 2], -2]}}


def along(model, vector):
    return np.tensordot(vector, [model["couplings"][a] for a in "xyz"], 1)


@pytest.mark.parametrize(
    "changes", [{}, {"pulse__difference": "central"}, {"response__protocol": "two-pulse"}], ids=str
)
def test_a_component_along_any_vectors(changes):
    model = random_levels(0, letters="xyz", width=0.8)
    spec = make_spec(
        model, [-0.6, 0.9], OMEGA, response__components=["LpR", "xxx"], **OWN, **changes
    )
    name = [along(model, each) for each in (LEFT.conj(), OBLIQUE, LEFT.conj())]
    exact = [chi(model, each, np.array([[-0.6], [0.9]]), OMEGA) for each in (name, "xxx")]
    assert (
        error(compute(spec, "run").chi, exact) < 1e-3
        and nrf.compare_perturbative("run").max_error < 1e-3
    )
    assert error(nrf.formula(spec).chi, exact) < 1e-11


def test_a_threefold_axis_turns_two_left_photons_into_a_right_one():
    keys = {"response__components": ["RLL", "LLL", "yyy"], "response__eta": 0.3, "solver__nk": 12}
    result = nrf.formula(
        make_spec(honeycomb(), [1.0, 2.0], "omega1", **keys), out="run", converge=False
    )
    allowed, forbidden, cartesian = np.abs(result.chi)
    assert forbidden.max() < 1e-12 * allowed.max() and allowed == pytest.approx(
        np.sqrt(2) * cartesian
    )
    nrf.export("run", csv="chi.csv")
    assert "L = (0.707107) x + (0+0.707107j) y" in Path("chi.csv").read_text()
    assert "Cartesian" in cli("plot", "run", "--kind", "polar").err


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_isotropic_mean_does_not_change_when_system_or_light_is_turned(seed, rank):
    rng = np.random.default_rng(seed)
    dipoles, light = rng.normal(size=(rank, 3)), rng.normal(size=(rank, 3, 2)) @ [1, 1j]
    turn = Rotation.random(random_state=seed).as_matrix()

    def mean(dipoles, light):
        weights = isotropic([unit_vector(each, "xyz") for each in light], "xyz", "xyz")
        return sum(w * dipoles[range(rank), component].prod() for component, w in weights.items())

    assert mean(dipoles @ turn, light) == pytest.approx(mean(dipoles, light), abs=1e-10)
    assert mean(dipoles, light @ turn) == pytest.approx(mean(dipoles, light), abs=1e-10)
    parallel = np.tile([0.0, 0, 1], (rank, 1))
    assert mean(parallel, parallel) == pytest.approx((rank % 2 == 0) / (rank + 1), abs=1e-12)


@pytest.mark.medium
def test_isotropic_2d_spectra_follow_the_three_pairings_of_the_dipoles():
    """⟨xxxx⟩ = (a + b + c)/15 and ⟨xxyy⟩ = (4a − b − c)/30, for the sums iijj, ijij and ijji."""
    model, omega = dimer(angle=1.2), np.array([0.95, 1.0, 1.05])
    keys = {
        "response__isotropic": True,
        "response__components": ["zzzz", "xxyy", "mxxm", "xyxy", "yxxy"],
    }
    keys["response__polarisations"] = {"m": [1, np.sqrt(2)]}
    found = nrf.spectra(
        nrf.run(three_pulse_spec(model, 60.0, -omega, omega, **keys), out="run", converge=False),
        format=None,
    )
    a, b, c = (
        sum(
            three_pulse(model, form.format(i, j), [60.0], -omega, omega) for i in "xy" for j in "xy"
        )
        for form in ("{0}{0}{1}{1}", "{0}{1}{0}{1}", "{0}{1}{1}{0}")
    )
    exact = [
        (a + b + c) / 15,
        (4 * a - b - c) / 30,
        c / 9,
        (4 * b - a - c) / 30,
        (4 * c - a - b) / 30,
    ]
    assert error(found.spectrum, exact) < 1e-3


def atom():
    """Return J = 0 → 1, where x + iy drives only the level with m = +1."""
    plus, minus = np.eye(3)[1:]
    x, y = (np.outer(v, [1, 0, 0]) / np.sqrt(2) for v in (plus + minus, -1j * (plus - minus)))
    jumps = [0.4 * np.outer([1, 0, 0], each) for each in (plus, minus)]
    model = {"kind": "levels", "hamiltonian": [0, 2, 2], "jumps": jumps}
    return model | {"couplings": {"x": x + x.conj().T, "y": y + y.conj().T}}


@pytest.mark.medium
def test_with_phase_matching_a_circular_letter_is_a_real_beam():
    """Left beams see a two-level atom. A right probe sees only the bleach, half of that."""
    keys = {"response__phase_matched": True, "response__components": ["LLLL", "RLLR"]}

    def found(folder, **more):
        spec = three_pulse_spec(atom(), 0.0, [2.0], [2.0, -2.0], **keys, **more)
        return nrf.spectra(nrf.run(spec, out=folder, converge=False), format=None)

    fixed = found("fixed")
    assert fixed.absorptive.ravel() == pytest.approx(np.array([4, 2]) / 0.08**2, rel=1e-3)
    assert fixed.spectrum[..., 1].conj() == pytest.approx(fixed.rephasing[..., 0], rel=1e-6)
    mean = found("mean", response__isotropic=True)
    assert (
        0 < mean.absorptive[0].item() < fixed.absorptive[0].item() and "real beam" in mean.notes[-1]
    )


def test_a_circular_pump_makes_an_atom_tell_left_from_right():
    def change(direction):
        pump = {
            "amplitude": 0.01,
            "frequency": 2.0,
            "width": 30.0,
            "delays": 0,
            "direction": direction,
        }
        spec = make_spec(atom(), 2.0, response__components=["LL", "RR"], pump=pump)
        return compute(spec, f"run{direction}").change.chi.ravel()

    left, right = change("L"), change([1, [0, -1]])
    assert left == pytest.approx(right[::-1], rel=1e-6) and left[0].imag < 1.5 * left[1].imag < 0


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (CHAIN, {"response__components": "LL"}, "one observable"),
        (dimer(), {"response__components": "xq"}, "any may also be L, R"),
        (dimer(), {"response__components": "xp", **OWN}, "one observable"),
        (dimer(), {"response__polarisations": {"magic": [1, 1]}}, "one letter"),
        (dimer(), {"response__polarisations": {"m": [0, 0]}}, "its shares"),
        (dimer(), {"response__isotropic": True, "response__components": "xy"}, "vanishes"),
        (dimer(), {"response__isotropic": True, "response__components": "all"}, "name the"),
        (
            {"kind": "custom", "fields": ["a"]},
            {"response__isotropic": True, "solver__evolve": "a:b"},
            "among x",
        ),
    ],
)
def test_what_is_refused(model, changes, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(model, 1.0, response__eta=0.1, **changes))
