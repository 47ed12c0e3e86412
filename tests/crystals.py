"""Lattice models for tests, a sum over states, and writers of Wannier90's layouts."""

import csv
import os
import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import nrf
from nrf.models.tight_binding.wannier90.sources import contents, main_file
from nrf.spec.parse import parse
from tests.helpers import ROOT, make_spec


def hop(source, to, cell, amplitude):
    value = complex(amplitude)
    return {"from": source, "to": to, "cell": list(cell), "amplitude": [value.real, value.imag]}


def tight_binding(lattice, orbitals, onsite, hoppings, **filling):
    model = {"kind": "tight-binding", "lattice": lattice, "orbitals": orbitals, "onsite": onsite}
    return model | {"hoppings": hoppings} | (filling or {"filled_bands": 1})


def metal(model, level, temperature):
    rest = {key: value for key, value in model.items() if key != "filled_bands"}
    return rest | {"fermi_level": level, "temperature": temperature}


def built(model):
    return parse(make_spec(model, 1.0)).model.bands


# No symmetry at all, not even time reversal.
OBLIQUE = tight_binding(
    [[1.0, 0.1], [0.35, 1.2]],
    [[0.0, 0.0], [0.4, 0.15], [0.2, 0.65]],
    [-1.3, 0.6, 1.2],
    [
        hop(0, 1, (0, 0), 0.4 + 0.1j),
        hop(1, 0, (1, 0), -0.3),
        hop(0, 2, (0, 0), 0.25j),
        hop(2, 0, (0, 1), 0.35 - 0.1j),
        hop(1, 2, (0, 0), 0.2),
        hop(1, 1, (1, 0), 0.1 + 0.05j),
        hop(2, 1, (-1, 1), 0.15),
        hop(0, 0, (0, 1), 0.08j),
    ],
)


def honeycomb(mass=1.0, hopping=-2.0, second=0.0, constant=2.5):
    """A boron-nitride-like sheet, or with an imaginary `second` hopping the Haldane model."""
    hoppings = [hop(0, 1, cell, hopping) for cell in ((0, 0), (0, -1), (1, -1))]
    for cell in ((1, 0), (-1, 1), (0, -1)) if second else ():
        hoppings += [hop(0, 0, cell, second), hop(1, 1, cell, np.conj(second))]
    vectors = [[constant, 0.0], [constant / 2, constant * 3**0.5 / 2]]
    return tight_binding(vectors, [[0.0, 0.0], [-1 / 3, 2 / 3]], [mass, -mass], hoppings)


def random_model(seed, dimension, bands, filled=1):
    """An insulator with complex hoppings to the neighbouring cells."""
    rng = np.random.default_rng(seed)
    cells = [cell for cell in product((-1, 0, 1), repeat=dimension) if cell >= (0,) * dimension]
    size = 0.25 / np.sqrt(len(cells) * bands)
    hoppings = [
        hop(m, n, cell, size * complex(*rng.uniform(-1, 1, 2)))
        for cell, m, n in product(cells, range(bands), range(bands))
        if any(cell) or m < n
    ]
    vectors = np.eye(dimension) + rng.uniform(-0.2, 0.2, (dimension, dimension))
    onsite = rng.uniform(1.0, 1.5, bands) * np.where(np.arange(bands) < filled, -1, 1)
    orbitals = rng.uniform(0, 1, (bands, dimension)).tolist()
    return tight_binding(vectors.tolist(), orbitals, onsite.tolist(), hoppings, filled_bands=filled)


def bloch_matrix(model, k, along=()):
    """H(k − A) differentiated by components of A, straight from the tables of a spec."""
    vectors, orbitals = np.array(model["lattice"]), np.array(model["orbitals"])
    h = np.zeros((len(orbitals),) * 2, complex)
    for each in model["hoppings"]:
        bond = (each["cell"] + orbitals[each["to"]] - orbitals[each["from"]]) @ vectors
        factor = np.prod([-1j * bond[axis] for axis in along]) * np.exp(1j * k @ bond)
        h[each["from"], each["to"]] += complex(*each["amplitude"]) * factor
    return h + h.conj().T + (0 if along else np.diag(model["onsite"]))


