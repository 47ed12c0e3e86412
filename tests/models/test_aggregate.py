"""Aggregates, static disorder, states of rest that are not unique, and units."""

from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants, sparse
from scipy.sparse.linalg import spsolve
from scipy.special import wofz

import nrf
from nrf.core.section import plain_data
from nrf.spec.parse import parse
from tests.helpers import cli, error, evolved, make_spec, span
from tests.levels import chi, generator_of, ket_bra, three_pulse, wave_mixing
from tests.molecules import DIMER, DRUDE, MODE, SEVEN_SITES, absorption, site, three_pulses

LINE = np.linspace(11700, 12300, 7)
PIGMENT = {
    "kind": "levels",
    "hamiltonian": [0.0, 12000.0],
    "couplings": {"x": [[0, 1], [1, 0]]},
    "jumps": ["2: 1 1 10.0"],
}


def spectra(spec, folder="run", converge=False, **options):
    run = nrf.run(spec, out=folder, workers=1, converge=converge)
    return nrf.spectra(run, **{"format": None} | options)


def random_aggregate(seed, sites, are_vibrations):
    """Return an aggregate, and the same as `levels` on the product of its sites."""
    rng = np.random.default_rng(seed)
    h = rng.normal(size=(sites, sites)) + 1j * rng.normal(size=(sites, sites))
    h = 30 * (h + h.conj().T) + 12000 * np.eye(sites)
    dipoles = rng.normal(size=(sites, 3))
    softening, dephasing, decay = rng.uniform(20, 60, (3, sites))
    keys = {"hamiltonian": h, "dipoles": dipoles, "dephasing": dephasing, "decay_rate": decay}
    aggregate = (
        {"kind": "aggregate"} | keys | ({"anharmonicity": softening} if are_vibrations else {})
    )

    size = 3 if are_vibrations else 2
    down = np.diag(np.sqrt(np.arange(1.0, size)), 1)
    a = [
        reduce(np.kron, [down if j == i else np.eye(size) for j in range(sites)])
        for i in range(sites)
    ]
    whole = sum(h[i, j] * a[i].T @ a[j] for i, j in np.ndindex(h.shape))
    whole -= sum(d / 2 * b.T @ b.T @ b @ b for d, b in zip(softening, a, strict=True))
    jumps = [np.sqrt(2 * rate) * b.T @ b for rate, b in zip(dephasing, a, strict=True)]
    jumps += [np.sqrt(rate) * b for rate, b in zip(decay, a, strict=True)]
    lowering = dict(zip("xyz", np.tensordot(dipoles.T, a, 1), strict=True))
    couplings = {letter: b + b.T for letter, b in lowering.items()}
    return (
        aggregate,
        {"hamiltonian": whole, "couplings": couplings, "jumps": jumps},
        lowering["x"].T,
    )


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([(3, False), (2, True), (1, False)]))
def test_an_aggregate_is_the_product_of_its_sites(tmp_path_factory, seed, kind):
    aggregate, levels, raising = random_aggregate(seed, *kind)
    found = nrf.response(aggregate, LINE, -11950, 12020, components="xyzy")
    assert error(found.chi.ravel(), chi(levels, "xyzy", LINE, -11950, 12020)) < 1e-8
    found = spectra(three_pulses(aggregate, LINE, [0, 0.01]), tmp_path_factory.mktemp("run"))
    expected = wave_mixing(levels, raising, found.waiting, LINE, LINE)
    assert error([found.rephasing[0], found.non_rephasing[0]], expected) < 1e-3


def test_fifth_order_keeps_three_excitations_and_collinear_pulses_the_double_quantum():
    aggregate, levels, _ = random_aggregate(1, 3, False)
    omegas = 12010, 11990, 12030, -11980, -12040
    found = nrf.response(aggregate, *omegas, components="xxxxxx")
    assert error(found.chi.ravel(), chi(levels, "xxxxxx", *omegas)) < 1e-8
    found = spectra(three_pulses(aggregate, LINE, 0.003, phase_matched=False))
    assert error(found.spectrum[0], three_pulse(levels, "xxxx", [0.003], LINE, LINE)) < 1e-3


