"""Sends an experiment's circuits to a PennyLane device, by the fastest path that skips nothing."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array, Window
from ..circuits.operation import ControlledEvolution
from ..circuits.programs import Pieces
from ..circuits.states import is_noisy
from ..circuits.tapes import MAX_STEPS, Tapes, check_size
from .experiment import Circuits, Experiment
from .target import Target

# Gates in one batch. PennyLane's transforms copy each gate, where the direct path shares them.
_BATCH_GATES = 200_000
_BATCH_GATES_DIRECT = 2_000_000
_BATCH_CIRCUITS = 100
# A sweep is cut into batches of about this long, and of at most this many circuits.
_BATCH_SECONDS = 1.0
_BATCH_SWEPT = 20_000
# The search reaches this many times 1 / depth past the bounds, so no true peak is at its edge.
_PADDING = 5.0


class DeviceExperiment(Experiment):
    """Hadamard tests on a device."""

    def __init__(
        self, tapes: Tapes, target: Target, bounds: Window | None, origin: str, **details: Any
    ) -> None:
        self.tapes, self.target, self._bounds, self.origin = tapes, target, bounds, origin
        self.integer_times = bounds is None
        self.bias, self.step = details.get("bias", 0.0), details.get("step")
        self.exact = target.draws_here

    def window(self, depth: float) -> Window:
        if self._bounds is None:
            return -np.pi, np.pi
        margin = _PADDING / depth + self.bias
        return self._bounds[0] - margin, self._bounds[1] + margin

    def check(self, t_max: float, shots: int) -> None:
        self.target.check_shots(shots)
        if (steps := self.tapes.program.steps(t_max)) > MAX_STEPS:
            raise ValueError(
                f"The circuit for time {t_max:g} has {steps:.1e} steps, past the limit of "
                f"{MAX_STEPS:.0e}. Lower the depth, or take a longer step or a higher order."
            )
        if t_max:
            self._check_longest(t_max)

    def _check_longest(self, t_max: float) -> None:
        self.target.check_memory()
        check_size([(self._preparation, 1), *self._pieces(t_max)], t_max)

    def group(self, circuits: Circuits) -> Array:
        longest = circuits.times[-1]
        gates = check_size(self._pieces(longest), longest) * circuits.times / longest
        gates += self.tapes.program.gate_weight
        limit = _BATCH_GATES_DIRECT if self.target.direct else _BATCH_GATES
        load = np.maximum((gates + len(self._preparation)) / limit, 1 / _BATCH_CIRCUITS)
        return np.floor(np.cumsum(load) - load + 1e-9)

    def run(self, times: Array, phases: Array, shots: Array, seed: int) -> Array:
        pieces = {time: self._pieces(time) for time in dict.fromkeys(times.tolist())}
        tapes = [
            self.tapes.assemble(self._preparation, pieces[time], time, phase, n)
            for time, phase, n in zip(times.tolist(), phases.tolist(), shots.tolist(), strict=True)
        ]
        return np.array(self.target.execute(tapes, seed), float)

    def _pieces(self, time: float) -> Pieces:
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

    def _check_longest(self, t_max: float) -> None:
        if is_noisy(self.tapes.preparation):
            raise ValueError("The state holds a noise channel. Use device='default.mixed'.")
        self._seconds(t_max)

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

    def _pieces(self, time: float) -> Pieces:
        return [([ControlledEvolution(self.tapes.program, time, self._wires)], 1)]

    @cached_property
    def _wires(self) -> qml.wires.Wires:
        return qml.wires.Wires(self.tapes.wires)

    @cached_property
    def _preparation(self) -> list[Operator]:
        return self.tapes.preparation