def sum_over_states(model, nk, component, *z):
    """χ̄ of first or second order at complex frequencies, in the textbook's own terms."""
    vectors, (a, *fields) = np.array(model["lattice"]), ["xyz".index(c) for c in component]
    total, z = 0, [np.asarray(each)[..., None, None] for each in z]
    for reduced in product(np.arange(nk) / nk, repeat=len(vectors)):
        k = 2 * np.pi * np.linalg.solve(vectors, reduced)
        energies, u = np.linalg.eigh(bloch_matrix(model, k))
        if "filled_bands" in model:
            f = np.diag(np.arange(len(u)) < model["filled_bands"]).astype(float)
        else:
            f = np.diag(1 / (1 + np.exp((energies - model["fermi_level"]) / model["temperature"])))

        def h(*along, k=k, u=u):
            return u.conj().T @ bloch_matrix(model, k, along) @ u

        def driven(v, rho, z, energies=energies):
            return (v @ rho - rho @ v) / (z - energies[:, None] + energies)

        if len(fields) == 1:
            product_ = h(a, *fields) @ f + h(a) @ driven(h(*fields), f, z[0])
        else:
            (b, c), both = fields, z[0] + z[1]
            one, two = driven(h(b), f, z[0]), driven(h(c), f, z[1])
            rho = driven(h(b, c), f, both) + driven(h(b), two, both) + driven(h(c), one, both)
            product_ = h(a, b, c) @ f + h(a, b) @ two + h(a, c) @ one + h(a) @ rho
        total = total - np.trace(product_, axis1=-2, axis2=-1)
    return model.get("spin_factor", 1) * total / nk ** len(vectors) / abs(np.linalg.det(vectors))


def read_table(path):
    """Return the `#` lines of an exported table as one text, and its rows."""
    lines = Path(path).read_text().splitlines()
    heading = "\n".join(line for line in lines if line.startswith("#"))
    return heading, list(csv.DictReader(line for line in lines if not line.startswith("#")))


def table_values(path):
    return np.array([complex(float(row["re"]), float(row["im"])) for row in read_table(path)[1]])


def outside(name):
    """Return the path of someone else's file, or skip the test."""
    path = Path(os.environ.get("NRF_OUTSIDE_DATA", "nowhere")).absolute() / name
    if not path.exists():
        pytest.skip(f"NRF_OUTSIDE_DATA does not lead to {name}")
    return path


def write_wannier(folder, model, mixing=None, third=(0.0, 0.0, 10.0), seed="case"):
    """Write a model as `_tb.dat`, `_hr.dat`, `.win` and `_centres.xyz`, and return the first two.

    `mixing` is a unitary matrix that mixes the orbitals of a cell. That leaves the physics alone,
    but only the full position matrix then describes it.
    """
    lattice = built(model)
    bands, extra = lattice.bands, 3 - lattice.dimension
    vectors = np.vstack([np.pad(lattice.vectors, ((0, 0), (0, extra))), *[third] * extra])
    cells = np.pad(lattice.cells, ((0, 0), (0, extra)))
    u = np.eye(bands) if mixing is None else mixing
    home = [u.conj().T @ np.diag(x) @ u for x in np.pad(lattice.centres, ((0, 0), (0, extra))).T]
    weights = 1 + np.abs(cells).sum(axis=1)
    counts = [f"{bands:12d}", f"{len(cells):12d}"]
    counts += ["".join(f"{w:5d}" for w in weights[j : j + 15]) for j in range(0, len(cells), 15)]
    hr, tb, position = ["a test", *counts], ["a test", *map(_row, vectors), *counts], []
    for cell, matrix, weight in zip(cells, lattice.hoppings, weights, strict=True):
        label, h = "".join(f"{step:5d}" for step in cell), weight * u.conj().T @ matrix @ u
        tb += ["", label]
        position += ["", label]
        for n, m in product(range(bands), repeat=2):
            pair, r = f"{m + 1:5d}{n + 1:5d}", np.array(home, complex)[:, m, n] * (not cell.any())
            hr.append(f"{label}{pair}{h[m, n].real:12.6f}{h[m, n].imag:12.6f}")
            tb.append(pair + _row([h[m, n].real, h[m, n].imag]))
            position.append(pair + _row(np.column_stack([r.real, r.imag]).ravel()))
    centres = [f"X {_row(np.array(home)[:, j, j].real)}" for j in range(bands)]
    texts = {
        "_tb.dat": tb + position,
        "_hr.dat": hr,
        ".win": ["num_wann = 3", "begin unit_cell_cart", *map(_row, vectors), "end unit_cell_cart"],
        "_centres.xyz": [f"{bands + 1}", "Wannier centres", *centres, "B 0.0 0.0 0.0"],
    }
    for ending, lines in texts.items():
        (Path(folder) / (seed + ending)).write_text("\n".join(lines) + "\n")
    return Path(folder) / f"{seed}_tb.dat", Path(folder) / f"{seed}_hr.dat"


