import pickle

import numpy as np
import pytest
from oracles import algorithm_2, covers, paper_case
from scipy.stats import binom
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import qmegs_pl as qm

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

PAIR = qm.Spectrum([-0.5, 0.3, 1.1], [0.5, 0.4, 0.02])


def paper_runs(n, **settings):
    for seed in range(n):
        levels, weights = paper_case(seed)
        fitted = qm.QMEGS(2, depth=3200, gap=0.01, random_state=seed, **settings)
        yield fitted.fit(qm.Spectrum(levels, weights)), levels[:2]


def test_the_papers_case_beats_the_papers_error_with_honest_intervals():
    runs = list(paper_runs(300, n_samples=500))
    assert np.mean([np.abs(f.eigenvalues_ - exact).max() for f, exact in runs]) * 3200 <= 0.235
    hits = [covers(*pair) for f, exact in runs for pair in zip(f.peaks_, exact, strict=True)]
    assert 0.92 <= np.mean(hits) <= 0.98


def test_intervals_allow_for_the_tail_with_many_shots_at_few_times():
    runs = paper_runs(300, n_samples=50, shots=200)
    hits = [covers(*pair) for f, exact in runs for pair in zip(f.peaks_, exact, strict=True)]
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.parametrize(("n", "shots"), [(500, 1), (30, 100)])
def test_pure_noise_rarely_gives_a_peak(n, shots):
    noise = qm.Spectrum([0.0], [0.0])
    settings = {"depth": 200, "n_samples": n, "shots": shots, "min_weight": 0}
    found = [len(qm.QMEGS(**settings, random_state=s).fit(noise).peaks_) for s in range(500)]
    assert np.count_nonzero(found) <= binom.isf(0.01, 500, 0.01)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("integer", [False, True])
def test_unrefined_peaks_are_those_of_dense_algorithm_2(seed, integer):
    draw = qm.sampler.integer_times if integer else qm.sampler.real_times
    times = draw(150, 40, tail=["zero", "resample"][seed % 2], random_state=seed)
    source = qm.Spectrum([3.1, -0.4, -0.3], [0.5, 0.25, 0.2], integer_times=integer)
    signal = source.measure(times, random_state=seed)
    fitted = qm.QMEGS(5, depth=40, refine=False).fit(signal)
    expected = algorithm_2(times, signal.means.view(complex), 5, 40, wrap=integer)
    np.testing.assert_allclose(fitted.eigenvalues_, expected, atol=1e-12, rtol=0)


def test_chunks_do_not_change_the_result(monkeypatch):
    signal = qm.QMEGS(2, depth=500, random_state=0).fit(PAIR).signal_
    whole = [qm.QMEGS(2, refine=refine).fit_transform(signal) for refine in (False, True)]
    monkeypatch.setattr("qmegs_pl._fourier._CHUNK", 257)
    pieces = [qm.QMEGS(2, refine=refine).fit_transform(signal) for refine in (False, True)]
    np.testing.assert_allclose(pieces, whole, atol=1e-6, rtol=0)


def test_a_weak_peak_is_found_beside_a_strong_ones_side_lobes():
    source = qm.Spectrum([0.0, 0.25], [0.9, 0.06])
    refined = qm.QMEGS(2, depth=100, n_samples=2000, shots=20, random_state=0).fit(source)
    np.testing.assert_allclose(refined.eigenvalues_, [0, 0.25], atol=4 * refined.stderr_.max())
    plain = qm.QMEGS(2, refine=False).fit(refined.signal_)
    (lobe,) = [peak for peak in plain.peaks_ if abs(peak.eigenvalue) > 0.01]
    assert abs(lobe.eigenvalue) < 0.1
    assert "insignificant" in lobe.flags


@pytest.mark.parametrize("gap", [0.015, 0.025, 0.04])
def test_a_wide_peak_is_split_or_flagged_and_covered(gap):
    source, hits = qm.Spectrum([0.1, 0.1 + gap], [0.55, 0.35]), []
    for seed in range(40):
        peaks = qm.QMEGS(depth=100, shots=10, random_state=seed).fit(source).peaks_
        assert len(peaks) > 1 or "unresolved" in peaks[0].flags
        hits += [any(covers(peak, level) for peak in peaks) for level in source.eigenvalues]
    assert np.mean(hits) >= 0.88


