"""The shifted circuits of a gradient as an experiment, which runs like any other."""

from collections.abc import Callable, Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array
from ..circuits.propagator import Pieces, gates_in
from ..circuits.tapes import check_size
from ..execution.experiment import Batch, Circuits
from ..sources.on_device import DeviceExperiment

# The two Hadamards and the phase gate that a test adds to its preparation and evolution.
_ANCILLA_GATES = 3

#: A circuit's preparation and evolution, and its factor in the derivative.
Shifted = tuple[list[Operator], Pieces, float]


class _Unmerged(Circuits):
    """One circuit a row, since rows of equal time and phase shift different gates.

    Attributes:
        numbers: Each circuit's place in the round.
    """

    def __init__(self, rows: Batch, reverses: bool) -> None:
        order = np.argsort(np.abs(rows.times), kind="stable")
        self.numbers = rows.numbers[order]
        self.shots = rows.shots[order]
        self.directions = np.sign(rows.times[order])
        self.times, self.phases = self.directions * [rows.times[order], rows.phases[order]]
        self.index = np.argsort(order)
        self.signs = np.ones(order.size)
        self.entries = np.zeros(order.size, int)
        self.backwards = reverses & (rows.times < 0)
        self.merged = np.zeros(order.size, bool)


class ShiftedExperiment(DeviceExperiment):
    """An experiment in which ``build`` makes the circuit of each row, from its number."""

    kind = "gradient"

    def __init__(self, plain: DeviceExperiment, build: Callable[[int], Shifted]) -> None:
        with qml.QueuingManager.stop_recording():
            super().__init__(plain.problem, plain.stepping, plain.backend)
        self.origin = f"shifted circuits of {plain.origin}"
        self._build = build
        self._sizes = dict[int, tuple[int, int]]()

    def circuits(self, rows: Batch) -> Circuits:
        return _Unmerged(rows, self.reverses)

    def _check_size(self, circuits: Circuits) -> None:
        self.backend.check_memory()
        largest = self._pieces(_numbers(circuits)[self._gates(circuits).argmax()])
        check_size(largest, circuits.times[-1])
        if self.paid:
            self._check_limits(circuits, largest)

    def _gates(self, circuits: Circuits) -> Array:
        return self._counts(circuits)[:, 0]

    def two_qubit_gates(self, circuits: Circuits) -> Array | None:
        # A simulator is sent whole rotations, so its circuits are billed as the unshifted ones.
        return self._counts(circuits)[:, 1] if self.paid else super().two_qubit_gates(circuits)

    def _counts(self, circuits: Circuits) -> Array:
        self.placement()
        for number in set(_numbers(circuits)) - set(self._sizes):
            pieces = self._pieces(number)
            self._sizes[number] = (
                gates_in(pieces) + _ANCILLA_GATES,
                self.backend.two_qubit_gates(pieces),
            )
        return np.array([self._sizes[n] for n in _numbers(circuits)], np.int64).reshape(-1, 2)

    def _pieces(self, number: int) -> Pieces:
        with qml.QueuingManager.stop_recording():
            preparation, pieces, _ = self._build(number)
        return [(preparation, 1), *pieces]

    def _tapes(self, circuits: Circuits, shots: Array) -> Iterator[QuantumScript]:
        for number, time, phase, n in zip(_numbers(circuits), *circuits.signed, shots, strict=True):
            preparation, pieces, _ = self._build(number)
            yield self.tapes.assemble(
                preparation, self.backend.marked(pieces), float(time), phase, int(n)
            )


def _numbers(circuits: Circuits) -> list[int]:
    assert isinstance(circuits, _Unmerged)
    return list(circuits.numbers.tolist())
