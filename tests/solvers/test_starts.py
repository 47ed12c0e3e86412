"""Degenerate ground states and temperatures of a cluster."""

from functools import cache

import numpy as np
import pytest

import nrf
from nrf.accuracy.guess import first_guess
from nrf.spec.parse import overridden, parse
from tests.helpers import compute, error, make_spec
from tests.many_body import Reference, extended_hubbard, j1_j2, kitaev, mott
from tests.solvers.chain_references import HUBBARD, ising_chi2

OMEGA = np.linspace(-2.5, 2.5, 11)
ORDERED = {"kind": "spin-chain", "coupling": [-2.0, 0, 0], "field": [0, 0, 0.05]}
WARM = j1_j2(0.3, (0.2, 0, 0.3), (1, 0.6, 0.2)) | {"temperature": 0.7}


def spec_of(model, component, *axes, **solver):
    keys = {"response__eta": 0.4, "response__components": [component]}
    return make_spec(model, *map(list, axes), solver={"kind": "exact", **solver}, **keys)


def state(model, **solver):
    return nrf.ground_state({"model": model, "solver": {"kind": "exact", **solver}})


@pytest.mark.parametrize("sites", [8, 10, 12])
def test_the_ordered_ising_ring_has_the_response_of_its_free_fermions(sites):
    found = compute(spec_of(ORDERED, "zzz", [1.0], OMEGA, sites=sites), "run")
    exact = [ising_chi2(-2.0, 0.05, 1 + 0.4j, w + 0.4j) for w in OMEGA]
    assert error(found.chi[0, 0], exact) < 1e-3 and not found.warnings


@pytest.mark.parametrize("sites", [8, 12], ids=["diagonalised", "by Lanczos"])
def test_a_key_chooses_one_of_its_ordered_states(sites):
    mean, up, down = (state(ORDERED, sites=sites, state=key) for key in (None, "+x", "-x"))
    moment = (1 - 0.05**2) ** (1 / 8) / 2  # Pfeuty's
    assert [each.details["degeneracy"] for each in (mean, up, down)] == [2, 1, 1]
    assert [each.sites["sx"][0] for each in (mean, up, down)] == pytest.approx(
        [0, moment, -moment], abs=1e-7
    )


def test_a_chosen_state_responds_as_under_a_vanishing_field():
    chosen = compute(spec_of(ORDERED, "xzz", [1.0], OMEGA, sites=8, state="-x"), "chosen")
    biased = spec_of(ORDERED | {"field": [-1e-6, 0, 0.05]}, "xzz", [1.0], OMEGA, sites=8)
    assert error(chosen.chi, compute(biased, "biased").chi) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("reduce", [True, False])
@pytest.mark.parametrize(
    ("model", "cells", "component", "count"),
    [
        (j1_j2(0.2, j1=(1, 1, 0.5)), 5, "xx", 4),  # if isotropic, a uniform field shows nothing
        (extended_hubbard(1.0, 0.3, 1.5), 2, "xxx", 2),
        (mott(0), 4, "xx", 6),
    ],
    ids=["momenta and spins", "a doublet", "an open shell"],
)
def test_degenerate_states_are_averaged(model, cells, component, count, reduce):
    axes = [[0.6]] * (len(component) - 2) + [OMEGA]
    assert state(model, cells=cells).details["degeneracy"] == count
    found = compute(spec_of(model, component, *axes, cells=cells, reduce=reduce), "run")
    exact = Reference(model, [cells]).chi(component, 0.4, *np.meshgrid(*axes, indexing="ij"))
    assert error(found.chi[0], exact) < 1e-3


def test_a_momentum_or_a_spin_confines_the_search():
    magnon = state(mott(0) | {"particles": 0.2}, cells=5, momentum=-0.2, sz=0.5)
    assert 5 * magnon.energy == pytest.approx(-2 * np.cos(2 * np.pi / 5))
    assert magnon.details["degeneracy"] == 1 and magnon.sites["sz"][0] == pytest.approx(0.1)


def test_a_ferromagnet_is_found_in_every_sector_of_its_spin():
    found = state(j1_j2(0, j1=-1) | {"couplings": {"e": j1_j2(1, j1=0)["terms"]}}, cells=6)
    assert found.details["degeneracy"] == 7 and found.energy == pytest.approx(-0.25)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "cells", "component"),
    [
        (kitaev((0.1, 0.15, 0.2)) | {"temperature": 0.3}, [3, 1], "xyz"),
        (extended_hubbard(1.5, 0.4) | {"temperature": 0.4}, [2], "xxxx"),
    ],
)
def test_a_small_cluster_is_exact_at_any_temperature(model, cells, component):
    axes = [[-0.2], [0.6], OMEGA][4 - len(component) :]
    found, grid = (
        compute(spec_of(model, component, *axes, cells=cells), "run"),
        np.meshgrid(*axes, indexing="ij"),
    )
    warm, cold = (Reference(model | {"temperature": t}, cells) for t in (model["temperature"], 0))
    assert error(found.chi[0], warm.chi(component, 0.4, *grid)) < 1e-3
    assert error(found.chi[0], cold.chi(component, 0.4, *grid)) > 0.1
    energy = warm.weights() @ warm.levels()[0] / len(warm.names)
    assert state(model, cells=cells).energy == pytest.approx(energy)


def test_a_warm_preset_has_every_spin():
    preset = HUBBARD | {"hx": 1.0, "hy": 0.5, "hz": 0.1, "temperature": 0.5}
    exact = Reference(extended_hubbard(0.7, 0) | {"temperature": 0.5}, [2]).chi("xx", 0.4, OMEGA)
    assert error(compute(spec_of(preset, "xx", OMEGA, sites=4), "run").chi[0], exact / 2) < 1e-3


