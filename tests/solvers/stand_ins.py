"""Stand-ins for known programs. Each couples, steps and prints as the source of its program does.

All hold one electron that moves along y with friction, in the potential y²/2 + CUBIC·y³/3. They
know its position and momentum, and nothing of nrf's signs. The sources are those that
`nrf/solvers/outside/layouts.py` and `presets.py` name.
"""

import re

import numpy as np

FRICTION, CUBIC, VOLUME = 1.6, 0.7, 270.0
C = 137.035999
FS, ANGSTROM, HARTREE = 41.341373, 1.8897261, 27.211386


def evolve(dt, shifts=0.0, forces=0.0):
    """Return y and p at the start and after each step, under (p + shift)²/2 − force·y.

    The shift and the force are constant within a step.
    """

    def rates(state, shift, force):
        y, velocity = state.real, state.imag + shift
        return complex(velocity, force - y - CUBIC * y * y - FRICTION * velocity)

    states = [0j]
    for drive in np.transpose(np.broadcast_arrays(shifts, forces)).tolist():
        state = states[-1]
        k1 = rates(state, *drive)
        k2 = rates(state + dt / 2 * k1, *drive)
        k3 = rates(state + dt / 2 * k2, *drive)
        k4 = rates(state + dt * k3, *drive)
        states.append(state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return np.real(states), np.imag(states)


def midpoints(values):
    return (values[1:] + values[:-1]) / 2


def along_y(values):
    return np.outer(values, [0, 1, 0])


def octopus(job, ev_angstrom=False):
    """Electrons couple as p + A/c. `total_current` has their velocity, over the whole cell."""
    t, a = np.loadtxt(job / "octopus_y.dat", unpack=True)
    _, p = evolve(t[1], shifts=midpoints(a) / C)
    current = along_y(p + a / C)
    (job / "exec").mkdir()
    (job / "exec/parser.log").write_text(f"TDMaxSteps = 9\nUnitsOutput = {int(ev_angstrom)}\n")
    if ev_angstrom:
        t = t / HARTREE
        current = current * HARTREE / ANGSTROM
    (job / "td.general").mkdir()
    table = np.column_stack(
        [np.arange(len(t)), t, current, abs(current), current / 4, current * 0.75]
    )
    np.savetxt(job / "td.general/total_current", table, "%20.12e", header="Iter t I(1) I(2) I(3)")


def _write_salmon(job, t, a, e, observed, in_fs=False):
    """Write `_rt.data`, from the first step on."""
    units = {
        "Time": ("fs", FS),
        "Ac": ("fs*V/Angstrom", FS / HARTREE / ANGSTROM),
        "E": ("V/Angstrom", 1 / HARTREE / ANGSTROM),
        "Jm": ("1/fs*Angstrom^2", 1 / FS / ANGSTROM**2),
        "ddm": ("Angstrom", ANGSTROM),
        "dm": ("Angstrom", ANGSTROM),
    }
    groups = {"Time": t, "Ac_ext": a, "E_ext": e, "Ac_tot": a, "E_tot": e} | observed
    titles, columns = [], []
    for name, values in groups.items():
        unit, size = units[name.split("_")[0]] if in_fs else ("a.u.", 1.0)
        if name == "Time":
            titles.append(f"Time[{unit}]")
            columns.append(values / size)
        else:
            titles += [f"{name}_{letter}[{unit}]" for letter in "xyz"]
            columns.append(along_y(values / size))
    numbered = " ".join(f"{number}:{title}" for number, title in enumerate(titles, 1))
    np.savetxt(
        job / "H2_rt.data",
        np.column_stack(columns)[1:],
        ["%16.8f"] + ["%23.15E"] * (len(titles) - 1),
        header=f"Real time calculation: \n{numbered}",
    )


def _salmon_field(job):
    """Return t, `Ac_ext`, and `E_ext`, which is a forward difference."""
    t, _, a, _ = np.loadtxt(job / "salmon.dat", unpack=True)
    return t, a, -np.diff(a, append=0.0) / t[1]


def salmon_crystal(job, polarised=False, in_fs=False):
    """Electrons couple as p + Ac. `Jm` is the density of their velocity."""
    t, a, e = _salmon_field(job)
    _, p = evolve(t[1], shifts=midpoints(a))
    current = (p + a) / VOLUME
    spins = {"Jm_u": current / 4, "Jm_d": current * 0.75}
    _write_salmon(job, t, a, e, spins if polarised else {"Jm": current}, in_fs)


def salmon_molecule(job, in_fs=False):
    """Step number n has the potential E_ext(n)·r. `ddm_e` is minus the electrons' position."""
    t, a, e = _salmon_field(job)
    y, _ = evolve(t[1], forces=-e[1:])
    _write_salmon(job, t, a, e, {"ddm_e": -y, "dm": 0.3 - y}, in_fs)


def elk(job):
    """Electrons couple as p − A/c. The row of a time is written after the step from that time."""
    _, t, _, a, _ = np.loadtxt(job / "AFIELDT.OUT", skiprows=1, unpack=True)
    _, p = evolve(t[1], shifts=-a[:-1] / C)
    current = along_y(p[1:] - a[:-1] / C)
    np.savetxt(job / "JTOT_TD.OUT", np.column_stack([t[:-1], current]), "%18.9E")
    (job / "LATTICE.OUT").write_text(f"Unit cell volume :    {VOLUME}    \n")
    (job / "INFO.OUT").write_text("Total electronic charge :    4.000000000    \n")
    (job / "CHGSTAT.OUT").write_text("\nTotal static charge     :   2.5   3.0   3.5    \n")


def gpaw(job):
    """Electrons have the potential E·r, averaged over both ends of a step."""
    t, e = np.loadtxt(job / "field.dat", unpack=True)
    y, _ = evolve(t[1], forces=-midpoints(e))
    header = "DipoleMomentWriter[version=1](center=False, density='comp')\n"
    header += "time norm dmx dmy dmz\nStart; Time = 0.00000000"
    table = np.column_stack([t, 0 * t, along_y(0.3 - y)])
    np.savetxt(job / "dm.dat", table, ["%20.8f", "%20.8e"] + ["%22.12e"] * 3, header=header)


def nwchem(job, open_shell=False):
    """As GPAW, in analytic pulses. An open shell has a line for each spin, before the total."""
    block = (job / "pulses.nw").read_text()

    def values(key):
        return np.array(re.findall(rf"\b{key} (\S+)", block), float)

    t = np.arange(0, values("tmax")[0], values("dt")[0])[:-1, None]
    envelope = np.exp(-((t - values("center")) ** 2) / (2 * values("width") ** 2))
    e = (values("max") * envelope * np.sin(values("frequency") * t + values("phase"))).sum(1)
    y, _ = evolve(t[1, 0], forces=-midpoints(e))
    shares = {" (alpha spin)": 0.25, " (beta spin)": 0.75, " (total spin)": 1.0}
    lines = [
        f"<rt_tddft>: {time:.5f} 0.0 {0.3 - share * position:.12E} 0.0 "
        f"# Dipole moment [system]{spin}\n<rt_tddft>: {time:.5f} 1.0 # Etot\n"
        for time, position in zip(t[:, 0], y, strict=True)
        for spin, share in (shares if open_shell else {"": 1.0}).items()
    ]
    (job / "stdout.txt").write_text("".join(lines))
