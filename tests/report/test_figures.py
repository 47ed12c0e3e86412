from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import nrf
from nrf.pipeline import plot
from nrf.protocols.grid import Grid
from nrf.report import cuts
from nrf.report.spectra_figures import spectra_figures
from tests.helpers import OSCILLATOR, cli, compute, make_spec, span

AXIS = span(-1, 1, 5)


@pytest.fixture
def drawn(monkeypatch):
    """The figures that `plot` saves, by file stem."""
    figures, original = {}, plot._figures

    def recording(*arguments, **options):
        for stem, figure in original(*arguments, **options):
            figures[stem] = figure
            yield stem, figure

    monkeypatch.setattr(plot, "_figures", recording)
    return figures


@pytest.mark.medium
def test_a_map_shows_chi_the_right_way_round_on_a_centred_scale(drawn):
    result = compute(make_spec(OSCILLATOR, [0.9, -0.3, 0.2], AXIS), r"$\bad{ & name$")
    nrf.compare_perturbative(r"$\bad{ & name$")
    paths = nrf.plot(r"$\bad{ & name$")
    assert {"map-xxx", "error-xxx", "traces", "variations"} <= {path.stem for path in paths}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)
    panel = drawn["map-xxx"].axes[0]
    (mesh,) = panel.collections
    assert np.array_equal(mesh.get_array(), result.chi[0, [1, 2, 0]].real.T)
    assert mesh.norm.vmin == -mesh.norm.vmax
    assert ("1" in panel.get_xlabel(), "2" in panel.get_ylabel()) == (True, True)
    assert "error not measured (nrf check: " in drawn["map-xxx"].get_suptitle()


@pytest.mark.medium
def test_cuts_follow_their_lines_and_show_the_estimate(drawn):
    result = compute(make_spec(OSCILLATOR, AXIS, AXIS), "run")
    nrf.check("run", lines=1)
    nrf.plot("run", kinds=["cuts"])
    assert cli("plot", "run", "--line", "w, 0.5 - w", "--format", "pdf").code == 0
    assert Path("run/figures/cut-xxx-line.pdf").read_bytes().startswith(b"%PDF")
    chi = result.chi[0].real
    expected = {"harmonic": np.diag(chi), "rectification": np.diag(chi[:, ::-1])}
    for name, values in (expected | {"line": np.diag(chi[:, ::-1], -1)}).items():
        assert np.array_equal(drawn[f"cut-xxx-{name}"].axes[0].lines[0].get_ydata(), values)
    assert "estimated error" in drawn["cut-xxx-line"].get_suptitle()


@pytest.mark.slow
def test_a_cube_is_sliced(drawn):
    result = compute(make_spec(OSCILLATOR, [0.2, 0.7], [0.3, 1.1], AXIS), "run")
    assert len(nrf.plot("run", kinds=["maps"])) == 3
    assert cli("plot", "run", "--kind", "maps", "--at", "omega1=0.21").out.count("wrote") == 1
    (mesh,) = drawn["map-xxxx-omega2-omega3"].axes[1].collections
    assert np.array_equal(mesh.get_array(), result.chi[0, 0].imag.T)


def test_the_variations_of_two_rungs_coincide_once_scaled(drawn):
    compute(make_spec(OSCILLATOR, 0.5, 0.4, pulse__f0=[1e-5, 1e-4, 1e-3]), "run")
    nrf.plot("run", kinds=["variations"])
    strong, weak = (line.get_ydata() for line in drawn["variations"].axes[1].lines)
    assert 0 < np.abs(strong - weak).max() < 1e-2 * strong.max()


@pytest.mark.medium
@pytest.mark.parametrize("axes", [(0.5,), (AXIS,), (AXIS, "omega1")])
def test_points_and_lines_have_figures_too(axes):
    compute(make_spec(OSCILLATOR, *axes), "run")
    stems = [path.stem for path in nrf.plot("run", kinds=["cuts", "error"])]
    assert [stem.split("-")[0] for stem in stems] == ["cut", "error"]


def test_bad_options_are_refused():
    compute(make_spec(OSCILLATOR, AXIS, AXIS), "run")
    for option in ("--line=w", "--line=w,w*w", "--line=w,0.123", "--at=omega9=1", "--at=omega1"):
        assert cli("plot", "run", option).code == 2, option
    assert "Did you mean maps?" in cli("plot", "run", "--kind", "map").err


def test_a_line_respects_tied_axes():
    grid = Grid.of([(0.0, 0.5, 1.0), "-omega1", (0.0, 1.0, 2.0)])
    assert cuts.cut_along(grid, "", "w, -w, 2*w").w.tolist() == [0.0, 0.5, 1.0]
    assert cuts.cut_along(grid, "", "w, w, 2w").w.tolist() == [0.0]


@pytest.mark.parametrize(
    ("keys", "map_labels", "cut_label"),
    [
        ({}, ("", ""), ""),
        ({"eta": 0.25}, (", at ω + 0.25i", ", at ω + 0.25i"), ", at ω + 0.25i"),
        (
            {"window": {"kind": "exponential", "rate": 0.2}},
            ("", ", at ω + 0.2i"),
            r", at $\omega_{2}$ + 0.2i",
        ),
    ],
)
def test_an_axis_says_when_values_are_taken_above_it(keys, map_labels, cut_label):
    model, omega = nrf.models.Oscillator(gamma=0.5, a=0.3), [0.0, 0.5, 1.0]
    result = nrf.response(model, omega, omega, converge=False, **keys)
    whole, cut = Figure().subplots(1, 2)
    result.plot(whole)
    result.plot(cut, line="w, w")
    assert whole.get_xlabel() == r"$\omega_{1}$" + map_labels[0]
    assert whole.get_ylabel() == r"$\omega_{2}$" + map_labels[1]
    assert cut.get_xlabel() == "ω" + cut_label


def test_the_axes_of_2d_spectra_say_so_too():
    spec = make_spec(OSCILLATOR, [0.5, 1.0], [0.5, 1.0], response__protocol="two-pulse")
    run = nrf.run(spec, out="run", overrides={"response.eta": 0.5}, converge=False)
    ((_, figure),) = spectra_figures(nrf.spectra(run, format=None), [[False]], "")
    assert r"$\omega_t$, at ω + 0.5i" in [panel.get_xlabel() for panel in figure.axes]
