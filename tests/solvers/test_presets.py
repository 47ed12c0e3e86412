"""The sign, the volume and the timing of each preset, against an anharmonic oscillator."""

import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import nrf
from tests.helpers import compute, error, make_spec
from tests.solvers import stand_ins
from tests.solvers.stand_ins import CUBIC, FRICTION, VOLUME
from tests.solvers.test_own_programs import EXAMPLES, jobs_of

OMEGAS = [0.6, 1.1]
PROGRAMS = {
    # The preset, the field, the observable, and by what the trace of one electron is divided.
    stand_ins.octopus: ("octopus", "A", "current", 1.0),
    stand_ins.salmon_crystal: ("salmon", "A", "current", VOLUME),
    stand_ins.salmon_molecule: ("salmon", "A", "dipole", 1.0),
    stand_ins.elk: ("elk", "A", "current", VOLUME),
    stand_ins.gpaw: ("gpaw", "E", "dipole", 1.0),
    stand_ins.nwchem: ("nwchem", "E", "dipole", 1.0),
}
every_program = pytest.mark.parametrize("program", PROGRAMS)


def spec_of(program, *omegas, units=True, **changes):
    preset, field, observable, _ = PROGRAMS[program]
    model = {"kind": "custom", "decay_rate": FRICTION / 2, "fields": "y", "observables": "y"}
    if units:
        model |= {"unit_system": "atomic", "field_kind": field, "observable_kind": observable}
    solver = {"kind": "files", "trace": {"format": preset}, "dt": 0.05}
    settings = {"pulse__f0": 0.02, "pulse__tau_f": 0.4, "time__step": 0.2, "time__stop": 22.0}
    return make_spec(model, *(omegas or [OMEGAS]), solver=solver, **settings | changes)


def collected(spec, program, out="run"):
    for job in jobs_of(spec, out):
        program(job)
    return compute(spec, out)


def exact(program, *omegas):
    """Return χ of a charge −1 with ÿ + FRICTION·ẏ + y + CUBIC·y² = −E."""
    _, field, observable, volume = PROGRAMS[program]
    omegas = np.array(omegas)
    total = omegas.sum(axis=0)

    def polarisability(omega):
        return 1 / (1 - omega**2 - 1j * FRICTION * omega)

    chi = polarisability(total)
    if len(omegas) == 2:
        chi = 2 * CUBIC * chi * polarisability(omegas).prod(axis=0)
    if field == "A":
        chi = chi * (1j * omegas).prod(axis=0)
    if observable == "current":
        chi = chi * -1j * total
    return chi / volume


@every_program
def test_the_linear_response_is_right_to_second_order_in_the_step(program):
    coarse, fine = (
        error(
            collected(spec_of(program, solver__dt=dt), program, f"run{dt}").chi,
            exact(program, OMEGAS),
        )
        for dt in (0.2, 0.1)
    )
    assert fine < 4e-3
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@every_program
def test_the_second_order_has_the_sign_of_an_electron(program):
    spec = spec_of(program, 0.6, 0.9, pulse__epsilon=1.0, pulse__f0=0.003)
    assert error(collected(spec, program).chi, exact(program, 0.6, 0.9)) < 1e-2


@pytest.mark.parametrize(
    ("program", "options"),
    [
        (stand_ins.octopus, {"ev_angstrom": True}),
        (stand_ins.salmon_crystal, {"polarised": True}),
        (stand_ins.salmon_crystal, {"in_fs": True}),
        (stand_ins.salmon_molecule, {"in_fs": True}),
        (stand_ins.nwchem, {"open_shell": True}),
    ],
)
def test_spins_are_summed_and_units_converted(program, options):
    result = collected(spec_of(program), partial(program, **options))
    assert error(result.chi, exact(program, OMEGAS)) < 1e-3
    assert not result.warnings


