import shutil
from pathlib import Path

import numpy as np
import pytest
import qutip
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import nrf
from nrf.models import Levels
from nrf.solvers import Field, Shape, Times
from tests.helpers import cli, compute, error, evolver_of, make_spec, span
from tests.levels import chi, dimer, ket_bra, ladder, random_levels

ATOM = {
    "kind": "levels",
    "hamiltonian": [0.0, 1.0],
    "couplings": {"x": [[0, 1], [1, 0]]},
    "jumps": [[[0, 0.3], [0, 0]]],
}
OMEGA = np.linspace(-2, 2, 9)


def expected(model, result):
    spec = result._spec
    z = [
        w + 1j * shift
        for w, shift in zip(spec.grid.frequencies(), spec.imaginary_parts, strict=True)
    ]
    return [chi(model, name, *z) for name in result.components]


def test_a_two_level_atom_has_its_lorentzians_and_saturates():
    """On resonance the inversion is −1/(1 + 4|f|²/Γγ), for the field f·exp(−iωt) + c.c."""
    lines = 1 / (1 - OMEGA - 0.045j) + 1 / (1 + OMEGA + 0.045j)
    assert error(compute(make_spec(ATOM, OMEGA), "run").chi[0], lines) < 1e-3
    sharp = ATOM | {"jumps": [[[0, 0.003], [0, 0]]]}
    width, decay = 4.5e-6, 9e-6
    kerr = compute(make_spec(sharp, 1.0, 1.0, -1.0), "kerr").chi.item()
    assert kerr == pytest.approx(2 * (1j / width) * -4 / (width * decay), rel=1e-3)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([1e-6, 1.0, 1e5]))
def test_evolution_and_formula_equal_dense_resolvents(seed, order, unit):
    rng, model = (
        np.random.default_rng(seed),
        random_levels(seed, 2 + seed % 3, width=0.3, unit=unit),
    )
    axes = [unit * rng.uniform(-2, 2, 2) for _ in range(order - 1)] + [unit * OMEGA]
    spec = make_spec(model, *axes, response__components="".join(rng.choice(["x", "y"], order + 1)))
    evolved = compute(spec, f"run{seed}-{order}-{unit}")
    assert error(evolved.chi, exact := expected(model, evolved)) < 1e-3 and not evolved.warnings
    assert error(nrf.formula(spec).chi, exact) < 1e-11


@pytest.mark.medium
@pytest.mark.parametrize(
    "changes",
    [
        {"pulse__difference": "central"},
        {"response__protocol": "two-pulse"},
        {"response__eta": 0.1, "window": {"kind": "exponential", "rate": 0.2}},
        {"pulse__bandwidth": 0.4, "response__eta": 0.05},
        {"pulse__carrier": 1.1},
    ],
    ids=str,
)
def test_every_route_gives_the_same(changes):
    model = random_levels(3, width=0.4)
    spec = make_spec(model, [-0.7, 1.1], OMEGA, response__components=["xyx", "yxx"], **changes)
    result = compute(spec, "run")
    assert error(result.chi, expected(model, result)) < 1e-3 and not result.warnings
    assert nrf.compare_perturbative("run").max_error < 1e-3


@pytest.mark.parametrize("temperature", [None, 0.7])
def test_with_no_jumps_it_starts_from_the_ground_state_or_a_thermal_one(temperature):
    model = {k: v for k, v in random_levels(4).items() if k != "jumps"} | {
        "temperature": temperature
    }
    result = compute(make_spec(model, 0.4, OMEGA, response__eta=0.1), "run")
    assert error(result.chi, expected(model, result)) < 1e-3


def test_a_cascade_of_equal_rates_has_too_few_eigenvectors_and_is_still_right():
    model = ladder(5, anharmonicity=0.0) | {"jumps": [0.5 * ket_bra(5, n, n + 1) for n in range(4)]}
    spec = make_spec(model, 1.0, -1.0, OMEGA)
    result = compute(spec, "run")
    assert error(result.chi, exact := expected(model, result)) < 1e-3
    assert error(nrf.formula(spec).chi, exact) < 1e-11


