"""What every [model] and every [solver] section has. The kinds are listed in `kinds`."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from nrf.spec.values import Name, Positive, Section

Precision = Annotated[Literal["float64", "double-double"], Name]


class System(Section):
    incidental: ClassVar[frozenset[str]] = frozenset()
    """Keys that change no trace, such as where a file lies. A run folder lets them change."""

    kind: str

    def located(self, base: Path) -> dict[str, Any]:
        """Return new values for the keys that concern files, given the spec's folder.

        Paths become absolute, and a `fingerprint` key takes a hash of what they hold, by which a
        run notices an edit. No file is executed. Raises SpecError for a file that is not there.
        """
        return {}


class Model(System):
    solvers: ClassVar[tuple[str, ...]]
    """The solvers that can evolve it; the first is the default."""

    @property
    def field_letters(self) -> str:
        return "x"

    @property
    def observable_letters(self) -> str:
        return "x"


class Solver(System):
    dt: Positive | None = None
