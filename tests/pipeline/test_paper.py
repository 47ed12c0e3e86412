"""The cases of A. Ono, doi:10.1103/qsxr-c2pq, from configs/: each in a small form, then in full.

The Rice–Mele values come from perturbation theory in a separate program, at the paper's Γ = 0.01
and 800 k points. "exact" is χ̄ itself. "gaussian" is χ̄ as the paper's pulses see it for ε, F0 → 0,
by convolving it with their envelope. The two differ by up to 30% at these frequencies.
"""

import numpy as np
import pytest

import nrf
from tests.helpers import ROOT

OMEGA1 = [0.3, 1.02, 1.5, 2.0]
FIRST_ORDER = [
    0.01222305 + 0.00046739j,
    1.1342027 + 1.4490630j,
    -0.2696390 + 0.2353703j,
    -0.4702194 + 0.5756728j,
]

OMEGA2 = [0.5, -1.5, 1.02, 2.0]
SECOND_ORDER = {  # χ̄(0.5, ω2)
    "exact": [
        0.01509112 - 0.04788549j,
        -0.00190283 + 0.07020644j,
        -0.05474660 + 0.07559916j,
        -0.05660160 - 0.01035866j,
    ],
    "gaussian": [
        0.01509103 - 0.04788362j,
        -0.00190473 + 0.07020734j,
        -0.04693203 + 0.06816884j,
        -0.05329132 - 0.01375000j,
    ],
}

OMEGA3 = [0.5, -1.5, 1.0]
THIRD_ORDER = {  # χ̄(0.5, 0.5, ω3)
    "exact": [-1.1627982 + 0.4443785j, -1.1543878 - 0.6172843j, -0.0621685 + 0.2831648j],
    "gaussian": [-1.1428687 + 0.4243446j, -1.1323256 - 0.6157537j, -0.1277152 + 0.2198164j],
}

# What the default `response.tolerance` promises of the peak. Here it is asked of each value.
TOLERANCE = 1e-3


