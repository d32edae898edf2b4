"""A product formula's layers, and a state's preparation, as gates on a matrix product state."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .._checks import Array
from ..operators.paulis import PauliSum, letters
from ..operators.sparse_state import SparseState
from ..operators.states import amplitudes
from ..operators.unitary import decomposed
from .mps import Dense, Gate, Limits, MatrixProductState, Products

# A gate that spans at most this many qubits is one matrix. A wider one is a sum of products, whose
# work grows only in proportion to its span.
_WIDEST_DENSE = 4
# A state's amplitudes are split directly if they span at most this many qubits.
_WIDEST_VECTOR = 26
_PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


class _Neighbours(NamedTuple):
    """The sum of a layer's terms that span the same few qubits, diagonalised."""

    first: int
    levels: Array
    vectors: Array

    def gate(self, duration: float) -> Gate:
        turned = self.vectors * np.exp(-1j * duration * self.levels)
        return Dense(self.first, turned @ self.vectors.conj().T)


class _String(NamedTuple):
    """One wide term c·P, with a factor for each qubit that it spans."""

    first: int
    coefficient: float
    factors: Array

    def gate(self, duration: float) -> Gate:
        """exp(-iθP) = cos θ - i·sin θ·P."""
        angle = self.coefficient * duration
        array = np.array([(_PAULIS["I"], factor) for factor in self.factors], complex)
        array[0, 0] *= np.cos(angle)
        array[0, 1] *= -1j * np.sin(angle)
        return Products(self.first, array)


class Layer:
    """Commuting terms, listed from left to right, so that the centre has the least way to go."""

    def __init__(self, paulis: PauliSum, terms: Sequence[int]) -> None:
        sums: dict[tuple[int, int], Array] = {}
        parts: list[_Neighbours | _String] = []
        for term in terms:
            named = letters(paulis.words[term], paulis.n_qubits)
            first = min(named)
            factors = np.array([_PAULIS[named.get(q, "I")] for q in range(first, max(named) + 1)])
            coefficient = float(paulis.coefficients[term])
            if len(factors) > _WIDEST_DENSE:
                parts.append(_String(first, coefficient, factors))
            else:
                span = first, len(factors)
                sums[span] = sums.get(span, 0) + coefficient * reduce(np.kron, factors)
        parts += [_Neighbours(first, *np.linalg.eigh(each)) for (first, _), each in sums.items()]
        self._parts = sorted(parts, key=lambda each: each.first)

    def gates(self, duration: float) -> list[Gate]:
        """exp(-i·duration·Σ c_j·P_j)."""
        return [each.gate(duration) for each in self._parts]


class Preparation:
    """A state's operations on the qubits 0..n-1, global phases included.

    Attributes:
        real: Whether the state is known to be real.
    """

    def __init__(self, ops: Sequence[Operator], n_qubits: int) -> None:
        self._n_qubits = n_qubits
        self._vector = 0, np.array([1, 0], complex)
        self._gates: list[Gate] = []
        # Either kind of amplitudes would take far more gates than the state has entanglement.
        if ops and isinstance(ops[0], SparseState):
            self._gates.append(_superposition(ops[0]))
            ops = ops[1:]
        elif ops and isinstance(ops[0], qml.StatePrep) and len(_span(ops[0])) <= _WIDEST_VECTOR:
            self._vector = _span(ops[0]).start, _vector_of(ops[0])
            ops = ops[1:]
        small = decomposed(ops, _is_small)
        if work := {wire for op in small for wire in op.wires} - set(range(n_qubits)):
            raise ValueError(f"The state needs the work wires {list(work)}, which it cannot have.")
        self._gates += map(_gate_of, small)
        arrays = [self._vector[1], *(gate.array for gate in self._gates)]
        self.real = not any(each.imag.any() for each in arrays)

    def state(self, limits: Limits) -> MatrixProductState:
        zeros = MatrixProductState(self._n_qubits, limits)
        return zeros.with_amplitudes(*self._vector).after(self._gates)


def _span(op: Operator) -> range:
    return range(min(op.wires), max(op.wires) + 1)


def _is_small(op: Operator) -> bool:
    if isinstance(op, qml.GlobalPhase):
        return True
    if not (op.has_matrix and op.wires):
        return False
    return len(op.wires) <= 2 or len(_span(op)) <= _WIDEST_DENSE or not op.has_decomposition


def _gate_of(op: Operator) -> Gate:
    if isinstance(op, qml.GlobalPhase):
        return Dense(0, np.exp(-1j * op.data[0]) * _PAULIS["I"])
    span = _span(op)
    if len(span) <= _WIDEST_DENSE or len(op.wires) > 2:
        return Dense(span.start, np.asarray(qml.matrix(op, wire_order=span), complex))
    # A gate on two distant qubits is Σ |a⟩⟨b| ⊗ ⟨a|G|b⟩.
    matrix = qml.matrix(op, wire_order=sorted(op.wires)).reshape(2, 2, 2, 2)
    array = np.tile(_PAULIS["I"] + 0j, (len(span), 4, 1, 1))
    array[0] = np.eye(4).reshape(4, 2, 2)
    array[-1] = matrix.swapaxes(1, 2).reshape(4, 2, 2)
    return Products(span.start, array)


def _superposition(op: SparseState) -> Gate:
    """Σ amplitude·|bits⟩⟨zeros|, which is no unitary, and so can only act first."""
    span = _span(op)
    rows = op.hyperparameters["bits"]
    bits = np.zeros((len(span), len(rows)), int)
    bits[np.array(op.wires) - span.start] = np.array([[*map(int, row)] for row in rows]).T
    array = np.zeros((*bits.shape, 2, 2), complex)
    array[..., 0] = np.eye(2)[bits]
    array[0] *= op.data[0][:, None, None]
    return Products(span.start, array)


def _vector_of(op: qml.StatePrep) -> Array:
    span = _span(op)
    indices, values = amplitudes([op.map_wires({q: q - span.start for q in span})], len(span))
    vector = np.zeros(2 ** len(span), complex)
    vector[indices] = values
    return vector