@pytest.mark.slow
def test_the_cost_does_not_grow_with_the_gap():
    def sizes(gap, *axes):
        spec = make_spec(model := dimer(gap, transfer=1.0), *axes)
        result = compute(spec, f"run{gap}-{len(axes)}", None)
        assert error(result.chi, expected(model, result)) < 1e-3 and not result.warnings
        plan = result._spec.plan()
        return plan.most_evolutions() * plan.times.size * plan.times.substeps(result._spec.dt)

    near = np.linspace(-0.1, 0.1, 21)
    resonant = [sizes(gap, gap + 0.05, "-omega1", gap + near) for gap in (1.0, 1e5)]
    whole_range = [sizes(gap, gap * np.linspace(0, 2, 12)) for gap in (1e2, 1e5)]
    assert resonant[1] <= 1.1 * resonant[0] and whole_range[1] <= 1.5 * whole_range[0]


def test_a_high_harmonic():
    spec = make_spec(ladder(4, width=0.05, anharmonicity=0.1), [0.11, 0.2], *["omega1"] * 8)
    assert error(compute(spec, "run").chi, nrf.formula(spec).chi) < 1e-3


def test_a_harmonic_ladder_has_no_third_order_by_either_route():
    spec = make_spec(ladder(6, width=0.1), 1.0, -1.0, OMEGA)
    assert "zero within its noise" in compute(spec, "run").warnings[0]
    assert "round-off" in nrf.formula(spec).warnings[0]


def test_a_strong_pulse_equals_qutips_master_equation():
    model, times = random_levels(5), Times(-20, 30, 0.25)
    x, y = Shape(0, 1.1, width=1.0), Shape(1, 0.7, sine=True, width=0.8)
    (trace,) = evolver_of(model, dt=0.1).evolve([Field.of((x, 1.5), (y, -2.0))], times)
    h, jumps = qutip.Qobj(model["hamiltonian"]), [*map(qutip.Qobj, model["jumps"])]
    vx, vy = map(qutip.Qobj, model["couplings"].values())
    drive = [
        h,
        [vx, lambda t: -1.5 * float(x(np.array(t)))],
        [vy, lambda t: 2 * float(y(np.array(t)))],
    ]
    options = {"atol": 1e-11, "rtol": 1e-10, "max_step": 0.1}
    theirs = qutip.mesolve(
        drive, qutip.steadystate(h, jumps), times.values, jumps, e_ops=[vx, vy], options=options
    )
    assert error(trace.values, np.transpose(theirs.expect).real) < 1e-7


@pytest.mark.parametrize("size", [3, 8])
def test_every_form_of_a_matrix_gives_the_same_model(size):
    keys = {k: v for k, v in random_levels(6, size, "x").items() if k != "kind"}

    def model(form):
        couplings = {"x": form(keys["couplings"]["x"], "x")}
        jumps = [form(each, f"j{n}") for n, each in enumerate(keys["jumps"])]
        made = Levels(hamiltonian=form(keys["hamiltonian"], "h"), couplings=couplings, jumps=jumps)
        return made.located(Path.cwd())

    def saved(matrix, name):
        np.save(f"{name}.npy", np.asfortranarray(matrix).astype(">c16"))
        return Path(f"{name}.npy")

    plain = Levels(**keys)
    assert model(lambda m, _: qutip.Qobj(m)) == model(lambda m, _: sparse.csr_array(m)) == plain
    assert model(lambda m, _: np.stack([m.real, m.imag], -1).tolist()) == model(saved) == plain
    np.save("all.npy", keys["jumps"])
    assert Levels(**keys | {"jumps": "all.npy"}).located(Path.cwd()) == plain


