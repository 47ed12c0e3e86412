"""The ground state of an infinite chain, from TeNPy's iDMRG."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np

from nrf.core.arrays import peak
from nrf.errors import RunError, SpecError
from nrf.models.many_body.hamiltonian import ROUNDING
from nrf.solvers.base import GroundState
from nrf.solvers.mps.blocks import packed
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.guess import mean_field_state
from nrf.solvers.mps.state import Mps
from nrf.solvers.resources import Arrays

log = logging.getLogger("nrf")

_SWEEPS = 200
_POOR = 1e-4
_FAR = 200  # sites
_STARTS = 3
_LEAK = 1e-2  # per cell, from one copy of a state to another
_ALIKE = 1e-2  # in the density matrices of two copies


def find_ground(chain: Chain, bond_dim: int) -> Arrays:
    """Return the arrays of the ground state, which `as_mps` and `warnings_of` read."""
    if find_spec("tenpy") is None:
        raise SpecError(
            'solver.kind = "itebd": this solver needs TeNPy, which is not installed. Get it with '
            "`pip install physics-tenpy`, or with nrf's extra: `pip install '.[tensor]'` in nrf's "
            'source folder. Or set solver.kind = "exact", which needs nothing more.'
        )
    log.info("finding the ground state at solver.bond_dim = %d", bond_dim)
    warnings: list[str] = []
    psi = tenpy_ground(chain, bond_dim, warnings.append)
    tensors, bonds, carried = _tensors(psi), [], 0
    for tensor in tensors:  # TeNPy lets each carry a charge of its own. Those of all cancel.
        bonds.append(packed(tensor.legs[0].to_qflat() * tensor.legs[0].qconj + carried))
        carried = carried + tensor.qtotal
    orders, arrays = [np.argsort(bond, kind="stable") for bond in bonds], {}
    for j, tensor in enumerate(tensors):
        arrays[f"tensor{j}"] = tensor.to_ndarray()[orders[j]][..., orders[(j + 1) % psi.L]]
        arrays[f"schmidt{j}"], arrays[f"bond{j}"] = psi.get_SL(j)[orders[j]], bonds[j][orders[j]]
    return arrays | {"warnings": np.array(warnings, str)}


def warnings_of(arrays: Arrays) -> tuple[str, ...]:
    """Return what is in doubt about a ground state. Older files do not say."""
    return tuple(map(str, arrays.get("warnings", ())))


def as_mps(arrays: Arrays, chain: Chain) -> Mps:
    return Mps.of(arrays, [*map(packed, chain.charges)])


def _tensors(psi: Any) -> list[Any]:
    return [psi.get_B(j, "B").transpose(["vL", "p", "vR"]) for j in range(psi.L)]


def description(mps: Mps, chain: Chain) -> GroundState:
    h, even = chain.hamiltonian, range(0, chain.length, 2)
    densities = mps.densities({j: np.eye(len(chain.pairs[j][0]), dtype=complex) for j in even})
    pairs = zip(chain.pairs, densities, strict=True)
    energy = sum(np.einsum("c,cmn,nm->", h.at_rest(), *pair).real for pair in pairs)
    energy = (energy + h.constant * chain.cells) / chain.sites
    sites: dict[str, list[float]] = {}
    for j, (rho, d) in enumerate(zip(densities, chain.dimensions, strict=True)):
        own = np.einsum("stut->su", rho.reshape(d, len(rho) // d, d, -1))
        for name, site, operator in chain.site_operators(j):
            sites.setdefault(name, [0.0] * chain.sites)[site] = float(np.trace(operator @ own).real)
    details = {
        "bond_dim": max(len(values) for values in mps.schmidt),
        "entropy": max(float(-(s**2 @ np.log(s**2))) + 0.0 for s in mps.schmidt),
    }
    return GroundState(float(energy), sites, details)


def tenpy_ground(
    chain: Chain, bond_dim: int, warn: Callable[[str], None] = lambda warning: None
) -> Any:
    """Return the ground state as TeNPy's own MPS, in canonical form.

    iDMRG grows a finite chain from its middle. Where the ends of that chain carry free spins, as
    when they cut a singlet, those get entangled with each other across every bond. The bonds then
    hold several copies of the state. So one copy is taken out, and the search goes on from it:
    between environments made of that copy, the ends are out of reach.
    """
    from tenpy.networks.mps import MPS

    model = _tenpy_model(chain)
    guess = mean_field_state(chain)
    kind = np.result_type(model.H_MPO.dtype, *guess)
    psi = MPS.from_product_state(model.lat.mps_sites(), guess, "infinite", kind, unit_cell_width=1)
    with _quiet():
        for start in range(_STARTS):
            engine = _idmrg(psi, model, bond_dim, _FAR // psi.L * psi.L if start else psi.L)
            held, found = engine.sweep_stats["max_chi"][-1], psi
            while (fewer := _without_a_copy(psi)) is not None:
                psi = fewer
            # TeNPy's canonical form may itself drop a copy, as it does the states of no weight.
            dropped = psi is not found or min(psi.get_SL(j).min() for j in range(psi.L)) > 1e-7
            if not (wasted := dropped and max(psi.chi) < 0.8 * held):
                break
        length = abs(psi.correlation_length2()) if min(psi.chi) > 1 else 0.0
        # A few states of no weight that have come loose give an endless length too.
        mixed = length > 50 * _FAR and _far_correlation(psi) > 1e-4
    if mixed:
        raise RunError(
            f"solver.bond_dim = {bond_dim}: iDMRG ended in a sum of several ground states, so the "
            "response is not defined. Add a small term that picks one, such as a field."
        )
    if wasted:
        warn(
            f"iDMRG kept ending in several copies of the ground state. One was taken, which has "
            f"only {max(psi.chi)} of the solver.bond_dim = {bond_dim} states. Try another bond_dim."
        )
    if (discarded := engine.sweep_stats["max_trunc_err"][-1]) > _POOR:
        warn(
            f"solver.bond_dim = {bond_dim} is too small for the ground state: each bond discards "
            f"up to {discarded:.0e} of its weight. Raise it."
        )
    elif not engine.is_converged():
        warn(
            f"iDMRG has not settled after {_SWEEPS} sweeps. Either solver.bond_dim = {bond_dim} is "
            "too small, or the chain is gapless or ordered with a longer solver.period. "
            "`nrf check` tells how much χ depends on the bond dimension."
        )
    return psi


def _idmrg(psi: Any, model: Any, bond_dim: int, margin: int) -> Any:
    """Optimise `psi` in place, between `margin` sites of itself, and return the spent engine."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine

    options = {
        # A cut through a multiplet falls differently at each sweep, and spoils the state.
        "trunc_params": {"chi_max": bond_dim, "svd_min": 1e-8, "degeneracy_tol": 1e-3},
        "diag_method": "lanczos",
        # A mixer is not needed between neighbours, and one left on skips the canonical form.
        "mixer": False,
        "combine": True,
        "N_sweeps_check": 5,
        "update_env": 0,
        "min_sweeps": 5,
        "max_sweeps": _SWEEPS,
        "max_E_err": 1e-10,
        "max_S_err": 1e-6,
        "max_trunc_err": 1.0,  # past its own limit, TeNPy would raise
    }
    # TeNPy's default environments come from GMRES, which breaks down on a product state.
    opening = {"init_env_data": {"start_env_sites": margin}}
    engine = TwoSiteDMRGEngine(psi, model, options, resume_data=opening)
    engine.run()
    return engine


def _without_a_copy(psi: Any) -> Any:
    """Return `psi` less a part of its bonds that repeats the rest or has no weight; else None.

    Equal Schmidt values prove nothing, since multiplets have them too. But the sites turn the
    states of a multiplet into each other, and never one copy into another. Two parts that stay
    apart and differ on the sites are different ground states, and are left as they are.
    """
    from tenpy.linalg import np_conserved as npc
    from tenpy.networks.mps import MPS

    if not (parts := _lasting_parts(tensors := _tensors(psi))):
        return None
    weights, densities, cells = [], [], []
    for bases in parts:
        cell = [
            npc.tensordot(npc.tensordot(left.conj(), tensor, (0, 0)), right, 1)
            for tensor, (left, right) in zip(tensors, pairwise([*bases, bases[0]]), strict=True)
        ]
        opening = bases[0].scale_axis(psi.get_SL(0), 0)
        theta = npc.tensordot(npc.tensordot(opening, cell[0], 1), cell[1], 1)
        if (staying := npc.norm(theta) ** 2) <= (1 - _LEAK) * npc.norm(opening) ** 2:
            return None
        weights.append(staying)
        densities.append(npc.tensordot(theta, theta.conj(), ([0, 3], [0, 3])) / staying)
        cells.append([tensor.iset_leg_labels(["vL", "p", "vR"]) for tensor in cell])
    if min(weights) > 1e-6 and npc.norm(densities[0] - densities[1], np.inf) > _ALIKE:
        return None
    cell = cells[int(np.argmax(weights))]
    schmidt = [np.ones(tensor.shape[0]) for tensor in (*cell, cell[0])]
    single = MPS(
        psi.sites, cell, schmidt, "infinite", form=None, unit_cell_width=psi.unit_cell_width
    )
    single.canonical_form()
    return single


