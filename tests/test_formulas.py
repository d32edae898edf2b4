"""Each statistical mechanism against a closed form, or against a simulation of what it claims."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import qmegs_pl as qm
from qmegs_pl.fitting import result_of
from qmegs_pl.inference.clusters import Cluster
from qmegs_pl.inference.error_budget import Assumptions, ErrorBudget, Evidence, error_budget
from qmegs_pl.inference.estimate import Estimate, combine, extrapolate_to_zero
from qmegs_pl.inference.goodness import chi2_pvalue
from qmegs_pl.inference.neighbours import Profile, fieller_reach, temple_shift, weinstein_reach
from qmegs_pl.inference.pairing import ReferencePeaks
from qmegs_pl.inference.scan import rice_pvalue
from qmegs_pl.inference.steps import remainder
from qmegs_pl.schedules.doublet_test import log_likelihood_ratio
from qmegs_pl.schedules.ladder import rms_time
from qmegs_pl.schedules.spending import least_slack

Z = stats.norm.ppf(0.975)
TIMES = np.linspace(0.25, 20, 80)
SHOTS = 10**6


def noiseless_fit(levels, weights):
    """The fit to exact means, which are said to have come from many shots."""
    values = qm.Spectrum(levels, weights).expectation(TIMES)
    signal = qm.Signal.from_complex(TIMES, values, SHOTS, window=(-3, 3))
    return result_of(qm.QMEGS(1).fit(signal)).main


def cramer_rao(level, weight):
    angles = level * TIMES[:, None] + [0, np.pi / 2]
    slopes = weight * TIMES[:, None] * np.sin(angles)
    return 1 / np.sqrt(SHOTS * np.sum(slopes**2 / (1 - (weight * np.cos(angles)) ** 2)))


@pytest.mark.parametrize("share", [0.2, 0.35, 0.5])
def test_weinsteins_bound_is_met_by_a_doublet(share):
    levels = np.array([0.0, 0.3])
    weights = np.array([1 - share, share])
    mean = weights @ levels
    variance = weights @ (levels - mean) ** 2
    reach = weinstein_reach(stderr=0, variance=variance, variance_stderr=0, share=share, z=Z)
    assert reach == pytest.approx(levels[1] - mean)


def test_weinsteins_bound_for_a_peak_of_no_measured_width():
    exact_width = weinstein_reach(stderr=0.1, variance=0, variance_stderr=0, share=0.5, z=Z)
    exact_mean = weinstein_reach(stderr=0, variance=0, variance_stderr=0.01, share=0.5, z=Z)
    assert exact_width == pytest.approx(Z * 0.1)
    assert exact_mean == pytest.approx(np.sqrt(Z * 0.01))


@pytest.mark.parametrize("share", [0.01, 0.2, 0.45])
def test_temples_bound_is_met_by_a_level_just_at_the_gap(share):
    gap = 0.7
    variance = share * (1 - share) * gap**2
    assert temple_shift(variance / gap, gap) == pytest.approx(share * gap)
    assert temple_shift(0.26 * gap, gap) == np.inf


def test_fiellers_interval_is_where_the_ratio_fails_its_test():
    def z_of(shift):
        return 0.5 * shift / np.hypot(0.01, 0.1 * shift)

    reach = fieller_reach(Z * 0.01 / 0.5, weight=0.5, weight_stderr=0.1, z=Z)
    assert reach == pytest.approx(brentq(lambda shift: z_of(shift) - Z, 0, 1))
    assert fieller_reach(0.01, weight=0.1, weight_stderr=0.1, z=Z) == np.inf


def test_a_lone_level_with_a_wide_gap_has_the_cramer_rao_interval():
    fitted = noiseless_fit([0.4], [0.7])
    (peak,) = fitted.clusters
    assumptions = Assumptions(confidence=0.95, gap=2.0)
    budget = error_budget(fitted.fit, peak, fitted.options, assumptions, Evidence())
    assert budget.half_width == pytest.approx(Z * cramer_rao(0.4, 0.7), rel=0.02)
    assert budget.uses_gap and not budget.flags


def test_the_profile_narrows_as_its_radius_grows():
    fitted = noiseless_fit([0.4], [0.7])
    place = {"members": fitted.clusters[0].members, "energy": 0.4, "weight": 0.7}
    reaches = [
        Profile(fitted.fit, fitted.options, radius=radius, **place).reach(Z)
        for radius in (0.01, 0.05, 0.2, 2.0)
    ]
    assert reaches == sorted(reaches, reverse=True)
    assert reaches[0] > 5 * reaches[-1]
    assert reaches[-1] == pytest.approx(Z * cramer_rao(0.4, 0.7), rel=0.02)


def test_the_profile_reaches_a_level_that_a_hidden_neighbour_has_pulled():
    fitted = noiseless_fit([0.4, 0.41], [0.7, 0.02])
    (peak,) = fitted.clusters
    place = {"members": peak.members, "energy": peak.energy, "weight": peak.weight}
    pull = 0.01 * 0.02 / 0.72
    assert peak.energy - 0.4 == pytest.approx(pull, rel=0.01)
    assert pull > 10 * peak.stderr
    assert pull < Profile(fitted.fit, fitted.options, radius=0.01, **place).reach(Z) < 4 * pull


@pytest.mark.parametrize(
    ("found", "flags"),
    [
        ({}, ()),
        ({"around": 1.9}, ()),
        ({"around": 2.1}, ("crowded",)),
        ({"around": 2.1, "uses_gap": True}, ()),
        ({"around": 2.1, "unresolved": True}, ("unresolved",)),
        ({"false_alarm": 0.02, "misfit": True}, ("misfit", "insignificant")),
    ],
    ids=str,
)
def test_the_flags_are_read_off_the_budget(found, flags):
    clean = {"value": 0, "stderr": 0.5, "shots": 1, "weight": 1, "false_alarm": 0}
    assert ErrorBudget(**clean | found).flags == flags


def test_the_chi2_test_is_the_usual_one_without_a_taper():
    residuals = np.random.default_rng(0).normal(0, 0.6, 30)
    pvalue = chi2_pvalue(residuals, np.full(30, 0.25), np.ones(30), n_parameters=4)
    assert pvalue == pytest.approx(stats.chi2.sf(residuals @ residuals / 0.25, 26))


def test_the_chi2_tests_pvalues_are_uniform_with_a_taper():
    draws = np.random.default_rng(0).normal(size=(1000, 40))
    taper = np.geomspace(0.05, 1, 40)
    pvalues = [chi2_pvalue(each, np.ones(40), taper, n_parameters=0) for each in draws]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_rices_formula_gives_the_false_alarms_of_a_filter():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 10, 100)
    angles = np.outer(times, np.linspace(0, 10, 1000))
    filters = np.vstack([np.cos(angles), np.sin(angles)]) / np.sqrt(times.size)
    alarms = np.sum((rng.normal(size=(4000, 200)) @ filters).max(axis=1) > 3.2)
    claimed = rice_pvalue(3.2, dof=np.inf, searched=10, t_rms=np.sqrt(np.mean(times**2)))
    assert stats.binomtest(int(alarms), 4000, claimed).pvalue > 0.001


def estimates(values, stderr=0.01, **parts):
    return [Estimate(value=value, stderr=stderr, shots=Z * stderr, **parts) for value in values]


def test_errors_add_in_quadrature_and_bounds_in_size():
    difference = combine(estimates([3.0, 1.0], inside=0.2, trotter=0.1), np.array([1.0, -1.0]))
    assert difference.value == 2
    assert difference.errors == pytest.approx(
        {"shots": Z * 0.01 * np.sqrt(2), "neighbours": 0.4, "trotter": 0.2}
    )


def test_two_steps_give_richardsons_formula():
    line = extrapolate_to_zero(np.array([0.4, 0.2]) ** 2, estimates([5.16, 5.04]))
    assert line.estimate.value == pytest.approx((4 * 5.04 - 5.16) / 3)
    assert line.estimate.stderr == pytest.approx(0.01 * np.sqrt(17) / 3)
    assert line.correction == pytest.approx(0.04)
    assert line.bend == 0


def test_a_bend_that_the_steps_show_is_the_error_of_the_line():
    x = np.array([1, 0.5, 0.25])
    values = 2 + 0.3 * x + 0.5 * x**2
    line = extrapolate_to_zero(x, estimates(values, stderr=1e-3))
    assert line.bend == pytest.approx(abs(line.estimate.value - 2))
    assert extrapolate_to_zero(x, estimates(values, stderr=1.0)).bend == 0


def test_the_remainder_is_the_sum_of_the_higher_orders():
    assert remainder(0.5, 1.0) == pytest.approx(sum(0.25**order for order in range(1, 40)))


def peaks(energies, weights):
    return tuple(
        Cluster(np.array([k]), energy, 1e-3, weight, 0.01, np.zeros(1), 0.0, 1e-3, 0.0)
        for k, (energy, weight) in enumerate(zip(energies, weights, strict=True))
    )


@pytest.mark.parametrize(
    ("energies", "weights", "partners"),
    [
        ([1.02, 0.02], [0.3, 0.6], [0.02, 1.02]),
        ([0.01, 0.02, 1.02], [0.01, 0.6, 0.3], [0.02, 1.02]),
        ([0.9, 1.9], [0.6, 0.3], None),
        ([0.02, 1.02], [0.4, 0.5], None),
    ],
    ids=["reordered", "a faint one nearer", "shifted by a gap", "other weights"],
)
def test_peaks_pair_by_distance_and_weight(energies, weights, partners):
    own = peaks([0, 1], [0.6, 0.3])
    ranges = noiseless_fit([0.4], [0.7]).options
    found = ReferencePeaks(own, own, depth=20, lobe=0.3).partners(peaks(energies, weights), ranges)
    assert (found and [each.energy for each in found]) == partners


def test_the_sequential_tests_statistic_is_the_binomial_likelihood_ratio():
    shots = np.array([10, 40])
    ups = np.array([9, 31])
    expected = stats.binom.logpmf(ups, shots, 0.95) - stats.binom.logpmf(ups, shots, 0.7)
    found = log_likelihood_ratio(2 * ups / shots - 1, shots, 0.9, 0.4)
    assert found == pytest.approx(expected.sum())


@pytest.mark.parametrize("shortest", [0, 0.25])
def test_the_rms_time_of_a_round(shortest):
    times = np.linspace(shortest, 1, 10**5)
    assert rms_time(shortest) == pytest.approx(np.sqrt(np.mean(times**2)), rel=1e-4)


@pytest.mark.parametrize("needed", [0.5, 3.0, 1e6])
def test_a_target_is_relaxed_no_more_than_the_budget_needs(needed):
    assert max(needed, 1) <= least_slack(lambda slack: slack >= needed) <= 1.01 * max(needed, 1)
