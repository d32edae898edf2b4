"""Checks a Hamiltonian in any accepted form, and holds it as a Pauli sum or a matrix."""

import numbers
import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.typing import TensorLike

from .. import _checks
from .._checks import Labels, Window
from ..errors import warn
from . import from_ffsim, from_qiskit
from .molecule import MolecularHamiltonian, pauli_sum, with_added
from .paulis import MAX_TERMS, PauliSum, decompose, from_letters, letters
from .tracing import autograd_is_tracing, is_traced, plain

#: How qubits are known: by PennyLane's wires, by Qiskit's numbers, or only by their place in a
#: printed label or a matrix's index.
QubitOrder = Literal["wires", "qiskit", "printed"]
#: The attribute that marks an operator as read from labels such as XXIZ.
FROM_LABELS = "_qmegs_from_labels"

MAX_WIRES = 1024
# Relative size of an anti-Hermitian part that rounding can explain.
_HERMITIAN = 1e-9
_HERMITIAN_SINGLE = 1e-6
# What rounding leaves of fermionic terms that cancel, as a share of the largest.
_CANCELLED = 1e-15
# An operator with no Pauli form is read through its matrix, which is dense at worst.
_MAX_MATRIX_WIRES = 12
# No unit of energy makes a real coefficient this small, and its fifth power would underflow.
_UNDERFLOW = 1e-60
_ENTRIES = (list, tuple, numbers.Number)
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
        molecule: The integrals and electron counts, if it was given so.
        has_spins: Whether it is known to have orbital p on wires 2p and 2p + 1.
        constant: The identity's coefficient, traced if it was given so.
        may_lack_factor: Whether qml.dot may have dropped a coefficient that autograd was tracing.
    """

    may_lack_factor = False

    def __init__(self, given: Any) -> None:
        self.constant: TensorLike = 0.0
        self._coefficients: list[TensorLike] = []
        self._offset = 0.0
        self._terms = dict[qml.pauli.PauliWord, float]()
        # A large molecule's terms are not made into PennyLane's.
        self._large: PauliSum | None = None
        self._matrix: scipy.sparse.csr_array | None = None
        self.levels: int | None = None
        self.has_spins = isinstance(given, MolecularHamiltonian) or from_ffsim.is_ffsim(given)
        self.order: QubitOrder = "qiskit" if from_qiskit.is_qiskit(given) else "wires"
        n_orbitals = getattr(given, "norb", 0)
        given = from_other_library(given)
        self.molecule = given if isinstance(given, MolecularHamiltonian) else None
        if isinstance(given, qml.pauli.PauliWord):
            given = qml.pauli.PauliSentence({given: 1.0})
        if self.molecule:
            self.wires: Labels = tuple(range(2 * len(given.one_body)))
            self._read_molecule(pauli_sum(given))
        elif isinstance(given, qml.FermiWord | qml.FermiSentence):
            words = [given] if isinstance(given, qml.FermiWord) else given
            self.wires = wire_order(orbital for word in words for _, orbital in word)
            self._read_sentence(_from_fermions(given))
        elif isinstance(given, qml.pauli.PauliSentence):
            self.wires = tuple(dict.fromkeys(w for word in given for w in word))
            self._read_sentence(given)
        elif isinstance(given, qml.operation.Operator):
            self.wires = tuple(given.wires)
            self.order = "printed" if hasattr(given, FROM_LABELS) else self.order
            if given.pauli_rep is not None:
                self._read_sentence(given.pauli_rep)
                self._warn_of_dropped_factors(given)
            else:
                self._read_matrix(_operator_matrix(given))
        else:
            self._read_matrix(given)
            self.order = "printed"
            assert self._matrix is not None
            self.wires = tuple(range(self._matrix.shape[0].bit_length() - 1))
        if self.has_spins:
            # ffsim's terms need not name both spins of every orbital.
            self.wires = tuple(range(2 * max(n_orbitals, (len(wire_order(self.wires)) + 1) // 2)))
        if not self.wires:
            raise ValueError("The Hamiltonian acts on no wires.")

    def _read_molecule(self, paulis: PauliSum) -> None:
        if paulis.large:
            self._large = paulis
            self.constant = self._offset = paulis.constant
        else:
            self._read_sentence(_sentence(paulis))

    def _read_sentence(self, sentence: qml.pauli.PauliSentence) -> None:
        if len(sentence) > MAX_TERMS:
            raise ValueError(
                f"The Hamiltonian has {len(sentence):,} terms, past the limit of {MAX_TERMS:,}."
            )
        if any(plain(c).dtype == object for c in sentence.values()):
            raise ValueError(_SWALLOWED)
        name = "The Hamiltonian's coefficients"
        values = _checks.vector(name, given_values := [*map(plain, sentence.values())], complex)
        if np.abs(values.imag).max(initial=0) > _allowed_skew(values, given_values):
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
                self._coefficients.append(given if is_traced(given) else float(value))

    def _warn_of_dropped_factors(self, op: qml.operation.Operator) -> None:
        bare = [term for term in op.operands if not term.data] if type(op) is qml.ops.Sum else []
        self.may_lack_factor = bool(bare) and autograd_is_tracing()
        if bare and is_traced([self.constant, self._coefficients]):
            warn(
                f"The term {bare[0]} has no coefficient, so no derivative. qml.dot drops a "
                "coefficient of exactly 1 even while it is differentiated: if that happened, "
                "use qml.Hamiltonian(c, ops). If the term is fixed, write it as 1.0 * term."
            )

    def _read_matrix(self, given: Any) -> None:
        matrix = square_matrix("The Hamiltonian", given)
        skew = abs(matrix - matrix.conj().T).max()
        if skew > _allowed_skew(matrix.data, [given]):
            raise ValueError(
                f"The Hamiltonian is not Hermitian: it differs from its adjoint by {skew:.3g}."
            )
        self.levels = matrix.shape[0]
        matrix = matrix * (abs(matrix) > _UNDERFLOW)
        # Padding levels sit inside the spectrum's range, and the state never reaches them.
        self._matrix = padded((matrix + matrix.conj().T) / 2, matrix.diagonal().real.mean())

    @property
    def traced_coefficients(self) -> list[TensorLike] | None:
        """The coefficients as given, in the order of `paulis`, if any of them is traced."""
        return self._coefficients if is_traced(self._coefficients) else None

    @property
    def n_terms(self) -> int:
        """The Pauli terms beside the constant, unless it was given as a matrix."""
        return self._large.n_terms if self._large else len(self._terms)

    @property
    def active(self) -> set[Hashable]:
        """The wires that it acts on."""
        if self._matrix is not None or self._large:
            return set(self.wires)
        return {wire for word in self._terms for wire in word} or {self.wires[0]}

    @property
    def window(self) -> Window:
        """Bounds on the spectrum: the triangle inequality, or Gershgorin's discs."""
        if self._matrix is not None:
            return gershgorin(self._matrix)
        norm = self._large.norm if self._large else sum(map(abs, self._terms.values()))
        return self._offset - norm, self._offset + norm

    @property
    def spread(self) -> float:
        """The standard deviation of all its eigenvalues."""
        if self._large:
            return self._large.spread
        if self._matrix is None:
            return float(np.linalg.norm([*self._terms.values()]))
        size = self._matrix.shape[0]
        centred = self._matrix - self._matrix.diagonal().mean() * scipy.sparse.eye_array(size)
        return float(np.linalg.norm(centred.data) / size**0.5)

    def plus(self, other: "Hamiltonian", factor: float, wires: Labels) -> object:
        """self + factor·other. Its terms come in one order, whatever the factor."""
        if self.molecule and other.molecule and self._large:
            return with_added(self.molecule, other.molecule, factor)
        if self._matrix is None and other._matrix is None:
            total = self.sentence
            for word, coefficient in other.sentence.items():
                total[word] += factor * coefficient
            return total
        first, second = (
            each.sentence.to_mat(wires, "csr") if (held := each.matrix(wires)) is None else held
            for each in (self, other)
        )
        return qml.SparseHamiltonian(scipy.sparse.csr_matrix(first + factor * second), wires)

    @property
    def sentence(self) -> qml.pauli.PauliSentence:
        """The terms as PennyLane's, unless it was given as a matrix."""
        if self._large:
            return _sentence(self._large)
        return qml.pauli.PauliSentence({qml.pauli.PauliWord({}): self._offset} | self._terms)

    def __str__(self) -> str:
        wires = wire_order(self.wires)
        size = f"{len(wires)} qubit{'s' * (len(wires) > 1)}"
        size += "" if wires[0] == 0 else f" in the order {list(wires)}"
        if self._matrix is not None:
            return f"{size}, {self.levels:,} rows"
        terms = f"{self.n_terms + bool(self._offset):,} terms"
        return f"{size}, {terms}, constant {self._offset:.10g}"

    def paulis(self, register: Sequence[Hashable]) -> PauliSum:
        """The Pauli sum on these wires."""
        if (matrix := self.matrix(register)) is not None:
            return decompose(matrix)
        if self._large:
            if tuple(register) != self.wires:
                raise ValueError("A large molecule's state must be on the molecule's own wires.")
            return self._large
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
    """An operator of OpenFermion, Qiskit or ffsim as PennyLane's or as a molecule. Others pass."""
    if from_ffsim.is_ffsim(given):
        found = from_ffsim.converted(given)
        return _sentence(found) if isinstance(found, PauliSum) else found
    if type(given).__module__.partition(".")[0] == "openfermion":
        import openfermion as of

        if isinstance(given, of.PolynomialTensor | of.DiagonalCoulombHamiltonian):
            given = of.get_fermion_operator(given)
        if not isinstance(given, of.QubitOperator | of.FermionOperator):
            raise TypeError(
                f"Map the {type(given).__name__} to a QubitOperator or a FermionOperator first."
            )
        return qml.from_openfermion(given)
    return from_qiskit.pauli_operator(given) if from_qiskit.is_qiskit(given) else given


