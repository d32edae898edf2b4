"""A whole controlled evolution as one PennyLane operation."""

from __future__ import annotations

from typing import Any

import pennylane as qml

from .programs import Program


class ControlledEvolution(qml.operation.Operation):
    """A program run for a time, on the register's wires and then the ancilla.

    It decomposes into the program's templates, so any device can run it. ``qmegs.qubit`` reads the
    program from it instead, which keeps the size of a tape independent of its depth.
    """

    num_params = 0
    grad_method = None

    def __init__(self, program: Program, time: float, wires: Any, id: str | None = None) -> None:
        self._hyperparameters = {"program": program, "time": time}
        super().__init__(wires=wires, id=id)

    @staticmethod
    def compute_decomposition(wires: Any, program: Program, time: float) -> list[Any]:
        with qml.QueuingManager.stop_recording():
            ops = program.templates(time, tuple(wires))
        return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops
