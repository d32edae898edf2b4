"""Checks an initial state in any accepted form, and holds it as operations."""

import inspect
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .. import _checks
from .._checks import Array, Labels
from .tracing import is_traced, plain

# Admits amplitudes in single precision, or typed to five digits.
_NORM_TOLERANCE = 1e-5


def preparation(state: TensorLike, wires: Labels, levels: int | None = None) -> list[Operator]:
    """The operations that prepare a state from all zeros.

    Args:
        levels: The size of the Hamiltonian's matrix before padding, if it was a matrix.
    """
    if isinstance(state, Operator) or callable(state) or _is_operator_list(state):
        return recorded("The state", state, wires)
    if isinstance(state, str):
        if set(state) - {"0", "1"}:
            raise ValueError(f"A bit string state must hold only 0 and 1, but got {state!r}.")
        return _bits([bit == "1" for bit in state], wires, levels)
    given = state.toarray().ravel() if scipy.sparse.issparse(state) else state
    if np.ndim(plain(given)) == 0:
        raise TypeError(
            "The state must be a bit string such as '1100', a state vector, an operator or a "
            f"quantum function, but got {state!r}."
        )
    vector = _checks.vector("The state", plain(given), complex)
    sizes = (2 ** len(wires), levels)
    if vector.size == len(wires) and vector.size not in sizes and set(vector) <= {0, 1}:
        return _bits(list(vector == 1), wires, levels)
    if vector.size not in sizes:
        raise ValueError(
            f"The state has the wrong size: {vector.size} amplitudes, where the problem's "
            f"{len(wires)} wires need {levels or 2 ** len(wires)}."
        )
    norm = _checked_norm(vector)
    if is_traced(given):
        vector, norm = qml.math.stack(given) if isinstance(given, list | tuple) else given, 1.0
    return [qml.StatePrep(vector / norm, wires=wires, pad_with=0.0 if levels else None)]


def recorded(
    name: str, given: Operator | Callable[..., object] | list, wires: Labels
) -> list[Operator]:
    """The operations of an operator, a list, or a quantum function of nothing or of ``wires``."""
    if isinstance(given, Operator):
        ops = [given]
    elif callable(given):
        required = [
            p.name
            for p in inspect.signature(given).parameters.values()
            if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        if isinstance(given, qml.QNode) or required not in ([], ["wires"]):
            raise TypeError(
                f"{name} must be a plain quantum function that takes no arguments, or only wires."
            )
        with qml.queuing.AnnotatedQueue() as queue:
            returned = given(**dict.fromkeys(required, qml.wires.Wires(wires)))
        ops = list(queue.queue) or ([returned] if isinstance(returned, Operator) else [])
    else:
        ops = list(given)
    for op in ops:
        if not isinstance(op, Operator) or isinstance(op, qml.ops.MidMeasure):
            raise ValueError(f"{name} must not measure, but it holds {op}.")
        for value in op.data:
            if not scipy.sparse.issparse(value):
                _checks.finite_array(f"{name}'s parameters", plain(value), complex)
        if isinstance(op, qml.StatePrep) and not scipy.sparse.issparse(op.data[0]):
            _checked_norm(plain(op.data[0]))
        if op.batch_size is not None:
            raise ValueError(f"{name} must be one circuit, but {op.name} has batched parameters.")
        _check_unitary(name, op)
    return ops


def amplitudes(ops: Sequence[Operator], n_qubits: int) -> tuple[Array, Array]:
    """The indices and values of the non-zero amplitudes that operations on 0..n-1 prepare."""
    if (index := basis_index(ops, n_qubits)) is not None:
        return np.array([index]), np.ones(1, complex)
    if len(ops) == 1 and isinstance(ops[0], qml.StatePrep):
        vector = ops[0].state_vector(wire_order=range(n_qubits))
        vector = vector.toarray() if scipy.sparse.issparse(vector) else vector
    else:
        tape = qml.tape.QuantumScript(ops, [qml.state()])
        (vector,) = qml.execute([tape], qml.device("lightning.qubit", wires=n_qubits))
    vector = np.asarray(vector, complex).ravel()
    indices = np.flatnonzero(np.abs(vector) > 1e-15)
    return indices, vector[indices]


def basis_index(ops: Sequence[Operator], n_qubits: int) -> int | None:
    """The basis state that the operations prepare, if they only flip bits."""
    index = 0
    for op in ops:
        if not isinstance(op, qml.X | qml.BasisState):
            return None
        for wire, bit in zip(op.wires, op.data[0] if op.data else [1], strict=True):
            index ^= int(bit) << n_qubits - 1 - wire
    return index


def is_noisy(ops: Sequence[Operator]) -> bool:
    return any(isinstance(op, qml.operation.Channel) for op in ops)


def _bits(bits: list[bool], wires: Sequence[Hashable], levels: int | None) -> list[Operator]:
    if len(bits) != len(wires):
        raise ValueError(
            f"The state has the wrong size: {len(bits)} bits, where the problem has {len(wires)} "
            f"wires, from {wires[0]!r} to {wires[-1]!r}."
        )
    if levels and sum(bool(bit) << k for k, bit in enumerate(reversed(bits))) >= levels:
        raise ValueError(f"The state lies outside the matrix's {levels} levels.")
    return [qml.X(wire) for wire, bit in zip(wires, bits, strict=True) if bit]


def _checked_norm(vector: Array) -> float:
    norm = float(np.linalg.norm(vector))
    if abs(norm - 1) > _NORM_TOLERANCE:
        raise ValueError(f"The state must be normalised, but its norm is {norm:.6g}.")
    return norm


def _check_unitary(name: str, op: Operator) -> None:
    """Named gates are unitary by construction. Matrices, sums and multiples need not be."""
    doubtful = (qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.ops.SymbolicOp, qml.ops.CompositeOp)
    gate = isinstance(op, qml.operation.Operation) and not isinstance(op, doubtful)
    if gate or not op.has_matrix or len(op.wires) > 10:
        return
    matrix = plain(op.matrix())
    error = np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max()
    if error > 1e-6:
        raise ValueError(f"{name} is not unitary: for its {op.name}, U†U - I reaches {error:.3g}.")


def _is_operator_list(state: TensorLike) -> bool:
    return isinstance(state, list | tuple) and any(isinstance(op, Operator) for op in state)
