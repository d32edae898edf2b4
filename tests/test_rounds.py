from concurrent.futures import ThreadPoolExecutor

import fake_braket
import numpy as np
import pennylane as qml
import pytest
from oracles import covers, dense, h2, hard_spectrum, largest_error, paper_case, random_spectrum
from scipy.stats import binom, truncnorm
from sklearn.base import clone

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Experiment

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

PAIR = qm.Spectrum([-0.5, 0.3, 1.1, -2.0], [0.5, 0.44, 0.03, 0.03])


def half_widths(fitted):
    return np.array([np.diff(peak.interval)[0] / 2 for peak in fitted.peaks_])


def test_the_adaptive_schedule_beats_the_gaussian_one_within_its_cost():
    errors, allowed = [], 2 * 500 * truncnorm.mean(0, 1) * 3200
    for seed in range(60):
        levels, weights = paper_case(seed)
        fitted = qm.QMEGS(2, depth=3200, n_samples=500, schedule="adaptive", random_state=seed)
        fitted.fit(qm.Spectrum(levels, weights))
        assert fitted.cost_.t_max <= 3200 and fitted.cost_.t_total <= allowed
        errors.append(3200 * np.abs(fitted.eigenvalues_ - levels[:2]).max())
    # The target, plus two standard errors of a mean whose terms spread by 0.085.
    assert np.mean(errors) <= 0.165 + 2 * 0.085 / np.sqrt(60)
    assert fitted.signal_.rounds.max() < 8


def test_the_adaptive_schedule_notices_a_peak_that_splits():
    source, hits = qm.Spectrum([0.1, 0.1 + 12 / 3200], [0.45, 0.45]), []
    for seed in range(40):
        fitted = qm.QMEGS(depth=3200, shots=4, schedule="adaptive", random_state=seed).fit(source)
        hits += [any(covers(peak, e) for peak in fitted.peaks_) for e in source.eigenvalues]
    assert sum(hits) >= binom.ppf(0.01, len(hits), 0.95)


def test_chosen_rows_are_not_biased_by_a_faint_level_when_shots_are_many():
    source, hits = qm.Spectrum([-0.5, -0.25, 1.3], [0.9, 0.05, 0.05]), []
    for seed in range(60):
        fitted = qm.QMEGS(
            1, depth=100, n_samples=100, shots=100, schedule="adaptive", random_state=seed
        )
        hits.append(covers(fitted.fit(source).peaks_[0], -0.5))
    assert sum(hits) >= binom.ppf(0.01, len(hits), 0.95)


def test_precision_mode_finds_every_dominant_eigenvalue():
    found, hits = [], []
    for seed in range(30):
        levels, spectrum = random_spectrum(seed, 1e-3)
        fitted = qm.QMEGS(precision=1e-3, random_state=seed).fit(qm.Spectrum(*spectrum))
        assert half_widths(fitted).max() <= 1e-3
        found.append(largest_error(levels, fitted.eigenvalues_) <= 1e-3)
        hits += [any(covers(peak, level) for peak in fitted.peaks_) for level in levels]
    assert np.mean(found) >= 0.93 and np.mean(hits) >= 0.92


@pytest.mark.parametrize("seed", range(5))
def test_a_strong_peak_is_followed_with_very_few_times(seed):
    fitted = qm.QMEGS(1, precision=1e-5, n_samples=16, random_state=seed).fit(
        qm.Spectrum([1.4], [0.98])
    )
    assert fitted.eigenvalues_ == pytest.approx([1.4], abs=2e-5)


def test_cost_is_heisenberg_limited_down_to_1e_8():
    precisions = 10.0 ** -np.arange(2, 9)
    fits = [qm.QMEGS(precision=p, random_state=0).fit(PAIR) for p in precisions]
    slope = np.polyfit(-np.log(precisions), np.log([f.cost_.t_total for f in fits]), 1)[0]
    assert slope == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(fits[-1].eigenvalues_, [-0.5, 0.3], atol=1e-8, rtol=0)
    assert qm.QMEGS().fit(fits[-1].signal_).peaks_ == fits[-1].peaks_


def test_at_a_capped_depth_the_error_falls_with_the_root_of_the_shots():
    source, shots, errors = qm.Spectrum([-0.5, 0.3, -0.1, 0.8], [0.45, 0.4, 0.04, 0.04]), [], []
    for precision in (1e-3, 1e-5):
        estimator = qm.QMEGS(2, precision=precision, depth=40, gap=0.4)
        fits = [clone(estimator).set_params(random_state=s).fit(source) for s in range(12)]
        assert sum(half_widths(fitted).max() <= precision for fitted in fits) >= 11
        runs = [fitted.signal_ for fitted in fits]
        assert max(run.cost.t_max for run in runs) <= 40
        shots.append(np.mean([run.cost.n_shots for run in runs]))
        found = np.array([qm.QMEGS(2).fit_transform(run) for run in runs])
        errors.append(np.sqrt(np.mean((found - [-0.5, 0.3]) ** 2)))
        assert errors[-1] < 0.75 * precision
    assert np.log(errors[1] / errors[0]) / np.log(shots[1] / shots[0]) == pytest.approx(
        -0.5, abs=0.1
    )


