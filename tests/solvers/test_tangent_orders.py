"""The bookkeeping of tangent equations, against cases that are worked out by hand."""

from itertools import compress

from nrf.core.fields import Field, Shape, Times
from nrf.solvers.kicks import Instant, Kick
from nrf.solvers.tangent import TangentOrders

TIMES = Times(-10, 10, 0.5)
EARLY = Shape(omega=0.5, start=-4.2, stop=-2.2)
PROBE = Shape(component=1, omega=2.0, start=-1.0, stop=1.0)
ORDERS = TangentOrders(Field((), ((EARLY, 2), (PROBE, 1))))


def live_powers(orders, **options):
    return {
        stage.times[:2]: list(compress(orders.powers, stage.live))
        for stage in orders.stages(TIMES, **options)
    }


def test_an_order_is_driven_by_those_that_divide_it():
    powers, last = ORDERS.powers, ORDERS.size - 1
    links = [(powers[k.source], k.pulse, k.power) for k in ORDERS.links if k.target == last]
    assert links == [((1, 1), 0, 2), ((2, 0), 1, 1)]
    splits = [(powers[a], powers[b]) for a, b in ORDERS.splits[powers.index((2, 0))]]
    assert splits == [((0, 0), (2, 0)), ((1, 0), (1, 0)), ((2, 0), (0, 0))]
    assert ORDERS.frames[last] == 3.0


def test_an_order_is_live_once_all_its_pulses_have_arrived():
    assert live_powers(ORDERS) == {(-9, -2): [(0, 0), (1, 0), (2, 0)], (-2, 10): ORDERS.powers}


def test_an_order_retires_once_it_cannot_reach_the_last():
    assert live_powers(ORDERS, retires=True) == {
        (-9, -4): [(0, 0), (1, 0), (2, 0)],
        (-4, -2): [(2, 0)],
        (-2, 2): [(2, 0), (2, 1)],
        (2, 10): [(2, 1)],
    }


def test_order_zero_is_live_from_the_arrival_of_a_pump():
    pumped = TangentOrders(Field(((EARLY, 0.1),), ((PROBE, 1),)))
    assert live_powers(pumped) == {(-9, -2): [(0,)], (-2, 10): [(0,), (1,)]}


def test_kicks_act_by_instant_and_as_often_as_they_enter():
    def kick(component, carrier, time):
        return Shape(component, carrier, width=0.0, start=time, stop=time, centre=time)

    pulses = (kick(0, 1.0, -1.0), 2), (kick(0, -1.0, -3.0), 1), (kick(1, 0.0, -1.0), 1)
    orders = TangentOrders(Field((), pulses))
    first, second = orders.instants(Times(0, 10, 0.5))
    assert (first, second) == (Instant((1,), 2.0), Instant((0, 2), 1.0))
    assert orders.kicks(second) == (Kick(0, 1.0), Kick(0, 1.0), Kick(1, 0.0))
