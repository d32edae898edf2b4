import json
import os
import signal as signals
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Experiment

SAMPLES = Path(__file__).parent / "samples"
SOURCE = qm.Spectrum([-0.5, 0.3], [0.6, 0.4])

# Stops in its fourth batch, and says so.
STALLING_RUN = """
import signal, sys, time, qmegs_pl as qm
from qmegs_pl.execution.experiment import Experiment
signal.signal(signal.SIGINT, signal.default_int_handler)
measure, count = Experiment.measure, iter(range(99))
def stall(self, batch):
    if next(count) == 3:
        print("stalled", flush=True)
        time.sleep(60)
    return measure(self, batch)
Experiment.measure = stall
source = qm.Spectrum([-0.5, 0.3], [0.6, 0.4])
qm.QMEGS(2, depth=50, n_samples=40, shots=20, random_state=0).fit(
    source, checkpoint=sys.argv[1], batch_size=10
)
"""


def fit(path=None, source=SOURCE, executor=None, **settings):
    estimator = qm.QMEGS(
        2, **{"depth": 50, "n_samples": 40, "shots": 20, "random_state": 0, **settings}
    )
    return estimator.fit(source, checkpoint=path, batch_size=10, executor=executor)


@pytest.fixture
def batches(monkeypatch):
    """Lists the batches run. An exception put in ``faults`` is raised by that batch."""

    class Log(list):
        def __init__(self):
            self.faults = {}

    log, measure = Log(), Experiment.measure

    def logged(self, batch):
        log.append(batch)
        if fault := log.faults.pop(len(log), None):
            raise fault
        return measure(self, batch)

    monkeypatch.setattr(Experiment, "measure", logged)
    return log


@pytest.mark.parametrize("blow", [signals.SIGKILL, signals.SIGINT])
def test_a_killed_process_resumes_and_a_live_one_keeps_its_lock(tmp_path, batches, blow):
    path = tmp_path / "run"
    command = [sys.executable, "-c", STALLING_RUN, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdout.readline() == b"stalled\n"
        before = path.read_bytes()
        with pytest.raises(qm.CheckpointError, match="in use"):
            fit(path)
        assert path.read_bytes() == before
        child.send_signal(blow)
    resumed = fit(path)
    assert len(batches) == 5
    assert resumed.signal_ == fit().signal_


def test_a_write_torn_at_any_point_resumes(tmp_path, batches):
    path = tmp_path / "run"
    whole, content = fit(path).signal_, path.read_bytes()
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == 10)
    for cut in [0, 5, *range(40, len(content), 997), *ends, *(ends + 1)]:
        path.write_bytes(content[:cut])
        batches.clear()
        assert fit(path).signal_ == whole
        assert len(batches) == 8 - max(content[:cut].count(b"\n") - 2, 0)
        assert path.read_bytes() == content


def test_each_batch_is_synced_before_the_next_is_sent(tmp_path, batches, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(len(batches)) or fsync(file))
    fit(tmp_path / "run")
    assert synced[-8:] == list(range(1, 9))


def test_an_unseeded_run_resumes_its_own_times(tmp_path, batches):
    batches.faults[3] = OSError("link down")
    with pytest.raises(qm.MeasurementError, match="link down") as failure:
        fit(tmp_path / "run", random_state=None)
    signal = fit(tmp_path / "run", random_state=None).signal_
    assert len(batches) == 9
    assert set(failure.value.signal.times) < set(signal.times)


@pytest.mark.parametrize(
    "change", [{"depth": 51}, {"shots": 2}, {"random_state": 1}, {"source": qm.Spectrum([0], [1])}]
)
def test_another_experiments_checkpoint_is_refused_untouched(tmp_path, change):
    path = tmp_path / "run"
    fit(path)
    path.write_bytes(torn := path.read_bytes()[:-20])
    with pytest.raises(qm.CheckpointError, match="different experiment"):
        fit(path, **change)
    assert path.read_bytes() == torn


