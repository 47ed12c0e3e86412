"""The frequencies and the rates of decay of some levels."""

from functools import lru_cache
from math import sqrt

import numpy as np

from nrf.core.arrays import Complexes, Floats, peak
from nrf.core.scales import Scales
from nrf.models.levels.dynamics import Dynamics
from nrf.models.levels.liouvillian import Liouvillian
from nrf.models.levels.rest import SLOWEST, too_slow
from nrf.models.levels.system import OpenSystem, cleaned

_NO_RATE = 1e-14  # of the highest frequency; what round-off leaves of one that is zero
_FORGOTTEN = 6.0  # decay times


@lru_cache(maxsize=2)
def scales_of(system: OpenSystem) -> Scales:
    if not system.contacts and system.excitations is None:
        liouvillian = Dynamics(system).liouvillian
        if liouvillian.first_sparse == len(liouvillian.rest):
            return _exact_scales(liouvillian)
    return _estimated_scales(system)


def _exact_scales(liouvillian: Liouvillian) -> Scales:
    """Return the scales of a Liouvillian whose blocks are all triangular, from its eigenvalues."""
    system = liouvillian.systems[0]
    sources = [liouvillian.kick(a) @ liouvillian.rest for a in range(len(system.couplings))]
    is_shown = np.any([cleaned(each) != 0 for each in (*sources, *liouvillian.observables)], axis=0)
    shown = liouvillian.whole_blocks(np.flatnonzero(is_shown))
    rates = -liouvillian.diagonal.real / liouvillian.top
    if np.any((rates > _NO_RATE) & (rates <= SLOWEST)):
        raise too_slow()
    return _of_modes(system, liouvillian.diagonal, liouvillian.diagonal[shown], liouvillian.top)


def _estimated_scales(given: OpenSystem) -> Scales:
    """Return the scales from the golden rule. The study corrects what that leaves out."""
    system = given.among_eigenstates
    energies = given.energies
    frequencies = np.subtract.outer(energies, energies)
    transfer = np.zeros(frequencies.shape)  # from the column to the row
    shared = np.zeros(frequencies.shape)  # what of the noise on two levels is the same
    white = np.ones(frequencies.shape)
    channels = [(jump, white) for jump in system.jumps]
    baths = {bath: 2 * bath.rates(-frequencies, given.temperature) for _, bath in system.contacts}
    channels += [(operator, baths[bath]) for operator, bath in system.contacts]
    for operator, spectrum in channels:
        transfer += np.abs(operator.toarray()) ** 2 * spectrum
        shared += np.outer(operator.diagonal(), operator.diagonal().conj()).real * spectrum[0, 0]
    leaving = transfer.sum(axis=0)
    widths = _with_memory(given, np.add.outer(leaving, leaving) / 2 - shared)
    coherences = -widths - 1j * frequencies

    has_population = system.is_kept.diagonal()
    pauli = (transfer - np.diag(leaving))[has_population][:, has_population]
    populations = np.sort(-np.linalg.eigvals(pauli).real)[1:]  # all but the trace
    is_coherence = system.is_kept & ~np.eye(system.size, dtype=bool)
    is_driven = np.any([each != 0 for each in (*system.couplings, *system.observables)], axis=0)
    modes = np.r_[coherences[is_coherence], -_with_memory(given, populations)]
    top = np.ptp(energies) + peak(widths) + 4 * max(map(peak, given.disorder), default=0.0)
    return _of_modes(system, modes, coherences[is_coherence & is_driven], float(top))


def _with_memory(system: OpenSystem, rates: Floats) -> Floats:
    """Return the mean rates of decays that begin as Gaussians, for as long as a bath remembers."""
    if not system.contacts:
        return rates
    memory = max(-1 / pole.imag for _, bath in system.contacts for pole, _ in bath.poles())
    ratio = np.maximum(rates, 0.0) * memory / _FORGOTTEN
    return np.asarray(rates / (1 + np.minimum(ratio, sqrt(2) * np.sqrt(ratio))))


def _of_modes(system: OpenSystem, modes: Complexes, shown: Complexes, top: float) -> Scales:
    """`shown` are the modes that one kick excites, or that an observable shows."""

    def slowest(among: Complexes) -> float:
        rate = float(-among.real.max())
        return rate if rate > SLOWEST * top else 0.0

    shown = shown[np.abs(shown) > SLOWEST * top]
    if not shown.size:
        shown = np.array([1j * top])
    gap = float(np.abs(shown).min())
    strength = max(float(np.linalg.norm(each, 2)) for each in system.couplings)
    decay = slowest(modes)
    return Scales(gap, top, decay, gap / strength, dephasing=max(decay, slowest(shown)))