@pytest.mark.parametrize(
    ("cells", "component", "changes", "samples"),
    [
        (10, "zz", {}, None),
        (12, "zz", {}, 0),
        (12, "zzz", {}, 0),
        (12, "zzz", {"response.tolerance": 0.05}, 8),
        (12, "zzz", {"response.tolerance": 0.05, "solver.reduce": True}, 0),
        (12, "zz", {"pulse.difference": "central"}, 8),
        (12, "zz", {"solver.samples": 3}, 3),
        (12, "zz", {"solver.seed": 3}, 8),
        (14, "zzz", {}, 8),
        (18, "zz", {}, 2),
    ],
)
def test_the_cheaper_of_the_exact_sum_and_thermal_pure_states_is_taken(
    cells, component, changes, samples
):
    spec = spec_of(WARM, component, *[OMEGA] * (len(component) - 1), cells=cells)
    resolved = first_guess(parse(overridden(spec, changes)))
    assert resolved.solver.samples == samples
    assert resolved.pulse.is_tangent == bool(resolved.solver.reduce) == (not samples)


@pytest.mark.parametrize(
    ("model", "cells", "component", "changes"),
    [
        (WARM, 5, "xz", {}),
        (WARM, 5, "xzz", {"response.protocol": "two-pulse"}),
        (extended_hubbard(1.5, 0.4) | {"temperature": 0.4}, 2, "xx", {"solver.dt": 0.03}),
        (
            extended_hubbard(1.5, 0.4) | {"temperature": 0.4},
            2,
            "xxx",
            {"response.protocol": "two-pulse"},
        ),
    ],
    ids=["convolved", "after kicks", "convolved, with a contact term", "after pulses"],
)
def test_a_mixture_goes_on_freely_as_a_density_matrix(model, cells, component, changes):
    axes = [[-0.5, 0.6], OMEGA][3 - len(component) :]
    spec = overridden(spec_of(model, component, *axes, cells=cells), changes)
    spec["response"]["eta"] = 0.8
    exact = Reference(model, [cells]).chi(component, 0.8, *np.meshgrid(*axes, indexing="ij"))
    assert error(compute(spec, "run").chi[0], exact) < 1e-3


@cache
def warm_ring(eta):
    return Reference(WARM, [7]).chi("zz", eta, OMEGA)


def sampled(folder, converge, **changes):
    spec = spec_of(WARM, "zz", OMEGA, cells=7)
    spec["response"]["eta"] = 1.5
    found = nrf.assemble(nrf.run(spec, out=folder, overrides=changes, workers=1, converge=converge))
    return found, error(found.chi[0], warm_ring(1.5))


@pytest.mark.slow
def test_their_statistical_error_is_measured_where_their_number_is_given():
    pairs = []
    for seed in range(0, 12, 2):
        found, true = sampled(f"run{seed}", None, **{"solver.samples": 4, "solver.seed": seed})
        (warning,) = found.warnings
        assert "statistical error" in warning and "solver.samples" in warning
        pairs.append((true, float(warning.split("the measured error is ")[1].split()[0])))
    true, stated = np.sqrt(np.mean(np.square(pairs), axis=0))
    assert true / 2 < stated < 2 * true


@pytest.mark.slow
@pytest.mark.parametrize(("model", "cells"), [(WARM, 4), (mott(3) | {"temperature": 1.0}, 3)])
def test_many_of_them_give_the_thermal_state(model, cells):
    reference = Reference(model, [cells])
    energy = reference.weights() @ reference.levels()[0] / cells
    assert state(model, cells=cells, samples=400).energy == pytest.approx(energy, rel=0.03)


def test_a_seed_gives_the_same_states_whatever_the_span():
    spec = spec_of(WARM, "zzz", [0.8], OMEGA, cells=4, samples=1)
    first, again, longer, other = (
        nrf.assemble(nrf.run(spec, out=f"run{n}", overrides=changes, workers=1, converge=False)).chi
        for n, changes in enumerate([{}, {}, {"time.start": -40}, {"solver.seed": 7}])
    )
    assert error(again, first) < 1e-8 and error(longer, first) < 1e-3 < 0.02 < error(other, first)


@pytest.mark.slow
def test_the_study_raises_the_samples(monkeypatch):
    monkeypatch.setattr("nrf.solvers.exact.keys._SMALL", 10)
    found, true = sampled("run", True, **{"response.tolerance": 0.2, "solver.seed": 1})
    assert nrf.plan("run").spec["solver"]["samples"] > 8 and not found.warnings and true < 0.2


SPLIT = ORDERED | {"field": [0, 0, 0.3]}


def test_a_choice_among_one_state_is_refused():
    with pytest.raises(nrf.SpecError, match=r"single ground state, .*e-0\d below the next"):
        state(SPLIT, sites=8, state="+x")


@pytest.mark.parametrize(
    ("model", "sites", "component"),
    [(j1_j2(0), 6, "xx"), (SPLIT, 10, "xxx"), (ORDERED | {"field": [0, 0, 0.15]}, 10, "xxx")],
    ids=["conserved", "forbidden", "beside a close level"],
)
def test_round_off_that_every_trial_shares_is_called_zero(model, sites, component):
    axes = [[0.5]] * (len(component) - 2) + [OMEGA]
    found = compute(spec_of(model, component, *axes, sites=sites), "run", converge=None)
    assert "zero within its noise" in found.warnings[0] and found.estimated_error > 0.5
