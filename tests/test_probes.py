"""A probe's source measures ⟨ψ|O†·exp(-iHt)·O|ψ⟩ / ⟨O†O⟩, whatever form O and ψ take."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from oracles import basis, chain, covers, dense, mean_field, mixed, overlap, random_state
from pyscf import mcscf
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from released import ring

import qmegs_pl as qm

H = mixed(0.3)
STATE = random_state(8)
TIMES = [0.7, -1.9]
LOWER = np.array([[0, 1], [0, 0]])
MATRIX = random_state(64, 1).reshape(8, 8)


def on_three(op):
    return qml.matrix(op, wire_order=range(3))


def annihilator(wire, n):
    """Jordan and Wigner's, from Kronecker products."""
    signs = np.diag((-1.0) ** np.bitwise_count(np.arange(2**wire)))
    return np.kron(np.kron(signs, LOWER), np.eye(2 ** (n - wire - 1)))


def one_electron(matrix):
    n = 2 * len(matrix)
    a = [annihilator(wire, n) for wire in range(n)]
    spins = np.kron(matrix, np.eye(2))
    return sum(spins[p, q] * a[p].T @ a[q] for p in range(n) for q in range(n))


def assert_probed(source, hamiltonian, excited, atol=1e-9):
    measured = source.probe_norm * source.expectation(TIMES)
    np.testing.assert_allclose(measured, overlap(hamiltonian, excited, TIMES), atol=atol)
    assert source.probe_norm == pytest.approx(np.vdot(excited, excited).real)


def entangle():
    qml.RY(0.7, 0)
    qml.CNOT([0, 2])
    qml.Hadamard(1)


OPERATORS = [
    2.5j * qml.Y(1),
    qml.X(0) + 1j * qml.Y(0) + 0.3 * qml.Z(2) @ qml.Y(1) + 0.2 * qml.I(0),
    qml.Hermitian(MATRIX[:4, :4] + MATRIX[:4, :4].conj().T, [2, 0]),
    qml.RX(0.4, 2) @ qml.CRY(1.1, [2, 0]),
    qml.Projector([1], 1),
]
FORMS = [
    *((op, on_three(op)) for op in OPERATORS),
    (OPERATORS[1].pauli_rep, on_three(OPERATORS[1])),
    (MATRIX, MATRIX),
    (scipy.sparse.csr_array(MATRIX), MATRIX),
    (qml.FermiA(2), annihilator(2, 3)),
    (qml.FermiC(1) - 2j * qml.FermiA(0), annihilator(1, 3).T - 2j * annihilator(0, 3)),
]


@pytest.mark.parametrize(("probe", "matrix"), FORMS)
def test_each_form_of_probe_acts_on_each_form_of_listed_state(probe, matrix):
    pair = (basis("011") + 2j * basis("110")) / 5**0.5
    for state, vector in ((STATE, STATE), ("111", basis("111")), ({"011": 1, "110": 2j}, pair)):
        source = qm.HadamardTest(H, state, probe=probe, evolution=qm.Exact())
        assert_probed(source, dense(H), matrix @ vector)


def test_a_qiskit_probe_need_not_be_hermitian():
    probe = SparsePauliOp(["IIX", "IIY"], [0.5, 0.5j])
    source = qm.HadamardTest(H, STATE, probe=probe, evolution=qm.Exact())
    assert_probed(source, dense(H), annihilator(0, 3) @ STATE)


QISKIT_H = SparsePauliOp(["ZI", "IX", "YY"], [1, 0.5, 0.3])
QISKIT_PROBE = SparsePauliOp("IX")


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize(
    ("hamiltonian", "probe"),
    [
        (QISKIT_H, QISKIT_PROBE),
        (QISKIT_H, Operator(QISKIT_PROBE.to_matrix())),
        (QISKIT_H.to_matrix(), QISKIT_PROBE),
        (QISKIT_H.to_matrix(), Operator(QISKIT_PROBE)),
        (QISKIT_H.to_matrix(), QISKIT_PROBE.to_matrix()),
    ],
)
def test_a_probe_and_a_state_of_qiskit_mean_what_they_mean_there(hamiltonian, probe):
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    circuit.rx(0.4, 1)
    excited = QISKIT_PROBE.to_matrix() @ Statevector(circuit).data
    for state in (circuit, Statevector(circuit)):
        source = qm.HadamardTest(hamiltonian, state, probe=probe, evolution=qm.Exact())
        assert_probed(source, QISKIT_H.to_matrix(), excited)


def test_a_qiskit_probe_follows_the_order_of_labelled_wires():
    labelled = qml.X("b") + 0.4 * qml.Z("b") @ qml.Z("a") + 0.3 * qml.Z("a")
    source = qm.HadamardTest(labelled, "00", probe=QISKIT_PROBE, evolution=qm.Exact())
    assert_probed(source, qml.matrix(labelled, ["b", "a"]), basis("10"))


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
def test_a_probe_whose_order_is_in_doubt_is_warned_of_or_refused(tmp_path):
    (tmp_path / "probe.txt").write_text("1.0 IX\n")
    matrix = QISKIT_PROBE.to_matrix()
    for probe in (
        matrix,
        scipy.sparse.csr_array(matrix),
        qm.read_hamiltonian(tmp_path / "probe.txt"),
    ):
        with pytest.warns(qm.QMEGSWarning, match="does not number its qubits"):
            qm.HadamardTest(QISKIT_H, "00", probe=probe)
    qm.HadamardTest(QISKIT_H, "00", probe=SparsePauliOp("XX").to_matrix())
    with pytest.warns(qm.QMEGSWarning, match="reverses the qubits"):
        qm.HadamardTest(qml.Z(0) + qml.X(1), "00", probe=Operator(matrix))
    with pytest.warns(qm.QMEGSWarning, match="up spins first"):
        qm.HadamardTest(chain(2), "hf", probe=SparsePauliOp("IIZI"))
    with pytest.raises(ValueError, match="must cover them all"):
        qm.HadamardTest(QISKIT_H.to_matrix(), "00", probe=SparsePauliOp("X"))


def test_a_matrix_over_spin_orbitals_is_refused_with_a_sum_that_works():
    matrix = MATRIX[:4, :4]
    with pytest.raises(ValueError, match=r"is 2 × 2.*matrix\[p, q\] \* qml.FermiC"):
        qm.HadamardTest(chain(2), "hf", probe=matrix)
    pairs = [*np.ndindex(4, 4)]
    probe = sum(matrix[p, q] * qml.FermiC(p) * qml.FermiA(q) for p, q in pairs)
    exact = sum(matrix[p, q] * annihilator(p, 4).T @ annihilator(q, 4) for p, q in pairs)
    norm = np.linalg.norm(exact @ basis("1100")) ** 2
    assert qm.HadamardTest(chain(2), "hf", probe=probe).probe_norm == pytest.approx(norm)


def test_a_probe_follows_labels_idle_wires_and_padding():
    labelled = qml.map_wires(H, {0: "c", 1: "a", 2: "b"})
    source = qm.HadamardTest(labelled, STATE, probe=qml.X("a") + qml.Z("c"), evolution=qm.Exact())
    matrices = (qml.matrix(op, source.wires) for op in (labelled, qml.X("a") + qml.Z("c")))
    assert_probed(source, next(matrices), next(matrices) @ STATE)
    gappy = qml.X(0) @ qml.X(2) + 0.4 * qml.Z(2)
    probe = qml.X(1) @ qml.X(2) + 0.5 * qml.Z(0)
    source = qm.HadamardTest(gappy, "100", probe=probe, evolution=qm.Exact())
    assert_probed(source, on_three(gappy), on_three(probe) @ basis("100"))
    small = dense(H)[:3, :3]
    source = qm.HadamardTest(small, [0.6, 0, 0.8], probe=MATRIX[:3, :3], evolution=qm.Exact())
    assert_probed(source, small, MATRIX[:3, :3] @ [0.6, 0, 0.8])
    with pytest.raises(ValueError, match="outside the matrix's 3 levels"):
        qm.HadamardTest(small, [0.6, 0, 0.8], probe=qml.X(1))


@pytest.mark.parametrize(
    "probe",
    [-3 * qml.Y(0) @ qml.Z(2), qml.X(1) + qml.Z(1), OPERATORS[3], 2 * on_three(qml.SWAP([0, 1]))],
)
def test_a_circuit_takes_a_multiple_of_a_unitary_probe(probe):
    matrix = probe if isinstance(probe, np.ndarray) else on_three(probe)
    excited = matrix @ qml.matrix(entangle, wire_order=range(3))()[:, 0]
    source = qm.HadamardTest(H, entangle, probe=probe, evolution=qm.Trotter(4, 0.1))
    assert_probed(source, dense(H), excited, atol=1e-4)
    expected = overlap(dense(H), excited, [0.7])[0].real / source.probe_norm
    (sent,) = qml.execute([source.circuit(0.7)], qml.device("default.qubit"))
    assert [sent, source.qnode(0.7)()] == pytest.approx([expected] * 2, abs=1e-5)