def test_the_hamiltonian_state_step_device_and_noise_all_identify_an_experiment(tmp_path):
    def measure(c=0.5, state="0", step=0.1, noise=0.1, device="default.mixed"):
        model = qml.NoiseModel({qml.noise.op_eq("RZ"): qml.noise.partial_wires(qml.BitFlip, noise)})
        device = qml.add_noise(qml.device(device), model) if noise else device
        source = qm.HadamardTest(
            c * qml.X(0) + qml.Z(0), state, device=device, evolution=qm.Trotter(2, step)
        )
        return source.measure([1.0], checkpoint=tmp_path / "run")

    assert measure() == measure()
    for change in ({"c": 0.5001}, {"state": "1"}, {"step": 0.2}, {"noise": 0.2}, {"noise": 0}):
        with pytest.raises(qm.CheckpointError):
            measure(**change)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda content: b"my thesis", "not a qmegs_pl checkpoint"),
        (lambda content: content.replace(b'"rows": [', b'"rows": [1', 1), "line 3 is damaged"),
        (lambda content: content.replace(b'"version": 5', b'"version": 99'), "version 99"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused_untouched(tmp_path, spoil, cause):
    path = tmp_path / "run"
    fit(path)
    path.write_bytes(content := spoil(path.read_bytes()))
    with pytest.raises(qm.CheckpointError, match=cause):
        fit(path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(), qm.MeasurementError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_without_a_checkpoint_a_failure_hands_back_the_signal(batches, fault, raised):
    batches.faults[4] = fault
    estimator = qm.QMEGS(depth=50, n_samples=40, random_state=0)
    with pytest.raises(raised) as failure:
        estimator.fit(SOURCE, batch_size=10)
    assert len(failure.value.signal) == 30
    assert estimator.signal_ == failure.value.signal


def test_a_signal_survives_saving_and_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "signal.json"
    signal = qm.HadamardTest(qml.X(0) + qml.Z(0), "0").measure([0, 1 / 3, -1 / 3], shots=7)
    signal.save(path)
    monkeypatch.setattr(os, "fsync", lambda file: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        (signal + signal).save(path)
    assert qm.Signal.load(path) == signal
    assert list(tmp_path.iterdir()) == [path]


def test_a_signal_from_a_later_version_is_refused(tmp_path):
    record = json.loads((SAMPLES / "signal-v1.json").read_text()) | {"version": 99}
    (tmp_path / "later").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="version 99"):
        qm.Signal.load(tmp_path / "later")


def test_the_stored_samples_of_version_1_open_and_resume(tmp_path, batches):
    signal = qm.Signal.load(SAMPLES / "signal-v1.json")
    assert (signal.times.tolist(), signal.step) == ([0, 0, 1.5, 1.5, -1.5, -1.5], 0.25)
    assert (signal.cost.n_circuits, signal.cost.n_shots) == (2, 40)
    path = tmp_path / "run"
    path.write_bytes((SAMPLES / "checkpoint-v1.txt").read_bytes())
    assert len(qm.Signal.load(path)) == 10
    assert len(fit(path, n_samples=10).signal_) == 20
    assert len(batches) == 1


def circuits(device="lightning.qubit"):
    hamiltonian = 0.4 * qml.X(0) - 0.1 * qml.I(0) + 0.1 * qml.Z(0)
    return qm.HadamardTest(hamiltonian, "0", device=device, evolution=qm.Trotter(2, 0.5))


def test_a_stored_checkpoint_of_circuits_in_rounds_resumes(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((SAMPLES / "checkpoint-rounds-v1.txt").read_bytes())
    stored = qm.Signal.load(path)
    source = qm.HadamardTest(qml.X(0) + qml.Z(0), qml.RY(0.7, 0), evolution=qm.Trotter(2, 0.01))
    fitted = qm.QMEGS(1, precision=1e-4, n_samples=16, random_state=0).fit(source, checkpoint=path)
    assert fitted.signal_.means[: len(stored)].tolist() == stored.means.tolist()
    assert fitted.eigenvalues_ == pytest.approx([2**0.5], abs=1e-4)


class Fatal(qm.Spectrum):
    """Kills the first worker that measures it."""

    def __init__(self, marker):
        super().__init__(SOURCE.eigenvalues, SOURCE.weights)
        self.marker, self.parent = marker, os.getpid()

    def __repr__(self):
        # A signal holds this as its origin, and whole signals are compared.
        return repr(SOURCE)

    def expectation(self, times):
        if os.getpid() != self.parent and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signals.SIGKILL)
        return super().expectation(times)


class Paid(Fatal):
    def measure(self, times, **options):
        return super().measure(times, **options)


@pytest.mark.parametrize("device", ["qmegs.qubit", "lightning.qubit"])
def test_threads_change_nothing(device):
    with ThreadPoolExecutor(3) as pool:
        assert (
            fit(source=circuits(device), executor=pool).signal_
            == fit(source=circuits(device)).signal_
        )


def test_a_failed_batch_does_not_lose_those_in_flight(batches):
    batches.faults[1] = OSError()
    with ThreadPoolExecutor(3) as pool, pytest.raises(qm.MeasurementError) as failure:
        fit(executor=pool)
    assert len(failure.value.signal) == 10 * (len(batches) - 1) >= 20


def test_a_process_pool_survives_a_killed_worker(tmp_path, processes):
    pool = ProcessPoolExecutor(1, mp_context=processes)
    with pool, pytest.warns(qm.QMEGSWarning, match="lost a worker"):
        assert fit(source=Fatal(tmp_path / "killed"), executor=pool).signal_ == fit().signal_


def test_dask_gives_the_same_result_for_any_workers_and_survives_a_kill(
    tmp_path, processes, monkeypatch
):
    from distributed import Client, LocalCluster

    for module in ("process", "nanny"):
        monkeypatch.setattr(f"distributed.{module}.get_mp_context", lambda: processes)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        device = qml.device("lightning.qubit", seed=1)
        alone = fit(source=circuits(device), executor=client).signal_
        cluster.scale(2)
        client.wait_for_workers(2)
        assert fit(source=circuits(device), executor=client.get_executor()).signal_ == alone
        assert alone == fit(source=circuits()).signal_
        assert fit(source=Fatal(tmp_path / "killed"), executor=client).signal_ == fit().signal_
        # A user's source may be paid for, so Dask's own retry is turned into an error.
        client.wait_for_workers(2)
        with pytest.raises(qm.MeasurementError, match="not sent twice"):
            fit(source=Paid(tmp_path / "paid"), executor=client)
    assert (tmp_path / "killed").exists()
