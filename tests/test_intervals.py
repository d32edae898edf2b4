"""Intervals hold on physical spectra, on data from laboratories and on faulty hardware."""

import re
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from cells import (
    SPECTRA,
    WAYS,
    Device,
    X,
    Y,
    Z,
    chain,
    is_calibrated,
    ising,
    lines,
    noisy_chain,
    noisy_fits,
    tally,
)
from oracles import covers

import qmegs_pl as qm

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

LEVELS, WEIGHTS = np.array([-(2.44**0.5), -1, 2.44**0.5]), np.array([0.41, 0.5, 0.09])


def measured(times, shots, seed=0, spectrum=(LEVELS, WEIGHTS), **faults):
    signal = Device(spectrum, **faults).measure(times, shots=shots, random_state=seed)
    return signal.means.view(complex)


def holds_a_level(peak, levels=LEVELS):
    return any(covers(peak, level) for level in levels)


@pytest.mark.parametrize("way", WAYS)
def test_unflagged_peaks_are_many_and_seldom_miss(way):
    cells = [tally(SPECTRA[name](), way, range(4)) for name in ("gapped", "Ising", "XXZ")]
    # Undeclared damping is rightly flagged wherever it shows.
    assert is_calibrated(cells, least_unflagged=4 if way == "all, undeclared" else 10)


@pytest.mark.parametrize("way", ["Gaussian", "precision, counted", "even", "capped"])
def test_a_doublet_is_neither_missed_nor_flagged(way):
    assert is_calibrated([tally(SPECTRA["doublet"](), way, range(8))], least_unflagged=7)


@pytest.mark.parametrize("flags", [(), ("crowded",)])
def test_wrong_peaks_fail_the_calibration_whether_flagged_or_not(flags, monkeypatch):
    def wrong(spectrum, seed):
        fitted = WAYS["few times"](spectrum, seed)
        fitted.peaks_ = [
            replace(peak, interval=np.add(peak.interval, 1), flags=flags) for peak in fitted.peaks_
        ]
        return fitted

    monkeypatch.setitem(WAYS, "wrong", wrong)
    assert not is_calibrated([tally(SPECTRA["gapped"](), "wrong", range(4))], least_unflagged=10)


@pytest.mark.parametrize("way", ["Gaussian", "even", "one-sided"])
def test_gapped_peaks_are_unflagged_and_near_the_cramer_rao_width(way):
    cell = tally(SPECTRA["gapped"](), way, range(10))
    assert cell.flagged <= 0.1 * cell.peaks
    assert 0.9 < cell.shots < 1.3
    assert cell.whole < 10


@pytest.mark.parametrize(
    "settings", [{"precision": 1e-3}, {"depth": 30, "shots": 9}, {"depth": 30, "refine": False}]
)
def test_the_summary_shows_parts_that_add_up_to_its_interval(settings):
    source = qm.HadamardTest(qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1), "01")
    fitted = qm.QMEGS(2, random_state=0, **settings).fit(source)
    header, *rows = fitted.summary().split("\n\n")[1].splitlines()
    assert all(name in header for name in ("shots", "neighbours", "trotter"))
    for row, peak in zip(rows, fitted.peaks_, strict=True):
        low, high, rest = re.search(r"\[(\S+), (\S+)\](.*)", row).groups()
        parts = [float(cell) for cell in rest.split()[: header.count("+") + 1]]
        # Each number is printed to two digits, and the interval is rounded outwards.
        assert sum(parts) == pytest.approx((float(high) - float(low)) / 2, rel=0.15)
        assert peak.errors["trotter"] == fitted.signal_.bias


def test_a_doublet_is_covered_though_the_count_is_one():
    levels, weights = SPECTRA["doublet"]()
    for settings in ({"precision": 1e-3}, {"depth": 100, "shots": 4}):
        fits = (qm.QMEGS(1, random_state=s, **settings) for s in range(12))
        peaks = [each.fit(qm.Spectrum(levels, weights)).peaks_[0] for each in fits]
        assert sum(holds_a_level(peak, levels[:2]) for peak in peaks) >= 11


def test_a_capped_run_allows_for_the_levels_around_its_peak():
    levels, weights = ising(1.5, "+")
    fitted = qm.QMEGS(1, precision=1e-3, depth=2, random_state=0).fit(qm.Spectrum(levels, weights))
    (peak,) = fitted.peaks_
    assert covers(peak, levels[0]) and peak.errors["neighbours"] > peak.errors["shots"]


