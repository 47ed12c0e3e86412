"""The keys of a model or a solver that name users' functions."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

from nrf.core.messages import shown
from nrf.core.registry import System, keep, kept
from nrf.core.sources import text_fingerprint
from nrf.errors import SpecError
from nrf.usercode.loading import Function, FunctionFile, HandedOver, file_fingerprint

_IN_MEMORY = "<memory>:"
"""How the name of a function begins that was handed over as an object."""


class NamesFunctions(System):
    """A model or a solver whose `function_keys` each take a function, or the name of one."""

    function_keys: ClassVar[tuple[str, ...]] = ()

    directory: str | None = None

    @classmethod
    def from_table(cls, table: Mapping[str, Any], hints: Mapping[str, str] | None = None) -> Self:
        functions = {key: table[key] for key in cls.function_keys if callable(table.get(key))}
        if functions:
            names = {key: _name_of(function) for key, function in functions.items()}
            number = keep(kept(table.get("in_memory")) | functions)
            table = {**table, **names, "in_memory": number}
        return super().from_table(table, hints)

    @property
    def runs_own_code(self) -> bool:
        return True

    @property
    def _names(self) -> dict[str, str]:
        """The names of the functions that are given, by their keys."""
        return {key: getattr(self, key) for key in self.function_keys if getattr(self, key)}

    def problems(self) -> list[str]:
        found = [
            f"{self.heading}.{key} = {shown(name)}: this names no function. Write "
            '"file.py:function" or "package.module:function".'
            for key, name in self._names.items()
            if not (name.startswith(_IN_MEMORY) or re.fullmatch(r".+:[^\W\d][\w.]*", name))
        ]
        return found + super().problems()

    def located(self, base: Path) -> Self:
        directory = (base / (self.directory or "")).resolve()
        hashes = []
        has_file = False
        for key, name in self._names.items():
            if name.startswith(_IN_MEMORY):
                hashes.append(text_fingerprint(self._handed_over(key)))
            else:
                hashes.append(file_fingerprint(f"{self.heading}.{key}", name, directory))
                has_file = True
        place = str(directory) if has_file else None
        return replace(self, directory=place, fingerprint="-".join(hashes))

    def function_of(self, key: str) -> FunctionFile | HandedOver:
        """Return the function of one of the `function_keys`, ready to be loaded."""
        name = self._names[key]
        if name.startswith(_IN_MEMORY):
            return HandedOver(self._handed_over(key))
        located = self if self.fingerprint else self.located(Path())
        hashes = dict(zip(self._names, str(located.fingerprint).split("-"), strict=False))
        directory = located.directory or "."
        return FunctionFile(f"{self.heading}.{key}", name, directory, hashes.get(key, ""))

    def _handed_over(self, key: str) -> Function:
        function: Function | None = kept(self.in_memory).get(key)
        if function is None or _name_of(function) != self._names[key]:
            raise SpecError(
                f"{self.heading}.{key} = {shown(self._names[key])}: this function lived in "
                "another Python process. Hand it to `nrf.response` again, with the same `out`."
            )
        return function


def _name_of(function: Function) -> str:
    name = re.sub(r"\W", "", getattr(function, "__name__", ""))
    return _IN_MEMORY + (name or "function")