def _sentence(paulis: PauliSum) -> qml.pauli.PauliSentence:
    words = (qml.pauli.PauliWord(letters(word, paulis.n_qubits)) for word in paulis.words)
    terms = dict(zip(words, paulis.coefficients, strict=True))
    return qml.pauli.PauliSentence({qml.pauli.PauliWord({}): paulis.constant} | terms)


def _from_fermions(given: qml.FermiWord | qml.FermiSentence) -> qml.pauli.PauliSentence:
    sentence = qml.jordan_wigner(given, ps=True)
    floor = _CANCELLED * max((abs(plain(c)) for word, c in sentence.items() if word), default=0)
    return qml.pauli.PauliSentence(
        {w: c for w, c in sentence.items() if is_traced(c) or not abs(plain(c)) < floor}
    )


def _allowed_skew(values: TensorLike, given: Sequence[TensorLike]) -> float:
    single = any(str(getattr(v, "dtype", "")).endswith(("float32", "complex64")) for v in given)
    return (_HERMITIAN_SINGLE if single else _HERMITIAN) * np.abs(values).max(initial=0)


def square_matrix(name: str, given: Any) -> scipy.sparse.csr_array:
    """A finite square matrix, dense or sparse, in sparse form."""
    if is_traced(given):
        matrix = f"{name} is differentiable only as a PennyLane operator, not a matrix."
        raise ValueError(_SWALLOWED if plain(given).dtype == object else matrix)
    if not scipy.sparse.issparse(given):
        entries = given if isinstance(given, list | tuple) else [given]
        if not all(hasattr(e, "__array__") or isinstance(e, _ENTRIES) for e in entries) or any(
            from_qiskit.is_qiskit(entry) for entry in entries
        ):
            raise TypeError(
                f"{name} must be an operator or a matrix, but got {type(given).__name__}. "
                + _advice(given)
            )
        given = _checks.finite_array(name, given if entries is given else plain(given), complex)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] < 2:
        raise ValueError(f"{name} must be a square matrix, but has shape {given.shape}.")
    if given.shape[0] > 2**26:
        raise ValueError(f"{name} has {given.shape[0]:,} rows, past the limit of 2^26.")
    matrix = scipy.sparse.csr_array(given, dtype=complex)
    _checks.finite_array(name, matrix.data, complex)
    return matrix


def _advice(given: object) -> str:
    if isinstance(given, list | tuple):
        if len(given) == 2 and isinstance(given[1], int | np.integer):
            return "Unpack the pair, as in: hamiltonian, n_qubits = molecular_hamiltonian(...)."
        return "Add the terms up, as qml.dot(coefficients, operators) does."
    if isinstance(given, str | os.PathLike):
        return "For a file, pass read_hamiltonian(path)."
    if hasattr(given, "mo_coeff") or type(given).__module__.startswith("pyscf"):
        return "For PySCF, pass MolecularHamiltonian.from_pyscf(mean_field)."
    if isinstance(given, qml.qchem.Molecule):
        return "Pass qml.qchem.molecular_hamiltonian(molecule)[0]."
    return "Pass an operator of PennyLane, Qiskit or OpenFermion, or an array."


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
