"""The cases of A. Ono, doi:10.1103/qsxr-c2pq, from configs/.

The values are the paper's χ̄ as its pulses see it for ε, F0 → 0, by convolving perturbation theory
with the Gaussian envelope in a separate program.
"""

import numpy as np
import pytest

import nrf
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def computed(name, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return nrf.assemble(nrf.run(ROOT / "configs" / f"{name}.toml", overrides=overrides))


def test_first_order_at_the_papers_settings():
    computed("chi1_paper")
    assert nrf.compare_perturbative().max_error < 1e-3


def test_second_order_at_the_papers_settings():
    expected = [0.01509103 - 0.04788362j, -0.00190473 + 0.07020734j]
    expected += [-0.04693203 + 0.06816884j, -0.05329132 - 0.01375000j]
    result = computed("chi2_paper", response__omega2=[0.5, -1.5, 1.02, 2.0])
    deviation = np.abs(result.chi[0, 0] / expected - 1).max()
    print(f"second order: {deviation:.1e}")
    assert deviation < 2e-3


def test_third_order_at_the_papers_settings():
    expected = [-1.1428687 + 0.4243446j, -1.1323256 - 0.6157537j, -0.1277152 + 0.2198164j]
    result = computed("chi3_paper", response__omega3=[0.5, -1.5, 1.0])
    print(f"third order: {np.abs(result.chi[0, 0] / expected - 1).max():.1e}")
    assert np.abs(result.chi[0, 0] / expected - 1).max() < 2e-2


def test_the_third_harmonic_peaks_at_a_third_of_the_gap():
    result = computed(
        "chi3_harmonic", response__omega1={"start": 0.32, "stop": 0.35, "step": 0.005}
    )
    assert result.axes["omega1"][np.abs(result.chi[0].imag).argmax()] == 0.335
    assert nrf.compare_perturbative().max_error < 1e-3


def test_a_tolerance_of_1e_minus_5_at_the_papers_damping():
    computed("chi2", response__omega1=[0.51, 1.02, 2.0], response__tolerance=1e-5)
    print(f"tolerance 1e-5: {(deviation := nrf.compare_perturbative().max_error):.1e}")
    assert deviation < 1e-5