def trusted_misses(fitted, levels):
    """The unflagged peaks that are more than four standard errors from every level."""
    return [
        p
        for p in fitted.peaks_
        if not p.flags and np.abs(levels - p.eigenvalue).min() > 4 * p.stderr
    ]


@pytest.mark.parametrize("seed", range(6))
def test_three_close_levels_do_not_pass_for_two_sharp_ones(seed):
    source = qm.Spectrum([-0.02, 0, 0.02], [0.33, 0.34, 0.33])
    fitted = qm.QMEGS(depth=100, shots=100, random_state=seed + 5).fit(source)
    assert fitted.peaks_ and not trusted_misses(fitted, source.eigenvalues)


@pytest.mark.parametrize(("offset", "shots"), [(300, None), (1000, 1000), (1000, 10)])
def test_times_far_from_zero_get_the_right_fringe_or_a_flag(offset, shots):
    source = qm.Spectrum([-0.5, 0.3], [0.55, 0.45])
    for seed in range(4):
        fitted = qm.QMEGS().fit(
            source.measure(offset + np.arange(60) / 2, shots=shots, random_state=seed)
        )
        assert len(fitted.peaks_) == 2 and not trusted_misses(fitted, source.eigenvalues)
        assert np.abs(fitted.eigenvalues_ - source.eigenvalues).max() < (0.03 if shots else 1e-9)


def test_a_dense_tail_beside_a_peak_is_flagged_and_allowed_for():
    rng = np.random.default_rng(0)
    source = qm.Spectrum(
        np.r_[-1, rng.uniform(-0.9, 1, 60)], np.r_[0.5, rng.dirichlet(np.ones(60)) / 2]
    )
    (peak,) = qm.QMEGS(1, depth=30, shots=100_000, random_state=0).fit(source).peaks_
    assert peak.flags == ("crowded",) and covers(peak, -1)


def test_a_few_exact_powers_are_enough():
    source = qm.Spectrum([-0.5, 0.3], [0.64, 0.36], integer_times=True)
    assert qm.QMEGS(depth=4, shots=None, random_state=0).fit_transform(source) == pytest.approx(
        [-0.5, 0.3]
    )


def test_extra_eigenvalues_are_flagged_and_do_no_harm():
    two = qm.QMEGS(2, depth=200, random_state=0).fit(PAIR)
    with pytest.warns(qm.QMEGSWarning, match="noise"):
        five = qm.QMEGS(5).fit(two.signal_)
    assert len(five.peaks_) == 5
    assert [peak for peak in five.peaks_ if "insignificant" not in peak.flags] == two.peaks_


def test_a_heavy_tail_warns():
    source = qm.Spectrum(np.linspace(-2, 2, 101), np.r_[0.3, np.full(100, 0.007)])
    with pytest.warns(qm.QMEGSWarning, match="p_min > p_tail"):
        fitted = qm.QMEGS(depth=500, random_state=0).fit(source)
    assert fitted.tail_weight_ == pytest.approx(0.7, abs=0.1)


def test_integer_times_wrap_around_pi():
    source = qm.Spectrum([np.pi - 1e-4, 7.0], [0.6, 0.4], integer_times=True)
    for seed in range(10):
        fitted = qm.QMEGS(depth=100, random_state=seed).fit(source)
        assert np.abs(fitted.eigenvalues_).max() <= np.pi
        apart = np.angle(np.exp(1j * (fitted.eigenvalues_[:, None] - source.eigenvalues)))
        assert apart.shape == (2, 2)
        assert np.abs(apart).min(axis=0).max() < 4 * fitted.stderr_.max()


def test_the_windows_edge_is_flagged_and_lobes_from_outside_are_no_peaks():
    source, settings = qm.Spectrum([0.5], [1.0]), {"depth": 100, "shots": 50, "random_state": 0}
    (peak,) = qm.QMEGS(window=(0, 0.505), **settings).fit(source).peaks_
    assert peak.flags == ("window_edge",)
    assert qm.QMEGS(window=(0, 0.45), **settings).fit(source).peaks_ == []


