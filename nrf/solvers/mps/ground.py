"""The ground state of an infinite chain, from TeNPy's iDMRG."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np

from nrf.errors import RunError, SpecError
from nrf.models.many_body.chain import Chain
from nrf.solvers.base import GroundState
from nrf.solvers.mps.blocks import packed
from nrf.solvers.mps.state import Mps
from nrf.solvers.resources import Arrays

log = logging.getLogger("nrf")

_SWEEPS = 200
_POOR = 1e-4
_FAR = 200  # sites


def find_ground(chain: Chain, bond_dim: int) -> Arrays:
    """Return the arrays of the ground state, from which `as_mps` makes it."""
    if find_spec("tenpy") is None:
        raise SpecError(
            'solver.kind = "itebd": this solver needs TeNPy, which is not installed. Get it with '
            "`pip install physics-tenpy`, or with nrf's extra: `pip install '.[tensor]'` in nrf's "
            'source folder. Or set solver.kind = "exact", which needs nothing more.'
        )
    log.info("finding the ground state at solver.bond_dim = %d", bond_dim)
    psi = tenpy_ground(chain, bond_dim)
    tensors = [psi.get_B(j, "B").transpose(["vL", "p", "vR"]) for j in (0, 1)]
    charges = [tensor.legs[0].to_qflat() * tensor.legs[0].qconj for tensor in tensors]
    # TeNPy lets a tensor carry a charge of its own. Those of a neutral cell cancel.
    bonds = [packed(charges[0]), packed(charges[1] + tensors[0].qtotal)]
    orders, arrays = [np.argsort(bond, kind="stable") for bond in bonds], {}
    for j in (0, 1):
        arrays[f"tensor{j}"] = tensors[j].to_ndarray()[orders[j]][..., orders[1 - j]]
        arrays[f"schmidt{j}"], arrays[f"bond{j}"] = psi.get_SL(j)[orders[j]], bonds[j][orders[j]]
    return arrays


def as_mps(arrays: Arrays, chain: Chain) -> Mps:
    return Mps(
        [np.ascontiguousarray(arrays[f"tensor{j}"], complex) for j in (0, 1)],
        [arrays[f"schmidt{j}"] for j in (0, 1)],
        [arrays[f"bond{j}"].astype(np.intp) for j in (0, 1)],
        packed(chain.charges),
    )


def description(mps: Mps, chain: Chain) -> GroundState:
    one = np.eye(chain.dimension)
    densities = mps.densities(0, np.eye(one.size, dtype=complex))
    at_rest = chain.coefficients(np.zeros(chain.components))
    operators = [chain.pair_operators(site) for site in (0, 1)]
    energy = np.einsum("c,jcmn,jnm->", at_rest, operators, densities).real / 2
    sites = {
        name: np.einsum("mn,jnm->j", np.kron(operator, one), densities).real.tolist()
        for name, operator in chain.site_operators.items()
    }
    details = {
        "bond_dim": max(len(values) for values in mps.schmidt),
        "entropy": max(float(-(s**2 @ np.log(s**2))) + 0.0 for s in mps.schmidt),
    }
    return GroundState(float(energy), sites, details)


def tenpy_ground(chain: Chain, bond_dim: int) -> Any:
    """Return the ground state as TeNPy's own MPS, in canonical form."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.networks.mps import MPS

    model = _tenpy_model(chain)
    kind = np.result_type(model.H_MPO.dtype, chain.guess)
    psi = MPS.from_product_state(
        model.lat.mps_sites(), list(chain.guess), "infinite", kind, unit_cell_width=2
    )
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
    with _quiet():
        # TeNPy's default environments come from GMRES, which breaks down on a product state.
        opening = {"init_env_data": {"start_env_sites": 2}}
        engine = TwoSiteDMRGEngine(psi, model, options, resume_data=opening)
        engine.run()
        length = abs(psi.correlation_length2()) if min(psi.chi) > 1 else 0.0
        # A few states of no weight that have come loose give an endless length too.
        mixed = length > 50 * _FAR and _far_correlation(psi, chain) > 1e-4
    if mixed:
        raise RunError(
            f"solver.bond_dim = {bond_dim}: iDMRG ended in a sum of several ground states, so the "
            "response is not defined. Add a small term that picks one, such as a model.field."
        )
    if (discarded := engine.sweep_stats["max_trunc_err"][-1]) > _POOR:
        log.warning(
            "solver.bond_dim = %d is too small for the ground state: each bond discards up to "
            "%.0e of its weight. Raise it.",
            bond_dim,
            discarded,
        )
    elif not engine.is_converged():
        log.warning(
            "iDMRG has not settled after %d sweeps. Either solver.bond_dim = %d is too small, or "
            "the chain is gapless or ordered with a period above two sites. `nrf check` tells how "
            "much χ depends on the bond dimension.",
            _SWEEPS,
            bond_dim,
        )
    return psi


def _far_correlation(psi: Any, chain: Chain) -> float:
    """Return the largest connected correlation of an on-site operator between distant sites."""
    return max(
        float(abs(together - psi.expectation_value(name, [0])[0] ** 2))
        for name in chain.site_operators
        for together in psi.correlation_function(name, name, [0], [_FAR]).flat
    )


def _tenpy_model(chain: Chain) -> Any:
    """Return the chain in no field, in units of its top frequency: TeNPy's limits are absolute."""
    from tenpy.linalg import np_conserved as npc
    from tenpy.models.lattice import Chain as Lattice
    from tenpy.models.model import MPOModel, NearestNeighborModel
    from tenpy.networks.site import Site

    leg = npc.LegCharge.from_qflat(npc.ChargeInfo([1] * chain.charges.shape[1]), chain.charges)
    site = Site(leg.bunch()[1], sort_charge=False, **chain.site_operators)
    lattice = Lattice(2, site, bc="periodic", bc_MPS="infinite")
    at_rest = chain.coefficients(np.zeros(chain.components)) / chain.scales.top
    pairs = np.array([np.tensordot(at_rest, chain.pair_operators(j), 1) for j in (1, 0)])
    legs = [site.leg, site.leg, site.leg.conj(), site.leg.conj()]
    bonds = [  # TeNPy's bond j ends on site j
        npc.Array.from_ndarray(pair, legs, labels=["p0", "p1", "p0*", "p1*"])
        for pair in np.real_if_close(pairs).reshape(2, *[chain.dimension] * 4)
    ]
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
