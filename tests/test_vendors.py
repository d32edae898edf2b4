import pickle
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import fake_braket
import numpy as np
import pennylane as qml
import pytest
from oracles import basis, covers, dense, h2, ising, mixed, overlap, random_state

import qmegs_pl as qm

HAMILTONIAN = 0.6 * qml.X(0) @ qml.Y(1) + 0.9 * qml.Z(0) + 0.3 * qml.Z(1) - 75 * qml.I(0)
ENERGIES, VECTORS = np.linalg.eigh(dense(HAMILTONIAN))
STATE = 0.8 * VECTORS[:, 0] + 0.6 * VECTORS[:, 2]
KEY = "dummy-key-1234"


@pytest.fixture(autouse=True)
def no_real_aws_session(monkeypatch):
    monkeypatch.setattr("braket.aws.AwsSession.copy_session", lambda session, *_, **__: session)


def source_on(device):
    return qm.HadamardTest(HAMILTONIAN, STATE, device=device, evolution=qm.Trotter(2, 0.25))


def estimator(**settings):
    return qm.QMEGS(2, **{"depth": 5, "n_samples": 16, "shots": 400, "random_state": 0, **settings})


def ionq_device(name="ionq.qpu", **options):
    machine = {"backend": "forte-1"} if name == "ionq.qpu" else {}
    return qml.device(name, wires=3, retry_delay=0.001, **machine | options)


def braket_device(session, provider="stub", **options):
    arn = f"arn:aws:braket:{fake_braket.REGION}::device/qpu/{provider}/machine"
    options = {"poll_interval_seconds": 0.001, **options}
    return qml.device("braket.aws.qubit", wires=3, device_arn=arn, aws_session=session, **options)


def assert_signal(signal):
    exact = source_on("qmegs.qubit").expectation(signal.times) * np.exp(-1j * signal.phases)
    np.testing.assert_allclose(signal.means, exact.real, atol=5 / np.sqrt(signal.shots.min()))


@pytest.mark.parametrize("name", ["braket.local.qubit", "qiskit.aer", "ionq.simulator", "ionq.qpu"])
def test_one_script_runs_on_each_vendor(name, ionq):
    fitted = estimator(confidence=0.999).fit(source_on(name))
    assert all(map(covers, fitted.peaks_, ENERGIES[[0, 2]]))
    assert fitted.stderr_.max() < 0.02
    assert bool(ionq.jobs) == name.startswith("ionq")


@pytest.mark.parametrize("name", ["braket.local.qubit", "qiskit.aer", "ionq.simulator"])
def test_a_seed_reproduces_a_vendors_simulator(name, ionq):
    a, b, c = (source_on(name).measure([1, 2], shots=500, random_state=s) for s in (0, 0, 1))
    assert a == b != c


@pytest.mark.parametrize("name", ["braket.local.qubit", "qiskit.aer"])
def test_local_simulators_give_exact_means_and_take_their_own_shots(name):
    exact = source_on("qmegs.qubit").expectation([-0.7])
    np.testing.assert_allclose(source_on(name).expectation([-0.7]), exact, atol=1e-9)
    assert_signal(source_on(qml.device(name, wires=3)).measure([1, 1, -2], shots=2000))
    whole = qm.HadamardTest(HAMILTONIAN, STATE, device=name, evolution=qm.Exact())
    assert whole.expectation(2.0) == pytest.approx(np.exp(-2j * ENERGIES[[0, 2]]) @ [0.64, 0.36])


@pytest.mark.filterwarnings("ignore:Setting shots on device")
def test_aer_runs_the_users_transforms_in_order_and_is_left_as_it_was():
    @qml.transform
    def before_readout(tape, gate):
        *ops, hadamard = tape.operations
        return [tape.copy(operations=[*ops, gate(hadamard.wires), hadamard])], lambda r: r[0]

    def transformed(device):
        return before_readout(before_readout(device, gate=qml.S), gate=qml.X)

    plain = qml.device("qiskit.aer", wires=3, shots=7, seed_simulator=3)
    ideal = source_on(transformed(qml.device("default.qubit", wires=3)))
    expected = ideal.measure([1.0], shots=None).means
    found = source_on(transformed(plain)).measure([1.0], shots=4000, random_state=0).means
    np.testing.assert_allclose(found, expected, atol=4 / np.sqrt(4000))
    assert (plain.shots.total_shots, plain.run_args["seed_simulator"]) == (7, 3)


