"""The ground state of an infinite chain: the lowest that iDMRG reaches from any of many starts."""

import logging
from importlib.util import find_spec
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nrf.errors import SpecError
from nrf.solvers.base import GroundState
from nrf.solvers.mps.blocks import packed
from nrf.solvers.mps.candidates import Candidate, cooled_starts, least_weight
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.clusters import clumped_energy, is_small
from nrf.solvers.mps.idmrg import SWEEPS, as_mps, relaxed
from nrf.solvers.mps.orientation import easy_plane_warnings, oriented
from nrf.solvers.mps.state import Mps
from nrf.solvers.resources import Arrays, stored

log = logging.getLogger("nrf")

_ENERGY_PER_DISCARDED_WEIGHT = 3.0  # in units of the top frequency
_COOLED_ERROR = 1e-5  # of the energy of a cooled state, likewise
_QUICK_BLOCK = 9  # states, up to which all starts are cooled within about a second
_TRIAL_BOND_DIM = 16
_TRIAL_SWEEPS = 20
_MOST_PARTNERS = 3  # A continuous symmetry has no end of them.


class Ground(NamedTuple):
    chain: Chain
    """With the blocks that repeat in this state, and with its Sᶻ."""
    mps: Mps
    warnings: tuple[str, ...]

    @staticmethod
    def of(arrays: Arrays, chain: Chain) -> "Ground":
        blocks = sum(name.startswith("tensor") for name in arrays)
        chain = chain.repeated(blocks // chain.length)
        chain = chain.with_charges(spin=int(arrays.get("spin", 0)))
        mps = Mps.of(arrays, [*map(packed, chain.charges)])
        return Ground(chain, mps, tuple(map(str, arrays.get("warnings", ()))))

    def arrays(self) -> Arrays:
        more = {"spin": np.array(self.chain.spin), "warnings": np.array(self.warnings, str)}
        return self.mps.arrays() | more

    def description(self) -> GroundState:
        chain = self.chain
        sites: dict[str, list[float]] = {}
        for j, own in enumerate(self.mps.block_densities()):
            for name, site, operator in chain.site_operators(j):
                values = sites.setdefault(name, [0.0] * chain.sites)
                values[site] = float(np.trace(operator @ own).real)
        details = {
            "bond_dim": max(len(values) for values in self.mps.schmidt),
            "entropy": max(float(-(s**2 @ np.log(s**2))) + 0.0 for s in self.mps.schmidt),
        }
        energy = chain.in_model_units(chain.energy(self.mps.pair_densities()))
        return GroundState(energy, sites, details, self.warnings)


def stored_ground(folder: Path, name: str, chain: Chain, bond_dim: int) -> Ground:
    """Return the one that a run folder keeps under a name, finding it first if need be."""
    return Ground.of(stored(folder, name, lambda: find_ground(chain, bond_dim).arrays()), chain)


def find_ground(chain: Chain, bond_dim: int) -> Ground:
    """Return the lowest state, or refuse the chain if a lower one is known that iDMRG misses.

    Of states that tie, that from the earliest start is taken. The first is the mean field's.
    """
    if find_spec("tenpy") is None:
        raise SpecError(
            'solver.kind = "itebd": this solver needs TeNPy, which is not installed. Get it with '
            "`pip install physics-tenpy`, or with nrf's extra: `pip install '.[tensor]'` in nrf's "
            'source folder. Or set solver.kind = "exact", which needs nothing more.'
        )
    log.info("finding the ground state at solver.bond_dim = %d", bond_dim)
    starts = [*cooled_starts(chain, bond_dim)]
    lowest_start = min(starts, key=lambda start: start.energy)
    clumped = _clumped_energy(chain)
    _refuse_clumping(lowest_start, clumped)
    rivals = _contenders(starts, _MOST_PARTNERS)
    if len(rivals) > 1:
        trial_dim = min(bond_dim, _TRIAL_BOND_DIM)
        rivals = _contenders([_relax(each, trial_dim, _TRIAL_SWEEPS) for each in rivals])
    found = [_relax(each, bond_dim) for each in rivals]
    bound = lowest_start.energy + _COOLED_ERROR
    if all(each.is_mixed or each.is_above(bound) for each in found):
        found.append(_relax(lowest_start, bond_dim))
    best = _lowest_of(found, bound, bond_dim)
    _refuse_clumping(best, clumped)
    return Ground(best.chain, best.mps, best.warnings + easy_plane_warnings(best.chain, best.mps))


def lower_energy(ground: Ground, bond_dim: int) -> float | None:
    """Return that of a state measurably below a stored one, if a quick search finds any."""
    chain = ground.chain
    if max(chain.dimensions) > _QUICK_BLOCK:
        return None
    slack = _ENERGY_PER_DISCARDED_WEIGHT * least_weight(ground.mps, bond_dim)
    stored = Candidate(chain, ground.mps, ground.mps.pair_densities(), slack)
    bound = min(min(each.energy for each in cooled_starts(chain, bond_dim)), _clumped_energy(chain))
    return chain.in_model_units(bound) if stored.is_above(bound + _COOLED_ERROR) else None


def _contenders(candidates: list[Candidate], most_partners: int = 1) -> list[Candidate]:
    """Return the first of each phase that may be the lowest, and some that order differently.

    A term too small to show in a short cooling may favour one of such partners.
    """
    bound = min(each.energy for each in candidates)
    kept: list[Candidate] = []
    for candidate in candidates:
        if candidate.is_above(bound):
            continue
        alike = [each for each in kept if candidate.resembles(each)]
        if len(alike) < most_partners and all(map(candidate.is_partner_of, alike)):
            kept.append(candidate)
    return kept


def _relax(start: Candidate, bond_dim: int, sweeps: int = SWEEPS) -> Candidate:
    found = relaxed(start.chain, start.mps, bond_dim, sweeps)
    mps = oriented(start.chain, as_mps(found.psi, start.chain))
    slack = _ENERGY_PER_DISCARDED_WEIGHT * found.discarded
    return Candidate(start.chain, mps, mps.pair_densities(), slack, found.is_mixed, found.warnings)


def _lowest_of(found: list[Candidate], bound: float, bond_dim: int) -> Candidate:
    """Return the first single state that is above neither the others nor a bound on the energy."""
    closest = min(found, key=lambda each: each.energy)
    bound = min(bound, closest.energy)
    chain = closest.chain
    reached = f"iDMRG has reached an energy of {chain.in_model_units(closest.energy):.6g} a site"
    singles = [each for each in found if not each.is_mixed and not each.is_above(bound)]
    for each in singles:
        if not any(other.beats(each) for other in singles):
            return each
    cause = f"another state has {chain.in_model_units(bound):.6g}"
    if not closest.is_above(bound):
        cause = "only as a sum of several states"
    raise SpecError(
        f"solver.period: {reached}, but {cause}. If the order does not repeat after {chain.cells} "
        f"cells, give its length as solver.period. Otherwise raise solver.bond_dim = {bond_dim}."
    )


def _clumped_energy(chain: Chain) -> float:
    if not chain.hamiltonian.has_particles:
        return inf
    clusters = filter(is_small, [chain, chain.repeated(2)])
    return min(map(clumped_energy, clusters), default=inf)


def _refuse_clumping(best: Candidate, clumped: float) -> None:
    chain = best.chain
    if best.is_above(clumped):
        raise SpecError(
            f"model.particles = {chain.hamiltonian.particles:g}: at this density the chain has an "
            f"energy of {chain.in_model_units(best.energy):.6g} a site, and stretches of a higher "
            f"and a lower one have {chain.in_model_units(clumped):.6g}. So the particles clump. "
            "Give the density of one of the two phases, or weaken the attraction."
        )
