"""The recursion over subsets: what it solves for, its parts, its limits and its refusals."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nrf.core.formula import BROADENINGS, Broadening, Query
from nrf.core.stationary import Stationary, Unsolved, splits
from nrf.errors import SpecError
from nrf.formulas import summation as summing
from nrf.formulas.summation import formula_of
from nrf.models import Levels, Oscillator
from nrf.solvers import Lindblad
from tests.formulas.references import levels_chi, oscillator_chi
from tests.helpers import error

ETA = Broadening("exact", 0.0, 0.1)
AXIS = np.linspace(-1.3, 2.1, 30)


class Riccati(Stationary):
    """(1 − z) y = f + y², which counts its solves. The observable is y + f·y."""

    solve_seconds = 0.01

    def __init__(self, has_adjoint=False, inexact=0.0):
        self.has_adjoint, self.inexact = has_adjoint, inexact
        self.solves = Counter()

    def source(self, subset):
        products = (n * subset.state(a) * subset.state(b) for n, a, b in subset.pairs())
        return sum(products, np.full(len(subset.z), len(subset.inputs) == 1, complex))

    def solve(self, subset, source):
        self.solves[len(subset.inputs)] += len(subset.z)
        return source / (1 - subset.z) * (1 + self.inexact)

    def adjoint(self, observable, z, broadening):
        self.solves["adjoint"] += len(z)
        return 1 / (1 - z)

    def observe(self, observable, subset, state):
        lower = sum(n * subset.state(b) for n, a, b in subset.pairs() if len(a) == 1)
        return lower if state is None else lower + state

    def disturbed(self, linewidth):
        return Riccati(self.has_adjoint, self.inexact / 100)


def second_order(z1, z2):
    return 2 / ((1 - z1) * (1 - z2) * (1 - z1 - z2)) + 1 / (1 - z1) + 1 / (1 - z2)


def sum_for(system, *omegas, broadening=ETA):
    return formula_of(system).summation(Query([(0,) * (len(omegas) + 1)], omegas, broadening))


def total(summation):
    return sum(map(summation, range(summation.pieces)))[:, 0]


MAP = second_order(AXIS[:, None] + 0.1j, AXIS[None] + 0.1j)


def test_a_map_solves_once_for_each_distinct_frequency_in_all_pieces_and_threads():
    system = Riccati(has_adjoint=True)
    system.solve_seconds = 0.1
    summation = sum_for(system, AXIS[:, None], AXIS[None])
    with ThreadPoolExecutor(3) as threads:
        chi = sum(threads.map(summation, range(summation.pieces)))
    assert summation.pieces > 10
    assert chi[0, 0] == pytest.approx(MAP, rel=1e-11)
    assert (system.solves[1], system.solves[2]) == (30, 0)
    assert 59 <= system.solves["adjoint"] <= 65
    assert summation.seconds == pytest.approx(0.1 * system.solves.total())


def test_with_no_adjoint_the_mirror_points_of_a_map_share_their_state():
    system = Riccati()
    assert total(sum_for(system, AXIS[:, None], AXIS[None]))[0] == pytest.approx(MAP, rel=1e-13)
    assert system.solves == {1: 30, 2: 30 * 31 // 2}


def test_a_harmonic_takes_one_solve_for_each_order():
    system = Riccati(has_adjoint=True)
    total(sum_for(system, *[AXIS] * 20))
    assert system.solves == dict.fromkeys(range(1, 21), 30)


def test_states_that_do_not_all_fit_are_solved_again_as_counted(monkeypatch):
    system = Riccati(has_adjoint=True)
    system.size = 2**20
    monkeypatch.setattr(summing, "_KEPT_BYTES", 32 * 16 * system.size)
    summation = sum_for(system, AXIS[:, None], AXIS[None])
    assert total(summation)[0] == pytest.approx(MAP, rel=1e-11)
    assert 100 < system.solves.total() <= summation.seconds / system.solve_seconds < 600


def test_several_systems_add_up():
    query = Query([(0, 0, 0)], [AXIS[:, None], AXIS[None]], ETA)
    summation = formula_of(Riccati(), Riccati(has_adjoint=True)).summation(query)
    assert total(summation)[0] == pytest.approx(2 * MAP, rel=1e-11)


def test_the_error_of_inexact_solves_is_measured():
    summation = sum_for(Riccati(inexact=1e-7), AXIS[:, None], AXIS[None])
    errors = np.abs(total(summation)[0] - MAP)
    assert summation.rounding(np.array([errors.argmax()])) == pytest.approx(errors.max(), rel=0.05)


@pytest.mark.parametrize("has_adjoint", [False, True])
def test_the_drude_term_and_the_injection_current_are_told_apart(has_adjoint):
    system = Riccati(has_adjoint)
    system.has_drude = system.has_injection = True
    summation = sum_for(system, AXIS, -AXIS)

    def crystal(eta):
        z1, z2 = AXIS + 1j * eta, -AXIS + 1j * eta
        return second_order(z1, z2) - second_order(z1, 0) - second_order(0, z2) + second_order(0, 0)

    chi, drude, injection = total(summation)
    assert summation.parts == ("chi", "drude", "injection")
    assert chi - drude == pytest.approx(crystal(0.1))
    assert injection == pytest.approx((crystal(0.1) + crystal(-0.1)) / 2)


def test_a_solve_that_does_not_converge_is_refused_with_its_frequency():
    class Stubborn(Riccati):
        def solve(self, subset, source):
            raise Unsolved.not_converged(subset.z[0], 3e-4, 200)

    cause = "response.eta = 0.1: where frequencies sum to -1.3, .* 200 iterations .* Raise"
    with pytest.raises(SpecError, match=cause):
        total(sum_for(Stubborn(), AXIS))


def test_equal_items_are_counted_in_splits():
    assert list(splits((0, 0, 1)))[2:4] == [(2.0, (0,), (0, 1)), (2.0, (0, 1), (0,))]


X, Y = AXIS[::4, None], AXIS[None, 1::6]
GRIDS = [[X], [X, Y], [X, -X, Y], [Y, X, X, X], [X] * 25]
CONVENTIONS = pytest.mark.parametrize("kind", BROADENINGS)


@CONVENTIONS
@pytest.mark.parametrize("omegas", GRIDS, ids=len)
def test_the_oscillator_matches_its_own_harmonic_balance(omegas, kind):
    model = Oscillator(omega0=1.2, gamma=0.07, a=0.3, b=0.5)
    broadening = Broadening(kind, 0.07, 0.02, last_shift=0.05)
    found = total(sum_for(model.stationary(), *omegas, broadening=broadening))[0]
    assert found == pytest.approx(oscillator_chi(model, omegas, broadening), rel=1e-10)


@CONVENTIONS
@pytest.mark.parametrize("omegas", GRIDS, ids=len)
def test_levels_match_their_own_resolvents(omegas, kind):
    x, y, jump = np.random.default_rng(0).normal(size=(3, 3, 3))
    model = Levels(
        hamiltonian=[0, 1, 1.7], couplings={"x": x + x.T, "y": y + y.T}, jumps=[jump / 4]
    )
    components = [(1, *np.arange(len(omegas)) % 2), (0,) * (len(omegas) + 1)]
    formula = Lindblad().formula(model)
    found = formula.chi(components, omegas, Broadening(kind, formula.damping, 0.02, 0.05), float)
    for component, chi in zip(components, found, strict=True):
        right = levels_chi(model, component, omegas, Broadening(kind, 0.0, 0.02, 0.05))
        assert error(chi, right) < 1e-10