def test_qiskit_remote_is_sampled():
    from qiskit_aer import AerSimulator

    device = qml.device("qiskit.remote", wires=3, backend=AerSimulator(seed_simulator=0))
    signal = source_on(device).measure([1.0], shots=1000)
    assert_signal(signal)
    np.testing.assert_allclose(500 * signal.means, np.round(500 * signal.means), atol=1e-9)


def test_ionq_is_billed_exactly_the_dry_run(ionq):
    source = source_on(ionq_device())
    bill = estimator().dry_run(source)
    assert not ionq.jobs
    cost = estimator().fit(source).cost_
    circuits = [(circuit, job["shots"]) for job in ionq.jobs for circuit in job["circuits"]]
    pairs = [sum(gate["gate"] in ("cnot", "zz") for gate in circuit) for circuit, _ in circuits]
    assert bill.n_circuits == cost.n_circuits == len(circuits)
    assert bill.n_shots == cost.n_shots == sum(shots for _, shots in circuits)
    assert (bill.t_max, bill.t_total) == pytest.approx((cost.t_max, cost.t_total))
    assert (bill.two_qubit_max, bill.two_qubit_total) == (max(pairs), 400 * sum(pairs))


@pytest.mark.filterwarnings("ignore:Setting shots on device")
@pytest.mark.parametrize("options", [{}, {"shots": 7}])
def test_each_ionq_job_has_one_shot_count(ionq, options):
    assert_signal(source_on(ionq_device(**options)).measure([1, 2, 2, -3], shots=1000))
    assert sorted((j["shots"], len(j["circuits"])) for j in ionq.jobs) == [(1000, 4), (2000, 2)]


