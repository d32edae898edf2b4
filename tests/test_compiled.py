"""What IBM's machines are sent is what the bill says, on one layout for a whole run."""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from cells import Charged
from fake_braket import Session
from oracles import covers, dense
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeGuadalupeV2
from test_jobs import braket_device, ionq_device, source_on
from test_reference import heisenberg

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Batch

machine = cache(FakeGuadalupeV2)
TIMES = np.array([0.2, -0.9, 2.1, -4.3])


def on(backend, hamiltonian, state, order=2, reference=None, **options):
    device = qml.device("qiskit.remote", wires=len(state) + 1, backend=backend, **options)
    evolution = qm.Trotter(order, 0.25)
    return qm.HadamardTest(
        hamiltonian, state, device=device, evolution=evolution, reference=reference
    )


def sent(source, times=TIMES):
    """Each time's compiled circuit, in order of length, and its count in the bill."""
    experiment = source._experiment(None)
    zeros = np.zeros(len(times))
    circuits = experiment.circuits(Batch(times, zeros, zeros + 10, zeros, np.arange(len(times))))
    _, pubs = experiment.order(circuits, 0).request
    return [pub[0] for pub in pubs], experiment.two_qubit_gates(circuits)


def qubits_of(circuit, names=None):
    return {
        circuit.find_bit(qubit).index
        for each in circuit.data
        for qubit in each.qubits
        if names is None or each.name in names
    }


def exact_mean(circuit):
    places = {qubit: k for k, qubit in enumerate(sorted(qubits_of(circuit)))}
    small = QuantumCircuit(len(places))
    for each in circuit.data[:-1]:
        small.append(each.operation, [places[circuit.find_bit(q).index] for q in each.qubits])
    (read,) = qubits_of(circuit, ["measure"])
    return Statevector(small).probabilities([places[read]]) @ [1, -1]


@pytest.mark.parametrize(
    ("hamiltonian", "state", "options"),
    [
        (qm.models.ising(4, 0.7), "0000", {}),
        (heisenberg(4), "0101", {"order": 1}),
        (heisenberg(5), "01010", {"reference": "00000"}),
        (qm.models.ising(3, 0.7), "000", {"initial_layout": [0, 2, 8, 4], "optimization_level": 1}),
    ],
    ids=["ring", "first order", "reference", "a layout with holes"],
)
def test_the_circuits_are_right_as_billed_and_read_one_qubit(hamiltonian, state, options):
    source = on(machine(), hamiltonian, state, **options)
    circuits, billed = sent(source)
    counts = np.array([each.num_nonlocal_gates() for each in circuits])
    assert (counts <= billed).all() and (billed <= 1.15 * counts).all()
    ideal = qm.HadamardTest(
        hamiltonian, state, evolution=source._problem.evolution, reference=options.get("reference")
    )
    np.testing.assert_allclose(
        [*map(exact_mean, circuits)], ideal.expectation(TIMES).real, atol=1e-6
    )
    read = {qubit for each in circuits for qubit in qubits_of(each, ["measure"])}
    assert len(read) == 1 and ("initial_layout" not in options or read == {4})
    for circuit in circuits:
        for each in circuit.data:
            at = tuple(circuit.find_bit(qubit).index for qubit in each.qubits)
            assert machine().target.instruction_supported(each.name, at)


def test_each_further_step_adds_the_same_gates():
    circuits, _ = sent(on(machine(), qm.models.ising(4, 0.7), "0000"), 2.1 + 0.5 * np.arange(4))
    assert len(set(np.diff([each.size() for each in circuits]))) == 1


def test_a_native_rotation_counts_as_one_gate():
    def billed(gate):
        basis = ["rz", "sx", "x", "cz", *[gate] * (gate != "cz")]
        backend = GenericBackendV2(4, basis, coupling_map=CouplingMap.from_line(4), seed=0)
        hamiltonian = qml.spin.transverse_ising("chain", [3], h=0.7)
        circuits, counts = sent(on(backend, hamiltonian, "000"), np.array([4.1, 8.1]))
        assert gate in circuits[0].count_ops()
        return counts[1] - counts[0]

    assert billed("cz") == 2 * billed("rzz")


