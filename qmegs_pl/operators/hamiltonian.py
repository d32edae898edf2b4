"""Checks a Hamiltonian in any accepted form, and holds it as a Pauli sum or a matrix."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.typing import TensorLike

from .. import _checks, _optional
from .._checks import Labels, Window
from ..errors import warn
from .paulis import MAX_TERMS, PauliSum, decompose, from_letters
from .tracing import is_traced, plain

MAX_WIRES = 1024
# Relative size of an anti-Hermitian part that rounding can explain.
_HERMITIAN = 1e-9
# An operator with no Pauli form is read through its matrix, which is dense at worst.
_MAX_MATRIX_WIRES = 12
# No unit of energy makes a real coefficient this small, and its fifth power would underflow.
_UNDERFLOW = 1e-60
_SWALLOWED = (
    "Under autograd, c * op makes an array and not an operator. "
    "Write op * c, or qml.Hamiltonian(c, ops)."
)


def wire_order(labels: Iterable[Hashable]) -> Labels:
    """0..n-1 for integer labels, idle wires included. Other labels keep their order."""
    given = tuple(dict.fromkeys(labels))
    integers = [int(w) for w in given if isinstance(w, int | np.integer) and w >= 0]
    size = max(integers, default=-1) + 1 if len(integers) == len(given) else len(given)
    if size > MAX_WIRES:
        raise ValueError(f"The problem spans {size:,} wires, past the limit of {MAX_WIRES:,}.")
    return tuple(range(size)) if len(integers) == len(given) else given


class Hamiltonian:
    """A checked Hamiltonian.

    Attributes:
        wires: The wires that it names. A matrix is on 0..n-1.
        levels: The size of a matrix before it was padded to a power of two.
        constant: The identity's coefficient, traced if it was given so.
        coefficients: The others likewise, in the order of `paulis`.
    """

    def __init__(self, given: Any) -> None:
        self.constant: TensorLike = 0.0
        self.coefficients: list[TensorLike] = []
        self._offset, self._terms = 0.0, dict[qml.pauli.PauliWord, float]()
        self._matrix: scipy.sparse.csr_array | None = None
        self.levels: int | None = None
        given = from_other_library(given)
        if isinstance(given, qml.pauli.PauliWord):
            given = qml.pauli.PauliSentence({given: 1.0})
        if isinstance(given, qml.pauli.PauliSentence):
            self.wires: Labels = tuple(dict.fromkeys(w for word in given for w in word))
            self._read_sentence(given)
        elif isinstance(given, qml.operation.Operator):
            self.wires = tuple(given.wires)
            if given.pauli_rep is not None:
                self._read_sentence(given.pauli_rep)
                self._warn_of_dropped_factors(given)
            else:
                self._read_matrix(_operator_matrix(given))
        else:
            self._read_matrix(given)
            assert self._matrix is not None
            self.wires = tuple(range(self._matrix.shape[0].bit_length() - 1))
        if not self.wires:
            raise ValueError("The Hamiltonian acts on no wires.")

    def _read_sentence(self, sentence: qml.pauli.PauliSentence) -> None:
        if len(sentence) > MAX_TERMS:
            raise ValueError(
                f"The Hamiltonian has {len(sentence):,} terms, past the limit of {MAX_TERMS:,}."
            )
        if any(plain(c).dtype == object for c in sentence.values()):
            raise ValueError(_SWALLOWED)
        name = "The Hamiltonian's coefficients"
        values = _checks.vector(name, [plain(c) for c in sentence.values()], complex)
        if np.abs(values.imag).max(initial=0) > _HERMITIAN * np.abs(values).max(initial=0):
            j = int(np.abs(values.imag).argmax())
            raise ValueError(
                f"The Hamiltonian is not Hermitian: the term {list(sentence)[j]} has the "
                f"coefficient {values[j]}, which must be real."
            )
        for (word, given), value in zip(sentence.items(), values.real, strict=True):
            if is_traced(given) and np.iscomplexobj(plain(given)):
                given = qml.math.real(given)
            if not word:
                self.constant = given if is_traced(given) else float(value)
                self._offset = float(value)
            elif abs(value) > _UNDERFLOW or is_traced(given):
                self._terms[word] = float(value)
                self.coefficients.append(given if is_traced(given) else float(value))

    def _warn_of_dropped_factors(self, op: qml.operation.Operator) -> None:
        if type(op) is qml.ops.Sum and is_traced([self.constant, self.coefficients]):
            bare = [term for term in op.operands if not term.data]
            if bare:
                warn(
                    f"The term {bare[0]} has no coefficient, so no derivative. qml.dot drops a "
                    "coefficient of exactly 1 even while it is differentiated: if that happened, "
                    "use qml.Hamiltonian(c, ops). If the term is fixed, write it as 1.0 * term."
                )

    def _read_matrix(self, given: Any) -> None:
        matrix = square_matrix("The Hamiltonian", given)
        skew = abs(matrix - matrix.conj().T).max()
        if skew > _HERMITIAN * abs(matrix).max():
            raise ValueError(
                f"The Hamiltonian is not Hermitian: it differs from its adjoint by {skew:.3g}."
            )
        self.levels = matrix.shape[0]
        matrix = matrix * (abs(matrix) > _UNDERFLOW)
        # Padding levels sit inside the spectrum's range, and the state never reaches them.
        self._matrix = padded((matrix + matrix.conj().T) / 2, matrix.diagonal().real.mean())

    @property
    def active(self) -> set[Hashable]:
        """The wires that it acts on."""
        if self._matrix is not None:
            return set(self.wires)
        return {wire for word in self._terms for wire in word} or {self.wires[0]}

    @property
    def window(self) -> Window:
        """Bounds on the spectrum: the triangle inequality, or Gershgorin's discs."""
        if self._matrix is not None:
            return gershgorin(self._matrix)
        norm = sum(map(abs, self._terms.values()))
        return self._offset - norm, self._offset + norm

    def paulis(self, register: Sequence[Hashable]) -> PauliSum:
        """The Pauli sum on these wires."""
        if (matrix := self.matrix(register)) is not None:
            return decompose(matrix)
        place = {wire: q for q, wire in enumerate(register)}
        words = tuple(
            from_letters(((place[wire], letter) for wire, letter in word.items()), len(register))
            for word in self._terms
        )
        return PauliSum(len(register), words, np.array(list(self._terms.values())), self._offset)

    def matrix(self, register: Sequence[Hashable]) -> scipy.sparse.csr_array | None:
        """The matrix on these wires, if the Hamiltonian was given as one."""
        if self._matrix is None or tuple(register) == self.wires:
            return self._matrix
        matrix = scipy.sparse.csr_matrix(self._matrix)
        return scipy.sparse.csr_array(qml.math.expand_matrix(matrix, self.wires, register))


