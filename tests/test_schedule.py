"""What a run to a precision measures next, when it stops, and how it spends a budget."""

import numpy as np
import pytest
from cells import SPECTRA, hydrogen
from oracles import chain, covers

import qmegs_pl as qm
from qmegs_pl.inference import tracking
from qmegs_pl.schedules import driver, policy
from qmegs_pl.schedules.sizes import RoundPlan
from qmegs_pl.signal import select

pytestmark = pytest.mark.filterwarnings("ignore:(The run stopped early|The precision of)")

PAIR = qm.Spectrum([-0.5, 0.3, 1.1], [0.55, 0.42, 0.03])


def widest(fitted):
    return max(np.ptp(peak.interval) / 2 for peak in fitted.peaks_)


@pytest.mark.filterwarnings("ignore:A lower level")
@pytest.mark.parametrize("gap", [None, 0.3])
@pytest.mark.parametrize("name", ["gapped", "Ising", "XXZ"])
def test_a_run_stops_at_the_first_round_whose_reported_interval_is_narrow_enough(name, gap):
    estimator = qm.QMEGS(1, precision=1e-4, gap=gap, random_state=0)
    signal = estimator.fit(qm.Spectrum(*SPECTRA[name]())).signal_
    assert widest(estimator.fit(signal)) <= 1e-4
    assert widest(estimator.fit(select(signal, signal.rounds < signal.rounds.max()))) > 1e-4


def test_the_next_round_follows_from_the_state_alone(monkeypatch):
    decisions = []

    def recorded(*arguments):
        decisions.append((arguments, policy.next_round(*arguments)))
        return decisions[-1][1]

    monkeypatch.setattr(driver, "next_round", recorded)
    qm.QMEGS(2, precision=1e-5, random_state=0).fit(PAIR)
    assert all(policy.next_round(*arguments) == plan for arguments, plan in reversed(decisions))
    depths = np.array([plan.depth for _, plan in decisions if isinstance(plan, RoundPlan)])
    assert depths.size >= 3 and (depths[1:] / depths[:-1] < 4.6).all()
    assert decisions[-1][1] is None


@pytest.mark.parametrize(("name", "limit"), [("t_total", 3e5), ("n_shots", 4000)])
def test_asking_a_budget_for_more_does_not_give_less(name, limit):
    def median_width(precision):
        estimators = [qm.QMEGS(2, precision=precision, random_state=seed) for seed in range(5)]
        fits = [each.fit(PAIR, budget=qm.Budget(**{name: limit})) for each in estimators]
        assert all(getattr(each.cost_, name) <= limit for each in fits)
        return np.median([widest(each) for each in fits])

    widths = np.array([median_width(precision) for precision in (1e-2, 1e-3, 1e-6, 1e-10)])
    assert (widths[1:] < 1.3 * np.minimum.accumulate(widths)[:-1]).all()
    assert widths[-1] < widths[0] / 2


def test_a_budget_of_gates_buys_a_narrower_interval_than_a_precision_that_it_can_afford():
    source = qm.HadamardTest(chain(4))
    budget = qm.Budget(two_qubit_total=2e7)
    for seed in range(3):
        fitted = qm.QMEGS(1, precision=1.6e-3, random_state=seed).fit(source, budget=budget)
        assert covers(fitted.peaks_[0], hydrogen(1.0)[0][0])
        assert widest(fitted) < 7e-3
        assert 1e7 < fitted.bill_.two_qubit_total <= 2e7


def test_a_run_that_its_budget_stopped_resumes_with_more(tmp_path):
    estimator = qm.QMEGS(1, precision=1.6e-3, random_state=0)
    source = qm.HadamardTest(chain(4))
    estimator.fit(source, checkpoint=tmp_path / "run", budget=qm.Budget(two_qubit_total=5e6))
    paid = estimator.signal_
    assert widest(estimator) > 1.6e-3
    estimator.fit(source, checkpoint=tmp_path / "run")
    assert estimator.signal_.means[: len(paid)].tolist() == paid.means.tolist()
    assert widest(estimator) <= 1.6e-3 and covers(estimator.peaks_[0], hydrogen(1.0)[0][0])


@pytest.mark.parametrize("settings", [{"precision": 1e-4}, {"depth": 2e3, "schedule": "adaptive"}])
def test_a_numerical_error_is_raised_and_the_signal_is_kept(settings, monkeypatch):
    def singular(*arguments, **options):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(tracking, "warm_start", singular)
    estimator = qm.QMEGS(2, random_state=0, **settings)
    with pytest.raises(np.linalg.LinAlgError):
        estimator.fit(PAIR)
    assert estimator.signal_.rounds.max() >= 1


@pytest.mark.parametrize("gap", [None, 0.8])
def test_a_confidence_below_a_half_reaches_its_precision(gap):
    fitted = qm.QMEGS(2, precision=1e-3, gap=gap, confidence=0.3, random_state=0).fit(PAIR)
    assert widest(fitted) <= 1e-3
    assert fitted.eigenvalues_ == pytest.approx([-0.5, 0.3], abs=1e-2)


@pytest.mark.filterwarnings("ignore:A lower level")
@pytest.mark.parametrize("heavy", [0.0, 0.6], ids=["alone", "beside a heavy one"])
def test_a_survey_for_a_fine_precision_finds_a_level_that_its_first_rounds_missed(heavy):
    faint = np.linspace(-3, 3, 300)
    weights = np.r_[heavy, 0.08, np.full(300, (0.92 - heavy) / 300)]
    source = qm.Spectrum(np.r_[-2.007, 2.007, faint], weights)
    for seed in range(3):
        fitted = qm.QMEGS(2 if heavy else 1, precision=1e-5, random_state=seed).fit(source)
        assert covers(fitted.peaks_[-1], 2.007) and not fitted.peaks_[-1].flags
