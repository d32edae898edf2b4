"""Picks the way in which a backend runs a problem's circuits."""

from ..execution.experiment import Stepping
from ..vendors.backend import Backend
from .on_device import DeviceExperiment, SweepExperiment
from .problems import Problem


def experiment_on(
    backend: Backend, problem: Problem, stepping: Stepping | None
) -> DeviceExperiment:
    kind = SweepExperiment if backend.sweeps else DeviceExperiment
    return kind(problem, stepping, backend)
