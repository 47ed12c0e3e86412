"""What the space of a chain's excitations keeps to, round after round, on seeded chains."""

import numpy as np
import pytest

from nrf.models import SpinChain
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.ground import find_ground
from nrf.solvers.mps.reduction.gauge import real_form
from nrf.solvers.mps.reduction.projection import Projected
from nrf.solvers.mps.reduction.rounds import Rounds
from nrf.solvers.mps.reduction.sectors import closed_on_left
from nrf.solvers.mps.reduction.sizes import Reduction

pytest.importorskip("tenpy")


def seeded_ground(seed, is_real):
    """Return that of a gapped chain. The first seed's is a product state."""
    rng = np.random.default_rng(seed)
    coupling = rng.uniform(-0.6, 0.6, 3) if seed else np.full(3, -0.4)
    field = rng.uniform(0.7, 1.2, 3) * [1, not is_real, 1]
    model = SpinChain(coupling=tuple(coupling.tolist()), field=tuple(field.tolist()))
    return find_ground(Chain(model.hamiltonian), 8)


@pytest.mark.parametrize("is_real", [True, False], ids=["real", "complex"])
@pytest.mark.parametrize("seed", range(3))
def test_the_basis_stays_orthonormal_and_h_hermitian_and_positive(seed, is_real):
    rounds = Rounds(seeded_ground(seed, is_real), Reduction(8, 8, 6, 0.3, (0, 2)))
    present = rounds._first_round()
    for _ in range(6):
        present = rounds._after(present)
        for left in present.space.left:
            for block in closed_on_left(left, left).values():
                assert block == pytest.approx(np.eye(len(block)), abs=1e-7)
    assert (present.space.dtype == float) == is_real
    every_state = np.eye(present.vectors.shape[1])
    h = Projected(rounds.terms, present.space, 1e-10)(every_state)
    assert h == pytest.approx(h.conj().T, abs=1e-4)
    assert np.linalg.eigvalsh(h)[0] > 0.05


@pytest.mark.parametrize("seed", [1, 2])
def test_the_real_form_is_the_same_state_and_a_complex_state_has_none(seed):
    mps = seeded_ground(seed, is_real=True).mps
    real = real_form(mps)
    assert mps.tensors[0].imag.any() and not real.tensors[0].imag.any()
    assert np.array(real.pair_densities()) == pytest.approx(
        np.array(mps.pair_densities()), abs=1e-5
    )
    assert real_form(seeded_ground(seed, is_real=False).mps) is None