def _lasting_parts(tensors: list[Any]) -> list[list[Any]]:
    """Return two parts of the bonds that stay apart longest, each as a basis on every bond.

    Carried along the chain, an operator on a bond tends to a number, unless there are such parts.
    Then it tends to a different number on each. With none, the list is empty.
    """
    from tenpy.linalg import np_conserved as npc

    leg = tensors[0].legs[0]
    marks = np.random.default_rng(0).uniform(size=leg.ind_len)
    operators = [npc.diag(marks, leg)] * len(tensors)
    for _ in range(_FAR // 2):
        for j in reversed(range(len(tensors))):
            carried = npc.tensordot(tensors[j], operators[(j + 1) % len(tensors)], 1)
            operators[j] = npc.tensordot(carried, tensors[j].conj(), ([1, 2], [1, 2]))
        number = npc.trace(operators[0]) / leg.ind_len
        if npc.norm(operators[0] - npc.diag(number, leg)) < 1e-5:
            return []
    spectra = [npc.eigh(operator) for operator in operators]
    values = np.sort(spectra[0][0])
    widest = int(np.argmax(np.diff(values)))
    border = values[widest : widest + 2].mean()
    parts: list[list[Any]] = [[], []]
    for values, vectors in spectra:
        for part, chosen in zip(parts, (values < border, values > border), strict=True):
            if not chosen.any():
                return []
            part.append(vectors.copy())
            part[-1].iproject(chosen, 1)
    return parts


def _far_correlation(psi: Any) -> float:
    """Return the largest connected correlation of an on-site operator between distant sites."""
    return max(
        float(abs(together - psi.expectation_value(name, [0])[0] ** 2))
        for name in psi.sites[0].opnames - {"Id", "JW"}
        for together in psi.correlation_function(name, name, [0], [_FAR // psi.L * psi.L]).flat
    )


def _tenpy_model(chain: Chain) -> Any:
    """Return the chain in no field, in units of its top frequency: TeNPy's limits are absolute."""
    from tenpy.linalg import np_conserved as npc
    from tenpy.models.lattice import Lattice
    from tenpy.models.model import MPOModel, NearestNeighborModel
    from tenpy.networks.site import Site

    info, sites = npc.ChargeInfo([1] * chain.charges[0].shape[1]), []
    for j, charges in enumerate(chain.charges):
        operators = {
            f"{name}{site}": own
            for name, site, own in chain.site_operators(j)
            if not (chain.conserves_spin and name in ("sx", "sy"))  # these would change a charge
        }
        leg = npc.LegCharge.from_qflat(info, charges).bunch()[1]
        sites.append(Site(leg, sort_charge=False, **operators))
    lattice = Lattice([1], sites, bc="periodic", bc_MPS="infinite")
    at_rest, bonds = chain.hamiltonian.at_rest() / chain.hamiltonian.scales().top, []
    pairs = [np.tensordot(at_rest, each, 1) for each in chain.pairs]
    is_real = all(peak(each.imag) < ROUNDING for each in pairs)
    for j, site in enumerate(sites):  # TeNPy's bond j ends on site j
        legs = [sites[j - 1].leg, site.leg, sites[j - 1].leg.conj(), site.leg.conj()]
        pair = (pairs[j - 1].real if is_real else pairs[j - 1]).reshape([e.ind_len for e in legs])
        labels = ["p0", "p1", "p0*", "p1*"]
        bonds.append(npc.Array.from_ndarray(pair, legs, cutoff=ROUNDING, labels=labels))
    return MPOModel(lattice, NearestNeighborModel(lattice, bonds).calc_H_MPO_from_bond())


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep back TeNPy's remarks on its intermediate states."""
    logger = logging.getLogger("tenpy")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
