"""Users' Python modules: where they lie, and which others they import. None is executed here."""

import ast
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from nrf.core.messages import shown
from nrf.errors import SpecError

_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + "/"


def users_modules() -> dict[str, ModuleType]:
    """Return the loaded modules that belong to no installed library, by name."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and _is_users(name, file):
            found[name] = module
    return found


@cache
def _is_users(name: str, file: str) -> bool:
    package = name.partition(".")[0]
    if package in ("nrf", "__main__", "__mp_main__") or not file.endswith(".py"):
        return False
    if file.startswith(_STANDARD_LIBRARY) or re.search("(site|dist)-packages", file):
        return False
    is_in_a_package = package != name or file.endswith("__init__.py")
    return not (is_in_a_package and package in _installed_packages())


@cache
def _installed_packages() -> frozenset[str]:
    """Return the names of all installed packages. An editable install may lie anywhere."""
    from importlib.metadata import packages_distributions

    return frozenset(packages_distributions())


def find_source(key: str, name: str, directory: Path) -> Path:
    """Return the file that holds the function that a `key` names."""
    where = name.rpartition(":")[0]
    if where.endswith(".py"):
        if (directory / where).is_file():
            return directory / where
        fix = f"there is no file {directory / where}. Paths are relative to the spec"
    else:
        folders = [str(directory), *sys.path]
        top = where.partition(".")[0]
        installed = find_spec(top) if top.isidentifier() and top != "__main__" else None
        if installed and installed.origin:  # an editable install may lie outside sys.path
            home = Path(installed.origin).parent
            folders.append(str(home.parent if installed.submodule_search_locations else home))
        if source := _module_file(where, folders):
            return source
        fix = f"no module {where} is installed or beside the spec. A file's name ends in .py"
    raise SpecError(f"{key} = {shown(name)}: {fix}.")


def with_local_imports(source: Path) -> list[Path]:
    """Return a source file, and those of its own folder or package that it imports, in turn."""
    root = source.parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    package = source.relative_to(root).parts[0] if root != source.parent else ""

    def local_file(name: str) -> Path | None:
        if package and name.partition(".")[0] != package:
            # The neighbours of a package may be any installed library.
            return _module_file(name, [str(source.parent)])
        return _module_file(name, [str(root)])

    return _with_imports([source], local_file)


def with_loaded_imports(files: list[Path]) -> list[Path]:
    """Return source files, and those of the user's loaded modules that they import, in turn."""
    loaded = {name: Path(str(module.__file__)) for name, module in users_modules().items()}
    return _with_imports(files, loaded.get)


def _with_imports(sources: list[Path], file_of: Callable[[str], Path | None]) -> list[Path]:
    """Follow the imports of some files. `file_of` finds the module of an absolute import."""
    files = list(sources)
    for path in files:  # which grows meanwhile
        for name, level in _imports(path):
            if level:
                found = _module_file(name, [str(Path(path, *[".."] * level).resolve())])
            else:
                found = file_of(name)
            if found and found not in files:
                files.append(found)
    return files


def _module_file(name: str, folders: list[str]) -> Path | None:
    origin = None
    for part in name.split("."):
        found = PathFinder.find_spec(part, folders)
        if found is None:
            return None
        origin = found.origin
        folders = list(found.submodule_search_locations or ())
    return Path(origin) if origin else None


def _imports(path: Path) -> Iterator[tuple[str, int]]:
    """Yield each name that a file imports, with the number of dots before it."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError, OSError):
        return  # reported, with its line, when the file is loaded
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, 0) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = [node.module, *(f"{node.module or ''}.{alias.name}" for alias in node.names)]
            yield from ((name.lstrip("."), node.level) for name in names if name)