def test_harmonic_sites_have_no_third_order_even_with_disorder():
    model = DIMER | {"bath": [], "decay_rate": 40, "disorder": 20}
    omegas = LINE, -11950, 12020
    keys = {"components": "xxxx", "converge": False}
    harmonic, soft = (
        nrf.response(model | {"anharmonicity": each}, *omegas, **keys).chi for each in (0, 10)
    )
    assert np.abs(harmonic).max() < 1e-9 * np.abs(soft).max()


@pytest.mark.parametrize(("sites", "tolerance"), [(2, 1e-3), (4, 1e-2)])
def test_disordered_sites_have_voigt_lines_within_the_stated_error(sites, tolerance):
    energies = np.linspace(11900, 12100, sites)
    deviations = np.linspace(20, 50, sites)
    model = {"kind": "aggregate", "hamiltonian": energies, "dipoles": [[1, 0, 0]] * sites}
    model |= {"dephasing": 40, "disorder": deviations}
    found = nrf.response(model, LINE, components="xx", tolerance=tolerance)
    z = (LINE[:, None] - energies + 40j) / (np.sqrt(2) * deviations)
    lines = 1j * np.sqrt(np.pi / 2) / deviations * wofz(z) + 1 / (LINE[:, None] + energies + 40j)
    assert error(found.chi[0], lines.sum(axis=1)) < 1.5 * found.estimated_error < 1.5 * tolerance
    assert found.error_bars.max() > 0.5 * found.estimated_error * np.abs(found.chi).max()


def test_with_dephasing_alone_it_starts_from_its_lowest_level():
    found = spectra(three_pulses(PIGMENT, LINE, 0.02))
    line = 1 / (50 - 1j * (LINE - 12000))
    assert error(found.rephasing[0, 0], -2j * np.outer(line.conj(), line)) < 1e-3
    linear = 1j * line + 1 / (LINE + 12000 + 50j)
    assert error(nrf.response(PIGMENT, LINE).chi[0], linear) < 1e-10
    assert error(evolved(PIGMENT, LINE).chi[0], linear) < 1e-3
    warm = nrf.response(PIGMENT | {"temperature": 9000}, LINE).chi[0]
    assert error(warm, np.tanh(12000 / 18000) * linear) < 1e-10


def test_a_population_that_never_returns_is_a_pole():
    with pytest.raises(nrf.NrfError, match="never comes back"):
        nrf.response(PIGMENT, 12000, -12000, 12010)
    with pytest.raises(nrf.NrfError, match="nothing restores"):
        nrf.formula(make_spec(PIGMENT, 12000, -12000, 12010))
    lasting = nrf.response(PIGMENT, 12000, -11990, 12010).chi
    slow = nrf.response(PIGMENT | {"jumps": ["2: 1 1 10.0", "2: 0 1 0.01"]}, 12000, -11990, 12010)
    assert error(lasting, slow.chi) < 1e-4


def test_transfer_alone_brings_a_thermal_start_to_rest():
    """Level 2 empties into level 1, and nothing empties that."""
    x = ket_bra(3, 0, 1) + ket_bra(3, 1, 0)
    jumps = [0.5 * ket_bra(3, 1, 2), 0.4 * ket_bra(3, 1, 1)]
    model = {"kind": "levels", "hamiltonian": [0, 1, 1.5], "couplings": {"x": x}, "jumps": jumps}
    weights = np.exp(-np.array([0, 1, 1.5]) / 0.8)
    difference = (weights[0] - weights[1:].sum()) / weights.sum()
    found = nrf.response(model | {"temperature": 0.8}, 1.0).chi[0, 0]
    assert found == pytest.approx(difference * (1j / 0.08 + 1 / (2 + 0.08j)), rel=1e-6)


