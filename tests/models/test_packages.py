"""Models from PythTB and TBmodels, against the Bloch Hamiltonians of those packages."""

import numpy as np
import pytest

import nrf
from nrf.errors import SpecError

VECTORS = np.array([[1.0, 0.2], [0.1, 1.7]])
POSITIONS = [[0.0, 0.1], [0.4, 0.7]]
BONDS = [(0, 1, [0, 0]), (1, 0, [1, 0]), (0, 1, [-1, 1]), (1, 1, [1, -1]), (0, 0, [-2, 0])]
REDUCED_K = np.array([0.13, -0.31])


def hamiltonian(model, reduced_k):
    return model.bands.hamiltonian(2 * np.pi * np.linalg.solve(VECTORS, reduced_k)[None])[0]


def amplitudes(*shape):
    return 0.2 * np.random.default_rng(0).normal(size=(len(BONDS), *shape, 2)).view(complex)[..., 0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("periodic", [2, 1], ids=["sheet", "ribbon"])
@pytest.mark.parametrize("spins", [1, 2])
def test_a_pythtb_model_keeps_its_hamiltonian(spins, periodic):
    pythtb = pytest.importorskip("pythtb")
    own = pythtb.tb_model(periodic, 2, VECTORS, POSITIONS, nspin=spins)
    own.set_onsite([-3.0, 3.0] if spins == 1 else [[-3.0, 0.1, 0.2, 0.3], 3.0])
    for amplitude, (m, n, cell) in zip(amplitudes(*[2, 2] * (spins - 1)), BONDS, strict=True):
        own.set_hop(
            amplitude,
            m,
            n,
            [cell[0], cell[1] * (periodic - 1)],
            mode="add",
            allow_conjugate_pair=True,
        )
    model = nrf.models.TightBinding.from_pythtb(own, filled_bands=spins)
    k = REDUCED_K[:periodic]
    expected = own.hamiltonian([k]) if hasattr(own, "hamiltonian") else own._gen_ham(k)
    found = hamiltonian(model, np.pad(k, (0, 2 - periodic)))
    assert found == pytest.approx(np.reshape(expected, found.shape))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_tbmodels_model_keeps_its_hamiltonian_and_its_filling(sparse):
    tbmodels = pytest.importorskip("tbmodels")
    own = tbmodels.Model(on_site=[-3, 3], occ=1, pos=POSITIONS, uc=VECTORS)
    for amplitude, bond in zip(amplitudes(), BONDS, strict=True):
        own.add_hop(amplitude, *bond)
    expected = own.hamilton(REDUCED_K, convention=1)
    own.set_sparse(sparse)
    model = nrf.models.TightBinding.from_tbmodels(own)
    assert model.filled_bands == 1 and hamiltonian(model, REDUCED_K) == pytest.approx(expected)
    own.uc = None
    with pytest.raises(SpecError, match="no unit cell"):
        nrf.models.TightBinding.from_tbmodels(own)


def test_another_object_is_refused():
    with pytest.raises(SpecError, match="a dict is no model of PythTB"):
        nrf.models.TightBinding.from_pythtb({})


def test_spins_are_not_counted_twice():
    pythtb = pytest.importorskip("pythtb")
    model = pythtb.tb_model(2, 2, VECTORS, POSITIONS, nspin=2)
    model.set_hop(1.0, 0, 1, [0, 0])
    with pytest.raises(SpecError, match="count twice"):
        nrf.models.TightBinding.from_pythtb(model, filled_bands=2, spin_factor=2)