@pytest.mark.parametrize(
    ("settings", "budget"),
    [({}, qm.Budget(t_total=1e7)), ({}, qm.Budget(t_max=2e4)), ({"depth": 2}, None)],
)
def test_a_limit_that_prevents_the_precision_warns_and_keeps_the_result(settings, budget):
    with pytest.warns(qm.QMEGSWarning, match="was not reached"):
        fitted = qm.QMEGS(precision=1e-9, random_state=0, **settings).fit(PAIR, budget=budget)
    assert fitted.cost_.t_total <= 1e7 or budget.t_max >= fitted.cost_.t_max
    assert any(covers(peak, -0.5) for peak in fitted.peaks_)


def test_a_limit_on_depth_alone_leaves_the_guard_on_paid_shots():
    class Paid:
        def measure(self, times, **options):
            return PAIR.measure(times, **options)

    estimator = qm.QMEGS(2, precision=1e-6, depth=20, random_state=0)
    fitted = estimator.fit(Paid(), budget=qm.Budget(t_max=20, n_circuits=10**6))
    assert fitted.cost_.n_shots < 1e7
    assert any("without a budget of shots" in warning for warning in fitted.warnings_)


def test_a_state_with_no_dominant_eigenvalue_ends_at_the_survey():
    source = qm.Spectrum(np.linspace(-3, 3, 500), np.full(500, 1 / 500))
    with pytest.warns(qm.QMEGSWarning, match="No dominant eigenvalue"):
        fitted = qm.QMEGS(precision=1e-6, random_state=0).fit(source)
    assert fitted.eigenvalues_.size == 0
    assert fitted.cost_.t_max < 1e3


@pytest.mark.parametrize("shots", [1, None])
def test_the_default_precision_picks_its_own_trotter_step(shots):
    fitted = qm.QMEGS(shots=shots, random_state=0).fit(qm.HadamardTest(h2(), "1100"))
    (peak,) = fitted.peaks_
    assert covers(peak, np.linalg.eigvalsh(dense(h2()))[0])
    assert 0 < fitted.signal_.bias <= half_widths(fitted)[0] <= 1e-3


@pytest.mark.parametrize("settings", [{"precision": 1e-6}, {"depth": 1e5, "schedule": "adaptive"}])
def test_rounds_of_integer_powers_wrap_around_pi(settings):
    energies = np.array([-1.0, np.pi - 1e-3])
    source = qm.HadamardTest.from_unitary(np.diag(np.exp(-1j * energies)), [0.6, 0.8])
    fitted = qm.QMEGS(random_state=0, **settings).fit(source)
    np.testing.assert_allclose(fitted.eigenvalues_, energies, atol=4 * fitted.stderr_.max())
    assert fitted.stderr_.max() < 3e-6