def test_a_black_box_runs_on_ionq(ionq):
    unitary = qml.matrix(qml.evolve(HAMILTONIAN, 1.0), wire_order=[0, 1])
    source = qm.HadamardTest.from_unitary(unitary, STATE, device="ionq.qpu")
    values = source.measure([1, 2], shots=20_000).means.view(complex)
    exact = np.exp(-1j * np.outer([1, 2], ENERGIES[[0, 2]])) @ [0.64, 0.36]
    np.testing.assert_allclose(values, exact, atol=0.04)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: source_on(ionq_device(sharpen=True)), "sharpen"),
        (lambda: source_on(ionq_device(dry_run=True)), "dry_run"),
        (lambda: source_on(ionq_device(gateset="native")), "gateset"),
        (lambda: source_on(ionq_device()).expectation([1.0]), "analytic"),
        (lambda: source_on(ionq_device()).measure([1.0], shots=2_000_000), "limit"),
        (lambda: source_on(ionq_device()).measure([1.0, 2e4]), "150,000"),
        (lambda: qm.HadamardTest(qml.Z(0), "0", device="ionq.qpu", evolution=qm.Exact()), "Exact"),
        (lambda: estimator().fit(source_on("ionq.qpu"), budget=qm.Budget(n_shots=100)), "n_shots"),
        (lambda: source_on("ionq.qpu").measure([9], budget=qm.Budget(two_qubit_max=9)), "budget"),
        (lambda: source_on("braket.aws.qubit"), "more than a name"),
        (lambda: source_on("no.such.device"), "no.such.device"),
    ],
)
def test_refusals_come_before_any_submission(ionq, call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
    assert not ionq.jobs


def test_keys_reach_no_file_or_message(ionq, tmp_path):
    ionq.posts, path = [None, 401], tmp_path / "run"
    source = source_on(ionq_device(api_key=KEY))
    with pytest.raises(qm.MeasurementError, match="resume") as failure:
        estimator().fit(source, checkpoint=path, batch_size=8)
    fitted = estimator().fit(source, checkpoint=path, batch_size=8)
    assert_signal(fitted.signal_)
    assert ionq.billed() == fitted.cost_.n_shots
    fitted.signal_.save(tmp_path / "signal")
    shown = [repr(source), fitted.summary(), *traceback.format_exception(failure.value)]
    stored = [file.read_bytes() for file in tmp_path.iterdir()] + [pickle.dumps(fitted)]
    assert KEY not in "".join(shown)
    assert KEY.encode() not in b"".join(stored)


def test_a_queue_takes_an_executor_and_a_batch_size(ionq):
    with ThreadPoolExecutor(4) as pool:
        source = source_on(ionq_device())
        assert_signal(source.measure(np.arange(1, 9), shots=1000, executor=pool, batch_size=2))
    assert len(ionq.jobs) == 8


@pytest.mark.parametrize("parallel", [False, True])
def test_braket_runs_one_task_a_circuit(parallel):
    session = fake_braket.Session()
    assert_signal(source_on(braket_device(session, parallel=parallel)).measure([1, 2], shots=1000))
    assert [task["shots"] for task in session.tasks] == [1000] * 4


def test_braket_program_sets_stay_within_their_limits(braket):
    braket.program_sets = 4
    device = braket_device(None, s3_destination_folder=("bucket", "tasks"))
    assert_signal(source_on(device).measure([1, 2, 3], shots=1000))
    assert [job["each"] for job in braket.jobs] == [[1000] * 4, [1000] * 2]


def test_a_serial_braket_failure_keeps_every_finished_task():
    session = fake_braket.Session()
    session.outcomes = ["COMPLETED"] * 3 + ["FAILED"]
    with pytest.raises(qm.MeasurementError) as failure:
        source_on(braket_device(session)).measure([1, 2, 3], shots=1000)
    assert (len(failure.value.signal), len(session.tasks)) == (5, 6)


def test_braket_retries_a_failed_task_but_not_one_that_is_still_queued():
    session = fake_braket.Session()
    source = source_on(braket_device(session, parallel=True, poll_timeout_seconds=0.5))
    session.outcomes = ["FAILED"]
    assert_signal(source.measure([1.0], shots=1000))
    assert len(session.tasks) == 3
    session.outcomes = ["COMPLETED", "QUEUED"]
    with pytest.raises(qm.MeasurementError, match="still running"):
        source.measure([1.0], shots=1000)
    assert len(session.tasks) == 5


@pytest.mark.parametrize(
    ("time", "shots", "cause"),
    [(1, 1, "at least 10"), (1, 5000, "limit"), (500, 1000, "times shots")],
)
def test_brakets_limits_are_reported_first(time, shots, cause):
    session = fake_braket.Session()
    with pytest.raises(ValueError, match=cause):
        source_on(braket_device(session, "ionq")).measure([time], shots=shots)
    assert not session.tasks


def test_a_missing_plugin_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pennylane_ionq", None)
    with pytest.raises(ImportError, match="pip install pennylane-ionq"):
        source_on("ionq.qpu")


@pytest.mark.parametrize(
    ("hamiltonian", "state", "most"),
    [(ising(), "0" * 8, 8.5), (ising(7), "0" * 7, 25), (h2(), "1100", 0.02)],
    ids=["ising", "odd ring", "h2"],
)
def test_circuits_are_shallow_even_if_zz_counts_as_two_cnots(hamiltonian, state, most):
    source = qm.HadamardTest(hamiltonian, state, evolution=qm.Trotter(2, 0.1))
    tape = source.circuit(10.0, 0.4)
    cost = {"CNOT": 1, "IsingZZ": 2}
    assert sum(cost[op.name] for op in tape.operations if len(op.wires) > 1) / 100 <= most
    (mean,) = qml.execute([tape], qml.device("lightning.qubit"))
    assert mean == pytest.approx((np.exp(-0.4j) * source.expectation(10.0)).real, abs=1e-9)


def test_a_state_vector_decomposes_into_the_vendors_gates():
    names = {op.name for op in qm.HadamardTest(mixed(), random_state(8)).circuit(0.1).operations}
    assert names <= ionq_device("ionq.simulator").operations


@pytest.mark.parametrize("name", ["ionq.qpu", "qiskit.aer", "braket.local.qubit"])
def test_tapered_h2_runs_on_a_device_with_all_its_wires(name, ionq):
    options = {"retry_delay": 0, "backend": "forte-1"} if name == "ionq.qpu" else {}
    device = qml.device(name, wires=5, **options)
    source = qm.HadamardTest(h2(), "1100", device=device, evolution=qm.Trotter(2, 1e-3))
    budget, times = qm.Budget(two_qubit_max=1), [-3e4, 2.0]
    signal = source.measure(times, shots=10_000, budget=budget, random_state=0)
    exact = overlap(dense(h2()), basis("1100"), times)
    np.testing.assert_allclose(signal.means.view(complex), exact, atol=0.05)
    for circuit in (circuit for job in ionq.jobs for circuit in job["circuits"]):
        assert sum(gate["gate"] in ("cnot", "zz") for gate in circuit) == 1
