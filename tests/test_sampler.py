import tracemalloc

import numpy as np
import pytest
from scipy import stats

import qmegs_pl as qm


@pytest.mark.parametrize("sigma", [0.5, 1.0, 3.0])
def test_real_times_follow_the_truncated_gaussian(sigma):
    times = qm.sampler.real_times(20_000, 7.0, sigma=sigma, random_state=0)
    assert np.abs(times).max() <= 7 * sigma
    assert stats.kstest(times, stats.truncnorm(-sigma, sigma, scale=7).cdf).pvalue > 1e-3


def test_the_papers_density_moves_the_clipped_mass_to_zero():
    times = qm.sampler.real_times(20_000, 7.0, tail="zero", random_state=0)
    assert stats.binomtest(int((times == 0).sum()), 20_000, 2 * stats.norm.sf(1)).pvalue > 1e-3
    assert stats.kstest(times[times != 0], stats.truncnorm(-1, 1, scale=7).cdf).pvalue > 1e-3


@pytest.mark.parametrize("tail", ["resample", "zero"])
@pytest.mark.parametrize(("depth", "sigma"), [(0.8, 2.0), (6.5, 1.0), (10, 2.0)])
def test_integer_times_follow_the_periodic_gaussian(depth, sigma, tail):
    k = np.arange(-200, 201)
    density = np.exp(-(k**2) / (2 * depth**2))
    inside = np.abs(k) <= sigma * depth
    if tail == "zero":
        density[200] += density[~inside].sum()
    powers = qm.sampler.integer_times(50_000, depth, sigma=sigma, tail=tail, random_state=1)
    counts = np.bincount(powers + 200, minlength=401)
    assert not counts[~inside].any()
    expected = 50_000 * density[inside] / density[inside].sum()
    assert stats.chisquare(counts[inside], expected).pvalue > 1e-3


def test_integer_times_at_depth_1e9_build_no_table():
    qm.sampler.integer_times(1, 1.0)
    tracemalloc.start()
    powers = qm.sampler.integer_times(5000, 1e9, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6
    assert stats.kstest(powers / 1e9, stats.truncnorm(-1, 1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("draw", [qm.sampler.real_times, qm.sampler.integer_times])
@pytest.mark.parametrize(
    "bad", [{"n": 0}, {"n": 10**12}, {"depth": np.nan}, {"sigma": -1}, {"tail": "clip"}]
)
def test_bad_arguments_are_named(draw, bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} "):
        draw(**{"n": 5, "depth": 3.0, **bad})
