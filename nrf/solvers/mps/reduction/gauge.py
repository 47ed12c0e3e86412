"""The gauge in which a real state has real tensors, whose products cost a third as much.

iDMRG starts from complex numbers, so as to break any symmetry, and leaves arbitrary phases on the
bonds. If the state is real, B* = exp(iθ) U† B U′ with symmetric unitaries U = W Wᵀ on the bonds.
Then W† B W′ is real but for one phase.
"""

from dataclasses import replace

import numpy as np

from nrf.core.arrays import Complexes, Floats
from nrf.solvers.mps.blocks import groups
from nrf.solvers.mps.state import Mps

_MOST_CELLS = 2000
_SETTLED = 1e-12
_IMAGINARY = 1e-4  # the amplitude that iDMRG may leave of its start


def real_form(mps: Mps) -> Mps | None:
    """Return the same state with real tensors; None if it is not real."""
    if not any(tensor.imag.any() for tensor in mps.tensors):
        return mps
    unitaries = _conjugating(mps)
    if unitaries is None:
        return None
    bases = []
    for unitary, values, charges in zip(unitaries, mps.schmidt, mps.bonds, strict=True):
        basis = np.zeros_like(unitary)
        for states in groups(charges).values():
            falling = states[np.argsort(-values[states])]
            block = np.ix_(falling, falling)
            basis[block] = _takagi(values[falling, None] * unitary[block])
        bases.append(basis)
    tensors = []
    for site, (tensor, values) in enumerate(zip(mps.tensors, mps.schmidt, strict=True)):
        turned = np.tensordot(bases[site].conj().T, tensor, 1) @ bases[(site + 1) % len(bases)]
        turned *= np.exp(-0.5j * np.angle(np.sum(_weighted(values, turned) ** 2)))
        if np.linalg.norm(_weighted(values, turned).imag) > _IMAGINARY:
            return None
        tensors.append(turned.real.astype(complex))
    return replace(mps, tensors=tensors)


def _weighted(schmidt: Floats, tensor: Complexes) -> Complexes:
    return schmidt[:, None, None] * tensor


def _conjugating(mps: Mps) -> list[Complexes] | None:
    """Return U on each bond, as the leading eigenvector of X → Σ_s B_s X B_sᵀ.

    Of a state that differs from its conjugate, X fades, and None is returned.
    """
    weights = mps.schmidt[0] ** 2
    marks = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=len(weights)))
    found = [np.diag(marks)]
    for _ in range(_MOST_CELLS):
        before = found[0]
        found = [before]
        for tensor in reversed(mps.tensors):
            found.insert(0, np.tensordot(tensor @ found[0], tensor, ([1, 2], [1, 2])))
        size = np.sqrt(weights @ np.sum(np.abs(found[0]) ** 2, axis=1))
        if size < _SETTLED:
            return None
        found = [each / size for each in found[:-1]]
        phase = np.sum(weights[:, None] * before.conj() * found[0])
        if np.linalg.norm(mps.schmidt[0][:, None] * (found[0] - phase * before)) < _SETTLED:
            break
    return found


def _takagi(symmetric: Complexes) -> Complexes:
    """Return the unitary W of a symmetric W Σ Wᵀ, with Σ in falling order."""
    real, imaginary = symmetric.real, symmetric.imag
    vectors = np.linalg.eigh(np.block([[real, imaginary], [imaginary, -real]]))[1]
    size = len(symmetric)
    leading = vectors[:, ::-1][:, :size]
    return np.asarray(leading[:size] + 1j * leading[size:])
