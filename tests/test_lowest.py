import json
import re

import numpy as np
import pennylane as qml
import pytest
from cells import hydrogen_circuits
from oracles import chain, covers, dense
from scipy.stats import binom

import qmegs_pl as qm
from qmegs_pl.cli import main

LADDER = qm.Spectrum([-1.0, -0.4, 0.3, 0.9], [0.15, 0.5, 0.25, 0.1])


def lowest(n=None, seed=0, **settings):
    return qm.QMEGS(n, which="lowest", random_state=seed, **({"precision": 1e-3} | settings))


def ruled_out(fitted):
    text = " ".join(fitted.summary().split())
    return map(
        float, re.search(r"weight (\S+) or more are ruled out.*?within (\S+)", text).groups()
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"precision": None, "depth": 60, "shots": 30},
        {"precision": None, "depth": 400, "shots": 30, "schedule": "adaptive"},
    ],
)
@pytest.mark.parametrize("n", [None, 2])
def test_the_lowest_levels_are_counted(settings, n):
    fitted = lowest(n, **settings).fit(LADDER)
    assert len(fitted.peaks_) == (n or 1) and not fitted.warnings_
    assert all(map(covers, fitted.peaks_, LADDER.eigenvalues))
    assert next(ruled_out(fitted)) <= 0.05
    assert lowest(n, **settings).fit(fitted.signal_).peaks_ == fitted.peaks_


def test_deep_shots_go_to_the_lowest_alone():
    source = qm.Spectrum([-1.0, -0.4, 0.3, 0.9], [0.4, 0.48, 0.06, 0.06])
    costs = [
        each.set_params(precision=1e-5).fit(source).cost_.t_total
        for each in (lowest(min_weight=0.2), qm.QMEGS(random_state=0))
    ]
    assert costs[0] < costs[1] / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_light_level_beneath_heavy_ones_and_a_dense_tail(seed):
    rng = np.random.default_rng(seed)
    levels = np.r_[-1, -0.9, -0.6, rng.uniform(-0.85, 1, 60)]
    source = qm.Spectrum(levels, np.r_[0.01, 0.4, 0.39, np.full(60, 0.2 / 60)])
    (peak,) = lowest(seed=seed, min_weight=0.01, precision=3e-3).fit(source).peaks_
    assert covers(peak, -1) and peak.weight == pytest.approx(0.01, abs=0.005)


@pytest.mark.parametrize("gap", [0.004, 0.012, 0.05])
def test_a_level_close_below_a_heavy_one_is_found(gap):
    source = qm.Spectrum([-gap, 0, 1], [0.07, 0.6, 0.33])
    assert all(covers(lowest(seed=seed).fit(source).peaks_[0], -gap) for seed in range(4))


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_what_is_ruled_out_is_not_there():
    # The lower level is just as heavy as the levels that are ruled out, where it is not found.
    claims = wrong = 0
    for seed in range(60):
        gap = 0.01 * 1.05**seed
        source = qm.Spectrum([-gap, 0], [0.1, 0.85])
        fitted = lowest(seed=seed, precision=None, depth=50, shots=8, min_weight=0.1).fit(source)
        limit, within = ruled_out(fitted)
        if abs(fitted.eigenvalues_[0]) < gap / 2 and limit <= 0.1:
            claims += 1
            wrong += within < gap
    assert claims >= 10
    assert wrong <= binom.isf(0.01, claims, 0.05)


def test_a_level_that_was_fitted_beside_the_peak_is_not_ruled_out():
    source = qm.Spectrum([-1, -0.876, 1], [0.05, 0.5, 0.45])
    with pytest.warns(qm.QMEGSWarning, match="lower level"):
        fitted = lowest(seed=1, min_weight=0.1, shots=None).fit(source)
    assert next(ruled_out(fitted)) >= 0.05


def test_a_cap_that_could_hide_a_lower_level_warns():
    source = qm.Spectrum([-1, -0.98, 1], [0.15, 0.5, 0.35])
    with pytest.warns(qm.QMEGSWarning, match="may be seen as one"):
        lowest(precision=3e-3, depth=30).fit(source)


def test_too_few_shots_to_rule_anything_out_warn():
    with pytest.warns(qm.QMEGSWarning, match="short of min_weight"):
        lowest(precision=None, depth=50, n_samples=200).fit(qm.Spectrum([0.5], [0.9]))


