import pickle

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import basis, dense, h2, ising, mixed, overlap, random_state

import qmegs_pl as qm
from qmegs_pl.simulation import powers


@pytest.fixture(params=["sweep", "diagonalise"])
def method(request, monkeypatch):
    cost = np.inf if request.param == "sweep" else -1e9
    for module in ("trotter", "exact", "blackbox"):
        monkeypatch.setattr(f"qmegs_pl.simulation.{module}.dense_seconds", lambda size: cost)


@st.composite
def problems(draw):
    n = draw(st.integers(1, 5))
    alphabet = draw(st.sampled_from(["IXYZ", "IXZ", "IIIXYZ", "IZ"]))
    terms = st.dictionaries(st.text(alphabet, min_size=n, max_size=n), st.floats(-2, 2), max_size=8)
    words = {qml.pauli.PauliWord(dict(enumerate(w))): c for w, c in draw(terms).items()}
    words.setdefault(qml.pauli.PauliWord({n - 1: "Z"}), 0.3)
    bits = st.text("01", min_size=n, max_size=n)
    state = draw(bits | st.integers(0, 99).map(lambda seed: random_state(2**n, seed)))
    times = draw(st.lists(st.floats(-6, 6), min_size=1, max_size=4))
    return qml.pauli.PauliSentence(words), state, times, n


@settings(max_examples=100)
@given(problems(), st.sampled_from([1, 2, 4]), st.floats(0.1, 1.5))
def test_trotter_expectations_equal_lightnings(method, problem, order, step):
    hamiltonian, state, times, _ = problem
    ours, theirs = (
        qm.HadamardTest(hamiltonian, state, device=device, evolution=qm.Trotter(order, step))
        for device in ("qmegs.qubit", "lightning.qubit")
    )
    np.testing.assert_allclose(
        ours.expectation(times), theirs.expectation(times), atol=1e-9, rtol=0
    )


@settings(max_examples=60)
@given(problems(), st.booleans())
def test_exact_expectations_equal_expm(method, problem, as_matrix):
    hamiltonian, state, times, n = problem
    matrix = hamiltonian.to_mat(wire_order=range(n))
    given = scipy.sparse.csr_array(matrix) if as_matrix else hamiltonian
    values = qm.HadamardTest(given, state, evolution=qm.Exact()).expectation(times)
    vector = basis(state) if isinstance(state, str) else state
    np.testing.assert_allclose(values, overlap(matrix, vector, times), atol=1e-9, rtol=0)


@pytest.mark.parametrize("evolution", [qm.Trotter(2, 0.1), qm.Trotter(1, 0.1), qm.Exact()])
@pytest.mark.parametrize(("hamiltonian", "state"), [(ising(6), "010011"), (h2(), "1100")])
def test_later_batches_agree_with_a_fresh_device(method, evolution, hamiltonian, state):
    source = qm.HadamardTest(hamiltonian, state, evolution=evolution)
    fresh = qm.HadamardTest(hamiltonian, state, device="lightning.qubit", evolution=evolution)
    for times in ([3.0, 8.3], [1.1, 20.05], [7.7]):
        np.testing.assert_allclose(source.expectation(times), fresh.expectation(times), atol=1e-9)


def test_many_exact_times_go_through_the_fft(method):
    times, (energies, vectors) = np.linspace(0, 30, 6000), np.linalg.eigh(dense(ising(6)))
    values = qm.HadamardTest(ising(6), "000000", evolution=qm.Exact()).expectation(times)
    expected = np.exp(-1j * np.outer(times, energies)) @ np.abs(vectors[0]) ** 2
    np.testing.assert_allclose(values, expected, atol=1e-9)


def test_an_experiment_costs_one_sweep_across_batches(monkeypatch):
    monkeypatch.setattr("qmegs_pl.simulation.trotter.dense_seconds", lambda size: np.inf)
    steps, ladder = [], powers.Ladder
    monkeypatch.setattr(
        "qmegs_pl.simulation.trotter.Ladder",
        lambda start, advance: ladder(start, lambda state, n: steps.append(n) or advance(state, n)),
    )
    source = qm.HadamardTest(ising(4), "0000", evolution=qm.Trotter(2, 0.01))
    source.measure(np.linspace(0.1, 10.01, 200))
    source.measure(np.linspace(10.1, 20.01, 200))
    assert sum(steps) == 1000
    source.measure([15.0])
    assert sum(steps) < 1020


