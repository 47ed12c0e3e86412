"""The model of a run from an earlier release, for a solver that looks for its faults."""

from nrf.core.releases import EarlierRun
from nrf.models.base import MODELS, Model


def stored_model(run: EarlierRun) -> Model | None:
    """Return the model, unless it is another package's, whose code must not be executed."""
    table = {
        key.removeprefix("model."): value
        for key, value in run.keys.items()
        if key.startswith("model.")
    }
    cls = MODELS.defined().get(table.pop("kind"))
    if cls is None or not cls.__module__.startswith("nrf."):
        return None
    return cls.from_table(table)
