import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qmegs_pl as qm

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


def test_narrow_peaks_keep_their_height_and_get_a_zoom():
    fitted = qm.QMEGS(depth=1e5, random_state=0).fit(PAIR)
    ax = qm.plot.spectrum(fitted)
    energies, heights = ax.lines[0].get_data()
    assert heights.max() == pytest.approx(fitted.peaks_[0].height, rel=0.03)
    assert energies[heights.argmax()] == pytest.approx(-0.5, abs=0.005)
    assert np.count_nonzero(heights > ax.lines[1].get_ydata()[0]) <= 4
    assert [np.ptp(zoom.get_xlim()) < 1e-3 for zoom in ax.child_axes] == [True, True]


def test_convergence_has_a_point_for_each_round():
    fitted = qm.QMEGS(2, precision=1e-5, random_state=0).fit(PAIR)
    spent, widths = qm.plot.convergence(fitted).lines[0].get_data()
    assert len(spent) == fitted.signal_.rounds.max() + 1
    assert (spent[-1], widths[-1]) == pytest.approx(
        (fitted.cost_.t_total, 1.96 * fitted.stderr_[0]), rel=0.05
    )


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