def test_native_rotations_are_within_the_angles_that_ibm_takes():
    hamiltonian = sum(0.3 * p(k) @ p(k + 1) for k in range(2) for p in (qml.X, qml.Y)) + qml.Z(0)
    backend, times = FakeFractionalBackend(), np.array([0.4, 1.1])
    circuits, _ = sent(on(backend, hamiltonian, "010"), times)
    angles = [gate.params[0] for each in circuits for gate in each.data if gate.name == "rzz"]
    assert min(angles) >= 0 and max(angles) <= np.pi / 2
    assert {gate.name for each in circuits for gate in each.data} <= {*backend.target}
    exact = qm.HadamardTest(hamiltonian, "010", evolution=qm.Trotter(2, 0.25)).expectation(times)
    assert np.allclose([*map(exact_mean, circuits)], exact.real, atol=1e-6)


def test_a_short_circuit_is_not_billed_for_less_than_is_sent():
    hamiltonian = 0.73 * qml.Z(0) @ qml.Z(1) + 0.25 * (qml.X(0) + qml.X(1))
    circuits, counts = sent(on(FakeGuadalupeV2(), hamiltonian, "11"), np.array([0.2, 0.5]))
    assert np.all(counts >= [each.num_nonlocal_gates() for each in circuits])


def test_a_transform_that_leaves_a_gate_unknown_to_qiskit_is_named():
    device = qml.device("qiskit.remote", wires=3, backend=FakeGuadalupeV2())
    options = {"device": qml.noise.fold_global(device, 3), "evolution": qm.Trotter(step=0.25)}
    with pytest.raises(ValueError, match="transform must leave gates that Qiskit has"):
        sent(qm.HadamardTest(heisenberg(2), "01", **options))


def test_the_layout_avoids_the_qubits_that_are_worst():
    backend = GenericBackendV2(
        8, ["rz", "sx", "x", "cz"], coupling_map=CouplingMap.from_line(8), seed=0
    )
    for pair, known in backend.target["cz"].items():
        known.error = 0.2 if min(pair) < 4 else 0.002
        backend.target.update_instruction_properties("cz", pair, known)
    circuits, _ = sent(on(backend, heisenberg(3), "010", reference="000"))
    assert qubits_of(circuits[-1]) == {4, 5, 6, 7}


@pytest.mark.parametrize("layout", [[0, 1], [0, 0, 1], [0, 1, 99]])
def test_a_bad_layout_is_refused(layout):
    with pytest.raises(ValueError, match="initial_layout"):
        on(machine(), heisenberg(2), "01", initial_layout=layout).measure([1.0], shots=10)


def test_a_dry_run_says_what_it_counts_and_what_a_reference_would_save(ionq, braket):
    estimator = qm.QMEGS(1, depth=3, n_samples=4, shots=100, random_state=0)
    text = str(estimator.dry_run(on(machine(), heisenberg(6), "010101")))
    assert "as compiled for fake_guadalupe" in text and 'reference="000000"' in text
    assert "reference" not in str(estimator.dry_run(qm.HadamardTest(heisenberg(6), "010101")))
    assert "IonQ compiles" in str(estimator.dry_run(source_on(ionq_device())))
    assert "Braket compiles" in str(estimator.dry_run(source_on(braket_device())))