@pytest.mark.parametrize("keys", [{}, {"eta": 15.0}])
@pytest.mark.parametrize("jumps", [["2: 1 1 5.0"], []])
def test_a_gaussian_window_keeps_exact_kicks_and_gives_voigt_lines(jumps, keys):
    spec = three_pulses(PIGMENT | {"jumps": jumps}, LINE, 0.05, **keys)
    found = spectra(spec | {"window": {"kind": "gaussian", "tau_w": 0.02}}, converge=None)
    width = 12.5 * len(jumps) + keys.get("eta", 0)
    line = 0.02 * np.sqrt(np.pi / 2) * wofz((LINE - 12000 + 1j * width) * 0.02 / np.sqrt(2))
    true = error(found.rephasing[0, 0], -2j * np.outer(line.conj(), line))
    assert true < 2 * found.estimated_error < 2e-3
    assert not found.warnings


def test_two_hundred_levels_stay_sparse():
    """A lossy cavity and a lossy spin, whose coupling conserves nothing."""
    a = np.kron(np.diag(np.sqrt(np.arange(1, 20)), 1), np.eye(10))
    m = np.arange(10) - 4.5
    down = np.kron(np.eye(20), np.diag(np.sqrt(4.5 * 5.5 - m[1:] * (m[1:] - 1)), 1))
    h = a.T @ a + np.kron(np.eye(20), np.diag(m)) + 0.04 * (a + a.T) @ (down + down.T)
    model = nrf.models.Levels(hamiltonian=h, couplings={"x": a + a.T}, jumps=[0.6 * a, 0.2 * down])
    assert model.scales().decay > 0
    found = nrf.response(model, 0.9).chi[0, 0]

    few = np.flatnonzero(np.add.outer(np.arange(20), np.arange(10)).ravel() <= 6)
    h, a, down = (each[np.ix_(few, few)] for each in (h, a, down))
    flow = sparse.csc_array(generator_of({"hamiltonian": h, "jumps": [0.6 * a, 0.2 * down]}))
    one = sparse.identity(flow.shape[0], format="csc")
    rho = spsolve(1e-10 * one - flow, np.eye(flow.shape[0])[0]).reshape(h.shape)
    x = a + a.T
    source = 1j * (x @ rho - rho @ x).ravel() / rho.trace()
    assert found == pytest.approx(x.ravel() @ spsolve(-0.9j * one - flow, source), rel=1e-5)


@pytest.mark.parametrize(
    ("unit", "joules"),
    [
        ("1/cm", 100 * constants.h * constants.c),
        ("eV", constants.e),
        ("meV", constants.milli * constants.e),
        ("THz", constants.tera * constants.h),
    ],
)
def test_times_and_temperatures_are_converted(unit, joules):
    model = site(DRUDE, "77 K", energy_unit=unit)
    tables = three_pulses(model, LINE, span("0 fs", "1.5 ps", 4))
    spec = parse(plain_data(tables | {"time": {"stop": "2e3 fs"}}))
    assert spec.model.temperature == pytest.approx(77 * constants.k / joules)
    assert spec.time.stop == pytest.approx(2e-12 * joules / constants.hbar)
    assert spec.protocol.waiting.stop == pytest.approx(0.75 * spec.time.stop)


