"""One bar spans a whole call, and what it says is true."""

import re
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from tqdm import tqdm

import qmegs_pl as qm
from qmegs_pl.execution.progress import Progress

PAIR = qm.Spectrum([-0.5, 0.3], [0.55, 0.4])


@pytest.fixture
def bars(monkeypatch):
    """For each bar that is opened, its share and its text at every update."""
    opened = []

    class Recording(tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            opened.append([])

        def update(self, n):
            super().update(n)
            opened[-1].append((self.n, str(self)))

    monkeypatch.setattr("qmegs_pl.execution.progress.tqdm", Recording)
    return opened


def shown_and_true_shares(bars, **settings):
    """The bar's share after each round, and the share of the run's evolution time spent by then."""
    bars.clear()
    signal = qm.QMEGS(2, **settings).fit(PAIR).signal_
    (updates,) = bars
    spent = np.cumsum(np.bincount(signal.rounds, np.abs(signal.times) * signal.shots))
    # A spectrum's round is one batch, so the bar is drawn before it and after it.
    return np.array([share for share, _ in updates[1::2]]), spent / spent[-1]


@pytest.mark.parametrize("schedule", ["gaussian", "adaptive"])
def test_one_bar_follows_the_evolution_time_of_a_fixed_schedule(bars, schedule):
    shown, true = shown_and_true_shares(bars, depth=1e3, schedule=schedule, random_state=0)
    np.testing.assert_allclose(shown, true, atol=0.01)


def test_the_first_forecast_for_a_precision_is_usually_within_a_factor_of_two(bars):
    ratios = []
    for seed in range(7):
        shown, true = shown_and_true_shares(bars, precision=1e-4, random_state=seed)
        first = np.flatnonzero(shown)[0]
        assert first < len(shown) - 2
        ratios.append(shown[first] / true[first])
    assert 0.5 < np.median(ratios) < 2


def test_the_bar_shows_an_estimate_that_narrows_and_a_forecast(bars):
    qm.QMEGS(2, precision=1e-6, random_state=0).fit(PAIR)
    texts = [text for _, text in bars[0]]
    assert "no forecast yet" in texts[0] and " left" in texts[-1]
    values, halves = np.array(re.findall(r"E = (\S+) ± (\S+)", " ".join(texts)), float).T
    assert (np.abs(values + 0.5) <= halves).all()
    assert halves[-1] < halves[0] / 100


def test_the_bar_is_redrawn_when_a_longer_forecast_sets_it_back(monkeypatch, capsys):
    monkeypatch.setattr("qmegs_pl.execution.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("qmegs_pl.execution.progress.tqdm", partial(tqdm, mininterval=0))
    bar = Progress(True)
    bar.measured = 8.0
    for expected in (100.0, 200.0):
        bar.expected = expected
        bar.show(end_of_round=9.0, last_round=False)
    bar.end_run()
    assert re.findall(r"(\d+)%", capsys.readouterr().err)[-2:] == ["8", "4"]


def test_a_sweep_has_one_bar_with_a_share_for_each_item(bars):
    fitted = qm.QMEGS(2, precision=1e-3, random_state=0).fit(PAIR, progress=False)
    assert not bars
    fitted.transform([PAIR] * 4)
    (updates,) = bars
    third = [share for share, text in updates if "item 3 of 4" in text]
    assert (third[0], third[-1]) == pytest.approx((0.5, 0.75))


def test_an_observable_shows_no_energy_of_the_changed_hamiltonian(bars):
    source = qm.HadamardTest(qml.Z(0) + 0.3 * qml.X(0), "1", evolution=qm.Exact())
    fitted = qm.QMEGS(1, gap=1.0, random_state=0).fit(source, progress=False)
    fitted.observe(source, qml.Z(0))
    (updates,) = bars
    assert updates[-1][0] > 0.8 and not any("E " in text for _, text in updates)


def test_a_resumed_run_counts_what_its_checkpoint_holds(bars, tmp_path):
    class Flaky:
        calls_left = 3

        def measure(self, times, *, shots, random_state):
            Flaky.calls_left -= 1
            if Flaky.calls_left == 0:
                raise OSError("The line is down")
            return PAIR.measure(times, shots=shots, random_state=random_state, progress=False)

        def __repr__(self):
            return "Flaky()"

    estimator = qm.QMEGS(2, depth=50, n_samples=400, random_state=0)
    with pytest.raises(qm.MeasurementError):
        estimator.fit(Flaky(), checkpoint=tmp_path / "run", batch_size=200)
    estimator.fit(Flaky(), checkpoint=tmp_path / "run", batch_size=200)
    failed, resumed = bars
    assert resumed[0][0] == pytest.approx(failed[-1][0]) == pytest.approx(0.5, abs=0.1)
    assert resumed[-1][0] == pytest.approx(1)
