"""Tables whose keys are single letters, which name a field or an observable in a component."""

import re
from typing import Any

from pydantic import AfterValidator

from nrf.core.polarisation import CIRCULAR


def by_letter(example: str) -> AfterValidator:
    """Return the check of such a table, which also sorts it."""

    def checked(table: dict[str, Any]) -> dict[str, Any]:
        if not table or not all(re.fullmatch("[A-Za-z]", key) and table[key] for key in table):
            raise ValueError(
                f"each needs one letter, and must not be empty. Write it as in {example}"
            )
        return dict(sorted(table.items()))

    return AfterValidator(checked)


def taken_letters(observables: str, fields: str) -> list[str]:
    """Return a problem for each of a model's own observables whose letter has a meaning already."""
    return [
        f"model.observables.{letter}: this letter is taken. The field and its observables have "
        f"{', '.join(fields)}, and circular light has {' and '.join(CIRCULAR)}. Use another."
        for letter in observables
        if letter in fields or letter in CIRCULAR
    ]