@pytest.mark.parametrize(
    ("state", "probe", "message"),
    [
        (entangle, qml.FermiA(0), "circuit takes only a unitary probe"),
        (entangle, qml.X(0) + qml.X(1), "circuit takes only a unitary probe"),
        ("011", qml.FermiA(0), "annihilates"),
        ({"010": 1, "100": -1}, qml.X(0) + qml.X(1), "annihilates"),
        ("011", 0 * qml.X(0), "annihilates"),
        ("011", qml.X(3), r"wires \[3\]"),
        ("011", np.eye(4), "wrong size"),
        ("011", np.nan * qml.X(0), "finite"),
        ("011", "X0", "probe must be an operator or a matrix"),
        ("011", qml.BitFlip(0.1, 0), "not a sum of Pauli strings"),
    ],
)
def test_a_probe_that_cannot_be_applied_is_refused(state, probe, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qm.HadamardTest(H, state, probe=probe)


@pytest.mark.filterwarnings("error::qmegs_pl.QMEGSWarning")
def test_a_molecule_takes_its_dipole_a_matrix_over_orbitals_or_an_ionisation():
    molecule = chain(2)
    field = mean_field("H 0 0 0.0; H 0 0 1.0")
    z = field.mo_coeff.T @ field.mol.intor("int1e_r")[2] @ field.mo_coeff
    dipole = field.mol.atom_coords()[:, 2].sum() * np.eye(16) - one_electron(z)
    hamiltonian = one_electron(molecule.one_body) + molecule.constant * np.eye(16)
    for p, q, r, s in np.ndindex(2, 2, 2, 2):
        first, second, joined = (
            one_electron(np.outer(np.eye(2)[i], np.eye(2)[j])) for i, j in ((p, q), (r, s), (p, s))
        )
        hamiltonian += molecule.two_body[p, q, r, s] / 2 * (first @ second - (q == r) * joined)
    skew = np.array([[0.2, 0], [1j, 0.5]])
    probes = [molecule.dipole[2], skew, qml.FermiA(1)]
    for probe, matrix in zip(probes, [dipole, one_electron(skew), annihilator(1, 4)], strict=True):
        source = qm.HadamardTest(molecule, probe=probe, evolution=qm.Exact())
        assert_probed(source, hamiltonian, matrix @ basis("1100"))
    solver = mcscf.CASCI(field, 2, 2).run()
    occupation = solver.fcisolver.make_rdm1s(solver.ci, 2, 2)[0][1, 1]
    ionised = qm.HadamardTest(molecule, solver, probe=qml.FermiA(2))
    assert ionised.probe_norm == pytest.approx(occupation)
    with pytest.raises(ValueError, match="annihilates"):
        qm.HadamardTest(molecule, probe=molecule.dipole[0])
    with pytest.raises(TypeError, match=r"dipole\[2\]"):
        qm.HadamardTest(molecule, probe=molecule.dipole)


def test_a_checkpoint_keeps_the_state_that_was_chosen_before_the_probe(tmp_path, monkeypatch):
    def measured(probe):
        source = qm.HadamardTest(ring(), probe=probe, evolution=qm.Exact())
        return source, source.measure(TIMES, shots=None, checkpoint=tmp_path / "run")

    occupation = qml.FermiC(0) * qml.FermiA(0)
    first, signal = measured(occupation)
    # Every site of the half-filled ring holds half an electron of each spin.
    assert signal.probe_norm == pytest.approx(0.5, abs=0.05)
    monkeypatch.setattr("qmegs_pl.operators.ground_guess._PREPARED", (2, 2))
    second, resumed = measured(occupation)
    assert abs(first.expectation(1.0) - second.expectation(1.0)) > 0.01
    assert resumed == signal


def test_probes_that_differ_by_a_factor_are_different_experiments(tmp_path):
    def measured(state, probe, name):
        source = qm.HadamardTest(H, state, probe=probe, evolution=qm.Exact())
        return source.measure(TIMES, random_state=0, checkpoint=tmp_path / name)

    doubled = measured("000", 2 * qml.X(0), "doubled")
    bare = measured("100", None, "bare")
    assert (doubled.probe_norm, bare.probe_norm) == (4, None)
    assert measured("000", 2 * qml.X(0), "doubled") == doubled
    for other in (
        ("000", qml.X(0), "doubled"),
        ("100", None, "doubled"),
        ("000", 2 * qml.X(0), "bare"),
    ):
        with pytest.raises(qm.CheckpointError, match="different experiment"):
            measured(*other)


def test_a_sparse_state_of_seventy_qubits_stays_sparse():
    hamiltonian = qml.dot(np.linspace(1, 2, 70), [qml.Z(k) for k in range(70)])
    state = {"1" + "0" * 69: 0.6, "0" * 69 + "1": 0.8}
    for probe, norm in ((qml.FermiA(0), 0.36), (qml.Hermitian(np.diag([1, 2]), 69), 2.92)):
        source = qm.HadamardTest(hamiltonian, state, probe=probe)
        assert source.probe_norm == pytest.approx(norm)
        assert len(source.circuit(1.0).operations) < 1000


def test_a_probe_works_with_a_reference_qmegs_and_observe():
    hops = [qml.dot([0.5, 0.5], [P(k) @ P(k + 1) for P in (qml.X, qml.Y)]) for k in range(2)]
    hamiltonian = qml.sum(*hops)
    source = qm.HadamardTest(hamiltonian, "000", probe=2 * qml.X(1), reference="000")
    assert_probed(source, dense(hamiltonian), 2 * basis("010"), atol=1e-3)
    assert "with a reference" in repr(pickle.loads(pickle.dumps(source)))
    source = qm.HadamardTest(hamiltonian, "000", probe=2 * qml.X(1), evolution=qm.Exact())
    fitted = qm.QMEGS(which="lowest", precision=0.01, gap=2, random_state=0).fit(source)
    assert covers(fitted.peaks_[0], -(2**0.5)) and not fitted.peaks_[0].flags
    assert "⟨O†O⟩ = 4" in fitted.summary()
    (end,) = fitted.observe(source, qml.Z(0), precision=0.05)
    assert end.interval[0] <= 0.5 <= end.interval[1]


def test_a_derivative_passes_through_a_probe_or_is_refused():
    def state(angle):
        return qml.math.stack([qml.math.cos(angle), qml.math.sin(angle)])

    def signal(hamiltonian, state, probe):
        source = qm.HadamardTest(hamiltonian, state, probe=probe, evolution=qm.Exact())
        return qml.math.imag(source.expectation(0.7))

    fixed = qml.Z(0) + 0.5 * qml.X(0)
    lopsided = qml.X(0) + 0.5 * qml.I(0)
    x = qml.numpy.array(0.3)
    for function in (
        lambda x: signal(qml.Z(0) * x + 0.5 * qml.X(0), "0", lopsided),
        lambda x: signal(fixed, [qml.RY(x, 0)], qml.Y(0)),
        lambda x: signal(fixed, state(x), qml.Y(0)),
        lambda x: signal(fixed, "0", qml.RY(x, 0)),
    ):
        slope = (function(0.3001) - function(0.2999)) / 0.0002
        assert abs(slope) > 0.01 and qml.grad(function)(x) == pytest.approx(slope, rel=1e-5)
    for function in (
        lambda x: signal(fixed, "0", qml.X(0) * x + qml.Z(0)),
        lambda x: signal(fixed, "0", x * np.eye(2) + LOWER.T),
        lambda x: signal(fixed, state(x), lopsided),
    ):
        with pytest.raises(ValueError, match="differentiated"):
            qml.grad(function)(x)


def test_a_circuit_draws_but_is_not_run_twice_by_a_qnode_that_applies_it():
    source = qm.HadamardTest(H, "011", evolution=qm.Trotter(2, 0.25))
    tape = source.circuit(1.0)
    assert qml.draw(source.circuit)(1.0) == tape.draw(wire_order=range(4), decimals=2)
    cross = qm.CrossHadamardTest(H, ["011", "000"], evolution=qm.Trotter(2, 0.25))
    assert "<Z>" in qml.draw(cross.circuit)(1.0, bra=0, ket=1)

    @qml.qnode(qml.device("default.qubit"))
    def applied():
        for op in source.circuit(1.0).operations:
            qml.apply(op)
        return qml.expval(qml.Z(source.ancilla))

    assert applied() == pytest.approx(source.expectation(1.0).real)
    bill = qm.QMEGS(1, depth=3, n_samples=5, random_state=0).dry_run(source)
    gates = source.circuit(bill.t_max).operations
    assert sum(len(op.wires) == 2 for op in gates) == bill.two_qubit_max
