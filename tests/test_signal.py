import pickle
import subprocess
import sys

import numpy as np
import pytest

import qmegs_pl as qm


def test_from_complex_makes_an_x_and_a_y_row():
    signal = qm.Signal.from_complex([1.0, -2.0], [0.2 + 0.4j, -0.6j], shots=10)
    assert signal.times.tolist() == [1, 1, -2, -2]
    assert signal.phases.tolist() == [0, np.pi / 2] * 2
    assert signal.means.tolist() == [0.2, 0.4, 0, -0.6]


def test_cost_counts_every_shot_and_nothing_at_time_zero():
    cost = qm.Signal.from_complex([0, 1.5, -4], [1, 0, 0], shots=10).cost
    assert (cost.t_max, cost.t_total, cost.n_circuits, cost.n_shots) == (4, 110, 4, 40)


def test_a_signal_cannot_be_changed_even_after_pickling():
    times = np.array([1.0])
    signal = qm.Signal(times, 0, 1, [1.0])
    times[0] = 5
    for each in (signal, pickle.loads(pickle.dumps(signal))):
        assert each.times[0] == 1
        with pytest.raises(ValueError, match="read-only"):
            each.means[0] = 0
        with pytest.raises(AttributeError):
            each.depth = 3


def test_joining_keeps_what_holds_for_both():
    a = qm.Signal([1], 0, 1, [1], depth=2, window=(-1, 1), bias=0.1, step=0.5)
    b = qm.Signal([3], 0, 5, [0.2], depth=4, window=(0, 2), bias=0.01, step=0.1)
    both = a + b
    assert (both.depth, both.window, both.bias, both.step) == (4, (-1, 2), 0.1, None)
    assert both.cost == a.cost + b.cost
    with pytest.raises(ValueError, match="integer powers"):
        a + qm.Signal([1], 0, 1, [1], integer_times=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([], [], 1), "empty"),
        (([1], [1.5], 10), r"\[-1, 1\]"),
        (([np.nan], [1], 1), "times must be finite"),
        (([1], [np.nan], 1), "values must be finite"),
        (([1, 2], [1], 1), "length"),
        (([1], [1], 1.5), "shots"),
        (([1], [1], 0), "shots"),
    ],
)
def test_bad_data_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        qm.Signal.from_complex(*arguments)


def test_exact_values_may_exceed_one():
    assert qm.Signal.from_complex([1], [1.5], shots=None).cost.n_shots == 0


def test_spectrum_shots_have_the_binomial_mean_and_variance():
    source = qm.Spectrum([0.3, -1.0], [0.7, 0.3])
    signal = source.measure(np.full(4000, -2.0), shots=25, random_state=0)
    z = 0.7 * np.exp(0.6j) + 0.3 * np.exp(-2j)
    for means, mean in ((signal.means[::2], z.real), (signal.means[1::2], z.imag)):
        variance = (1 - mean**2) / 25
        assert means.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 4000))
        assert means.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("weights", [[0.5], [0.9, 0.2], [-0.1, 0.5], [np.nan, 0.5]])
def test_spectrum_refuses_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        qm.Spectrum([0, 1], weights)


def test_the_classical_side_never_imports_pennylane():
    script = (
        "import sys, qmegs_pl as qm;"
        "qm.QMEGS(1, depth=10).fit(qm.Spectrum([0.1], [1.0]));"
        "assert 'pennylane' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