def _row(values):
    return "".join(f" {value:19.12E}" for value in values)


def wannier(file, filled=1, **keys):
    return {"kind": "wannier90", "file": str(file), "filled_bands": filled} | keys


def as_others_read(file, filled):
    """Copy a bare `_tb.dat` here, and return it as WannierBerri takes it: with no repair."""
    Path("plain_tb.dat").write_bytes(contents(main_file(file)))
    Path("plain.win").write_text("use_ws_distance = false\n")
    return wannier(Path("plain_tb.dat").absolute(), filled, position="uncorrected", spin_factor=1)


def write_tb(path, vectors, matrices):
    """Write a `_tb.dat`, given H, x, y and z for each cell."""
    bands, cells = len(next(iter(matrices.values()))[0]), len(matrices)
    lines = ["a test", *map(_row, vectors), str(bands), str(cells), " 1" * cells]
    for operators, (cell, each) in product((slice(1), slice(1, 4)), matrices.items()):
        lines += ["", " ".join(map(str, cell))]
        for n, m in product(range(bands), repeat=2):
            values = np.ascontiguousarray(each[operators, m, n], complex)
            lines.append(f"{m + 1} {n + 1}{_row(values.view(float))}")
    Path(path).write_text("\n".join(lines) + "\n")
    return Path(path).absolute()


def sheet_with_dipoles(path, seed, mixed=False, real=False, turn=None):
    """Write three bands whose position matrix does not commute, and has a z component too.

    If `mixed`, the orbitals of a cell are mixed by a unitary matrix. `turn` rotates the whole.
    """
    rng, matrices = np.random.default_rng(seed), {}

    def drawn(*shape):
        return rng.uniform(-1, 1, shape) + 1j * rng.uniform(-1, 1, shape) * (not real)

    for cell in ((0, 0, 0), (1, 0, 0), (0, 1, 0)):
        own = drawn(4, 3, 3) * np.reshape([0.25, 0.08, 0.08, 0.08], (4, 1, 1))
        matrices[cell] = own
        back = tuple(-step for step in cell)
        matrices[back] = matrices.get(back, 0) + own.conj().mT
    diagonals = [[-1.8, 1.4, 2.0], *rng.uniform(0, 1, (3, 3))]
    matrices[0, 0, 0] += np.array(list(map(np.diag, diagonals)))
    u = np.linalg.qr(drawn(3, 3))[0] if mixed else np.eye(3)
    turn = np.eye(3) if turn is None else turn
    both = np.block([[np.ones((1, 1)), np.zeros((1, 3))], [np.zeros((3, 1)), turn]])
    matrices = {c: np.tensordot(both, u.conj().T @ each @ u, 1) for c, each in matrices.items()}
    vectors = np.array([[1.5, 0.1, 0], [0.4, 1.7, 0], [0, 0, 15]]) @ turn.T
    return wannier(write_tb(path, vectors, matrices), dimension=2)


def zincblende():
    """Write the crystal of the manual into the working folder, and return its model."""
    runpy.run_path(str(ROOT / "configs/zincblende/write_files.py"), run_name="__main__")
    return wannier(Path("zb_tb.dat").absolute(), 4)


def by_formula(model, *axes, converge=False, out=None, **changes):
    """Return χ by perturbation theory; by default on one mesh."""
    return nrf.formula(make_spec(model, *axes, **changes), out=out, workers=1, converge=converge)
