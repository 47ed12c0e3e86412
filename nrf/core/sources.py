"""The user's source files: found and hashed, but not executed."""

import ast
import os
import re
import sys
from collections.abc import Callable, Iterable
from hashlib import blake2b
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from nrf.core.messages import shown
from nrf.errors import SpecError

_REDIRECTION = re.compile(r""">+\s*(?:'[^']*'|"[^"]*"|[^\s'";|&)])+""")  # to a file that is written


def fingerprint(files: Iterable[Path]) -> str:
    digest = blake2b(digest_size=8)
    for path in files:
        with path.open("rb") as file:  # by lines, since an input may be larger than the memory
            while lines := file.readlines(2**20):
                digest.update(b"".join(lines).replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def files_named(words: Iterable[str], directory: Path, ignored: Iterable[str]) -> list[Path]:
    """Return the files that a command names: as a word, in an option, or in a shell's line."""

    def place(name: str) -> Path:
        return directory / name.replace("{spec_dir}", str(directory))

    names = []
    for word in words:
        line = _REDIRECTION.sub(" ", word)
        parts = [line, *re.findall(r"'([^']*)'", line), *re.findall(r'"([^"]*)"', line)]
        parts += re.split(r"""[\s'"`;|&<()]+""", line)
        for part in parts:
            names += [part, part.partition("=")[2], *re.split("[=,:]", part)]
            names += re.findall(r"^(?:@|-\w)(.+)", part) + re.findall(r"\{spec_dir\}.*", part)
    skipped = set(map(place, ignored))
    paths = (path for path in dict.fromkeys(map(place, names)) if path not in skipped)
    return [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK)]  # noqa: PTH113


def _module_file(name: str, folders: list[str]) -> Path | None:
    origin = None
    for part in name.split("."):
        if (found := PathFinder.find_spec(part, folders)) is None:
            return None
        origin, folders = found.origin, list(found.submodule_search_locations or ())
    return Path(origin) if origin else None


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
    files = [source]
    for path in files:
        for name, level in _imports(path):
            if package and not level and name.partition(".")[0] != package:
                folder = source.parent  # the package's neighbours may be any installed library
            else:
                folder = Path(path, *[".."] * level).resolve() if level else root
            found = _module_file(name, [str(folder)])
            if found and found not in files:
                files.append(found)
    return files


def with_loaded_imports(files: list[Path], is_users: Callable[[str], bool]) -> list[Path]:
    """Return source files, and those of the user's loaded modules that they import, in turn."""
    files = list(files)
    for path in files:
        for name, level in _imports(path):
            if level:
                found = _module_file(name, [str(Path(path, *[".."] * level).resolve())])
            else:
                found = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
            if found and is_users(str(found)) and Path(found) not in files:
                files.append(Path(found))
    return files


def _imports(path: Path) -> Iterable[tuple[str, int]]:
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
