"""The files of one seed, and what they state of the crystal, each fact from its best source."""

from functools import cached_property
from pathlib import Path

import numpy as np

from nrf.core.arrays import Floats, peak
from nrf.errors import SpecError
from nrf.models.tight_binding.lattice import spans_space
from nrf.models.tight_binding.wannier90 import files
from nrf.models.tight_binding.wannier90.companions import Win, Wout, read_centres, read_sites
from nrf.models.tight_binding.wannier90.fortran import Lines
from nrf.models.tight_binding.wannier90.mesh import Mesh, Shifts, mesh_of
from nrf.models.tight_binding.wannier90.sources import (
    CENTRES,
    POSITION,
    SHIFTS,
    WIN,
    WOUT,
    companion,
    companion_name,
)
from nrf.models.tight_binding.wannier90.stencil import Stencil

GIVE_CENTRES = "Give model.centres, as Cartesian rows in Å"

_SAME_HOPPING = 1e-4  # eV; an `_hr.dat` has six decimals


class Seed:
    """A `_tb.dat` or an `_hr.dat` with its companions, and the geometry that a spec gives."""

    def __init__(self, file: Path, vectors: Floats | None, centres: Floats | None) -> None:
        self.file = file
        self.matrices = files.read_matrices(file)
        self.bands = self.matrices.elements.shape[-1]
        if not self.has_position and (path := companion(file, POSITION)):
            self.matrices = files.with_position(self.matrices, path)
        self.win = Win(path) if (path := companion(file, WIN)) else None
        self.wout = Wout(path) if (path := companion(file, WOUT)) else None
        self.wsvec = Lines(path) if (path := companion(file, SHIFTS)) else None
        self.xyz = companion(file, CENTRES)
        self.given_centres = centres
        self.vectors = self._checked_geometry(vectors)
        self.atoms = self.win.atoms(self.vectors) if self.win else None

    @property
    def has_position(self) -> bool:
        return len(self.matrices.elements[0]) > 1

    def sets(self, keyword: str, default: bool = False) -> bool:
        """Whether the `.win` sets a flag."""
        return self.win.is_true(keyword, default) if self.win else default

    def numbers(self, keyword: str) -> list[float]:
        return self.win.numbers(keyword) if self.win else []

    def _checked_geometry(self, vectors: Floats | None) -> Floats:
        """Return the lattice vectors, once those and the centres are known to have a source."""
        centres = self.given_centres
        if vectors is not None and self.matrices.vectors is not None:
            raise SpecError(f"model.lattice: {self.file} has its own. Remove model.lattice.")
        if centres is not None and len(centres) != self.bands:
            raise SpecError(
                f"model.centres has {len(centres)} rows, and {self.file} has {self.bands} Wannier "
                "functions. Give x, y and z in Å for each."
            )
        if vectors is None:
            vectors = self.matrices.vectors
        if vectors is None and (source := self.win or self.wout):
            vectors = source.vectors()
        lacks = []
        if vectors is None:
            lacks.append(("lattice vectors", WIN, "lattice"))
        if centres is None and not self.has_position and self.printed_centres is None:
            lacks.append(("centres", CENTRES, "centres"))
        if vectors is None or lacks:
            what, endings, keys = zip(*lacks, strict=True)
            beside = " and no ".join(companion_name(self.file, each) for each in endings)
            raise SpecError(
                f"model.file = {self.file}: the geometry is missing, and the field cannot couple "
                f"without it. The file has no {' and no '.join(what)}, and there is no {beside} "
                f"beside it. Add what is missing or a whole {WOUT}, or give "
                f"model.{' and model.'.join(keys)} in Å, "
                "or use a whole _tb.dat (write_tb = true)."
            )
        return vectors

    @cached_property
    def logged_centres(self) -> Floats | None:
        return self.wout.centres(self.bands) if self.wout else None

    @cached_property
    def printed_centres(self) -> Floats | None:
        """Those of the `_centres.xyz`; or of the `.wout`, if the first may be in other cells."""
        may_be_moved = self.sets("translate_home_cell", default=not self.win)
        if not self.xyz or (may_be_moved and self.logged_centres is not None):
            return self.logged_centres
        return read_centres(self.xyz, self.bands)

    @property
    def diagonal(self) -> Floats:
        """The diagonal of the position matrix in the home cell."""
        home = self.matrices.elements[~self.matrices.cells.any(axis=1), 1:].sum(axis=0)
        return np.asarray(np.einsum("ann->na", home).real)

    @property
    def diagonal_is_centres(self) -> bool:
        return self.has_position and self.matrices.has_logarithm

    @property
    def stated_centres(self) -> Floats:
        """The centres as the best source has them."""
        if self.given_centres is not None:
            return self.given_centres
        if self.diagonal_is_centres:
            return self.diagonal
        if self.printed_centres is None:
            raise SpecError(
                f"model.file = {self.file}: its {POSITION} is of Wannier90 2.1, whose diagonal "
                f"does not give the centres. {GIVE_CENTRES}, or put the {WOUT} or the {CENTRES} "
                "of that run beside it."
            )
        return self.printed_centres

    @property
    def may_be_translated(self) -> bool:
        """Whether the stated centres are from a `_centres.xyz` that may have moved them."""
        if self.given_centres is not None or self.diagonal_is_centres:
            return False
        return self.sets("translate_home_cell", not self.win) and self.logged_centres is None

    @property
    def moving_task(self) -> str | None:
        """The keyword of a task for which Wannier90 writes H with all functions in one cell."""
        if self.win and self.sets("bands_plot") and "cut" in self.win.value("bands_plot_mode"):
            return "bands_plot_mode"
        return "transport" if self.sets("transport") else None

    @property
    def flat_vectors(self) -> list[int]:
        """The lattice vectors along which there was one k point."""
        is_flat = np.array(self.mesh.shape) == 1 if self.mesh else ~self.matrices.cells.any(axis=0)
        return list(np.flatnonzero(is_flat).tolist())

    @property
    def sites(self) -> Floats | None:
        """The positions of the atoms."""
        if self.atoms:
            return self.atoms.positions
        if self.xyz:
            return read_sites(self.xyz)
        return self.wout.sites() if self.wout else None

    @property
    def is_guided(self) -> bool:
        """Whether Wannier90 chose the branch of its logarithm for the centres that it printed."""
        return self.sets("guiding_centres") or bool(self.wout and self.wout.is_guided())

    @cached_property
    def has_shifts_applied(self) -> bool:
        if self.wsvec:
            return files.are_applied(self.wsvec)
        return self.sets("write_ndegen_applied")

    @cached_property
    def listed_shifts(self) -> Shifts | None:
        if self.has_shifts_applied:
            return Shifts.none(self.matrices.cells, self.bands)
        return files.read_shifts(self.wsvec, self.matrices) if self.wsvec else None

    @cached_property
    def _grid(self) -> tuple[int, ...]:
        """The mesh that the companions state, if any."""
        grid = self.numbers("mp_grid") or (self.wout.grid() if self.wout else [])
        if not grid and self.wsvec and self.has_shifts_applied:
            period = files.common_period(self.wsvec)
            if period.any():
                grid = np.where(period, period, np.ptp(self.matrices.cells, axis=0) + 1).tolist()
        return tuple(map(int, grid)) if len(grid) == 3 and min(grid) >= 1 else ()

    @cached_property
    def mesh(self) -> Mesh | None:
        """The mesh of which H is the Fourier transform. A list of chosen hoppings has none."""
        cells, weights = self.matrices.cells, self.matrices.weights
        if not spans_space(self.vectors):
            return None
        if self.has_shifts_applied and self._grid and np.prod(self._grid) <= len(cells):
            return Mesh(self._grid, self.vectors)
        mesh = mesh_of(cells, weights, self.vectors)
        if not mesh or not self._repeats_with(mesh):
            return None
        # A box of cells with no weights may be a mesh by chance.
        if weights.max() > 1 or mesh.shape == self._grid:
            return mesh
        if self.matrices.is_stamped and self._grid:
            raise SpecError(
                f"model.file = {self.file}: its first line is Wannier90's and its cells fill a "
                f"mesh of {list(mesh.shape)}, but the files beside it state {list(self._grid)}. If "
                "Wannier90 wrote it, correct mp_grid. If it is a list of hoppings, take `written "
                "on` out of its first line."
            )
        return mesh if self.matrices.is_stamped else None

    def _repeats_with(self, mesh: Mesh) -> bool:
        """Whether H is the same in cells that are a supercell apart, as a mesh would make it."""
        cells, h = self.matrices.cells, self.matrices.elements[:, 0]
        whole = mesh.folded(cells, h)[mesh.places(cells)]
        return peak(whole - h * self.matrices.weights[:, None, None]) < _SAME_HOPPING

    @property
    def is_by_wannier90(self) -> bool:
        """Whether the position matrix and the centres come from its finite differences."""
        return bool(self.mesh and (self.matrices.is_stamped or self.mesh.shape == self._grid))

    @cached_property
    def stencil(self) -> Stencil | None:
        if not self.mesh or not self.is_by_wannier90:
            return None
        neighbours = self.wout.neighbours() if self.wout else None
        # The log may be of another run.
        if neighbours and self.wout and self.wout.grid() == list(self.mesh.shape):
            return Stencil.listed(self.mesh, *neighbours)
        if self.numbers("shell_list") or self.numbers("higher_order_n") not in ([], [1]):
            return None
        return Stencil.automatic(self.mesh, *self.numbers("kmesh_tol")[:1])
