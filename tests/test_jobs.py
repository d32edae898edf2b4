"""No paid job is lost or paid for twice: what the fake bills is what the signal holds."""

import json
import os
import pickle
import traceback
import warnings
from itertools import count
from pathlib import Path
from signal import SIGKILL

import numpy as np
import pennylane as qml
import pytest

import qmegs_pl as qm
from qmegs_pl.cli import main
from qmegs_pl.io.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

SAMPLES = Path(__file__).parent / "samples"
KEY = "dummy-key-1234"
TIMES, SHOTS = [1.0, -2.0], 1000
PLAN = 2 * len(TIMES) * SHOTS


def source_on(device):
    hamiltonian = 0.7 * qml.X(0) + 0.4 * qml.Z(0)
    return qm.HadamardTest(hamiltonian, "0", device=device, evolution=qm.Trotter(2, 1.0))


def ionq_device(name="ionq.qpu", **options):
    machine = {"backend": "forte-1"} if name == "ionq.qpu" else {}
    return qml.device(name, wires=2, retry_delay=0, **machine | options)


def braket_device(provider="stub", wires=2, **options):
    arn = f"arn:aws:braket:us-east-1::device/qpu/{provider}/machine"
    options |= {"s3_destination_folder": ("bucket", "tasks"), "poll_interval_seconds": 0}
    return qml.device("braket.aws.qubit", wires=wires, device_arn=arn, **options)


class Run:
    """Two jobs of two circuits each, on one vendor's fake."""

    def __init__(self, vendor, fake, path):
        self.vendor, self.fake, self.path = vendor, fake, path
        if vendor == "ibm":
            device = qml.device("qiskit.remote", wires=2, backend=fake.runtime.machine)
        elif vendor == "braket":
            fake.program_sets = 2
            device = braket_device()
        else:
            device = ionq_device(api_key=KEY)
        self.source = source_on(device)

    def __call__(self, **options):
        options = {"checkpoint": self.path, "batch_size": 2, "progress": False} | options
        return self.source.measure(TIMES, shots=SHOTS, random_state=0, **options)

    def fails(self, match, **options):
        with pytest.raises(qm.MeasurementError, match=match) as failure:
            self(**options)
        stored = self.path.read_text() if self.path.exists() else ""
        assert KEY not in "".join(traceback.format_exception(failure.value)) + stored
        return failure.value

    def finishes(self, **options):
        signal = self(**options)
        assert_right(signal)
        assert self.fake.billed() == signal.cost.n_shots == PLAN
        return signal


def assert_right(signal):
    exact = source_on("qmegs.qubit").expectation(signal.times) * np.exp(-1j * signal.phases)
    np.testing.assert_allclose(signal.means, exact.real, atol=5 / np.sqrt(signal.shots.min()))


@pytest.fixture(params=["ionq", "braket", "ibm"])
def run(request, tmp_path):
    return Run(request.param, request.getfixturevalue(request.param), tmp_path / "run")


@pytest.fixture
def pauses(monkeypatch):
    """Lists each pause in place of taking it."""
    taken = []
    monkeypatch.setattr("qmegs_pl.execution.jobs.time", type("Clock", (), {"sleep": taken.append}))
    return taken


def interrupt(monkeypatch, step):
    """Press Ctrl-C just before the checkpoint's write ``step // 2``, or if it is odd just after."""
    append, steps = Checkpoint._append, count()

    def interrupted(self, *record):
        if next(steps) == step:
            raise KeyboardInterrupt
        append(self, *record)
        if next(steps) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "_append", interrupted)


def queued(run, monkeypatch, **options):
    """Leave both jobs waiting, by Ctrl-C at the first pause."""

    def press(pause):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        patch.setattr("qmegs_pl.execution.jobs.time", type("Clock", (), {"sleep": press}))
        run(**options)
    assert len(run.fake.waiting) == 2
    return " ".join(stop.value.__notes__)


# The writes are a heading, a plan, an intent and an id for each job, and then two results. So these
# fall on each side of the first intent, the first id, the second id and the first result.
STEPS = [4, 5, 6, 7, 10, 11, 12, 13]


def test_ctrl_c_at_each_step_loses_nothing_and_pays_once(run, monkeypatch, pauses):
    for step in STEPS:
        run.fake.jobs.clear()
        run.path.unlink(missing_ok=True)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt(patch, step)
            run(budget=qm.Budget(n_shots=PLAN))
        run.finishes(budget=qm.Budget(n_shots=PLAN))
        assert run.fake.submitted == PLAN


