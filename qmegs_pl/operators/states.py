"""Checks an initial state in any accepted form, and holds it as operations."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .. import _checks
from .._checks import Array, Labels
from ..errors import warn
from . import from_qiskit
from .hamiltonian import QubitOrder, wire_order
from .sparse_state import SparseState
from .tracing import is_traced, plain
from .unitarity import check_unitary

# Admits amplitudes in single precision, or typed to five digits.
_NORM_TOLERANCE = 1e-5
_MAX_DENSE_WIRES = 26
_INSTEAD_OF_AN_OPERATOR = (
    "A circuit can apply only gates. To start from O|ψ⟩, pass the normalised vector: "
    "v = qml.matrix(O, wire_order=wires) @ psi, and then v / np.linalg.norm(v)."
)
_FORMS = (
    "a bit string such as '1100', a mapping of bit strings to amplitudes, a state vector, an "
    "operator or a quantum function"
)


def preparation(
    state: TensorLike,
    wires: Labels,
    levels: int | None = None,
    order: QubitOrder = "wires",
    phased: bool = False,
) -> list[Operator]:
    """The operations that prepare a state from all zeros.

    Args:
        levels: The size of the Hamiltonian's matrix before padding, if it was a matrix.
        order: How the Hamiltonian knows its qubits, which a Qiskit state must follow.
        phased: Whether its global phase counts, as it does beside another state.
    """
    state = _from_qiskit(state, wires, order, phased)
    if is_circuit(state):
        return recorded("The state", state, wires, _INSTEAD_OF_AN_OPERATOR)
    if isinstance(state, Mapping):
        return _superposition(state, wires, levels, phased)
    if isinstance(state, str):
        return _flips(_bits(state, wires, levels), wires)
    given = state.toarray() if scipy.sparse.issparse(state) else state
    vector = _numbers(given)
    if vector.size != max(vector.shape):
        raise ValueError(
            f"The state must be one-dimensional, but has shape {vector.shape}. A mixed state needs "
            "a quantum function with a noise channel. A CI matrix needs a MolecularHamiltonian, "
            "as in HadamardTest(MolecularHamiltonian.from_pyscf(mean_field), matrix)."
        )
    vector = vector.ravel()
    sizes = 2 ** len(wires), levels
    if vector.size not in sizes:
        # A state vector of 0 and 1 holds a single 1.
        if set(vector) <= {0, 1} and (vector.size == len(wires) or vector.sum() != 1):
            return _flips(_bits("".join("01"[int(b.real)] for b in vector), wires, levels), wires)
        raise ValueError(
            f"The state has the wrong size: {vector.size} entries, where the wires from "
            f"{wires[0]!r} to {wires[-1]!r} need {len(wires)} bits or {levels or sizes[0]} "
            "amplitudes."
        )
    norm = _checked_norm(vector)
    if is_traced(given):
        stacked = qml.math.stack(given) if isinstance(given, list | tuple) else given
        vector = qml.math.reshape(stacked, (-1,))
        norm = 1.0
    return [qml.StatePrep(vector / norm, wires=wires, pad_with=0.0 if levels else None)]


def state_wires(state: Any) -> Labels:
    """The wires that a state suggests, before anything else is known. Empty if it cannot tell."""
    if isinstance(state, Mapping):
        state = next(iter(state), "")
    if isinstance(state, str):
        return tuple(range(len(state)))
    if from_qiskit.is_qiskit(state):
        return tuple(range(getattr(state, "num_qubits", None) or 0))
    if is_circuit(state):
        ops = [] if _required(state) else preparation(state, ())
        return wire_order(wire for op in ops for wire in op.wires)
    values = _numbers(state.toarray() if scipy.sparse.issparse(state) else state).ravel()
    is_vector = values.size.bit_count() == 1 < values.size and abs(np.linalg.norm(values) - 1) < 0.1
    if is_vector and isinstance(state, list | tuple) and all(type(v) is int for v in state):
        # [0, 1] is two bits, or one qubit's amplitudes.
        return ()
    return tuple(range(values.size.bit_length() - 1 if is_vector else values.size))


def is_circuit(given: object) -> bool:
    """Whether it is an operator, a list of them, a tape or a quantum function."""
    if isinstance(given, list | tuple):
        return any(isinstance(op, Operator) for op in given)
    return isinstance(given, Operator | qml.tape.QuantumScript) or callable(given)


def recorded(name: str, given: Any, wires: Labels, remedy: str = "") -> list[Operator]:
    """The checked operations of a circuit. A function takes nothing, or ``wires``.

    Args:
        remedy: What to tell the user if one of them is not unitary.
    """
    if callable(given):
        given = _queued(name, given, wires)
    ops = [given] if isinstance(given, Operator) else list(given)
    for op in ops:
        if not isinstance(op, Operator) or isinstance(op, qml.ops.MidMeasure):
            raise ValueError(f"{name} must hold only gates, and not measure, but it holds {op}.")
        for value in op.data:
            if not scipy.sparse.issparse(value):
                _checks.finite_array(f"{name}'s parameters", plain(value), complex)
        if isinstance(op, qml.StatePrep) and not scipy.sparse.issparse(op.data[0]):
            _checked_norm(plain(op.data[0]))
        if op.batch_size is not None:
            raise ValueError(f"{name} must be one circuit, but {op.name} has batched parameters.")
        check_unitary(name, op, remedy)
    return ops


def _queued(name: str, function: Any, wires: Labels) -> list[Operator] | Operator:
    required = _required(function)
    if isinstance(function, qml.QNode) or required not in ([], ["wires"]):
        raise TypeError(
            f"{name} must be a plain quantum function that takes no arguments, or only wires. "
            "Fix any others with functools.partial."
        )
    if required and not wires:
        raise ValueError(f"{name} takes wires, so give the state as a bit string to count them.")
    with qml.queuing.AnnotatedQueue() as queue:
        try:
            returned = function(**dict.fromkeys(required, qml.wires.Wires(wires)))
        except (IndexError, ValueError) as error:
            if not required:
                raise
            raise ValueError(f"{name} failed on the wires {list(wires)}: {error}") from error
    return list(queue.queue) or (returned if is_circuit(returned) else [])


def _required(given: object) -> list[str]:
    return [
        p.name
        for p in (inspect.signature(given).parameters.values() if callable(given) else ())
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def _from_qiskit(state: Any, wires: Labels, order: QubitOrder, phased: bool) -> TensorLike:
    """A Qiskit state as a vector or a tape. Others pass."""
    if from_qiskit.is_statevector(state):
        if state.num_qubits:
            _check_qubits(state, wires)
        if order == "printed":
            return state.data
        vector = from_qiskit.state_vector(state)
        if order == "wires" and not np.allclose(vector, state.data):
            warn(
                "Qubit k of the Qiskit state is taken as wire k, which reverses its printed bits. "
                "To keep the amplitudes in their order, pass its data."
            )
        return vector
    if (circuit := from_qiskit.circuit_of(state)) is None:
        return state
    if not from_qiskit.is_qiskit(state):
        # A function from qml.from_qiskit names its wires, like any other quantum function.
        wires = tuple(range(circuit.num_qubits))
        order = "wires"
    _check_qubits(circuit, wires)
    ops = from_qiskit.gates(circuit, wires[::-1] if order == "printed" else wires, set())
    return qml.tape.QuantumScript([op for op in ops if op.wires or phased])


def _check_qubits(state: Any, wires: Labels) -> None:
    if state.num_qubits != len(wires):
        raise ValueError(
            f"The state has the wrong size: {state.num_qubits} qubits, where the problem has "
            f"{len(wires)} wires."
        )


def _superposition(
    state: Mapping, wires: Labels, levels: int | None, phased: bool
) -> list[Operator]:
    if is_traced(list(state.values())):
        raise ValueError(
            "To differentiate a state, give it as a vector or a circuit, and not as a mapping."
        )
    values = _checks.vector("The state's amplitudes", list(state.values()), complex)
    bits = np.array([_bits(key, wires, levels) for key in state])[values != 0].tolist()
    if not bits:
        raise ValueError("The state needs a bit string with an amplitude other than 0.")
    values = values[values != 0] / scipy.linalg.norm(values)
    n = len(wires)
    if len(bits) == 1 and not (phased and np.angle(values[0])):
        return _flips(bits[0], wires)
    # Each basis state takes about n gates, and a search through all the others to find them.
    if len(bits) * max(n, len(bits) // 16) <= 2**n or n > _MAX_DENSE_WIRES:
        return [SparseState(values, wires, tuple(bits))]
    vector = np.zeros(2**n, complex)
    vector[[int(row, 2) for row in bits]] = values
    return [qml.StatePrep(vector, wires=wires)]


def amplitudes(ops: Sequence[Operator], n_qubits: int) -> tuple[Array, Array]:
    """The indices and values of the non-zero amplitudes that operations on 0..n-1 prepare."""
    if (index := basis_index(ops, n_qubits)) is not None:
        return np.array([index]), np.ones(1, complex)
    if is_sparse(ops, n_qubits):
        (op,) = ops
        places = 1 << n_qubits - 1 - np.array(op.wires)
        indices = np.array([[*map(int, row)] for row in op.hyperparameters["bits"]]) @ places
        return np.sort(indices), op.data[0][indices.argsort()]
    if len(ops) == 1 and isinstance(ops[0], qml.StatePrep):
        vector = ops[0].state_vector(wire_order=range(n_qubits))
        vector = vector.toarray() if scipy.sparse.issparse(vector) else vector
    else:
        tape = qml.tape.QuantumScript(ops, [qml.state()])
        (vector,) = qml.execute([tape], qml.device("lightning.qubit", wires=n_qubits))
    vector = np.asarray(vector, complex).ravel()
    indices = np.flatnonzero(np.abs(vector) > 1e-15)
    return indices, vector[indices]


def is_sparse(ops: Sequence[Operator], n_qubits: int) -> bool:
    """Whether `amplitudes` needs no vector of all 2^n."""
    listed = len(ops) == 1 and isinstance(ops[0], SparseState)
    return listed or basis_index(ops, n_qubits) is not None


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


def _bits(bits: object, wires: Labels, levels: int | None) -> str:
    if not isinstance(bits, str) or set(bits) - {"0", "1"}:
        raise ValueError(f"A state's bit string must hold only 0 and 1, but got {bits!r}.")
    if len(bits) != len(wires):
        raise ValueError(
            f"The state has the wrong size: {len(bits)} bits, where the problem has {len(wires)} "
            f"wires, from {wires[0]!r} to {wires[-1]!r}."
        )
    if levels and int(bits, 2) >= levels:
        raise ValueError(f"The state lies outside the matrix's {levels} levels.")
    return bits


def _flips(bits: str, wires: Labels) -> list[Operator]:
    return [qml.X([wire]) for wire, bit in zip(wires, bits, strict=True) if bit == "1"]


def _numbers(state: TensorLike) -> Array:
    if isinstance(state, list | tuple | range) and not is_traced(state):
        return _checks.finite_array("The state", state, complex)
    if plain(state).ndim == 0:
        raise TypeError(f"The state must be {_FORMS}, but got {state!r}.")
    return _checks.finite_array("The state", plain(state), complex)


def _checked_norm(vector: Array) -> float:
    norm = float(np.linalg.norm(vector))
    if abs(norm - 1) > _NORM_TOLERANCE:
        raise ValueError(f"The state must be normalised, but its norm is {norm:.6g}.")
    return norm
