"""The files that a spec names, and their hashes."""

import os
import re
from collections.abc import Iterable
from hashlib import blake2b
from pathlib import Path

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
