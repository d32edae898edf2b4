"""A spectral function is right within its error bars, or says that it may not be."""

import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pennylane as qml
import pytest
from oracles import chain as hydrogen_chain
from oracles import dense, ising
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Experiment
from qmegs_pl.sources.spectrum import SpectrumExperiment

pytestmark = pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")

WIDTH = 0.1
HEIGHT = norm.pdf(0, 0, WIDTH)
LEVELS = np.array([-1.0, -0.7, 0.3, 1.6])
WEIGHTS = np.array([0.45, 0.2, 0.3, 0.05])
SOURCE = qm.Spectrum(LEVELS, WEIGHTS)
ENERGIES = np.linspace(-2.5, 2.5, 101)
EXACT = norm.pdf(ENERGIES[:, None], LEVELS, WIDTH) @ WEIGHTS
GRID = np.arange(0, 45, 0.5)


def estimator(seed=0, **settings):
    return qm.SpectralFunction(**{"width": WIDTH, "random_state": seed, **settings})


def z_scores(fitted):
    values, std = fitted.predict(ENERGIES, return_std=True)
    return (values - EXACT) / std


def z_of(times):
    return np.exp(-1j * np.outer(times, LEVELS)) @ WEIGHTS


def gaussian(seed, n=400, depth=10, sigma=4, shots=10, source=SOURCE):
    draw = qm.sampler.integer_times if source.integer_times else qm.sampler.real_times
    times = draw(n, depth, sigma=sigma, random_state=seed)
    return source.measure(times, shots=shots, random_state=seed + 1000)


def at_odd_phases(seed):
    rng = np.random.default_rng(seed)
    times = np.repeat(GRID * rng.choice([-1, 1], GRID.size), 3)
    phases = np.repeat(rng.uniform(0, 7, GRID.size), 3) + np.resize([0, 0.9, 2.2], times.size)
    shots = np.resize([20, 200, 50], times.size)
    ones = rng.binomial(shots, (1 + (np.exp(-1j * phases) * z_of(times)).real.clip(-1, 1)) / 2)
    return qm.Signal(times, phases, shots, 2 * ones / shots - 1, window=(-3, 3), origin="Spectrum(")


class Unbounded:
    """A user's source, which knows no bounds on its spectrum."""

    def measure(self, times, **options):
        return replace(SOURCE.measure(times, **options), window=None)


WHOLE = qm.Spectrum(LEVELS, WEIGHTS, integer_times=True)
SOURCES = {
    "source": lambda seed: SOURCE,
    "whole powers": lambda seed: WHOLE,
    "own source": lambda seed: Unbounded(),
}
DATA = SOURCES | {
    "Gaussian times": gaussian,
    "deeper Gaussian times": lambda seed: gaussian(seed, 1000, depth=60, sigma=1),
    "whole Gaussian times": lambda seed: gaussian(seed, depth=15, source=WHOLE),
    "exact means": lambda seed: gaussian(seed, depth=20, shots=None),
    "even times": lambda seed: SOURCE.measure(-GRID[1:], shots=30, random_state=seed),
    "odd phases": at_odd_phases,
}


@cache
def runs(name):
    """For 40 seeds, the errors and the error bars at each energy, and the last run's cost."""
    precision = 0.05 if name in SOURCES else None
    # Now and then, a draw of Gaussian times has no long one.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The signal is too shallow")
        fits = [estimator(seed, precision=precision).fit(DATA[name](seed)) for seed in range(40)]
    values, std = np.swapaxes([each.predict(ENERGIES, return_std=True) for each in fits], 0, 1)
    return values - EXACT, std, fits[-1].cost_


@pytest.mark.parametrize("name", DATA)
def test_the_error_bars_hold(name):
    errors, std, _ = runs(name)
    # A run has about 25 independent energies, so the share's standard error is 0.7%.
    assert np.mean(np.abs(errors) < 1.96 * std) >= 0.92
    for region in (EXACT > 0.15 * HEIGHT, EXACT < 1e-3 * HEIGHT):
        assert np.sqrt(np.mean((errors / std)[:, region] ** 2)) < 1.15


