"""The sections of free electrons on a lattice."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from nrf.spec import limits
from nrf.spec.systems import Model, Precision, Solver
from nrf.spec.values import Count, NonNegative, Number


class RiceMele(Model):
    solvers = ("bloch",)

    hx: Number = 1.0
    hy: Number
    hz: Number

    def problems(self) -> list[str]:
        values = f"model.hx = {self.hx}, model.hy = {self.hy}, model.hz = {self.hz}"
        if self.hx == self.hy == 0:
            return [f"{values}: with no hopping there is no current. Make hx or hy nonzero."]
        if self.hz == 0 and 0 in (self.hx, self.hy):
            return [
                f"{values}: the chain has no gap, so its ground state is undefined where the "
                "bands touch. Make hz nonzero, or both hx and hy."
            ]
        return []


def _only_entry(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


class Bloch(Solver):
    nk: Annotated[Count, Field(le=limits.K_POINTS), BeforeValidator(_only_entry)] | None = None
    gamma: NonNegative = 0.0
    precision: Precision | None = None


MODELS: dict[str, type[Model]] = {"rice-mele": RiceMele}
SOLVERS: dict[str, type[Solver]] = {"bloch": Bloch}
