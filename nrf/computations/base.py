"""What the pipeline asks of a kind of computation."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Generic, NamedTuple

from nrf.accuracy.findings import Findings
from nrf.accuracy.measurement import S
from nrf.accuracy.sample import Sample
from nrf.computations.console import Console
from nrf.computations.remarks import Remarks
from nrf.core.arrays import Complexes
from nrf.runs.folder import RunFolder
from nrf.runs.results import Chi
from nrf.runs.runner import Runner
from nrf.spec.spec import Spec


@dataclass(frozen=True)
class Status:
    """What `nrf.run` and `nrf.status` return. It can stand for the folder where a path is taken.

    Attributes:
        folder: the run folder.
        done, total: how many of its evolutions are stored, and how many it needs; for
            `nrf formula`, the pieces of its sums so far.
        failures: how many of the missing ones failed, by reason.
        damaged: the trace files that cannot be read.
        assembled: whether there is a `chi.h5`.

    >>> state = nrf.status(nrf.run(nrf.init("oscillator")))
    >>> state.done == state.total, state.assembled
    (True, False)
    """

    folder: Path
    done: int
    total: int
    failures: dict[str, int]
    damaged: list[Path]
    assembled: bool

    def __fspath__(self) -> str:
        return str(self.folder)


class StudyRequest(NamedTuple):
    """What a user has asked of a study."""

    given: Spec
    fixed: Collection[str]
    """The keys that it must not change."""
    converge: bool | None
    """True forces a thorough study, and False skips it."""


class Computation(ABC, Generic[S]):
    """One command's work on a run folder. Its static methods need no solver and no model."""

    command: ClassVar[str]
    """The one that fills such a folder."""
    pieces: ClassVar[str]
    """What the folder holds, in a word."""

    def __init__(
        self,
        folder: RunFolder,
        runner: Runner,
        console: Console | None = None,
        shard: tuple[int, int] | None = None,
    ) -> None:
        self.folder = folder
        self.runner = runner
        self.console = console or Console()
        self.shard = shard

    @abstractmethod
    def stored_spec(self) -> S: ...

    @abstractmethod
    def first_guess(self, given: Spec) -> S:
        """Return a spec with every key filled in that this computation reads, or refuse it."""

    @abstractmethod
    def continued(self, given: Spec) -> S:
        """Return the settings of a spec that goes on with the folder's run."""

    @abstractmethod
    def require_possible(self, spec: S) -> None:
        """Refuse a spec that is past a limit, before anything is written."""

    def require_reusable(self, given: Spec) -> None:
        """Refuse to reuse pieces that the system no longer gives, though its keys are equal."""

    def has_come_to_nothing(self) -> bool:
        """Whether the folder holds only failures, so that another spec may take it over."""
        return False

    def begin(self, spec: S, overwrite: bool) -> None:
        """Make way for a spec that does not go on with the folder's run."""
        if overwrite:
            self.folder.clear()

    @contextmanager
    def adding_pieces(self, spec: S) -> Iterator[None]:
        """Hold open what computing needs."""
        yield

    @abstractmethod
    def studying(
        self, guess: S, request: StudyRequest
    ) -> AbstractContextManager[tuple[S, Sample[S]]]:
        """Yield the spec from which a study starts, and its sample."""

    def is_free_to_measure(self, spec: S) -> bool:
        """Whether the error takes no trial, so that there is no study to skip."""
        return False

    @abstractmethod
    def remarks(self, spec: S, request: StudyRequest, sample: Sample[S]) -> Remarks:
        """Return what is to be said of the settled spec, apart from its error."""

    @abstractmethod
    def complete(self, spec: S) -> Status:
        """Compute this shard's pieces of the whole result."""

    @abstractmethod
    def check(self, spec: S, chi: Complexes, lines: int | None) -> Findings:
        """Measure the error of a finished spec, whose whole χ is given, as it stands."""

    @staticmethod
    @abstractmethod
    def status(folder: RunFolder) -> Status: ...

    @staticmethod
    @abstractmethod
    def view(folder: RunFolder, changes: dict[str, object]) -> Spec:
        """Return the folder's spec with changes that need no new piece, or refuse them."""

    @staticmethod
    @abstractmethod
    def assemble(folder: RunFolder, view: Spec) -> Chi: ...

    @staticmethod
    def require_current(folder: RunFolder) -> None:
        """Refuse a stored result if the user has since replaced one of its pieces."""