@pytest.mark.parametrize(
    ("program", "columns"), [(stand_ins.elk, 3), (stand_ins.salmon_molecule, "dm_y")]
)
def test_a_column_that_is_chosen_has_the_same_sign_and_timing(program, columns):
    spec = spec_of(program)
    spec["solver"]["trace"] |= {"columns": columns, "scale": 2}
    assert error(collected(spec, program).chi, 2 * exact(program, OMEGAS)) < 1e-3


def test_the_nwchem_preset_takes_gaussian_pulses_only():
    with pytest.raises(nrf.SpecError, match="only Gaussian"):
        nrf.plan(spec_of(stand_ins.nwchem, 0.6, 0.9, pulse__epsilon=1.0, pulse__envelope="plateau"))


def edited(program, old, new):
    def run(job):
        program(job)
        path = job / "H2_rt.data"
        path.write_text(path.read_text().replace(old, new))

    return run


@pytest.mark.parametrize(
    ("program", "words"),
    [
        (stand_ins.salmon_molecule, "holds a dipole"),
        (edited(stand_ins.salmon_crystal, "a.u.", "ps"), "is in 'ps'"),
        (edited(stand_ins.salmon_crystal, "Time[a.u.]", "Time[fs]"), "not the one that nrf wrote"),
        (edited(stand_ins.salmon_crystal, "Jm_", "P_"), "names no column Jm_x"),
    ],
)
def test_a_salmon_file_of_another_kind_is_refused(program, words):
    with pytest.raises(nrf.RunError, match=words):
        collected(spec_of(stand_ins.salmon_crystal), program)


def test_a_dipole_that_the_model_does_not_expect_is_warned_of():
    program = stand_ins.salmon_molecule
    assert "holds a dipole" in collected(spec_of(program, units=False), program).warnings[0]


def test_a_scale_that_would_turn_a_dipole_round_is_refused():
    spec = spec_of(stand_ins.salmon_molecule)
    spec["solver"]["trace"]["scale"] = -1
    with pytest.raises(nrf.RunError, match="Remove the minus"):
        collected(spec, stand_ins.salmon_molecule)


def elk_with_no_charges(job):
    stand_ins.elk(job)
    (job / "CHGSTAT.OUT").unlink()


def test_elk_without_its_charges_is_read_unshifted_and_says_so():
    result = collected(spec_of(stand_ins.elk), elk_with_no_charges)
    assert 1e-2 < error(result.chi, exact(stand_ins.elk, OMEGAS)) < 5e-2
    assert "CHGSTAT.OUT" in result.warnings[0]


def test_elk_jobs_with_and_without_their_charges_are_not_mixed():
    spec = spec_of(stand_ins.elk)
    first, second = jobs_of(spec)
    stand_ins.elk(first)
    elk_with_no_charges(second)
    with pytest.raises(nrf.RunError, match=rf"{second.name}.*other jobs have"):
        compute(spec, "run")


@pytest.mark.parametrize(("dimension", "size"), [(3, VOLUME), (2, 30.0), (1, 5.0)])
def test_a_conversion_of_octopus_asks_for_the_volume_and_divides_by_it(dimension, size):
    from scipy.constants import epsilon_0, value

    spec = spec_of(stand_ins.octopus, model__dimension=dimension)
    result = collected(spec, stand_ins.octopus)
    for units in ("natural", "si"):
        with pytest.raises(nrf.SpecError, match=r"solver\.volume is missing"):
            result.convert("susceptibility", units)
    traces = sorted(Path("run/traces").iterdir())
    nrf.run(spec, out="run", overrides={"solver.volume": size}, converge=False)
    assert sorted(Path("run/traces").iterdir()) == traces
    assert np.array_equal(nrf.load("run").convert("chi").chi, result.chi)

    polarisability = exact(stand_ins.gpaw, OMEGAS) * value("atomic unit of electric polarizability")
    right = polarisability / epsilon_0 / (size * value("Bohr radius") ** dimension)
    assert error(nrf.load("run").convert("susceptibility", "si").chi, right) < 1e-3

    spec["solver"]["trace"]["scale"] = 1 / size
    scaled = collected(spec, stand_ins.octopus, "scaled")
    assert error(scaled.convert("susceptibility", "si").chi, right) < 1e-3


