"""Sends an experiment's circuits to a PennyLane device, by the fastest path that skips nothing."""

from __future__ import annotations

import copy
import threading
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array, Window
from ..circuits.operation import ControlledEvolution
from ..circuits.problems import Problem
from ..circuits.programs import Pieces, describe
from ..circuits.states import is_noisy
from ..circuits.tapes import MAX_STEPS, Tapes, check_size
from .experiment import Circuits, Experiment
from .target import Target

# The direct path shares each gate among the steps and circuits, so its batches can hold more.
_BATCH_GATES_DIRECT = 2_000_000
# A sweep is cut into batches of about this long, and of at most this many circuits.
_BATCH_SECONDS = 1.0
_BATCH_SWEPT = 20_000
# The search reaches this many times 1 / depth past the bounds, so no true peak is at its edge.
_PADDING = 5.0
# PennyLane's queuing and its simulators' state are not thread-safe. Waiting for a vendor is.
_PENNYLANE = threading.RLock()


class DeviceExperiment(Experiment):
    """Hadamard tests on a device."""

    def __init__(self, problem: Problem, step: float | None, target: Target) -> None:
        self.tapes = Tapes(problem.preparation, problem.program(step), target.wires)
        self.target, self._bounds = target, problem.bounds
        self.origin = f"HadamardTest({problem}, on {target.name})"
        self.integer_times = problem.bounds is None
        self.step, self.bias, self.bias_order = step, problem.bias(step), problem.bias_order
        self.exact, self.paid = target.draws_here, not target.vendor.simulator
        self.shot_range = (target.vendor.min_shots, target.vendor.circuit_shots)

    def identity(self) -> Any:
        preparation = [describe(op) for op in self.tapes.preparation]
        return [self.tapes.program.identity(), preparation, self.target.identity()]

    def for_workers(self) -> Experiment:
        # Each copy of a device object would start from the same random state.
        twin = copy.copy(self)
        twin.exact = self.target.vendor.simulator and self.target.vendor.analytic
        return twin

    def two_qubit_gates(self, times: Array) -> Array | None:
        return self._gate_counts(times)[:, 1] if self.tapes.program.for_vendors else None

    def window(self, depth: float) -> Window:
        if self._bounds is None:
            return -np.pi, np.pi
        width = self._bounds[1] - self._bounds[0] or 1.0
        margin = _PADDING / max(depth, 1 / width) + self.bias
        return self._bounds[0] - margin, self._bounds[1] + margin

    def check(self, circuits: Circuits) -> None:
        if not len(circuits):
            return
        self.target.check_shots(circuits.shots)
        t_max = float(circuits.times[-1])
        if (steps := self.tapes.program.steps(t_max)) > MAX_STEPS:
            raise ValueError(
                f"The circuit for time {t_max:g} has {steps:.1e} steps, past the limit of "
                f"{MAX_STEPS:.0e}. Ask for less depth or precision, or a longer step."
            )
        with qml.QueuingManager.stop_recording():
            self._check_size(circuits)

    def _check_size(self, circuits: Circuits) -> None:
        t_max, vendor = float(circuits.times[-1]), self.target.vendor
        self.target.check_memory()
        if is_noisy(self.tapes.preparation) and (self.paid or self.target.direct):
            raise ValueError("The state holds a noise channel. Use device='default.mixed'.")
        check_size([(self._preparation, 1), *self.pieces(t_max)], t_max)
        if self.paid:
            gates = self._gate_counts(circuits.times)[:, 0]
            for size, limit, unit in (
                (gates.max(), vendor.circuit_gates, "gates"),
                ((gates * circuits.shots).max(), vendor.gate_shots, "gates times shots"),
            ):
                if size > limit:
                    raise ValueError(
                        f"A circuit would have {size:,} {unit}, and the limit of "
                        f"{self.target.name} is {limit:,}. Lower the depth, or take a longer step."
                    )

    def group(self, circuits: Circuits) -> Array:
        longest, vendor = circuits.times[-1], self.target.vendor
        if self.paid:
            gates = self._gate_counts(circuits.times)[:, 0]
        else:
            gates = check_size(self.pieces(longest), longest) * circuits.times / longest
            gates += self.tapes.program.gate_weight + len(self._preparation)
        most_gates = _BATCH_GATES_DIRECT if self.target.direct else vendor.batch_gates
        limits = np.array([vendor.batch_circuits, most_gates, vendor.batch_shots])
        # The IonQ and Qiskit plugins run a whole batch at its first circuit's shots.
        kinds = circuits.shots * (not self.exact and not self.target.direct)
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
                return np.array(self.target.execute(tapes, seed), float)
        return np.array(self.target.execute(tapes, seed), float)

    def _gate_counts(self, times: Array) -> Array:
        with qml.QueuingManager.stop_recording():
            counts = {time: self.tapes.gate_counts(time) for time in set(times.tolist())}
        return np.array([counts[time] for time in times.tolist()], np.int64).reshape(-1, 2)

    def pieces(self, time: float) -> Pieces:
        """The evolution, in the form that the device takes."""
        program, wires = self.tapes.program, self.tapes.wires
        if self.target.takes_rotations(program):
            return program.for_simulator(time, wires)
        return program.for_hardware(time, wires)

    @cached_property
    def _preparation(self) -> list[Operator]:
        """The state's operations, decomposed and validated once for all the circuits."""
        if not self.target.untouched_simulator:
            return self.tapes.vendor_preparation
        tape = QuantumScript(self.tapes.preparation, [qml.expval(qml.Z(self.tapes.wires[-1]))])
        (checked,), _ = self.target.device.preprocess_transforms()([tape])
        return list(checked.operations)


class SweepExperiment(DeviceExperiment):
    """Hadamard tests on qmegs.qubit, where a tape holds its whole evolution as one operation."""

    def _check_size(self, circuits: Circuits) -> None:
        if is_noisy(self.tapes.preparation):
            raise ValueError("The state holds a noise channel. Use device='default.mixed'.")
        self._seconds(circuits.times[-1])

    def group(self, circuits: Circuits) -> Array:
        # Batches go in order of time, so each carries on from the last.
        longest = circuits.times[-1]
        stage = circuits.times / longest * self._seconds(longest) // _BATCH_SECONDS
        return stage + np.arange(len(circuits)) // _BATCH_SWEPT

    def _seconds(self, t_max: float) -> float:
        tapes = self.tapes
        return self.target.device.simulator(tapes.program, tapes.wires, tapes.preparation).plan(
            t_max
        )

    def pieces(self, time: float) -> Pieces:
        return [([ControlledEvolution(self.tapes.program, time, self._wires)], 1)]

    @cached_property
    def _wires(self) -> qml.wires.Wires:
        return qml.wires.Wires(self.tapes.wires)

    @cached_property
    def _preparation(self) -> list[Operator]:
        return self.tapes.preparation
