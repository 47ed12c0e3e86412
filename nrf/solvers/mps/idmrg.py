"""TeNPy's iDMRG, from a given state to a single one of the nearest ground states."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nrf.models.many_body.hamiltonian import ROUNDING
from nrf.solvers.mps.blocks import packed, unpacked
from nrf.solvers.mps.chain import Chain
from nrf.solvers.mps.state import Mps

SWEEPS = 200

_POOR = 1e-4
_FAR = 200  # sites
_STARTS = 3
_LEAK = 1e-2  # per cell, from one copy of a state to another
_ALIKE = 1e-2  # in the density matrices of two copies, and in the weights of two states


class Relaxed(NamedTuple):
    """Where iDMRG has ended."""

    psi: Any
    """TeNPy's own MPS, in canonical form."""
    discarded: float
    """The most weight that a bond lost in the last sweep."""
    is_mixed: bool
    """Whether it is a sum of states that do not fit into the cell."""
    warnings: tuple[str, ...]


def relaxed(chain: Chain, start: Mps, bond_dim: int, sweeps: int = SWEEPS) -> Relaxed:
    """Return the state that iDMRG reaches from a start.

    iDMRG grows a finite chain from its middle. Where the ends of that chain carry free spins, as
    when they cut a singlet, those get entangled with each other across every bond. The bonds then
    hold several copies of the state; or several ordered states, if the start favours none. So one
    is taken out, and the search goes on from it: between environments made of that one, the ends
    are out of reach.
    """
    model = _tenpy_model(chain)
    with _quiet():
        psi = _as_tenpy(start, model)
        for _ in range(_STARTS):
            margin = psi.L if max(psi.chi) == 1 else _FAR // psi.L * psi.L
            engine = _idmrg(psi, model, bond_dim, margin, sweeps)
            held = engine.sweep_stats["max_chi"][-1]
            found = psi
            psi = _single_state(found)
            # TeNPy's canonical form may itself drop a copy, as it does the states of no weight.
            dropped = psi is not found or min(psi.get_SL(j).min() for j in range(psi.L)) > 1e-7
            wasted = dropped and max(psi.chi) < 0.8 * held
            if not wasted:
                break
        length = abs(psi.correlation_length2()) if min(psi.chi) > 1 else 0.0
        # A few states of no weight that have come loose give an endless length too.
        is_mixed = bool(length > 50 * _FAR) and _far_correlation(psi) > 1e-4
    discarded = float(engine.sweep_stats["max_trunc_err"][-1])
    warnings = []
    if wasted:
        warnings.append(
            f"iDMRG kept ending in several copies of the ground state. One was taken, which has "
            f"only {max(psi.chi)} of the solver.bond_dim = {bond_dim} states. Try another bond_dim."
        )
    if discarded > _POOR:
        warnings.append(
            f"solver.bond_dim = {bond_dim} is too small for the ground state: each bond discards "
            f"up to {discarded:.0e} of its weight. Raise it."
        )
    elif not engine.is_converged():
        warnings.append(
            f"iDMRG has not settled after {sweeps} sweeps, though no other start leads lower. "
            f"Either solver.bond_dim = {bond_dim} is too small, or the chain is gapless. "
            "`nrf check` tells how much χ depends on the bond dimension."
        )
    return Relaxed(psi, discarded, is_mixed, tuple(warnings))


def as_mps(psi: Any, chain: Chain) -> Mps:
    """Return TeNPy's state as nrf's, with the states of each bond in the order of their charges."""
    tensors = _tensors(psi)
    bonds = []
    carried = 0
    for tensor in tensors:  # TeNPy lets each carry a charge of its own. Those of all cancel.
        bonds.append(packed(tensor.legs[0].to_qflat() * tensor.legs[0].qconj + carried))
        carried = carried + tensor.qtotal
    orders = [np.argsort(bond, kind="stable") for bond in bonds]
    mps = Mps([], [], [], [*map(packed, chain.charges)])
    for j, tensor in enumerate(tensors):
        ordered = tensor.to_ndarray()[orders[j]][..., orders[(j + 1) % psi.L]]
        mps.tensors.append(np.ascontiguousarray(ordered, complex))
        mps.schmidt.append(psi.get_SL(j)[orders[j]])
        mps.bonds.append(bonds[j][orders[j]])
    return mps


