"""A bill's qubits, rotations and T gates, against the circuits and PennyLane's estimator."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pennylane.estimator as qre
import pytest
from oracles import chain, h2, mixed
from released import xxz

import qmegs_pl as qm
from qmegs_pl.execution.bill import Bill, total
from qmegs_pl.execution.fault_tolerance import t_gates_a_rotation

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

SOURCES = {
    "first order": lambda: qm.HadamardTest(mixed(), "010", evolution=qm.Trotter(1, 0.3)),
    "fourth order": lambda: qm.HadamardTest(mixed(), "010", evolution=qm.Trotter(4, 0.3)),
    "a molecule": lambda: qm.HadamardTest(chain(4), evolution=qm.Trotter(2, 0.7)),
    "one qubit": lambda: qm.HadamardTest(h2(), "1100"),
    "a reference": lambda: qm.HadamardTest(
        xxz(), "0101", evolution=qm.Trotter(2, 0.3), reference="0000"
    ),
    "a state's circuit": lambda: qm.HadamardTest(
        mixed(), [qml.RY(0.4, 0), qml.CRX(0.9, [0, 1])], evolution=qm.Trotter(2, 0.3)
    ),
}


def eighths(tape):
    angles = np.array([op.data[0] for op in tape.operations if op.data]) / (np.pi / 4)
    return angles, np.isclose(angles, np.rint(angles), rtol=0, atol=1e-7)


def their_t_gates(accuracy):
    return qre.estimate(qre.RZ(precision=accuracy)).gate_counts["T"]


@pytest.mark.parametrize("accuracy", [1e-2, 3e-7, 1e-15])
def test_a_rotation_costs_what_pennylane_estimates(accuracy):
    assert t_gates_a_rotation(accuracy) == their_t_gates(accuracy)


@pytest.mark.parametrize("name", SOURCES)
def test_the_qubits_and_rotations_are_those_of_the_circuits(name):
    source = SOURCES[name]()
    estimator = qm.QMEGS(1, depth=3, n_samples=3, shots=7, random_state=0)
    bill = estimator.fit(source).bill_
    tapes = [source.circuit(time, 0.1) for time in estimator.signal_.times[::2]]
    rotations = [np.count_nonzero(~eighths(tape)[1]) for tape in tapes]
    assert replace(bill, t_total=0) == replace(estimator.dry_run(source), t_total=0)
    assert bill.n_qubits == max(len(tape.wires) for tape in tapes)
    # Merging gates on one qubit can save a rotation, or turn one into two.
    assert bill.rotations_max == pytest.approx(max(rotations), rel=0.03, abs=1)
    assert bill.rotations_total == pytest.approx(14 * sum(rotations), rel=0.03, abs=14 * 3)


def test_the_rotations_accuracy_follows_the_precision():
    source = qm.HadamardTest(qm.models.ising(3, 0.3), "000", evolution=qm.Trotter(2, 0.01))
    costs = []
    for precision in (1e-2, 1e-4):
        estimator = qm.QMEGS(1, precision=precision, depth=20, gap=1, random_state=0)
        bill = estimator.dry_run(source, qm.Spectrum([-3], [1]))
        costs.append(their_t_gates(precision * bill.t_max / 20 / bill.rotations_max))
        assert bill.t_gates_max == costs[-1] * bill.rotations_max
        assert bill.t_gates_total == costs[-1] * bill.rotations_total
        assert "4 logical qubits" in str(bill)
    assert costs[0] < costs[1]


def test_a_toffolis_t_gates_are_no_rotations():
    source = qm.HadamardTest.from_unitary(qml.CNOT([0, 1]), "10")
    bill = qm.QMEGS(1, depth=6, n_samples=20, random_state=0).dry_run(source)
    angles, exact = eighths(source.circuit(bill.t_max, 0.1))
    assert bill.rotations_max == np.count_nonzero(~exact) == 1
    assert 0 < bill.t_gates_max - np.count_nonzero(np.rint(angles[exact]) % 2) < 30


def test_a_bill_with_no_circuits_or_an_old_job_names_no_t_gates():
    assert qm.QMEGS(1, depth=5).dry_run(qm.Spectrum([0.1], [1])).t_gates_max is None
    old = Bill(n_circuits=1, two_qubit_max=5, two_qubit_total=50)
    new = Bill(n_circuits=1, two_qubit_max=6, two_qubit_total=60, rotations_max=9)
    assert (total([old, new]).two_qubit_total, total([old, new]).rotations_max) == (110, None)
