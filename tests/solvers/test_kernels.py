"""Each tuned kernel against the equation of motion as it stands, in strong fields."""

import pytest

from nrf.solvers import Field, Shape, Times
from tests.crystals import OBLIQUE, honeycomb, metal
from tests.helpers import OSCILLATOR, error, evolver_of
from tests.solvers.chain_references import HUBBARD, SPINS
from tests.solvers.kernels import plain

TIMES = Times(-10, 15, 0.4)
KICK, WAVE = Shape(width=0.5, start=-4.0, stop=4.0), Shape(omega=0.9, start=-4.0, ramp=2.0)
STRONG = Field.of((KICK, 0.5), (WAVE, 0.2))
SHEET = honeycomb(0.2, -0.4, 0.05 + 0.1j, 1.0)


def differ(tuned, field=STRONG):
    (found,), (expected,) = (each.evolve([field], TIMES) for each in (tuned, plain(tuned)))
    return error(found.values, expected.values)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (OSCILLATOR, {}),
        (OSCILLATOR, {"precision": "double-double"}),
    ],
)
def test_compiled_runge_kutta_takes_the_same_steps(model, keys):
    assert differ(evolver_of(model, dt=0.1, **keys)) < 1e-13


@pytest.mark.parametrize("model", [HUBBARD, SPINS])
def test_krylov_steps_follow_schroedingers_equation(model):
    tuned = evolver_of(model, kind="exact", sites=4, dt=0.02)
    assert differ(tuned) < 1e-6


@pytest.mark.medium
@pytest.mark.parametrize(
    ("model", "keys", "field", "limit"),
    [
        (SHEET, {}, STRONG, 1e-13),
        (SHEET, {"precision": "double-double"}, STRONG, 1e-13),
        (
            SHEET,
            {},
            Field.of(
                (KICK._replace(start=-1.2, stop=1.2, width=0.15), 0.5),
                (Shape(1, width=0.15, start=2.0, stop=4.4, centre=3.2), 0.4),
            ),
            1e-11,
        ),
        (OBLIQUE, {"expansion": 12, "gamma": 0.0}, STRONG, 1e-5),
        (SHEET, {}, Field((), ((WAVE, 2), (KICK._replace(component=1), 1))), 1e-5),
        (
            metal(OBLIQUE, 0.7, 0.2),
            {},
            Field((), ((WAVE._replace(component=1), 1), (KICK, 1))),
            1e-5,
        ),
    ],
    ids=[
        "two bands",
        "double-double",
        "two kicks",
        "many bands",
        "tangents",
        "tangents of a metal",
    ],
)
def test_the_bloch_kernels_follow_the_von_neumann_equation(model, keys, field, limit):
    tuned = evolver_of(model, **{"nk": [3, 2], "gamma": 0.2, "dt": 0.025} | keys)
    assert differ(tuned, field) < limit
