"""A scan of 1,000 cheap points, against 1,000 calls of `nrf.response`.

Each point is the formula of an oscillator, so nearly all of either time is bookkeeping.
"""

import contextlib
import time
from tempfile import TemporaryDirectory

import numpy as np

import nrf
from tests.helpers import error

VALUES = np.linspace(0.5, 1.499, 1000)
OMEGA = np.linspace(0, 2, 21)


def calls():
    models = (nrf.models.Oscillator(omega0=each, gamma=0.1) for each in VALUES)
    return np.array([nrf.response(model, OMEGA).chi[0] for model in models])


def scan(**keys):
    model = nrf.models.Oscillator(gamma=0.1)
    return nrf.response(model, OMEGA, scan={"model.omega0": VALUES}, **keys).chi[0]


def main():
    cases = {
        "calls": calls,
        "a scan": scan,
        "a scan that is kept": lambda: scan(out="kept", method="formula"),
    }
    nrf.response(nrf.models.Oscillator(gamma=0.1), OMEGA)
    with TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        found = []
        for name, case in cases.items():
            began = time.perf_counter()
            chi = case()
            found.append((time.perf_counter() - began, chi))
            (first, expected), (seconds, _) = found[0], found[-1]
            print(f"  {name}: {seconds:.0f} s, {seconds / first:.2f} of the calls", flush=True)
            assert error(chi, expected) < 1e-10
