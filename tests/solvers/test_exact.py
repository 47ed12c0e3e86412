"""Rings against dense evolution, free electrons and sums over states."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import nrf
from nrf import ground_state
from nrf.core.fields import Field, Times
from nrf.errors import SpecError
from nrf.solvers import resources
from tests.helpers import compute, error, evolver_of, make_spec, span
from tests.solvers.chain_references import (
    HUBBARD,
    KICK,
    PAPER,
    SPINS,
    STRONG,
    TILTED,
    free_current,
    hubbard_ring,
    schroedinger,
    spin_ring,
    trace_of,
)

tenths = st.integers(-15, 15).map(lambda n: n / 10)
vectors = st.lists(tenths, min_size=3, max_size=3)


def ring(model, **section):
    return ground_state({"model": model, "solver": {"kind": "exact", **section}})


@pytest.mark.parametrize(("sites", "twists"), [(2, 3), (4, 1), (4, 3)])
def test_a_hubbard_ring_follows_the_schroedinger_equation(sites, twists):
    rings = [hubbard_ring(HUBBARD, sites, 2 * np.pi * m / twists) for m in range(twists)]
    dense = np.mean([schroedinger(h, STRONG, 1) for h in rings], axis=0) / sites
    trace = trace_of(HUBBARD, STRONG, kind="exact", sites=sites, twists=twists, dt=0.02)
    assert error(trace, dense) < 1e-7


@pytest.mark.parametrize(("spin", "sites"), [(0.5, 5), (0.5, 6), (1, 3)])
def test_a_spin_ring_follows_the_schroedinger_equation(spin, sites):
    model = SPINS | {"spin": spin}
    dense = schroedinger(spin_ring(model, sites), TILTED, 3) / sites
    assert error(trace_of(model, TILTED, kind="exact", sites=sites, dt=0.02), dense) < 1e-7


def test_twists_of_a_free_ring_make_a_finer_mesh():
    free = HUBBARD | {"u": 0.0}
    trace = trace_of(free, STRONG, kind="exact", sites=6, twists=3, dt=0.02)
    assert error(trace, free_current(free, STRONG, nk=9)) < 1e-7


def test_a_step_too_long_for_one_krylov_space_is_still_exact():
    # A constant field makes the Magnus step exact, however long it is.
    quench, times = (
        Field.of((KICK._replace(width=np.inf, start=-99, stop=99), 2.0)),
        Times(-1, 2, 9),
    )
    long, short = (
        evolver_of(SPINS, kind="exact", sites=8, dt=dt).evolve([quench], times)[0]
        for dt in (9, 0.1)
    )
    assert error(long.values, short.values) < 1e-11


def test_the_declared_noise_is_a_close_bound_on_round_off():
    solver, times = evolver_of(HUBBARD, kind="exact", sites=6, dt=0.1), Times(-10, 100, 0.3)
    nudged = [Field.of((KICK, 0.01 * (1 + n * 1e-9))) for n in (-1, 0, 1)]
    low, middle, high = solver.evolve(nudged, times)
    seen = np.std((low.values - 2 * middle.values + high.values)[20:]) / np.sqrt(6)
    assert seen < middle.noise.absolute < 20 * seen


@settings(max_examples=15)
@given(tenths, tenths, tenths, st.sampled_from([2, 4]), st.integers(1, 3))
def test_the_ground_state_of_any_hubbard_ring_is_the_lowest_level(hy, hz, u, sites, twists):
    model = HUBBARD | {"hy": hy, "hz": hz, "u": 3 * u}
    rings = [hubbard_ring(model, sites, 2 * np.pi * m / twists) for m in range(twists)]
    levels = np.array([np.linalg.eigvalsh(h([0.0]))[:2] for h in rings])
    assume(np.diff(levels).min() > 1e-6 and (hy or hz or u))
    found = ring(model, sites=sites, twists=twists)
    assert found.energy == pytest.approx(levels[:, 0].mean() / sites, abs=1e-12)
    assert found.details["gap"] == pytest.approx(np.diff(levels).min(), abs=1e-10)


@settings(max_examples=15)
@given(vectors, vectors, st.integers(2, 7))
def test_the_ground_state_of_any_spin_ring_is_the_lowest_level(coupling, field, sites):
    model = SPINS | {"coupling": coupling, "field": field}
    h = spin_ring(model, sites)
    levels, states = np.linalg.eigh(h(np.zeros(3)))
    assume(levels[1] - levels[0] > 1e-5)
    found, psi = ring(model, sites=sites), states[:, 0]
    assert found.energy == pytest.approx(levels[0] / sites, abs=1e-12)
    for name, unit in zip(("sx", "sy", "sz"), np.eye(3), strict=True):
        moment = np.vdot(psi, (h(0 * unit) - h(unit)) @ psi).real / sites
        assert found.sites[name] == pytest.approx([moment, moment], abs=1e-9)


def test_a_sector_too_large_to_diagonalise_whole_gives_the_free_bands():
    found, k = ring(PAPER | {"u": 0.0}, sites=8), np.pi * np.arange(4) / 2
    bands = np.sqrt(np.cos(k / 2) ** 2 + 0.25 * np.sin(k / 2) ** 2 + 0.01)
    assert found.energy == pytest.approx(-bands.mean(), abs=1e-12)
    assert found.sites["n"][0] == pytest.approx(1 + np.mean(0.1 / bands), abs=1e-11)
    assert found.details["gap"] == pytest.approx(2 * bands.min(), abs=1e-8)


@pytest.mark.medium
def test_six_hubbard_sites_match_the_sum_over_states_at_second_order():
    solver = {"kind": "exact", "sites": 6}
    spec = make_spec(HUBBARD, [-0.7, 1.4], span(-2.5, 2.5, 11), solver=solver, response__eta=0.3)
    result = compute(spec, "run")
    comparison = nrf.compare_perturbative("run")
    assert comparison.max_error < 1e-3 and not result.warnings
    assert comparison.errors["per-photon"] == comparison.max_error
    assert comparison.errors["common"] > 0.05


def test_mixed_components_of_a_spin_ring_match_the_sum_over_states_at_third_order():
    components = ["xyzx", "zyzy", "yxxz"]
    spec = make_spec(SPINS, 0.9, -0.5, span(-2, 2, 9), solver={"kind": "exact", "sites": 6})
    spec["response"] |= {"eta": 0.3, "components": components}
    result = compute(spec, "run")
    reference = nrf.compare_perturbative("run").reference.chi
    assert max(map(error, result.chi, reference)) < 1e-3 and not result.warnings


def test_the_sum_over_states_gives_the_larmor_line_of_free_spins():
    model = SPINS | {"coupling": [0, 0, 0], "field": [0, 0, 1.3], "spin": 1.5}
    omega, z = [0.4, 1.3], np.array([0.4, 1.3]) + 0.2j
    spec = make_spec(model, omega, solver={"kind": "exact", "sites": 3}, response__eta=0.2)
    spec["response"]["components"] = ["xx", "yx"]
    larmor = 1.5 * np.array([1.3 + 0 * z, -1j * z]) / (1.3**2 - z**2)
    assert error(compute(spec, "run").chi, larmor) < 1e-3
    assert error(nrf.compare_perturbative("run").reference.chi, larmor) < 1e-12


def test_check_blames_the_size_of_a_small_ring():
    spec = make_spec(HUBBARD, span(0.5, 2, 4), solver={"kind": "exact", "sites": 2})
    spec["response"]["eta"] = 0.3
    compute(spec, "run")
    report = nrf.check("run", workers=1)
    assert report.limited_by == "solver.sites" and report.advice == {"solver.sites": 4}


@pytest.mark.parametrize(
    ("model", "section", "words"),
    [
        (HUBBARD, {"sites": 5}, "solver.sites = 5: .* Use 4 or 6"),
        (HUBBARD, {"sites": 22}, "solver.sites = 22: .* GB of memory"),
        (SPINS | {"spin": 3}, {"sites": 30}, "solver.sites = 30: .* no memory"),
        (SPINS, {"sites": 4, "twists": 2}, "solver.twists = 2: .* Remove"),
        (SPINS, {}, "solver.sites is missing"),
    ],
)
def test_an_impossible_ring_is_refused_when_planned(model, section, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(make_spec(model, 1.0, solver={"kind": "exact", **section}, response__eta=0.2))


def test_the_refusal_follows_the_memory_of_the_machine(monkeypatch):
    spec = make_spec(HUBBARD, 1.0, solver={"kind": "exact", "sites": 12}, response__eta=0.2)
    monkeypatch.setattr(resources, "memory_bytes", lambda: 2e9)
    assert nrf.plan(spec).evolutions == 1
    monkeypatch.setattr(resources, "memory_bytes", lambda: 5e7)
    with pytest.raises(SpecError, match=r"0\.05 GB in all"):
        nrf.plan(spec)


@pytest.mark.slow
def test_twelve_hubbard_sites_run():
    free = HUBBARD | {"u": 0.0}
    trace = trace_of(free, STRONG, kind="exact", sites=12, dt=0.1)
    assert error(trace, free_current(free, STRONG, nk=6)) < 1e-5


@pytest.mark.medium
@pytest.mark.parametrize("solver", [{"kind": "exact", "sites": 4}, {"kind": "hartree-fock"}])
def test_the_unit_of_energy_changes_nothing(solver):
    def chi(unit):
        model = HUBBARD | {key: HUBBARD[key] * unit for key in ("hx", "hy", "hz", "u")}
        spec = make_spec(model, [0.8 * unit, 1.5 * unit], solver=solver, response__eta=0.8 * unit)
        return compute(spec, f"run{unit}").chi / unit

    assert error(chi(1e-6), chi(1.0)) < 1e-9
