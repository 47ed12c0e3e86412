"""A chain or ladder as a row of blocks of sites, in which only neighbours interact.

An even number of blocks repeats, so that the bonds fall into two sets that each commute.
"""

from collections.abc import Iterator
from copy import copy
from fractions import Fraction
from functools import cached_property, reduce
from itertools import pairwise
from math import floor, lcm, prod

import numpy as np

from nrf.core.arrays import Complexes, Floats, Indices, peak
from nrf.errors import SpecError
from nrf.models.many_body.hamiltonian import ROUNDING, Hamiltonian
from nrf.models.many_body.products import Product, on_one_site
from nrf.models.many_body.species import Matrix, Species
from nrf.models.many_body.terms import MOST_JOINED

_STATED = 'solver.kind = "itebd"'
_MOST_SITES = 64


class Chain:
    """Sites are numbered along the chain. Block j has those from `cuts[j]` up to the next."""

    def __init__(self, hamiltonian: Hamiltonian, period: int = 1) -> None:
        self.hamiltonian, self.orbitals = hamiltonian, len(hamiltonian.species)
        self.axis = self._axis()
        self._refuse_separate_particles()
        positions = hamiltonian.positions[:, self.axis].tolist()
        self.order = sorted(range(self.orbitals), key=lambda orbital: positions[orbital] % 1)
        self._offsets = [
            self.order.index(o) + floor(x) * self.orbitals for o, x in enumerate(positions)
        ]
        self.conserves_spin = hamiltonian.conserves("Sz") and hamiltonian.conserves("Sp")
        """Only then do all the states of a multiplet respond alike, so that one Sᶻ serves."""
        self.spin = 0
        """Twice the Sᶻ of all blocks together, if that is conserved."""
        cells = lcm(period, self._neutral_cells())
        options = [cuts for n in range(1, 9) for cuts in self._partitions(n * cells)]
        self.cuts = min(options, key=self._work, default=[])
        if not self.cuts or max(map(prod, pairwise(self._dimensions(self.cuts)))) > MOST_JOINED:
            raise SpecError(
                f"{_STATED}: the terms reach too far, or the filling repeats too seldom. Two "
                f"neighbouring blocks of sites may have {MOST_JOINED} states, and up to "
                f'{_MOST_SITES} sites may repeat. Shorten them, or use solver.kind = "exact".'
            )
        self.length, self.sites = len(self.cuts) - 1, self.cuts[-1] - self.cuts[0]
        self.cells, self.dimensions = self.sites // self.orbitals, self._dimensions(self.cuts)[:-1]

    def _axis(self) -> int:
        steps = [
            np.subtract(c, e.sites[0][0]) for e in self.hamiltonian.products for c, _ in e.sites
        ]
        axes = np.flatnonzero(np.any(steps, axis=0)).tolist()
        if not axes:
            raise SpecError(
                f"{_STATED}: nothing couples the cells of this chain, so there is no bond to "
                'evolve. Use solver.kind = "exact" with two cells, which is exact for it.'
            )
        if len(axes) > 1:
            raise SpecError(
                f"{_STATED}: this lattice extends along {len(axes)} vectors, and iTEBD takes a "
                "chain "
                'or a ladder. Use solver.kind = "exact", or put the whole width into one cell.'
            )
        return int(axes[0])

    def _refuse_separate_particles(self) -> None:
        """iDMRG would keep the numbers that its first guess gave to each."""
        h = self.hamiltonian
        gains = np.zeros((len(h.hops), self.orbitals))
        for row, hop in zip(gains, h.hops, strict=True):
            np.add.at(row, [orbital for _, orbital in hop.sites], hop.created)
        holding = sum(bool(each.modes) for each in h.species)
        if holding - np.linalg.matrix_rank(gains.T @ gains) > 1:
            raise SpecError(
                f"{_STATED}: model.hoppings and model.terms leave separate sets of orbitals, and "
                "iTEBD cannot find how the particles are shared. Join them, or use "
                'solver.kind = "exact".'
            )

    def _neutral_cells(self) -> int:
        """Return the fewest that hold whole particles, with a total Sᶻ of zero if that is fixed."""
        h = self.hamiltonian
        filling = Fraction(h.particles).limit_denominator(_MOST_SITES)
        if abs(filling - h.particles) > 5e-4:
            return _MOST_SITES + 1
        if not self.conserves_spin:
            return filling.denominator
        spins = sum(each.dimension - 1 for each in h.species if each.family == "spin")
        electrons = filling * any(each.family == "electron" for each in h.species)
        return lcm(filling.denominator, ((spins + electrons) / 2).denominator)

    def _places(self, product: Product) -> list[int]:
        return [cell[self.axis] * self.orbitals + self._offsets[o] for cell, o in product.sites]

    def _species(self, first: int, last: int) -> list[Species]:
        return [self.hamiltonian.species[self.order[n % self.orbitals]] for n in range(first, last)]

    def _dimensions(self, cuts: list[int]) -> list[int]:
        """Return those of the blocks, and that of the first again."""
        own = [prod(each.dimension for each in self._species(*pair)) for pair in pairwise(cuts)]
        return [*own, own[0]]

    def _work(self, cuts: list[int]) -> int:
        return sum(
            round(prod(min(d, 2**20) for d in p) ** 1.5) for p in pairwise(self._dimensions(cuts))
        )

    def _partitions(self, cells: int) -> Iterator[list[int]]:
        """Yield cuts of so many cells, of which no term crosses two."""
        spans = {(min(p), max(p)) for p in map(self._places, self.hamiltonian.products)}

        def following(cut: int) -> int:
            return 1 + max(
                cut, *(b + (cut - 1 - a) // self.orbitals * self.orbitals for a, b in spans)
            )

        for first in range(self.orbitals if cells * self.orbitals <= _MOST_SITES else 0):
            cuts, end = [first], first + cells * self.orbitals
            while following(cut := following(cuts[-1])) <= end:
                cuts.append(cut)
            if len(cuts) > 1:
                yield [*cuts[: len(cuts) // 2 * 2], end]

    def repeated(self, times: int) -> "Chain":
        """Return the same blocks, for a state that repeats only after so many `times` as many."""
        longer = copy(self)
        starts = [cut + n * self.sites for n in range(times) for cut in self.cuts[:-1]]
        longer.cuts = [*starts, self.cuts[0] + times * self.sites]
        longer.length = times * self.length
        longer.sites = times * self.sites
        longer.cells = times * self.cells
        longer.spin = times * self.spin
        longer.dimensions = times * self.dimensions
        longer.charges = times * self.charges
        longer.onsite = times * self.onsite
        longer.across = times * self.across
        longer.pairs = times * self.pairs
        longer.bond_energies = times * self.bond_energies
        return longer

    def with_charges(self, particles: int = 0, spin: int = 0) -> "Chain":
        """Return it for a state with more particles, or more of twice Sᶻ, in all its blocks."""
        other = copy(self)
        other.spin = self.spin + spin
        other.charges = [*self.charges]
        other.charges[0] = self.charges[0] - np.array([particles, spin])[self._conserved]
        return other

    @property
    def _conserved(self) -> list[bool]:
        return [self.hamiltonian.has_particles, self.conserves_spin]

    @cached_property
    def top(self) -> float:
        """The highest frequency, which is the unit of energy in the search for a ground state."""
        return self.hamiltonian.scales().top

    @cached_property
    def bond_energies(self) -> list[Complexes]:
        """H in no field on each block and the next, in units of `top`."""
        at_rest = self.hamiltonian.at_rest() / self.top
        return [np.tensordot(at_rest, each, 1) for each in self.pairs]

    @property
    def translations(self) -> list[int]:
        """The numbers of blocks by which a shift is one of the lattice, from 0."""
        sizes = np.diff(self.cuts)
        return [
            shift
            for shift, cut in enumerate(self.cuts[:-1])
            if (cut - self.cuts[0]) % self.orbitals == 0 and (np.roll(sizes, shift) == sizes).all()
        ]

    def energy(self, densities: list[Complexes]) -> float:
        """Return that per site, in units of `top`, for the state of each block and the next."""
        return float(sum(map(np.vdot, self.bond_energies, densities)).real) / self.sites

    def in_model_units(self, energy: float) -> float:
        """Return such an `energy` as the model counts it."""
        return energy * self.top + self.hamiltonian.constant / self.orbitals

    @property
    def measure(self) -> float:
        return self.cells * self.hamiltonian.measure

    @cached_property
    def charges(self) -> list[Indices]:
        """For each block (states, charges): what H conserves, counted from the ground state's."""
        h, found = self.hamiltonian, []
        total = round(h.particles * self.cells)
        shares = np.diff([total * (cut - self.cuts[0]) // self.sites for cut in self.cuts])
        for pair, share in zip(pairwise(self.cuts), shares, strict=True):
            own = (each.charges for each in self._species(*pair))
            charges = reduce(lambda a, b: (a[:, None] + b).reshape(-1, 2), own)
            found.append((charges - [share, 0])[:, self._conserved])
        return found

    @property
    def is_real(self) -> bool:
        """Whether H is, in no field."""
        return all(peak(each.imag) < ROUNDING for each in self.bond_energies)

    @property
    def charge_count(self) -> int:
        return int(self.charges[0].shape[1])

    def _inside(self, first: int, last: int, across: int | None = None) -> Complexes:
        """Return what multiplies each coupling on some sites; or only `across` a cut among them."""
        h, species = self.hamiltonian, self._species(first, last)
        size = prod(each.dimension for each in species)
        found = np.zeros((len(h.couplings), size, size), complex)
        for each in h.products:
            places = np.array(self._places(each))
            start = first + (places.min() - first) % self.orbitals
            for lowest in range(start, last - np.ptp(places), self.orbitals):
                if across is None or lowest < across <= lowest + np.ptp(places):
                    own = places - places.min() + lowest - first
                    found[h.couplings.index(each.coupling)] += each.dense(own.tolist(), species)
        return found

    @cached_property
    def onsite(self) -> list[Complexes]:
        return [self._inside(*pair) for pair in pairwise(self.cuts)]

    @cached_property
    def across(self) -> list[Complexes]:
        """What multiplies each coupling in the terms that join each block to the next."""
        cuts = [*self.cuts, self.cuts[1] + self.sites]
        return [self._inside(cuts[j], cuts[j + 2], cuts[j + 1]) for j in range(self.length)]

    @cached_property
    def pairs(self) -> list[Complexes]:
        """What multiplies each coupling on each block and the next: (couplings, dd′, dd′).

        A term within a block is shared equally between the two bonds that meet there.
        """
        found = []
        neighbours = pairwise([*self.onsite, self.onsite[0]])
        for across, (left, right) in zip(self.across, neighbours, strict=True):
            shared = np.kron(left, np.eye(len(right[0]))) + np.kron(np.eye(len(left[0])), right)
            found.append(across + shared / 2)
        return found

    @cached_property
    def takes_kicks(self) -> bool:
        """Whether the field couples linearly, and within single blocks."""
        spans = [(min(p), max(p)) for p in map(self._places, self.hamiltonian.driven)]
        crossed = ((cut - 1 - a) % self.orbitals < b - a for cut in self.cuts for a, b in spans)
        return self.hamiltonian.is_linear and not any(crossed)

    def site_operators(self, block: int) -> Iterator[tuple[str, int, Matrix]]:
        """Yield the name of each that describes a ground state, its site, and it on the block."""
        for place, (orbital, number) in enumerate(self._sites_of(block)):
            for name, operator in self.hamiltonian.site_operators(orbital).items():
                yield name, number, self._on_block(operator, place, block)

    def positions(self, block: int) -> Floats:
        """Return the sum of the positions of a block's particles, as [direction, m, n]."""
        h = self.hamiltonian
        total = np.zeros((h.vectors.shape[1], *[self.dimensions[block]] * 2))
        for place, site in enumerate(range(*self.cuts[block : block + 2])):
            orbital = self.order[site % self.orbitals]
            cell = (site - self._offsets[orbital]) // self.orbitals
            position = h.positions[orbital] @ h.vectors + cell * h.vectors[self.axis]
            number = self._on_block(np.diag(h.species[orbital].charges[:, 0]), place, block)
            total += np.multiply.outer(position, number.real)
        return total

    def spin_operators(self, block: int) -> tuple[list[int], Complexes]:
        """Return the sites of a block, and their spins on it as [site, axis, m, n]."""
        numbers, spins = [], []
        for place, (orbital, number) in enumerate(self._sites_of(block)):
            own = map(self.hamiltonian.species[orbital].operator, ("Sx", "Sy", "Sz"))
            spins.append([self._on_block(operator, place, block) for operator in own])
            numbers.append(number)
        return numbers, np.array(spins, complex)

    def _sites_of(self, block: int) -> Iterator[tuple[int, int]]:
        """Yield the orbital of each site of a block, and the number that the model gives it."""
        for site in range(*self.cuts[block : block + 2]):
            orbital = self.order[site % self.orbitals]
            yield orbital, (site - self._offsets[orbital] + orbital) % self.sites

    def _on_block(self, operator: Matrix, place: int, block: int) -> Matrix:
        species = self._species(*self.cuts[block : block + 2])
        return on_one_site(operator).dense([place], species)
