"""Refuses an operator that is not unitary. A simulator would apply it, and give a wrong signal."""

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.operation import Channel, Operation, Operator, StatePrepBase

from .._checks import Array
from .tracing import is_traced, plain, plain_operator

#: The error in U†U that single precision can explain.
SINGLE_PRECISION = 1e-6
# The matrix of a sum or an exponential is formed on up to this many wires.
_MAX_MATRIX_WIRES = 10
# Squaring a sum of more Pauli words than this would take seconds.
_MAX_WORDS = 300
_EVOLUTIONS = (qml.TrotterProduct, qml.ApproxTimeEvolution, qml.CommutingEvolution)


def unitarity_error(matrix: Array) -> float:
    """The largest entry of U†U - I, for a dense or a sparse matrix."""
    size = matrix.shape[0]
    identity = scipy.sparse.identity(size) if scipy.sparse.issparse(matrix) else np.eye(size)
    return float(abs(matrix.conj().T @ matrix - identity).max())


def check_unitary(name: str, op: Operator, remedy: str = "") -> None:
    """Refuse an operator, or any part of it, that is not unitary.

    Noise channels and state preparations pass, and are for the caller to judge.

    Args:
        name: What the operator belongs to, for the message.
        remedy: The message's last sentence.
    """
    if isinstance(op, Channel | StatePrepBase | qml.QubitDensityMatrix):
        return
    # PennyLane's differentiable matrix of an evolution can be wrong, so it counts only if used.
    op = op if is_traced(op.data) else plain_operator(op)
    error = _error(op)
    if error is None:
        for part in _parts(op):
            check_unitary(name, part, remedy)
    elif error > SINGLE_PRECISION:
        cause = f"{name} is not unitary: for its {op.name}, U†U - I reaches {error:.3g}."
        raise ValueError(f"{cause} {remedy}".strip())


def _error(op: Operator) -> float | None:
    """How far an operator is from unitary, or None if its parts must tell."""
    if isinstance(op, qml.QubitUnitary | qml.BasisRotation):
        given = op.data[0]
        small = scipy.sparse.issparse(given) or len(given) <= 2**_MAX_MATRIX_WIRES
        matrix = given if scipy.sparse.issparse(given) else plain(given)
        return unitarity_error(matrix) if small else _column_error(matrix)
    if isinstance(op, qml.DiagonalQubitUnitary):
        return float(np.abs(np.abs(plain(op.data[0])) ** 2 - 1).max())
    if isinstance(op, qml.Projector):
        return 1.0
    if _is_named_gate(op):
        return _angle_error(op)
    if op.has_matrix and len(op.wires) <= _MAX_MATRIX_WIRES:
        return unitarity_error(plain(op.matrix()))
    if isinstance(op, qml.ops.Exp) and op.base.pauli_rep is not None:
        terms = op.base.pauli_rep.values()
        real_part = max((abs((plain(op.coeff) * plain(each)).real) for each in terms), default=0.0)
        return _growth(2 * real_part)
    if isinstance(op, qml.ops.Sum | qml.ops.SProd) and op.pauli_rep is not None:
        return _pauli_error(op.pauli_rep)
    return None


def _is_named_gate(op: Operator) -> bool:
    """Whether it is a gate or template of PennyLane's or ours, which real angles make unitary."""
    built = isinstance(op, qml.ops.SymbolicOp | qml.ops.CompositeOp | qml.Select)
    is_known = type(op).__module__.startswith(("pennylane.", "qmegs_pl."))
    return is_known and isinstance(op, Operation) and not built


def _angle_error(op: Operator) -> float:
    """What a complex angle or time does. Other templates may well take complex coefficients."""
    if not (type(op).__module__.startswith("pennylane.ops.") or isinstance(op, _EVOLUTIONS)):
        return 0.0
    angles = [plain(value) for value in op.data if qml.math.ndim(value) == 0]
    return _growth(max((abs(angle.imag) for angle in angles), default=0.0))


def _growth(exponent: Array | float) -> float:
    """exp(x) - 1, short of overflow."""
    return float(np.expm1(np.minimum(exponent, 100.0)))


def _column_error(matrix: Array) -> float:
    """The largest entry of (U†U - I)·v for a random v, which needs no product of matrices."""
    vector = np.random.default_rng(0).choice([-1.0, 1.0], len(matrix))
    # Rounding adds up over a row's entries as a random walk does.
    excess = np.abs((matrix @ vector).conj() @ matrix - vector).max()
    return float(excess if excess > SINGLE_PRECISION * np.sqrt(len(matrix)) else 0.0)


def _pauli_error(sentence: qml.pauli.PauliSentence) -> float:
    """The largest coefficient of U†U - I. Of a long sum, only the identity's is worked out."""
    terms = {word: complex(plain(value)) for word, value in sentence.items()}
    if len(terms) > _MAX_WORDS:
        return abs(sum(abs(value) ** 2 for value in terms.values()) - 1)
    adjoint = qml.pauli.PauliSentence({word: value.conjugate() for word, value in terms.items()})
    excess = adjoint @ qml.pauli.PauliSentence(terms) - 1.0
    return max(map(abs, excess.values()), default=0.0)


def _parts(op: Operator) -> list[Operator]:
    if isinstance(op, qml.ops.Controlled | qml.ops.Adjoint | qml.ops.Pow):
        return [op.base]
    if isinstance(op, qml.Select):
        return list(op.ops)
    if not op.has_decomposition:
        return []
    with qml.QueuingManager.stop_recording():
        return list(op.decomposition())