def from_other_library(given: Any) -> Any:
    """An OpenFermion or Qiskit operator as PennyLane's, with qubit k on wire k. Others pass."""
    library = type(given).__module__.partition(".")[0]
    if library == "openfermion":
        if type(given).__name__ != "QubitOperator":
            raise TypeError(f"Map the {type(given).__name__} to a QubitOperator first.")
        return qml.from_openfermion(given)
    if library == "qiskit":
        _optional.require("pennylane_qiskit", "A Qiskit operator")
        from qiskit.quantum_info import Operator, SparsePauliOp

        paulis = (SparsePauliOp.from_operator if isinstance(given, Operator) else SparsePauliOp)(
            given
        )
        return 0.0 * qml.I(range(paulis.num_qubits)) + qml.from_qiskit_op(paulis)
    return given


def square_matrix(name: str, given: Any) -> scipy.sparse.csr_array:
    """A finite square matrix, dense or sparse, in sparse form."""
    if is_traced(given):
        matrix = f"{name} is differentiable only as a PennyLane operator, not a matrix."
        raise ValueError(_SWALLOWED if plain(given).dtype == object else matrix)
    if not scipy.sparse.issparse(given):
        if isinstance(given, str | bytes | dict) or given is None or callable(given):
            raise TypeError(
                f"{name} must be a PennyLane operator or a matrix, but got {type(given).__name__}."
            )
        given = _checks.finite_array(name, plain(given), complex)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] < 2:
        raise ValueError(f"{name} must be a square matrix, but has shape {given.shape}.")
    if given.shape[0] > 2**26:
        raise ValueError(f"{name} has {given.shape[0]:,} rows, past the limit of 2^26.")
    matrix = scipy.sparse.csr_array(given, dtype=complex)
    _checks.finite_array(name, matrix.data, complex)
    return matrix


def padded(matrix: scipy.sparse.csr_array, filler: float) -> scipy.sparse.csr_array:
    """The matrix, with ``filler`` on its diagonal up to the next power of two."""
    missing = 2 ** (matrix.shape[0] - 1).bit_length() - matrix.shape[0]
    if missing:
        matrix = scipy.sparse.block_diag([matrix, filler * scipy.sparse.eye_array(missing)])
    return scipy.sparse.csr_array(matrix)


def gershgorin(matrix: scipy.sparse.csr_array) -> Window:
    """Bounds on a Hermitian matrix's eigenvalues."""
    centres = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - np.abs(centres)
    return float((centres - radii).min()), float((centres + radii).max())


def _operator_matrix(op: qml.operation.Operator) -> TensorLike:
    if is_traced(op.data):
        raise ValueError("A Hamiltonian is differentiable only as a sum of Pauli strings.")
    if isinstance(op, qml.SparseHamiltonian):
        return op.sparse_matrix()
    if len(op.wires) > _MAX_MATRIX_WIRES:
        raise ValueError(
            f"The Hamiltonian is not a sum of Pauli strings, and its {len(op.wires)} wires are "
            f"past the limit of {_MAX_MATRIX_WIRES} for reading it as a matrix."
        )
    return qml.matrix(op)