def killed_run(url, path, step):
    """In a process of its own, a run that is killed where `interrupt` would press Ctrl-C."""
    append, steps = Checkpoint._append, count()

    def fatal(self, *record):
        if next(steps) == step:
            os.kill(os.getpid(), SIGKILL)
        append(self, *record)
        if next(steps) == step:
            os.kill(os.getpid(), SIGKILL)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setattr("pennylane_ionq.api_client.APIClient.BASE_URL", url)
        patch.setattr(Checkpoint, "_append", fatal)
        run = Run("ionq", None, path)
        run.source = source_on(ionq_device(api_key=KEY, job_name=f"step {step}"))
        run()


def test_sigkill_at_each_step_loses_nothing_and_pays_once(ionq, tmp_path, pauses, processes):
    for step in STEPS:
        child = processes.Process(target=killed_run, args=(ionq.url, tmp_path / str(step), step))
        child.start()
        child.join()
        assert child.exitcode == -SIGKILL
    assert ionq.waiting
    for step in STEPS:
        run = Run("ionq", ionq, tmp_path / str(step))
        run.source = source_on(ionq_device(job_name=f"step {step}"))
        assert_right(run(budget=qm.Budget(n_shots=PLAN)))
        assert ionq.billed([job for job in ionq.jobs if job["name"] == f"step {step}"]) == PLAN


def test_a_round_is_all_submitted_before_any_wait_and_polls_back_off(run, pauses):
    run.fake.wait = 25
    run.finishes()
    assert run.fake.log[:2] == ["post", "post"]
    assert pauses == sorted(pauses) and pauses[-1] > 100 * pauses[0]
    assert run.fake.log.count("poll") <= 2 * (len(pauses) + 2)


def test_hours_of_outage_are_ridden_out(ionq, tmp_path, pauses):
    run = Run("ionq", ionq, tmp_path / "run")
    run.source, ionq.polls = source_on("ionq.qpu"), [503] * 260
    run.finishes()
    assert sum(pauses) > 7000


def test_an_outage_at_any_request_is_ridden_out(run, pauses):
    run.fake.posts, run.fake.lists = [503, 429, None, 500], [503] * 5
    run.fake.polls = [503, 500, None, None, None, 503, None, 502, 503]
    run.finishes()
    assert len(run.fake.jobs) == 2


@pytest.mark.parametrize("fault", ["hang up", "502"])
def test_a_job_whose_reply_was_lost_is_found_though_the_list_lags(run, pauses, fault):
    run.fake.posts, run.fake.lag = [None, fault], 0 if run.vendor == "ibm" else 2
    run.finishes()
    # IBM's client posts again by itself, and the extra job is cancelled.
    assert len(run.fake.jobs) == 2 + (run.vendor == "ibm" and fault == "502")


def test_a_job_that_shows_up_after_it_was_sent_again_is_cancelled(ionq, tmp_path, pauses):
    ionq.posts, ionq.lag = ["hang up"], 4
    with pytest.warns(qm.QMEGSWarning, match="second time, as job-0, which has been cancelled"):
        Run("ionq", ionq, tmp_path / "run").finishes()


def test_a_job_that_cannot_be_looked_for_is_never_sent_blindly(run, pauses):
    run.fake.posts, run.fake.lists = ["hang up"], [403] * 9
    if run.vendor != "braket":
        for _ in range(2):
            run.fails("not known whether the job qmegs-")
        assert len(run.fake.jobs) == 1
        run.fake.lists.clear()
    # Braket knows a repeated request by its token.
    run.finishes()


def test_a_refusal_costs_nothing_and_keeps_the_jobs_before_it(run, pauses):
    run.fake.posts = [None, 403]
    assert len(run.fails("Refused.*<key>", checkpoint=None).signal) == 2
    run.fake.jobs.clear()
    run.fake.posts = [None, 403]
    run.fails("Refused.*resume")
    run.finishes(budget=qm.Budget(n_shots=PLAN))


def test_a_full_account_waits_for_room(run, pauses):
    run.fake.room = 1
    run.finishes()


@pytest.mark.parametrize(
    ("fate", "told"), [("failed", "0 failed: .*The quota is spent"), ("cancelled", "0 was cancel")]
)
def test_an_ended_job_is_named_counted_and_not_repeated_unasked(run, pauses, fate, told):
    run.fake.posts = [fate]
    error = run.fails(f"{run.fake.prefix}{told}")
    assert len(run.fake.jobs) == 2
    assert error.signal == qm.Signal.load(run.path) and len(error.signal) == 2
    with pytest.raises(qm.BudgetError, match=f"6,000.*{told}"):
        run(budget=qm.Budget(n_shots=PLAN))
    run.finishes(budget=qm.Budget(n_shots=6000))
    assert run.fake.submitted == 6000


