"""`Result`: a response function, and what can be done with it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from nrf.accuracy.report import Check
from nrf.computations.compute import checked
from nrf.computations.drude import measure_drude_term
from nrf.computations.earlier_runs import require_extendable
from nrf.core.arrays import Floats
from nrf.core.messages import choice, nearest
from nrf.errors import SpecError
from nrf.report.notebook import summary_html
from nrf.report.table import heading
from nrf.report.units import Quantity
from nrf.runs.folder import RunFolder, scratch_folder
from nrf.runs.results import Chi
from nrf.runs.runner import runner_on
from nrf.spec.spec import Resolved

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

    from nrf.report.chi_figures import ChiFigures

_CHANGE_NOTE = "these values are the change that the pump makes: with it, less without it."


@dataclass(repr=False, eq=False)
class Result(Chi):
    """A response function, as `nrf.response`, `nrf.assemble` and `nrf.load` return it.

    Attributes:
        chi: the symmetric χ̄ of the paper's Eq. (3), over the components and then the `axes`.
        components: their names: the observable, then the field of each frequency.
        axes: the values along `delay`, under a pump, and along each untied frequency, by name.
        warnings: what is known to be wrong with it, in words.
        notes: what should be known of it, but is no sign of a fault.
        overrides: what `--set` changed in its spec, each as `key = value`.
        estimated_error: relative to the peak; None if it was not measured.
        method: the route that gave it: "evolution" or "formula".

    >>> result = nrf.response(nrf.models.Oscillator(gamma=0.3, a=1), [0, 0.5], [0, 0.5, 1])
    >>> round(result.to_xarray().sel(component="xxx", omega1=0, omega2=0).real.item(), 2)
    -2.0
    >>> result.check().passed, result.estimated_error < 1e-3
    (True, True)
    """

    _folder: RunFolder | None = None
    _source: tuple[Result, Quantity] | None = None  # of a converted one
    _is_change: bool = False  # whether it is what a pump changes
    _references: bytes = b""  # of the user's code that gave it, for `check` to repeat

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(values)}" for name, values in self.axes.items())
        return f"<nrf.Result {' '.join(self.components)} ({sizes}), {len(self.warnings)} warnings>"

    @property
    def _stored(self) -> tuple[Result, Quantity]:
        return self._source or (self, Quantity(self._spec))

    @property
    def unit(self) -> str:
        """The SI unit of `chi`; empty for the model's own units, and for a pure number."""
        return self._stored[1].unit

    @property
    def error_bars(self) -> Floats | None:
        """The error of each value of `chi`; None if it was not measured."""
        stored, quantity = self._stored
        return quantity.error_bars(stored)

    @property
    def change(self) -> Result:
        """What a pump changes: this less its value with no pump, with an error of its own."""
        stored, quantity = self._stored
        if not stored._change:
            raise SpecError(
                "this result has no change. That needs a [pump]; run it with pump.change = true."
            )
        values, error = stored._change
        warnings = []
        if error and error > self._spec.response.tolerance:
            warnings.append(
                f"the error of the change is {error:.1e} of its own peak. A lower "
                "response.tolerance or a stronger pump lowers that."
            )
        change = replace(
            stored,
            chi=values,
            estimated_error=error,
            warnings=(*stored.warnings, *warnings),
            notes=(_CHANGE_NOTE, *stored.notes),
            _is_change=True,
            _change=None,
            _parts={},
            _doubts=(),
        )
        if self._source:
            return change.convert(quantity.name, quantity.units, quantity.charge)
        return change

    def __fspath__(self) -> str:
        """A result that has a run folder can stand for that."""
        if not self._folder:
            raise SpecError("this result has no run folder. Give `out` to keep one.")
        return str(self._folder.path)

    def _heading(self) -> tuple[str, list[str]]:
        """Return the name of its quantity, and the lines that describe that."""
        stored, quantity = self._stored
        return quantity.name, list(heading(stored, quantity))

    def _repr_html_(self) -> str:
        return summary_html(self)

    def to_xarray(self) -> DataArray:
        """Return `chi` with named axes. Its attributes give the conventions, error and spec."""
        from xarray import DataArray

        name, lines = self._heading()
        coordinates = {
            key: list(each) for key, each in ({"component": self.components} | self.axes).items()
        }
        notes = {"description": "\n".join(lines), "spec": self._spec.toml()}
        known: dict[str, Any] = {"units": self.unit, "estimated_error": self.estimated_error}
        known |= {key: "\n".join(getattr(self, key)) for key in ("warnings", "notes", "overrides")}
        attributes = notes | {key: value for key, value in known.items() if value not in ("", None)}
        return DataArray(self.chi, coordinates, list(coordinates), name, attributes)

    def convert(
        self, quantity: str = "chi", units: str = "natural", charge: int | None = None
    ) -> Result:
        """Return the response of electrons as another quantity, or in other units.

        Args:
            quantity: "chi", "conductivity" or "susceptibility"; at second order also "d", and from
                `nrf.formula` with omega2 = "-omega1" the currents "shift" and "injection".
            units: "natural", or "si" for a model in eV and Å or with a `unit_system`. The axes stay
                as they are.
            charge: the sign of the carriers' charge. By default it is −1 for electrons in SI units,
                and 1 in natural units.

        Where it would divide by a zero frequency, the value is NaN. The estimated error is then
        relative to the new peak.
        """
        stored = self._stored[0]
        asked = Quantity(self._spec, quantity, units, charge)
        if not stored._is_change:  # in a change, the Drude term cancels
            measure_drude_term(stored, stored._folder, asked)
        return replace(
            stored,
            chi=asked.of(stored).chi,
            warnings=(*stored.warnings, *asked.caveats(stored)),
            notes=(*stored.notes, *asked.notes(stored)),
            estimated_error=asked.relative_error(stored),
            _source=(stored, asked),
        )

    def _require_component(self, component: str) -> None:
        if component not in self.components:
            fix = nearest(component, self.components)
            raise SpecError(f'component = "{component}": it is not here. {fix}')

    def _chi_figures(self, component: str, at: Mapping[str, float]) -> ChiFigures:
        from nrf.report.chi_figures import ChiFigures

        self._require_component(component)
        stored, quantity = self._stored
        number = self.components.index(component)
        return ChiFigures("", stored, number, None, at, quantity, self._is_change)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        component: str | None = None,
        part: str | None = None,
        line: str | None = None,
        at: Mapping[str, float] | None = None,
        label: str | None = None,
        **style: Any,
    ) -> Axes:
        """Draw a map, or with one free axis a cut, and return the axes.

        Args:
            ax: where to draw; by default in a new figure of pyplot.
            component: by default the first.
            part: "real", "imag" or "abs". By default a map shows the real part, and a cut both.
            line: a cut such as "w, -w + 0.1", in place of a map.
            at: holds axes fixed, as {"omega1": 0.5}. Others that are left over are at the peak.
            label: the name of a cut in the legend. Each labelled cut gets a colour of its own.
            style: Matplotlib's keywords, such as `color` for a cut or `cmap` for a map.
        """
        from nrf.report.panels import PARTS

        part = part and choice("part", part, PARTS)
        figures = self._chi_figures(component or self.components[0], at or {})
        ax = ax or new_panel()
        figures.draw(ax, line, part, style | ({"label": label} if label else {}))
        return ax

    def check(self, *, lines: int | None = None, workers: int | None = 1) -> Check:
        """Estimate the error of χ̄ as `nrf.check` does, and set `estimated_error`."""
        stored, quantity = self._stored
        if self._is_change:
            raise SpecError("a change is checked with its run. Check that, and load it again.")
        with runner_on(workers) as runner, stored._folder_to_check(self._folder) as folder:
            found = checked(folder, runner, stored._spec, stored.chi, lines)
        stored.estimated_error = found.estimated_error
        if stored is not self:
            self.estimated_error = quantity.relative_error(stored)
        return found

    @contextmanager
    def _folder_to_check(self, folder: RunFolder | None) -> Iterator[RunFolder]:
        """Yield its run folder; or, if another run has replaced that, one to compute it again."""
        if folder and self._is_result_of(folder):
            require_extendable(folder)
            yield folder
            return
        with scratch_folder() as scratch:
            if self._references:
                scratch.references.write_bytes(self._references)
            yield scratch

    def _is_result_of(self, folder: RunFolder) -> bool:
        if not folder.exists() or self._references not in (b"", folder.references_text()):
            return False
        stored = folder.stored().resolved
        if isinstance(self._spec, Resolved):  # traces serve other settings of their system too
            return isinstance(stored, Resolved) and self._spec.model == stored.model
        return self._spec == stored


def new_panel() -> Axes:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()
