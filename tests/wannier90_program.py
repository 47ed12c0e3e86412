"""The part of a DFT code, for a model of point-like orbitals, so that wannier90.x can run."""

import os
import shutil
import subprocess
from itertools import product

import numpy as np
import pytest

from tests.crystals import bloch_matrix


def require_wannier90():
    if not shutil.which("wannier90.x"):
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("wannier90.x is not installed; Debian's package wannier90 has it")


def _block(name, rows, label=""):
    lines = (label + " ".join(f"{x:.12f}" for x in row) for row in rows)
    return [f"begin {name}", *lines, f"end {name}"]


def _write(path, lines):
    path.write_text("\n".join(lines) + "\n")


def _parts(value):
    return f"{value.real:.14f} {value.imag:.14f}"


def _run(folder, *options):
    command = ["wannier90.x", *options, "case"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    # It can end with status 0 after an error.
    errors = [path.read_text() for path in folder.glob("*.werr")]
    assert done.returncode == 0 and not errors, (done.stdout, done.stderr, errors)


def wannierise(folder, model, *more, grid=(4, 4, 4), atoms=None, mixing=None):
    """Write the files `case*` of a model, with `more` lines in the `.win`.

    The functions are the orbitals, or the columns of `mixing`(reduced k) in terms of those. With
    fewer columns than orbitals, they are projected on the lowest bands.
    """
    vectors, orbitals = np.array(model["lattice"]), np.array(model["orbitals"])
    points = np.array(list(np.ndindex(grid))) / grid
    reciprocal, centres = 2 * np.pi * np.linalg.inv(vectors).T, orbitals @ vectors
    trials = [mixing(point) if mixing else np.eye(len(orbitals)) for point in points]
    bands = trials[0].shape[1]
    energies, states = np.linalg.eigh([bloch_matrix(model, k) for k in points @ reciprocal])
    energies, states = energies[:, :bands], states[..., :bands]

    settings = [f"num_wann = {bands}", "num_iter = 0", "mp_grid = {} {} {}".format(*grid), *more]
    settings += [f"{key} = true" for key in ("write_hr", "write_tb", "write_xyz", "write_rmn")]
    settings += _block("atoms_frac", [[0, 0, 0]] if atoms is None else atoms, "H ")
    settings += _block("unit_cell_cart", vectors)
    if "guiding_centres = true" in more:
        sites = ("f={:.8f},{:.8f},{:.8f}:s".format(*each) for each in orbitals[:bands])
        settings += ["begin projections", *sites, "end projections"]
    _write(folder / "case.win", settings + _block("kpoints", points))
    _run(folder, "-pp")
    listed = (folder / "case.nnkp").read_text().split("begin nnkpts")[1].split("end nnkpts")[0]
    count, *numbers = map(int, listed.split())

    overlaps = ["overlaps", f"{bands} {len(points)} {count}"]
    for here, there, *wrap in np.reshape(numbers, (-1, 5)):
        # `bloch_matrix` has the phase of the whole bond, so its states are the periodic parts.
        phases = np.exp(-1j * centres @ (wrap @ reciprocal))
        overlap = states[here - 1].conj().T @ (phases[:, None] * states[there - 1])
        overlaps += [" ".join(map(str, (here, there, *wrap))), *map(_parts, overlap.T.flat)]
    _write(folder / "case.mmn", overlaps)

    projections = ["projections", f"{bands} {len(points)} {bands}"]
    for j, point in enumerate(points):
        phases = np.exp(-1j * centres @ (point @ reciprocal))
        values = states[j].conj().T @ (phases[:, None] * trials[j])
        for n, m in product(range(bands), repeat=2):
            projections.append(f"{m + 1} {n + 1} {j + 1} {_parts(values[m, n])}")
    _write(folder / "case.amn", projections)
    levels = [f"{m + 1} {j + 1} {energy:.14f}" for (j, m), energy in np.ndenumerate(energies)]
    _write(folder / "case.eig", levels)
    _run(folder)