@pytest.mark.parametrize("settings", [{"precision": 1e-4}, {"depth": 2e3, "schedule": "adaptive"}])
def test_rounds_resume_from_a_checkpoint_and_run_on_executors(tmp_path, monkeypatch, settings):
    def fit(**options):
        return qm.QMEGS(random_state=0, **settings).fit(PAIR, batch_size=100, **options).signal_

    whole, measure, rows = fit(), Experiment.measure, []

    def failing(self, batch):
        if sum(rows) > 0.8 * len(whole) and 0 not in rows:
            rows.append(0)
            raise OSError
        rows.append(batch.times.size)
        return measure(self, batch)

    monkeypatch.setattr(Experiment, "measure", failing)
    with pytest.raises(qm.MeasurementError):
        fit(checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as pool:
        assert fit(checkpoint=tmp_path / "run", executor=pool) == whole
    assert sum(rows) == len(whole)


@pytest.mark.parametrize("settings", [{"precision": 1e-4}, {"depth": 2e3, "schedule": "adaptive"}])
def test_rounds_work_with_a_users_source_and_with_transform(settings):
    class Wrapped:
        def measure(self, times, *, shots=1, random_state=None):
            return PAIR.measure(times, shots=shots, random_state=random_state)

    fitted = qm.QMEGS(2, random_state=0, **settings).fit(Wrapped())
    np.testing.assert_allclose(fitted.eigenvalues_, [-0.5, 0.3], atol=4 * fitted.stderr_.max())
    moved = fitted.transform(qm.Spectrum([-0.4, 0.35], [0.5, 0.44]))
    np.testing.assert_allclose(moved, [-0.4, 0.35], atol=5 * fitted.stderr_.max())


@pytest.mark.parametrize("decay", [True, False])
def test_deepening_stops_at_the_coherence_time(decay):
    source = qm.Spectrum([-0.5, 0.3], [0.55, 0.45], decay_rate=1e-3)
    hits = []
    for seed in range(8):
        fitted = qm.QMEGS(precision=2e-5, gap=0.8, decay=decay, random_state=seed).fit(source)
        assert fitted.cost_.t_max < (5e3 if decay else 3e4)
        assert (half_widths(fitted).max() <= 2e-5) == decay
        assert any("decay=True" in warning for warning in fitted.warnings_) != decay
        hits += map(covers, fitted.peaks_, source.eigenvalues)
    assert sum(hits) >= binom.ppf(0.01, 16, 0.95)


def test_a_rehearsal_forecasts_the_bill_within_the_vendors_limits():
    session = fake_braket.Session(shots=(100, 1000))
    arn = f"arn:aws:braket:{fake_braket.REGION}::device/qpu/stub/machine"
    device = qml.device("braket.aws.qubit", wires=5, device_arn=arn, aws_session=session)
    estimator, guess = qm.QMEGS(precision=0.01, random_state=0), qm.Spectrum([-1.1], [0.98])
    bill = estimator.dry_run(qm.HadamardTest(h2(), "1100", device=device), guess)
    cost = estimator.set_params(shots=100).fit(qm.HadamardTest(h2(), "1100")).cost_
    assert bill.estimated and bill.two_qubit_max > 0 and not session.tasks
    assert bill.n_shots >= 100 * bill.n_circuits
    assert 0.5 < bill.t_total / cost.t_total < 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"precision": 1e-14}, "limit"),
        ({"precision": 1e-5}, "gates, past the limit"),
        ({"precision": 0}, "precision"),
        ({"refine": False}, "refine=False"),
        ({"schedule": "quick"}, "schedule"),
    ],
)
def test_an_impossible_request_is_refused_before_the_first_round(settings, cause):
    device = qml.device("lightning.qubit")
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=cause):
        qm.QMEGS(**settings).fit(qm.HadamardTest(qm.models.ising(3), "000", device=device))
    assert not tracker.totals


GAPS = {"gapless": {}, "short_depth": {"gap": 0.3}, "constant_depth": {"tail_gap": 0.3}}


@pytest.mark.parametrize("guaranteed", [True, False])
@pytest.mark.parametrize("regime", [*GAPS, "integer"])
def test_planned_runs_keep_their_promise(regime, guaranteed):
    integer, regime = regime == "integer", regime.replace("integer", "gapless")
    plan = qm.plan(0.01, 0.4, 0.15, integer_times=integer, guaranteed=guaranteed, **GAPS[regime])
    assert plan.regime == regime
    assert plan.q < plan.alpha / 3 and plan.alpha / plan.q == pytest.approx(
        round(plan.alpha / plan.q)
    )
    failures, runs = 0, 2 if guaranteed else 20
    for seed in range(runs):
        levels, weights = hard_spectrum(seed, regime, plan.depth, 0.3)
        source = qm.Spectrum(levels, weights, integer_times=integer)
        fitted = plan.estimator(random_state=seed).fit(source)
        failures += largest_error(levels[:2], fitted.eigenvalues_) > 0.01
    assert failures <= 0.05 * runs
    assert fitted.cost_.t_max <= plan.cost.t_max
    assert fitted.cost_.t_total == pytest.approx(plan.cost.t_total, rel=3 / np.sqrt(plan.n_samples))


def test_a_plan_leaves_the_window_to_the_source():
    estimator = qm.plan(0.01, 0.9, 0.1, guaranteed=False).estimator(random_state=0)
    assert estimator.fit_transform(qm.Spectrum([-75], [1])) == pytest.approx([-75], abs=0.01)


def test_each_regime_has_the_papers_scaling():
    def growth(**prior):
        coarse, fine = (qm.plan(precision, 0.5, 0.01, **prior) for precision in (1e-5, 1e-6))
        return fine.depth / coarse.depth, np.log10(fine.cost.t_total / coarse.cost.t_total)

    assert growth() == growth(regime="gapless", gap=0.1) == pytest.approx((10, 1), abs=0.1)
    assert growth(gap=0.1) == pytest.approx((10, 1), abs=0.1)
    assert growth(tail_gap=0.1) == pytest.approx((1, 2), abs=0.1)
    assert qm.plan(1e-5, 0.5, 0.01, gap=0.1).depth < qm.plan(1e-5, 0.5, 0.01).depth / 50


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ({"p_tail": 0.5}, "p_tail < p_min"),
        ({"regime": "short_depth"}, "needs gap"),
        ({"gap": 0}, "gap"),
    ],
)
def test_a_plan_needs_the_theorems_conditions(prior, cause):
    with pytest.raises(ValueError, match=cause):
        qm.plan(**{"precision": 0.01, "p_min": 0.4, "p_tail": 0.1, **prior})