TOO_WIDE = pytest.mark.xfail(strict=True, reason="A line's own slope counts as scatter: 99% hold.")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[TOO_WIDE] * (name == "exact means")) for name in DATA]
)
def test_the_error_bars_are_no_wider_than_they_need_be(name):
    errors, std, _ = runs(name)
    assert np.mean(np.abs(errors) < 1.96 * std) <= 0.98


@pytest.mark.parametrize("name", SOURCES)
def test_the_precision_is_met_with_few_shots_to_spare(name):
    _, std, cost = runs(name)
    assert 0.04 < 1.96 * std.max() / HEIGHT <= 0.05
    # Each shot has a variance of up to 1, and Gaussian times have a mean of 0.8 / width.
    assert cost.t_total < 1.3 * 2 * (1.96 / 0.05) ** 2 * 0.8 / WIDTH


def test_a_level_outside_a_signals_window_is_still_shown():
    for signal in (SOURCE.measure(GRID, shots=100, random_state=0), gaussian(1, depth=20)):
        fitted = estimator().fit(replace(signal, window=(-1.2, 0.0)))
        assert np.abs(z_scores(fitted)).max() < 4


def test_whole_powers_give_a_curve_that_repeats():
    values, std = estimator(width=1.5).fit(WHOLE).predict(4 * ENERGIES, return_std=True)
    images = LEVELS + 2 * np.pi * np.arange(-4, 5)[:, None]
    exact = norm.pdf(4 * ENERGIES[:, None, None], images, 1.5).sum(axis=1) @ WEIGHTS
    assert np.abs((values - exact) / std).max() < 4 and std.max() < 0.003


def test_a_runs_grid_serves_wider_lines_too():
    wider = estimator(width=2.5 * WIDTH).fit(estimator().fit(SOURCE).signal_)
    energies = np.linspace(-6, 6, 61)
    values, std = wider.predict(energies, return_std=True)
    exact = norm.pdf(energies[:, None], LEVELS, 2.5 * WIDTH) @ WEIGHTS
    assert np.abs((values - exact) / std).max() < 4
    assert std[np.abs(energies) < 3].max() < 0.02 * HEIGHT / 2.5


def test_exact_means_on_a_grid_give_the_exact_curve():
    fitted = estimator().fit(SOURCE.measure(np.arange(0, 60, 0.5), shots=None))
    values, std = fitted.predict(ENERGIES, return_std=True)
    np.testing.assert_allclose(values, EXACT, atol=1e-6)
    assert std.max() < 1e-4
    # The grid's aliases lie 4π away, past the bounds.
    assert fitted.predict(LEVELS[0] + 4 * np.pi) == 0
    assert fitted.predict(np.zeros((2, 3)), return_std=True)[1].shape == (2, 3)


def test_a_probed_chain_has_its_exact_curve_and_little_trotter_error(tmp_path):
    chain = ising(4, 1.5)
    levels, vectors = np.linalg.eigh(dense(chain))
    probe = 2 * qml.Z(0) + qml.X(1)
    strengths = np.abs(vectors.T @ dense(probe, 4) @ vectors[:, 0]) ** 2
    energies = np.linspace(-8, 8, 81)
    exact = norm.pdf(energies[:, None], levels, 0.3) @ strengths
    source = qm.HadamardTest(chain, vectors[:, 0], probe=probe)
    planned = estimator(width=0.3).dry_run(source)
    fitted = estimator(width=0.3).fit(source)
    values, std = fitted.predict(energies, return_std=True)
    assert np.abs((values - exact) / std).max() < 4
    assert replace(fitted.bill_, t_total=pytest.approx(planned.t_total)) == planned
    # The order was left open, and the fourth is far cheaper here.
    second = qm.HadamardTest(chain, vectors[:, 0], probe=probe, evolution=qm.Trotter(2))
    assert planned.two_qubit_total < estimator(width=0.3).dry_run(second).two_qubit_total

    signal = fitted.signal_
    formula = qm.Trotter(4, signal.step)
    same = qm.HadamardTest(chain, vectors[:, 0], probe=probe, evolution=formula)
    means = (same.expectation(signal.times) * np.exp(-1j * signal.phases)).real
    noiseless = estimator(width=0.3).fit(replace(signal, means=means, shots=None))
    assert np.abs((noiseless.predict(energies) - exact) / std).max() < 0.3
    for name in ("signal.json", "signal.csv"):
        signal.save(tmp_path / name)
        again = estimator(width=0.3).fit(qm.Signal.load(tmp_path / name))
        np.testing.assert_allclose(again.predict(energies, return_std=True), [values, std])


