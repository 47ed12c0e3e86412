"""One trace, written in many ways."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nrf.core.fields import Times
from nrf.core.numbers import number
from nrf.solvers.outside.resample import resample
from nrf.solvers.outside.table import TraceError, read_table

TIMES = Times(-100, 200, 0.41)
T = 0.041 * np.arange(3060)


def signal(t):
    return 1e-3 * np.sin(1.3 * t) * np.sin(0.02 * t) ** 6


def rows(form="{:.8f} {:.15e}", t=T):
    return [form.format(float(each), float(signal(each))) for each in t]


def text(lines, end="\n"):
    return (end.join(lines) + end).encode()


def read(data, name="trace.dat", columns=(1, 2), pattern=None, time_scale=1.0):
    Path(name).write_bytes(data)
    return resample(read_table(Path(name), columns, pattern), TIMES, time_scale, 1.0)


UNEVEN = T + 0.012 * np.sin(np.arange(len(T)) ** 2)
PLAIN = rows()
FORMS = {
    "plain": text(PLAIN),
    "comments": text(["# a", *PLAIN[:9], "   # b, c; d", "", "! e", *PLAIN[9:], "  # end"]),
    "trailing comments": text([f"{row} # step" for row in PLAIN]),
    "titles": text(["Run 7 of 2026", "time current", "-------", *PLAIN]),
    "tabs": text(rows("{:.8f}\t{:.15e}\t"), "\r\n"),
    "commas": text(["t,x", *rows("{:.8f},{:.15e}"), ","]),
    "commas and spaces": text(rows("{:.8f}, {:.15e}")),
    "quoted": text(['"t","x"', *(r.replace(".", ",") for r in rows('"{:.8f}"#"{:.15e}"'))]).replace(
        b"#", b","
    ),
    "semicolons": text(["t;x", *(row.replace(".", ",") for row in rows("{:.8f};{:.15e}"))]),
    "decimal commas and tabs": text([row.replace(".", ",") for row in rows("{:.8f}\t{:.15e}")]),
    "byte-order mark": b"\xef\xbb\xbf" + text(PLAIN),
    "utf-16": text(PLAIN).decode().encode("utf-16"),
    "fortran d": text([row.replace("e", "D") for row in PLAIN]),
    "touching": text([row.replace(" -", "-") for row in rows("{:.9E} {:.15E}")]),
    "shortest digits": text(rows("{!r} {!r}")),
    "no last line end": text(PLAIN)[:-1],
    "five digits": text(rows("{:.5g} {:.15e}")),
    "five digits, exponent": text(rows("{:.4E} {:.15e}")),
    "five digits, own grid": text(rows("{:.5g} {:.15e}", T * 1.0321)),
    "five decimals": text(rows("{:.5f} {:.15e}", T * np.pi / 3)),
    "first row at dt": text(PLAIN[1:]),
    "restart": text(["t x", *PLAIN[:900], "t x", *PLAIN[700:]]),
    "restart over bad rows": text([*PLAIN[:900], f"{T[900]:.8f} 5.0e+00", *PLAIN[899:]]),
    "own grid": text(rows(t=0.17 * np.arange(740))),
    "uneven": text(rows("{:.15e} {:.15e}", UNEVEN)),
    "a column of words": text([f"{row} ok" for row in PLAIN]),
    "more columns": text([f"{row} 7.0 8.0" for row in PLAIN]),
}


@pytest.mark.medium
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_trace(form):
    values = read(FORMS[form]).values[:, 0]
    assert np.abs(values - signal(0.41 * np.arange(301))).max() < 2e-8


def test_an_array_a_pattern_and_another_unit_of_time():
    expected = read(text(PLAIN)).values
    np.save("a.npy", np.column_stack([T, signal(T)]))
    assert np.allclose(read(Path("a.npy").read_bytes(), "b.npy").values, expected, atol=1e-16)
    log = [line for row in rows("J({:.8f}) = {:.15e}") for line in (row, "energy 1.0 2.0")]
    assert np.array_equal(read(text(log), pattern=r"J\((\S+)\) = (\S+)").values, expected)
    other = [f"{j} {t / 41.34:.12f} {signal(t):.15e}" for j, t in enumerate(T)]
    assert np.allclose(read(text(other), columns=(2, 3), time_scale=41.34).values, expected)


def changed(line, row):
    return text([*PLAIN[: line - 1], row, *PLAIN[line:]])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (changed(50, "2.009 ********"), ["line 50", "asterisks"]),
        (changed(50, "2.009********"), ["line 50", "asterisks"]),
        (changed(1, "****** 0.0"), ["line 1", "asterisks"]),
        (changed(70, "2.829 NaN"), ["line 70", "NaN"]),
        (changed(1, "n/a 0.0"), ["line 1", "not a number"]),
        (changed(9, "#DIV/0! 0.0"), ["line 9", "not a number"]),
        (changed(1, "0.0 -nan"), ["line 1", "NaN"]),
        (changed(70, "2.829 1.0e999"), ["line 70", "infinite"]),
        (changed(70, "SCF did not converge"), ["line 70", "not a number"]),
        (changed(70, "2.829 1.0 2.0"), ["line 70", "3 cells"]),
        (text(PLAIN)[:-2], ["line 3060", "cut short"]),
        (text(PLAIN)[:-12], ["line 3060", "cut short"]),
        (text(PLAIN)[:-25], ["line 3060", "cut short"]),
        (text(PLAIN[:2000]), ["line 2000", "ends early"]),
        (text(PLAIN[:500] + PLAIN[600:]), ["line 501", "gap"]),
        (text(PLAIN[100:]), ["line 1", "from t = 0"]),
        (text(rows(t=np.arange(-41, 140, 0.1))), ["line 1", "Count time from 0"]),
        (text(rows("{1:.15e}")), ["line 1", "column 2 is needed"]),
        (b"# nothing\n", ["no rows"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_bad_file_is_refused_with_its_line(data, words):
    with pytest.raises(TraceError) as refusal:
        read(data)
    assert [word for word in ["trace.dat", *words] if word not in str(refusal.value)] == []


def test_an_array_is_never_unpickled():
    np.save("a.npy", np.array([{}, {}], object), allow_pickle=True)
    with pytest.raises(TraceError, match="array of numbers"):
        read(Path("a.npy").read_bytes(), "b.npy")


@pytest.mark.parametrize(
    "form", ["{:.8f} {:.7f}", "{:.8f} {:.4e}", "{:.8f} {:.5g}", "uneven", "uneven, rounded"]
)
def test_the_declared_noise_is_near_the_true_error_and_not_below_it(form):
    coarse = np.cumsum(np.random.default_rng(1).uniform(0.2, 0.4, 430)) - 0.1
    uneven = {"uneven": "{:.15e} {:.15e}", "uneven, rounded": "{:.3f} {:.15e}"}
    trace = read(text(rows(uneven[form], coarse) if form in uneven else rows(form)))
    true = np.std(trace.values[:, 0] - signal(0.41 * np.arange(301)))
    declared = np.hypot(trace.noise.absolute, trace.noise.relative * np.std(trace.values))
    assert 0.8 * true < declared < 100 * true


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.0D-3", 1e-3),
        ("3.14-114", 3.14e-114),
        ("-.5E-20", -5e-21),
        ("7.", 7),
        ("+1.5+101", 1.5e101),
    ],
)
def test_fortran_numbers(cell, value):
    assert number(cell) == value


@pytest.mark.parametrize("cell", ["", ".", "1-2", "1.2.3", "1e", "1_0", "0x1", "12:30", "١"])
def test_what_is_not_a_number(cell):
    assert number(cell) is None


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_reads_back(value):
    assert number(repr(value)) == number(f"{value:.17E}".replace("E", "D")) == value
