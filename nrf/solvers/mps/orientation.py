"""The direction of the moments of a chain whose spins can turn at little or no cost in energy.

iDMRG leaves such moments wherever its start and rounding have put them. So the state is turned
afterwards, by the rule of `solvers/moments.py`.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from nrf.core.arrays import Complexes, Floats
from nrf.solvers.moments import LEAST_MOMENT, aligning_rotations, best_rotation
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.state import Mps

_EXACT = 1e-11  # the commutator of H with the generator of a symmetry, in units of `top`
_SOFT = 1e-2  # likewise, where a term breaks the symmetry too weakly for iDMRG to follow it
_ENERGY_ROUNDING = 1e-13
_CONVERGED = 1e-10  # the error that iDMRG leaves in the energy


def oriented(chain: Chain, mps: Mps) -> Mps:
    """Return the state turned to its lowest energy, and then to the largest Sᶻ, Sˣ and Sʸ."""
    if chain.conserves_spin:  # the search has taken the largest Sᶻ
        return mps
    symmetries = _generators(chain, _EXACT)
    soft = _generators(chain, _SOFT)
    if len(soft) > len(symmetries):
        settled = _lowest(chain, _aligned(chain, mps, soft), soft)
        gain = chain.energy(mps.pair_densities()) - chain.energy(settled.pair_densities())
        if gain > -_CONVERGED:
            mps = settled
    return _aligned(chain, mps, symmetries)


def is_tilted(chain: Chain, mps: Mps) -> bool:
    """Whether the mean moment lies off the axis along which `oriented` puts it."""
    own = _moments(chain, mps).mean(axis=0)
    if np.linalg.norm(own) < LEAST_MOMENT:
        return False
    right = _moments(chain, oriented(chain, mps)).mean(axis=0)
    return bool(np.linalg.norm(np.cross(own, right)) > LEAST_MOMENT * np.linalg.norm(own))


def _moments(chain: Chain, mps: Mps) -> Floats:
    """Return ⟨S⟩[site, axis]."""
    found = np.zeros((chain.sites, 3))
    for block, density in enumerate(mps.block_densities()):
        sites, spins = chain.spin_operators(block)
        found[sites] = np.einsum("samn,nm->sa", spins, density).real
    return found


def easy_plane_warnings(chain: Chain, mps: Mps) -> tuple[str, ...]:
    """Warn of moments across the only axis about which the spins can turn together.

    H does not conserve such an order, so the fluctuations of a chain destroy it.
    """
    if chain.conserves_spin:
        return ()
    symmetries = _generators(chain, _EXACT)
    if len(symmetries) != 1:
        return ()
    axes = symmetries[0] / np.linalg.norm(symmetries[0], axis=1).max()
    moment = np.linalg.norm(np.cross(axes, _moments(chain, mps)), axis=1).max()
    if moment < LEAST_MOMENT:
        return ()
    return (
        f"the ground state has a moment of {moment:.2g} in its easy plane. A chain has no "
        "such order: it comes from solver.bond_dim, and fades only slowly as that grows. So do the "
        "components of χ that a rotation in the plane would change. Add a field or an anisotropy "
        'in the plane for an ordered chain, or use solver.kind = "exact" for the symmetric state.',
    )


def _generators(chain: Chain, tolerance: float) -> Floats:
    """Return an orthonormal basis [generator, site, axis] of the rotations that commute with H."""
    random = np.random.default_rng(0)
    commutators = []
    has_spin = np.zeros((chain.sites, 3), bool)
    for block, bond in enumerate(chain.bond_energies):
        following = (block + 1) % chain.length
        probe = random.normal(size=(len(bond), 16))
        probe /= np.linalg.norm(probe)
        on_probe = np.zeros((chain.sites, 3, *probe.shape), complex)
        for own, before in ((block, 1), (following, chain.dimensions[block])):
            sites, spins = chain.spin_operators(own)
            has_spin[sites] = spins.any(axis=(2, 3))
            shape = before, chain.dimensions[own], -1
            spin_first = spins[:, :, None] @ probe.reshape(shape)
            spin_last = spins[:, :, None] @ (bond @ probe).reshape(shape)
            flat = len(sites), 3, *probe.shape
            on_probe[sites] = bond @ spin_first.reshape(flat) - spin_last.reshape(flat)
        commutators.append(on_probe.reshape(3 * chain.sites, -1).view(float))
    triangle = np.linalg.qr(np.hstack(commutators).T, mode="r")
    _, sizes, rows = np.linalg.svd(triangle, full_matrices=False)
    # A site with no spin has nothing to turn.
    commuting = rows[sizes < tolerance] * has_spin.ravel()
    _, weights, rows = np.linalg.svd(commuting, full_matrices=False)
    return np.asarray(rows[weights > 0.5].reshape(-1, chain.sites, 3))


def _aligned(chain: Chain, mps: Mps, generators: Floats) -> Mps:
    """Return the state with the most moment along each direction that the earlier leave free."""
    for rotation in aligning_rotations(_moments(chain, mps), generators):
        mps = _turned(chain, mps, rotation)
    return mps


def _lowest(chain: Chain, mps: Mps, generators: Floats) -> Mps:
    """Return the state turned to its lowest energy."""
    densities = mps.pair_densities()

    def binding(rotation: Floats) -> float:
        turns = _unitaries(chain, rotation)
        pairs = map(np.kron, turns, [*turns[1:], turns[0]])
        turned = [u @ rho @ u.conj().T for u, rho in zip(pairs, densities, strict=True)]
        return -chain.energy(turned)

    rotation = best_rotation(binding, generators, _ENERGY_ROUNDING)
    return mps if rotation is None else _turned(chain, mps, rotation)


def _unitaries(chain: Chain, rotation: Floats) -> list[Complexes]:
    """Return exp(−i Σ rotation·S) on each block."""
    turns = []
    for block in range(chain.length):
        sites, spins = chain.spin_operators(block)
        generator = np.tensordot(rotation[sites], spins, 2)
        turns.append(np.asarray(expm(-1j * generator), complex))
    return turns


def _turned(chain: Chain, mps: Mps, rotation: Floats) -> Mps:
    pairs = zip(_unitaries(chain, rotation), mps.tensors, strict=True)
    return replace(mps, tensors=[turn @ tensor for turn, tensor in pairs])
