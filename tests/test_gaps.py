"""An interval rests on a gap only if the user states one, and then it makes use of it."""

from dataclasses import replace

import numpy as np
import pytest
from cells import SPECTRA, heaviest, hydrogen
from oracles import chain, covers, cross_signal
from scipy.stats import binom

import qmegs_pl as qm
from qmegs_pl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:(The run stopped early|The precision of)")

DOUBLET = qm.Spectrum([0.497, 0.503], [0.5, 0.45])
GATE_CAP = qm.Budget(two_qubit_max=10_000, n_shots=1e7)


def half_width(peak):
    return np.ptp(peak.interval) / 2


def fits(source, runs, count=1, budget=None, **settings):
    estimators = (qm.QMEGS(count, random_state=seed, **settings) for seed in range(runs))
    return [each.fit(source, budget=budget, progress=False) for each in estimators]


def assert_unflagged_and_covered(runs, *levels):
    peaks = [each.peaks_[0] for each in runs]
    assert sum(bool(peak.flags) for peak in peaks) <= 0.1 * len(peaks)
    misses = sum(not any(covers(peak, level) for level in levels) for peak in peaks)
    assert misses <= binom.isf(0.01, len(peaks), 0.05)


def median_time(runs):
    return np.median([each.cost_.t_total for each in runs])


def test_the_precision_that_is_asked_of_a_signal_does_not_change_its_interval():
    signal = qm.QMEGS(1, depth=50, shots=20, random_state=0).fit(DOUBLET).signal_
    peaks = [qm.QMEGS(1, precision=each).fit(signal).peaks_[0] for each in (None, 1e-3, 1e-4)]
    assert peaks[0] == peaks[1] == peaks[2]
    assert covers(peaks[0], 0.497)


def test_a_count_does_not_narrow_an_interval():
    source = qm.Spectrum([-2, 0.498, 0.502], [0.5, 0.25, 0.25])
    signal = qm.QMEGS(depth=200, shots=4, random_state=0).fit(source).signal_
    assert qm.QMEGS(2).fit(signal).peaks_ == qm.QMEGS().fit(signal).peaks_


@pytest.mark.filterwarnings("ignore:A lower level")
@pytest.mark.parametrize("name", ["Ising", "doublet"])
def test_a_true_gap_gives_intervals_that_cover_and_are_near_the_real_error(name):
    levels, gap = heaviest(SPECTRA[name]())
    source = qm.Spectrum(*SPECTRA[name]())
    runs = fits(source, 40, gap=gap, depth=10 / gap, n_samples=100, shots=100)
    assert_unflagged_and_covered(runs, *levels)
    rms_error = np.sqrt(np.mean([np.min((each.eigenvalues_ - levels) ** 2) for each in runs]))
    assert np.median([half_width(each.peaks_[0]) for each in runs]) < 2.5 * rms_error


def test_a_neighbour_just_past_the_gap_is_allowed_for():
    source = qm.Spectrum([0.5, 0.54], [0.9, 0.03])
    runs = fits(source, 20, gap=0.04, depth=20, n_samples=100, shots=1000)
    assert_unflagged_and_covered(runs, 0.5)
    # It moves the peak by far more than the shots do.
    assert all(each.eigenvalues_[0] - 0.5 > 2 * each.stderr_[0] for each in runs)


def test_a_gap_never_widens_an_interval():
    signal = qm.QMEGS(1, depth=50, shots=20, random_state=0).fit(qm.Spectrum([0.5], [0.9])).signal_
    gaps = [None, 1e-9, 1e-3, 0.01, 0.03, 0.1, 1.0, 1e9]
    widths = [half_width(qm.QMEGS(1, gap=gap).fit(signal).peaks_[0]) for gap in gaps]
    assert widths == pytest.approx(np.minimum.accumulate(widths), rel=0.02)
    assert widths[-1] < widths[0] / 5


