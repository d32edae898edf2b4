"""Sends an experiment's circuits to a PennyLane device, by the fastest path that skips nothing."""

import copy
import threading
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array, Window
from ..circuits.propagator import ControlledEvolution, Pieces, describe
from ..circuits.tapes import MAX_STEPS, HadamardTapes, check_size
from ..device.simulators import simulator_of
from ..execution.experiment import Circuits, Experiment
from ..operators.states import is_noisy
from ..simulation.base import Simulator
from ..vendors.backend import Backend
from .base import PADDING
from .problems import Problem

# The direct path shares each gate among the steps and circuits, so its batches can hold more.
_BATCH_GATES_DIRECT = 2_000_000
# A sweep is cut into batches of about this long, and of at most this many circuits.
_BATCH_SECONDS = 1.0
_BATCH_SWEPT = 20_000
# PennyLane's queuing and its simulators' state are not thread-safe. Waiting for a vendor is.
_PENNYLANE = threading.RLock()


class DeviceExperiment(Experiment):
    """A problem's tapes at one step, on one backend."""

    def __init__(self, problem: Problem, step: float | None, backend: Backend) -> None:
        self.reverses = not backend.ideal
        self.tapes = HadamardTapes(
            problem.preparation, problem.propagator(step), backend.wires, self.reverses
        )
        self.problem, self.backend, self._bounds = problem, backend, problem.bounds
        self.origin = f"HadamardTest({problem}, on {backend.name})"
        self.integer_times, self.traced = problem.bounds is None, problem.is_traced
        self.step, self.bias, self.bias_order = step, problem.bias(step), problem.bias_order
        self.paid = not backend.simulator
        self.exact = backend.created and backend.simulator and backend.analytic
        self.shot_range = (backend.min_shots, backend.circuit_shots)

    def identity(self) -> object:
        preparation = [describe(op) for op in self.tapes.preparation]
        return [self.tapes.propagator.identity(), preparation, self.backend.identity()]

    def for_workers(self) -> Experiment:
        # Each copy of a device object would start from the same random state.
        twin = copy.copy(self)
        del twin.problem
        twin.exact = self.backend.simulator and self.backend.analytic
        return twin

    def two_qubit_gates(self, times: Array) -> Array | None:
        return self._gate_counts(times)[:, 1] if self.tapes.propagator.for_vendors else None

    def window(self, depth: float) -> Window:
        if self._bounds is None:
            return -np.pi, np.pi
        width = self._bounds[1] - self._bounds[0] or 1.0
        margin = PADDING / max(depth, 1 / width) + self.bias
        return self._bounds[0] - margin, self._bounds[1] + margin

    def check(self, circuits: Circuits) -> None:
        if not len(circuits):
            return
        self.backend.check_shots(circuits.shots)
        t_max = float(circuits.times[-1])
        if (steps := self.tapes.propagator.steps(t_max)) > MAX_STEPS:
            raise ValueError(
                f"The circuit for time {t_max:g} has {steps:.1e} steps, past the limit of "
                f"{MAX_STEPS:.0e}. Ask for less depth or precision, or a longer step."
            )
        if is_noisy(self.tapes.preparation) and (self.paid or self.backend.direct):
            raise ValueError("The state holds a noise channel. Use device='default.mixed'.")
        with qml.QueuingManager.stop_recording():
            self._check_size(circuits)

    def _check_size(self, circuits: Circuits) -> None:
        t_max, backend = float(circuits.times[-1]), self.backend
        self.backend.check_memory()
        check_size([(self._preparation, 1), *self.pieces(t_max)], t_max)
        if self.paid:
            gates = self._gate_counts(circuits.times)[:, 0]
            for size, limit, unit in (
                (gates.max(), backend.circuit_gates, "gates"),
                ((gates * circuits.shots).max(), backend.gate_shots, "gates times shots"),
            ):
                if size > limit:
                    raise ValueError(
                        f"A circuit would have {size:,} {unit}, and the limit of "
                        f"{self.backend.name} is {limit:,}. Lower the depth, or take a longer step."
                    )

    def group(self, circuits: Circuits) -> Array:
        longest, backend = circuits.times[-1], self.backend
        if self.paid:
            gates = self._gate_counts(circuits.times)[:, 0]
        else:
            gates = check_size(self.pieces(longest), longest) * circuits.times / longest
            gates += self.tapes.propagator.gate_weight + len(self._preparation)
        most_gates = _BATCH_GATES_DIRECT if self.backend.direct else backend.batch_gates
        limits = np.array([backend.batch_circuits, most_gates, backend.batch_shots])
        # The IonQ and Qiskit plugins run a whole batch at its first circuit's shots.
        kinds = circuits.shots * (not self.exact and not self.backend.direct)
        numbers, number, held, kind = np.zeros(len(circuits), int), 0, np.zeros(3), None
        for k in np.argsort(kinds, kind="stable"):
            load = np.array([1, gates[k], circuits.shots[k]])
            if kinds[k] != kind or (held + load > limits).any():
                number, held, kind = number + 1, np.zeros(3), kinds[k]
            numbers[k], held = number, held + load
        return numbers

    def run(self, times: Array, phases: Array, shots: Array, seed: int) -> Array:
        with _PENNYLANE, qml.QueuingManager.stop_recording():
            pieces = {time: self.pieces(time) for time in dict.fromkeys(times.tolist())}
            tapes = [
                self.tapes.assemble(self._preparation, pieces[time], time, phase, n)
                for time, phase, n in zip(times.tolist(), phases, shots.tolist(), strict=True)
            ]
            if not self.paid:
                return self.backend.execute(tapes, seed)
        return self.backend.execute(tapes, seed)

    def simulator(self) -> Simulator:
        """The register's simulator, for adjoint derivatives."""
        return simulator_of(self.tapes.propagator, self.problem.preparation)

    def _gate_counts(self, times: Array) -> Array:
        with qml.QueuingManager.stop_recording():
            counts = {time: self.tapes.gate_counts(time) for time in set(times.tolist())}
        return np.array([counts[time] for time in times.tolist()], np.int64).reshape(-1, 2)

    def pieces(self, time: float) -> Pieces:
        """The evolution, in the form that the device takes."""
        propagator, wires = self.tapes.propagator, self.tapes.wires
        time = self.tapes.evolved(time)
        if self.backend.takes_rotations(propagator.widest):
            return propagator.for_simulator(time, wires)
        return propagator.for_hardware(time, wires)

    @cached_property
    def _preparation(self) -> list[Operator]:
        """The state's operations, decomposed and validated once for all the circuits."""
        if not self.backend.untouched_simulator:
            return self.tapes.vendor_preparation
        tape = QuantumScript(self.tapes.preparation, [qml.expval(qml.Z(self.tapes.wires[-1]))])
        (checked,), _ = self.backend.device.preprocess_transforms()([tape])
        return list(checked.operations)


class SweepExperiment(DeviceExperiment):
    """Hadamard tests on qmegs.qubit, where a tape holds its whole evolution as one operation."""

    def _check_size(self, circuits: Circuits) -> None:
        self.simulator().plan(circuits.times[-1])

    def group(self, circuits: Circuits) -> Array:
        # Batches go in order of time, so each carries on from the last.
        longest = circuits.times[-1]
        stage = circuits.times / longest * self.simulator().plan(longest) // _BATCH_SECONDS
        return stage + np.arange(len(circuits)) // _BATCH_SWEPT

    def simulator(self) -> Simulator:
        tapes = self.tapes
        return self.backend.device.simulator(tapes.propagator, tapes.wires, tapes.preparation)

    def pieces(self, time: float) -> Pieces:
        return [([ControlledEvolution(self.tapes.propagator, abs(time), self._wires)], 1)]

    @cached_property
    def _wires(self) -> qml.wires.Wires:
        return qml.wires.Wires(self.tapes.wires)

    @cached_property
    def _preparation(self) -> list[Operator]:
        return self.tapes.preparation
