"""Integer powers of a black-box unitary, under the ancilla's control."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .._checks import Labels
from ..operators.tracing import plain_operator
from ..operators.unitary import UNITARY, decomposed, has_small_matrix
from .propagator import VENDOR_GATES, Pieces, Propagator, describe, vendor_gates


class PowerPropagator(Propagator):
    """Controlled U, repeated. ``ops`` act on qubits 0..n-1."""

    def __init__(self, ops: Sequence[Operator], n_qubits: int) -> None:
        self.n_qubits = n_qubits
        #: U as operations that each have a matrix, global phases included.
        self.ops = decomposed([plain_operator(op) for op in ops], has_small_matrix)
        self._cache: dict[tuple[str, Labels], list[Operator]] = {}

    def identity(self) -> object:
        return [describe(op) for op in self.ops]

    def steps(self, time: float) -> int:
        return round(abs(time))

    def templates(
        self, time: TensorLike, wires: Labels, traced: Sequence[TensorLike] | None = None
    ) -> list[Operator]:
        ops = self.ops if traced is None else decomposed(traced, has_small_matrix)
        ops = _directed([self._controlled(op) for op in ops], float(time))
        return _placed(ops, wires) * self.steps(float(time))

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        if ("simulator", wires) not in self._cache:
            ops = [self._controlled(op, as_matrix=True) for op in self.ops]
            self._cache["simulator", wires] = _placed(ops, wires)
        return [(_directed(self._cache["simulator", wires], time), self.steps(time))]

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        if ("hardware", wires) not in self._cache:
            ops = [gate for op in self.ops for gate in self._controlled_gates(op)]
            self._cache["hardware", wires] = _placed(ops, wires)
        return [(_directed(self._cache["hardware", wires], time), self.steps(time))]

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