def test_one_quadrature_cannot_fix_the_sign():
    times = qm.sampler.real_times(300, 50, random_state=0)
    (peak,) = (
        qm.QMEGS(1)
        .fit(qm.Signal(times, 0, None, np.cos(0.7 * times) + 1e-3 * np.sin(times**2)))
        .peaks_
    )
    assert "ambiguous" in peak.flags
    assert covers(peak, 0.7) and covers(peak, -0.7)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_exact_means_give_exact_energies_in_any_unit(unit):
    times = qm.sampler.real_times(80, 30 / unit, random_state=0)
    values = np.exp(-1j * unit * np.outer(times, [-0.5, 0.3, 0.33])) @ [0.5, 0.3, 0.2]
    fitted = qm.QMEGS(shots=None, window=(-2 * unit, 2 * unit)).fit(times, values)
    np.testing.assert_allclose(fitted.eigenvalues_ / unit, [-0.5, 0.3, 0.33], atol=1e-8)
    np.testing.assert_allclose(fitted.predict(times), values, atol=1e-7)


def test_the_results_agree_with_each_other():
    fitted = qm.QMEGS(2, depth=100, n_samples=300, random_state=0).fit(PAIR)
    signal, peak = fitted.signal_, fitted.peaks_[0]
    values = signal.means.view(complex)
    direct = abs(np.mean(values * np.exp(1j * peak.eigenvalue * signal.times[::2])))
    assert peak.height == pytest.approx(direct) == fitted.spectrum([peak.eigenvalue])[0]
    assert peak.block == pytest.approx((peak.eigenvalue - 0.05, peak.eigenvalue + 0.05))
    assert fitted.cost_.n_shots == 600
    assert fitted.score(PAIR) > 0.1 > 0 > fitted.score(qm.Spectrum([1.0], [1.0]))
    assert qm.QMEGS(2).fit(signal).peaks_ == fitted.peaks_
    assert f"{peak.eigenvalue:.4f}" in fitted.summary()


def test_transform_keeps_the_count_and_order():
    fitted = qm.QMEGS(2, depth=100, shots=20, random_state=0).fit(PAIR)
    moved = [qm.Spectrum([-0.5 + d, 0.3 - d], [0.5, 0.4]) for d in (0.1, 0.2)]
    np.testing.assert_allclose(fitted.transform(moved), [[-0.4, 0.2], [-0.3, 0.1]], atol=2e-3)
    np.testing.assert_allclose(fitted.transform(fitted.signal_), fitted.eigenvalues_)


def test_a_users_source_needs_only_measure():
    class Tone:
        calls, window = 0, (40, 50)

        def measure(self, times, *, shots=1, random_state=None):
            self.calls += 1
            return qm.Signal.from_complex(times, np.exp(-42j * times), shots=None)

    source = Tone()
    assert qm.QMEGS(depth=10).fit_transform(source) == pytest.approx([42])
    assert source.calls == 1


def test_scikit_learn_conventions():
    estimator = qm.QMEGS(2, depth=50, random_state=0)
    for method in (estimator.transform, estimator.predict, estimator.score, estimator.spectrum):
        with pytest.raises(NotFittedError):
            method([1.0])
    before = estimator.get_params()
    assert estimator.fit(PAIR) is estimator
    assert estimator.get_params() == before
    assert not hasattr(clone(estimator), "eigenvalues_")
    assert clone(estimator).fit(PAIR).peaks_ == estimator.peaks_
    assert pickle.loads(pickle.dumps(estimator)).summary() == estimator.summary()
    assert estimator.set_params(n_eigenvalues=1).fit(PAIR).eigenvalues_.shape == (1,)


@pytest.mark.parametrize(
    "bad",
    [
        {"n_eigenvalues": 0},
        {"depth": -1},
        {"n_samples": 2.5},
        {"shots": 0},
        {"alpha": 0},
        {"window": (1, 0)},
        {"confidence": 95},
        {"random_state": "seed"},
        {"depth": 1e12},
    ],
)
def test_bad_settings_are_refused_before_any_shot(bad):
    class Untouchable:
        def measure(self, times, **options):
            raise AssertionError("A shot was spent.")

    with pytest.raises(ValueError, match=next(iter(bad))):
        qm.QMEGS(**{"depth": 10, **bad}).fit(Untouchable())
