"""The examples in configs/own_solver/, each against a formula of its own."""

import os
import shutil
import subprocess
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.helpers import ROOT, error

EXAMPLES = ROOT / "configs" / "own_solver"


def computed(spec, omega1):
    result = nrf.assemble(
        nrf.run(spec, overrides={"response.omega1": omega1}, workers=1, converge=False)
    )
    assert not result.warnings
    return result, result.axes["omega2"]


@pytest.mark.slow
def test_the_lindblad_levels_match_a_sum_over_states():
    result, w2 = computed(EXAMPLES / "lindblad.toml", 0.85)
    parameters = result._spec.model.parameters
    energies, mu = np.array(parameters["energies"]), np.array(parameters["dipole"])
    gaps = energies[:, None] - energies

    def driven(rho, omega):
        return (rho @ mu - mu @ rho) / (omega + 1j * parameters["rate"] - gaps)

    def chi(*omegas):
        ground = np.diag([1.0, 0, 0])
        return sum(np.trace(mu @ driven(driven(ground, a), a + b)) for a, b in permutations(omegas))

    assert error(result.chi[0, 0], [chi(0.85, w) for w in w2]) < 1e-3


@pytest.mark.slow
def test_the_spin_keeps_its_length():
    """At second order m_z = −(m_x² + m_y²)/2, with m_x and m_y from Polder's tensor."""
    result, w2 = computed(EXAMPLES / "spin.toml", 1.0)

    def polder(w):
        shifted = 1 - 0.2j * w
        return shifted / (shifted**2 - w**2), 1j * w / (shifted**2 - w**2)  # χ_xx and χ_yx

    (xx1, yx1), (xx2, yx2) = polder(1.0), polder(w2)
    assert error(result.chi[0, 0], -(xx1 * xx2 + yx1 * yx2)) < 1e-3
    assert error(result.chi[1, 0], -(yx1 * xx2 - xx1 * yx2)) < 1e-3


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.slow
def test_the_compiled_morse_oscillator():
    subprocess.run(["cc", "-O2", EXAMPLES / "morse.c", "-o", "morse", "-lm"], check=True)
    result, w2 = computed(shutil.copy(EXAMPLES / "morse.toml", "."), 1.0)

    def green(w):
        return 1 / (1 - w**2 - 0.3j * w)

    assert error(result.chi[0, 0], 3 * green(1.0) * green(w2) * green(1 + w2)) < 1e-3


@pytest.mark.slow
def test_nwchem_gives_the_hyperpolarisability_of_hf():
    if not shutil.which("nwchem") and shutil.which("apt-get") and os.geteuid() == 0:
        subprocess.run(
            "apt-get update -qq && apt-get install -y -qq nwchem", shell=True, check=False
        )
    if not shutil.which("nwchem"):
        pytest.skip("NWChem is not installed, and only root can install Debian's package nwchem")
    beta = nrf.assemble(nrf.run(EXAMPLES / "hf_molecule.toml", converge=False)).chi.item()
    print(f"beta_zzz = {beta:.4f}")
    assert beta == pytest.approx(-6.3266, rel=0.01)  # frequency-domain time-dependent Hartree–Fock
    assert not list(Path("runs/hf_molecule/jobs").iterdir())
