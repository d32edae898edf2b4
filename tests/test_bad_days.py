"""Vendors' replies as their specifications give them, and what must not be paid for again."""

import boto3
import fake_ibm
import numpy as np
import pennylane as qml
import pytest
from test_jobs import (  # noqa: F401
    PLAN,
    SAMPLES,
    SHOTS,
    Run,
    assert_right,
    braket_device,
    ionq_device,
    pauses,
    queued,
    run,
    source_on,
)

import qmegs_pl as qm
from qmegs_pl.cli import main
from qmegs_pl.io.checkpoint import Checkpoint

pytestmark = [
    pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning"),
    pytest.mark.usefixtures("pauses"),
]


class TestIonQ:
    @pytest.mark.parametrize("links", ["artifact", "url", None])
    @pytest.mark.parametrize("batch_size", [1, 2])
    def test_results_are_found_however_a_job_gives_them(self, ionq, tmp_path, links, batch_size):
        ionq.links = links
        Run("ionq", ionq, tmp_path / "run").finishes(batch_size=batch_size)

    def test_debiasing_needs_its_shots_before_anything_is_sent(self, ionq):
        source = source_on(ionq_device(error_mitigation={"debiasing": True}))
        with pytest.raises(ValueError, match="at least 500 shots"):
            source.measure([1.0], shots=100)
        assert not ionq.log

    def test_the_bare_name_means_a_machine_that_is_listed(self, ionq, tmp_path):
        own = Run("ionq", ionq, tmp_path / "run")
        own.source = source_on("ionq.qpu")
        own.path.write_bytes((SAMPLES / "checkpoint-ionq-v1.txt").read_bytes())
        assert_right(own())
        assert [job["backend"] for job in ionq.jobs] == ["qpu.forte-1"]

    def test_an_empty_reply_is_asked_for_again(self, ionq, tmp_path):
        ionq.empty_replies = 2
        Run("ionq", ionq, tmp_path / "run").finishes()

    def test_results_that_stay_empty_keep_the_job_open_until_it_is_given_up(self, ionq, tmp_path):
        own = Run("ionq", ionq, tmp_path / "run")
        ionq.empty_replies = 100
        for _ in range(2):
            own.fails("results are empty", batch_size=4)
        assert len(ionq.jobs) == 1
        assert main(["cancel", str(own.path)]) == 0
        own.fails("no result", batch_size=4)
        ionq.empty_replies = 0
        assert_right(own(batch_size=4))

    def test_a_search_stops_at_older_jobs_and_goes_on_after_a_refusal(self, ionq, tmp_path):
        days = np.datetime64("2020-01-01") - np.arange(300)
        ionq.history = [{"id": str(day), "submitted_at": f"{day}T00:00:00Z"} for day in days]
        ionq.posts, ionq.lists = [None, "hang up"], [None, 429] * 20
        Run("ionq", ionq, tmp_path / "run").finishes()
        assert ionq.n_lists <= 12


class TestBraket:
    def test_a_program_sets_parts_are_read_with_the_devices_keys(self, braket):
        from braket.aws import AwsSession

        braket.program_sets = 4
        keys = {"aws_access_key_id": "own-id", "aws_secret_access_key": "own-key"}
        device = braket_device(
            aws_session=AwsSession(boto3.Session(**keys, region_name="us-east-1"))
        )
        assert_right(source_on(device).measure([1.0, -2.0], shots=SHOTS))
        assert len(braket.jobs) == 1 and braket.readers == {"own-id"}

    def test_options_that_a_program_set_would_drop_reach_single_tasks(self, braket):
        braket.program_sets = 4
        source_on(braket_device(disable_qubit_rewiring=True)).measure([1.0], shots=10)
        sources = [job["action"]["source"] for job in braket.jobs]
        assert len(sources) == 2 and all("$0" in each for each in sources)

    @pytest.mark.parametrize("program_sets", [None, 4])
    def test_a_short_count_of_shots_is_recorded_as_it_came(self, braket, program_sets):
        braket.program_sets, braket.lost_shots = program_sets, 40
        estimator = qm.QMEGS(1, depth=3, n_samples=3, shots=100, random_state=0)
        estimator.fit(source_on(braket_device()))
        assert set(estimator.signal_.shots[estimator.signal_.times != 0]) == {60}
        assert estimator.bill_.n_shots == braket.submitted
        assert source_on(braket_device()).measure([1.0, 1.0], shots=50).shots.tolist() == [30] * 4


def test_ibm_is_sent_a_job_in_the_backends_own_instance(ibm, tmp_path):
    ibm.runtime._active_api_client = other = fake_ibm.Client("crn:v1:other")
    ibm.posts = ["hang up"]
    Run("ibm", ibm, tmp_path / "run").finishes()
    assert not other.log and ibm.runtime._active_api_client is other
    assert "crn:v1:stub" in (tmp_path / "run").read_text()


def test_a_job_that_was_deleted_is_sent_again_on_resuming(run, monkeypatch):  # noqa: F811
    queued(run, monkeypatch)
    run.fake.deleted.add(run.fake.jobs[0]["id"])
    with pytest.warns(qm.QMEGSWarning, match="may have been deleted"):
        assert_right(run())
    assert run.fake.submitted == 1.5 * PLAN


def test_a_job_that_vanishes_during_a_call_is_not_sent_again_unasked(ionq, tmp_path):
    ionq.deleted.add("job-0")
    Run("ionq", ionq, tmp_path / "run").fails("may have been deleted")
    assert ionq.submitted == PLAN


@pytest.mark.parametrize("faults", [{}, {"lag": 1}, {"lists": [503]}])
def test_a_duplicate_job_is_in_the_bill(ibm, tmp_path, faults):
    vars(ibm).update(faults, posts=["502"])
    source = source_on(qml.device("qiskit.remote", wires=2, backend=ibm.runtime.machine))
    for _ in range(2):
        estimator = qm.QMEGS(1, depth=3, n_samples=3, shots=100, random_state=0)
        estimator.fit(source, checkpoint=tmp_path / "run")
        assert len(ibm.jobs) == 2 and estimator.bill_.n_shots == ibm.submitted


@pytest.mark.parametrize("written", [False, True])
@pytest.mark.parametrize("state", ["queued", "cancelled"])
def test_a_duplicate_job_is_billed_once_wherever_ctrl_c_falls(
    ibm, tmp_path, monkeypatch, state, written
):
    ibm.posts, append = ["502"], Checkpoint._append

    def interrupted(self, part, record):
        if written or record.get("state") != state:
            append(self, part, record)
        if record.get("state") == state:
            raise KeyboardInterrupt

    source = source_on(qml.device("qiskit.remote", wires=2, backend=ibm.runtime.machine))
    estimator = qm.QMEGS(1, depth=3, n_samples=3, shots=100, random_state=0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "_append", interrupted)
        estimator.fit(source, checkpoint=tmp_path / "run")
    estimator.fit(source, checkpoint=tmp_path / "run")
    assert len(ibm.jobs) == 2
    assert estimator.bill_.n_shots == ibm.submitted == 2 * estimator.cost_.n_shots
