"""On a device that may be noisy, negative times really run backwards."""

from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from oracles import mixed

import qmegs_pl as qm

SAMPLES = Path(__file__).parent / "samples"
TIMES = np.array([-1.3, 1.3, -0.1, -2.0])


def tilted(angle, ancilla=3):
    """A device that turns the ancilla by a stray angle before its readout."""

    @qml.transform
    def stray(tape):
        *ops, last = tape.operations
        return [tape.copy(operations=[*ops, qml.RZ(angle, ancilla), last])], lambda r: r[0]

    return stray(qml.device("default.qubit"))


@pytest.mark.parametrize(
    "evolution", [qm.Trotter(1, 0.3), qm.Trotter(2, 0.3), qm.Trotter(4, 0.3), qm.Exact()], ids=str
)
def test_a_stray_phase_is_even_in_time_and_the_formula_reverses_exactly(evolution):
    ideal = qm.HadamardTest(mixed(), "010", evolution=evolution).expectation(TIMES)
    source = qm.HadamardTest(mixed(), "010", evolution=evolution, device=tilted(0.2))
    np.testing.assert_allclose(source.expectation(TIMES), ideal * np.exp(0.2j), atol=1e-10)
    assert source.qnode(-1.3, np.pi / 2)() == pytest.approx((ideal[0] * np.exp(0.2j)).imag)


def test_a_black_box_runs_its_inverse():
    def box():
        qml.QFT([0, 1, 2])
        qml.RY(0.3, 1)
        qml.GlobalPhase(0.4)

    powers = np.array([-3, -1, 2])
    ideal = qm.HadamardTest.from_unitary(box, "011").expectation(powers)
    source = qm.HadamardTest.from_unitary(box, "011", device=tilted(0.2))
    np.testing.assert_allclose(source.expectation(powers), ideal * np.exp(0.2j), atol=1e-10)
    assert source.qnode(-3)() == pytest.approx((ideal[0] * np.exp(0.2j)).real)
    assert {op.name for op in source.circuit(-1).operations} <= {
        op.name for op in source.circuit(1).operations
    }


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_the_stored_signal_says_which_rows_ran_backwards(suffix, tmp_path):
    settings = {"evolution": qm.Trotter(2, 0.3)}
    signal = qm.HadamardTest(mixed(), "010", device=tilted(0), **settings).measure(TIMES)
    assert signal.backwards.tolist() == (signal.times < 0).tolist()
    assert signal.cost.n_circuits == 8
    signal.save(tmp_path / f"signal{suffix}")
    assert qm.Signal.load(tmp_path / f"signal{suffix}") == signal
    ideal = qm.HadamardTest(mixed(), "010", **settings).measure(TIMES)
    assert not ideal.backwards.any() and ideal.cost.n_circuits == 6
    assert not qm.Signal.load(SAMPLES / f"signal-v1{suffix}").backwards.any()
    sample = qm.Signal.load(SAMPLES / f"signal-v2{suffix}")
    assert sample.backwards.tolist() == [False, False, True, True]
    assert sample.steps.tolist() == [0.25, 0.25, 0.125, 0.125]
    assert (sample.bounds, sample.step_limit) == ((-3, 3), 1) and "norm" in sample.bias_from


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize("settings", [{"precision": 1e-3}, {"depth": 60, "schedule": "adaptive"}])
def test_every_round_runs_both_ways(settings):
    source = qm.HadamardTest(0.7 * qml.Z(0), "0", device=tilted(0, ancilla=1))
    signal = qm.QMEGS(1, n_samples=40, shots=20, random_state=0, **settings).fit(source).signal_
    assert signal.rounds.max() > 0
    for number in np.unique(signal.rounds):
        assert 0.2 < signal.backwards[signal.rounds == number].mean() < 0.8


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_real_values_mean_that_y_was_not_measured():
    signal = qm.QMEGS(shots=4).fit([1, 2], [0.5, -0.5]).signal_
    assert (signal.phases.tolist(), signal.means.tolist()) == ([0, 0], [0.5, -0.5])
