"""[parameters] and [scan]."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import xarray
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import nrf
from nrf.computations import compute as pipeline
from nrf.core.section import plain_data
from nrf.spec.parse import parse
from tests.helpers import cli, error, make_spec, span
from tests.molecules import MODE, site, three_pulses

OMEGA = [0.4, 0.9, 1.3]
MODEL = {"kind": "oscillator", "omega0": "w", "gamma": "0.25 * w"}


def scan_spec(model=MODEL, omega=OMEGA, **scan):
    keys = {name.replace("__", "."): values for name, values in scan.items()}
    return make_spec(model, omega) | {"parameters": {"w": 1.0}, "scan": keys}


def written(spec, name="scan.toml"):
    Path(name).write_text(tomli_w.dumps(plain_data(spec)))
    return name


def lorentzian(w, gamma, omega=OMEGA):
    w, gamma = (np.asarray(each)[..., None] for each in (w, gamma))
    return 1 / (w**2 - np.square(omega) - 2j * gamma * np.asarray(omega))


@pytest.fixture
def computed(monkeypatch):
    """The names of the points that are begun afresh."""
    names = []
    admit = pipeline._admit

    def noting(computation, *arguments):
        names.extend([computation.folder.path.name] * (not computation.folder.exists()))
        admit(computation, *arguments)

    monkeypatch.setattr(pipeline, "_admit", noting)
    return names


@given(st.floats(0.1, 9), st.floats(0.1, 9), st.sampled_from(["", "-", "+", "−"]))
def test_a_parameter_is_looked_up(value, factor, sign):
    model = {"kind": "oscillator", "gamma": "J_1", "a": f" {sign}{factor!r} * J_1", "b": "-J_1"}
    found = parse(make_spec(model, 1.0) | {"parameters": {"J_1": value}}).model
    assert (found.gamma, abs(found.a), found.b) == (value, factor * value, -value)
    assert (found.a < 0) == (sign in ("-", "−"))


def test_a_name_stays_text_where_a_key_holds_text():
    term = {"strength": ["B", "-B"], "operators": "B", "orbitals": [0], "conjugate": True}
    model = {"kind": "many-body", "lattice": [[1.0]], "orbitals": [[0.0]], "species": "phonon-2"}
    model |= {"terms": [term], "couplings": {"x": [term]}}
    (found,) = parse(
        make_spec(model, 1.0, solver__cells=1) | {"parameters": {"B": 0.3}}
    ).model.terms
    assert (found.operators, found.strength) == ("B", (0.3, -0.3))


def test_a_scan_equals_its_single_runs_and_its_closed_form():
    name = written(scan_spec(w=[0.8, 1.0, 1.2], model__a=[0.0, 0.5]))
    assert cli("plan", name).out.startswith("6 points")
    assert "6 of 6 points" in cli("run", name, "--workers", 1).out
    assert "(xx; w: 3, model.a: 2, omega1: 3)" in cli("assemble", name).out
    with xarray.open_dataset("runs/scan/chi.h5", engine="h5netcdf") as data:
        assert data.chi.dims == ("component", "w", "model.a", "omega1")
        stored = data.chi.values
        assert data.point_error.dims == ("w", "model.a")
    found = nrf.load(name)
    assert found.to_xarray().dims == ("component", "w", "model.a", "omega1")
    assert np.array_equal(stored, found.chi)
    w = found.axes["w"]
    assert error(found.chi[0, :, 0], lorentzian(w, w / 4)) < 1.5 * found.estimated_error < 2e-3
    single = make_spec(MODEL | {"omega0": 1.2, "gamma": 0.3, "a": 0.5}, OMEGA)
    alone = nrf.assemble(nrf.run(single, out="single", workers=1))
    assert np.array_equal(alone.chi, found.at({"w": 1.2, "model.a": 0.5}).chi)
    assert found.errors[2, 1] == alone.estimated_error
    checked = cli("check", name, "--workers", 1)
    assert checked.code == 0 and "the worst point is w = " in checked.out


def test_a_killed_scan_resumes_and_shards_give_the_same(monkeypatch, computed):
    spec = scan_spec(w=span(0.8, 1.2, 5))
    whole = nrf.formula(spec, out="whole", workers=1)
    settled = pipeline._settled

    def killed_at_the_third(computation, given):
        if given.model.omega0 == 1.0:
            raise KeyboardInterrupt
        return settled(computation, given)

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "_settled", killed_at_the_third)
        with pytest.raises(KeyboardInterrupt):
            nrf.formula(written(spec), workers=1)
    assert "2 of 5 points done" in (said := cli("status").out) and "nrf formula scan.toml" in said
    partial = nrf.load("runs/scan")
    assert np.isnan(partial.chi[0, 2:]).all() and "has not run" in partial.warnings[0]
    computed.clear()
    assert np.array_equal(nrf.formula("scan.toml", workers=1).chi, whole.chi)
    assert computed == ["w=1.1", "w=1.2"]
    done = [nrf.formula(spec, out="shards", shard=(i, 3), workers=1).done for i in (3, 1, 2)]
    assert done == [1, 2, 2]
    assert np.array_equal(nrf.assemble("shards").chi, whole.chi)


def test_a_scan_grows_without_repeating_a_point(computed):
    nrf.formula(scan_spec(w=[0.3, 0.9]), out="run", workers=1)
    computed.clear()
    found = nrf.formula(scan_spec(w=span(0.1, 0.9, 5)), out="run", workers=1)
    assert computed == ["w=0.1", "w=0.5", "w=0.7"]
    assert error(found.chi[0], lorentzian(found.axes["w"], found.axes["w"] / 4)) < 1e-12


def test_a_point_that_is_refused_is_marked_and_loses_no_other():
    name = written(scan_spec(model__gamma=[-1.0, 0.1, 0.0, 0.2], model=MODEL | {"gamma": 1}))
    ran = cli("run", name, "--workers", 1)
    assert ran.code == 1 and "2 of 4 points failed" in ran.err
    assert "model.gamma = -1" in cli("status").out
    found = nrf.assemble(name)
    assert list(found.failures) == ["model.gamma = -1", "model.gamma = 0"]
    assert np.isnan(found.chi[0, ::2]).all() and len(found.warnings) == 2
    assert error(found.chi[0, 1::2], lorentzian(1.0, [0.1, 0.2])) < 1e-3
    assert cli("assemble", "--strict").code == 1 and cli("plot").code == 0
    assert not nrf.check(name, workers=1).passed


def test_a_scan_never_mixes_two_specs_nor_replaces_a_run():
    first = nrf.formula(written(scan_spec(w=[1.0, 2.0])), workers=1)
    other = written(scan_spec(MODEL | {"gamma": "w"}, w=[3.0, 2.0]))
    for call in (nrf.formula, nrf.plot):
        with pytest.raises(nrf.SpecError, match=r"another spec|not the spec"):
            call(other)
    assert np.array_equal(nrf.load("runs/scan").chi, first.chi)
    single = make_spec({"kind": "oscillator", "gamma": 0.1}, OMEGA)
    with pytest.raises(nrf.SpecError, match="holds a scan"):
        nrf.formula(single, out="runs/scan", overwrite=True)
    nrf.formula(single, out="single")
    with pytest.raises(nrf.SpecError, match="no scan"):
        nrf.formula(other, out="single", overwrite=True)
    found = nrf.formula(other, overwrite=True, workers=1)
    assert error(found.chi[0], lorentzian([3.0, 2.0], [3.0, 2.0])) < 1e-12


def test_a_new_value_of_a_changed_spec_leaves_the_old_points_out():
    nrf.formula(scan_spec(w=[1.0]), out="run", workers=1)
    changed = MODEL | {"gamma": "w"}
    nrf.formula(scan_spec(changed, w=[2.0]), out="run", workers=1)
    found = nrf.formula(scan_spec(changed, w=[2.0, 1.0]), out="run", workers=1)
    assert "another spec" in found.failures["w = 1"]


def test_the_table_has_a_column_for_each_axis():
    model = {"kind": "rice-mele", "hy": "w", "hz": 0.1}
    spec = scan_spec(model, w=[0.4, 0.5], solver__nk=[[40], [60]])
    spec["response"]["eta"] = 0.3
    found = nrf.formula(spec, out="run", workers=1)
    assert found.axes["solver.nk"] == ("[40]", "[60]")
    nrf.export("run", csv="a.csv", quantity="conductivity", error_bars=True)
    rows = list(csv.DictReader(x for x in Path("a.csv").read_text().splitlines() if x[0] != "#"))
    assert list(rows[0]) == ["w", "solver.nk", "component", "omega1", "re", "im", "error"]
    values = [complex(float(row["re"]), float(row["im"])) for row in rows]
    assert values == found.convert("conductivity").chi.ravel().tolist()


def test_2d_spectra_against_a_temperature_in_kelvin():
    spec = three_pulses(site(MODE), span(11800, 12200, 5), [0, "50 fs"], tolerance=0.05)
    scan = {"model.temperature": span("100 K", "300 K", 2)}
    run = nrf.run(spec | {"scan": scan}, out="scan", workers=1, converge=False)
    found = nrf.spectra(run, format=None, csv="a.csv")
    spec["model"]["temperature"] = "300 K"
    alone = nrf.spectra(nrf.run(spec, out="one", workers=1, converge=False), format=None)
    assert np.array_equal(found.absorptive[:, 1], alone.absorptive)
    with xarray.open_dataset("scan/spectra.h5", engine="h5netcdf") as data:
        assert data.absorptive.dims[:3] == ("component", "model.temperature", "waiting")
        assert data["model.temperature"].values.tolist() == [100, 300]
    assert "\nmodel.temperature,component,dataset," in Path("a.csv").read_text()
    linear = nrf.formula(spec | {"scan": scan}, linear=True, workers=1)
    assert linear.chi.shape == (1, 2, 5)


def test_the_figures_of_a_scan():
    spec = scan_spec(omega=span(0, 2, 21), w=span(0.6, 1.4, 9), model__a=[0.0, 0.1])
    found = nrf.formula(spec, out="run", workers=1)
    names = [path.stem for path in nrf.plot("run")]
    assert names == ["scan-cuts-xx-w", "scan-map-xx-w", "scan-cuts-xx-a"]
    family = found.plot(Figure().add_subplot(), part="imag", at={"model.a": 0.1})
    assert np.array_equal([line.get_ydata() for line in family.lines], found.chi[0, :, 1].imag)
    assert len({line.get_color() for line in family.lines}) == 9
    assert family.figure.axes[1].get_ylabel() == "w"
    few = found.plot(Figure().add_subplot(), at={"w": 1.0})
    assert [text.get_text() for text in few.get_legend().get_texts()] == ["0", "0.1"]
    against = found.plot(Figure().add_subplot(), at={"omega1": 0.5, "model.a": 0}, color="red")
    (line,) = against.lines
    assert np.array_equal(line.get_xydata().T, [found.axes["w"], found.chi[0, :, 0, 5].real])
    assert (line.get_color(), against.get_xlabel()) == ("red", "w")


def test_labelled_cuts_can_be_told_apart_and_a_result_shows_itself():
    panel = Figure().add_subplot()
    for gamma in (0.1, 0.2):
        found = nrf.response(nrf.models.Oscillator(gamma=gamma), OMEGA)
        found.plot(panel, part="imag", label=f"γ = {gamma}", lw=3)
    one, other = (line for line in panel.lines if line.get_label().startswith("γ"))
    assert one.get_color() != other.get_color() and other.get_linewidth() == 3
    assert np.array_equal(other.get_ydata(), found.chi[0].imag)
    found.warnings = ("<b> is text",)
    shown = found._repr_html_()
    assert "3 values from 0.4 to 1.3" in shown and "&lt;b&gt; is text" in shown


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scan": {}}, "empty"),
        ({"scan": {"J": [1, 2]}}, r"\[parameters\] has no J"),
        ({"scan": {"w": []}}, "one or more"),
        ({"scan": {"w": [1.0, 1]}}, "each once"),
        ({"scan": {"w": [float("nan")]}}, "finite"),
        ({"scan": {"w": {"start": 0, "stop": 1}}}, "scan.w"),
        ({"scan": {"w": span(1, 2, 10**9)}}, "limit is 10,000"),
        ({"scan": {"w": span(1, 2, 101), "model.a": list(range(100))}}, "10,100 points"),
        ({"scan": {"response.omega1": [1, 2]}}, "same axes"),
        ({"scan": {"model.gama": [1, 2]}}, "Did you mean model.gamma"),
        ({"parameters": {"w": 1, "omega1": 1}, "scan": {"omega1": [1]}}, "Rename"),
        ({"parameters": {"w": 1, "v": 2}}, r"nothing in \[model\] uses it"),
        ({"parameters": {"w": 1, "v": "2"}}, "one real number"),
        ({"model": MODEL | {"a": "W"}}, "has no W"),
        ({"model": MODEL | {"a": "w + 1"}}, "evaluates no formula"),
        ({"model": MODEL | {"a": "__import__('os').mkdir('made') * w"}}, "evaluates no formula"),
    ],
)
def test_what_is_refused(changes, words):
    with pytest.raises(nrf.SpecError, match=words):
        nrf.formula(scan_spec(w=[1.0, 2.0]) | changes, out="run", workers=1)
    assert not list(Path().iterdir())


@pytest.mark.medium
def test_the_nonlinear_hall_effect_is_the_berry_curvature_dipole():
    found = nrf.formula(nrf.init("nonlinear-hall"), overrides={"scan.mu": [0.4, 0.7]}, workers=1)
    vectors = np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]])
    bonds = (np.array([-1, 2]) / 3 + [[0, 0], [0, -1], [1, -1]]) @ vectors
    k = np.indices((300, 300)).reshape(2, -1).T / 300 @ (2 * np.pi * np.linalg.inv(vectors).T)
    waves = np.exp(1j * k @ bonds.T) * [-1.5, -1, -1]
    h, (h_x, h_y) = waves.sum(axis=1), (1j * waves @ bonds).T
    energy = np.sqrt(np.abs(h) ** 2 + 0.3**2)
    curvature = 0.3 * (h_x.conj() * h_y).imag / (2 * energy**3)
    velocity = (h.conj() * h_x).real / energy
    edge = 1 / (4 * 0.05 * np.cosh((energy - np.array([[0.4], [0.7]])) / 0.1) ** 2)
    dipole = (edge * velocity * curvature).mean(axis=1) / np.linalg.det(vectors)
    conductivity = found.convert("conductivity").chi[0, :, 0]
    assert error(np.abs(conductivity), np.abs(dipole) / 0.02) < 5e-3


@pytest.mark.slow
def test_a_scan_on_a_dask_cluster_gives_the_same():
    distributed = pytest.importorskip("distributed")
    spec = scan_spec(w=[0.8, 1.2])
    alone = nrf.assemble(nrf.run(spec, out="alone", workers=1))
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        spread = nrf.assemble(nrf.run(spec, out="spread", dask=cluster.scheduler_address))
    assert np.array_equal(spread.chi, alone.chi)


def test_what_is_set_is_recorded_and_what_would_be_ignored_is_refused():
    name = written(scan_spec(w=[1.0, 2.0]))
    nrf.formula(name, overrides={"model.a": 0.5}, workers=1)
    found = nrf.load("runs/scan")
    assert found.overrides == ("model.a = 0.5",)
    assert "--set: model.a = 0.5" in nrf.export(found, csv="a.csv").read_text()
    assert "the scan gives this" in cli("formula", name, "--set", "parameters.w=3").err
    assert "leaves one point" in cli("plot", "--at", "w=1").err
    with pytest.raises(nrf.SpecError, match="only from 1 to 2"):
        found.at({"w": 55})
    assert cli("formula", name, "--set", "scan.w=[-1, 1]", "--out", "other").code == 1
