"""The infinite chain and its gates, against free fermions, rings and the paper's results."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import nrf
from nrf import ground_state
from nrf.core.fields import Field
from nrf.errors import RunError, SpecError
from nrf.models import SpinChain
from nrf.solvers.mps import candidates, ground, idmrg
from nrf.solvers.mps.chain import Chain
from tests.accuracy.references import ising_chi
from tests.helpers import ROOT, cli, compute, error, evolved, evolver_of, make_spec, span
from tests.solvers.chain_references import (
    HUBBARD,
    KICK,
    PAPER,
    PAPER_METHOD,
    PEAKS,
    SPINS,
    STRONG,
    TILTED,
    TIMES,
    WAVE,
    diagonals,
    free_current,
    ising_chi2,
    ising_magnetisation,
    trace_of,
)

pytest.importorskip("tenpy")

ISING = {"kind": "spin-chain", "coupling": [-1.0, 0, 0], "field": [0, 0, 0.9]}
GATES = {"solver__reduce": False}


@pytest.mark.parametrize(("j", "h"), [(-1.0, 0.9), (1.3, 0.3)], ids=["paramagnet", "Néel"])
def test_the_ising_chain_follows_its_free_fermions(j, h):
    model = ISING | {"coupling": [j, 0, 0], "field": [0, 0, h]}
    field = Field.of((KICK._replace(component=2), 0.6), (WAVE._replace(component=2), 0.3))
    trace = trace_of(model, field, bond_dim=16, trotter_order=4, dt=0.1)
    exact = ising_magnetisation(j, h, field)
    assert np.abs(trace[:, 2] - exact).max() < 1e-5 * np.ptp(exact)


@pytest.mark.medium
def test_the_ising_chain_has_the_second_order_response_of_its_free_fermions():
    omega = np.linspace(-2.5, 2.5, 11)
    spec = make_spec(ISING, 1.2, list(omega), solver__bond_dim=20, response__eta=0.5, **GATES)
    spec["response"] |= {"components": ["zzz"], "tolerance": 5e-3}
    exact = [ising_chi2(-1.0, 0.9, 1.2 + 0.5j, w + 0.5j) for w in omega]
    result = compute(spec, "run")
    assert error(result.chi[0, 0], exact) < 5e-3 and not result.warnings


@pytest.mark.medium
@pytest.mark.parametrize(("hy", "hz"), [(0.6, 0.3), (-0.7, -0.2)])
def test_free_electrons_follow_the_bloch_equation(hy, hz):
    free = HUBBARD | {"hy": hy, "hz": hz, "u": 0.0}
    trace = trace_of(free, STRONG, bond_dim=48, trotter_order=2, dt=0.1)
    assert error(trace, free_current(free, STRONG, nk=40)) < 2e-3


@pytest.mark.parametrize(
    ("model", "field", "sites"),
    [
        (HUBBARD | {"hy": 0.75}, STRONG, 8),
        (SPINS | {"spin": 1, "coupling": [0.2, -0.1, 0.1]}, TILTED, 6),
    ],
    ids=["hubbard", "spin 1"],
)
@pytest.mark.slow
def test_a_chain_of_short_correlations_agrees_with_a_ring(model, field, sites):
    chain = trace_of(model, field, bond_dim=20, trotter_order=4, dt=0.3)
    assert error(chain, trace_of(model, field, kind="exact", sites=sites, dt=0.1)) < 2e-3


@pytest.mark.medium
def test_the_ground_state_has_the_energy_and_density_of_large_rings():
    # Both figures are from twist-averaged exact diagonalisation.
    found = ground_state({"model": PAPER | {"u": 0.2}, "solver": {"bond_dim": 40}})
    assert found.energy == pytest.approx(-0.77848904, abs=3e-7)
    assert found.sites["n"] == pytest.approx([1.118637, 0.881363], abs=3e-6)


@pytest.mark.medium
def test_a_weak_field_picks_the_true_vacuum_of_a_ferromagnet():
    model = ISING | {"field": [-1e-3, 0, 0.3]}
    moment = (1 - (0.3 / 0.5) ** 2) ** (1 / 8) / 2  # Pfeuty's order parameter
    found = ground_state({"model": model, "solver": {"bond_dim": 8}})
    assert found.sites["sx"] == pytest.approx([-moment, -moment], abs=1e-3)


@pytest.mark.medium
def test_of_a_sum_of_two_ground_states_one_is_taken(monkeypatch):
    monkeypatch.setattr(candidates, "mean_field_state", lambda chain: [np.array([1.0, 0.0])] * 2)
    chain = Chain(SpinChain(coupling=(-1, 0, 0), field=(0, 0, 0.1)).hamiltonian)
    found = idmrg.relaxed(chain, candidates.product_state(chain), 8)
    moment = (1 - (0.1 / 0.5) ** 2) ** (1 / 8) / 2
    assert not found.is_mixed
    assert abs(found.psi.expectation_value("sx0", [0])[0]) == pytest.approx(moment, abs=1e-6)


@pytest.mark.parametrize(
    "bond_dim",
    [16, 24, 128],
    ids=["both copies stay", "TeNPy drops one", "default"],
)
@pytest.mark.slow
def test_a_chain_whose_ends_cut_a_singlet_has_the_state_of_its_mirror_image(bond_dim, caplog):
    found, mirrored = (
        ground_state({"model": PAPER | {"hy": hy, "u": 3.0}, "solver": {"bond_dim": bond_dim}})
        for hy in (0.5, -0.5)
    )
    assert found.details["entropy"] == pytest.approx(1.1144, abs=1e-4)
    assert found.details["bond_dim"] > 0.8 * mirrored.details["bond_dim"]
    assert found.energy == pytest.approx(mirrored.energy, abs=2e-7)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("weights", [(0.5, 0.5), (0.6, 0.3, 0.1)])
@pytest.mark.slow
def test_copies_are_told_from_the_doublets_of_the_haldane_chain(weights):
    from tenpy.linalg.np_conserved import Array
    from tenpy.networks.mps import MPS

    chain = Chain(SpinChain(spin=1, coupling=(1, 1, 1)).hamiltonian)
    psi = idmrg.relaxed(chain, candidates.product_state(chain), 8).psi
    values = np.sort(psi.get_SL(0))
    assert len(values) == 8 and values[::2] == pytest.approx(values[1::2], rel=0.02)
    assert idmrg._single_state(psi) is psi

    def repeated(j):
        tensor = psi.get_B(j, "B").transpose(["vL", "p", "vR"]).to_ndarray()
        copies = np.kron(tensor, np.eye(len(weights))[:, None])
        return Array.from_ndarray_trivial(copies, complex, ["vL", "p", "vR"])

    schmidt = [np.kron(psi.get_SL(j), np.sqrt(weights)) for j in (0, 1, 0)]
    state = MPS(psi.sites, [repeated(0), repeated(1)], schmidt, "infinite", unit_cell_width=1)
    assert np.sort(idmrg._single_state(state).get_SL(0)) == pytest.approx(values, abs=1e-6)


@pytest.mark.medium
def test_copies_that_keep_coming_back_draw_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(idmrg, "_STARTS", 1)
    found = ground_state({"model": PAPER | {"u": 3.0}, "solver": {"bond_dim": 16}})
    assert "only 8 of the solver.bond_dim = 16 states" in caplog.text
    assert found.details["entropy"] == pytest.approx(1.1144, abs=1e-3)


@pytest.mark.medium
def test_doubts_about_the_ground_state_are_stored_and_go_with_every_trace(monkeypatch, caplog):
    model, words = SPINS | {"spin": 1, "coupling": [1, 1, 1]}, "too small for the ground state"

    def warnings():
        evolver = evolver_of(model, bond_dim=2, dt=0.3, max_truncation=100)
        return [trace.warnings for trace in evolver.evolve([STRONG, TILTED], TIMES)]

    first, second = fresh = warnings()
    assert words in first[0] and first == second and words not in caplog.text
    monkeypatch.setattr(ground, "find_ground", None)  # from here on, only the file serves
    assert warnings() == fresh
    (path,) = Path("solver").iterdir()
    with np.load(path) as file:
        older = {name: file[name] for name in file if name != "warnings"}
    np.savez(path, **older)
    assert warnings() == [(), ()]


@pytest.mark.medium
def test_the_ground_state_command_prints_its_doubts():
    Path("chain.toml").write_text('[model]\nkind = "spin-chain"\nspin = 1\ncoupling = [1, 1, 1]')
    answer = cli("ground-state", "chain.toml", "--set", "solver.bond_dim=4")
    assert answer.code == 0 and answer.err.count("bond_dim = 4 is too small") == 1


@pytest.mark.medium
def test_a_product_state_grows_its_bonds():
    model = SPINS | {"coupling": [0.3, 0.3, -0.2], "field": [0, 0, 1.5]}
    solver = evolver_of(model, bond_dim=12, trotter_order=4, dt=0.15)
    assert len(solver.ground.mps.schmidt[0]) == 1
    ring = trace_of(model, TILTED, kind="exact", sites=10, dt=0.05)
    assert error(solver.evolve([TILTED], TIMES)[0].values, ring) < 1e-4


@pytest.mark.medium
def test_the_ground_state_is_found_once_and_a_damaged_one_again(monkeypatch):
    searches, find = [], ground.find_ground
    monkeypatch.setattr(ground, "find_ground", lambda *a, **k: searches.append(1) or find(*a, **k))
    first, second = (evolver_of(ISING, bond_dim=4, dt=dt).ground.mps for dt in (0.1, 0.2))
    assert len(searches) == 1 and np.array_equal(first.tensors[0], second.tensors[0])
    (path,) = Path("solver").iterdir()
    path.write_bytes(path.read_bytes()[:-40])
    evolver_of(ISING, bond_dim=4, dt=0.1)
    evolver_of(ISING, bond_dim=4, dt=0.1)
    assert len(searches) == 2
    evolver_of(ISING | {"field": [0, 0, 1.0]}, bond_dim=4, dt=0.1)
    assert len(searches) == 3


@pytest.mark.slow
def test_truncation_is_stored_warned_of_blamed_and_limited():
    spec = make_spec(ISING, span(0.5, 2, 4), solver__bond_dim=2, response__eta=1.5, **GATES)
    spec["response"]["components"] = ["zz"]
    assert any("noise" in warning for warning in compute(spec, "run").warnings)
    with h5py.File(next(Path("run/traces").glob("*.h5"))) as file:
        discarded = file["truncation_error"][:]
    assert discarded.min() > 1e-6
    assert nrf.check("run", workers=1).limited_by == "solver.bond_dim"
    spec["solver"]["max_truncation"] = discarded.min() / 2
    with pytest.raises(RunError, match=r"Raise solver\.bond_dim = 2"):
        compute(spec, "strict")


def test_default_amplitudes_fall_as_the_bond_dimension_grows():
    spec = make_spec(PAPER | {"u": 0.2}, 1.0, 1.0, **PAPER_METHOD, **GATES)
    plans = [nrf.plan(spec, overrides={"solver.bond_dim": d}) for d in (64, 128, 512)]
    assert (np.diff([plan.defaults["pulse.f0"][1] for plan in plans]) < 0).all()
    assert (np.diff([plan.seconds for plan in plans]) > 0).all()


def test_the_papers_own_spec_is_planned_as_days_of_one_core():
    plan = nrf.plan(ROOT / "configs/hubbard_paper.toml")
    assert plan.spec["solver"]["bond_dim"] == 1200
    assert 3 < plan.seconds * plan.workers / 86400 < 1000


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"solver__dt": 1.5, "pulse__tau_f": 1.0} | GATES, "1.5: so long a Trotter step"),
        ({"solver__bond_dim": 10_000, "model__spin": 3}, "solver.bond_dim = 10000: .* GB"),
        ({"solver__trotter_order": 3}, "solver.trotter_order = 3: .* 2 or 4"),
        ({"model__spin": 0.7}, "model.spin = 0.7: a spin is a multiple of one half"),
        ({"model__field": 1.0}, "model.field = 1.0: this needs a value for each of x, y and z"),
        ({"model__field": [0, 0, 0], "model__coupling": [0, 0, 0]}, "all zero"),
    ],
)
def test_bad_settings_are_refused_when_planned(changes, words):
    with pytest.raises(SpecError, match=words):
        nrf.plan(make_spec(SPINS, 1.0, response__eta=0.2, **changes))


def test_without_tenpy_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "tenpy", None)
    answer = cli("run", ROOT / "configs/hubbard.toml", "--workers", 1)
    assert answer.code == 2 and "pip install physics-tenpy" in answer.err


@pytest.mark.medium
def test_planning_does_not_load_tenpy():
    script = (
        "import sys, nrf; nrf.plan('configs/hubbard.toml', out=sys.argv[1]); "
        "sys.exit('tenpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, Path.cwd()], cwd=ROOT).returncode == 0


# χ̄(ω, ω) and χ̄(ω, −ω) with the paper's envelope and window. At U = 0 they are those of free
# electrons. At U = 0.2 they are from twist-averaged rings of 14 sites with a mean-field size
# correction, and good to 0.005 and 0.002.
OMEGAS = [0.5, 1.25, 2.0]
REFERENCE = {
    0.0: [
        (0.02004 - 0.00307j, -0.00019 - 0.00084j),
        (-0.04735 + 0.00609j, -0.04746 - 0.00574j),
        (-0.03942 - 0.03758j, -0.03947 - 0.00646j),
    ],
    0.2: [
        (0.00238 - 0.00556j, 0.00001 - 0.00016j),
        (-0.04702 + 0.03640j, 0.05072 + 0.00109j),
        (-0.06203 - 0.02188j, -0.01776 + 0.01030j),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("u", REFERENCE)
def test_the_papers_figure_at_a_bond_dimension_of_128(u):
    both = OMEGAS + [-omega for omega in OMEGAS]
    spec = make_spec(PAPER | {"u": u}, OMEGAS, both, solver__bond_dim=128, **PAPER_METHOD, **GATES)
    found = diagonals(compute(spec, "run"), OMEGAS)
    assert (np.abs(found - REFERENCE[u]) / PEAKS).max() < 0.08
    assert np.sign(found[1].real).tolist() == [-1, 1 if u else -1]


def test_a_chain_with_no_bonds_is_refused():
    free = nrf.models.SpinChain(coupling=(0, 0, 0), field=(0, 0, 1))
    with pytest.raises(nrf.SpecError, match="nothing couples"):
        nrf.response(free, 1.0, eta=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("j", "h", "omegas", "eta"),
    [
        (-1, 0.9, [1.5], 0.3),
        (1.6, 0.3, [1.0], 0.25),
        (-1, 2.0, [3.5, -3.5], 0.3),
        (-2.8, 0.6, [2.0, -2.0], 0.3),
    ],
)
def test_its_defaults_meet_their_tolerance_on_ising_chains(j, h, omegas, eta):
    model, last = ISING | {"coupling": [j, 0, 0], "field": [0, 0, h]}, np.linspace(-4, 4, 21)
    tolerance, name = {1: 2e-3, 2: 1e-2}[len(omegas)], "z" * (len(omegas) + 2)
    keys = {"eta": eta, "tolerance": tolerance, "components": [name], "solver": {"reduce": False}}
    found = evolved(model, *omegas, last, **keys)
    exact = ising_chi(j, h, *(np.array(each) + 1j * eta for each in (*omegas, last)))
    assert error(found.chi.ravel(), exact) < tolerance and not found.warnings


@pytest.mark.slow
def test_a_weakly_entangled_chain_keeps_its_third_order_below_round_off():
    model, last = ISING | {"field": [0, 0, 2.0]}, np.linspace(-4, 4, 5)
    spec = make_spec(model, 3.5, -3.5, list(last), response__eta=0.6, solver__bond_dim=16)
    spec["response"] |= {"components": ["zzzz"], "tolerance": 1e-2}
    spec["pulse"] = {"f0": [-0.2, 0.2], "epsilon": 0.005}
    exact = ising_chi(-1.0, 2.0, *(np.array(each) + 0.6j for each in (3.5, -3.5, last)))
    low = compute(spec, "low")
    spec["solver"]["schmidt_floor"] = 1e-8
    assert error(low.chi.ravel(), exact) < 0.02 < error(compute(spec, "usual").chi.ravel(), exact)


@pytest.mark.slow
def test_by_default_the_noise_is_measured_and_not_bounded():
    spec = make_spec(ISING, 1.5, -1.5, span(-4, 4, 5), response__eta=1.5, solver__bond_dim=6)
    spec["response"] |= {"components": ["zzzz"], "tolerance": 0.1}
    assert "zero within its noise" in compute(spec, "bounded").warnings[-1]
    assert not any("zero" in each for each in compute(spec, "measured", converge=None).warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "component", "sites"),
    [
        ({"coupling": [0.4, 0.4, 1.0], "field": [1.6, 0, 0]}, "zzzz", 14),
        ({"spin": 1, "coupling": [0.2, 0.2, 0.3], "field": [1.3, 0, 0.6]}, "xxxx", 11),
    ],
    ids=["XXZ", "spin 1"],
)
def test_the_third_order_of_interacting_chains_is_that_of_large_rings(model, component, sites):
    keys = {"response__eta": 0.6, "response__components": [component]}
    spec = make_spec({"kind": "spin-chain"} | model, 1.2, -1.2, span(-3, 3, 13), **keys)
    ring = nrf.formula(spec | {"solver": {"kind": "exact", "sites": sites}})
    spec["response"]["tolerance"] = 2e-2
    found = compute(spec | {"solver": {"bond_dim": 20}}, "run", converge=None)
    assert found._spec.solver.trotter_order
    assert error(found.chi, ring.chi) < found.estimated_error + 2e-3 < 2.2e-2
