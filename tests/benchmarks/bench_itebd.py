"""iTEBD: one frequency of the Rice–Mele–Hubbard chain, against TeNPy's TimeDependentTEBD

Both sides get the same eight fields, ground state, bond dimension, step and span, and the same
assembly. TeNPy reads the field at the middle of each step, which makes it second order too.
The ground state is not timed. At U = 0 the mean field gives the exact answer.
"""

import logging
import tempfile
import warnings
from pathlib import Path
from time import process_time

import numpy as np
import scipy.linalg  # noqa: F401  # so that its BLAS is limited too
from threadpoolctl import threadpool_limits

from nrf.accuracy.guess import first_guess
from nrf.core.fields import Trace
from nrf.core.scales import Noise
from nrf.solvers.mps.candidates import product_state
from nrf.solvers.mps.idmrg import relaxed
from nrf.spec.parse import parse
from tests.helpers import make_spec
from tests.solvers.chain_references import PAPER, PAPER_METHOD, PEAKS

OMEGA, BOND_DIM = 1.25, 128
SPAN = {"solver__dt": 0.2, "time__start": -24.0, "time__stop": 16.0, "pulse__ramp": 0.0}


def planned(**changes):
    tables = make_spec(PAPER | {"u": 0.0}, OMEGA, [OMEGA, -OMEGA], **PAPER_METHOD, **changes)
    spec = first_guess(parse(tables))
    fields = [field for family in spec.plan().families() for field in family]
    return spec.plan(), fields, spec.solver.build(spec.model, spec.dt)


def timed(sweep, fields, evolve):
    """Return the CPU time of `evolve`, and χ̄(ω, ω) and χ̄(ω, −ω)."""
    began = process_time()
    traces = dict(zip(fields, evolve(fields, sweep.times), strict=True))
    return process_time() - began, sweep.assemble(traces.__getitem__, lambda n: None).chi.ravel()


def tenpy_evolver(chain):
    """Return `evolve` as a user of TeNPy would write it."""
    from tenpy.algorithms.tebd import TimeDependentTEBD
    from tenpy.models.model import CouplingMPOModel, NearestNeighborModel

    ground = relaxed(chain, product_state(chain), BOND_DIM).psi
    hopping = np.array([-0.25, -0.75])
    site = ground.sites[1] = ground.sites[0]
    lower, sign = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    site.add_op("N", chain.hamiltonian.site_operators(0)["n"])
    site.remove_op("JW")
    site.add_op("JW", np.kron(sign, sign), hc="JW")
    for spin, c in (("u", np.kron(lower, np.eye(2))), ("d", np.kron(sign, lower))):
        site.add_op(f"C{spin}", c, need_JW=True)
        site.add_op(f"Cd{spin}", c.T, need_JW=True)

    class Driven(CouplingMPOModel, NearestNeighborModel):
        def init_sites(self, options):
            return site

        def init_terms(self, options):
            a = options.get("potential", None)(options.get("time", 0.0))
            self.add_onsite(-PAPER["hz"] * np.array([1, -1]), 0, "N")
            for s in "ud":
                self.add_coupling(
                    hopping * np.exp(-0.5j * a), 0, f"Cd{s}", 0, f"C{s}", 1, plus_hc=True
                )

    def evolve_one(field, times):
        def a(t):
            return sum(amplitude * float(shape(np.array(t))) for shape, amplitude in field.terms)

        start, psi, currents = times.values[0], ground.copy(), []
        lattice = {"lattice": "Chain", "L": 2, "bc_MPS": "infinite", "bc_x": "periodic"}
        model = Driven(lattice | {"potential": lambda t: a(t + times.step / 2), "time": start})
        options = {"dt": times.step, "order": 2, "N_steps": 1, "start_time": start}
        options["trunc_params"] = {"chi_max": BOND_DIM, "svd_min": 1e-8}
        engine = TimeDependentTEBD(psi, model, options)
        for t in times.values:
            if t > start:
                engine.run()
            hops = psi.expectation_value(hop)
            currents.append(-(hopping * hops * np.exp(-0.5j * a(t))).imag.mean())
        return Trace(np.array(currents)[:, None], Noise())

    from tenpy.linalg.np_conserved import outer

    up, down = (
        outer(
            site.get_op(f"Cd{s} JW").replace_labels(["p", "p*"], ["p0", "p0*"]),
            site.get_op(f"C{s}").replace_labels(["p", "p*"], ["p1", "p1*"]),
        )
        for s in "ud"
    )
    hop = up + down
    return lambda fields, times: [evolve_one(field, times) for field in fields]


@threadpool_limits.wrap(1)  # as in a run
def main():
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    sweep, fields, solver = planned(solver__kind="hartree-fock")
    _, exact = timed(sweep, fields, solver.evolve)
    sweep, fields, solver = planned(solver__reduce=False, solver__bond_dim=BOND_DIM, **SPAN)
    with tempfile.TemporaryDirectory() as folder:
        solver.prepare(Path(folder))
    seconds = []
    with warnings.catch_warnings(action="ignore"):
        for name, evolve in (("nrf", solver.evolve), ("TeNPy", tenpy_evolver(solver.chain))):
            spent, chi = timed(sweep, fields, evolve)
            harmonic, rectified = np.abs(chi - exact) / PEAKS
            seconds.append(spent)
            print(
                f"  {name:6} {spent:6.1f} s of CPU; χ̄(ω, ω) is off by {harmonic:.1%} of its peak, "
                f"χ̄(ω, −ω) by {rectified:.1%}",
                flush=True,
            )
    print(f"  nrf is {seconds[1] / seconds[0]:.1f} times as fast, at D = {BOND_DIM}")