def test_doubling_times_find_the_right_fringes():
    times = 2.0 ** np.arange(10)
    fits = [qm.QMEGS(shots=1000).fit(times, measured(times, 1000, seed)) for seed in range(10)]
    sure = [peak for fitted in fits for peak in fitted.peaks_ if not peak.flags]
    assert len(sure) >= 20 and np.mean([holds_a_level(peak) for peak in sure]) >= 0.9


@pytest.mark.parametrize("padded", [False, True])
def test_real_values_leave_the_sign_open_unless_a_window_picks_it(padded):
    times = np.arange(200) * 0.1
    values = measured(times, 1000, spectrum=(LEVELS[:2], [0.6, 0.4])).real
    data = [qm.Signal.from_complex(times, values, 1000)] if padded else [times, values]
    peaks = qm.QMEGS(shots=1000).fit(*data).peaks_
    assert [peak.flags for peak in peaks] == [("ambiguous",)] * 2
    assert all(covers(peak, -peak.eigenvalue) for peak in peaks)
    peaks = qm.QMEGS(shots=1000, window=(-3, 0)).fit(*data).peaks_
    assert [peak.flags for peak in peaks] == [(), ()] and all(map(covers, peaks, LEVELS))


@pytest.mark.parametrize("seed", range(3))
def test_a_jittered_grid_gives_the_true_level_and_not_its_alias(seed):
    spectrum = SPECTRA["Ising"]()
    times = np.arange(1, 101) * 0.5 + np.random.default_rng(0).normal(0, 0.01, 100)
    (peak,) = qm.QMEGS(1, shots=1000).fit(times, measured(times, 1000, seed, spectrum)).peaks_
    assert covers(peak, spectrum[0][0]) and np.ptp(peak.interval) < 0.1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t, z: z * np.exp(0.2j * np.random.default_rng(0).normal(size=t.size)),
        lambda t, z: z * 1.15,
        lambda t, z: z + 0.2 * np.exp(1j * (t + np.pi / 2)),
    ],
    ids=["jitter", "gain", "one level's phase"],
)
def test_data_that_no_spectrum_explains_is_a_misfit(spoil):
    times = np.random.default_rng(0).uniform(0, 50, 100)
    exact = spoil(times, qm.Spectrum(LEVELS, WEIGHTS).expectation(times)).view(float)
    values = 2 * np.random.default_rng(1).binomial(2000, (1 + exact.clip(-1, 1)) / 2) / 2000 - 1
    fitted = qm.QMEGS(shots=2000).fit(times, values.view(complex))
    assert any("misfit" in peak.flags for peak in fitted.peaks_)
    assert any("cannot be trusted" in warning for warning in fitted.warnings_)


def test_the_detection_limit_is_the_weight_that_shows():
    def fit(weight, seed):
        source = qm.Spectrum([-1, 0.7], [0.5, weight])
        return qm.QMEGS(depth=100, n_samples=200, shots=5, random_state=seed).fit(source)

    first = fit(0.05, 0)
    assert any("detection limit" in warning for warning in first.warnings_)
    for share, (low, high) in ((1, (17, 20)), (0.4, (0, 5))):
        found = [len(fit(share * first.detection_limit_, s).peaks_) == 2 for s in range(20)]
        assert low <= sum(found) <= high


@pytest.mark.parametrize(
    ("faults", "word"),
    [
        ({"phase": 0.3}, "phase"),
        ({"phase": 2.0}, "phase"),
        ({"readout": 0.08}, "readout"),
        ({"rate": 0.03}, "decays"),
        ({"gauss": 0.04}, "decays"),
    ],
    ids=str,
)
def test_a_clear_fault_warns_unless_it_was_declared(faults, word):
    times = np.random.default_rng(0).uniform(0, 50, 100)
    values = measured(times, 1000, **faults)
    for decay in (False, True):
        fitted = qm.QMEGS(shots=1000, decay=decay).fit(times, values)
        assert (np.abs(fitted.eigenvalues_ - LEVELS) < 4 * fitted.stderr_).all()
        assert any(word in text and "decay=True" in text for text in fitted.warnings_) != decay


@pytest.mark.parametrize("detuning", [0.004, 0.15])
@pytest.mark.parametrize("settings", [{"depth": 50, "shots": 20}, {"precision": 1e-3}], ids=str)
def test_both_directions_of_time_remove_a_detuning(detuning, settings):
    device = Device((LEVELS, WEIGHTS), phase=0.2, detuning=detuning)
    fitted = qm.QMEGS(2, random_state=0, **settings).fit(device)
    assert (np.abs(fitted.eigenvalues_ - LEVELS[:2]) < 4 * fitted.stderr_).all()
    assert 4 * fitted.stderr_.max() < 0.004


