from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

import nrf
from nrf.protocols.bands import Bands
from tests.helpers import CHAIN, OSCILLATOR, cli, error, make_spec
from tests.levels import (
    as_function,
    dimer,
    ket_bra,
    ladder,
    random_levels,
    three_pulse,
    three_pulse_spec,
    wave_mixing,
)

NEAR = np.linspace(-0.12, 0.12, 25)
WIDE = np.linspace(-2, 2, 9)


TWO_EXCITONS = """
[model]
kind = "levels"
hamiltonian = [0.0, 0.95, 1.05, 1.96]
couplings.x = [[0, 1, 0.8, 0], [1, 0, 0, 0.8], [0.8, 0, 0, 1], [0, 0.8, 1, 0]]
jumps = ["4: 0 1 0.022; 2 3 0.022", "4: 0 2 0.022; 1 3 0.022", "4: 1 1 0.14; 2 2 0.14; 3 3 0.28"]

[response]
order = 3
protocol = "three-pulse"
phase_matched = true
waiting = 0
omega1 = { start = 0.86, stop = 1.12, num = 105 }
omega2 = { start = 0.86, stop = 1.12, num = 105 }
"""


def spectra(spec, folder="run", converge=False, **options):
    return nrf.spectra(
        nrf.run(spec, out=folder, workers=1, converge=converge), **{"format": None} | options
    )


def function_spec(model, *axes, decay_rate=0.01, **changes):
    solver = nrf.solvers.Python(evolve=as_function(model)).table()
    return three_pulse_spec(
        {"kind": "custom", "decay_rate": decay_rate}, *axes, solver=solver, **changes
    )


@pytest.mark.medium
def test_a_dimer_matches_resolvents_at_a_cost_that_does_not_depend_on_its_gap():
    waiting, sizes = [0.0, 70.0, 400.0], []
    for gap in (1.0, 1e4):
        model, omega = dimer(gap), gap + NEAR
        spec = three_pulse_spec(
            model, waiting, -omega, omega, response__components=["xxxx", "xyyx"]
        )
        found = spectra(spec, f"run{gap}", converge=None)
        for values, sign in ((found.spectrum, -1), (found.rephasing, -1), (found.non_rephasing, 1)):
            exact = [
                three_pulse(model, name, waiting, sign * omega, omega) for name in found.components
            ]
            assert found.estimated_error / 3 < error(values, exact) < 1e-3 and not found.warnings
        plan = nrf.plan(spec)
        sizes.append((plan.evolutions, plan.samples))
    assert sizes[0] == sizes[1]


@pytest.mark.medium
@settings(max_examples=8)
@given(
    st.integers(0, 10**6), st.sampled_from([{}, {"pulse__bandwidth": 1.2}, {"response__eta": 0.2}])
)
def test_any_system_at_any_waiting_time(seed, changes):
    rng, model = np.random.default_rng(seed), random_levels(seed, width=0.6)
    name, waiting = "".join(rng.choice(["x", "y"], 4)), [0.0, rng.uniform(0, 5)]
    tau, t, eta = rng.uniform(-2, 2, 5), rng.uniform(-2, 2, 4), changes.get("response__eta", 0)
    spec = three_pulse_spec(model, waiting, tau, t, response__components=name, **changes)
    found = spectra(spec, f"run{seed}{list(changes)}")
    exact = three_pulse(model, name, waiting, tau + 1j * eta, t + 1j * eta)
    mirrored = three_pulse(
        model, name, waiting, -found.excitation + 1j * eta, found.detection + 1j * eta
    )
    scale = max(np.abs(each).max() for each in (exact, mirrored, found.non_rephasing))
    assert np.abs(found.spectrum[0] - exact).max() < 1e-3 * scale
    assert np.abs(found.rephasing[0] - mirrored).max() < 1e-3 * scale


