import numpy as np
import pennylane as qml
import pytest
import scipy.linalg
import scipy.sparse
from oracles import basis, dense, h2, ising, mixed, overlap, random_state
from scipy.stats import unitary_group

import qmegs_pl as qm
from qmegs_pl.operators.commutators import commutator_bound

DEVICES = ["default.qubit", "lightning.qubit", "default.mixed", "qmegs.qubit"]
TIMES = np.array([-1.3, 0.0, 0.04, 0.8, 1.7])
STATE = random_state(8)
FINE = qm.Trotter(4, 0.05)


def run(tape):
    return qml.execute([tape], qml.device("lightning.qubit"))[0]


@pytest.mark.parametrize("order", [1, 2, 4])
def test_every_device_and_form_gives_the_same_signal(order):
    evolution = qm.Trotter(order, 0.2)
    sources = [qm.HadamardTest(mixed(), STATE, device=d, evolution=evolution) for d in DEVICES]
    first, *others = (source.expectation(TIMES) for source in sources)
    for values in others:
        np.testing.assert_allclose(values, first, atol=1e-9, rtol=0)
    expected = (np.exp(-0.7j) * first).real
    np.testing.assert_allclose([sources[1].qnode(t, 0.7)() for t in TIMES], expected, atol=1e-9)
    np.testing.assert_allclose(
        [run(sources[1].circuit(t, 0.7)) for t in TIMES], expected, atol=1e-9
    )


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_signal_converges_to_expm_at_the_formulas_rate(order):
    times = [-1.6, 3.2]
    exact = overlap(dense(mixed()), STATE, times)
    errors = [
        np.abs(
            qm.HadamardTest(mixed(), STATE, evolution=qm.Trotter(order, step)).expectation(times)
            - exact
        ).max()
        for step in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("hamiltonian", [mixed(0.0), ising(3, 1.5)], ids=["mixed", "ising"])
def test_both_error_bounds_hold_for_the_true_step(hamiltonian, order):
    source = qm.HadamardTest(hamiltonian, STATE, evolution=qm.Trotter(order, 0.1))
    ops = qml.tape.QuantumScript(source.circuit(0.2 if order > 1 else 0.1).operations)
    prepared = len(source.circuit(0).operations) - 2
    controlled = qml.tape.QuantumScript(ops.operations[prepared:-2])
    step = qml.matrix(controlled, wire_order=[3, 0, 1, 2])[8:, 8:]
    error = np.linalg.norm(step - scipy.linalg.expm(-0.1j * dense(hamiltonian)), 2) / 0.1
    assert error <= source.measure([1.0]).bias <= 2 * error
    assert error <= commutator_bound(source._experiment(None).tapes.propagator.formula) * 0.1**order


def test_the_qnode_is_built_from_approx_time_evolution_without_ctrl():
    qnode = qm.HadamardTest(ising(4), "0000", evolution=qm.Trotter(2, 0.1)).qnode(2.05)
    ops = qml.workflow.construct_tape(qnode, level=0)().operations
    assert {op.name for op in ops} == {"Hadamard", "ApproxTimeEvolution", "RZ"}
    assert "ApproxTimeEvolution" in qml.draw(qnode)()


@pytest.mark.parametrize(
    "form",
    [
        lambda h: h.pauli_rep,
        lambda h: qml.Hamiltonian(*h.terms()),
        dense,
        lambda h: dense(h).tolist(),
        lambda h: scipy.sparse.csr_matrix(dense(h)),
        lambda h: qml.Hermitian(dense(h), wires=range(3)),
        lambda h: qml.SparseHamiltonian(scipy.sparse.csr_matrix(dense(h)), wires=range(3)),
    ],
)
def test_each_form_of_hamiltonian(form):
    values = qm.HadamardTest(form(mixed()), STATE, evolution=FINE).expectation(TIMES)
    np.testing.assert_allclose(values, overlap(dense(mixed()), STATE, TIMES), atol=1e-5)


def test_a_matrix_on_reordered_wires_and_one_of_odd_size():
    op = qml.Hermitian(dense(mixed()), wires=[2, 0, 1])
    values = qm.HadamardTest(op, STATE, evolution=FINE).expectation(TIMES)
    np.testing.assert_allclose(values, overlap(dense(op), STATE, TIMES), atol=1e-5)
    matrix, state = dense(mixed())[:5, :5], random_state(5)
    values = qm.HadamardTest(matrix, state, evolution=FINE).expectation(TIMES)
    np.testing.assert_allclose(values, overlap(matrix, state, TIMES), atol=1e-5)


def flip(wires):
    qml.X(wires[0])
    qml.X(wires[1])


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "state",
    [
        "110",
        np.array([1, 1, 0]),
        basis("110"),
        qml.BasisState(np.array([1, 1, 0]), range(3)),
        qml.X(0) @ qml.X(1),
        lambda: flip([0, 1]),
        flip,
    ],
)
def test_each_form_of_state(state, device):
    values = qm.HadamardTest(mixed(), state, device=device, evolution=FINE).expectation([0.3])
    np.testing.assert_allclose(values, overlap(dense(mixed()), basis("110"), [0.3]), atol=1e-6)


