"""`transform`, `score` and gradients from shots take a checkpoint, a budget and an executor."""

import pickle
from concurrent.futures import Future

import numpy as np
import pennylane as qml
import pytest
from test_jobs import braket_device, interrupt, ionq_device

import qmegs_pl as qm
from qmegs_pl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")

# 8 times, each in X and Y.
ONE_RUN = 16 * 1000


def source(c, device="qmegs.qubit", step=1.0):
    hamiltonian = qml.Hamiltonian([c, 0.1], [qml.Z(0), qml.X(0)])
    return qm.HadamardTest(hamiltonian, "0", device=device, evolution=qm.Trotter(2, step))


def fitted():
    return qm.QMEGS(1, depth=4, n_samples=8, shots=1000, random_state=0).fit(source(0.8))


def slope(device, step=1.0, of=lambda energies: energies[0], **options):
    def energy(c):
        return of(fitted_once.transform(source(c, device, step), **options))

    fitted_once = fitted()
    return qml.grad(energy)(qml.numpy.array(0.8))


def test_a_sweep_resumes_in_one_checkpoint_under_one_budget(ionq, tmp_path, monkeypatch, capsys):
    ionq.wait, path = 1, tmp_path / "run"
    sweep = [source(c, ionq_device()) for c in (0.8, 0.9)]
    with pytest.raises(qm.BudgetError):
        fitted().transform(sweep, checkpoint=path, budget=qm.Budget(n_shots=2 * ONE_RUN - 1))
    with pytest.raises(ValueError, match="150,000"):
        fitted().transform([sweep[0], source(0.9, ionq_device(), 1e-5)], checkpoint=path)
    assert not ionq.jobs and not path.exists()
    options = {"checkpoint": path, "budget": qm.Budget(n_shots=2 * ONE_RUN)}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 17)
        fitted().transform(sweep, **options)
    assert len(ionq.jobs) == 2 and ionq.waiting
    energies = fitted().transform(sweep, **options)
    np.testing.assert_allclose(energies[:, 0], np.hypot([0.8, 0.9], 0.1), atol=0.03)
    assert ionq.billed() == 2 * ONE_RUN
    assert main(["status", str(path)]) == 0 and "32,000 shots" in capsys.readouterr().out
    with pytest.raises(qm.CheckpointError, match="different experiment"):
        fitted().transform(sweep[::-1], **options)
    with pytest.raises(ValueError, match="sweep of 2"):
        qm.Signal.load(path)


def test_an_earlier_items_failed_job_counts_against_a_later_one(ionq, tmp_path):
    ionq.wait, ionq.posts = 1, ["failed"]
    sweep = [source(c, ionq_device()) for c in (0.8, 0.9)]
    options = {"checkpoint": tmp_path / "run", "budget": qm.Budget(n_shots=2 * ONE_RUN)}
    for error in (qm.MeasurementError, qm.BudgetError):
        with pytest.raises(error):
            fitted().transform(sweep, **options)
    assert ionq.submitted == 2 * ONE_RUN


def test_score_is_budgeted_and_paid_for_once(ionq, tmp_path):
    ionq.wait, estimator, paid = 1, fitted(), source(0.8, ionq_device())
    with pytest.raises(qm.BudgetError):
        estimator.score(paid, budget=qm.Budget(n_circuits=15))
    first, second = (estimator.score(paid, checkpoint=tmp_path / "run") for _ in range(2))
    assert first == second > 0.9 and ionq.billed() == ONE_RUN


def test_a_gradient_resumes_and_is_paid_for_once(ionq, tmp_path, monkeypatch):
    ionq.wait, path = 1, tmp_path / "run"
    with pytest.raises(qm.BudgetError):
        slope(ionq_device(), budget=qm.Budget(n_shots=2 * ONE_RUN - 1))
    assert not ionq.jobs
    options = {"checkpoint": path, "budget": qm.Budget(n_shots=2 * ONE_RUN)}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, 16)
        slope(ionq_device(), **options)
    assert len(ionq.jobs) == 2 and ionq.waiting
    found = slope(ionq_device(), **options)
    assert found == pytest.approx(0.8 / np.hypot(0.8, 0.1), abs=0.2)
    assert slope(ionq_device(), of=lambda e: 2 * e[0], **options) == pytest.approx(2 * found)
    assert ionq.billed() == 2 * ONE_RUN and len(qm.Signal.load(path)) == 16


def test_a_stored_gradient_is_not_used_for_rows_that_it_did_not_draw(tmp_path):
    def part(k):
        def value(c):
            options = {"checkpoint": tmp_path / "run", "return_weights": True}
            return estimator.transform(source(c), **options)[k][0]

        return qml.grad(value)(qml.numpy.array(0.8))

    estimator = fitted()
    part(0)
    with pytest.raises(qm.CheckpointError, match="different function"):
        part(1)


def test_shifted_circuits_meet_the_limits_before_anything_is_paid(braket):
    # At an angle of 0 the state fixes Z1, so only the shifted circuits need every step.
    def turned(angle):
        hamiltonian = 0.8 * qml.Z(0) @ qml.Z(1) + 0.1 * qml.X(0)
        evolution = qm.Trotter(2, 1e-3)
        return qm.HadamardTest(hamiltonian, [qml.RY(angle, 1)], device=device, evolution=evolution)

    estimator, device = fitted(), braket_device("ionq", wires=3)
    assert estimator.dry_run(turned(0.0)).two_qubit_max <= 2
    with pytest.raises(ValueError, match="times shots"):
        qml.grad(lambda angle: estimator.transform(turned(angle))[0])(qml.numpy.array(0.0))
    assert not braket.jobs


def test_an_executor_gets_the_shifted_circuits_and_changes_nothing():
    class Pickling:
        kinds = frozenset()

        def submit(self, *call):
            function, experiment, *rest = pickle.loads(pickle.dumps(call))
            self.kinds |= {experiment.kind}
            future = Future()
            future.set_result(function(experiment, *rest))
            return future

    pool = Pickling()
    assert slope("lightning.qubit", executor=pool, batch_size=5) == slope("lightning.qubit")
    assert pool.kinds == {"signal", "gradient"}
