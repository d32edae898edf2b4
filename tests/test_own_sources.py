"""A checkpoint tells a user's sources apart, even where their reprs do not."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse

import qmegs_pl as qm


def tone(energy, times, **options):
    return qm.Spectrum([energy], [1]).measure(times, **options)


class Lab:
    def __init__(self, energy, fails_at=None):
        self.energy = energy
        self.fails_at = fails_at
        self.log = []
        self.seconds = 0.0

    def measure(self, times, **options):
        self.log.append(times)
        self.seconds += 1.5
        if len(self.log) == self.fails_at:
            raise ConnectionError("no route")
        return tone(self.energy, times, **options)


@dataclass
class Holder:
    inner: object

    def measure(self, times, **options):
        return self.inner.measure(times, **options)


class Wrapper(Holder):
    __repr__ = object.__repr__


class Shifted(qm.Spectrum):
    def __init__(self, energy):
        super().__init__([0], [1])
        self.energy = energy

    def measure(self, times, **options):
        return tone(self.energy, times, **options)


class Sparse:
    def __init__(self, energy):
        self.matrix = scipy.sparse.csr_array([[energy]])

    def measure(self, times, **options):
        return tone(self.matrix[0, 0], times, **options)


def with_class_attribute(energy):
    def measure(self, times, **options):
        return tone(self.energy, times, **options)

    return type("Shared", (), {"energy": energy, "measure": measure})()


MAKERS = {
    "default repr": Lab,
    "whole numbers": lambda energy: Lab(round(energy * 2)),
    "nested": lambda energy: Holder(Lab(energy)),
    "closure": lambda energy: SimpleNamespace(measure=lambda t, **o: tone(energy, t, **o)),
    "spectrum": lambda energy: Wrapper(qm.Spectrum([energy], [1])),
    "circuits": lambda energy: Wrapper(qm.HadamardTest(energy * qml.Z(0), "0")),
    "subclass": Shifted,
    "sparse matrix": Sparse,
    "dataclass of circuits": lambda energy: Holder(qm.HadamardTest(energy * qml.Z(0), "0")),
    "class attribute": with_class_attribute,
}


def fit(source, path):
    estimator = qm.QMEGS(1, depth=50, n_samples=40, shots=20, random_state=0)
    return estimator.fit(source, checkpoint=path, batch_size=20)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_another_source_is_refused_and_an_equal_one_resumes(make, tmp_path):
    path = tmp_path / "run"
    source = make(0.5)
    signal = fit(source, path).signal_
    content = path.read_bytes()
    with pytest.raises(qm.CheckpointError, match="different experiment"):
        fit(make(-1.2), path)
    assert fit(source, path).signal_ == fit(make(0.5), path).signal_ == signal
    assert path.read_bytes() == content


def test_after_a_failure_a_switch_may_change_but_a_parameter_may_not(tmp_path):
    path = tmp_path / "run"
    with pytest.raises(qm.MeasurementError):
        fit(Lab(0.5, fails_at=3), path)
    with pytest.raises(qm.CheckpointError, match="source's energy"):
        fit(Lab(-1.2, fails_at=3), path)
    repaired = Lab(0.5)
    with pytest.warns(qm.QMEGSWarning, match="source's fails_at"):
        energies = fit(repaired, path).eigenvalues_
    assert len(repaired.log) == 2
    np.testing.assert_allclose(energies, [0.5], atol=0.005)
    assert fit(Lab(0.5), path).eigenvalues_ == energies