def test_a_braket_machine_with_no_rotation_is_billed_two_gates_for_one():
    def bill(native):
        device = braket_device(wires=4, aws_session=Session())
        local = SimpleNamespace(fullyConnected=False)
        paradigm = SimpleNamespace(nativeGateSet=native, connectivity=local)
        vars(device._device.properties)["paradigm"] = paradigm
        estimator = qm.QMEGS(1, depth=9, n_samples=4, shots=100, random_state=0)
        return estimator.dry_run(qm.HadamardTest(qm.models.ising(3, 0.7), "000", device=device))

    fixed, free = bill(["prx", "cz"]), bill(["prx", "zz"])
    assert fixed.two_qubit_max > 1.5 * free.two_qubit_max and "Routing" in fixed.note


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
class TestOnTheService:
    @staticmethod
    def circuits(ibm):
        return [pub.circuit for job in ibm.jobs for pub in job["pubs"]]

    def test_a_cap_holds_for_what_is_sent_and_the_bill_keeps_no_machine(self, ibm):
        source = on(ibm.runtime.machine, qm.models.ising(3, 0.7), "000")
        estimator = qm.QMEGS(1, precision=0.1, random_state=0)
        estimator.fit(source, budget=qm.Budget(two_qubit_max=100, n_shots=3000))
        deepest = max(each.num_nonlocal_gates() for each in self.circuits(ibm))
        assert 70 < deepest <= estimator.bill_.two_qubit_max <= 100
        assert pickle.loads(pickle.dumps(estimator)).bill_ == estimator.bill_

    def test_a_resumed_run_keeps_its_qubits(self, ibm, tmp_path, monkeypatch):
        def run():
            source = on(ibm.runtime.machine, heisenberg(2), "01")
            source.measure([1.0, 2.0], shots=10, checkpoint=tmp_path / "run", batch_size=2)

        ibm.posts = [None, 403]
        with pytest.raises(qm.MeasurementError):
            run()
        assert len(ibm.jobs) == 1
        (read,) = qubits_of(self.circuits(ibm)[0], ["measure"])
        other = [(3, 4, 2), (0, 1, 3)][read == 2]
        monkeypatch.setattr(
            "qmegs_pl.vendors.qiskit_compiler.Compiler._proposals", lambda *_: [other]
        )
        run()
        assert len(ibm.jobs) == 2
        assert all(qubits_of(each, ["measure"]) == {read} for each in self.circuits(ibm))

    @pytest.mark.parametrize(
        ("options", "decoupled", "twirled"),
        [
            ({}, True, None),
            ({"dynamical_decoupling": {"enable": False}}, False, None),
            ({"twirling": {"enable_gates": True}}, True, True),
        ],
    )
    def test_decoupling_and_twirling_reach_the_job(self, ibm, options, decoupled, twirled):
        on(ibm.runtime.machine, heisenberg(2), "01", **options).measure([1.0], shots=10)
        given = ibm.jobs[0]["options"]
        assert given["dynamical_decoupling"]["enable"] is decoupled
        assert given.get("twirling", {}).get("enable_gates") is twirled


class TestFewCircuits:
    HAMILTONIAN = qml.Z(0) @ qml.Z(1) + 0.6 * qml.X(0) + 0.6 * qml.X(1)

    def test_a_precision_run_takes_few_circuits_and_hardly_more_gates(self):
        free = qm.HadamardTest(self.HAMILTONIAN, "01")
        levels, vectors = np.linalg.eigh(dense(self.HAMILTONIAN))
        source = Charged(levels, np.abs(vectors[1]) ** 2)
        fits = [qm.QMEGS(precision=1e-3, random_state=seed).fit(source) for seed in range(3)]
        assert all(each.cost_.n_circuits <= 150 for each in fits)
        assert all(all(map(covers, each.peaks_, levels[[0, 1, 3]])) for each in fits)
        usual = qm.QMEGS(precision=1e-3, random_state=0).fit(free).cost_
        assert np.median([each.cost_.t_total for each in fits]) < 1.5 * usual.t_total

    @pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
    def test_a_limit_on_gates_times_shots_spreads_a_round_over_more_circuits(self, braket):
        braket.shots = (1, 100_000)
        source = qm.HadamardTest(
            self.HAMILTONIAN, "01", device=braket_device("ionq", 3), evolution=qm.Trotter(step=0.05)
        )
        guess = qm.Spectrum([-1.56, -1.0], [0.4, 0.5])
        bill = qm.QMEGS(2, precision=1e-3, gap=0.5, depth=20).dry_run(source, guess)
        gates = len(source.circuit(bill.t_max).operations)
        assert bill.n_shots / bill.n_circuits < 1e6 / gates and bill.n_shots > 24e6 / gates