def test_stored_states_stay_within_their_bound(monkeypatch):
    monkeypatch.setattr(powers, "_STORED_BYTES", 4 * 8)
    ladder = powers.Ladder(np.zeros(1), lambda state, n: state + n)
    for n in (5000, 3, 4999, 77, 9000, 0, 4096):
        assert ladder.at(n) == n
        assert len(ladder._stored) <= 4


def test_black_box_powers_share_a_sweep(method):
    def box():
        qml.QFT(range(3))
        qml.GlobalPhase(0.4)
        qml.CRY(0.3, [2, 0])

    matrix, state, ks = qml.matrix(box, wire_order=range(3))(), random_state(8), [-40, 1, 7, 300]
    expected = [np.vdot(state, np.linalg.matrix_power(matrix, k) @ state) for k in ks]
    values = qm.HadamardTest.from_unitary(box, state).expectation(ks)
    np.testing.assert_allclose(values, expected, atol=1e-9)


def test_a_molecule_is_simulated_in_its_own_sector():
    hopping = sum(qml.X(i) @ qml.X(i + 1) + qml.Y(i) @ qml.Y(i + 1) for i in range(39))
    values = qm.HadamardTest(hopping, "1" + "0" * 39, evolution=qm.Exact()).expectation([2.0])
    one_particle = 2 * (np.eye(40, k=1) + np.eye(40, k=-1))
    np.testing.assert_allclose(values, overlap(one_particle, np.eye(40)[0], [2.0]), atol=1e-9)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_exact_works_on_the_other_simulators(device):
    source = qm.HadamardTest(mixed(), "101", device=device, evolution=qm.Exact())
    expected = overlap(dense(mixed()), basis("101"), [-3.0, 0.5])
    np.testing.assert_allclose(source.expectation([-3.0, 0.5]), expected, atol=1e-9)
    assert source.qnode(-3.0, np.pi / 2)() == pytest.approx(expected[0].imag)


@pytest.mark.parametrize("evolution", [qm.Exact(), qm.Trotter(2, 0.1)])
def test_qnodes_run_on_the_default_device(evolution):
    source = qm.HadamardTest(mixed(), "101", evolution=evolution)
    assert source.qnode(1.0).device.name == "qmegs.qubit"
    assert source.qnode(-1.3, np.pi / 2)() == pytest.approx(source.expectation(-1.3).imag)


def test_tapes_written_gate_by_gate_share_their_beginning(monkeypatch):
    source = qm.HadamardTest(mixed(), random_state(8), evolution=qm.Trotter(2, 0.1))
    times = np.linspace(5, 9, 12)
    expected = source.expectation(times).real
    lightning = type(qml.device("lightning.qubit"))
    gates, execute = [], lightning.simulate

    def counting(self, tape, *args, **options):
        gates.append(len(tape.operations))
        return execute(self, tape, *args, **options)

    monkeypatch.setattr(lightning, "simulate", counting)
    for build in (source.circuit, lambda t: qml.workflow.construct_tape(source.qnode(t), 0)()):
        tapes, costs = [build(time) for time in times], []
        for name in ("qmegs.qubit", "lightning.qubit"):
            gates.clear()
            np.testing.assert_allclose(qml.execute(tapes, qml.device(name)), expected, atol=1e-9)
            costs.append(sum(gates))
        assert costs[0] < costs[1] / 4