def test_a_long_trotter_step_is_warned_of_and_allowed_for():
    chain = ising(3, 1.0)
    levels, vectors = np.linalg.eigh(dense(chain))
    exact = norm.pdf(ENERGIES[:, None] * 2, levels, 0.2) @ vectors[0] ** 2
    source = qm.HadamardTest(chain, "000", evolution=qm.Trotter(2, 0.2))
    with pytest.warns(qm.QMEGSWarning, match="Trotter step is long"):
        estimator(width=0.2).dry_run(source)
    with pytest.warns(qm.QMEGSWarning, match="Trotter step is long|precision"):
        fitted = estimator(width=0.2).fit(source)
    values, std = fitted.predict(ENERGIES * 2, return_std=True)
    assert 0.04 * norm.pdf(0, 0, 0.2) < np.abs(values - exact).max() < 1.96 * std.min()


def by_hand(times, values, shots=None, **known):
    return qm.Signal.from_complex(times, values, shots, **known)


def without_y(signal):
    return qm.Signal(signal.times[::2], 0, signal.shots[::2], signal.means[::2], window=(-3, 3))


NOISE = 0.1 * np.random.default_rng(0).normal(size=2 * GRID.size).view(complex)
UNIFORM = np.random.default_rng(0).uniform(0, 50, 2000)
EVEN = SOURCE.measure(GRID, shots=2000, random_state=0)
DAMPED = qm.Spectrum(LEVELS, WEIGHTS, decay_rate=0.03)


@pytest.mark.parametrize(
    ("signal", "message", "allowed_for"),
    [
        (SOURCE.measure(GRID[:40], shots=2000, random_state=0), "too shallow", True),
        (replace(EVEN, truncation=0.05, means=0.95 * EVEN.means), "tensor network", True),
        (SOURCE.measure(np.delete(1.6 * GRID, 20), shots=None), "too sparse", True),
        (SOURCE.measure(3 * GRID, shots=2000, random_state=0), "curve by 1 of", True),
        (SOURCE.measure(UNIFORM[UNIFORM > 0.6], shots=None), "uneven", True),
        (SOURCE.measure(UNIFORM[np.abs(UNIFORM - 8) > 0.5], shots=None), "uneven", True),
        (replace(EVEN, window=None), "alias every 12.57", True),
        (by_hand(GRID, z_of(GRID) + NOISE, window=(-3, 3)), "taken from the scatter", True),
        (replace(SOURCE.measure(GRID, shots=100, random_state=0), shots=10**6), "noisier", True),
        (replace(EVEN, steps=0.1, step=0.1, precision=1e-3), "chosen for energies", True),
        (DAMPED.measure(GRID, shots=100, random_state=0), "may be noisy", False),
        (by_hand(GRID, DAMPED.expectation(GRID), window=(-3, 3)), "damped", False),
    ],
)
def test_doubtful_data_is_warned_of(signal, message, allowed_for):
    with pytest.warns(qm.QMEGSWarning) as caught:
        fitted = estimator().fit(signal)
    assert [str(each.message) for each in caught] == fitted.warnings_
    assert any(message in each for each in fitted.warnings_)
    assert (np.abs(z_scores(fitted)).max() < 4) == allowed_for


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (gaussian(0, sigma=1), "too shallow for a width of 0.1"),
        (SOURCE.measure(GRID * 4, shots=100), "aliases"),
        (SOURCE.measure(np.linspace(10, 60, 500), shots=100), "start near 0"),
        (gaussian(0, n=12, depth=20), "too few"),
        (without_y(EVEN), "two phases"),
        (SOURCE.measure([0.0]), "Every time in the signal is 0"),
        (replace(EVEN, kets=1), "one state"),
        (qml.Z(0), "HadamardTest"),
    ],
)
def test_unusable_data_is_refused_and_the_last_fit_kept(signal, message):
    fitted = estimator().fit(EVEN)
    with pytest.raises((TypeError, ValueError), match=message):
        fitted.fit(signal)
    assert fitted.signal_ is EVEN and np.abs(z_scores(fitted)).max() < 4