def test_integer_labels_count_idle_wires():
    source = qm.HadamardTest(0.5 * qml.Z(3) + 0.2 * qml.Z(1), "1001")
    assert list(source.wires) == [0, 1, 2, 3]
    assert source.ancilla == 4
    assert source.expectation(2.0) == pytest.approx(np.exp(0.6j))


@pytest.mark.parametrize("device", DEVICES)
def test_any_labels_with_the_ancilla_found(device):
    labels = ["b", "ancilla", 7]
    hamiltonian = mixed().map_wires(dict(enumerate(labels)))
    named = qm.HadamardTest(hamiltonian, STATE, device=device, evolution=FINE)
    given = qml.device(device, wires=[7, "spare", "b", "ancilla"])
    placed = qm.HadamardTest(hamiltonian, STATE, device=given, evolution=FINE)
    assert named.ancilla not in labels
    assert placed.ancilla == "spare"
    (exact,) = overlap(qml.matrix(hamiltonian, wire_order=named.wires), STATE, [0.3])
    for source in (named, placed):
        assert source.expectation(0.3) == pytest.approx(exact, abs=1e-6)
        assert source.qnode(0.3)() == pytest.approx(exact.real, abs=1e-6)


def boxed():
    qml.QFT([0, 1])
    qml.GlobalPhase(0.4)
    qml.QubitUnitary(unitary_group.rvs(2, random_state=3), 1)
    qml.PhaseShift(0.3, 0)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "unitary",
    [
        unitary_group.rvs(4, random_state=1),
        qml.QubitUnitary(unitary_group.rvs(4, random_state=2), [1, 0]),
        qml.evolve(qml.X(0) @ qml.Y(1) + 0.5 * qml.Z(0) + 0.9 * qml.I(0), 0.8),
        boxed,
    ],
    ids=["matrix", "operator", "evolution", "function"],
)
def test_a_black_box_keeps_its_global_phase(unitary, device):
    matrix = unitary if isinstance(unitary, np.ndarray) else qml.matrix(unitary, wire_order=[0, 1])
    matrix = matrix() if callable(matrix) else matrix
    state, powers = random_state(4), [-2, 0, 1, 3]
    exact = np.array([np.vdot(state, np.linalg.matrix_power(matrix, k) @ state) for k in powers])
    source = qm.HadamardTest.from_unitary(unitary, state, device=device)
    np.testing.assert_allclose(source.expectation(powers), exact, atol=1e-9)
    assert run(source.circuit(-2, np.pi / 2)) == pytest.approx(exact[0].imag, abs=1e-7)
    assert source.qnode(3)() == pytest.approx(exact[3].real, abs=1e-9)


def test_a_black_box_that_drops_an_identity_term_warns():
    with pytest.warns(qm.QMEGSWarning, match="identity"):
        qm.HadamardTest.from_unitary(qml.ApproxTimeEvolution(h2(), 1.0, 1), "1100")


def test_equal_circuits_are_merged_and_time_zero_is_free():
    device = qml.device("default.qubit", seed=0)
    source = qm.HadamardTest(qml.Z(0), "0", device=device)
    with qml.Tracker(device) as tracker:
        signal = source.measure([0, 1, -1, 1, 2], shots=4000, random_state=0)
    assert tracker.totals["executions"] == signal.cost.n_circuits == 4
    assert tracker.totals["shots"] == signal.cost.n_shots == 32_000
    expected = np.cos(signal.times + signal.phases)
    np.testing.assert_allclose(signal.means, expected, atol=4 / np.sqrt(4000))
    assert signal.means[2] != signal.means[6]


def test_batches_are_bounded():
    device = qml.device("lightning.qubit")
    with qml.Tracker(device) as tracker:
        qm.HadamardTest(qml.Z(0), "0", device=device).measure(np.linspace(1, 2, 150))
    assert tracker.totals["batches"] == 3


