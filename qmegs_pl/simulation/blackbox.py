"""The integer powers of a black box, simulated once for all of them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array
from .._fourier import exponential_sum
from .base import Simulator, initial_amplitudes
from .memory import require
from .powers import Ladder, check_sweep, dense_seconds, diagonalise
from .space import Space

# Gates in one call to Lightning.
_TAPE_GATES = 100_000
# A sweep holds about eight complex vectors.
_BYTES_AN_AMPLITUDE = 128
# Rough seconds, which only choose the method. Lightning takes these for a call, for starting a
# gate, and for a gate's work on an amplitude.
_CALL_SECONDS = 1e-4
_GATE_SECONDS = 2e-5
_AMPLITUDE_SECONDS = 2e-9
# The circuit's matrix takes these for a gate's own matrix, and for its work on an entry.
_MATRIX_SECONDS = 3e-4
_ENTRY_SECONDS = 2e-8
# A general unitary takes this many times as long to diagonalise as a real symmetric matrix.
_UNITARY_FACTOR = 10


class PowerSimulator(Simulator):
    """⟨ψ|Uᵏ|ψ⟩, from U's eigenvectors or from one sweep on Lightning."""

    def __init__(self, ops: list[Operator], n_qubits: int, preparation: Sequence[Operator]) -> None:
        require(_BYTES_AN_AMPLITUDE * 2**n_qubits, f"Simulating {n_qubits} qubits")
        self._ops = ops
        self._wires = range(n_qubits)
        self._state = Space.full(n_qubits).vector(*initial_amplitudes(preparation, n_qubits))
        self._diagonal = False

    def plan(self, t_max: float) -> float:
        size = self._state.size
        n_gates = len(self._ops)
        sweep = t_max * (n_gates * (_GATE_SECONDS + _AMPLITUDE_SECONDS * size) + _CALL_SECONDS)
        multiplying = n_gates * (_MATRIX_SECONDS + _ENTRY_SECONDS * size**2)
        dense = _UNITARY_FACTOR * dense_seconds(size) + multiplying
        self._diagonal = self._diagonal or dense < sweep
        if not self._diagonal:
            check_sweep(t_max)
        return min(sweep, dense)

    def overlaps(self, times: Array) -> Array:
        self.plan(times[-1])
        if self._diagonal:
            return exponential_sum(*self._lines, times)[:, None, None]
        return np.array([[[np.vdot(self._state, self._ladder.at(round(k)))]] for k in times])

    @cached_property
    def _lines(self) -> tuple[Array, Array]:
        angles, vectors = diagonalise(_product(self._ops, len(self._wires)))
        return angles, np.abs(self._state @ vectors.conj()) ** 2

    @cached_property
    def _ladder(self) -> Ladder:
        lightning = qml.device("lightning.qubit", wires=len(self._wires))
        wires = self._wires
        # Lightning keeps the global phase of a matrix, and a decomposition might not.
        gates = [
            qml.GlobalPhase(op.data[0], wires=0) if isinstance(op, qml.GlobalPhase) else op
            for op in self._ops
        ]
        most = max(_TAPE_GATES // len(gates), 1)

        def advance(state: Array, n_steps: int) -> Array:
            for done in range(0, n_steps, most):
                ops = [qml.StatePrep(state, wires), *gates * min(most, n_steps - done)]
                state = lightning.execute(QuantumScript(ops, [qml.state()]))
            return state

        return Ladder(self._state, advance)


def _product(ops: list[Operator], n_qubits: int) -> Array:
    """The circuit's matrix. Each gate acts on its own axes, and is never widened to all qubits."""
    matrix = np.eye(2**n_qubits, dtype=complex).reshape(*[2] * n_qubits, -1)
    for op in ops:
        gate = op.matrix()
        axes = range(len(op.wires))
        if not op.wires:
            matrix *= gate[0, 0]
            continue
        moved = np.moveaxis(matrix, op.wires.labels, axes)
        moved = (gate @ moved.reshape(len(gate), -1)).reshape(moved.shape)
        matrix = np.moveaxis(moved, axes, op.wires.labels)
    return matrix.reshape(2**n_qubits, -1)