# Lines within a few widths of each other would rightly be said to be wider than one level.
APART = np.array([-1.0, 0.3, 1.4])
APART_WEIGHTS = np.array([0.5, 0.3, 0.2])


def foreign(times, shots, seed=0, contrast=1.0, **known):
    values = contrast * np.exp(-1j * np.outer(times, APART)) @ APART_WEIGHTS
    ones = np.random.default_rng(seed).binomial(shots, (1 + values.view(float)).clip(0, 2) / 2)
    return by_hand(times, (2 * ones / shots - 1).view(complex), shots, **known)


def foreign_errors(signal):
    """The sizes of the errors of its curve, and their standard errors."""
    values, std = estimator(width=0.2).fit(signal).predict(ENERGIES, return_std=True)
    return np.abs(values - norm.pdf(ENERGIES[:, None], APART, 0.2) @ APART_WEIGHTS), std


def test_a_grid_that_straddles_zero_needs_no_window():
    with pytest.warns(qm.QMEGSWarning, match="alias every"):
        errors, std = foreign_errors(foreign(np.linspace(-18, 18, 120), 1000))
    assert (errors < 4 * std).all() and std.max() < 0.01


@pytest.mark.parametrize("times", [np.arange(-20, 20, 0.3), np.linspace(0.1, 18, 60)])
def test_a_shifted_grid_is_told_of_the_window_that_mends_it(times):
    with pytest.raises(ValueError, match=r"window=\(low, high\)"):
        foreign_errors(foreign(times, 1000))
    errors, std = foreign_errors(foreign(times, 1000, window=(-3, 3)))
    assert (errors < 4 * std).all()


@pytest.mark.parametrize("times", [GRID, GRID + 0.25, UNIFORM])
def test_lost_contrast_is_warned_of(times):
    assert not estimator(width=0.2).fit(foreign(times, 10_000, window=(-3, 3))).warnings_
    with pytest.warns(qm.QMEGSWarning, match="total weight") as caught:
        foreign_errors(foreign(times, 10_000, contrast=0.8, window=(-3, 3)))
    stated = float(re.search(r"about (\S+) and not 1", str(caught[0].message))[1])
    assert stated == pytest.approx(0.8, abs=0.04)


def test_unknown_shots_give_error_bars_that_hold_and_say_where_they_come_from():
    hits = []
    for seed in range(20):
        signal = replace(foreign(np.arange(0, 18, 0.3), 100, seed, window=(-3, 3)), shots=None)
        with pytest.warns(qm.QMEGSWarning, match="not give its shots.*from the scatter"):
            errors, std = foreign_errors(signal)
        hits.append(errors < 1.96 * std)
    assert np.mean(hits) >= 0.92


def test_a_molecule_stands_for_its_source():
    molecule = hydrogen_chain(2)
    source = qm.HadamardTest(molecule)
    assert estimator(width=1).dry_run(molecule) == estimator(width=1).dry_run(source)
    assert estimator(width=1).fit(molecule).signal_ == estimator(width=1).fit(source).signal_


def test_the_rounds_of_qmegs_give_a_spectrum_with_its_own_precision():
    signal = qm.QMEGS(precision=0.01, n_samples=100, random_state=0).fit(SOURCE).signal_
    assert signal.rounds.any()
    assert np.abs(z_scores(estimator().fit(signal))).max() < 4
    with pytest.warns(qm.QMEGSWarning, match="precision of 0.001 was not reached"):
        estimator(precision=1e-3).fit(signal)


