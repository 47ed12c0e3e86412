"""What one command prints. Warnings travel with a result as values, and logging only shows them."""

import logging
from collections.abc import Iterable

from nrf.accuracy.warnings import model_warnings
from nrf.spec.spec import Spec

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
        if summary := spec.model.summary():
            log.info("%s", summary)
        warnings = model_warnings(spec)
        self.warn(warnings)
        return warnings
