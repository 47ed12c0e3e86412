"""The sections of interacting chains."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from nrf.spec import limits
from nrf.spec.systems import Model, Solver
from nrf.spec.values import Count, Finite, Number, Positive

LARGEST_SPIN = 3
LARGEST_BOND_DIM = 10_000
MOST_SITES = 30
MOST_TWISTS = 1000


class RiceMeleHubbard(Model):
    solvers = ("itebd", "exact", "hartree-fock")

    hx: Number = 1.0
    hy: Number
    hz: Number
    u: Number

    def problems(self) -> list[str]:
        values = f"model.hx = {self.hx}, model.hy = {self.hy}, model.hz = {self.hz}"
        if self.hx == self.hy == 0:
            return [f"{values}: with no hopping there is no current. Make hx or hy nonzero."]
        if self.hz == self.u == 0 and 0 in (self.hx, self.hy):
            return [
                f"{values}, model.u = 0.0: the chain is a metal, whose ground state is undefined "
                "where the bands touch. Make hz or u nonzero, or both hx and hy."
            ]
        return []


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("this needs a value for each of x, y and z. Write it as in [0, 0, 1]")
    return value


def _half_integer(value: float) -> float:
    if not (2 * value).is_integer():
        raise ValueError("a spin is a multiple of one half. Use 0.5, 1, 1.5, …")
    return value


Vector = Annotated[tuple[Number, Number, Number], BeforeValidator(_three)]


class SpinChain(Model):
    solvers = ("itebd", "exact")

    spin: Annotated[Finite, Field(ge=0.5, le=LARGEST_SPIN), AfterValidator(_half_integer)] = 0.5
    coupling: Vector
    field: Vector = (0.0, 0.0, 0.0)

    @property
    def field_letters(self) -> str:
        return "xyz"

    @property
    def observable_letters(self) -> str:
        return "xyz"

    def problems(self) -> list[str]:
        if any(self.coupling) or any(self.field):
            return []
        return [
            "model.coupling and model.field are all zero: every state is then a ground state. "
            "Make one of them nonzero."
        ]


class Itebd(Solver):
    incidental = frozenset({"max_truncation"})

    bond_dim: Annotated[Count, Field(ge=2, le=LARGEST_BOND_DIM)] | None = None
    trotter_order: Literal[2, 4] | None = None
    max_truncation: Positive | None = None


class Exact(Solver):
    sites: Annotated[Count, Field(ge=2, le=MOST_SITES)]
    twists: Annotated[Count, Field(le=MOST_TWISTS)] = 1


class HartreeFock(Solver):
    nk: Annotated[Count, Field(le=limits.K_POINTS)] | None = None
    self_consistent: Annotated[bool, Field(strict=True)] = True


MODELS: dict[str, type[Model]] = {"rice-mele-hubbard": RiceMeleHubbard, "spin-chain": SpinChain}
SOLVERS: dict[str, type[Solver]] = {"itebd": Itebd, "exact": Exact, "hartree-fock": HartreeFock}
