"""The mean-field chain against the paper's figures, free electrons and an independent program."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nrf
from nrf import ground_state
from nrf.errors import SpecError
from tests.helpers import compute, error, make_spec
from tests.solvers.chain_references import (
    HUBBARD,
    PAPER,
    PAPER_METHOD,
    STRONG,
    diagonals,
    free_current,
    trace_of,
)

# χ̄(ω, ω) and χ̄(ω, −ω) at U = 0.2 with the paper's envelope and window, in the limit of weak
# fields, from a separate Hartree–Fock program. The key says whether the mean field follows.
OMEGAS = [0.5, 1.0, 1.5, 2.0]
SEPARATE = {
    False: [
        (0.017933 - 0.002379j, -0.000184 - 0.000761j),
        (-0.026681 + 0.051235j, -0.041344 + 0.010215j),
        (-0.031817 - 0.003137j, -0.031819 - 0.000142j),
        (-0.034399 - 0.033442j, -0.034445 - 0.005879j),
    ],
    True: [
        (0.004465 - 0.005514j, -0.000006 - 0.000231j),
        (0.030303 + 0.052443j, 0.008715 - 0.017597j),
        (-0.036552 + 0.008535j, 0.027061 + 0.004672j),
        (-0.063180 - 0.021948j, -0.024169 + 0.008532j),
    ],
}


def mean_field(model, **section):
    return ground_state({"model": model, "solver": {"kind": "hartree-fock", **section}})


@pytest.mark.medium
@pytest.mark.parametrize("follows", [False, True])
def test_the_response_matches_a_separate_program(follows):
    solver = {"kind": "hartree-fock", "self_consistent": follows}
    both = OMEGAS + [-omega for omega in OMEGAS]
    result = compute(
        make_spec(PAPER | {"u": 0.2}, OMEGAS, both, solver=solver, **PAPER_METHOD), "r"
    )
    assert max(map(error, diagonals(result, OMEGAS).T, np.transpose(SEPARATE[follows]))) < 2e-3
    assert not result.warnings


def test_the_renormalised_potential_is_the_papers():
    details = mean_field(PAPER | {"u": 0.2}).details
    assert details["hz_up"] == details["hz_down"] == pytest.approx(0.08802, abs=1e-5)


@pytest.mark.slow
def test_antiferromagnetism_sets_in_continuously_at_the_papers_interaction():
    below, above, deep = (mean_field(PAPER | {"u": u}).sites["sz"] for u in (1.468, 1.470, 20.0))
    assert below == [0, 0] and 0.002 < above[0] == -above[1] < 0.02
    assert deep[0] == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
@given(st.floats(0.1, 1.5), st.floats(-1.5, 1.5), st.floats(-6, 6))
def test_no_other_determinant_has_a_lower_energy(hy, hz, u):
    hz, u = round(hz, 2), round(u, 2)
    found = mean_field(PAPER | {"hy": hy, "hz": hz, "u": u}, nk=16)
    k = 2 * np.pi * np.arange(16) / 16
    hopping = np.cos(k / 2) ** 2 + hy**2 * np.sin(k / 2) ** 2
    felt = np.append(np.linspace(-5, 5, 201), [found.details["hz_up"], found.details["hz_down"]])
    bands = np.sqrt(hopping + felt[:, None] ** 2)
    m = (felt[:, None] / bands).mean(axis=1)
    alone = -((hopping / bands).mean(axis=1) + hz * m) / 2
    energies = alone[:, None] + alone + u / 4 * np.outer(m, m)
    assert found.energy == pytest.approx(energies[-2, -1], abs=1e-11)
    assert found.energy < energies.min() + 1e-11


def test_a_frozen_antiferromagnet_is_two_free_chains():
    model = HUBBARD | {"u": 3.0}
    details = mean_field(model, nk=20).details
    assert details["hz_up"] > 0 > details["hz_down"]
    spins = [free_current(model | {"hz": details[s]}, STRONG, 20) for s in ("hz_up", "hz_down")]
    trace = trace_of(model, STRONG, kind="hartree-fock", nk=20, self_consistent=False, dt=0.005)
    assert error(trace, np.mean(spins, axis=0)) < 1e-7


@pytest.mark.parametrize("u", [-1.0, 0.7, 3.0])
def test_a_self_consistent_state_stays_at_rest(u):
    still = STRONG._replace(terms=())
    assert (
        np.abs(trace_of(HUBBARD | {"u": u}, still, kind="hartree-fock", nk=9, dt=0.1)).max() < 1e-13
    )


def test_a_following_mean_field_is_exact_to_first_order_in_the_interaction():
    def change(**section):
        weak, free = (trace_of(HUBBARD | {"u": u}, STRONG, dt=0.02, **section) for u in (1e-4, 0))
        return weak - free

    exact = change(kind="exact", sites=6)
    assert error(change(kind="hartree-fock", nk=3), exact) < 1e-3
    assert error(change(kind="hartree-fock", nk=3, self_consistent=False), exact) > 0.1


@pytest.mark.medium
def test_the_defaults_of_an_antiferromagnet_pass_the_check():
    solver = {"kind": "hartree-fock"}
    compute(
        make_spec(HUBBARD | {"u": 2.5}, 0.8, [-2, 1, 2.2], solver=solver, response__eta=0.2), "r"
    )
    assert nrf.check("r", workers=1).passed


def test_bands_that_touch_are_refused():
    with pytest.raises(SpecError, match=r"the lowest mean-field state has no gap"):
        mean_field(PAPER | {"hy": 0.0, "hz": 0.0, "u": 1e-9})