def test_noisy_circuits_with_a_detuned_ancilla_cover():
    times = qm.sampler.real_times(14, 4, random_state=0)
    exact, ground = noisy_chain(0.1).measure(times, shots=None), ising(1.0, "+", sites=4)[0][0]
    peaks = [fitted.peaks_[0] for fitted in noisy_fits(exact, 100, range(20))]
    assert sum(covers(peak, ground) for peak in peaks) >= 18
    assert all(peak.errors["trotter"] < peak.errors["shots"] for peak in peaks)


def test_gaussian_damping_stops_the_deepening_and_splits_no_level():
    fitted = qm.QMEGS(2, precision=1e-3, decay=True, random_state=3)
    fitted.fit(Device((LEVELS, WEIGHTS), gauss=1 / 50))
    assert all(map(covers, fitted.peaks_, LEVELS)) and fitted.cost_.t_max < 110
    assert fitted.useful_depth_ == pytest.approx(50, rel=0.05)


def test_a_window_only_selects_what_is_reported(tmp_path):
    source, settings = qm.Spectrum(*SPECTRA["Ising"]()), {"depth": 100, "n_samples": 50}
    whole = qm.QMEGS(shots=200, random_state=0, **settings).fit(source)
    inside = [peak for peak in whole.peaks_ if -9 < peak.eigenvalue < -5]
    assert len(inside) == 3
    assert qm.QMEGS(window=(-9, -5)).fit(whole.signal_).peaks_ == inside
    part = qm.QMEGS(window=(-9, -5), shots=200, random_state=0, **settings).fit(source)
    part.signal_.save(tmp_path / "signal.csv")
    assert part.peaks_ == qm.QMEGS().fit(qm.Signal.load(tmp_path / "signal.csv")).peaks_ == inside
    unbounded = qm.QMEGS(window=(-9, -5)).fit(replace(whole.signal_, window=None))
    assert unbounded.eigenvalues_ == pytest.approx([p.eigenvalue for p in inside], abs=2e-3)


@pytest.mark.parametrize("unit", [1e-19, 1e-6, 1e9])
def test_results_scale_with_the_units(unit):
    source = qm.Spectrum(unit * LEVELS, WEIGHTS)
    fixed = qm.QMEGS(depth=100 / unit, shots=10, random_state=0).fit(source)
    bare = qm.QMEGS().fit(replace(fixed.signal_, window=None))
    for fitted in (fixed, bare, qm.QMEGS(random_state=0, precision=1e-2 * unit).fit(source)):
        assert [peak.flags for peak in fitted.peaks_] == [()] * 3
        assert all(map(covers, fitted.peaks_, unit * LEVELS))
        table = fitted.summary().split("\n\n")[1].splitlines()
        assert float(table[2].split()[0]) / unit == pytest.approx(-1, 0.01)


def test_a_sweep_gives_nan_where_a_level_fades():
    fields = np.linspace(0.5, 1.5, 6)
    sweep = [qm.Spectrum(*ising(field, "+", sites=6)) for field in fields]
    fitted = qm.QMEGS(2, depth=100, shots=20, random_state=0).fit(sweep[0])
    with pytest.warns(qm.QMEGSWarning, match="item 5.*NaN"):
        column = fitted.transform(sweep)[:, 0]
    np.testing.assert_allclose(column, [-4.197, -4.725, -5.187, -5.598, -5.983, np.nan], atol=0.01)


def test_a_sweep_gives_nan_where_two_levels_could_each_be_the_continuation():
    fitted = qm.QMEGS(1, depth=100, shots=20, random_state=0).fit(qm.Spectrum([0], [0.4]))
    with pytest.warns(qm.QMEGSWarning, match="clearly the same level"):
        assert np.isnan(fitted.transform(qm.Spectrum([-0.5, 0.6], [0.4, 0.4]))).all()


def test_an_eigenstate_shows_in_a_few_powers():
    source = qm.Spectrum([2.3], [1], integer_times=True)
    found = [qm.QMEGS(depth=4, random_state=seed).fit_transform(source) for seed in range(12)]
    np.testing.assert_allclose(found, np.full((12, 1), 2.3), atol=0.1)


@pytest.mark.parametrize("count", [None, 1])
def test_a_sound_run_on_a_rich_spectrum_gives_no_warning(count):
    heisenberg = lines(chain([X, X]) + chain([Y, Y]) + chain([Z, Z]), np.eye(256)[0b01010101])
    for seed in range(2):
        estimator = qm.QMEGS(count, precision=2e-3, min_weight=0.1, random_state=seed)
        # The heaviest level is not the lowest, and a count of 1 is rightly told so.
        told = estimator.fit(qm.Spectrum(*heisenberg)).warnings_
        assert [each for each in told if not (count and each.startswith("A lower level"))] == []
