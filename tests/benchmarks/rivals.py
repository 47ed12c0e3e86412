"""One evolution of the second-order map, as a user would write it with other libraries.

Each function returns the current at `TIMES` for the k points that it is given.
"""

import numpy as np

HX, HY, HZ, GAMMA, OMEGA, NK = 1.0, 0.5, 0.1, 0.01, 1.02, 448
TIMES = np.arange(-1840, 2401) * 0.5
K = 2 * np.pi * np.arange(NK) / NK
MAX_STEP = 0.5  # the probe's width


def potential(t, probe, test, xp=np):
    rise = xp.clip((t - TIMES[0]) / 184, 0, 1)
    return probe * xp.exp(-2 * t * t) + test * xp.cos(OMEGA * t) * rise**3 * (
        10 - 15 * rise + 6 * rise**2
    )


def field(q, xp=np):
    return xp.stack([-HX * xp.cos(q / 2), -HY * xp.sin(q / 2), -HZ + 0 * q])


def slope(r, q, xp=np):
    h = field(q, xp)
    turn = xp.stack(
        [h[1] * r[2] - h[2] * r[1], h[2] * r[0] - h[0] * r[2], h[0] * r[1] - h[1] * r[0]]
    )
    return 2 * turn - GAMMA * (r + h / xp.sqrt((h * h).sum(axis=0)))


def current(r, q, xp=np):
    return (HX * xp.sin(q / 2) * r[0] - HY * xp.cos(q / 2) * r[1]).mean(axis=-1) / 2


def ground(k):
    return -field(k) / np.linalg.norm(field(k), axis=0)


def with_scipy(k, probe, test, tolerance):
    from scipy.integrate import solve_ivp

    def flat(t, y):
        return slope(y.reshape(3, -1), k - potential(t, probe, test)).ravel()

    options = {"rtol": tolerance, "atol": tolerance, "max_step": MAX_STEP}
    r = solve_ivp(flat, TIMES[[0, -1]], ground(k).ravel(), "DOP853", TIMES, **options).y
    return current(
        r.reshape(3, len(k), -1).swapaxes(1, 2), k - potential(TIMES, probe, test)[:, None]
    )


def diffrax_route():
    """Return the compiled function; the time to compile is not counted."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def evolve(k, start, probe, test, tolerance):
        def shifted(t):
            return k - potential(t, probe, test, jnp)

        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, r, _: slope(r, shifted(t), jnp)),
            diffrax.Dopri8(),
            TIMES[0],
            TIMES[-1],
            0.1,
            start,
            saveat=diffrax.SaveAt(ts=TIMES, fn=lambda t, r, _: current(r, shifted(t), jnp)),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance, dtmax=MAX_STEP),
            max_steps=None,
        ).ys

    def with_diffrax(k, probe, test, tolerance):
        return np.asarray(evolve(k, ground(k), probe, test, tolerance))

    with_diffrax(K, 0.1, 0.1, 1e-2)
    return with_diffrax


def with_qutip(k, probe, test, tolerance):
    """One k at a time. Relaxation to a pure state |g⟩ has the jump operators |g⟩⟨0| and |g⟩⟨1|."""
    import qutip

    pauli = np.array([each.full() for each in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())])
    unit, traces = np.eye(2), []
    for point in k:

        def generator(t, point=point):
            h = field(point - potential(t, probe, test))
            matrix = np.tensordot(h, pauli, 1)
            target = (unit - matrix / np.linalg.norm(h)) / 2
            turn = -1j * (np.kron(unit, matrix) - np.kron(matrix.T, unit))
            relax = GAMMA * (np.outer(target.ravel("F"), unit.ravel()) - np.eye(4))
            return qutip.Qobj(turn + relax, dims=[[[2], [2]], [[2], [2]]], superrep="super")

        start = qutip.Qobj((unit + np.tensordot(ground(point), pauli, 1)) / 2)
        options = {"method": "dop853", "rtol": tolerance, "atol": tolerance, "max_step": MAX_STEP}
        spins = [qutip.sigmax(), qutip.sigmay()]
        r = qutip.mesolve(
            qutip.QobjEvo(generator), start, TIMES, e_ops=spins, options=options
        ).expect
        traces.append(
            current(np.real(r)[..., None], (point - potential(TIMES, probe, test))[:, None])
        )
    return np.mean(traces, axis=0)