def test_one_spec_gives_the_2d_spectra_and_the_absorption_in_its_units():
    model = site(MODE)
    spec = three_pulses(model, span(11700, 12300, 7), [0, "50 fs", "0.1 ps"], tolerance=1e-2)
    Path("site.toml").write_text(tomli_w.dumps(spec))
    assert cli("run", "site.toml").code == 0
    found = nrf.spectra("site.toml", format="pdf", csv="site.csv")
    assert found.waiting_fs.tolist() == [0, 50, 100]
    assert (
        "frequencies are in 1/cm and times in units of 5308.83746 fs"
        in Path("site.csv").read_text()
    )
    assert cli("formula", "site.toml", "--linear").code == 0
    linear = nrf.load("runs/site-linear")
    assert error(linear.chi[0], absorption(model, LINE)) < 1e-2
    assert "cm⁻¹" in linear.plot().get_xlabel()


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        (DIMER | {"temperature": 0}, {}, "temperature = 0: a bath needs"),
        (DIMER | {"temperature": "77 fs"}, {}, "Give it in K"),
        (DIMER | {"temperature": "77 K"}, {"model__energy_unit": None}, "Set model.energy_unit"),
        (DIMER | {"energy_unit": "kcal"}, {}, "model.energy_unit"),
        (DIMER, {"time__stop": "3 K"}, "Give it in fs"),
        (DIMER | {"dipoles": [[1, 0, 0]]}, {}, "has 2 sites, and model.dipoles has 1"),
        (DIMER | {"dipoles": [[1, 0], [0, 1]]}, {}, r"\[x, y, z\]"),
        (DIMER | {"disorder": [1, 2, 3]}, {}, "one for each"),
        (DIMER | {"hamiltonian": [[100, 50], [50, 0]]}, {}, "no offset"),
        (DIMER | {"hamiltonian": [1.5, 1.6], "temperature": 300}, {}, "For kelvin"),
        (DIMER | {"bath": DRUDE | {"cutoff": "100 fs"}}, {}, "takes no unit"),
        (DIMER | {"bath": DRUDE | {"reorganization": 1}}, {}, "Did you mean reorganisation"),
        (DIMER | {"hamiltonian": [[1e4, 50], [0, 1e4]]}, {}, "not Hermitian"),
        (DIMER | {"bath": DRUDE | {"damping": 1}}, {}, "bath.damping = 1.0.*takes cutoff"),
        (DIMER | {"bath": [DRUDE, MODE | {"damping": 300}]}, {}, "no underdamped mode"),
        (DIMER | {"bath": {"kind": "ohmic", "reorganisation": 1}}, {}, "drude"),
        (DIMER, {"solver__kind": "lindblad"}, "ignore the bath"),
        (PIGMENT, {"solver__kind": "heom"}, "has no bath"),
        (DIMER, {"solver__samples": 8}, "model.disorder"),
        (SEVEN_SITES | {"disorder": 50}, {"solver__nodes": 5}, "up to 3"),
        (SEVEN_SITES, {"solver__depth": 40}, r"GB.*redfield"),
        (DIMER, {"pump": {"amplitude": 1, "frequency": 1, "width": 1, "delays": 0}}, "excitations"),
    ],
)
def test_what_is_refused(model, changes, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(model, LINE, response__components=["xx"], **changes))


def test_too_many_levels_are_refused_with_their_number():
    model = {"kind": "aggregate", "hamiltonian": [9.0] * 60, "dipoles": [[1, 0, 0]] * 60}
    with pytest.raises(nrf.SpecError, match="1,831 levels"):
        nrf.plan(three_pulses(model | {"dephasing": 1}, LINE, 0))


def test_an_undamped_vibration_is_a_pole_only_where_it_is_driven():
    """The two lowest levels are 0.25 apart, and nothing damps their coherence."""
    x = [[0, 0, 1], [0, 0, 0.5], [1, 0.5, 0]]
    model = {"kind": "levels", "hamiltonian": [0, 0.25, 1], "couplings": {"x": x}}
    model["jumps"] = ["3: 2 2 0.5"]
    found = nrf.formula(make_spec(model, 0.25)).chi.item()
    assert found == pytest.approx(1 / (0.75 - 0.125j) + 1 / (1.25 + 0.125j), rel=1e-6)
    with pytest.raises(nrf.NrfError, match="has a pole"):
        nrf.formula(make_spec(model, 1.0, -0.75, 0.9))
