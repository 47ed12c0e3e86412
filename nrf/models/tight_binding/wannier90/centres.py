"""The centres of the Wannier functions: every reading of the files, and the one that fits."""

from contextlib import suppress

import numpy as np

from nrf.core.arrays import Floats
from nrf.errors import SpecError
from nrf.models.tight_binding.wannier90.bonds import SAME, Bonds, Choice
from nrf.models.tight_binding.wannier90.mesh import Mesh
from nrf.models.tight_binding.wannier90.seed import GIVE_CENTRES, Seed
from nrf.models.tight_binding.wannier90.sources import WOUT
from nrf.models.tight_binding.wannier90.stencil import Stencil

_NEAR = 0.5  # Å, within which a row of `model.centres` points to a reading
_IN_VACUUM = 2.0  # Å, by which a centre is too far from the atoms to be believed


def fitting_centres(seed: Seed, bonds: Bonds) -> Floats:
    """Return the centres that the files of a whole mesh allow, and that its bonds decide for."""
    stencil, centres = seed.stencil, seed.stated_centres
    if seed.given_centres is not None:
        return _readings_near_given(seed, bonds.mesh) if seed.diagonal_is_centres else centres
    if not stencil:
        return centres

    trust = seed.is_guided
    if seed.diagonal_is_centres:
        candidates = [stencil.readings_at_k(each) for each in diagonal_at_k(seed, bonds.mesh)]
        guided = _printed_first(seed, bonds.mesh, candidates) if trust else None
        trust = guided is not None
        candidates = guided or candidates
    else:
        candidates = [_readings_of_mean(stencil, bonds, each) for each in centres]
    return _settled(seed, bonds, bonds.choose(candidates, trust))


def diagonal_at_k(seed: Seed, mesh: Mesh) -> Floats:
    """Return the diagonal of the position matrix, as (functions, k, axes)."""
    diagonal = np.einsum("cann->cna", seed.matrices.elements[:, 1:])
    return np.asarray(mesh.to_k(mesh.folded(seed.matrices.cells, diagonal)).real.swapaxes(0, 1))


def _settled(seed: Seed, bonds: Bonds, choice: Choice) -> Floats:
    centres, rival = choice
    if rival is None:
        return centres
    rival = centres + bonds.mesh.shortest(rival - centres)
    n = int(np.linalg.norm(rival - centres, axis=1).argmax())
    raise SpecError(
        f"model.file = {seed.file}: Wannier90 writes the same for function {n + 1} at "
        f"{centres[n].round(4).tolist()} as at {rival[n].round(4).tolist()}, and its bonds fit "
        f"both, though the currents differ. {GIVE_CENTRES}; or put beside it the {WOUT} of a run "
        "with guiding_centres = true."
    )


def _readings_near_given(seed: Seed, mesh: Mesh) -> Floats:
    """Return the readings of the diagonal that `model.centres` points to."""
    wanted, centres = seed.stated_centres, seed.diagonal
    if seed.stencil:
        pairs = zip(diagonal_at_k(seed, mesh), wanted, strict=True)
        centres = np.array([seed.stencil.unwrapped(*pair).mean(axis=0) for pair in pairs])
    apart = np.linalg.norm(centres - wanted, axis=1)
    if apart.max() > _NEAR:
        n = int(apart.argmax())
        raise SpecError(
            f"model.centres has {wanted[n].tolist()} for function {n + 1}, which the position "
            f"matrix of {seed.file} rules out: it allows {centres[n].round(4).tolist()}. Correct "
            "that row, or remove model.centres."
        )
    return centres


def _printed_first(seed: Seed, mesh: Mesh, candidates: list[Floats]) -> list[Floats] | None:
    """Return the candidates with the printed centres in front, if all of those are among them."""
    printed = None
    with suppress(SpecError):  # these files are not needed, so they may be of another run
        printed = seed.printed_centres
    if printed is None:
        return None
    ordered = []
    for readings, centre in zip(candidates, printed, strict=True):
        offsets = mesh.shortest(readings - centre)
        apart = np.linalg.norm(offsets, axis=1)
        if apart.min() > SAME:
            return None
        ordered.append(centre + offsets[np.argsort(apart)])
    return ordered


def _readings_of_mean(stencil: Stencil, bonds: Bonds, printed: Floats) -> Floats:
    """Return the candidates for a centre of which only the mean over k is known.

    Any mean could be that of a function on a cut of the logarithm, so an atom must vouch for that.
    """
    candidates = stencil.readings(printed)
    for site in [] if bonds.sites is None else bonds.sites:
        if found := stencil.on_cuts(printed, site):
            centre, is_whole = found
            distances = np.sqrt(bonds.from_atoms(np.vstack([centre, candidates])))
            if distances[0] < distances[1:].min() - (SAME if is_whole else _IN_VACUUM):
                candidates = centre[None]
    return candidates
