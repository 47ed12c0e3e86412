"""Models, solvers and protocols by their kind: nrf's own, and those of other packages.

A class registers itself by setting `kind`. Another package makes its classes known through the
entry points `nrf.models` and `nrf.solvers`, which are loaded only when a spec needs them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import field, fields, replace
from importlib import import_module
from pathlib import Path
from threading import Lock
from typing import Any, ClassVar, Generic, Self, TypeVar

import tomli_w

from nrf.core.releases import EarlierRun, Release
from nrf.core.section import KEY_TYPES, Section, Table
from nrf.core.sources import text_fingerprint
from nrf.core.values import plain_name
from nrf.errors import SpecError

K = TypeVar("K", bound="Kind")


_KEPT: list[dict[str, Any]] = []
_KEEPING = Lock()


def keep(objects: Mapping[str, Any]) -> int:
    """Keep the functions or the class that a user handed over, by their keys; return their number.

    A spec holds only what TOML can, so a model or a solver carries that number in `in_memory`.
    """
    with _KEEPING:
        for number, known in enumerate(_KEPT):
            if known.keys() == objects.keys() and all(known[key] is objects[key] for key in known):
                return number
        _KEPT.append(dict(objects))
        return len(_KEPT) - 1


def kept(number: object) -> dict[str, Any]:
    """Return the objects that `keep` gave a number; none if this process has no such number."""
    if isinstance(number, int) and 0 <= number < len(_KEPT):
        return dict(_KEPT[number])
    return {}


def _is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("nrf", "builtins", "abc", "typing")


def _users_classes(cls: type) -> list[type]:
    """Return those of a class and its bases that come from a user or from another package."""
    return [each for each in cls.__mro__ if not _is_built_in(each)]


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
        if cls.kind in self._classes and _is_built_in(self._classes[cls.kind]):
            raise SpecError(f'{cls.__name__}.kind = "{cls.kind}": nrf has that. Choose another.')
        self._classes[cls.kind] = cls

    def defined(self) -> dict[str, type[K]]:
        """Return nrf's own classes, and those of other packages that are loaded already."""
        import_module(self.group)
        return dict(self._classes)

    def __iter__(self) -> Iterator[str]:
        """Yield every kind, loading nothing."""
        defined = self.defined()
        yield from defined
        yield from sorted({point.name for point in self._entry_points()} - set(defined))

    def get(self, kind: str) -> type[K] | None:
        """Return the class of a kind, or None if no installed package has it."""
        if kind not in self.defined():
            self._load(kind)
        return self._classes.get(kind)

    def _load(self, kind: str) -> None:
        """Import the class that an entry point names for a kind, which registers it."""
        points = self._entry_points(name=kind)
        if not points:
            return
        subject = f'the {self.group} entry point "{kind}" = {", ".join(p.value for p in points)}'
        if len({point.value for point in points}) > 1:
            raise SpecError(f"{subject}: two packages claim this kind. Uninstall one.")
        try:
            loaded = points[0].load()
        except Exception as error:
            raise SpecError(
                f"{subject}: loading it raised {type(error).__name__}: {error}. Fix it."
            ) from None
        if self._classes.get(kind) is not loaded:
            raise SpecError(f'{subject}: this is no class with kind = "{kind}". Name one.')

    def _entry_points(self, **selection: Any) -> list[Any]:
        from importlib.metadata import entry_points

        return list(entry_points(group=self.group, **selection))


class Kind(Section):
    """A section of which there are several kinds, each a class with keys of its own."""

    kind: ClassVar[str]
    registry: ClassVar[Registry[Any]]
    unchanged_since: ClassVar[Release] = (0, 2)
    """The first release whose runs can go on, as the same keys still give the same traces."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        base = next(each for each in cls.__mro__[1:] if issubclass(each, Section))
        keys = {key.name for key in fields(cls)} - {key.name for key in fields(base)}
        taken = keys & {*dir(base), "kind", "evolves"}
        if taken:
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
        return bool(_users_classes(type(self)))

    def located(self, base: Path) -> Self:
        """Return a copy with paths taken from the folder `base`, and a fresh `fingerprint`.

        No file is executed. By default the fingerprint is the text of another package's classes.
        """
        classes = _users_classes(type(self))
        if not classes:
            return self
        try:
            tomli_w.dumps(self.table())
        except TypeError as error:
            raise SpecError(f"{type(self).__name__}: {error}. {KEY_TYPES}") from None
        return replace(self, fingerprint=text_fingerprint(*classes))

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
