"""Checks a black-box unitary in any accepted form, and holds it as operations."""

from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .._checks import Labels
from ..errors import warn
from .hamiltonian import padded, square_matrix
from .states import is_noisy, recorded
from .tracing import plain

# The most wires of one operation that is handled as a dense matrix.
_MAX_MATRIX_WIRES = 12
UNITARY = 1e-8


def read_unitary(given: object, wires: Labels) -> tuple[list[Operator], int | None]:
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
        if error > UNITARY:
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


def has_small_matrix(op: Operator) -> bool:
    small = len(op.wires) <= (4 if op.has_decomposition else _MAX_MATRIX_WIRES)
    exact = isinstance(op, qml.QubitUnitary | qml.ops.Exp) and len(op.wires) <= _MAX_MATRIX_WIRES
    return isinstance(op, qml.GlobalPhase) or (op.has_matrix and (small or exact))


def decomposed(ops: Sequence[Operator], keep: Callable[[Operator], bool]) -> list[Operator]:
    """The operations, decomposed until ``keep`` accepts each."""
    result = []
    for op in ops:
        if keep(op):
            result.append(op)
        elif op.has_decomposition:
            result += decomposed(op.decomposition(), keep)
        else:
            raise ValueError(f"{op.name} has no decomposition into gates that the device can run.")
    return result