@pytest.mark.parametrize("run", ["ionq", "braket"], indirect=True)
def test_the_circuits_that_ran_in_a_failed_job_are_kept(run, pauses):
    run.fake.posts = ["half"]
    assert len(run.fails("quota").signal) == 3
    run.finishes(budget=qm.Budget(n_shots=PLAN + SHOTS))


def test_without_a_checkpoint_the_open_jobs_are_listed(run, monkeypatch):
    notes = queued(run, monkeypatch, checkpoint=None)
    assert all(job["id"] in notes for job in run.fake.jobs)
    run.fake.polls = [403, 403]
    error = run.fails("still open", checkpoint=None)
    assert all(job["id"] in str(error).partition("still open")[2] for job in run.fake.jobs[2:])


def test_status_and_cancel_look_after_the_open_jobs(run, monkeypatch, capsys):
    def status():
        capsys.readouterr()
        assert main(["status", str(run.path), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert f"qmegs cancel {run.path}" in queued(run, monkeypatch)
    assert main(["status", str(run.path)]) == 0
    shown = capsys.readouterr().out
    assert all(job["id"] in shown for job in run.fake.jobs) and "4,000 shots" in shown
    assert status()["open_jobs"] == 2
    run.fake.wait = 9
    run.fake.run(run.fake.jobs[0])
    assert main(["cancel", str(run.path)]) == 0
    assert [job["status"] for job in run.fake.jobs] == ["completed", "cancelled"]
    assert status()["open_jobs"] == 0
    run.fake.wait = 1
    run.finishes()
    assert status()["bill"]["n_shots"] == run.fake.submitted == 6000


def test_cancel_finds_a_job_without_an_id_and_works_beside_a_live_run(run, monkeypatch, capsys):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 6)
        run()
    run.fake.wait, run.fake.polls, lock = 9, [403], Checkpoint(run.path)
    assert main(["cancel", str(run.path)]) == 1
    shown = capsys.readouterr().err
    assert "not cancelled" in shown and KEY not in shown
    assert main(["cancel", str(run.path)]) == 0
    lock.close()
    run.fails("was cancelled")
    assert len(run.fake.jobs) == 1


def test_the_bill_counts_what_was_submitted_across_resumes(ionq, tmp_path, pauses):
    estimator = qm.QMEGS(1, depth=3, n_samples=6, shots=100, random_state=0)
    source, options = source_on(ionq_device(api_key=KEY)), {"batch_size": 4}
    ionq.posts = ["failed"]
    with pytest.raises(qm.MeasurementError):
        estimator.fit(source, checkpoint=tmp_path / "run", **options)
    assert estimator.bill_.n_shots == 1200
    bill = estimator.fit(source, checkpoint=tmp_path / "run", **options).bill_
    pairs = [
        sum("target" not in g or "control" in g for g in c)
        for j in ionq.jobs
        for c in j["circuits"]
    ]
    assert (bill.n_circuits, bill.n_shots, estimator.cost_.n_shots) == (16, 1600, 1200)
    assert (bill.two_qubit_max, bill.two_qubit_total) == (max(pairs), 100 * sum(pairs))
    assert KEY.encode() not in pickle.dumps(estimator)


def test_the_bill_of_a_simulator_is_its_dry_run_and_that_of_data_has_no_gates():
    estimator, source = qm.QMEGS(1, depth=9, n_samples=20, random_state=0), source_on("qmegs.qubit")
    assert not hasattr(estimator, "bill_")
    bill = pickle.loads(pickle.dumps(estimator.fit(source))).bill_
    assert vars(bill) == pytest.approx(vars(estimator.dry_run(source))) and bill.two_qubit_max
    bill = estimator.fit(estimator.signal_).bill_
    assert (bill.n_shots, bill.two_qubit_max, bill.two_qubit_total) == (40, None, None)


def test_a_run_in_rounds_resumes_from_a_queue_and_ibm_gets_one_job_a_round(
    ibm, tmp_path, monkeypatch
):
    source = Run("ibm", ibm, None).source
    estimator = qm.QMEGS(1, precision=0.02, n_samples=8, shots=20, random_state=0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 14)
        estimator.fit(source, checkpoint=tmp_path / "run")
    assert len(ibm.jobs) == 2 and ibm.waiting
    estimator.fit(source, checkpoint=tmp_path / "run")
    assert len(ibm.jobs) == estimator.signal_.rounds.max() + 1
    assert ibm.billed() == estimator.cost_.n_shots == estimator.bill_.n_shots


def test_a_local_samplers_job_outlives_ctrl_c_and_is_run_again_if_its_process_ends(
    tmp_path, monkeypatch
):
    from qiskit.providers.basic_provider import BasicSimulator
    from qiskit_aer import AerSimulator

    runs, simulate = [], AerSimulator.run
    monkeypatch.setattr(AerSimulator, "run", lambda *a, **k: runs.append(1) or simulate(*a, **k))
    backends = {"backend": AerSimulator(seed_simulator=1), "compile_backend": BasicSimulator()}
    source = source_on(qml.device("qiskit.remote", wires=2, **backends))
    for gone in (False, True):
        options = {"shots": SHOTS, "random_state": 0, "checkpoint": tmp_path / str(gone)}
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt(patch, 7)
            source.measure(TIMES, **options)
        if gone:
            monkeypatch.setattr("qmegs_pl.vendors.ibm._local_jobs", {})
        assert_right(source.measure(TIMES, **options))
    assert len(runs) == 3


def test_braket_keeps_the_other_tasks_and_retries_only_a_failed_one(braket, pauses):
    braket.posts = [None, "failed", "cancelled"]
    with pytest.raises(
        qm.MeasurementError, match=r"task/1 failed: The quota.*task/2 was"
    ) as failure:
        source_on(braket_device()).measure([1, 2, 3], shots=100)
    assert len(failure.value.signal) == 4 and braket.billed() == 400
    source = source_on(braket_device(parallel=True, max_retries=1))
    for posts, error, budget, sent in [
        (["cancelled"], qm.MeasurementError, None, 2),
        (["failed", None, "failed"], qm.MeasurementError, None, 3),
        (["failed"], qm.BudgetError, qm.Budget(n_shots=200), 2),
    ]:
        braket.jobs.clear()
        braket.posts = posts
        with pytest.raises(error) as failure:
            source.measure([1], shots=100, budget=budget)
        assert (len(braket.jobs), len(failure.value.signal)) == (sent, 1)


def test_a_transform_that_makes_several_circuits_is_joined_and_billed(run, monkeypatch, pauses):
    @qml.transform
    def both_ways_up(tape):
        flipped = tape.copy(operations=[*tape.operations, qml.X(1)])
        return [tape, flipped], lambda means: (means[0] - means[1]) / 2

    run.fake.program_sets = None
    device = braket_device() if run.vendor == "braket" else run.source._backend.device
    run.source = source_on(both_ways_up(device))
    with pytest.raises(qm.BudgetError):
        run(budget=qm.Budget(n_shots=PLAN))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 6)
        run()
    assert_right(run(budget=qm.Budget(n_shots=2 * PLAN)))
    assert run.fake.billed() == 2 * PLAN


