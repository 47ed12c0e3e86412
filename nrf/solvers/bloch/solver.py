"""Free electrons: dρ_k/dt = −i[H(k − A), ρ_k] − Γ(ρ_k − ρ⁰_k), with ρ⁰ the equilibrium at A(t)."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, inf, prod
from typing import Any

import numpy as np

from nrf.core.fields import Failure, Field, Times, Trace
from nrf.core.scales import Needs, Scales
from nrf.errors import SpecError
from nrf.models.crystals import lattice_of, summary
from nrf.models.lattice import Lattice
from nrf.solvers.base import Arithmetic, Derive, Solver
from nrf.solvers.bloch.expansion import enough_degree, growing_amplitudes
from nrf.solvers.bloch.mesh import chain_mesh, crystal_mesh, finer_mesh
from nrf.solvers.bloch.routes import BlochVectors, Expanded, Route, route_of
from nrf.spec import limits
from nrf.spec.lattices import HIGHEST_EXPANSION, Bloch, Crystal, Wannier90
from nrf.spec.messages import shown
from nrf.spec.parse import amended
from nrf.spec.schema import Spec, settled
from nrf.spec.systems import Model

log = logging.getLogger("nrf")


@dataclass
class BlochSolver(Solver):
    lattice: Lattice
    section: Bloch

    order = 4
    releases_gil = True

    @cached_property
    def route(self) -> Route:
        return route_of(self.lattice, self.section)

    def evolve(
        self, fields: Sequence[Field], times: Times, threads: int = 1
    ) -> list[Trace | Failure]:
        return self.route.evolve(fields, times, threads)

    def seconds(self, times: Times) -> float:
        return self.route.seconds(times)

    def delayed_seconds(self, times: Times) -> float:
        return self.route.delayed_seconds(times)

    def scales(self) -> Scales:
        return self.lattice.scales(self.section.gamma)

    def arithmetics(self) -> list[Arithmetic]:
        return self.route.arithmetics()

    def longest_step(self, needs: Needs) -> float:
        return self.route.longest_step(needs)

    def preferences(self, spec: Spec, derive: Derive) -> dict[str, Any]:
        lattice, chosen = self.lattice, dict[str, Any]()
        if isinstance(spec.model, Wannier90):
            chosen["model.dimension"] = lattice.dimension
            chosen["model.position"] = "centres" if lattice.dipoles is None else "full"
            amended(spec, chosen)  # refuses a component along an axis that the file lacks
        if isinstance(spec.model, Crystal):
            log.info("%s", summary(lattice, spec.model))
        if isinstance(self.route, Expanded):
            chosen["solver.expansion"] = enough_degree(lattice, self.section.gamma, spec)
            chosen |= growing_amplitudes(lattice, self.section.gamma, spec)
        linewidth = self.section.gamma + (spec.response.eta or 0.0) + (spec.window.rate or 0.0)
        if lattice.dimension > 1 and linewidth:
            error, order = spec.response.tolerance / 2, spec.response.order
            reach = sum(derive(spec, self.scales()).reach)
            chosen["solver.nk"] = crystal_mesh(lattice, error, order, linewidth, reach)
        return chosen

    def defaults(self, needs: Needs) -> dict[str, Any]:
        if self.lattice.dimension == 1:
            return {"nk": chain_mesh(self.lattice, needs)}
        return {"nk": crystal_mesh(self.lattice, needs.error, needs.order, needs.linewidth, inf)}

    def refinements(self, needs: Needs) -> dict[str, Any]:
        shape = self.lattice.mesh_shape(settled(self.section.nk))
        if self.lattice.dimension > 1:
            return {"nk": finer_mesh(shape, list(self.lattice.extent > 0))}
        # Not a multiple of the old mesh, with which it would share some of its error.
        finer = max(ceil(1.5 * shape[0]) + 1, chain_mesh(self.lattice, needs))
        return {"nk": min(finer, limits.K_POINTS)}

    def problems(self, times: Times) -> list[str]:
        return self.route.problems(times)


def _section_problems(solver: BlochSolver) -> list[str]:
    lattice, section, found = solver.lattice, solver.section, []
    if isinstance(section.nk, tuple) and len(section.nk) != lattice.dimension:
        found.append(
            f"solver.nk = {shown(section.nk)}: the model has {lattice.dimension} lattice "
            "vector(s). Give one number, or one for each."
        )
    elif section.nk and (points := prod(lattice.mesh_shape(section.nk))) > limits.K_POINTS:
        found.append(
            f"solver.nk = {section.nk}: in {np.count_nonzero(lattice.extent)} dimensions this is "
            f"{points:.3g} k points, and the limit is {limits.K_POINTS:,}. Give fewer."
        )
    if section.precision == "double-double" and not isinstance(solver.route, BlochVectors):
        found.append(
            'solver.precision = "double-double": only a two-band insulator has it, coupled through '
            "its centres and with no solver.expansion. Remove solver.precision."
        )
    if section.expansion == "none" and lattice.dipoles is not None:
        found.append(
            'solver.expansion = "none": the full position matrix couples only through a series in '
            f'A. Give a degree of up to {HIGHEST_EXPANSION}, or set model.position = "centres".'
        )
    return found


def build(model: Model, section: Bloch) -> BlochSolver:
    solver = BlochSolver(lattice_of(model), section)
    if problems := _section_problems(solver):
        raise SpecError(*problems)
    return solver
