"""Integer powers of a black-box unitary, under the ancilla's control."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .._checks import Labels
from ..operators.unitary import UNITARY, in_double_precision, without_work_wires
from .propagator import VENDOR_GATES, Pieces, Propagator, describe, vendor_gates


class PowerPropagator(Propagator):
    """Controlled U, repeated. ``ops`` each have a matrix, and act on qubits 0..n-1."""

    def __init__(self, ops: Sequence[Operator], n_qubits: int) -> None:
        self.n_qubits = n_qubits
        self._given = ops
        #: U as operations, global phases included.
        self.ops = [in_double_precision(without_work_wires(op)) for op in ops]
        self._cache: dict[tuple[str, Labels, bool], list[Operator]] = {}

    def identity(self) -> object:
        return [describe(op) for op in self._given]

    def steps(self, time: float) -> int:
        return round(abs(time))

    def templates(
        self, time: TensorLike, wires: Labels, traced: Sequence[TensorLike] | None = None
    ) -> list[Operator]:
        ops = self.ops if traced is None else traced
        ops = _directed([self._controlled(op) for op in ops], float(time))
        return _placed(ops, wires) * self.steps(float(time))

    def template_size(self, time: float) -> int:
        return len(self.ops) * self.steps(time)

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        if (key := ("simulator", wires, time < 0)) not in self._cache:
            ops = [self._controlled(op, as_matrix=True) for op in self.ops]
            self._cache[key] = _directed(_placed(ops, wires), time)
        return [(self._cache[key], self.steps(time))]

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        if (key := ("hardware", wires, time < 0)) not in self._cache:
            ops = []
            for op, (model, gates) in zip(self.ops, self._hardware, strict=True):
                labels = {self.n_qubits: wires[-1]}
                labels |= {a: wires[b] for a, b in zip(model.wires, op.wires, strict=True)}
                ops += [gate.map_wires(labels) for gate in gates]
            self._cache[key] = _directed(ops, time)
        return [(self._cache[key], self.steps(time))]

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        gates, pairs = self._counts
        return gates * self.steps(time), pairs * self.steps(time)

    @cached_property
    def _counts(self) -> tuple[int, int]:
        sizes = [len(gate.wires) for _, gates in self._hardware for gate in gates]
        return len(sizes), sum(size > 1 for size in sizes)

    @cached_property
    def _hardware(self) -> list[tuple[Operator, list[Operator]]]:
        """For each operation, an equal one on any wires, and that one's controlled gates.

        Arithmetic repeats a few distinct gates many times over, and each is decomposed once.
        """
        keys = [(op.name, len(op.wires), op.matrix().tobytes()) for op in self.ops]
        models = dict(zip(keys, self.ops, strict=True))
        gates = {key: self._controlled_gates(op) for key, op in models.items()}
        return [(models[key], gates[key]) for key in keys]

    def _controlled(self, op: Operator, *, as_matrix: bool = False) -> Operator:
        if isinstance(op, qml.GlobalPhase):
            return qml.PhaseShift(-op.data[0], self.n_qubits)
        if as_matrix or op.name not in VENDOR_GATES:
            return qml.ControlledQubitUnitary(op.matrix(), [self.n_qubits, *op.wires])
        return qml.ctrl(op, self.n_qubits)

    def _controlled_gates(self, op: Operator) -> list[Operator]:
        """Decompose, control each gate, and put back the phase that the decomposition lost."""
        if isinstance(op, qml.GlobalPhase):
            return [qml.RZ(-op.data[0], self.n_qubits)]
        matrix = op.matrix()
        try:
            gates = vendor_gates([op])
        except ValueError:
            gates = vendor_gates([qml.QubitUnitary(matrix, op.wires)])
        probe = np.random.default_rng(0).normal(size=len(matrix))
        probe /= np.linalg.norm(probe)
        tape = qml.tape.QuantumScript([qml.StatePrep(probe, op.wires), *gates], [qml.state()])
        (moved,) = qml.execute([tape], qml.device("default.qubit", wires=op.wires))
        overlap = np.vdot(moved, matrix @ probe)
        if abs(overlap) < 1 - UNITARY:
            # The operation's own decomposition only approximates its matrix, as Trotter's does.
            return self._controlled_gates(qml.QubitUnitary(matrix, op.wires))
        controlled = vendor_gates([qml.ctrl(gate, self.n_qubits) for gate in gates])
        return [*controlled, qml.RZ(float(np.angle(overlap)), self.n_qubits)]


def _directed(ops: list[Operator], time: float) -> list[Operator]:
    """The operations, or for a negative time their inverse."""
    return ops if time >= 0 else [qml.adjoint(op, lazy=False) for op in reversed(ops)]


def _placed(ops: list[Operator], wires: Labels) -> list[Operator]:
    return [op.map_wires(dict(enumerate(wires))) for op in ops]