def test_a_level_below_min_weight_is_named():
    with pytest.warns(qm.QMEGSWarning, match=r"lower level .* near -(1|0\.99).* lower min_weight"):
        fitted = lowest(precision=None, depth=50, shots=200, min_weight=0.2).fit(LADDER)
    assert covers(fitted.peaks_[0], -0.4)


@pytest.mark.parametrize("settings", [{"depth": 100, "shots": 10}, {"precision": 1e-4}])
def test_the_heaviest_tells_of_a_level_below(settings):
    source = qm.Spectrum([-1.0, -0.4], [0.4, 0.6])
    with pytest.warns(qm.QMEGSWarning, match='lower level .* which="lowest"'):
        fitted = qm.QMEGS(1, random_state=0, **settings).fit(source)
    assert covers(fitted.peaks_[0], -0.4)
    assert "lower level" not in qm.QMEGS(2, random_state=0, **settings).fit(source).summary()
    above = qm.QMEGS(1, window=(-0.7, 1), random_state=0, **settings).fit(source)
    assert "lower level" not in above.summary()


@pytest.mark.parametrize("settings", [{}, {"precision": None, "depth": 80, "shots": 50}])
def test_a_sweep_gives_the_lowest_through_a_crossing(settings, tmp_path):
    moves = np.linspace(-0.6, 0.6, 4)
    sources = [qm.Spectrum([x, 0, 1], [0.6, 0.2, 0.2]) for x in moves]
    first, again = (
        lowest(**settings).fit(sources[0]).transform(sources, checkpoint=tmp_path / "sweep")
        for _ in range(2)
    )
    np.testing.assert_allclose(first[:, 0], np.minimum(moves, 0), atol=2e-3)
    np.testing.assert_array_equal(first, again)


def test_a_stretched_chain_gives_its_ground_state():
    from oracles import mean_field
    from pyscf import fci

    sources = [qm.HadamardTest(chain(4, bond)) for bond in (1.0, 2.6)]
    exact = fci.FCI(mean_field("; ".join(f"H 0 0 {k * 2.6}" for k in range(4)), 0)).kernel()[0]
    assert lowest().fit(sources[0]).transform(sources[1]) == pytest.approx([exact], abs=1e-3)


def test_the_lowest_is_differentiable():
    def source(c):
        return qm.HadamardTest(1.0 * qml.Z(0) + qml.X(0) * c, "0", evolution=qm.Exact())

    fitted = lowest(shots=None).fit(source(1.0))
    slope = qml.grad(lambda c: fitted.transform(source(c))[0])(qml.numpy.array(1.2))
    assert slope == pytest.approx(-1.2 / np.hypot(1, 1.2), abs=1e-5)


def test_the_command_takes_lowest(tmp_path, capsys):
    (path := tmp_path / "h.txt").write_text("Z0 + 0.9 X0")
    assert main(["run", str(path), "--state", "0", "--lowest", "--seed", "0", "--json"]) == 0
    exact = np.linalg.eigvalsh(dense(qml.Z(0) + 0.9 * qml.X(0)))[0]
    assert json.loads(capsys.readouterr().out)["eigenvalues"] == pytest.approx([exact], abs=1e-3)


@pytest.mark.parametrize("settings", [{"which": "least"}, {"which": "lowest", "refine": False}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match="which"):
        qm.QMEGS(depth=10, **settings).fit(LADDER)


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_a_peak_that_later_rounds_refute_is_not_called_a_lower_level():
    source = qm.Spectrum([0, 0.024], [0.65, 0.35], decay_rate=0.027)
    for seed in range(3):
        estimator = qm.QMEGS(decay=True, precision=1e-3, random_state=seed).fit(source)
        assert not re.search(r"lower level .* weight of 0\.[1-9]", estimator.summary())


@pytest.mark.parametrize("seed", range(2))
def test_the_rounds_that_look_below_end_at_the_same_depth_in_every_pass(seed):
    source, _ = hydrogen_circuits(2.0)
    signal = qm.QMEGS(which="lowest", precision=1e-3, random_state=seed).fit(source).signal_
    rounds = [signal.rounds == number for number in np.unique(signal.rounds)]
    # A round needs over 10,000 shots to show a weight of 0.05, and far fewer to follow the peak.
    looks = [signal.times[rows].max() for rows in rounds if signal.shots[rows].sum() > 10_000]
    assert max(looks) == pytest.approx(0.5 / 1e-3, rel=0.02)
