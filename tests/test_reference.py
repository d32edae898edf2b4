"""A test with no controlled evolution gives the same signal, in gates between neighbours."""

import pickle
from itertools import combinations

import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
from oracles import covers, dense, h2

import qmegs_pl as qm
from qmegs_pl.circuits.local import layer_gates
from qmegs_pl.circuits.propagator import operation


def heisenberg(sites):
    return qml.spin.heisenberg("chain", [sites], coupling=[0.25] * 3)


def xxz():
    fields = qml.dot([0.3, -0.2, 0.5, 0.1], [*map(qml.Z, range(4))])
    twist = 0.2 * (qml.X(1) @ qml.Y(2) - qml.Y(1) @ qml.X(2))
    return qml.spin.heisenberg("chain", [4], coupling=[0.25, 0.25, 0.4]) + fields + twist + 0.7


def givens():
    qml.BasisState([1, 0, 1, 0], range(4))
    qml.SingleExcitation(0.7, [0, 1])
    qml.PhaseShift(0.4, 1)


def singlets():
    for first in (0, 2):
        qml.X(first), qml.X(first + 1), qml.Hadamard(first), qml.CNOT([first, first + 1])


def run(tape):
    return qml.execute([tape], qml.device("default.qubit"))[0]


def two_qubit_gates(tape):
    return [op for op in tape.operations if len(op.wires) > 1]


@pytest.mark.parametrize("letters", [*combinations("XYZ", 1), *combinations("XYZ", 2), "XYZ"])
def test_a_bond_takes_as_many_gates_as_it_has_terms(letters):
    terms = [getattr(qml, each)(0) @ getattr(qml, each)(1) for each in letters]
    hamiltonian = qml.dot([0.3, -0.7, 1.1][: len(terms)], terms)
    gates = layer_gates(qm.HadamardTest(hamiltonian, "00")._problem.paulis, 0, 0.4)
    matrix = qml.matrix(qml.tape.QuantumScript([operation(g, (0, 1)) for g in gates]), [0, 1])
    assert abs(np.vdot(matrix, scipy.linalg.expm(-0.4j * dense(hamiltonian)))) == pytest.approx(4)
    assert sum(len(gate.qubits) == 2 for gate in gates) == len(letters)


@pytest.mark.parametrize(
    ("hamiltonian", "state", "reference", "order"),
    [
        (heisenberg(4), "0101", "0000", 2),
        (heisenberg(4), "1000", "1111", 1),
        (heisenberg(4), "0000", "0000", 2),
        (xxz(), "0110", "0000", 4),
        (xxz(), givens, "0000", 2),
        (xxz(), singlets, "1111", 1),
        (xxz(), {"0101": 0.6, "1010": 0.8j}, "1111", 2),
        (xxz(), np.arange(16) / np.sqrt(1240), "0000", 2),
        (h2(), "1100", "0000", 2),
        (qml.Z("a") @ qml.Z("b") + qml.Z("b"), [qml.RY(1.0, "a")], "01", 2),
    ],
)
def test_the_circuits_give_the_same_signal(hamiltonian, state, reference, order):
    times = np.array([0.03, 0.4, -1.13])
    evolution = qm.Trotter(order, 0.1)
    source = qm.HadamardTest(hamiltonian, state, reference=reference, evolution=evolution)
    swept = source.expectation(times)
    exact = qm.HadamardTest(hamiltonian, state, evolution=qm.Exact()).expectation(times)
    np.testing.assert_allclose(swept, exact, atol=0.03 if order == 1 else 2e-3)
    sent = [run(source.circuit(t)) + 1j * run(source.circuit(t, np.pi / 2)) for t in times]
    np.testing.assert_allclose(sent, swept, atol=1e-10)
    assert source.qnode(0.4)() == pytest.approx(swept[1].real)
    counted = source._experiment(None).tapes.gate_counts(0.45)
    tape = source.circuit(0.45)
    assert counted == (len(tape.operations), len(two_qubit_gates(tape)))


