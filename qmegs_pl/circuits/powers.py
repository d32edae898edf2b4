"""Integer powers of a black-box unitary, under the ancilla's control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..errors import warn
from ..simulation.base import Simulator
from ..simulation.blackbox import PowerSimulator
from .hamiltonian import Labels, padded, square_matrix
from .programs import VENDOR_GATES, Pieces, Program, decomposed, describe, vendor_gates
from .states import is_noisy, recorded
from .tracing import plain, plain_operator

# The most wires of one operation that is handled as a dense matrix.
_MAX_MATRIX_WIRES = 12
_UNITARY = 1e-8


def read_unitary(given: Any, wires: Labels) -> tuple[list[Operator], int | None]:
    """A black box's operations, and its size before padding if it is a matrix."""
    if not (isinstance(given, Operator) or callable(given)):
        matrix = square_matrix("The unitary", given)
        levels, n_qubits = matrix.shape[0], (matrix.shape[0] - 1).bit_length()
        if n_qubits > _MAX_MATRIX_WIRES:
            raise ValueError(
                f"The unitary has {levels:,} rows, past the limit of {2**_MAX_MATRIX_WIRES:,} "
                "for a matrix. Give it as a circuit."
            )
        dense = padded(matrix, 1.0).toarray()
        error = np.abs(dense.conj().T @ dense - np.eye(len(dense))).max()
        if error > _UNITARY:
            raise ValueError(f"The matrix is not unitary: U†U - I reaches {error:.3g}.")
        return [qml.QubitUnitary(dense, wires=range(n_qubits))], levels
    ops = recorded("The black box", given, wires)
    if is_noisy(ops) or any(isinstance(op, qml.operation.StatePrepBase) for op in ops):
        raise ValueError("The black box is not unitary: it holds a channel or a state preparation.")
    if not any(op.wires for op in ops):
        raise ValueError("The black box acts on no wires.")
    for op in ops:
        if isinstance(op, qml.ApproxTimeEvolution):
            constant = op.hyperparameters["hamiltonian"].pauli_rep[qml.pauli.PauliWord({})]
            if plain(constant):
                warn(
                    f"ApproxTimeEvolution drops the identity term, {plain(constant):.6g}, so the "
                    "phases of this black box leave it out. Pass the Hamiltonian itself to keep it."
                )
    return ops, None


class PowerProgram(Program):
    """Controlled U, repeated. ``ops`` act on qubits 0..n-1."""

    def __init__(self, ops: Sequence[Operator], n_qubits: int) -> None:
        self.n_qubits = n_qubits
        #: U as operations that each have a matrix, global phases included.
        self.ops = decomposed([plain_operator(op) for op in ops], _has_small_matrix)
        self._cache: dict[Any, list[Operator]] = {}

    def identity(self) -> Any:
        return [describe(op) for op in self.ops]

    def simulator(self, preparation: Sequence[Operator]) -> Simulator:
        return PowerSimulator(self.ops, self.n_qubits, preparation)

    def steps(self, time: float) -> int:
        return round(time)

    def templates(self, time: Any, wires: Labels, traced: Any = None) -> list[Operator]:
        ops = self.ops if traced is None else decomposed(traced, _has_small_matrix)
        return _placed([self._controlled(op) for op in ops], wires) * self.steps(float(time))

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        if ("simulator", wires) not in self._cache:
            ops = [self._controlled(op, as_matrix=True) for op in self.ops]
            self._cache["simulator", wires] = _placed(ops, wires)
        return [(self._cache["simulator", wires], self.steps(time))]

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        if ("hardware", wires) not in self._cache:
            ops = [gate for op in self.ops for gate in self._controlled_gates(op)]
            self._cache["hardware", wires] = _placed(ops, wires)
        return [(self._cache["hardware", wires], self.steps(time))]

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
        if abs(overlap) < 1 - _UNITARY:
            # The operation's own decomposition only approximates its matrix, as Trotter's does.
            return self._controlled_gates(qml.QubitUnitary(matrix, op.wires))
        controlled = vendor_gates([qml.ctrl(gate, self.n_qubits) for gate in gates])
        return [*controlled, qml.RZ(float(np.angle(overlap)), self.n_qubits)]


def _has_small_matrix(op: Operator) -> bool:
    small = len(op.wires) <= (4 if op.has_decomposition else _MAX_MATRIX_WIRES)
    exact = isinstance(op, qml.QubitUnitary | qml.ops.Exp) and len(op.wires) <= _MAX_MATRIX_WIRES
    return isinstance(op, qml.GlobalPhase) or (op.has_matrix and (small or exact))


def _placed(ops: list[Operator], wires: Labels) -> list[Operator]:
    return [op.map_wires(dict(enumerate(wires))) for op in ops]
