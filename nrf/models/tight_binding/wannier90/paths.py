"""The files of one Wannier90 calculation, which share a folder and a seed name."""

import re
from hashlib import blake2b
from pathlib import Path

from nrf.core.messages import shown
from nrf.errors import SpecError

LARGEST_FILE = 500_000_000

WIN, CENTRES, SHIFTS = ".win", "_centres.xyz", "_wsvec.dat"


def companion(file: Path, ending: str) -> Path:
    """Return the path `seed<ending>` for a file `seed_hr.dat` or `seed_tb.dat`."""
    named = re.fullmatch(r"(.*)_(?:hr|tb)(?![a-z]).*", file.name, re.IGNORECASE)
    return file.with_name((named[1] if named else file.stem) + ending)


def contents(path: Path) -> bytes:
    stated = f"model.file = {shown(str(path))}"
    try:
        if path.exists() and not path.is_file():
            raise SpecError(f"{stated}: this is not a file. Name a _tb.dat or an _hr.dat.")
        if path.stat().st_size > LARGEST_FILE:
            raise SpecError(
                f"{stated}: the file is over the limit of {LARGEST_FILE:,} bytes. Use fewer "
                "Wannier functions, or a coarser mp_grid."
            )
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise SpecError(
            f"model.file: cannot read {path}: {getattr(error, 'strerror', error)}. Name a "
            "Wannier90 _tb.dat or _hr.dat; a relative path starts from the spec's folder."
        ) from None


def fingerprint(file: Path) -> str:
    """Return a hash of the file and of its companions."""
    digest = blake2b(contents(file), digest_size=12)
    for ending in (WIN, CENTRES, SHIFTS):
        if (path := companion(file, ending)).is_file():
            digest.update(ending.encode() + contents(path))
    return digest.hexdigest()