def as_of_release(version, keep_jobs):
    for path in Path("run").glob("spec*.toml"):
        path.write_text(path.read_text().replace(nrf.__version__, version))
    if not keep_jobs:
        shutil.rmtree("run/jobs")


@pytest.mark.parametrize(
    ("program", "units", "version", "keep_jobs", "fault"),
    [
        (stand_ins.elk, True, "0.2.0", True, "half a step early"),
        (stand_ins.salmon_molecule, True, "0.2.0", False, "molecule with the wrong sign"),
        (stand_ins.salmon_molecule, False, "0.2.0", False, "molecule with the wrong sign"),
        (stand_ins.salmon_molecule, False, "0.1.0", True, "molecule with the wrong sign"),
        (stand_ins.salmon_crystal, False, "0.1.0", False, "if it is that of a molecule"),
        (stand_ins.salmon_crystal, False, "0.1.0", True, None),
        (stand_ins.salmon_crystal, False, "0.2.0", False, None),
        (stand_ins.octopus, True, "0.2.0", True, None),
    ],
)
def test_a_run_that_was_misread_says_so_and_is_not_extended(
    program, units, version, keep_jobs, fault
):
    spec = spec_of(program, units=units)
    collected(spec, program)
    as_of_release(version, keep_jobs)
    said = [each for each in nrf.assemble("run").warnings if "from release" in each]
    if fault:
        assert fault in said[0]
        with pytest.raises(nrf.SpecError, match="cannot be extended"):
            nrf.run(spec, out="run", converge=False)
    else:
        assert not said
    if not fault and version == "0.2.0":
        assert nrf.run(spec, out="run", converge=False).done == 2


def test_a_new_run_folder_reads_a_copy_of_old_outputs():
    spec = spec_of(stand_ins.elk)
    collected(spec, stand_ins.elk)
    shutil.copytree("run/jobs", "new/jobs")
    assert error(compute(spec, "new").chi, exact(stand_ins.elk, OMEGAS)) < 1e-3


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("elk-lapw"), reason="Elk is not installed")
def test_the_step_of_elk_itself_errs_little_once_the_shift_is_undone():
    """Read as it is printed, χ changes by about 1e-2 and then 5e-3 as the step is halved."""
    settings = {"time.step": 0.08, "pulse.tau_f": 0.25, "response.omega1": [0.0, 1.0]}
    settings |= {"time.start": -2.4, "time.stop": 5.6}
    runs = [
        nrf.run(
            EXAMPLES / "elk.toml",
            out=f"run{dt}",
            overrides=settings | {"solver.dt": dt},
            converge=False,
            workers=1,
        )
        for dt in (0.08, 0.04, 0.02)
    ]
    coarse, middle, fine = (nrf.assemble(run).chi for run in runs)
    print(f"χ changes by {error(coarse, middle):.1e} and then {error(middle, fine):.1e}")
    assert error(coarse, middle) < 3e-4
    assert error(middle, fine) < 2e-4


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nwchem"), reason="NWChem is not installed")
def test_nwchem_itself_gives_one_polarisability_with_closed_and_open_shells():
    """The static value, 3.13993, is that of Hartree–Fock in the same basis, by PySCF."""
    shutil.copy(EXAMPLES / "hf_molecule.toml", ".")
    text = (EXAMPLES / "hf_molecule.nw").read_text()
    linear = {"response.order": 1, "response.omega1": 0.0, "response.omega2": None}
    linear |= {
        "pulse.tau_g": None,
        "pulse.epsilon": None,
        "pulse.envelope": None,
        "time.start": -8.0,
    }
    for name, shell in (("closed", ""), ("open", "odft")):
        Path("hf_molecule.nw").write_text(re.sub("(?m)^dft$", f"dft\n  {shell}", text))
        run = nrf.run("hf_molecule.toml", out=name, overrides=linear, converge=False, workers=1)
        assert error(nrf.assemble(run).chi, 3.13993) < 1e-3
