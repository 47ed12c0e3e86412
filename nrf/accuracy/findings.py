"""A study's findings as plain data, from which a result is judged with no solver."""

import tomllib
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple, Self

from nrf.accuracy.estimate import Check, Share, largest
from nrf.accuracy.measurement import Measurement, sizes
from nrf.accuracy.trials import BLURS
from nrf.core.arrays import peak
from nrf.protocols.base import Assembly
from nrf.spec.compare import spec_digest
from nrf.spec.parse import parse
from nrf.spec.spec import Spec


class Bounds(NamedTuple):
    """Absolute errors of the sample, by which to read what the traces of a whole run reveal."""

    noise: float
    """As measured."""
    stated_noise: float
    cut_off: float


@dataclass(frozen=True)
class Findings:
    check: Check
    spec: str
    parts: list[int]
    """Those of the plan that were the sample."""
    trials: list[Any]
    """For each its key, its cause, and its terms as a weight and changes to the spec."""
    bounds: Bounds | None

    @classmethod
    def of(cls, check: Check, own: Measurement, parts: list[int]) -> Self:
        trials = [
            (trial.key, trial.cause, [(w, own.spec.changes_to(spec)) for w, spec in trial.terms])
            for trial, _ in own.parts
        ]
        stated = float(own.values.noise)
        noise = own.noise if own.spec.pulse.f0 else min(stated, own.size)
        bounds = Bounds(noise, stated, float(own.values.cut_off))
        return cls(check, own.spec.toml(), parts, trials, bounds)

    def is_for(self, spec: Spec) -> bool:
        return spec_digest(parse(tomllib.loads(self.spec))) == spec_digest(spec)

    def data(self) -> dict[str, Any]:
        own = asdict(self)
        return dict(own.pop("check") | own)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Read one back. Those of the first release have only the check and the spec."""
        check = Check(**{key.name: data[key.name] for key in fields(Check) if key.name in data})
        check = replace(check, shares=[Share(**share) for share in data["shares"]])
        bounds = Bounds(*data["bounds"]) if data.get("bounds") else None
        return cls(check, data["spec"], data.get("parts", []), data.get("trials", []), bounds)

    def _trials_for(self, view: Spec) -> list[Any]:
        """Return the trials, with a Gaussian that has changed set against one twice as wide."""
        old, new, trials = parse(tomllib.loads(self.spec)).flat(), view.flat(), self.trials
        # A Gaussian that the study did not try defines χ, as nothing else damps the system.
        define = (BLURS.keys() & old.keys()) - {key for key, *_ in trials}
        for key, cause in BLURS.items():
            if (width := new.get(key)) != old.get(key):
                trials = [trial for trial in trials if trial[0] != key]
                if width and not define:
                    trials.append((key, cause, [(4 / 3, {}), (-4 / 3, {key: 2 * width})]))
        return trials

    def repeated(self, values: Callable[[dict[str, Any]], Assembly], view: Spec) -> Self:
        """Return this for a `view` with other frequencies or widths, from the same traces.

        `values` gives the sample there, under some changes to the spec.
        """
        own, trials = values({}), self._trials_for(view)
        found = sizes(
            (cause, [(weight, values(changes)) for weight, changes in terms])
            for _, cause, terms in trials
        )
        found = [
            x if trial[2] else own.counter_rotating for x, trial in zip(found, trials, strict=True)
        ]
        shares = [
            Share(key, cause, min(size / (peak(own.chi) or size or 1.0), 1.0), {})
            for (key, cause, _), size in zip(trials, found, strict=True)
        ]
        check = replace(
            self.check,
            estimated_error=min(1.0, sum(share.error for share in shares)),
            limited_by=largest(shares).key,
            advice={},
            shares=shares,
            zero_within_noise=False,
        )
        stated = float(own.noise)
        noise = found[0] if trials[0][0] == "pulse.f0" else min(stated, sum(found))
        return replace(self, check=check, bounds=Bounds(noise, stated, float(own.cut_off)))
