from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.integrate import quad_vec

import nrf
from nrf.core.fields import Field, Times
from nrf.protocols.pulses import Gaussian
from tests.helpers import CHAIN, OSCILLATOR, ROOT, cli, compute, error, evolver_of, make_spec, span
from tests.levels import ising_spectra
from tests.solvers import systems

TWO = {"response__protocol": "two-pulse"}
AXES = ([-1.3, 0.0, 0.55], span(-2, 2, 17))
HUBBARD = {"kind": "rice-mele-hubbard", "hy": 0.5, "hz": 0.1, "u": 0.2}


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (OSCILLATOR, {}),
        (OSCILLATOR, {"response__eta": 0.1, "model__gamma": 0.0}),
        (OSCILLATOR, {"pulse": {"envelope": "gaussian", "tau_g": 5.0, "tau_f": 0.6}}),
        (OSCILLATOR, {"window": {"kind": "exponential", "rate": 0.2}}),
        (OSCILLATOR, {"pulse__difference": "forward", "solver__precision": "double-double"}),
        (CHAIN, {"solver__gamma": 0.08}),
        (
            HUBBARD,
            {
                "solver__kind": "hartree-fock",
                "pulse": {"envelope": "gaussian", "tau_g": 4.0, "tau_f": 0.3},
                "window": {"kind": "gaussian", "tau_w": 3.0},
            },
        ),
    ],
    ids=["plateau", "eta", "gaussian", "window", "forward", "chain", "hartree-fock"],
)
def test_the_two_protocols_agree(model, changes):
    sweep = compute(make_spec(model, *AXES, **changes), "sweep")
    scan = compute(make_spec(model, *AXES, **changes, **TWO), "scan")
    assert list(scan.axes) == list(sweep.axes) and not scan.warnings
    assert error(scan.chi, sweep.chi) < 1e-3


@pytest.mark.slow
def test_tensor_components_with_a_users_function():
    w1, w2 = np.array([[0.7], [-1.0]]), np.linspace(-1, 1, 5)
    result = nrf.response(
        systems.coupled, w1[:, 0], w2, fields="xy", observables="xy", decay_rate=systems.GAMMA,
        components=["xxy", "xyx"], overrides={"response.protocol": "two-pulse"}, converge=False,
    )  # fmt: skip
    for chi, (a, b) in zip(result.chi, [(1.0, 1.6), (1.6, 1.0)], strict=True):
        lines = systems.green(w1 + w2, 1.0) * systems.green(w1, a) * systems.green(w2, b)
        assert error(chi, -2 * systems.COUPLING * lines) < 1e-3


def test_assemble_changes_both_axes_and_the_envelope():
    nrf.run(make_spec(OSCILLATOR, *AXES, **TWO, pulse__tau_f=0.6), out="run", converge=False)
    scattered = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 30))
    for axes in (scattered, (span(-1, 1, 9), "-omega1")):
        nrf.assemble("run", overrides={"response.omega1": axes[0], "response.omega2": axes[1]})
        assert nrf.compare_perturbative("run").max_error < 1e-3
    gaussian = {"envelope": "gaussian", "tau_g": 6.0}
    sweep = compute(make_spec(OSCILLATOR, *AXES, pulse=gaussian | {"tau_f": 0.6}), "sweep")
    blurred = nrf.assemble("run", overrides={f"pulse.{k}": v for k, v in gaussian.items()})
    assert error(blurred.chi, sweep.chi) < 1e-3
    assert cli("assemble", "run", "--set", "pulse.envelope=gaussian").code == 2


@pytest.mark.slow
def test_a_short_scan_is_flagged_and_check_measures_it():
    result = compute(make_spec(OSCILLATOR, *AXES, **TWO, time__stop=25.0), "run")
    found, true = nrf.check("run", workers=1), nrf.compare_perturbative("run").max_error
    assert "has not decayed" in result.warnings[0]
    assert found.limited_by == "time.stop" and true / 3 < found.estimated_error < 3 * true