def computed(name, workers=None, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    spec = ROOT / "configs" / f"{name}.toml"
    return nrf.assemble(nrf.run(spec, overrides=overrides, workers=workers, converge=False))


def values(name, **overrides):
    return computed(name, workers=1, **overrides).chi.ravel()


def test_first_order_with_the_papers_probe():
    # Only the arithmetic is cheaper than the paper's. The error is 5e-5 in either.
    found = values("chi1_paper", response__omega1=OMEGA1, solver__precision="float64")
    assert found == pytest.approx(FIRST_ORDER, rel=TOLERANCE)


@pytest.mark.parametrize(
    ("omega1", "omega2", "expected"),
    [
        (0.5, OMEGA2, SECOND_ORDER["exact"]),
        ([0.51, 1.02], "omega1", [0.07151847 - 0.05298062j, -0.13637804 + 0.17269760j]),
        ([1.25, 2.0], "-omega1", [-0.04405530, -0.11346214]),
    ],
    ids=["row", "harmonic", "rectification"],
)
def test_second_order_at_the_defaults(omega1, omega2, expected):
    found = values("chi2", response__omega1=omega1, response__omega2=omega2)
    assert found == pytest.approx(expected, rel=TOLERANCE)


@pytest.mark.medium
def test_second_order_with_the_papers_pulses():
    # The paper's amplitudes, forward differences and double-double, with ten times its step, half
    # its mesh and a shorter trace. The step costs 9e-4 at ω2 = 2; the forward differences and the
    # trace together cost 3e-4 at ω2 = 0.5. The tolerance is twice the larger.
    cheaper = {"solver__dt": 0.1, "solver__nk": 400, "time__start": -600, "time__stop": 700}
    found = values("chi2_paper", response__omega2=OMEGA2, **cheaper)
    assert found == pytest.approx(SECOND_ORDER["gaussian"], rel=2e-3)


def test_third_order_at_the_defaults():
    found = values("chi3", response__omega1=0.5, response__omega3=OMEGA3)
    assert found == pytest.approx(THIRD_ORDER["exact"], rel=TOLERANCE)


@pytest.mark.slow
def test_third_order_with_the_shapes_of_the_papers_pulses():
    # Its amplitudes would cost ten times as much, so tangent equations take ε and F0 to zero, as
    # the reference does. With five times its step the error is 4e-6; the rest is margin.
    tangent = {"pulse__difference": "tangent", "pulse__f0": None, "pulse__epsilon": None}
    tangent |= {"solver__precision": None, "solver__dt": 0.05}
    found = values("chi3_paper", response__omega3=OMEGA3, **tangent)
    assert found == pytest.approx(THIRD_ORDER["gaussian"], rel=1e-4)


@pytest.mark.slow
def test_the_third_harmonic_is_largest_at_a_third_of_the_gap():
    # The gap is 2·hy = 1, and 0.335 the nearest to a third of it on the paper's grid. The others
    # are its neighbours there, and the resonance of two photons.
    omegas = [0.33, 0.335, 0.34, 0.5]
    found = values("chi3_harmonic", response__omega1=omegas)
    assert omegas[np.abs(found).argmax()] == omegas[np.abs(found.imag).argmax()] == 0.335
    expected = [0.1512937 - 3.3227403j, THIRD_ORDER["exact"][0]]
    assert found[[1, 3]] == pytest.approx(expected, rel=TOLERANCE)
    assert nrf.compare_perturbative().max_error < TOLERANCE


@pytest.mark.parametrize(
    ("u", "signs", "expected"),
    [
        (0.0, [-1, -1], [-0.04735 + 0.00609j, -0.04746 - 0.00574j]),
        (0.2, [-1, +1], [-0.04702 + 0.03640j, 0.05072 + 0.00109j]),
    ],
    ids=["U=0", "U=0.2"],
)
@pytest.mark.slow
def test_the_interaction_reverses_the_rectification_but_not_the_harmonic(u, signs, expected):
    """Fig. 4 by iTEBD: χ̄(ω, ω) and χ̄(ω, −ω) at ω = 1.25, where the reversed peak is.

    At U = 0 the reference is that of free electrons. At U = 0.2 it is from twist-averaged rings of
    14 sites with a mean-field size correction, and good to 0.005 and 0.002.
    """
    pytest.importorskip("tenpy", reason="TeNPy is not installed")
    axes = {"response__omega1": 1.25, "response__omega2": [1.25, -1.25]}
    gates = {"solver__reduce": False, "solver__bond_dim": 64, "response__tolerance": 0.2}
    found = values("hubbard", model__u=u, **gates, **axes)
    assert np.sign(found.real).tolist() == signs
    # Truncation sets the error. The largest of the four is 0.07 at a bond dimension of 32, where it
    # exceeds the signal, then 0.022 at 48, 0.007 at 64, and 0.004 at 80 and 96. Rounding decides
    # where a multiplet is cut, so other BLAS kernels move a value by up to 0.002. The tolerance is
    # their sum, rounded up, and a tenth of the reversal.
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_first_order_at_the_papers_settings():
    computed("chi1_paper")
    assert nrf.compare_perturbative().max_error < 1e-3


@pytest.mark.slow
def test_second_order_at_the_papers_settings():
    expected = SECOND_ORDER["gaussian"]
    result = computed("chi2_paper", response__omega2=OMEGA2)
    deviation = np.abs(result.chi[0, 0] / expected - 1).max()
    print(f"second order: {deviation:.1e}")
    assert deviation < 2e-3


@pytest.mark.slow
def test_third_order_at_the_papers_settings():
    expected = THIRD_ORDER["gaussian"]
    result = computed("chi3_paper", response__omega3=OMEGA3)
    print(f"third order: {np.abs(result.chi[0, 0] / expected - 1).max():.1e}")
    assert np.abs(result.chi[0, 0] / expected - 1).max() < 2e-2


@pytest.mark.slow
def test_a_tolerance_of_1e_minus_5_at_the_papers_damping():
    computed("chi2", response__omega1=[0.51, 1.02, 2.0], response__tolerance=1e-5)
    print(f"tolerance 1e-5: {(deviation := nrf.compare_perturbative().max_error):.1e}")
    assert deviation < 1e-5