@pytest.mark.filterwarnings("ignore:The peak at .* is wider than one")
@pytest.mark.parametrize("distance", [0.03, 0.2, 0.9], ids=["inside", "beside", "far"])
@pytest.mark.parametrize("settings", [{"depth": 50, "shots": 100}, {"precision": 1e-4}], ids=str)
def test_a_gap_that_the_data_contradicts_is_flagged_and_not_used(distance, settings):
    source = qm.Spectrum([0.5, 0.5 + distance], [0.7, 0.3])
    with pytest.warns(qm.QMEGSWarning, match="closer to it than the stated gap"):
        fitted = qm.QMEGS(1, gap=1.0, random_state=0, **settings).fit(source)
    (peak,) = fitted.peaks_
    assert "gap_violated" in peak.flags
    assert peak.interval == qm.QMEGS(1).fit(fitted.signal_).peaks_[0].interval
    assert covers(peak, 0.5)


def test_degenerate_levels_count_as_one():
    source = qm.Spectrum([0.5, 0.5, 1.5], [0.4, 0.4, 0.2])
    assert_unflagged_and_covered(fits(source, 10, gap=1.0, precision=1e-3), 0.5)


def test_a_gap_makes_a_precision_cheaper():
    levels, weights = hydrogen(1.0)
    source = qm.Spectrum(levels, weights)
    with_gap = fits(source, 20, precision=1.6e-3, gap=0.4)
    assert_unflagged_and_covered(with_gap, levels[0])
    assert all(half_width(each.peaks_[0]) <= 1.6e-3 for each in with_gap)
    assert median_time(with_gap) < 0.6 * median_time(fits(source, 20, precision=1.6e-3))


def test_a_capped_run_gives_one_warning_with_what_a_gap_would_gain():
    fitted = qm.QMEGS(1, precision=1e-3, depth=20, random_state=0).fit(qm.Spectrum([0.5], [0.9]))
    (warning,) = fitted.warnings_
    gap, promised = warning.split("Were it ")[1].split(" away, for example, this data would give ±")
    narrow = qm.QMEGS(1, gap=float(gap)).fit(fitted.signal_)
    assert half_width(narrow.peaks_[0]) == pytest.approx(float(promised.rstrip(".")), rel=0.05)
    assert half_width(narrow.peaks_[0]) < 2e-3 < half_width(fitted.peaks_[0])


@pytest.mark.filterwarnings("ignore:Shots at times beyond")
@pytest.mark.parametrize(
    "settings", [{"depth": 20}, {"decay": True}], ids=["by depth", "by damping"]
)
def test_no_cap_assumes_a_gap(settings):
    source = qm.Spectrum([0.497, 0.503], [0.5, 0.45], decay_rate=0.05 * ("decay" in settings))
    assert_unflagged_and_covered(fits(source, 10, precision=1e-3, **settings), 0.497)


def test_stretched_h4_is_covered_under_a_cap_on_gates():
    runs = fits(qm.HadamardTest(chain(4, 2.0)), 4, budget=GATE_CAP, precision=1.6e-3)
    assert all(covers(each.peaks_[0], hydrogen(2.0)[0][0]) for each in runs)
    assert not any(each.peaks_[0].flags for each in runs)


def test_h4_reaches_chemical_accuracy_under_a_cap_on_gates_with_a_gap():
    runs = fits(qm.HadamardTest(chain(4)), 4, budget=GATE_CAP, precision=1.6e-3, gap=0.4)
    assert_unflagged_and_covered(runs, hydrogen(1.0)[0][0])
    assert all(half_width(each.peaks_[0]) <= 1.6e-3 and not each.warnings_ for each in runs)


