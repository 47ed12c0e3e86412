"""Models, solvers and protocols by their kind: nrf's own, and those of other packages.

A class registers itself by setting `kind`. Another package makes its classes known through the
entry points `nrf.models` and `nrf.solvers`, which are loaded only when a spec needs them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import field, fields, replace
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import tomli_w

from nrf.core.in_memory import keep, kept, text_fingerprint
from nrf.core.releases import EarlierRun, Release
from nrf.core.section import KEY_TYPES, Section, Table
from nrf.core.values import plain_name
from nrf.errors import SpecError

K = TypeVar("K", bound="Kind")


def _is_own(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("nrf", "builtins", "abc", "typing")


class Registry(Generic[K]):
    """The kinds of one `group`, which names both nrf's package of them and the entry points."""

    def __init__(self, group: str) -> None:
        self.group = group
        self._classes: dict[str, type[K]] = {}

    def add(self, cls: type[K]) -> None:
        """Register a class. Another package's may be defined again, as in a notebook."""
        if not isinstance(cls.kind, str) or not cls.kind or plain_name(cls.kind) != cls.kind:
            raise SpecError(
                f"{cls.__name__}.kind = {cls.kind!r}: a spec could not name it. Use lower-case "
                'words joined by hyphens, as in "my-kind".'
            )
        if cls.kind in self._classes and _is_own(self._classes[cls.kind]):
            raise SpecError(f'{cls.__name__}.kind = "{cls.kind}": nrf has that. Choose another.')
        self._classes[cls.kind] = cls

    def defined(self) -> dict[str, type[K]]:
        """Return nrf's own classes, and those of other packages that are loaded already."""
        import_module(self.group)
        return dict(self._classes)

    def __iter__(self) -> Iterator[str]:
        """Yield every kind, loading nothing."""
        yield from (defined := self.defined())
        yield from sorted({point.name for point in self._entry_points()} - set(defined))

    def get(self, kind: str) -> type[K] | None:
        if kind not in self.defined() and (points := self._entry_points(name=kind)):
            stated = f'the {self.group} entry point "{kind}" = {", ".join(p.value for p in points)}'
            if len({point.value for point in points}) > 1:
                raise SpecError(f"{stated}: two packages claim this kind. Uninstall one.")
            try:
                loaded = points[0].load()
            except Exception as error:
                raise SpecError(
                    f"{stated}: loading it raised {type(error).__name__}: {error}. Fix it."
                ) from None
            if self._classes.get(kind) is not loaded:
                raise SpecError(f'{stated}: this is no class with kind = "{kind}". Name one.')
        return self._classes.get(kind)

    def _entry_points(self, **selection: Any) -> list[Any]:
        from importlib.metadata import entry_points

        return list(entry_points(group=self.group, **selection))


class Kind(Section):
    """A section of which there are several kinds, each a class with keys of its own."""

    kind: ClassVar[str]
    registry: ClassVar[Registry[Any]]
    unchanged_since: ClassVar[Release] = (0, 1)
    """The release since which the same keys give the same traces. An older run cannot go on."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        base = next(each for each in cls.__mro__[1:] if issubclass(each, Section))
        keys = {key.name for key in fields(cls)} - {key.name for key in fields(base)}
        if taken := keys & {*dir(base), "kind", "evolves"}:
            raise SpecError(
                f"{cls.__name__}.{min(taken)}: an annotation makes this a key, but nrf uses the "
                "name. Rename the key; or, to set nrf's own attribute, leave out the annotation."
            )
        if "kind" in vars(cls):
            cls.registry.add(cls)

    def known_faults(self, run: EarlierRun) -> list[str]:
        """Return how faults that have since been fixed spoilt a run. Such a run cannot go on.

        Each is a clause that follows "this run is from release 0.2, which". The files that the
        spec names may be gone, and no code of the user's may be executed.
        """
        return []


class System(Kind):
    """A model or a solver: with the field and the times, its keys determine a trace.

    Args:
        fingerprint: written by nrf: a hash of your files or code, by which a run notices an edit.
        in_memory: written by nrf: the number under which it keeps objects that you handed over.
    """

    incidental: ClassVar[frozenset[str]] = frozenset()
    """Keys that change no trace, such as where a file lies. A run folder lets them change."""

    reading_keys: ClassVar[frozenset[str]] = frozenset()
    """Keys of the spec that only say how outputs are read. After a change, they are read again."""

    fingerprint: str | None = None
    in_memory: int | None = field(default=None, repr=False)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.incidental = cls.incidental | {"in_memory"}

    @classmethod
    def from_table(cls, table: Mapping[str, Any], hints: Mapping[str, str] | None = None) -> Self:
        """Return the section. An object keeps its own class, if that has been defined again."""
        own_class: type[Self] = kept(table.get("in_memory")).get("class", cls)
        if own_class is not cls and own_class.kind == cls.kind:
            return own_class.from_table(table, hints)
        return super().from_table(table, hints)

    @property
    def runs_own_code(self) -> bool:
        """Whether its traces depend on code that is not nrf's, and so on more than its keys."""
        return bool(_foreign(type(self)))

    def located(self, base: Path) -> Self:
        """Return this with paths taken from the folder `base`, and a fresh `fingerprint`.

        No file is executed. By default the fingerprint is the text of another package's classes.
        """
        if not (foreign := _foreign(type(self))):
            return self
        try:
            tomli_w.dumps(self.table())
        except TypeError as error:
            raise SpecError(f"{type(self).__name__}: {error}. {KEY_TYPES}") from None
        return replace(self, fingerprint=text_fingerprint(*foreign))

    def conversion_problems(self, units: str) -> list[str]:
        """Return why χ cannot be converted in "natural" or "si" `units`, and the key to give."""
        return []

    def table(self, defaults: bool = True) -> Table:
        cls = type(self)
        if "kind" not in vars(cls):
            raise SpecError(
                f"{cls.__name__} has no kind of its own, so a run could not tell it from another "
                'class. Set kind = "my-kind" in it.'
            )
        table = {"kind": self.kind} | super().table(defaults)
        if self.registry.get(self.kind) is not cls:  # a notebook has defined the kind again
            table["in_memory"] = keep(kept(self.in_memory) | {"class": cls})
        return table


def _foreign(cls: type) -> list[type]:
    return [each for each in cls.__mro__ if not _is_own(each)]
