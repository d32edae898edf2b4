import re
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest
from scipy.stats import chi2

import qmegs_pl as qm
from qmegs_pl.signal import select

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

PAIR = qm.Spectrum([-0.5, 0.3], [0.55, 0.4])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("draw", ["spectrum", "signal", "convergence"])
@pytest.mark.parametrize(
    ("settings", "source"),
    [
        ({"depth": 10, "shots": 100}, PAIR),
        ({"depth": 1e3, "schedule": "adaptive", "n_eigenvalues": 3}, PAIR),
        ({"precision": 1e-8}, PAIR),
        ({"depth": 10}, qm.Spectrum([0], [0])),
    ],
)
def test_each_plot_draws_on_the_axes_given(draw, settings, source):
    ax = plt.subplots()[1]
    assert getattr(qm.plot, draw)(qm.QMEGS(random_state=0, **settings).fit(source), ax) is ax
    assert ax.get_xlabel()
    ax.figure.canvas.draw()


def drawn(ax, label):
    (line,) = (each for each in ax.lines if each.get_label() == label)
    return np.array(line.get_data(), float)


def test_narrow_peaks_keep_their_weight_and_get_a_zoom():
    fitted = qm.QMEGS(depth=1e5, random_state=0).fit(PAIR)
    ax = qm.plot.spectrum(fitted)
    energies, heights = drawn(ax, "data")
    assert heights.max() == pytest.approx(fitted.weights_[0], rel=0.03)
    above = energies[heights > drawn(ax, "noise stays below this")[1, 0]]
    assert set(above.round(2)) == {-0.5, 0.3}
    assert [np.ptp(zoom.get_xlim()) < 1e-3 for zoom in ax.child_axes] == [True, True]


def test_the_spectrum_spans_the_levels_and_a_light_one_stands_above_the_noise():
    source = qm.Spectrum([-75.0, -74.0], [0.97, 0.02])
    fitted = qm.QMEGS(2, depth=50, shots=300, window=(-100, -44), random_state=0).fit(source)
    ax = qm.plot.spectrum(fitted)
    assert -76.5 < ax.get_xlim()[0] < -75 and -74 < ax.get_xlim()[1] < -72.5
    energies, heights = drawn(ax, "data")
    threshold = drawn(ax, "noise stays below this")[1, 0]
    assert np.interp(-74, energies, heights) == pytest.approx(0.02, abs=0.006)
    assert threshold < 0.02 / 2
    assert heights[np.abs(energies + 74.5) < 0.3].max() < threshold


@pytest.fixture(scope="module")
def three_steps():
    """The signal of a level at -1 + 0.2·step², at three steps, with no bound on that shift."""
    parts = []
    for k, step in enumerate((0.4, 0.3, 0.2)):
        times = qm.sampler.real_times(60, 200, random_state=k)
        level = qm.Spectrum([-1 + 0.2 * step**2], [0.9])
        part = level.measure(times, shots=30, random_state=k)
        parts.append(replace(part, rounds=k, steps=step, step=0.4, bias_order=2, step_limit=4.0))
    return qm.QMEGS(1).fit(parts[0] + parts[1] + parts[2])


def test_a_zoom_peaks_at_its_interval_when_a_trotter_shift_was_taken_out(three_steps):
    assert three_steps.eigenvalues_ == pytest.approx([-1], abs=2e-3)
    (zoom,) = qm.plot.spectrum(three_steps).child_axes
    offsets, weights = zoom.lines[0].get_data()
    assert offsets[weights.argmax()] == pytest.approx(0, abs=1e-3)
    assert weights.max() == pytest.approx(0.9, abs=0.05)


def test_the_signal_is_that_of_a_reported_level():
    source = qm.Spectrum([-1.0, 0.3], [0.15, 0.8], decay_rate=0.004)
    settings = {"which": "lowest", "depth": 300, "shots": 100, "decay": True}
    ax = qm.plot.signal(qm.QMEGS(random_state=0, **settings).fit(source))
    assert float(re.search(r"at (\S+),", ax.get_ylabel())[1]) == pytest.approx(-1, abs=2e-3)
    times, curve = drawn(ax, "real part, fit")
    np.testing.assert_allclose(curve, 0.15 * np.exp(-0.004 * times), atol=0.02)
    for weight, bars in zip((0.15, 0.0), ax.containers, strict=True):
        (times, lows), (_, highs) = np.array(bars.lines[2][0].get_segments()).transpose(1, 2, 0)
        pulls = ((lows + highs) / 2 - weight * np.exp(-0.004 * times)) / ((highs - lows) / 2)
        assert chi2.ppf(0.001, times.size) < pulls @ pulls < chi2.ppf(0.999, times.size)


