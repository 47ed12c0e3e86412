"""The cutoff of the phonons, as a setting with its share of the error."""

from collections.abc import Iterator, Sequence
from math import ceil, log

from nrf.core.setting import Changes, GeometricSeries, Setting
from nrf.models.many_body.species import species_of

_KEY = "model.species"


def cutoff_settings(species: Sequence[str]) -> Iterator[Setting]:
    """Yield the setting, if there are phonons. Each further one cuts the error by a factor."""
    cutoffs = [_cutoff(name) for name in species]
    if not any(cutoffs):
        return

    def raised(count: int) -> Changes:
        pairs = zip(species, cutoffs, strict=True)
        return {_KEY: [f"phonon-{n + count}" if n else name for name, n in pairs]}

    least = min(filter(None, cutoffs))
    coarser = [raised(-count) for count in (2, 1) if count < least]
    yield Setting(
        _KEY,
        "too few phonons",
        GeometricSeries([*coarser[-1:], {}, raised(1)]),
        lambda fraction: raised(max(2, ceil(-log(fraction) / 2))),
        cheaper=GeometricSeries([*coarser, {}]) if coarser else None,
    )


def _cutoff(name: str) -> int:
    species = species_of(name)
    return species.dimension - 1 if species.family == "phonon" else 0
