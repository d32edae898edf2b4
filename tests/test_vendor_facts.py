"""Each adapter agrees with its vendor's documents and source."""

import numpy as np
import pennylane as qml
import pytest
from test_jobs import assert_right, braket_device, ionq_device, source_on

import qmegs_pl as qm

# Z(t) = cos(t), so every Y has mean 0, and a variance of 1 / shots.
LEVELS = qml.X(0)


def has_shot_noise_once(device, n=100, shots=100):
    """Sampling twice would double the variance of n independent Y's, which is 7 errors away."""
    source = qm.HadamardTest(LEVELS, "0", device=device, evolution=qm.Trotter(2, 10.0))
    signal = source.measure(1 + np.arange(n) / n, shots=shots, random_state=0)
    return abs(shots * np.mean(signal.means[1::2] ** 2) - 1) < 3.5 * np.sqrt(2 / n)


def aer_noise(rate=0.2):
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(rate, 1), ["h"])
    return model


def remote(seed=None, noise=None, **options):
    from qiskit.providers.basic_provider import BasicSimulator
    from qiskit_aer import AerSimulator

    backend = AerSimulator(seed_simulator=seed, noise_model=noise)
    # Compiling for Aer takes far longer than these circuits do.
    options["compile_backend"] = BasicSimulator()
    return qml.device("qiskit.remote", wires=2, backend=backend, **options)


@pytest.mark.parametrize(
    "device",
    [
        lambda: remote(7),
        lambda: remote(options={"simulator": {"seed_simulator": 7}}),
        lambda: qml.device("qiskit.basicsim", wires=2, seed_simulator=7),
    ],
)
def test_a_seeded_qiskit_backend_gives_each_circuit_its_own_shots(device):
    source = qm.HadamardTest(LEVELS, "0", device=device(), evolution=qm.Trotter(2, 10.0))
    a, b = (source.measure([1, 2, 3, 4], shots=10_000, random_state=0, batch_size=4) for _ in "ab")
    assert len(set(a.means[1::2])) == 4 and a == b


def test_basicsim_is_sampled_once_and_has_no_exact_means():
    assert has_shot_noise_once("qiskit.basicsim")
    with pytest.raises(ValueError, match="no analytic mode"):
        source_on("qiskit.basicsim").expectation(1.0)


def test_aers_statevector_method_averages_over_its_noise():
    options = {"method": "statevector", "noise_model": aer_noise(), "optimization_level": 0}
    source = qm.HadamardTest(LEVELS, "0", device=qml.device("qiskit.aer", wires=2, **options))
    with pytest.raises(ValueError, match="no analytic mode"):
        source.expectation(1.0)
    options["method"] = "density_matrix"
    mixed = qm.HadamardTest(LEVELS, "0", device=qml.device("qiskit.aer", wires=2, **options))
    found, true = (s.measure([0.2, 0.4], shots=4000, random_state=0).means for s in (source, mixed))
    np.testing.assert_allclose(found, true, atol=4 * np.sqrt(2 / 4000))
    assert found[0] < 0.8


def test_qiskit_options_that_do_not_apply_do_not_crash():
    aer = qml.device("qiskit.aer", wires=2, seed_simulator=None)
    with pytest.warns(qm.QMEGSWarning, match="resilience_level will have no effect"):
        sources = [*map(source_on, [aer, remote(1, resilience_level=1, seed_simulator=None)])]
    for source in sources:
        assert_right(source.measure([1.0], shots=1000, random_state=0))
    with pytest.raises(ValueError, match="no_such_option"):
        source_on(remote(no_such_option=1))


def test_ibm_takes_any_wire_labels_and_one_number_of_shots_in_a_job(ibm):
    device = qml.device("qiskit.remote", wires=["a", "b", 0], backend=ibm.runtime.machine)
    assert_right(source_on(device).measure([1, 1, 2], shots=1000))
    assert [job["each"] for job in ibm.jobs] == [[1000, 1000], [2000, 2000]]


@pytest.mark.parametrize("options", [{}, {"noise_model": "ideal"}, {"noise_model": "aria-1"}])
def test_ionqs_simulator_has_shot_noise_exactly_once(ionq, options):
    assert has_shot_noise_once(ionq_device("ionq.simulator", **options))


