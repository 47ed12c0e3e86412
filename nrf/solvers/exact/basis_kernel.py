"""The orbits of product states under translations, and the rows of an operator among them."""

import numpy as np
from numpy.typing import NDArray

from nrf.core.arrays import Complexes, Indices
from nrf.core.compiled import compiled

Digits = tuple[Indices, Indices, Indices]
"""The dimension of each site, its stride in each half of the cluster, and which states are odd."""

Ranks = tuple[Indices, Indices]
"""A state with the halves (low, high) has the number places[low] + offsets[high]."""

Bonds = tuple[Indices, Indices, Indices, Indices, Indices, Indices, Complexes]
"""For each bond its sites, their strides, the mask of its Jordan–Wigner string, and its first place
in the pointers; then those, and for each transition the change of both halves, and its values."""


@compiled()
def _parity(bits: int) -> int:
    for shift in (32, 16, 8, 4, 2, 1):
        bits ^= bits >> shift
    return bits & 1


@compiled()
def _decode(low: int, high: int, digits: Digits, state: Indices) -> int:
    """Fill in the state of each site, and return the mask of the odd ones."""
    (dimensions, strides, is_odd), odd = digits, 0
    for site in range(len(state)):
        if strides[site, 0]:
            low, state[site] = divmod(low, dimensions[site])
        else:
            high, state[site] = divmod(high, dimensions[site])
        odd |= is_odd[site, state[site]] << site
    return odd


@compiled()
def orbits(
    digits: Digits, ranks: Ranks, lows: Indices, firsts: Indices, moves: Indices, found: Indices
) -> Indices:
    """Set found[state] = 128·orbit + 2t + (1 if T_t|first of the orbit⟩ = −|state⟩).

    The partners of a high half are lows[firsts[high]:], and T_t takes a site to moves[t, site].
    Return for each orbit its halves, and the masks of the t that keep it, and that negate it.
    """
    (places, offsets), strides, count = ranks, digits[1], 0
    state = np.empty(moves.shape[1], np.int64)
    listed = np.empty((len(found) // len(moves) + 64, 4), np.int64)
    for high in range(len(firsts)):
        for own in range(offsets[high], offsets[high + 1]):
            if found[own] >= 0:
                continue
            low = lows[firsts[high] + own - offsets[high]]
            odd, keeping, negating = _decode(low, high, digits, state), 0, 0
            for t in range(len(moves)):
                new_low = new_high = filled = passed = 0
                for site in range(len(state)):
                    new_low += state[site] * strides[moves[t, site], 0]
                    new_high += state[site] * strides[moves[t, site], 1]
                    if odd >> site & 1:
                        passed ^= filled >> moves[t, site]
                        filled |= 1 << moves[t, site]
                other, sign = places[new_low] + offsets[new_high], _parity(passed)
                if found[other] < 0:
                    found[other] = 128 * count + 2 * t + sign
                if other == own:
                    keeping, negating = keeping | 1 << t, negating | sign << t
            if count == len(listed):
                listed = np.concatenate((listed, listed[: count // 4]))
            listed[count, 0], listed[count, 1] = low, high
            listed[count, 2], listed[count, 3] = keeping, negating
            count += 1
    return listed[:count]


@compiled()
def rows(
    first: int,
    last: int,
    digits: Digits,
    ranks: Ranks,
    bonds: Bonds,
    halves: Indices,
    found: Indices,
    in_sector: Indices,
    phases: Complexes,
    pointers: Indices,
    columns: NDArray[np.int32],
    values: Complexes,
) -> None:
    """Fill in some rows; or, with no `columns`, count their elements into `pointers`.

    in_sector[orbit] is 64·row + its size, or −1. phases[2t + sign] is ⟨r, k|state⟩·√size.
    """
    (places, offsets), state = ranks, np.empty(len(digits[0]), np.int64)
    sites, strides, strings, starts, transitions, changes, amounts = bonds
    roots = np.sqrt(np.arange(64.0))
    for row in range(first, last):
        low, high = halves[row, 0], halves[row, 1]
        odd, own = _decode(low, high, digits, state), pointers[row] if len(columns) else 0
        size, at = in_sector[found[places[low] + offsets[high]] >> 7] & 63, own + 1
        for bond in range(len(sites)):
            local = starts[bond]
            for j in range(sites.shape[1]):
                local += state[sites[bond, j]] * strides[bond, j]
            for k in range(transitions[local], transitions[local + 1]):
                moves = changes[k, 0] != 0 or changes[k, 1] != 0
                if len(columns):
                    factor = complex(1 - 2 * _parity(odd & strings[bond]))
                    if moves:
                        code = found[places[low + changes[k, 0]] + offsets[high + changes[k, 1]]]
                        other = in_sector[code >> 7]
                        columns[at] = other >> 6 if other >= 0 else row
                        factor *= phases[code & 127] * (
                            roots[size] / roots[other & 63] * (other >= 0)
                        )
                    for c in range(len(values)):
                        values[c, at if moves else own] += (factor * amounts[k, c]).conjugate()
                at += moves
        if len(columns):
            columns[own] = row
        else:
            pointers[row + 1] = at
