"""Picks the way in which a backend runs a problem's circuits."""

from ..execution.experiment import Stepping
from ..vendors.backend import Backend
from ..vendors.tensor import Tensor
from .on_device import DeviceExperiment, SweepExperiment
from .on_tensor import TensorExperiment, TensorSweepExperiment
from .problems import Problem, TrotterProblem


def experiment_on(
    backend: Backend, problem: Problem, stepping: Stepping | None
) -> DeviceExperiment:
    kind: type[DeviceExperiment] = SweepExperiment if backend.sweeps else DeviceExperiment
    if isinstance(backend, Tensor):
        swept = backend.untouched_mps and isinstance(problem, TrotterProblem)
        kind = TensorSweepExperiment if swept else TensorExperiment
    return kind(problem, stepping, backend)