@pytest.mark.parametrize("wires", [None, ["a", "b", "c"]])
def test_other_circuits_go_to_lightning(wires):
    def circuit(x):
        qml.StronglyEntanglingLayers(x * np.ones((1, 2, 3)), ["b", "a"])
        qml.RX(x, "c")
        return qml.expval(qml.Z("a") @ qml.Y("c"))

    def many(x):
        qml.RY(x, "a")
        qml.CNOT(["a", "b"])
        return qml.probs(["b", "a"]), qml.var(qml.X("a"))

    ours, theirs = qml.device("qmegs.qubit", wires), qml.device("default.qubit", wires)
    x = qml.numpy.array(0.4)
    for method in ("best", "adjoint", "parameter-shift"):
        gradient = qml.grad(qml.QNode(circuit, ours, diff_method=method))(x)
        assert gradient == pytest.approx(qml.grad(qml.QNode(circuit, theirs))(x))
    for a, b in zip(
        *(qml.QNode(many, d)(np.array([0.1, 0.7])) for d in (ours, theirs)), strict=True
    ):
        np.testing.assert_allclose(a, b, atol=1e-12)


def test_mid_circuit_measurements_go_to_lightning():
    @qml.qnode(qml.device("qmegs.qubit", seed=0))
    def circuit():
        qml.Hadamard(0)
        qml.cond(qml.measure(0), qml.X)(1)
        return qml.expval(qml.Z(0) @ qml.Z(1))

    assert circuit() == pytest.approx(1)
    assert qml.set_shots(circuit, 50)() == pytest.approx(1)


def test_seeds_shots_and_tracker():
    def measure(seed):
        device = qml.device("qmegs.qubit", wires=4, seed=seed)
        source = qm.HadamardTest(mixed(), "101", device=device)
        with qml.Tracker(device) as tracker:
            signal = source.measure([1.0, 2.0], shots=10_000)
        assert (tracker.totals["executions"], tracker.totals["shots"]) == (4, 40_000)
        exact = source.expectation([1.0, 2.0]).view(float)
        np.testing.assert_allclose(signal.means, exact, atol=0.04)
        return signal.means.tolist()

    assert measure(1) == measure(1) != measure(2)


def test_a_used_source_can_be_pickled():
    source = qm.HadamardTest(mixed(), "101")
    value = source.expectation(0.01)
    assert pickle.loads(pickle.dumps(source)).expectation(0.01) == pytest.approx(value)


@pytest.mark.parametrize("device", ["qmegs.qubit", "lightning.qubit"])
@pytest.mark.parametrize("n", [40, 100])
def test_a_job_too_large_for_memory_is_refused_with_its_size(device, n):
    with pytest.raises(MemoryError, match=r"would need about [\d,.^]+ GiB"):
        qm.HadamardTest(ising(n), "0" * n, device=device).measure([1.0])


@settings(max_examples=100)
@given(problems(), st.sampled_from([1, 2, 4]))
def test_hardware_circuits_are_the_simulated_formula(problem, order):
    hamiltonian, state, (time, *_), _ = problem
    source = qm.HadamardTest(hamiltonian, state, evolution=qm.Trotter(order, 0.7))
    (mean,) = qml.execute([source.circuit(time, 1.0)], qml.device("lightning.qubit"))
    assert mean == pytest.approx((np.exp(-1j) * source.expectation(time)).real, abs=1e-7)


@pytest.mark.parametrize("wires", [None, ["idle", "b", 2, "a"]])
@pytest.mark.parametrize(
    "extra",
    [
        [],
        [qml.PauliRot(0.4, "II", ["a", "b"])],
        [qml.RX(np.array([0.1, 0.5]), "b")],
        [qml.Rot(0.1, 0.2, 0.3, "a")],
    ],
    ids=["plain", "identity", "broadcast", "other gate"],
)
def test_written_out_rotations_equal_default_qubits(wires, extra):
    ops = [
        qml.StatePrep([1, 2j, 3], ["b", "a"], pad_with=0.5, normalize=True),
        qml.Hadamard(2),
        qml.PauliRot(0.7, "YIZ", [2, "a", "b"]),
        *extra,
        qml.PauliRot(-1.1, "X", ["a"]),
        qml.CNOT(["a", 2]),
        qml.PauliRot(0.9, "XYZ", ["b", 2, "a"]),
    ]
    tape = qml.tape.QuantumScript(ops, [qml.expval(qml.Z(2))])
    found, expected = (
        qml.execute([tape], qml.device(name, wires=wires))[0]
        for name in ("qmegs.qubit", "default.qubit")
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)
