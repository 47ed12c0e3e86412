"""What may be wrong with a user's solver is named, and the pilot run does no harm."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import nrf
from tests.euler import euler
from tests.helpers import error

OMEGA = np.array([0.3, 0.9])


def relaxed(drive, field, times, rate=1.0, start=0.0):
    """Return x of dx/dt = drive(f) − rate·x, by trapezoids within `max_step`."""
    count = 4 * int(np.ceil((times[1] - times[0]) / field.max_step - 1e-9))
    t = np.linspace(times[0], times[-1], count * (len(times) - 1) + 1)
    h, source = t[1] - t[0], drive(field(t))
    x = lfilter([h / 2, h / 2], [1 + rate * h / 2, rate * h / 2 - 1], source)
    return x[::count] + start * np.exp(-rate * (times - times[0]))


def curved(field, times):
    return relaxed(lambda f: np.expm1(np.minimum(f, 50)), field, times)


def harmonic(function, **keys):
    return nrf.response(function, OMEGA, "omega1", **{"decay_rate": 1.0} | keys)


RIGHT = 1 / (1 - 2j * OMEGA)


@pytest.mark.medium
def test_a_sound_solver_draws_no_warning():
    result = harmonic(curved)
    assert error(result.chi[0], RIGHT) < 1e-3 and result.warnings == result.notes == ()


@pytest.mark.medium
@pytest.mark.parametrize("cap", [0.02, 0.06])
@pytest.mark.parametrize("given", [{}, {"solver.dt": 0.2, "time.step": 0.2}])
def test_a_step_that_the_solver_keeps_below_max_step_is_measured(cap, given):
    def evolve(field, times):
        return euler(field, times, min(field.max_step, cap))

    result = nrf.response(evolve, OMEGA, decay_rate=1.0, overrides=given)
    true = error(result.chi[0], 1 / (1 - 1j * OMEGA))
    assert true / 2 < result.estimated_error < max(3 * true, 1e-3)
    assert bool(result.warnings) == (true > 1e-3)


@pytest.mark.medium
def test_a_call_tells_each_warning_once(caplog):
    result = harmonic(curved, time={"stop": 2.0})
    told = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert result.warnings and sorted(told) == sorted(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [1e-4, 0.3])
@pytest.mark.parametrize("keys", [{}, {"eta": 0.5}, {"protocol": "two-pulse"}])
def test_no_field_exceeds_the_limit(limit, keys, tmp_path):
    def watched(field, times):
        with (tmp_path / "peaks").open("a") as file:
            print(np.abs(field(np.linspace(times[0], times[-1], 2000))).max(), file=file)
        return curved(field, times)

    result = harmonic(watched, pulse={"max_field": limit}, tolerance=1e-2, **keys)
    assert error(result.chi[0], 1 / (1 - 2j * (OMEGA + 1j * keys.get("eta", 0)))) < 1e-2
    assert limit / 1000 < np.loadtxt(tmp_path / "peaks").max() <= limit


def test_a_given_probe_above_the_limit_is_refused():
    with pytest.raises(nrf.SpecError, match=r"pulse\.max_field"):
        harmonic(curved, pulse={"max_field": 0.01, "f0": 1.0})


def test_the_pilot_stops_where_the_solver_gets_stiff(tmp_path):
    def crawling(field, times):
        """An exact power law, so that nothing else stops the climb."""
        size = np.abs(field(times)).max()
        assert size < 10
        for _ in range(100 if size > 0.5 else 0):
            field(times)
        return field(times) ** 2

    result = nrf.response(crawling, 0.3, 0.5, decay_rate=1.0, out=tmp_path)
    assert abs(result.chi.item() - 2) < 1e-3 and max(result._spec.pulse.f0) / (2 * np.pi) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("converge", [False, None])
def test_a_decay_rate_that_the_trace_contradicts_is_named_or_mended(converge):
    def slow(field, times):
        return relaxed(lambda f: f, field, times, rate=0.2)

    omega = np.array([0.0, 0.1])
    result = nrf.response(slow, omega, decay_rate=1.0, converge=converge)
    true = error(result.chi[0], 1 / (0.2 - 1j * omega))
    if converge is None:
        assert true < 1e-3 and result.warnings == ()
        return
    (warning,) = result.warnings
    assert "rate 0.2" in warning and "model.decay_rate" in warning
    assert 1 / 3 < float(warning.split("may be ")[1].split()[0]) / true < 3
    found = result.check()
    assert found.limited_by == "model.decay_rate" and 1 / 2 < found.estimated_error / true < 2
    assert 0.15 <= found.advice["model.decay_rate"] <= 0.2


@pytest.mark.slow
@pytest.mark.parametrize("converge", [None, True])
def test_a_slow_mode_too_weak_to_show_in_the_trace_is_found(converge):
    def heated(field, times):
        quick, slow = (relaxed(np.square, field, times, rate) for rate in (1.0, 2e-3))
        return quick + 1e-4 * slow

    pulse = {"f0": 0.1, "epsilon": 1.0}
    result = nrf.response(heated, 0.5, "-omega1", decay_rate=1.0, pulse=pulse, converge=converge)
    true = error(result.chi, 2 * (1 + 1e-4 / 2e-3))
    if converge:
        assert true < 1e-3 and result.warnings == ()
        return
    (warning,) = result.warnings  # a span some hundred times longer has to be asked for
    assert "model.decay_rate = 0.00" in warning and "--converge" in warning
    assert 1 / 2 < result.estimated_error / true < 2


@pytest.mark.medium
def test_a_probe_that_was_stepped_over_is_refused():
    def careless(field, times):
        options = {"t_eval": times, "rtol": 1e-9, "atol": 1e-12}
        return solve_ivp(lambda t, y: field(t) - y, times[[0, -1]], [0.0], **options).y[0]

    keys = {"decay_rate": 1.0, "time": {"start": -300.0}}
    for pulse in ({"tau_f": 0.05, "f0": 0.1}, {"tau_f": 0.05}):
        with pytest.raises(nrf.RunError, match=r"stepped over the probe.*field\.max_step"):
            nrf.response(careless, 0.5, pulse=pulse, **keys)


@pytest.mark.parametrize("protocol", ["sweep", "two-pulse"])
def test_a_jump_is_named(protocol):
    def restarted(field, times):
        return curved(field, times) + 1e-3 * (times > 7) * (field(0.0) > 0.012)

    keys = {"pulse": {"f0": 0.05, "epsilon": 1.0, "tau_f": 0.3}, "converge": False}
    assert not harmonic(curved, protocol=protocol, **keys).warnings
    assert "jumps at t = 7" in harmonic(restarted, protocol=protocol, **keys).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_solver_that_is_not_repeatable_is_named(seed):
    rng = np.random.default_rng(seed)

    def random(field, times):
        return curved(field, times) + 1e-5 * rng.normal(size=len(times))

    result = harmonic(random, pulse={"f0": 0.1, "epsilon": 0.5})
    assert "not repeatable" in result.warnings[0] and "at rest" not in " ".join(result.warnings)


def test_a_solver_that_is_not_at_rest_is_named_and_given_time_to_settle():
    def displaced(field, times):
        x = relaxed(lambda f: f, field, times, rate=0.3, start=5.0)
        return x + x**2 / 2

    result = nrf.response(displaced, [1.0, 4.0], decay_rate=0.3)
    assert error(result.chi[0], 1 / (0.3 - 1j * np.array([1.0, 4.0]))) < 1e-3
    assert len(result.warnings) == 1 and "not at rest" in result.warnings[0]


@pytest.mark.parametrize("keys", [{}, {"protocol": "two-pulse"}, {"eta": 0.02}])
def test_an_observable_that_settles_at_a_new_constant_is_transformed(keys):
    def displacement(field, times):
        """The integral of the square of a relaxing velocity."""
        v = relaxed(lambda f: f, field, fine := np.linspace(*times[[0, -1]], 8 * len(times) - 7))
        return (np.cumsum(v**2) - v**2 / 2)[::8] * (fine[1] - fine[0])

    omega = np.array([-0.1, 0.05, 0.6])
    pulse, z = {"f0": 0.1, "epsilon": 1.0}, 1j * keys.get("eta", 0)
    options = {
        "decay_rate": 1.0,
        "pulse": pulse,
        "converge": False,
        "overrides": {"solver.dt": 0.1},
    }
    result = nrf.response(displacement, 0.1, omega, **options, **keys)
    one, other, values = 0.1 + z, omega[not z :] + z, result.chi[0, 0]
    assert (
        error(values[not z :], 2 / ((1 - 1j * one) * (1 - 1j * other) * -1j * (one + other))) < 1e-3
    )
    assert np.isnan(values[0]) == (not z) == any("new constant" in w for w in result.warnings)


def test_an_interrupted_pilot_is_not_given_up_for_another_spec(tmp_path):
    def interrupted(field, times):
        if len(list(tmp_path.glob("traces/*.h5"))) >= 2:
            raise KeyboardInterrupt
        return curved(field, times)

    with pytest.raises(KeyboardInterrupt):
        harmonic(interrupted, out=tmp_path)
    with pytest.raises(nrf.SpecError, match="holds a run of another spec"):
        harmonic(curved, out=tmp_path)
    assert len(list(tmp_path.glob("traces/*.h5"))) >= 2