def test_the_cross_peak_grows_at_the_transfer_rate_and_a_bleach_is_positive():
    waiting = np.linspace(400, 1600, 7)  # the coherence between the excitons has gone by then
    spec = three_pulse_spec(dimer(transfer=0.3), waiting, [0.95, 1.05], [0.95, 1.01, 1.05])
    found = spectra(spec | {"response": spec["response"] | {"phase_matched": True}})
    cross = found.absorptive[0, :, 1, 0] * np.exp(0.0005 * waiting)  # less the excitons' own decay
    (_, _, rate), _ = curve_fit(
        lambda t, a, b, k: a - b * np.exp(-k * t), waiting, cross, [1e4, 1e4, 1e-3]
    )
    assert rate == pytest.approx(0.003, rel=0.02) and np.all(np.diff(cross) > 0)
    assert found.absorptive[0, 0, 0, 0] > 0 > found.absorptive[0, 0, 0, 1]


def test_phase_matching_leaves_the_pathways_of_the_rotating_wave_approximation():
    model, omega, waiting = dimer(), 1 + NEAR, [0.0, 30.0]
    exact = wave_mixing(model, np.tril(model["couplings"]["x"]), waiting, omega, omega)
    matched = spectra(three_pulse_spec(model, waiting, omega, omega, response__phase_matched=True))
    assert error([matched.rephasing[0], matched.non_rephasing[0]], exact) < 1e-3
    collinear = spectra(three_pulse_spec(model, waiting, omega, omega), "collinear")
    assert (
        error(collinear.rephasing[0], exact[0])
        < 0.02
        < 0.05
        < error(collinear.non_rephasing[0], exact[1])
    )
    assert "double-quantum" in collinear.notes[-1] and "double-quantum" not in str(matched.notes)


@pytest.mark.medium
@pytest.mark.parametrize("gap", [1.0, 1e3])
def test_a_harmonic_ladder_gives_no_signal_and_no_figure(gap):
    axes = [0.0, 50.0], gap + NEAR, gap + NEAR
    found = spectra(three_pulse_spec(ladder(5, gap), *axes), converge=None, format="png")
    anharmonic = spectra(
        three_pulse_spec(ladder(5, gap, anharmonicity=0.03), *axes), "anharmonic", converge=None
    )
    assert np.abs(found.spectrum).max() < 1e-9 * np.abs(anharmonic.spectrum).max()
    assert "zero within its noise" in found.warnings[0] and found.files == [Path("run/spectra.h5")]


def ring_of_two(coupling, field):
    """Return two spins as levels. Both bonds of the ring join them."""
    spins = dict(
        zip(
            "xyz",
            np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2,
            strict=True,
        )
    )
    total = {a: np.kron(s, np.eye(2)) + np.kron(np.eye(2), s) for a, s in spins.items()}
    h = sum(
        2 * j * np.kron(s, s) - b * total[a]
        for j, b, (a, s) in zip(coupling, field, spins.items(), strict=True)
    )
    return {"hamiltonian": h, "couplings": total}


@pytest.mark.parametrize(
    ("solver", "changes"),
    [
        ({"kind": "exact", "sites": 2}, {}),
        (
            {"kind": "exact", "sites": 2},
            {"pulse__difference": "tangent", "response__tolerance": 0.01},
        ),
        pytest.param(
            {"kind": "itebd", "bond_dim": 2}, {"response__tolerance": 0.01}, marks=pytest.mark.slow
        ),
    ],
    ids=["exact", "tangents", "itebd"],
)
def test_spins_are_kicked_exactly_and_in_order(solver, changes):
    coupling, field = [0.5, -0.2, 0.1] if "sites" in solver else [1e-5] * 3, [0.3, 0.2, 0.9]
    model, waiting = {"kind": "spin-chain", "coupling": coupling, "field": field}, [0.0, 1.37]
    keys = {"solver": solver, "response__eta": 0.9, "response__components": "xyzx"}
    found = spectra(three_pulse_spec(model, waiting, WIDE, WIDE, **keys, **changes))
    exact = three_pulse(ring_of_two(coupling, field), "xyzx", waiting, WIDE + 0.9j, WIDE + 0.9j) / 2
    assert error(found.spectrum[0], exact) < changes.get("response__tolerance", 1e-3)


