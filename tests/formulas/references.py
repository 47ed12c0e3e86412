"""χ̄ of the oscillator and of a few levels, each by its own recursion on Taylor coefficients."""

from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np

from nrf.models.levels.dynamics import Dynamics


def _groups(omegas, fields):
    """Return the numbers of equal inputs. The last stays apart, as a window may shift it."""
    groups = {}
    for i, (omega, field) in enumerate(zip(omegas, fields, strict=True)):
        groups.setdefault((field, omega.shape, omega.tobytes(), i == len(omegas) - 1), []).append(i)
    return list(groups.values())


def _z(groups, counts, omegas, broadening):
    subset = tuple(i for group, n in zip(groups, counts, strict=True) for i in group[:n])
    return sum(omegas[i] for i in subset) + 1j * broadening.width(subset, len(omegas))


def oscillator_chi(model, omegas, broadening):
    """Harmonic balance. The conventions other than `exact` drop γ, and put it into z instead."""
    groups = _groups(omegas, [0] * len(omegas))
    stiffness = model.omega0**2 - (model.gamma**2 if broadening.kind == "exact" else 0.0)

    def pairs(counts):
        parts = list(product(*(range(count + 1) for count in counts)))[1:-1]
        return zip(parts, reversed(parts), strict=True)

    @cache
    def x(counts):
        cube = sum(x(part) * square(rest) for part, rest in pairs(counts))
        source = 1.0 if sum(counts) == 1 else -model.a * square(counts) - model.b * cube
        return source / (stiffness - _z(groups, counts, omegas, broadening) ** 2)

    @cache
    def square(counts):
        return sum(x(part) * x(rest) for part, rest in pairs(counts))

    whole = tuple(map(len, groups))
    return x(whole) * float(prod(map(factorial, whole)))


def levels_chi(model, component, omegas, broadening):
    """Resolvents of the Liouvillian, which holds the damping; so `broadening` must have none."""
    system, (observable, *fields) = Dynamics(model.system).liouvillian, component
    groups = _groups(omegas, fields)
    generator = system.upper.toarray() + np.diag(system.diagonal)

    @cache
    def rho(counts):
        if not any(counts):
            return system.rest[:, None]
        source = sum(
            system.kick(fields[group[0]]).toarray() @ rho((*counts[:j], n - 1, *counts[j + 1 :]))
            for j, (group, n) in enumerate(zip(groups, counts, strict=True))
            if n
        )
        z = _z(groups, counts, omegas, broadening)[..., None, None]
        return np.linalg.solve(-1j * z * np.eye(len(generator)) - generator, source)

    whole = tuple(map(len, groups))
    return rho(whole)[..., 0] @ system.observables[observable] * prod(map(factorial, whole))
