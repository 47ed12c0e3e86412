"""Every solver. Each `cases_*.py` here lists systems, as name: (model, solver)."""

from importlib import import_module
from pathlib import Path

import pytest

from nrf.solvers.base import SOLVERS
from tests.helpers import own_kinds
from tests.solvers.contract import FIELDS, checks_of, solver_of

CASES = {
    name: case
    for path in sorted(Path(__file__).parent.glob("cases_*.py"))
    for name, case in import_module(f"tests.solvers.{path.stem}").CASES.items()
}

MARKS = dict.fromkeys(("itebd-2", "exact-thermal"), pytest.mark.slow)
MARKS |= dict.fromkeys(("itebd-4", "excitons"), pytest.mark.medium)


def test_every_solver_has_a_case():
    missing = set(own_kinds(SOLVERS)) - {type(solver_of(case)[0]) for case in CASES.values()}
    assert [cls.kind for cls in missing] == ["files"]  # it evolves nothing itself


@pytest.mark.parametrize(
    ("case", "check", "way"),
    [
        pytest.param(
            case,
            check,
            way,
            id=f"{name}, {way}: {check.__name__}",
            marks=MARKS.get(name, ()),
        )
        for name, case in CASES.items()
        for check, way in checks_of(case)
    ],
)
def test_contract(case, check, way):
    check(case, FIELDS[way])