def test_hundreds_of_single_shots_are_warned_of_before_any_is_sent(ionq):
    with warnings.catch_warnings():
        warnings.simplefilter("error", qm.QMEGSWarning)
        with pytest.raises(qm.QMEGSWarning, match="200 circuits of one shot"):
            source_on("ionq.qpu").measure(np.arange(1, 101) / 100)
        source_on("lightning.qubit").measure(np.arange(1, 101) / 100)
    assert not ionq.jobs


def begun_on_aria(ionq, tmp_path):
    """The run of the samples, which were made while IonQ listed that machine."""
    ionq.machines = ("qpu.aria-1",)
    run = Run("ionq", ionq, tmp_path / "run")
    run.source = source_on(ionq_device(backend="aria-1"))
    return run


def test_a_version_1_file_gains_job_safety(ionq, tmp_path, monkeypatch, pauses):
    run = begun_on_aria(ionq, tmp_path)
    run.path.write_bytes((SAMPLES / "checkpoint-ionq-v1.txt").read_bytes())
    stored = qm.Signal.load(run.path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 4)
        run()
    assert len(ionq.waiting) == 1
    signal = run()
    assert_right(signal)
    assert signal.means[:2].tolist() == stored.means.tolist() and ionq.billed() == PLAN / 2
    run.source = source_on(ionq_device(backend="aria-1", error_mitigation={"debiasing": True}))
    with pytest.raises(qm.CheckpointError, match="different experiment"):
        run()


def test_the_stored_sample_of_version_2_collects_its_open_job(ionq, tmp_path, monkeypatch, capsys):
    run = begun_on_aria(ionq, tmp_path)
    queued(run, monkeypatch)
    run.path.write_bytes((SAMPLES / "checkpoint-v2.txt").read_bytes())
    assert main(["status", str(run.path)]) == 0
    assert "job-0  failed" in capsys.readouterr().out
    assert len(qm.Signal.load(run.path)) == 1
    assert_right(run())
    assert [len(job["each"]) for job in ionq.jobs] == [2, 2, 1]
