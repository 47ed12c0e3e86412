"""Write zb_tb.dat and zb.win, as Wannier90 would, for a made-up zincblende semiconductor.

Each atom has an s and three p orbitals, with Slater–Koster hoppings to its four neighbours and a
dipole between s and p. The numbers are of the size of those in GaAs, and are fitted to nothing.
zb.toml asks for its second harmonic.
"""

from itertools import product
from pathlib import Path

import numpy as np

VECTORS = 5.65 / 2 * np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])  # Å
SITES = np.array([[0, 0, 0], [0.25, 0.25, 0.25]])  # the cation and the anion
LEVELS = [-2.7, 3.7, 3.7, 3.7, -8.3, 1.0, 1.0, 1.0]  # eV
SS, SP, PS, PP_SIGMA, PP_PI = -1.6, 2.5, 1.95, 3.0, -0.8
DIPOLES = 0.5, 0.4  # Å

SPEC = """\
[model]
kind = "wannier90"
file = "zb_tb.dat"
filled_bands = 4
spin_factor = 2

[response]
order = 2
components = "all"
omega1 = { start = 0, stop = 3, step = 0.05 }
omega2 = "omega1"
eta = 0.2
"""


def hopping(bond):
    """Return the block from the cation to an anion."""
    u = bond / np.linalg.norm(bond)
    pp = (PP_SIGMA - PP_PI) * np.outer(u, u) + PP_PI * np.eye(3)
    return np.block([[SS, SP * u], [-PS * u[:, None], pp]])


def matrices():
    """Return H, x, y and z by cell."""
    found = {(0, 0, 0): np.zeros((4, 8, 8))}
    home = found[0, 0, 0]
    home[0] = np.diag(LEVELS)
    for (atom, site), axis in product(enumerate(SITES @ VECTORS), range(3)):
        s, p = 4 * atom, 4 * atom + 1 + axis
        home[1 + axis, range(s, s + 4), range(s, s + 4)] = site[axis]
        home[1 + axis, s, p] = home[1 + axis, p, s] = DIPOLES[atom]
    for cell in np.vstack([np.zeros(3, int), -np.eye(3, dtype=int)]):
        block = hopping((cell + SITES[1]) @ VECTORS)
        found.setdefault(tuple(cell), np.zeros((4, 8, 8)))[0, :4, 4:] = block
        found.setdefault(tuple(-cell), np.zeros((4, 8, 8)))[0, 4:, :4] = block.T
    return found


def row(values):
    return "".join(f"{value:20.14f}" for value in values)


def main():
    cells = matrices()
    lines = ["a made-up zincblende crystal", *map(row, VECTORS), "8", str(len(cells))]
    lines.append("    1" * len(cells))
    for operators, (cell, each) in product((slice(1), slice(1, 4)), cells.items()):
        lines += ["", "".join(f"{step:5d}" for step in cell)]
        for n, m in product(range(8), repeat=2):
            lines.append(f"{m + 1:5d}{n + 1:5d}" + row(np.kron(each[operators, m, n], [1, 0])))
    Path("zb_tb.dat").write_text("\n".join(lines) + "\n")
    win = ["num_wann = 8", "begin unit_cell_cart", *map(row, VECTORS), "end unit_cell_cart"]
    win += ["begin atoms_frac", f"Ga{row(SITES[0])}", f"As{row(SITES[1])}", "end atoms_frac"]
    Path("zb.win").write_text("\n".join(win) + "\n")
    Path("zb.toml").write_text(SPEC)
    print("wrote zb_tb.dat, zb.win and zb.toml")


if __name__ == "__main__":
    main()