def _as_tenpy(mps: Mps, model: Any) -> Any:
    from tenpy.linalg import np_conserved as npc
    from tenpy.networks.mps import MPS

    sites = model.lat.mps_sites()
    info = sites[0].leg.chinfo
    legs = [npc.LegCharge.from_qflat(info, unpacked(bond, info.qnumber)) for bond in mps.bonds]
    legs = [leg.bunch()[1] for leg in legs]
    is_real = not any(tensor.imag.any() for tensor in mps.tensors)
    kind = model.H_MPO.dtype if is_real else complex
    tensors = [
        npc.Array.from_ndarray(
            tensor.real if is_real else tensor,
            [left, site.leg, right.conj()],
            dtype=kind,
            labels=["vL", "p", "vR"],
        )
        for tensor, site, (left, right) in zip(
            mps.tensors, sites, pairwise([*legs, legs[0]]), strict=True
        )
    ]
    psi = MPS(sites, tensors, [*mps.schmidt, mps.schmidt[0]], "infinite", unit_cell_width=1)
    if max(psi.chi) > 1:
        psi.canonical_form()
    return psi


def _tensors(psi: Any) -> list[Any]:
    return [psi.get_B(j, "B").transpose(["vL", "p", "vR"]) for j in range(psi.L)]


def _idmrg(psi: Any, model: Any, bond_dim: int, margin: int, sweeps: int) -> Any:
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
        "max_sweeps": sweeps,
        "max_E_err": 1e-10,
        "max_S_err": 1e-6,
        "max_trunc_err": 1.0,  # past its own limit, TeNPy would raise
    }
    # TeNPy's default environments come from GMRES, which breaks down on a product state.
    opening = {"init_env_data": {"start_env_sites": margin}}
    engine = TwoSiteDMRGEngine(psi, model, options, resume_data=opening)
    engine.run()
    return engine


def _single_state(psi: Any) -> Any:
    """Return one of the states of which `psi` is a sum; `psi` itself if it is none.

    Equal Schmidt values prove nothing, since multiplets have them too. But the sites turn the
    states of a multiplet into each other, and never one part of a sum into another.
    """
    from tenpy.linalg import np_conserved as npc

    tensors = _tensors(psi)
    weights, densities, cells = [], [], []
    for bases in _lasting_parts(tensors):
        cell = [
            npc.tensordot(npc.tensordot(left.conj(), tensor, (0, 0)), right, 1)
            for tensor, (left, right) in zip(tensors, pairwise([*bases, bases[0]]), strict=True)
        ]
        opening = bases[0].scale_axis(psi.get_SL(0), 0)
        theta = npc.tensordot(npc.tensordot(opening, cell[0], 1), cell[1], 1)
        staying = npc.norm(theta) ** 2
        if staying <= (1 - _LEAK) * npc.norm(opening) ** 2:
            return psi
        weights.append(staying)
        densities.append(npc.tensordot(theta, theta.conj(), ([0, 3], [0, 3])) / staying)
        cells.append([tensor.iset_leg_labels(["vL", "p", "vR"]) for tensor in cell])
    if not cells:
        return psi
    are_copies = npc.norm(densities[0] - densities[1], np.inf) <= _ALIKE
    if are_copies or abs(weights[0] - weights[1]) > _ALIKE:
        return _single_state(_state_of(cells[int(np.argmax(weights))], psi))
    return max((_single_state(_state_of(cell, psi)) for cell in cells), key=_preference)


def _state_of(cell: list[Any], psi: Any) -> Any:
    """Return the MPS of some tensors, on the sites of `psi`."""
    from tenpy.networks.mps import MPS

    schmidt = [np.ones(tensor.shape[0]) for tensor in (*cell, cell[0])]
    state = MPS(
        psi.sites, cell, schmidt, "infinite", form=None, unit_cell_width=psi.unit_cell_width
    )
    state.canonical_form()
    return state


def _preference(psi: Any) -> float:
    """Return the mean of a fixed operator with no symmetry, so that rounding picks no order."""
    density = psi.get_rho_segment([0, 1]).transpose(["p0", "p1", "p0*", "p1*"]).to_ndarray()
    operator = np.random.default_rng(0).normal(size=2 * density.size).view(complex)
    return float(np.vdot(operator, density).real)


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

    info, sites = npc.ChargeInfo([1] * chain.charge_count), []
    for j, charges in enumerate(chain.charges):
        operators = {
            f"{name}{site}": own
            for name, site, own in chain.site_operators(j)
            if not (chain.conserves_spin and name in ("sx", "sy"))  # these would change a charge
        }
        leg = npc.LegCharge.from_qflat(info, charges).bunch()[1]
        sites.append(Site(leg, sort_charge=False, **operators))
    lattice = Lattice([1], sites, bc="periodic", bc_MPS="infinite")
    pairs = chain.bond_energies
    bonds = []
    for j, site in enumerate(sites):  # TeNPy's bond j ends on site j
        legs = [sites[j - 1].leg, site.leg, sites[j - 1].leg.conj(), site.leg.conj()]
        pair = pairs[j - 1].real if chain.is_real else pairs[j - 1]
        pair = pair.reshape([leg.ind_len for leg in legs])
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