def test_a_run_does_not_need_its_files_and_notices_an_edit():
    Path("in").mkdir()
    np.save("in/h.npy", [0.0, 1.0])
    Path("in/s.toml").write_text(tomli_w.dumps(make_spec(ATOM | {"hamiltonian": "h.npy"}, [1.0])))
    assert cli("run", "in/s.toml", "--out", "run").code == 0
    np.save("in/h.npy", [0.0, 1.1])
    assert "model.hamiltonian" in cli("run", "in/s.toml", "--out", "run").err
    shutil.rmtree("in")
    assert (
        nrf.load("run").chi.item().imag == pytest.approx(22.2, abs=0.1) and nrf.check("run").passed
    )


def test_its_own_observables():
    model = ATOM | {"observables": {"n": [0, 1]}}
    population = compute(make_spec(model, 1.0, -1.0), "run")
    assert population.components == ("nxx",)
    assert population.chi.item() == pytest.approx(2 / (0.045 * 0.09), rel=3e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hamiltonian": [[0, 1], [0.5, 1]]}, r"hamiltonian is not Hermitian.*\[0, 1\]"),
        ({"hamiltonian": [[0, 0], [0, [1, -0.1]]]}, "for decay, give model.jumps"),
        ({"couplings": {"x": [[0, 1], [0, 0]]}}, "couplings.x is not Hermitian"),
        ({"hamiltonian": [0, 1, 2]}, "couplings.x is 2 × 2, and model.hamiltonian has 3"),
        ({"hamiltonian": [[0, 1], [1]]}, "not square"),
        ({"hamiltonian": [0, float("nan")]}, "not finite"),
        ({"hamiltonian": [0, "1"]}, "no number"),
        ({"hamiltonian": np.arange(1025)}, "the limit is 1024"),
        ({"hamiltonian": "2: 0 2 1.0"}, "outside"),
        ({"hamiltonian": "h.txt"}, "no matrix"),
        ({"hamiltonian": "absent.npy"}, "cannot read"),
        ({"hamiltonian": "objects.npy"}, "no array of numbers"),
        ({"couplings": {"xy": [[0, 1], [1, 0]]}}, "one letter"),
        ({"couplings": {"x": [0, 0]}}, "all zero"),
        ({"jumps": [[0, 0.3], [0, 0]]}, "list of whole matrices"),
        ({"jumps": [[[0, 1e-6], [0, 0]]]}, "reached too slowly"),
        ({"temperature": 1.0}, "would be ignored"),
        ({"jumps": []}, "response.eta"),
        ({"jumps": [], "hamiltonian": [1, 1]}, "all its levels are equal"),
        ({"jumps": [], "hamiltonian": [0, 0, 1], "couplings": {"x": 1 - np.eye(3)}}, "2-fold"),
    ],
)
def test_what_is_refused(keys, words):
    np.save("objects.npy", np.array([{}, {}]))
    with pytest.raises(nrf.SpecError, match=words):
        nrf.plan(make_spec(ATOM | keys, span(0, 2, 5)))


def test_frequencies_cancel_exactly_beside_a_long_lived_population():
    jumps = [np.sqrt(2e-5) * ket_bra(2, 1, 1), np.sqrt(2e-9) * ket_bra(2, 0, 1)]
    model = ATOM | {"jumps": jumps, "observables": {"n": [0, 1]}}
    found = compute(make_spec(model, 1.0000000000049, "-omega1"), "run", None).chi.item()
    assert found == pytest.approx(2 / (1.0001e-5 * 2e-9), rel=1e-4)


def test_the_study_sees_the_band_of_the_narrowest_line():
    rates = {1: 2e-6, 2: 2e-4, 3: 2e-4}
    dipole = sum(size * ket_bra(4, 0, n) for n, size in {1: 0.07, 2: 1, 3: 0.8}.items())
    model = {"kind": "levels", "hamiltonian": np.diag([0, 0.3, 1, 1.4])}
    model["couplings"], model["jumps"] = (
        {"x": dipole + dipole.T},
        [np.sqrt(r) * ket_bra(4, 0, n) for n, r in rates.items()],
    )
    result = compute(make_spec(model, np.linspace(0, 1.5, 16)), "run", None)
    assert error(result.chi, expected(model, result)) < 2 * result.estimated_error
