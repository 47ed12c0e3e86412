"""The components of a response tensor, and how a point group relates them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product
from math import comb, prod
from typing import TypeAlias

import numpy as np

from nrf.core.arrays import Floats

Component: TypeAlias = tuple[int, ...]
"""The number of the observable, then that of the field component of each frequency."""

Roles: TypeAlias = Sequence[Hashable]
"""A label for each index of a component. Indices with equal labels may trade places."""

_SLIGHT = 1e-2  # a part of a component that counts as none, for a cell with rounded digits


@dataclass(frozen=True, eq=False)
class PointGroup:
    """Cartesian rotations[operation, i, j] that leave a system as it is."""

    rotations: Floats
    name: str = "1"
    time_reversal: bool = False
    idle: tuple[int, ...] = ()
    """The axes along which nothing couples."""
    primed: Floats | None = None
    """The rotations that leave a magnet as it is only together with time reversal."""


def _places(roles: Roles) -> list[list[int]]:
    """Return, for each role, the positions of the indices that have it."""
    return [[j for j, each in enumerate(roles) if each == role] for role in dict.fromkeys(roles)]


def _arranged(places: list[list[int]], letters: Sequence[Sequence[int]]) -> Component:
    """Return the component that has each role's letters at that role's places."""
    letter_at: dict[int, int] = {}
    for positions, own in zip(places, letters, strict=True):
        letter_at.update(zip(positions, own, strict=True))
    return tuple(letter_at[position] for position in sorted(letter_at))


def canonical(component: Component, roles: Roles) -> Component:
    """Return the first of the components that differ only by indices trading places."""
    places = _places(roles)
    return _arranged(places, [sorted(component[j] for j in own) for own in places])


def averaged(rotations: Floats, component: Component, roles: Roles) -> dict[Component, float]:
    """Return one component of a tensor's mean over a group, by the weight of each canonical one."""
    total: dict[Component, float] = defaultdict(float)
    for rotation in rotations:
        terms: dict[Component, float] = {(): 1 / len(rotations)}
        for done, index in enumerate(component, 1):
            longer: dict[Component, float] = defaultdict(float)
            for axis in np.flatnonzero(np.abs(rotation[index]) > 1e-13).tolist():
                for start, weight in terms.items():
                    extended = canonical((*start, axis), roles[:done])
                    longer[extended] += weight * rotation[index, axis]
            terms = longer
        for each, weight in terms.items():
            total[each] += weight
    return {each: float(weight) for each, weight in total.items() if abs(weight) > 1e-13}


@dataclass
class Tensors:
    """The tensors with so many observables and field components that a group allows."""

    observables: int
    fields: int
    roles: Roles
    group: PointGroup | None = None

    def _choices(self) -> list[tuple[int, int]]:
        """Return, for each role, how many letters there are and how many indices take one."""
        return [
            (self.fields if own[0] else self.observables, len(own)) for own in _places(self.roles)
        ]

    @property
    def size(self) -> int:
        """The number of canonical components."""
        return prod(comb(letters + count - 1, count) for letters, count in self._choices())

    @cached_property
    def components(self) -> list[Component]:
        """The canonical components, those with the fewest different letters first."""
        choices = (combinations_with_replacement(range(n), count) for n, count in self._choices())
        found = (_arranged(_places(self.roles), letters) for letters in product(*choices))
        return sorted(found, key=lambda each: (len(set(each)), each))

    @cached_property
    def _projector(self) -> Floats:
        """The matrix over the canonical components that projects onto the allowed tensors."""
        if not self.group:
            return np.eye(self.size)
        matrix = self._mean(self.group.rotations, self.components)
        primed = self.group.primed
        if len(self.roles) == 2 and primed is not None and len(primed):
            # Onsager's relation: time reversal transposes a linear response. At higher orders it
            # relates no components, since it would turn absorption into emission.
            matrix = (matrix + self._mean(primed, [each[::-1] for each in self.components])) / 2
        couples = [set(each).isdisjoint(self.group.idle) for each in self.components]
        return np.asarray(matrix * couples)

    def _mean(self, rotations: Floats, components: Sequence[Component]) -> Floats:
        """Return the mean of each component over some rotations, as a row of weights."""
        number = {each: j for j, each in enumerate(self.components)}
        matrix = np.zeros((self.size, self.size))
        for own, (row, component) in enumerate(zip(matrix, components, strict=True)):
            if self.components[own][0] >= self.fields:  # no vector, so nothing is known of it
                row[own] = 1.0
                continue
            for each, weight in averaged(rotations, component, self.roles).items():
                row[number[each]] = weight
        return matrix

    def _rows(self, components: Sequence[Component]) -> Floats:
        numbers = [self.components.index(canonical(each, self.roles)) for each in components]
        return self._projector[numbers]

    def independent(self) -> list[Component]:
        """Return the components from which all the others follow."""
        chosen = []
        left = self._projector.copy()
        # A component that is only a small part of an allowed tensor would magnify its error.
        for least in (0.1, _SLIGHT):
            for number, component in enumerate(self.components):
                size = np.linalg.norm(left[number])
                if size > least:
                    chosen.append(component)
                    left -= np.outer(left @ left[number], left[number]) / size**2
        return chosen

    def in_terms_of(self, known: Sequence[Component], sums: Floats) -> Floats | None:
        """Return sums[…, component] of the canonical components as sums of the `known` ones.

        The result is None if the `known` components do not determine those sums.
        """
        wanted = sums @ self._projector
        rows = self._rows(known)
        weights = wanted @ np.linalg.pinv(rows, rcond=_SLIGHT / 10)
        if np.abs(weights @ rows - wanted).max() <= 2 * _SLIGHT:
            return np.asarray(weights)
        return None
