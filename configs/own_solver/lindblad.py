"""A few levels under a Lindblad equation, with QuTiP: H = H0 − f(t)·μ, and the observable μ."""

import numpy as np
import qutip


def evolve(field, times, energies, dipole, rate):
    """Every level relaxes to the ground state at `rate`, and so does every coherence."""
    levels = len(energies)
    mu, ground = qutip.Qobj(np.array(dipole)), qutip.basis(levels, 0)
    hamiltonian = [qutip.Qobj(np.diag(energies)), [-mu, lambda t: field(t)]]
    jumps = [np.sqrt(rate) * ground * qutip.basis(levels, j).dag() for j in range(levels)]
    options = {"method": "vern9", "rtol": 1e-11, "atol": 1e-14, "max_step": field.max_step}
    found = qutip.mesolve(hamiltonian, ground.proj(), times, jumps, e_ops=[mu], options=options)
    return np.real(found.expect[0])
