"""Hadamard tests on default.tensor, whose rows record how far truncation may have moved them."""

import threading
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .._checks import Array
from ..circuits.trotter import TrotterPropagator
from ..errors import warn
from ..execution.experiment import Batch, Circuits, Experiment, Stepping
from ..operators.states import is_noisy
from ..signal import Signal
from ..simulation.base import Simulator
from ..simulation.memory import TooLargeError
from ..simulation.mps_sweep import Sweep
from ..simulation.powers import check_sweep
from ..vendors.tensor import NOTABLE_TRUNCATION, Tensor
from .on_device import _PENNYLANE, DeviceExperiment
from .problems import Problem

# A sweep is cut into batches of this many distinct times, each of which a checkpoint keeps.
_BATCH_TIMES = 8
# Up to about this many qubits a state vector could run too, and a run takes the same rounds as it.
_MOST_VECTOR_QUBITS = 30
# The threads of an executor share one sweep.
_SWEEP = threading.Lock()


class TensorExperiment(DeviceExperiment):
    """The device runs each circuit from its start."""

    backend: Tensor

    def check(self, circuits: Circuits) -> None:
        if is_noisy(self.tapes.preparation):
            raise ValueError("The state holds a noise channel. Use device='default.mixed'.")
        super().check(circuits)

    def measure(self, batch: Batch) -> Signal:
        circuits = self.circuits(batch)
        if not len(circuits):
            return super().measure(batch)
        means, bounds = self._bounded_means(circuits)
        if not np.isfinite(means + bounds).all():
            raise RuntimeError("The device returned non-finite results.")
        # Exact means may be read as they are, with no fit to allow for this.
        if not batch.shots.any() and bounds.max() > NOTABLE_TRUNCATION:
            warn(
                f"Truncation may have moved Z(t) by more than {NOTABLE_TRUNCATION:g} at the longer "
                "times. A signal's truncation has each row's bound. Raise max_bond_dim."
            )
        # A row that needs no circuit has the index -1.
        truncation = np.append(bounds, 0.0)[circuits.index]
        return replace(self.signal(batch, means), truncation=truncation)

    def simulator(self) -> Simulator:
        try:
            return super().simulator()
        except TooLargeError:
            raise TooLargeError(
                "The derivatives of exact means need the whole state vector, which is too large. "
                "For the derivative of an energy, use observe."
            ) from None

    def _preparation(self, entry: int) -> list[Operator]:
        # The device would cut a vector of amplitudes by rules of its own, and not count the loss.
        return self._entries[entry].vendor_preparation

    def _bounded_means(self, circuits: Circuits) -> tuple[Array, Array]:
        """Each circuit's exact mean, and how far truncation may have moved it."""
        with _PENNYLANE, qml.QueuingManager.stop_recording():
            tapes = list(self._tapes(circuits, np.zeros(len(circuits), int)))
            return self.backend.execute_bounded(tapes)


class TensorSweepExperiment(TensorExperiment):
    """A product formula, swept once on the register alone, within the device's limits on a bond."""

    def __init__(self, problem: Problem, stepping: Stepping | None, backend: Tensor) -> None:
        super().__init__(problem, stepping, backend)
        propagator = self.tapes.propagator
        assert isinstance(propagator, TrotterPropagator)
        self._sweep = Sweep(propagator.formula, problem.preparations, backend.limits)
        self._on_workers = False
        # Each distinct time costs as much as two steps of the sweep, and shots cost nothing.
        self.circuit_fee = len(problem.register) > _MOST_VECTOR_QUBITS

    def faithful_time(self, wanted: float, rate: float) -> float:
        """The time at which truncation passes rate × time, or infinity if later than wanted."""
        with _SWEEP, qml.QueuingManager.stop_recording():
            return self._sweep.faithful_time(wanted, rate)

    def for_workers(self) -> Experiment:
        twin = super().for_workers()
        assert isinstance(twin, TensorSweepExperiment)
        twin._on_workers = True
        return twin

    def foresee(self, circuits: Circuits) -> None:
        """A problem that is too long to simulate still has a bill."""

    def _check_size(self, circuits: Circuits) -> None:
        check_sweep(self.tapes.propagator.steps(circuits.times[-1]))
        self._sweep.prepare()

    def group(self, circuits: Circuits) -> Array:
        # Batches go in order of time, so each carries on from the last. Another process begins
        # afresh, which is worth it only for as many times as there are steps.
        n_steps = self.tapes.propagator.steps(circuits.times[-1])
        size = max(_BATCH_TIMES, n_steps) if self._on_workers else _BATCH_TIMES
        return np.unique(circuits.times, return_inverse=True)[1] // size

    def _bounded_means(self, circuits: Circuits) -> tuple[Array, Array]:
        # Z(-t) is the adjoint of Z(t).
        backwards = circuits.directions < 0
        pairs = np.array(self.pairs)[circuits.entries]
        pairs[backwards] = pairs[backwards, ::-1]
        values = np.zeros(len(circuits), complex)
        bounds = np.zeros(len(circuits))
        with _SWEEP, qml.QueuingManager.stop_recording():
            for time in np.unique(circuits.times):
                at = circuits.times == time
                distinct, index = np.unique(pairs[at], axis=0, return_inverse=True)
                own_values, own_bounds = self._sweep.overlaps(time, distinct.tolist())
                values[at] = own_values[index]
                bounds[at] = own_bounds[index]
        # Running backwards conjugates the value and negates these angles, which leaves the mean.
        angles = circuits.phases + self.tapes.propagator.constant * circuits.times
        return (np.exp(-1j * angles) * values).real, bounds
