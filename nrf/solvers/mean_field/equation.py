"""The equation of motion of a mean field, with all that depends on the field as a series.

    dρ/dt = −i[h(A) + Σ[ρ], ρ] − Γ(ρ − ρ⁰(A)),      h = H⁰ − Σ[ρ⁰],      J = −Tr ρ ∂h/∂A .

H⁰ is the Hamiltonian of the state at rest, and ρ⁰(A) the equilibrium of H⁰(A). Each element takes
the Peierls phase of its charge. So does the subtracted Σ[ρ⁰], or gauge invariance would be lost.
Dipoles couple as in a `Lattice`. A scattering may depend on the field, and then adds its own part
to J, which is quadratic in ρ.
"""

from math import factorial, prod

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices
from nrf.core.series import Array, Series, dot, linear, stack
from nrf.models.tight_binding.hamiltonian import Filling
from nrf.solvers.bloch.equilibrium import equilibrium
from nrf.solvers.mean_field.link_scattering import LinkScattering
from nrf.solvers.mean_field.state import MeanField
from nrf.solvers.tangent import TangentOrders


def _blocks(state: MeanField) -> Indices:
    """Return the modes of equally large blocks. One whose holes are in another is left out."""
    fermions, groups = state.fermions, state.groups
    if fermions.has_holes:
        groups = [g for g in groups if g[0] <= ((g + fermions.modes // 2) % fermions.modes).min()]
    return np.array(groups if len({*map(len, groups)}) == 1 else [np.concatenate(groups)])


def _observables(state: MeanField, self_consistent: bool) -> list[Complexes]:
    """Return the matrices[cell, m, n] of each further observable. A current is that of h."""
    fermions = state.fermions
    found = []
    for matrices, axis in fermions.observables:
        if axis is None:
            found.append(matrices)
            continue
        bare = state.hamiltonian - fermions.self_energy(state.rho) * self_consistent
        current = 1j * fermions.bonds(*np.indices(bare.shape))[..., axis] * bare
        operator = matrices[fermions.home]
        found.append((operator @ current + current @ operator) / 2)
    return found


class MeanFieldEquation:
    """Its arrays by link hold one element of a block in one cell, the densities first."""

    def __init__(self, state: MeanField, self_consistent: bool) -> None:
        self.state, self.mesh, self.blocks = state, state.mesh, _blocks(state)
        fermions, size = state.fermions, self.blocks.shape[1]
        self.has_gap = fermions.has_holes
        self.shape = len(self.blocks), size, size, self.mesh.points
        self._pairs = self.blocks.repeat(size, axis=1).ravel(), np.tile(self.blocks, size).ravel()
        observables = _observables(state, self_consistent)
        cell, m, n = self._find_links(observables)
        link = ..., cell, m, n
        numbers = np.full(fermions.hoppings.shape, -1)
        numbers[link] = np.arange(len(cell))
        self.reverse: Indices = numbers[::-1][cell, n, m]
        """The link that is the adjoint of each."""

        charges = fermions.charges
        self.bonds: Floats = fermions.bonds(cell, m, n) * (charges[m] + charges[n])[:, None] / 2
        self.dipoles = None if fermions.dipoles is None else fermions.dipoles[link]
        self.couplings = None if fermions.couplings is None else fermions.couplings[link]
        self.components = self.bonds.shape[1] if self.couplings is None else len(self.couplings)
        if self.couplings is not None:
            self.bonds = np.zeros((len(cell), self.components))
        self.observables = [each[link] for each in observables]
        self.observed = self.components + len(observables)
        """The number of observables, but for the gap."""

        modes = self.blocks.ravel()
        mirrors = (np.arange(fermions.modes) + fermions.modes // 2) % fermions.modes
        shares = np.where(fermions.has_holes & np.isin(mirrors, modes), 0.5, 1.0)
        self.weights = shares[m] * fermions.density
        self.vacuum = (charges[m] < 0) * (m == n) * (self.own[1] == 0)
        self.pairing = (charges[m] != charges[n]) * shares[m] / (fermions.modes * fermions.weight)
        """The weight of |Σ|² in the square of the gap."""
        self.potential: Floats = fermions.potential[link]
        self.exchange: Floats = -self.potential * self_consistent
        hartree = fermions.hartree * shares / fermions.weight
        self.hartree: Floats = hartree[np.ix_(modes, modes)] * self_consistent
        self.scattering = LinkScattering(fermions, numbers, self_consistent)

        self.rest = self.flat(state.density_matrix())
        self.rest_hamiltonian = self.flat(self.mesh.to_k(state.hamiltonian))
        self.dressed = state.hamiltonian[link]
        self._undress(self_consistent)

    def _find_links(self, observables: list[Complexes]) -> tuple[Indices, Indices, Indices]:
        """Return the cell, m and n of each link, and note its place in the arrays of the mesh."""
        fermions, modes, size = self.state.fermions, self.blocks.ravel(), self.blocks.shape[1]
        fields = [m for e in (fermions.dipoles, fermions.couplings) if e is not None for m in e]
        is_link = np.any(
            [self.state.hamiltonian, fermions.potential, *fields, *observables], axis=0
        )
        is_link[fermions.contractions.target] = True
        is_link |= is_link[::-1].mT
        is_link[fermions.home, modes, modes] = False
        cells, elements = np.nonzero(is_link[:, *self._pairs])
        self.cells = np.append(np.full(len(modes), fermions.home), cells)
        self.elements = np.append(np.flatnonzero(np.equal(*self._pairs)), elements)
        block, row, column = np.unravel_index(self.elements, (len(self.blocks), size, size))
        self.own = self.elements, self.mesh.places[self.cells]
        self.opposite = (block * size + column) * size + row, self.mesh.places[::-1][self.cells]
        return self.cells, self._pairs[0][self.elements], self._pairs[1][self.elements]

    def _undress(self, self_consistent: bool) -> None:
        """Find h; and the couplings of the quasiparticles, which hold their mean field at rest."""
        rho = self.by_link(self.rest)
        self.rest_links: Complexes = rho - self.vacuum
        scattering = self.scattering
        scattered = scattering.by_coupling(self.rest_links)
        densities = slice(len(self.hartree))
        self.bare = self.dressed - self.exchange * rho
        self.bare[densities] -= self.hartree @ rho[densities]
        self.bare -= (scattering.at_rest() * scattering.felt) @ scattered
        self.dressed_couplings = self.couplings
        if self.couplings is not None:
            forces = np.array([scattering.at_rest([a]) for a in range(self.components)])
            self.dressed_couplings = self.couplings + forces @ scattered
        if not self_consistent:
            self.couplings = self.dressed_couplings

    def by_link(self, rho: Complexes) -> Complexes:
        """Return […, link] for […, element, k]."""
        return self.mesh.transform(rho.copy(), to_k=False)[..., *self.own]

    def flat(self, matrices: Complexes) -> Complexes:
        """Return [element, k] for [k, m, n]."""
        return np.ascontiguousarray(matrices[:, *self._pairs].T)

    @property
    def gain(self) -> float:
        """The most that a change of 1 in every element of ρ makes of an observable."""
        terms = np.abs(self.bare * self.bonds.T)
        for each in (self.couplings, self.dipoles):
            if each is not None:
                terms = terms + np.abs(each) * (
                    np.ptp(self.state.bands[0]) if each is self.dipoles else 1
                )
        gains = [
            *(terms @ self.weights),
            *(np.abs(each) @ self.weights for each in self.observables),
        ]
        scattering = self.scattering
        slopes = np.array([scattering.at_rest([a]) for a in range(self.observed)])
        scattered = np.abs(slopes[:, scattering.coupling] * scattering.strength)
        return float((gains + scattered @ self.weights[scattering.target]).max())

    def _with_phases(self, values: Complexes, orders: TangentOrders, t: Floats) -> Series:
        """Return values[link]·exp(−iA·d) as a series [time, link]."""
        slopes = np.array(
            [prod((-1j * self.bonds[:, a] for a in along), start=values) for along in orders.along]
        )
        terms = orders.monomials(t).T[:, :, None] * slopes[:, None]
        potential = orders.field.at(t, self.components)
        if potential.any():
            acting = potential.any(axis=1)
            terms[:, acting] *= np.exp(-1j * (potential[acting] @ self.bonds.T))
        return Series(orders.truncation, terms)

    def drive(self, orders: TangentOrders, t: Floats) -> Series:
        """Return h[time, link], with the terms in the field that are no Peierls phase."""
        h = self._with_phases(self.bare, orders, t)
        if self.couplings is not None:
            h += dot(orders.at(t, self.components), self.couplings)
        if self.dipoles is not None:
            rates = orders.at(t, self.components, with_rates=True)[:, self.components :]
            for axis in np.flatnonzero(rates.coefficients.any(axis=(0, 1))).tolist():
                h += rates[:, axis, None] * self._with_phases(self.dipoles[axis], orders, t)
        return h

    def equilibrium(self, f: Array) -> Array:
        """Return ρ⁰[time, element, k] in the fields f[time, component], as numbers or a series."""
        h = np.exp(dot(f, -1j * self.bonds.T)) * self.dressed
        if self.dressed_couplings is not None:
            h = h + dot(f, self.dressed_couplings)
        return self.filled(linear(self.on_mesh, h))

    def filled(self, h: Array) -> Array:
        """Return the equilibrium ρ[time, element, k] of h[time, block, k, m, n]."""
        temperature, energies = self.state.fermions.temperature, self.state.bands[0][0]
        blocks = (
            equilibrium(h[:, number], Filling(int(np.sum(energies[modes] < 0)), 0.0, temperature))
            for number, modes in enumerate(self.blocks)
        )
        rho = linear(lambda x: np.moveaxis(x, -3, -1), stack(list(blocks), axis=1))
        return linear(lambda x: x.reshape(*x.shape[:-4], -1, self.mesh.points), rho)

    def on_mesh(self, links: Complexes) -> Complexes:
        """Return [..., block, k, m, n] for [..., link]."""
        count, size = self.blocks.shape
        whole = np.zeros((*links.shape[:-1], count * size**2, self.mesh.points), complex)
        np.add.at(whole.T, self.own[::-1], links.T)
        whole = self.mesh.transform(whole, to_k=True)
        return np.moveaxis(whole.reshape(*links.shape[:-1], count, size, size, -1), -1, -3)

    def equilibrium_slopes(self, orders: TangentOrders) -> Complexes:
        """Return the derivatives of ρ⁰ at no field, as [order, element, k]."""
        f = orders.amplitudes(self.components, range(len(orders.pulses)))[None]
        factors = [[[prod(map(factorial, power))]] for power in orders.powers]
        return np.asarray(self.equilibrium(f).coefficients[:, 0] * np.array(factors, float))

    def observe(self, snapshots: Complexes, orders: TangentOrders, t: Floats) -> Complexes:
        """Return the last coefficient of the observables, as [time, observable].

        The `snapshots` are ρ, and with dipoles [H, ρ], as [order, time, element, k].
        """
        by_cell = self.mesh.transform(snapshots, to_k=False)
        rho, *turning = (Series(orders.truncation, each[..., *self.opposite]) for each in by_cell)

        def traced(a: Series, b: Series, weights: Array) -> Complexes:
            """Return the last coefficient of Σ_link a·b·weights[…, link], as [time, …]."""
            return np.asarray((a.coefficients * b.coefficients[::-1]).sum(axis=0) @ weights.T)

        bare, weights = rho - self.vacuum, self.weights
        found = traced(self.drive(orders, t), bare, 1j * self.bonds.T * weights)
        if self.couplings is not None:
            found -= bare.coefficients[-1] @ (self.couplings * weights).T
        if self.dipoles is not None:
            rates = orders.at(t, self.components, with_rates=True)[:, self.components :]
            change = (turning[0] + dot(rates, self.bonds.T) * rho) * -1j
            for axis, dipoles in enumerate(self.dipoles):
                found[:, axis] += traced(self._with_phases(dipoles, orders, t), change, weights)
        further = [traced(self._with_phases(o, orders, t), bare, weights) for o in self.observables]
        found = np.column_stack([found, *further])
        if not (self.scattering or self.has_gap):
            return found
        own = Series(orders.truncation, by_cell[0][..., *self.own]) - self.vacuum
        f = orders.at(t, self.components)
        if self.scattering:
            found += self._of_scattering(own, f).coefficients[-1]
        if self.has_gap:
            found = np.column_stack([found, self._gap(own, f).coefficients[-1]])
        return found

    def _of_scattering(self, rho: Series, f: Series) -> Series:
        """Return its part in each observable, for ρ[time, link] less its vacuum."""
        scattering = self.scattering
        products = linear(scattering.by_coupling, rho) * rho[:, None, self.reverse]
        energies = (products @ self.weights) * (scattering.seen / 2)
        slopes = (scattering.coefficients(f, [a]) for a in range(self.observed))
        found: Series = stack([-(slope * energies).sum(axis=-1) for slope in slopes], axis=-1)
        return found

    def _gap(self, rho: Series, f: Series) -> Series:
        """Return the root mean square of the anomalous Σ."""
        sigma = rho * -self.potential
        if self.scattering:
            strengths = self.scattering.coefficients(f)[:, :, None]
            sigma = sigma + (strengths * linear(self.scattering.by_coupling, rho)).sum(axis=1)
        square = sigma * sigma[:, self.reverse] @ self.pairing
        gap: Series = np.sqrt(square) if self.state.pairing_gap() else square * 0.0
        return gap
