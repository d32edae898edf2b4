"""Programs written for a release keep working, and its checkpoints keep resuming."""

import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from oracles import covers
from released import RING_RUN, RUNS, SPECTRUM, SPECTRUM_RUNS, ring, source, surface

import qmegs_pl as qm
from qmegs_pl.execution.experiment import Experiment

SAMPLES = Path(__file__).parent / "samples"


def takes_every_old_call(old, new):
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    now = {name: (kind, default) for name, kind, default in new}
    added = set(now) - {name for name, _, _ in old}
    return (
        [name for name, _, _ in new[: len(positional)]] == [name for name, _, _ in positional]
        and all(name in now and now[name][0] == kind for name, kind, _ in old)
        and all(default in (None, now[name][1]) for name, _, default in old)
        and all(now[name][1] is not None or now[name][0].startswith("VAR") for name in added)
    )


def takes_every_old_use(old, new):
    return (
        all(old[key] == new[key] for key in ("values", "type", "default"))
        and new["required"] <= old["required"]
        and set(old["choices"] or ()) <= set(new["choices"] or old["choices"] or ())
    )


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("surface-*.json")), ids=lambda path: path.stem)
def test_every_released_name_signature_and_flag_is_kept(path):
    released, now = json.loads(path.read_text()), surface()
    assert [name for name in released if name not in now] == []
    checks = {list: takes_every_old_call, dict: takes_every_old_use}
    changed = [n for n, old in released.items() if old and not checks[type(old)](old, now[n])]
    assert changed == []


def resumed(sample, estimator, measured, tmp_path, monkeypatch):
    """The fit that a sample leads to. Each stored row must be kept, and none measured again."""
    path = tmp_path / "run"
    path.write_bytes((SAMPLES / sample).read_bytes())
    stored = qm.Signal.load(path)
    measure = Experiment.measure
    rows = []
    monkeypatch.setattr(
        Experiment, "measure", lambda self, b: rows.append(b.times.size) or measure(self, b)
    )
    signal = estimator.fit(measured, checkpoint=path).signal_

    def table(each):
        return set(zip(each.times, each.phases, each.shots, each.means, each.rounds, strict=True))

    assert table(stored) < table(signal)
    assert sum(rows) == len(signal) - len(stored)
    assert signal.step == stored.step
    assert qm.Signal.load(path) == signal
    return estimator


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_released_checkpoint_resumes_at_its_own_step(name, tmp_path, monkeypatch):
    estimator = qm.QMEGS(random_state=0, **RUNS[name])
    fitted = resumed(f"checkpoint-{name}-v1.txt", estimator, source(), tmp_path, monkeypatch)
    errors = np.abs(fitted.eigenvalues_ - [-np.sqrt(2.44), -1])
    assert (errors < 4 * fitted.stderr_ + fitted.signal_.bias).all()


@pytest.mark.filterwarnings("ignore:The precision of")
@pytest.mark.parametrize("name", SPECTRUM_RUNS)
def test_a_checkpoint_of_an_earlier_schedule_resumes(name, tmp_path, monkeypatch):
    estimator = qm.QMEGS(random_state=0, **SPECTRUM_RUNS[name])
    fitted = resumed(f"checkpoint-{name}-v3.txt", estimator, SPECTRUM, tmp_path, monkeypatch)
    (peak,) = fitted.peaks_
    assert covers(peak, -0.5) and not peak.flags
    assert peak.errors["shots"] <= estimator.precision


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_a_released_checkpoint_resumes_from_its_hartree_fock_state(tmp_path, monkeypatch):
    estimator = qm.QMEGS(random_state=0, **RING_RUN)
    resumed("checkpoint-ring-v3.txt", estimator, qm.HadamardTest(ring()), tmp_path, monkeypatch)
    assert "Hartree-Fock 11110000" in estimator.summary()
    assert estimator.eigenvalues_[0] > 15 and "not_ground" in estimator.peaks_[0].flags


def test_a_checkpoint_resumes_from_its_own_state_whatever_is_chosen_now(tmp_path, monkeypatch):
    monkeypatch.setattr("qmegs_pl.operators.ground_guess._PREPARED", (2, 2))
    source = qm.HadamardTest(ring())
    estimator = qm.QMEGS(random_state=0, **RING_RUN)
    resumed("checkpoint-ring-v4.txt", estimator, source, tmp_path, monkeypatch)
    assert covers(estimator.peaks_[0], -1.0998778) and estimator.weights_[0] > 0.95
    for other in (qm.HadamardTest(ring(), "hf"), qm.HadamardTest(ring().with_electrons(3))):
        with pytest.raises(qm.CheckpointError, match="different experiment"):
            estimator.fit(other, checkpoint=tmp_path / "run")


@pytest.mark.filterwarnings("ignore::qmegs_pl.QMEGSWarning")
def test_a_released_checkpoint_keeps_its_step_though_the_bound_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr("qmegs_pl.sources.trotter_error._MARGIN", 5.0)
    estimator = qm.QMEGS(random_state=0, **RING_RUN)
    resumed("checkpoint-ring-v4.txt", estimator, qm.HadamardTest(ring()), tmp_path, monkeypatch)


def test_a_subclass_with_other_arguments_still_takes_a_black_box():
    class Spin(qm.HadamardTest):
        def __init__(self, field):
            super().__init__(field * qml.Z(0), "0")

    tested = Spin.from_unitary(qml.RZ(0.6, 0), "0")
    assert type(tested) is Spin and tested.expectation(1) == pytest.approx(np.exp(-0.3j))
