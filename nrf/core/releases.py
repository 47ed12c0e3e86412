"""Runs that an earlier release of nrf computed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from nrf._version import __version__

Release: TypeAlias = tuple[int, int]
"""The first two numbers of a version. The third changes no result."""


def release_of(version: str) -> Release:
    major, minor, *_ = version.split(".")
    return int(major), int(minor)


THIS_RELEASE = release_of(__version__)


class EarlierRun(NamedTuple):
    """What a model, a solver or a protocol may look at, to tell whether a fault spoilt a run."""

    release: Release
    keys: Mapping[str, Any]
    """The resolved spec by dotted keys, such as "response.components"."""
    folder: Path