def test_separate_kicks_in_closed_form_equal_stepped_ones():
    section = {"nk": 45, "gamma": 0.07, "dt": 0.1, "precision": "float64"}
    solver, times = evolver_of(CHAIN, **section), Times(-12, 90, 0.5)
    kicks = [
        ((Gaussian(0.4).shape(0), a), (Gaussian(0.4).shape(0, 0.5 * j), b))
        for a, b, j in [(0.5, -0.3, 14), (0.5, -0.3, 41), (-0.2, 0.7, 60), (0.5, -0.3, 88)]
    ]
    jumped = solver.evolve([Field.of(*pair) for pair in kicks], times)
    unseen = (
        Gaussian(0.4).shape(0, 1e3),
        1.0,
    )  # a third pulse, after the end, rules the closed form out
    stepped = solver.evolve([Field.of(*pair, unseen) for pair in kicks], times)
    assert 0 < error([t.values for t in jumped], np.array([t.values for t in stepped])) < 1e-12


def test_plan_says_when_the_other_protocol_is_much_cheaper():
    whole = make_spec(CHAIN, span(-2.5, 2.5, 501), span(-2.5, 2.5, 501), solver__gamma=0.01)
    assert '"two-pulse"' in nrf.plan(whole).advice
    assert nrf.plan(whole, overrides={"response.protocol": "two-pulse"}).advice is None
    assert '"sweep"' in nrf.plan(make_spec(OSCILLATOR, 0.5, 0.5, model__gamma=0.005, **TWO)).advice


def ordered_chi(*omegas):
    """The oscillator's time-ordered χ, from the linear equations of the moments xⁱẋʲ, i + j ≤ 3.

    The last frequency acts first. A kick raises ẋ, and so acts on a moment as ∂/∂ẋ.
    """
    w0, gamma, a, b = (SHORT[key] for key in ("omega0", "gamma", "a", "b"))
    moments = [(i, j) for i in range(4) for j in range(4 - i)]
    motion, kick = np.zeros((2, len(moments), len(moments)))
    for row, (i, j) in enumerate(moments):
        terms = [(i, i - 1, j + 1), (-2 * gamma * j, i, j), (-(w0**2) * j, i + 1, j - 1)]
        for factor, *moment in [*terms, (-a * j, i + 2, j - 1), (-b * j, i + 3, j - 1)]:
            if tuple(moment) in moments:
                motion[row, moments.index(tuple(moment))] += factor
        if j:
            kick[row, moments.index((i, j - 1))] = j
    state = np.eye(len(moments))[0]
    for total in np.cumsum(omegas[::-1]):
        state = np.linalg.solve(-(1j * total + 1e-30) * np.eye(len(moments)) - motion, kick @ state)
    return state[moments.index((1, 0))]


SHORT = OSCILLATOR | {"gamma": 0.6}


@pytest.mark.medium
def test_the_2d_spectra_equal_the_supplements_integrals():
    tau, t = [-1.1, 0.2, 1.3], [0.4, 1.2]
    nrf.run(
        make_spec(SHORT, tau, t, response__order=3, response__tolerance=3e-3, **TWO),
        out="run",
        converge=False,
    )
    found = nrf.spectra("run", csv="spectra.csv")

    def integral(function):  # over ±ω′ together, which takes a 1/ω′ tail as its principal value
        return quad_vec(lambda w: function(w) + function(-w), 0, np.inf, epsrel=1e-5)[0] / (
            2 * np.pi
        )

    def expected(wt, wtau):
        first = integral(lambda w: ordered_chi(wt - wtau, wtau - w, w))
        second = integral(lambda w: ordered_chi(wt - w, w - wtau, wtau))
        return ordered_chi(wt - wtau, wtau), first, second

    theory = np.moveaxis([[expected(wt, wtau) for wt in t] for wtau in tau], 2, 0)
    assert found.terms == ("2", "3,1", "3,2") and not found.warnings
    deviations = [error(*pair) for pair in zip(found.spectrum[0], theory, strict=True)]
    print(deviations)
    assert max(deviations) < 3e-3
    with xarray.open_dataset("run/spectra.h5", engine="h5netcdf") as data:
        assert data.spectrum.dims == ("component", "term", "omega_tau", "omega_t")
        assert data.signal.dims == ("component", "term", "tau", "t")
    rows = [line for line in Path("spectra.csv").read_text().splitlines() if line[0] != "#"]
    assert rows[7].startswith("xxxx,chi31,-1.1,0.4,") and len(rows) == 19
    assert Path("run/figures/spectra-xxxx.png").exists()