@pytest.mark.parametrize("order", [1, 2])
def test_a_device_that_may_be_noisy_really_runs_backwards(order):
    options = {"reference": "0000", "evolution": qm.Trotter(order, 0.2)}
    device = qml.add_noise(qml.device("default.mixed"), qml.NoiseModel({}))
    noisy = qm.HadamardTest(xxz(), "0110", device=device, **options)
    expected = qm.HadamardTest(xxz(), "0110", **options).expectation([-0.9])
    np.testing.assert_allclose(noisy.expectation([-0.9]), expected, atol=1e-10)


@pytest.mark.parametrize(("sites", "most", "deepest"), [(24, 1500, 260), (40, 2400, 300)])
def test_a_chain_uses_few_gates_and_only_between_neighbours(sites, most, deepest):
    options = {"reference": "0" * sites, "evolution": qm.Trotter(step=0.125)}
    gates = two_qubit_gates(
        qm.HadamardTest(heisenberg(sites), "01" * (sites // 2), **options).circuit(2)
    )
    assert all(op.name == "CNOT" and np.ptp(op.wires) == 1 for op in gates)
    assert len(gates) <= most and qml.tape.QuantumScript(gates).graph.get_depth() <= deepest


@pytest.mark.parametrize(
    ("hamiltonian", "reference", "evolution", "cause"),
    [
        (qm.models.ising(4, 0.5), "0000", None, "not an eigenstate.*X0"),
        (heisenberg(4), "0101", None, "not an eigenstate"),
        (dense(heisenberg(4)), "0101", qm.Exact(), "not an eigenstate"),
        (heisenberg(4), "000", None, "reference.*wrong size"),
        (heisenberg(4), np.full(16, 0.25), None, "basis state"),
    ],
)
def test_a_false_reference_is_refused(hamiltonian, reference, evolution, cause):
    with pytest.raises(ValueError, match=cause):
        qm.HadamardTest(hamiltonian, "0101", reference=reference, evolution=evolution)


def test_a_run_to_a_precision_a_property_and_a_checkpoint(tmp_path):
    source = qm.HadamardTest(heisenberg(4), "0101", reference="0000")
    levels, vectors = np.linalg.eigh(dense(heisenberg(4)))
    estimator = qm.QMEGS(which="lowest", precision=3e-3, gap=0.5, random_state=0)
    estimator.fit(pickle.loads(pickle.dumps(source)), checkpoint=tmp_path / "run")
    assert covers(estimator.peaks_[0], levels[0])
    bond = qml.Z(0) @ qml.Z(1)
    exact = np.vdot(vectors[:, 0], qml.matrix(bond, range(4)) @ vectors[:, 0]).real
    assert estimator.observe(source, bond, precision=0.1)[0].value == pytest.approx(exact, abs=0.1)
    with pytest.warns(qm.QMEGSWarning, match="moves the reference"):
        estimator.dry_run(source, observable=qml.X(0))
    with pytest.raises(qm.CheckpointError):
        estimator.fit(qm.HadamardTest(heisenberg(4), "0101"), checkpoint=tmp_path / "run")


@pytest.mark.parametrize("shots", [None, 2000])
def test_gradients(shots):
    hops = [qml.X(0) @ qml.X(1), qml.Y(0) @ qml.Y(1), qml.X(1) @ qml.X(2), qml.Y(1) @ qml.Y(2)]
    ops = [*hops, qml.Z(0) @ qml.Z(1), qml.Z(1) @ qml.Z(2), qml.Z(0)]

    def hamiltonian(c):
        return qml.Hamiltonian([0.5 * c[0]] * 4 + [c[1], c[2], c[3]], ops)

    def source(c):
        return qm.HadamardTest(
            hamiltonian(c), "010", reference="000", evolution=qm.Trotter(2, 0.05)
        )

    at = qml.numpy.array([1.0, 0.4, 0.3, 0.2])
    fitted = qm.QMEGS(1, depth=8, n_samples=40, shots=shots, random_state=0).fit(source(at))
    levels, vectors = np.linalg.eigh(dense(hamiltonian(at.numpy())))
    state = vectors[:, np.abs(levels - fitted.eigenvalues_[0]).argmin()]
    exact = [np.vdot(state, dense(hamiltonian(unit)) @ state).real for unit in np.eye(4)]
    gradient = qml.grad(lambda c: fitted.transform(source(c))[0])(at)
    np.testing.assert_allclose(gradient, exact, atol=0.15 if shots else 0.01)