def test_a_long_run_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("qmegs_pl.execution.progress._QUIET_SECONDS", 0)
    source = qm.HadamardTest(qml.Z(0), "0")
    source.measure([1.0], progress=False)
    assert capsys.readouterr().err == ""
    source.measure([1.0])
    assert "Measuring" in capsys.readouterr().err


def test_one_seed_reproduces_a_run_on_every_simulator():
    def means(device, seed):
        source = qm.HadamardTest(mixed(), "101", device=device, evolution=qm.Trotter(2, 0.5))
        return source.measure(TIMES, shots=100, random_state=seed).means.tolist()

    assert means("default.qubit", 1) == means("lightning.qubit", 1) != means("lightning.qubit", 2)


def test_a_molecule_far_from_zero_comes_back_on_the_right_branch():
    hamiltonian = h2() - 75 * qml.I(0)
    source = qm.HadamardTest(hamiltonian, "1100", device="lightning.qubit")
    fitted = qm.QMEGS(1, depth=40, n_samples=40, shots=200, random_state=0).fit(source)
    exact = np.linalg.eigvalsh(dense(hamiltonian))[0]
    assert fitted.eigenvalues_[0] == pytest.approx(exact, abs=1.6e-3)
    assert 0 < fitted.signal_.bias < fitted.stderr_[0] / 2


def test_a_coarse_steps_bias_is_inside_the_interval():
    source = qm.HadamardTest(h2(), "1100", evolution=qm.Trotter(2, 1.0))
    with pytest.warns(qm.QMEGSWarning, match="Trotter"):
        (peak,) = qm.QMEGS(1, depth=100, n_samples=60, shots=500, random_state=0).fit(source).peaks_
    exact = np.linalg.eigvalsh(dense(h2()))[0]
    assert abs(peak.eigenvalue - exact) > 10 * peak.stderr
    assert peak.interval[0] < exact < peak.interval[1]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: qm.HadamardTest(1j * qml.X(0), "0"), "not Hermitian"),
        (lambda: qm.HadamardTest([[0, 1], [0, 0]], "0"), "not Hermitian"),
        (lambda: qm.HadamardTest(qml.RX(0.3, 0), "0"), "not Hermitian"),
        (lambda: qm.HadamardTest(np.nan * qml.X(0), "0"), "NaN"),
        (lambda: qm.HadamardTest(np.diag([np.nan, 1]), "0"), "NaN"),
        (lambda: qm.HadamardTest(np.ones((2, 3)), "0"), "square"),
        (lambda: qm.HadamardTest(qml.Z(10**9), "0"), "limit"),
        (lambda: qm.HadamardTest(mixed(), "01"), "wrong size"),
        (lambda: qm.HadamardTest(mixed(), "012"), "only 0 and 1"),
        (lambda: qm.HadamardTest(mixed(), np.ones(4) / 2), "wrong size"),
        (lambda: qm.HadamardTest(mixed(), np.ones(8)), "norm"),
        (lambda: qm.HadamardTest(mixed(), np.full(8, np.nan)), "NaN"),
        (lambda: qm.HadamardTest(mixed(), qml.RX(np.nan, 0)), "NaN"),
        (lambda: qm.HadamardTest(mixed(), lambda: qml.expval(qml.Z(0))), "measure"),
        (lambda: qm.HadamardTest(mixed(), "000", device=qml.device(DEVICES[0], 3)), "too few"),
        (lambda: qm.HadamardTest.from_unitary(np.ones((2, 2)), "0"), "not unitary"),
        (lambda: qm.HadamardTest.from_unitary(qml.X(0) + qml.Z(0), "0"), "not unitary"),
        (lambda: qm.HadamardTest.from_unitary(qml.X(0), "0").measure([0.5]), "fractional"),
        (lambda: qm.HadamardTest(mixed(), "000").measure([np.nan]), "NaN"),
        (lambda: qm.HadamardTest(mixed(), "000").measure([]), "empty"),
        (lambda: qm.HadamardTest(mixed(), "000").measure([1e15]), "limit"),
        (lambda: qm.HadamardTest(mixed(), "000", device=DEVICES[1]).measure([1e6]), "limit"),
        (lambda: qm.HadamardTest(mixed(), "000").circuit(1e9), "limit"),
        (lambda: qm.Trotter(3), "order"),
        (lambda: qm.Trotter(step=0), "step"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
