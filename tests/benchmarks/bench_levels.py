"""Rephasing and non-rephasing spectra at 20 waiting times, by nrf and by UFSS, each to 1e-3.

Both get the same Lindblad operators, instant pulses and the rotating-wave approximation, on one
core, and are compared with dense resolvents. UFSS has no rule for its steps, so it gets the
coarsest that meet the tolerance at one waiting time; that search is not counted. nrf's study is
counted. At 28 levels UFSS runs the first waiting time and the first two, and its time is continued
in a line from there.
"""

import contextlib
import io
import logging
import time
import warnings
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

import nrf
from tests.helpers import error
from tests.levels import generator_of, ket_bra, three_pulse_spec, wave_mixing

GAP, WAITING, TOLERANCE = 100.0, np.linspace(0.5, 10, 20), 1e-3
DIAGRAMS = {
    -1: [("Bu", "Ku", "Ku"), ("Bu", "Ku", "Bd"), ("Bu", "Bd", "Ku")],
    1: [("Ku", "Bu", "Ku"), ("Ku", "Bu", "Bd"), ("Ku", "Kd", "Ku")],
}


def three_levels():
    """Return a V system: H less the gap, the number of excitations, the raising dipole, jumps."""
    jumps = [np.sqrt(0.2) * ket_bra(3, 0, n) for n in (1, 2)]
    jumps += [np.sqrt(1.8) * ket_bra(3, n, n) for n in (1, 2)]
    return np.diag([0, -4.0, 4.0]), np.array([0, 1, 1]), ket_bra(3, 1, 0) + ket_bra(3, 2, 0), jumps


def vibronic_dimer(quanta=7):
    """Two coupled sites and one damped mode that the first displaces: 28 levels."""
    lower, one, b = ket_bra(2, 0, 1), np.eye(2), np.diag(np.sqrt(np.arange(1.0, quanta)), 1)
    sites = [np.kron(np.kron(*pair), np.eye(quanta)) for pair in ((lower, one), (one, lower))]
    numbers = [each.T @ each for each in sites]
    mode = np.kron(np.eye(4), b) - 0.4 * numbers[0]
    h = 3 * mode.T @ mode + 2 * (numbers[1] - numbers[0])
    h = h + 1.5 * (sites[0].T @ sites[1] + sites[1].T @ sites[0])
    jumps = [np.sqrt(0.2) * each for each in sites] + [np.sqrt(1.8) * each for each in numbers]
    return h, np.diag(sum(numbers)).round(), sites[0].T + 0.7 * sites[1].T, [*jumps, 0.6 * mode]


def by_ufss(folder, model, raising, waiting, omega, delay_step, step):
    """Return both spectra as (sign, waiting, ω_τ, ω_t), and its own ω_t."""
    import ufss
    from ufss.HLG.manual_L_input import ManualL

    with contextlib.redirect_stdout(io.StringIO()):
        ManualL(generator_of(model), raising, savedir=folder)
    tau, found = np.arange(0, 8, delay_step), []
    for sign, diagrams in DIAGRAMS.items():
        engine = ufss.DensityMatrices(f"{folder}/open", detection_type="complex_polarization")
        engine.set_impulsive_pulses([*[(0, 1), (1, 0)][::-sign], (1, 0)])
        engine.gamma_res = 8
        engine.set_t(1.0, dt=step)
        engine.set_pulse_delays([np.maximum(tau, 1e-4), waiting])
        signal = engine.calculate_diagrams_all_delays(
            [tuple(zip(d, range(3), strict=True)) for d in diagrams]
        )
        weights = np.exp(1j * sign * np.outer(omega, tau)) * np.where(tau, 1, 0.5) * delay_step
        inside = np.abs(engine.w) <= omega.max()
        found.append(1j * np.pi * np.einsum("wd,dTt->Twt", weights, signal[..., inside]))
    return np.array(found), engine.w[inside]


def ufss_seconds(h, raising, jumps, omega):
    model = {"hamiltonian": h, "jumps": jumps}

    def deviation(waiting, *steps):
        with TemporaryDirectory() as folder:
            began = time.process_time()
            found, omega_t = by_ufss(folder, model, raising, waiting, omega, *steps)
            seconds = time.process_time() - began
        return error(found, wave_mixing(model, raising, waiting, omega, omega_t)), seconds

    step = 0.1
    while (one := deviation(WAITING[:1], step, step / 2))[0] > TOLERANCE:
        step *= 0.97 * np.sqrt(TOLERANCE / one[0])  # its sums are of second order in the steps
    count = len(WAITING) if len(h) < 10 else 2
    found, seconds = deviation(WAITING[:count], step, step / 2)
    return found, seconds + (seconds - one[1]) * (len(WAITING) - count) / (count - 1), step


def nrf_seconds(h, numbers, raising, jumps, omega):
    model = {"hamiltonian": h + GAP * np.diag(numbers), "couplings": {"x": raising + raising.T}}
    model |= {"kind": "levels", "jumps": jumps}
    spec = three_pulse_spec(model, WAITING, GAP + omega, GAP + omega, response__phase_matched=True)
    with TemporaryDirectory() as folder:
        began = time.process_time()
        found = nrf.spectra(nrf.run(spec, out=folder, workers=1), format=None)
        seconds = time.process_time() - began
    exact = wave_mixing({"hamiltonian": h, "jumps": jumps}, raising, WAITING, omega, omega)
    return error([found.rephasing[0], found.non_rephasing[0]], exact), seconds


def main():
    logging.getLogger("nrf").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    omega = np.linspace(-12, 12, 61)
    nrf.response(
        nrf.models.Levels(hamiltonian=[0, 1], couplings={"x": 1 - np.eye(2)}), 0.5, eta=1.0
    )
    for h, numbers, raising, jumps in (three_levels(), vibronic_dimer()):
        with threadpool_limits(1):
            own_error, own = nrf_seconds(h, numbers, raising, jumps, omega)
            print(f"  {len(h):2} levels: nrf  {own:6.1f} s, error {own_error:.1e}", flush=True)
            their_error, theirs, step = ufss_seconds(h, raising, jumps, omega)
        print(
            f"             UFSS {theirs:6.1f} s, error {their_error:.1e}, delays {step:.3f} apart"
        )
        print(f"             nrf takes {own / theirs:.2g} of that", flush=True)