@pytest.mark.medium
def test_the_signal_is_the_response_to_two_kicks():
    spec = make_spec(SHORT, [0.0, 1.0], [0.0, 1.0], **TWO, pulse__tau_f=0.05)
    found = nrf.spectra(nrf.run(spec, out="run", converge=False), format=None)
    shifted = np.sqrt(1.3**2 - 0.6**2)

    def green(t):
        return np.exp(-0.6 * t) * np.sin(shifted * t) / shifted

    t, tau = found.t[40], found.tau[25]
    value = quad_vec(lambda s: -0.8 * green(t - s) * green(s) * green(s + tau), 0, t)[0]
    assert found.signal[0, 0, 25, 40] == pytest.approx(value, rel=0.02)
    assert np.isnan(found.signal[0, 0, -1, -1])


@pytest.mark.slow
def test_a_third_order_scan_says_that_it_gives_projections(monkeypatch):
    loose = {"response__order": 3, "response__tolerance": 0.4, **TWO}
    with pytest.raises(nrf.SpecError, match="only projections"):
        nrf.plan(make_spec(SHORT, 0.5, 0.5, 0.5, **TWO))
    nrf.run(
        make_spec(SHORT, [0.0, 1.0], [0.0, 1.0], **loose, pulse__tau_f=0.3),
        out="run",
        converge=False,
    )
    assert "projections" in cli("assemble", "run").out and "nrf spectra" in cli("plot", "run").err
    monkeypatch.setattr("nrf.accuracy.study._BUDGET", 0.0)  # one round will do
    assert nrf.check("run", workers=1).limited_by in ("pulse.tau_f", "time.stop", "pulse.f0")


def ising_errors(found, momenta):
    exact = ising_spectra(-2.8, 0.6, momenta, found.omega_tau, found.omega_t, tau_w=4.0)
    errors = [error(*pair) for pair in zip(found.spectrum[0], exact, strict=True)]
    print("Ising:", *(f"{each:.1e}" for each in errors), "stated", found.estimated_error)
    return errors


@pytest.mark.slow
def test_the_spinon_echo_of_a_ring_is_that_of_free_fermions():
    found = nrf.spectra(nrf.run(ROOT / "configs" / "spinon_echo.toml", workers=1), format=None)
    assert max(ising_errors(found, np.pi * np.arange(1, 10, 2) / 10)) < 1e-3
    assert found.estimated_error < 1e-3 and not found.warnings


@pytest.mark.slow
def test_the_spinon_echo_of_the_infinite_chain_is_that_of_free_fermions():
    spec, itebd = (
        ROOT / "configs" / "spinon_echo.toml",
        {"solver.kind": "itebd", "solver.sites": None},
    )
    found = nrf.spectra(nrf.run(spec, overrides=itebd, converge=False), format=None)
    assert max(ising_errors(found, np.pi * (np.arange(400) + 0.5) / 400)) < 1e-2


def test_a_term_that_a_symmetry_forbids_gets_no_panel(monkeypatch):
    spec = make_spec(SHORT | {"a": 0.0}, [0.0, 1.0], [0.0, 1.0], response__order=3, **TWO)
    drawn = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda self, *_, **__: drawn.append(self)
    )
    assert (
        "term 2: χ_xxxx is zero"
        in nrf.spectra(nrf.run(spec, out="run", converge=False)).warnings[0]
    )
    titles = " ".join(panel.get_title() for panel in drawn[0].axes)
    assert "(3,1)" in titles and "(2)" not in titles
