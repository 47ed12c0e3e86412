"""Which transitions `phase_matched` drives comes from the model, and never from the axes."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.helpers import CHAIN, OSCILLATOR, error
from tests.levels import dimer, ket_bra, three_pulse_spec, wave_mixing

WIDTH = 0.06
FAULTY_RUNS = Path(__file__).parent.parent / "runs" / "faulty"


def levels(energies, dipoles, **keys):
    """Return levels that each decay to the lowest, with a dipole for each pair (m, n)."""
    size = len(energies)
    raising = sum(value * ket_bra(size, n, m) for (m, n), value in dipoles.items())
    jumps = [np.sqrt(2 * WIDTH) * ket_bra(size, 0, n) for n in range(1, size)]
    model = {"kind": "levels", "hamiltonian": np.diag(energies), "jumps": jumps}
    return model | {"couplings": {"x": raising + raising.T}} | keys


def matched_spec(model, omega, waiting=0.0, **changes):
    return three_pulse_spec(model, [waiting], omega, omega, response__phase_matched=True, **changes)


def matched(model, omega, waiting=0.0, **changes):
    """Return the rephasing and the non-rephasing spectrum."""
    spec = matched_spec(model, omega, waiting, **changes)
    found = nrf.spectra(
        nrf.run(spec, out="run", workers=1, overwrite=True, converge=False), format=None
    )
    return np.array([found.rephasing[0], found.non_rephasing[0]])


@pytest.mark.parametrize(
    ("omega", "changes"),
    [
        ([0.3, 0.35], {}),
        ([0.3, 1.6], {}),
        ([0.0, 0.3, 0.4, 4.0], {}),
        ([0.3, 1.6], {"pulse__carrier": 1.6}),
    ],
)
def test_two_lines_far_apart_both_count_on_any_grid(omega, changes):
    lines, omega = (0.3, 1.6), np.array(omega)
    found = matched(levels([0, *lines], {(0, 1): 1, (0, 2): 1}), omega, **changes)
    shape = sum(1j / (omega - line + 1j * WIDTH) for line in lines)
    assert error(found[0, 0], -2j * np.outer(shape.conj(), shape)) < 1e-3


def warm_vibronic():
    """Two electronic states with a vibration, whose first level holds a third of the population."""
    overlaps = {(0, 2): 0.8, (0, 3): 0.6, (1, 2): -0.6, (1, 3): 0.8}
    model = levels([0, 0.6, 1.0, 1.6], overlaps)
    model["jumps"].append(np.sqrt(WIDTH) * ket_bra(4, 1, 0))
    return model


def polar_and_degenerate():
    """Permanent dipoles, and a dipole between two equal levels, in a basis that hides both."""
    model = levels([0, 1.0, 1.0], {(0, 1): 1.0, (0, 2): 0.5})
    raising = np.tril(model["couplings"]["x"])
    permanent = np.array([[0.3, 0, 0], [0, -0.7, 0.4], [0, 0.4, 0.2]])
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    model["hamiltonian"] = turn @ model["hamiltonian"] @ turn.T
    model["couplings"] = {"x": turn @ (raising + raising.T + permanent) @ turn.T}
    model["jumps"] = [turn @ jump @ turn.T for jump in model["jumps"]]
    return model, turn @ raising @ turn.T


@pytest.mark.parametrize(
    ("model", "raising"),
    [
        (levels([0, 1.5, 1.8], {(0, 1): 1.0, (1, 2): 1.2}), None),
        (warm_vibronic(), None),
        polar_and_degenerate(),
    ],
    ids=["slow-absorption-by-an-excited-state", "hot-bands", "permanent-dipoles"],
)
def test_every_transition_counts_but_no_permanent_dipole(model, raising):
    raising = np.tril(model["couplings"]["x"]) if raising is None else raising
    omega = np.array([0.3, 0.4, 1.0, 1.5, 2.6])
    exact = wave_mixing(model, raising, [2.0], omega, omega)
    assert error(matched(model, omega, 2.0), exact) < 1e-3


def test_a_dipole_between_excitons_is_refused_until_a_cutoff_settles_it():
    optical = {(0, 1): 1.0, (0, 2): 0.7}
    model = levels([0, 0.9, 1.1], optical | {(1, 2): 0.5})
    omega = np.array([0.2, 0.9, 1.1])
    with pytest.raises(nrf.SpecError, match=r"model.rwa_cutoff is missing.* at 0\.2,"):
        nrf.plan(matched_spec(model, omega))
    raising = np.tril(levels([0, 0.9, 1.1], optical)["couplings"]["x"])
    exact = wave_mixing(model, raising, [0.0], omega, omega)
    assert error(matched(model | {"rwa_cutoff": 0.5}, omega), exact) < 1e-3
    assert error(matched(model | {"rwa_cutoff": 0}, omega), exact) > 0.05
    assert nrf.plan(three_pulse_spec(model, 0.0, omega, omega)).evolutions  # collinear pulses


@pytest.mark.parametrize("omega", [[1.2, 1.3], [0.9, 1.3, 2.0]])
def test_finite_pulses_take_their_carrier_from_the_only_line(omega):
    assert nrf.plan(matched_spec(OSCILLATOR, omega)).defaults["pulse.carrier"] == 1.3


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (CHAIN, {"solver__gamma": 0.3}),
        (dimer(), {"pulse__max_field": 1.0}),
    ],
)
def test_finite_pulses_on_several_lines_need_a_carrier(model, changes):
    with pytest.raises(nrf.SpecError, match=r"pulse\.carrier is missing"):
        nrf.plan(matched_spec(model, [0.95, 1.05], **changes))


def test_an_earlier_run_that_dropped_a_line_says_so():
    shutil.copytree(FAULTY_RUNS / "dropped-line", "run")
    assert "left the transition at 0.4 out" in nrf.spectra("run", format=None).warnings[0]