@pytest.mark.parametrize(("fewest", "most"), [(1, np.inf), (500, np.inf), (10, 150)])
def test_a_vendors_limits_on_shots_are_kept_in_few_circuits(fewest, most, monkeypatch):
    monkeypatch.setattr(SpectrumExperiment, "circuit_fee", True)
    monkeypatch.setattr(SpectrumExperiment, "shot_range", (fewest, most))
    measure = Experiment.measure
    shots = []

    def counted(experiment, batch):
        shots.extend(experiment.circuits(batch).shots)
        return measure(experiment, batch)

    monkeypatch.setattr(Experiment, "measure", counted)
    bill = estimator().dry_run(SOURCE)
    with pytest.raises(qm.BudgetError):
        estimator().fit(SOURCE, budget=qm.Budget(n_shots=bill.n_shots - 1))
    assert not shots
    fitted = estimator().fit(SOURCE, budget=qm.Budget(n_shots=bill.n_shots))
    assert fewest <= min(shots) and max(shots) <= most and len(set(shots)) <= 7
    assert len(shots) == bill.n_circuits < 400 and sum(shots) == bill.n_shots
    assert np.abs(z_scores(fitted)).max() < 4
    assert 1.96 * fitted.predict(ENERGIES, return_std=True)[1].max() <= 0.02 * HEIGHT


def test_a_vendor_is_sent_the_dry_runs_bill(ionq):
    hamiltonian = qml.Z(0) + 0.5 * qml.X(0)
    device = qml.device("ionq.qpu", wires=2, backend="forte-1", retry_delay=0.001)
    source = qm.HadamardTest(hamiltonian, "0", probe=3 * qml.X(0), device=device)
    fitted = estimator(width=0.5, precision=0.05)
    bill = fitted.dry_run(source)
    with pytest.warns(qm.QMEGSWarning, match="may be noisy"):
        fitted.fit(source)
    levels, vectors = np.linalg.eigh(dense(hamiltonian))
    values, std = fitted.predict(levels, return_std=True)
    exact = norm.pdf(levels[:, None], levels, 0.5) @ (9 * vectors[1] ** 2)
    assert np.abs((values - exact) / std).max() < 4
    assert fitted.bill_.n_shots == bill.n_shots and bill.n_circuits < 40
    assert fitted.bill_.two_qubit_total == bill.two_qubit_total


def test_a_failed_run_keeps_its_data_and_resumes(tmp_path, monkeypatch):
    measure = Experiment.measure
    calls = []

    def failing_once(experiment, batch):
        calls.append(batch.times.size)
        if len(calls) == 3:
            raise ConnectionError("no route")
        return measure(experiment, batch)

    whole = estimator().fit(SOURCE)
    with ThreadPoolExecutor(2) as pool:
        assert estimator().fit(SOURCE, executor=pool, batch_size=30).signal_ == whole.signal_
    monkeypatch.setattr(Experiment, "measure", failing_once)
    fitted = estimator()
    options = {"checkpoint": tmp_path / "run", "batch_size": 20}
    with pytest.raises(qm.MeasurementError):
        fitted.fit(SOURCE, **options)
    assert len(fitted.signal_) == sum(calls[:2]) and fitted.bill_.n_circuits == 40
    with pytest.raises(NotFittedError):
        fitted.predict(0.0)
    assert fitted.fit(SOURCE, **options).signal_ == whole.signal_
    assert sum(calls) - calls[2] == len(whole.signal_)
    with pytest.raises(qm.CheckpointError):
        estimator(width=0.2).fit(SOURCE, **options)


def test_it_is_a_scikit_learn_estimator():
    fitted = estimator(precision=0.1).fit(SOURCE)
    assert clone(fitted).get_params() == {"width": WIDTH, "precision": 0.1, "random_state": 0}
    assert clone(fitted).fit(SOURCE).signal_ == fitted.signal_
    assert pickle.loads(pickle.dumps(fitted)).predict(0.3) == fitted.predict(0.3)
    assert not hasattr(clone(fitted), "bill_")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"width": None}, "width is needed"),
        ({"width": -1}, "width must be positive"),
        ({"precision": 2}, "precision must lie between"),
        ({"precision": 1e-9}, "less precision"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        estimator(**settings).fit(SOURCE)


def test_several_states_and_gradients_are_refused_before_any_shot():
    with pytest.raises(TypeError, match="one state"):
        estimator().fit(qm.CrossHadamardTest(qml.X(0), ["0", "1"]))
    with pytest.raises(NotImplementedError, match="no gradient"):
        qml.grad(lambda c: estimator().fit(qm.HadamardTest(qml.X(0) * c, "0")).predict(0.0))(
            qml.numpy.array(0.5)
        )
