import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qmegs_pl as qm

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def load(tmp_path):
    def loader(text, encoding="utf-8"):
        (tmp_path / "s.csv").write_bytes(text.encode(encoding))
        return qm.Signal.load(tmp_path / "s.csv")

    return loader


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "time,real,imag\n0.5,0.2,-0.6\n2,1,0",
        "T\tRe(Z)\tIm(Z)\r\n0.5\t0.2\t−0.6\r\n2\t1\t0\r\n",
        "Run 7 of the time series;;\n;;\nTime (s);X;Y\n0,5;0,2;-0,6\n\n# late\n2;1;0\n",
        "# t re im\n5.0e-01 2.0e-01 -6.0e-01\n2.0e+00 1.0e+00 0.0e+00\n",
        "0.5,0.2,-0.6\n2,1,0",
        ",imaginary,note,real,times\n0,-0.6,a,0.2,0.5\n1,0,,1,2",
        "t,z\n0.5,(0.2-0.6j)\n2,1+0i",
        "time,x0,x1,y0,y1\n0.5,6,4,2,8\n2,10,0,5,5",
        "t,re_zeros,re_ones,im_zeros,im_ones\n0.5,6,4,2,8\n2,10,0,5,5",
        "time,basis,zeros,ones\n0.5,X,6,4\n0.5,Y,2,8\n2,x,10,0\n2,y,5,5",
        "time,phase,n0,n1\n0.5,0,6,4\n0.5,1.5708,2,8\n2,0,10,0\n2,1.5708,5,5",
    ],
)
def test_every_layout_gives_the_same_rows(load, text, encoding):
    signal = load(text, encoding)
    assert signal.times.tolist() == [0.5, 0.5, 2, 2]
    assert signal.phases.tolist() == [0, np.pi / 2] * 2
    assert signal.means.tolist() == [0.2, -0.6, 1, 0]
    assert signal.depth == 2


def test_shots_come_from_a_column_from_counts_or_from_the_values(load):
    assert load("t,re,im,shots\n1,0.2,0,10").shots.tolist() == [10, 10]
    assert load("t,x0,x1,y0,y1\n1,3,1,2,5").shots.tolist() == [4, 7]
    assert load("t,re,im\n0,1,0\n1,1,-1").shots.tolist() == [1] * 4
    assert load("t,re,im\n1,0.3,-1").shots.tolist() == [0, 0]


@pytest.mark.parametrize("start", [0, 0.25, 0.07])
def test_evenly_spaced_one_sided_times_state_their_aliasing_window(load, start):
    times = start + 0.25 * np.arange(200)
    values = qm.Spectrum([-7.9, 1.0], [0.7, 0.3]).expectation(times)
    rows = [f"{t:.3f},{z.real:.4f},{z.imag:.4f}" for t, z in zip(times, values, strict=True)]
    fitted = qm.QMEGS().fit(load("\n".join(["t,re,im", *rows])))
    np.testing.assert_allclose(fitted.eigenvalues_, [-7.9, 1.0], atol=1e-4)
    assert "(-12.5664, 12.5664)" in " ".join(fitted.summary().split())
    with pytest.warns(qm.QMEGSWarning, match="alias"):
        qm.QMEGS(window=(-30, 30)).fit(fitted.signal_)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,re,im\n1,0.5,0\n2,0.5,", "line 3.*imag"),
        ("t,re,im\n1,nan,0", "line 2"),
        ("t,re,im\n1,0,0\n#N/A,0,0", "line 3"),
        ("t,re,im\n1,0,5,0,2", "line 2.*5 cells"),
        ("t,re,im\n1,0,0\ntotal,0,0", "line 3"),
        ("1,0,0\nt,re,im\n2,0,0", "line 1.*above the header"),
        ("t,re,other\n1,0,0", "line 1.*imaginary"),
        ("t,re,x,im\n1,0,0,0", "two columns"),
        ("t,re,im\n1,57,43", r"line 2.*\[-1, 1\]"),
        ("t,re,im,shots\n1,1.2,0,10", r"line 2.*\[-1, 1\]"),
        ("t;x0;x1;y0;y1\n1;1.000;0;5;5", "line 2.*thousands"),
        ("t,x0,x1,y0,y1\n1,0,0,5,5", "line 2.*no shot"),
        ("t,zeros,ones\n1,5,5", "phase or basis"),
        ("t,phase,zeros,ones\n1,90,5,5", "radians"),
        ("a,b,c\n1,0,0", "line 1.*header"),
        ("t,re,im\n", "no rows"),
        ("# qmegs_pl.signal version: 99\nt,re,im\n1,0,0", "version 99"),
        ('{"times": [1]}', "format"),
    ],
)
def test_a_broken_table_names_its_line_and_cause(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


ROW = st.tuples(st.floats(-1e9, 1e9), st.floats(-7, 7), st.integers(0, 10**9), st.floats(-1, 1))


@given(st.lists(ROW, min_size=1), st.text(), st.sampled_from(["s.json", "s.csv", "s.tsv"]))
def test_round_trips(tmp_path, rows, origin, name):
    known = {"window": (-1 / 3, 2), "bias": 1e-5, "step": 0.1, "bias_order": 2, "origin": origin}
    signal = qm.Signal(*np.transpose(rows), rounds=np.arange(len(rows)), **known)
    signal.save(tmp_path / name)
    assert qm.Signal.load(tmp_path / name) == signal


def test_an_origin_cannot_become_a_cell_or_a_formula(tmp_path):
    qm.Signal([1], 0, 1, [1], origin='a,=SUM(1)\n9,0,1,1;"').save(tmp_path / "s.csv")
    with (tmp_path / "s.csv").open() as file:
        rows = list(csv.reader(file))
    assert all(len(row) == 1 and row[0].startswith("# ") for row in rows[:-2])


def test_the_stored_table_of_version_1_opens():
    assert qm.Signal.load(SAMPLES / "signal-v1.csv") == qm.Signal.load(SAMPLES / "signal-v1.json")


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_the_stored_samples_of_version_5_open(suffix):
    signal = qm.Signal.load(SAMPLES / f"signal-v5{suffix}")
    assert signal.truncation.tolist() == [0, 0, 0.002, 0.002] and signal.probe_norm == 2.25
    assert signal.means.tolist() == [0.5, -0.2, 0.1, 0.8]
