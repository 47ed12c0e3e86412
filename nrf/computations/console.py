"""What one command prints. Warnings travel with a result as values, and logging only shows them."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from nrf.accuracy.warnings import model_warnings
from nrf.report.table import remarks
from nrf.runs.results import Chi, Spectra
from nrf.spec.spec import Spec

R = TypeVar("R", bound=Chi | Spectra)

log = logging.getLogger("nrf")


class Console:
    """Logs each warning once, though a command meets it at its start and again with its result."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def unlogged(self, warnings: Iterable[str]) -> tuple[str, ...]:
        return tuple(each for each in dict.fromkeys(warnings) if each not in self._logged)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in self.unlogged(warnings):
            self._logged.add(warning)
            log.warning("%s", warning)

    def introduce(self, spec: Spec) -> list[str]:
        """Say how the model of a spec was understood, and return the model's warnings."""
        summary = spec.model.summary()
        if summary:
            log.info("%s", summary)
        warnings = model_warnings(spec)
        self.warn(warnings)
        return warnings


def report(result: R) -> R:
    """Tell the user what comes with a result."""
    for warning in result.warnings:
        log.warning("%s", warning)
    for note in remarks(result):
        log.info("note: %s", note)
    return result


def report_conversion(converted: Chi, stored: Chi) -> None:
    """Tell the user what a conversion has added to the warnings and notes of a result."""
    warnings = tuple(each for each in converted.warnings if each not in stored.warnings)
    notes = tuple(each for each in converted.notes if each not in stored.notes)
    report(replace(converted, warnings=warnings, notes=notes, overrides=()))