def test_finite_differences_of_kicks_and_two_pulses_from_the_same_code():
    """The second and third kick at no waiting time are the double kick of the term (3,2)."""
    model, keys = random_levels(2, letters="x", width=0.8), {"response__order": 3}
    exact = three_pulse(model, "xxxx", [0.0], WIDE, WIDE)[0]
    for difference in ("tangent", "central"):
        spec = make_spec(
            model, WIDE, WIDE, **keys, response__protocol="two-pulse", pulse__difference=difference
        )
        assert error(2 * spectra(spec, difference).spectrum[0, 2], exact) < 1e-3
    banded = spectra(spec | {"pulse": {"bandwidth": 2.1}}, "bands")
    assert error(banded.spectrum, nrf.spectra("tangent", format=None).spectrum) < 1e-3
    assert banded.signal.size == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"pulse__tau_f": 0.05}, {"solver__precision": "double-double"}], ids=str
)
def test_the_oscillators_kicks_are_the_limit_of_its_pulses(changes):
    axes = OSCILLATOR | {"gamma": 0.7}, [0.8], [0.5, 1.2], [0.5, 1.2]
    kicked, other = (
        spectra(three_pulse_spec(*axes)),
        spectra(three_pulse_spec(*axes, **changes), "other"),
    )
    assert (
        0 < error(other.spectrum, kicked.spectrum) < (0.01 if "pulse__tau_f" in changes else 1e-5)
    )


def test_a_lattice_takes_finite_pulses_by_either_kind_of_derivative():
    keys = {"solver": {"gamma": 0.8, "nk": 6}, "pulse": {"tau_f": 0.4}, "response__tolerance": 0.05}
    spec = three_pulse_spec(CHAIN, 4.0, [0.5, 1.2], [0.5, 1.2], **keys)
    tangent = spec | {"pulse": {"tau_f": 0.4, "difference": "tangent"}}
    one, other = spectra(spec, "central"), spectra(tangent, "tangent")
    assert error(one.spectrum, other.spectrum) < 0.02 and "pulse.tau_f = 0.4" in one.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("matched", [False, True])
def test_finite_pulses_with_a_carrier_state_the_true_size_of_their_error(matched):
    model, omega = dimer(width=0.03), 1 + NEAR[::3] * 2
    keys = {"pulse": {"carrier": 1.0, "tau_f": 2.0}, "response__phase_matched": matched}
    found = spectra(three_pulse_spec(model, 40.0, omega, omega, **keys), converge=None)
    exact = [three_pulse(model, "xxxx", [40.0], sign * omega, omega) for sign in (-1, 1)]
    if matched:
        exact = wave_mixing(model, np.tril(model["couplings"]["x"]), [40.0], omega, omega)
    true = error([found.rephasing[0], found.non_rephasing[0]], exact)
    assert "limited by pulse.tau_f" in found.warnings[0]
    stated = float(found.warnings[0].split("the measured error is ")[1].split()[0])
    print(true, stated)
    assert 0.8 * true < stated < 2 * true < 0.4


@pytest.mark.slow
def test_the_dimer_as_a_users_function_agrees_within_its_stated_error():
    model, omega = dimer(), 1 + NEAR
    guess = nrf.plan(function_spec(model, [100.0], omega, omega)).defaults
    # Left free, the study tries narrower pulses for half an hour, and then keeps these.
    pulse = {key: guess[f"pulse.{key}"] for key in ("tau_f", "carrier")}
    found = spectra(function_spec(model, [100.0], omega, omega, pulse=pulse), converge=None)
    exact = [three_pulse(model, "xxxx", [100.0], sign * omega, omega) for sign in (-1, 1)]
    true = error([found.rephasing[0], found.non_rephasing[0]], exact)
    print(f"error {true:.1e}, stated {found.estimated_error:.1e}")
    assert true < found.estimated_error < 2 * true < 0.08 and "pulse.tau_f" in found.warnings[0]