def test_convergence_gives_each_round_the_half_width_of_a_fit_to_the_data_until_then():
    fitted = qm.QMEGS(2, precision=1e-5, random_state=0).fit(PAIR)
    spent, widths = qm.plot.convergence(fitted).lines[0].get_data()
    assert len(spent) == fitted.signal_.rounds.max() + 1
    assert spent[-1] == pytest.approx(fitted.cost_.t_total)
    assert widths[-1] == pytest.approx(np.ptp(fitted.peaks_[0].interval) / 2)
    early = qm.QMEGS(2).fit(select(fitted.signal_, fitted.signal_.rounds <= 2))
    assert spent[2] == pytest.approx(early.cost_.t_total)
    assert widths[2] == pytest.approx(np.ptp(early.peaks_[0].interval) / 2)


def test_convergence_begins_once_every_trotter_step_is_measured(three_steps):
    spent, widths = qm.plot.convergence(three_steps).lines[0].get_data()
    assert [*spent] == pytest.approx([three_steps.cost_.t_total])
    assert [*widths] == pytest.approx([np.ptp(three_steps.peaks_[0].interval) / 2])


def test_several_states_get_a_zoom_on_each_level():
    source = qm.CrossHadamardTest(
        np.diag([5.0, 5.02, 1.0, 2.0]), ["00", "01"], evolution=qm.Exact()
    )
    fitted = qm.QFAMES(2, depth=20, n_samples=60, shots=200, random_state=0).fit(source)
    zooms = qm.plot.spectrum(fitted).child_axes
    shown = [float(zoom.get_title().split()[0]) for zoom in zooms]
    assert shown == pytest.approx([5, 5.02], abs=3e-3)
    assert "2 levels" in qm.plot.signal(fitted).get_ylabel()


def test_a_sweep_is_a_curve_with_intervals_that_breaks_where_a_level_is_lost():
    shifts = [0.0, 0.02, 0.04]
    items = [qm.Spectrum([x - 0.5, 0.3], [0.55, 0.4 * (x < 0.03)]) for x in shifts]
    fitted = qm.QMEGS(2, depth=50, shots=5, random_state=0).fit(items[0])
    energies, peaks = fitted.transform(items, return_peaks=True)
    lower, upper = qm.plot.sweep(shifts, peaks).containers
    bars = np.array(lower.lines[2][0].get_segments())
    np.testing.assert_allclose(bars[:, 0, 0], shifts)
    np.testing.assert_allclose(bars[:, :, 1], [row[0].interval for row in peaks])
    assert np.isnan(np.array(upper.lines[0].get_ydata(), float)).tolist() == [False, False, True]
    with pytest.raises(TypeError, match="return_peaks=True"):
        qm.plot.sweep(shifts, energies)
    with pytest.raises(ValueError, match="2 parameters"):
        qm.plot.sweep(shifts[:2], peaks)


def test_a_notebook_shows_a_table_with_text_escaped():
    fitted = qm.QMEGS(depth=100, random_state=0).fit(PAIR)
    fitted.warnings_.append("<script>")
    page = fitted._repr_html_()
    assert page.count("<tr>") == 3 and "<script>" not in page
    assert fitted._repr_mimebundle_()["text/html"] == page
    assert "QMEGS" in qm.QMEGS()._repr_html_()


def test_a_missing_matplotlib_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        qm.plot.signal(qm.QMEGS(depth=10, random_state=0).fit(PAIR))


def test_a_spectral_function_gets_lines_that_draw_it():
    spectrum = qm.SpectralFunction(0.1, random_state=0).fit(PAIR)
    with pytest.raises(TypeError, match="SpectralFunction") as caught:
        qm.plot.spectrum(spectrum)
    lines = "\n".join(line.strip() for line in str(caught.value).splitlines()[1:])
    exec(lines, {"np": np, "plt": plt, "spectrum": spectrum, "low": -1, "high": 1})
    energies, values = plt.gca().lines[0].get_data()
    assert energies[values.argmax()] == pytest.approx(-0.5, abs=0.02)


def test_the_legend_of_convergence_covers_no_line():
    ax = qm.plot.convergence(qm.QMEGS(precision=0.01, random_state=0).fit(PAIR))
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_data_at_several_steps_says_what_is_left_out_and_what_is_extrapolated():
    hamiltonian = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)
    source = qm.HadamardTest(hamiltonian, "00", probe=qml.X(1))
    fitted = qm.QMEGS(3, precision=0.05, gap=0.5, random_state=0)
    fitted.fit(source, budget=qm.Budget(two_qubit_max=40))
    assert re.search(r"only the data at 1 of \d Trotter", qm.plot.signal(fitted).get_xlabel())
    summary = " ".join(fitted.summary().split())
    assert "Only the energies are extrapolated" in summary
    assert "with any Trotter error left in" in summary
    whole = qm.QMEGS(depth=10, random_state=0).fit(PAIR)
    assert qm.plot.signal(whole).get_xlabel() == "evolution time"
