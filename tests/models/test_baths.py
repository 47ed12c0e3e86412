"""Baths, by the hierarchy and by Redfield's theory."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qutip.solver.heom import DrudeLorentzPadeBath, HEOMSolver, UnderDampedBath
from scipy import sparse
from scipy.integrate import quad
from scipy.sparse.linalg import spsolve

import nrf
from nrf.models.levels.baths import Bath
from nrf.models.levels.theories import Theory
from tests.helpers import compute, error, evolved, make_spec
from tests.levels import commutator, random_levels, three_pulse, three_pulse_spec, with_a_bath
from tests.molecules import (
    DIMER,
    DRUDE,
    MODE,
    absorption,
    cumulant_spectra,
    qutip_spectra,
    site,
    spectral_density,
    three_pulses,
)

LINE = np.linspace(11600, 12400, 9)
OMEGA = np.linspace(-2.5, 2.5, 7)


def spectra(spec, folder="run", converge=False):
    return nrf.spectra(nrf.run(spec, out=folder, workers=1, converge=converge), format=None)


def without_jumps(model):
    return {key: value for key, value in model.items() if key != "jumps"}


@given(st.sampled_from([DRUDE, MODE]), st.floats(30, 400), st.floats(-300, 300))
def test_the_exponentials_have_the_baths_spectrum_and_detailed_balance(keys, temperature, omega):
    omega += 0.123
    rates, weights, mirrored, _ = np.array(Bath(**keys).exponents(temperature, 12)).T
    expected = spectral_density(keys, omega) / -np.expm1(-omega / temperature)
    up, down = ((each / (rates - 1j * omega)).sum().real for each in (weights, mirrored))
    assert up == pytest.approx(expected, abs=1e-6)
    assert down == pytest.approx(expected * np.exp(-omega / temperature), abs=1e-6)


@pytest.mark.parametrize("keys", [DRUDE, MODE])
def test_redfields_shift_is_the_principal_value_of_its_rate(keys):
    def rate(w):
        return spectral_density(keys, w) / -np.expm1(-w / 80) if w > -4e4 else 0.0

    near = quad(rate, -3001, 3000, weight="cauchy", wvar=120, limit=200)[0]
    far = quad(lambda w: rate(w) / (w - 120), 3000, np.inf)[0]
    found = Bath(**keys).rates_and_shifts(np.array([[120.0]]), 80)[0, 0]
    assert found == pytest.approx(rate(120) - 1j * (near + far) / np.pi, rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        site(DRUDE),
        site(MODE),
        site(DRUDE, anharmonicity=100),
        pytest.param(site(DRUDE, disorder=60), marks=pytest.mark.slow),
        site(MODE, disorder=30),
        pytest.param(site([DRUDE, MODE]), marks=pytest.mark.slow),
    ],
)
def test_one_site_has_its_second_cumulant_within_the_stated_error(model):
    found = spectra(three_pulses(model, LINE, [0, 0.02]), converge=None)
    expected = [cumulant_spectra(model, LINE, waiting) for waiting in (0, 0.02)]
    both = np.stack([found.rephasing[0], found.non_rephasing[0]], axis=1)
    assert error(both, expected) < 1.5 * found.estimated_error < 1.5e-3
    linear = nrf.response(model, LINE, components="xx")
    assert error(linear.chi[0], absorption(model, LINE)) < 1.5 * linear.estimated_error < 1.5e-3


def test_a_shallow_hierarchy_states_its_error():
    spec = three_pulses(site(DRUDE), LINE, 0.02, {"depth": 5, "terms": 0})
    found = spectra(spec, converge=None)
    both = [found.rephasing[0, 0], found.non_rephasing[0, 0]]
    true = error(both, cumulant_spectra(site(DRUDE), LINE, 0.02))
    assert 1e-2 < true < 1.2 * found.estimated_error < 5 * true
    assert "solver." in found.warnings[0]


@pytest.mark.slow
def test_the_dimer_equals_a_script_round_qutips_solver():
    found = spectra(three_pulses(DIMER, LINE, [0, "100 fs"], {"depth": 8, "terms": 3}))
    expected = qutip_spectra(LINE, found.waiting, depth=5, terms=1, count=51)
    assert error(found.absorptive[0], expected) < 1.2e-2


@pytest.mark.parametrize("kind", ["drude", "underdamped"])
def test_levels_come_to_rest_and_respond_as_with_qutips_generator(kind):
    """The bath's operator commutes with nothing, so the state of rest is entangled with it."""
    model = with_a_bath(without_jumps(random_levels(3)), reorganisation=0.15)
    q = qutip.Qobj(model["baths"][0]["operator"])
    bath = DrudeLorentzPadeBath(q, 0.15, 0.8, 0.7, 4)
    generator = qutip.liouvillian(qutip.Qobj(model["hamiltonian"])) + bath.terminator()[1]
    if kind == "underdamped":
        keys = {"kind": kind, "reorganisation": 0.15, "frequency": 1.2, "damping": 0.9}
        model["baths"] = [keys | {"operator": q}]
        bath = UnderDampedBath(q, np.sqrt(2 * 0.15) * 1.2, 0.9, 1.2, 0.7, 4)
        generator = qutip.Qobj(model["hamiltonian"])
    solver = HEOMSolver(generator, bath, 4)
    rest = solver.steady_state()[1]._ado_state.ravel()
    flow = solver.rhs(0).to("csr").data.as_scipy()
    v = model["couplings"]["x"]  # QuTiP stacks the columns of ρ
    kick = sparse.kron(sparse.identity(len(rest) // 9), -1j * commutator(v.T))

    def solved(z, source):
        return spsolve((-1j * z * sparse.identity(len(rest)) - flow).tocsc(), kick @ source)

    expected = [2 * v.ravel() @ solved(2 * w, solved(w, rest))[:9] for w in (0.5, 1.0, 1.9)]
    found = nrf.response(model, [0.5, 1.0, 1.9], "omega1", components="xxx", tolerance=1e-4)
    assert error(found.chi[0], expected) < 1e-3


@pytest.mark.parametrize("solver", [{"kind": "redfield"}, {"depth": 3, "terms": 1}])
@pytest.mark.parametrize(
    "changes", [{}, {"response__protocol": "two-pulse"}, {"pulse__difference": "central"}]
)
def test_the_evolutions_equal_the_formula(solver, changes):
    model = with_a_bath(random_levels(2, width=0.6), reorganisation=0.1)
    spec = make_spec(model, [0.6, 1.1], OMEGA, solver=solver, response__components=["xyx"])
    expected = nrf.formula(spec, converge=False).chi
    spec = make_spec(
        model, [0.6, 1.1], OMEGA, solver=solver, response__components=["xyx"], **changes
    )
    assert error(compute(spec, "run").chi, expected) < 1e-3


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([{}, {"pulse__bandwidth": 1.3, "pulse__carrier": 1.3}]))
def test_sparse_blocks_give_what_dense_resolvents_do(tmp_path_factory, seed, changes):
    model = random_levels(seed + 200, size=4, width=0.5)
    spec = three_pulse_spec(model, [7.3, 0.0, 2.0], OMEGA, OMEGA, **changes)
    spec["response"]["components"] = ["xyxy"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Theory, "largest_triangle", 0)
        found = spectra(spec, tmp_path_factory.mktemp("run"))
    expected = three_pulse(model, "xyxy", found.waiting, found.omega_tau, found.omega_t)
    assert error(found.spectrum[0], expected) < 3e-3


def test_a_large_block_is_solved_by_iteration(monkeypatch):
    keys = {"components": "xxxx", "solver": {"depth": 3, "terms": 1}, "converge": False}
    factorised = nrf.response(DIMER, LINE[::4], -11900, 12050, **keys).chi
    monkeypatch.setattr("nrf.models.levels.stationary._MOST_FACTORISED", 0)
    assert error(nrf.response(DIMER, LINE[::4], -11900, 12050, **keys).chi, factorised) < 1e-8


@pytest.mark.parametrize("secular", [False, True])
def test_redfields_rates_are_qutips(secular):
    """QuTiP leaves the shifts out, and so does this test."""
    model = with_a_bath(without_jumps(random_levels(5)))
    keys = model["baths"][0]
    h, q = qutip.Qobj(model["hamiltonian"].real), qutip.Qobj(keys["operator"].real)
    phases = np.exp(1j * np.subtract.outer([0, 1, 2.5], [0, 1, 2.5]))  # which must change nothing
    model["hamiltonian"], keys["operator"] = phases * h.full(), phases * q.full()

    def spectrum(w):
        w = w or 1e-9
        return 2 * spectral_density(keys, w) / -np.expm1(-w / 0.7)

    cutoff = 1e-6 if secular else -1
    tensor = qutip.bloch_redfield_tensor(h, [(q, spectrum)], sec_cutoff=cutoff, fock_basis=True)
    levels = nrf.models.Levels(**{key: model[key] for key in model if key != "kind"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Bath, "rates_and_shifts", Bath.rates)
        theory = nrf.solvers.Redfield(secular=secular).theory()
        generator = theory.generator(levels.system.among_eigenstates).toarray()
    distances = np.abs(np.subtract.outer(*map(np.linalg.eigvals, (generator, tensor.full()))))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9


def test_weak_coupling_tends_to_redfield():
    distances = []
    for strength in (8, 2):
        model = DIMER | {"bath": DRUDE | {"reorganisation": strength, "cutoff": 300}}
        model["temperature"] = 200
        lines = np.add.outer([11888.2, 12111.8], strength * np.linspace(-2, 2, 9)).ravel()
        exact = nrf.response(model, lines, components="xx")
        cheap = nrf.response(model, lines, components="xx", solver={"kind": "redfield"})
        distances.append(error(cheap.chi, exact.chi))
        assert any("Redfield's own approximation" in note for note in cheap.notes)
    assert distances[1] < 0.35 * distances[0] < 0.02


@pytest.mark.parametrize(
    ("solver", "within"),
    [({"kind": "redfield", "secular": True}, 2e-3), ({"depth": 3, "terms": 2}, 0.04)],
)
def test_after_a_long_wait_the_excitons_are_thermal(solver, within):
    """With no second excitation, a line emits by its population, and bleaches by 1."""
    bath = DRUDE | {"reorganisation": 1.0, "cutoff": 200}
    model = DIMER | {"bath": bath, "temperature": 150, "excitations": 1}
    energies = np.linalg.eigvalsh(DIMER["hamiltonian"])
    spec = three_pulses(model, energies, 15.0, solver)
    heights = spectra(spec).absorptive[0, 0, 1]
    lines = nrf.response(model, energies, components="xx", solver=solver).chi[0].imag
    thermal = np.exp(-energies / 150) / np.exp(-energies / 150).sum()
    ratios = heights / lines
    assert ratios[0] / ratios[1] == pytest.approx((1 + thermal[0]) / (1 + thermal[1]), rel=within)


@pytest.mark.parametrize("solver", [{"kind": "redfield"}, {"depth": 3, "terms": 1}])
def test_a_harmonic_mode_in_a_linear_bath_has_no_third_order(solver):
    a = np.diag(np.sqrt(np.arange(1.0, 8)), 1)
    bath = {"kind": "drude", "reorganisation": 0.02, "cutoff": 1.0, "operator": a + a.T}
    model = {"kind": "levels", "couplings": {"x": a + a.T}, "baths": [bath], "temperature": 0.2}
    sizes = []
    for softening in (0.0, 0.02):
        energies = np.arange(8) * (1 - softening * np.arange(8))
        keys = {"solver": solver, "converge": False}
        sizes.append(
            abs(nrf.response(model | {"hamiltonian": energies}, 0.3, 0.4, 0.2, **keys).chi)
        )
    assert sizes[0] < 1e-3 * sizes[1]


def test_a_sweep_of_a_hierarchy_has_the_absorption():
    found = evolved(site(MODE), LINE, components="xx", tolerance=1e-2)
    assert error(found.chi[0], absorption(site(MODE), LINE)) < 1.5 * found.estimated_error < 0.015