@pytest.mark.medium
def test_a_users_function_gets_a_carrier_and_phase_cycling():
    atom = {"hamiltonian": np.diag([0.0, 1.0]), "couplings": {"x": 1 - np.eye(2)}}
    atom["jumps"], omega = [np.sqrt(0.1) * ket_bra(2, 0, 1)], np.array([0.95, 1.0, 1.05])
    keys = {"pulse": {"f0": 0.01, "epsilon": 0.5}, "decay_rate": 0.05}
    found = spectra(function_spec(atom, [20.0], omega, omega, **keys))
    assert error(found.rephasing[0], three_pulse(atom, "xxxx", [20.0], -omega, omega)) < 0.08
    assert "pulse.carrier = 1.0" in str(found.notes) and nrf.status("run").total < 16 * 45


@pytest.mark.slow
def test_the_commands_and_files():
    Path("dimer.toml").write_text(TWO_EXCITONS)
    few = ["--set", "response.waiting=[300, 0, 100]"]
    assert "nrf spectra" in cli("run", "dimer.toml", *few, "--no-converge").out
    done = cli("spectra", "--csv", "s.csv", "--strict")
    assert (
        done.code == 0 and "spectra-xxxx.png" in done.out and "spectra-xxxx-waiting.png" in done.out
    )
    with xarray.open_dataset("runs/dimer/spectra.h5", engine="h5netcdf") as data:
        assert data.spectrum.dims == ("component", "waiting", "omega_tau", "omega_t")
        assert data.absorptive.dims == ("component", "waiting", "excitation", "detection")
        assert np.array_equal(data.absorptive, -(data.rephasing + data.non_rephasing).imag)
        value = data.rephasing.sel(waiting=100, excitation=0.95, detection=1.05).item()
    row = f"xxxx,rephasing,100.0,0.95,1.05,{value.real!r},{value.imag!r}"
    assert row in Path("s.csv").read_text().splitlines()
    assert "nrf spectra" in cli("plot").err
    assert "has not decayed" not in cli("spectra", "--set", "response.omega1=[0.9, 1.0]").err
    assert "missing" in cli("spectra", "--set", "response.omega2=[1.9, 2.0]").err
    more = cli("run", "dimer.toml", "--set", "response.waiting=[0, 50, 100, 300]", "--no-converge")
    assert more.code == 0 and nrf.spectra(format=None).waiting.tolist() == [0, 50, 100, 300]
    assert nrf.check(workers=1).passed


@given(st.floats(0, 3), st.floats(0.01, 2), st.lists(st.floats(-9, 9), min_size=1, max_size=9))
def test_every_frequency_lies_in_its_band(carrier, width, omega):
    parts = Bands(carrier, width).split(omega := np.array(omega))
    assert sorted(np.concatenate([*parts.values()])) == list(range(len(omega)))
    assert all(
        np.abs(omega[own] - centre).max() <= width * (1 + 1e-9) for centre, own in parts.items()
    )


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (OSCILLATOR, {"response__waiting": [-1.0, 2.0]}, "0 or more"),
        (OSCILLATOR, {"response__waiting": None}, "response.waiting is missing"),
        (OSCILLATOR, {"response__order": 2}, "response.order = 3"),
        (OSCILLATOR, {"response__omega3": 1.0}, "omega3"),
        (OSCILLATOR, {"response__omega2": "omega1"}, "two free axes"),
        (OSCILLATOR, {"response__protocol": "two-pulse"}, 'only response.protocol = "three-pulse"'),
        (OSCILLATOR, {"pulse__bandwidth": 0.1}, "a model of levels"),
        (
            OSCILLATOR,
            {"pulse": {"tau_f": 0.1, "carrier": 1}, "response__phase_matched": True},
            "cycle",
        ),
        (OSCILLATOR, {"pulse": {"tau_f": 0, "max_field": 1}}, "no finite field"),
        (OSCILLATOR, {"pump": {"amplitude": 1, "frequency": 1, "width": 1, "delays": 0}}, "pump"),
        (OSCILLATOR, {"response__waiting": {"start": 0, "stop": 1, "num": 10**5}}, "limit"),
        (CHAIN, {"solver__gamma": 0.1, "pulse__tau_f": 0}, "couples linearly"),
    ],
)
def test_what_is_refused(model, changes, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(three_pulse_spec(model, 1.0, [0.5, 1.0], [0.5, 1.0], **changes))