def test_several_states_take_a_gap():
    states = np.array([[0.8, 0, 0.6], [0, 0.8, 0.6]])
    signal = cross_signal([0, 0, 1], states, 30, 100, 100, 0)
    wide = qm.QFAMES().fit(signal)
    narrow = qm.QFAMES(gap=1.0).fit(signal)
    assert narrow.multiplicities_.tolist() == [2, 1]
    assert all(map(covers, narrow.peaks_, (0, 1)))
    assert half_width(narrow.peaks_[0]) < half_width(wide.peaks_[0]) / 5
    with pytest.warns(qm.QMEGSWarning, match="stated gap"):
        assert all(
            peak.flags == ("gap_violated",) for peak in qm.QFAMES(gap=1.5).fit(signal).peaks_
        )


def test_the_command_takes_a_gap(tmp_path, capsys):
    signal = qm.QMEGS(1, depth=50, shots=20, random_state=0).fit(qm.Spectrum([0.5], [0.9])).signal_
    signal.save(tmp_path / "signal.json")
    main(["fit", str(tmp_path / "signal.json"), "--gap", "0.5"])
    table = qm.QMEGS(gap=0.5).fit(signal).summary().split("\n\n")[1].splitlines()[1]
    assert table in capsys.readouterr().out
    assert table not in qm.QMEGS().fit(signal).summary()


@pytest.mark.parametrize("gap", [0, -1, np.nan, np.inf, "0.3", [0.3]], ids=repr)
def test_a_bad_gap_is_refused_before_any_shot(gap):
    estimator = qm.QMEGS(gap=gap, precision=1e-3)
    with pytest.raises((ValueError, TypeError), match="gap"):
        estimator.fit(DOUBLET)
    assert not hasattr(estimator, "signal_")


def test_a_gap_that_is_stated_later_keeps_the_rounds_that_were_paid_for(tmp_path):
    source = qm.Spectrum([0.5, 1.5], [0.8, 0.2])
    estimator = qm.QMEGS(1, precision=1e-3, depth=20, random_state=0)
    paid = estimator.fit(source, checkpoint=tmp_path / "run").signal_
    estimator.set_params(gap=0.9).fit(source, checkpoint=tmp_path / "run")
    assert estimator.signal_.means[: len(paid)].tolist() == paid.means.tolist()
    assert estimator.cost_.n_shots < 2 * paid.cost.n_shots
    assert half_width(estimator.peaks_[0]) <= 1e-3


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(
    ("splitting", "weight", "rate"), [(0.01, 0.6, 0.02), (0.1, 0.8, 0.05), (0.024, 0.65, 0.027)]
)
def test_a_doublet_inside_a_damped_line_is_covered(splitting, weight, rate, stated):
    source = qm.Spectrum([0, splitting], [weight, 1 - weight], decay_rate=rate)
    gap = 0.99 * splitting if stated else None
    for estimator in fits(source, 3, count=None, decay=True, precision=1e-3, gap=gap):
        assert covers(estimator.peaks_[0], 0)


@pytest.mark.parametrize("splitting", [0.01, 0.05])
def test_a_count_finds_a_light_level_that_is_just_a_gap_from_a_heavy_one(splitting):
    source = qm.Spectrum([0, splitting], [0.9, 0.1])
    for estimator in fits(source, 5, count=2, precision=1e-3, gap=0.8 * splitting):
        assert estimator.eigenvalues_ == pytest.approx([0, splitting], abs=2e-3)


def test_a_signals_label_does_not_change_its_fit():
    times = np.arange(1, 200) * 0.1
    values = qm.Spectrum([-1.5, -1], [0.6, 0.4]).measure(times, shots=1000, random_state=0).means
    signal = qm.Signal.from_complex(times, values[::2], 1000, origin="run 7")
    relabelled = replace(signal, origin="HadamardTest(run 7)")
    estimator = qm.QMEGS(window=(-3, 0))
    assert estimator.fit(signal).peaks_ == estimator.fit(relabelled).peaks_
    assert estimator.weights_ == pytest.approx([0.6, 0.4], abs=0.02)