def test_ionqs_noise_seed_is_not_shared_among_circuits(ionq):
    device = ionq_device("ionq.simulator", noise_model="aria-1", noise_seed=7)
    source_on(device).measure([1, 2], shots=10, random_state=0)
    assert len({job["noise"]["seed"] for job in ionq.jobs}) == 4


def test_a_chain_of_30_sites_runs_on_36_wires(ionq):
    # The ancilla is 1 in a quarter of the shots.
    ionq.simulate = lambda circuit: ([2**29 + 5, 2**30 + 2**35 + 3], [0.75, 0.25])
    chain = sum(qml.Z(k) @ qml.Z(k + 1) + 0.5 * qml.X(k) for k in range(29))
    device = qml.device("ionq.simulator", wires=36, retry_delay=0)
    source = qm.HadamardTest(chain, "01" * 15, device=device, evolution=qm.Trotter(2, 0.5))
    means = source.measure([1.0], shots=10_000, random_state=0).means
    np.testing.assert_allclose(means, 0.5, atol=0.04)


@pytest.mark.parametrize("asked", [None, {"debiasing": True}])
def test_ionqs_debiasing_is_off_unless_asked_for(ionq, asked):
    source_on(ionq_device(error_mitigation=asked, metadata={"a": "b"})).measure([1], shots=500)
    (job,) = ionq.jobs
    assert job["settings"]["error_mitigation"] == {"debiasing": bool(asked)}
    assert job["metadata"]["a"] == "b"


@pytest.mark.parametrize(
    ("provider", "options", "time", "cause"),
    [
        ("ionq", {}, 3000, "is 2,000"),
        ("ionq", {"reservation_arn": "arn"}, 6000, "is 5,000"),
        ("ionq", {"device_parameters": {"errorMitigation": [{}]}}, 1, "at least 2,500"),
        ("stub", {}, 400_000, "5 MB"),
    ],
)
def test_brakets_quotas_are_met_before_the_short_circuits_are_paid(
    braket, provider, options, time, cause
):
    with pytest.raises(ValueError, match=cause):
        source_on(braket_device(provider, **options)).measure([0.5, time], shots=100)
    assert not braket.jobs


def test_the_size_of_a_braket_task_is_known_without_writing_it(braket, monkeypatch):
    source = source_on(braket_device())
    source.measure([150.3], shots=10)
    size = len(braket.jobs[0]["action"]["source"].replace("\n", "  "))
    monkeypatch.setattr("qmegs_pl.vendors.braket.BraketAws.batch_gates", 0)
    monkeypatch.setattr("qmegs_pl.vendors.braket._TASK_BYTES", 1.01 * size)
    source.measure([150.3], shots=10)
    monkeypatch.setattr("qmegs_pl.vendors.braket._TASK_BYTES", 0.95 * size)
    with pytest.raises(ValueError, match="MB"):
        source.measure([150.3], shots=10)


def braket_noise(rate):
    from braket.circuits.noise_model import GateCriteria, NoiseModel
    from braket.circuits.noises import BitFlip

    model = NoiseModel().add_noise(BitFlip(rate), GateCriteria())
    return qml.device("braket.local.qubit", wires=2, backend="braket_dm", noise_model=model)


def hidden_rate(rate):
    def noise(op, **_):
        qml.PhaseDamping(rate, op.wires[0])

    return qml.add_noise(
        qml.device("default.mixed"), qml.NoiseModel({qml.noise.op_eq("RZ"): noise})
    )


@pytest.mark.parametrize(
    "device",
    [
        lambda p: ionq_device("ionq.simulator", noise_model="aria-1" if p > 0.1 else None),
        lambda p: ionq_device(compilation={"precision": str(p)}),
        lambda p: qml.device("qiskit.aer", wires=2, noise_model=aer_noise(p)),
        lambda p: remote(noise=aer_noise(p)),
        lambda p: remote(options={"simulator": {"noise_model": aer_noise(p)}}),
        lambda p: remote(optimization_level=int(10 * p)),
        lambda p: braket_device(disable_qubit_rewiring=p > 0.1),
        braket_noise,
        hidden_rate,
    ],
)
def test_a_checkpoint_knows_each_setting_that_changes_the_data(device, tmp_path, ionq, braket):
    def measure(p):
        return source_on(device(p)).measure([1.0], shots=10, checkpoint=tmp_path / "run")

    assert measure(0.1) == measure(0.1)
    with pytest.raises(qm.CheckpointError, match="different experiment"):
        measure(0.2)
