"""Checks a probe O in any accepted form, and applies it to a state. It need not be Hermitian."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.operation import Operator

from .. import _checks
from .._checks import Array, Labels
from ..errors import warn
from . import from_qiskit
from .hamiltonian import (
    FROM_LABELS,
    Hamiltonian,
    from_other_library,
    padded,
    square_matrix,
    wire_order,
)
from .molecule import MolecularHamiltonian
from .one_electron import as_fermions
from .paulis import from_letters, signs
from .states import recorded
from .tracing import autograd_is_tracing, is_traced, plain
from .unitarity import SINGLE_PRECISION, check_unitary, unitarity_error

# Below this share of the probe's size, an amplitude is what rounding leaves of a cancellation.
_CANCELLED = 1e-12
# A dense matrix of the probe is made on at most this many wires.
_MAX_MATRIX_WIRES = 10
# Beyond this many wires, a basis state's index needs Python's integers.
_MAX_INT64_WIRES = 62
_TRACED = (
    "A probe cannot be differentiated, unless it is a gate such as qml.RX(angle, 0). Give it plain "
    "numbers."
)


class Amplitudes(NamedTuple):
    """A vector by its entries other than 0. The first wire is the highest bit of an index."""

    indices: Array
    values: Array


class Unitary(NamedTuple):
    """A probe that is a multiple of some gates, with the O†O that the multiple gives."""

    gates: list[Operator]
    norm: float


class Probe:
    """A checked probe, held as a sum of Pauli strings, a matrix on some wires, or gates.

    Args:
        wires: The wires of the state.
        hamiltonian: It tells what a matrix means, and the order of the qubits.
    """

    def __init__(self, given: Any, wires: Labels, hamiltonian: Hamiltonian) -> None:
        self._wires = wires
        self._terms: dict[qml.pauli.PauliWord, complex] = {}
        self._matrix: scipy.sparse.csr_array | None = None
        self._own_wires = wires
        self._gates: list[Operator] | None = None
        self._least_size = 0.0
        given = from_other_library(lined_up("The probe", given, hamiltonian))
        if isinstance(given, MolecularHamiltonian):
            self._read_molecular(given)
        elif isinstance(given, qml.FermiWord | qml.FermiSentence):
            self._read_sentence(qml.jordan_wigner(given, ps=True))
        elif isinstance(given, qml.pauli.PauliWord):
            self._read_sentence(qml.pauli.PauliSentence({given: 1.0}))
        elif isinstance(given, qml.pauli.PauliSentence):
            self._read_sentence(given)
        elif isinstance(given, Operator):
            self._read_operator(given)
        else:
            self._read_array(given, hamiltonian)
        if foreign := [wire for wire in self._own_wires if wire not in wires]:
            raise ValueError(
                f"The probe acts on the wires {foreign}, which the source does not have."
            )

    @property
    def is_gates(self) -> bool:
        """Whether it is known only as gates, which are run and not multiplied out."""
        return self._gates is not None and self._matrix is None

    def unitary(self) -> Unitary | None:
        """Its gates, if it is a multiple of a unitary operator and they can be found."""
        if self._gates is not None:
            return Unitary(self._gates, 1.0)
        if len(self._terms) == 1:
            ((word, coefficient),) = self._terms.items()
            gates = [getattr(qml, letter)([wire]) for wire, letter in word.items()]
            return Unitary(gates, abs(coefficient) ** 2)
        if len(self._own_wires) > _MAX_MATRIX_WIRES:
            return None
        if self._matrix is None:
            matrix = qml.pauli.PauliSentence(self._terms).to_mat(self._own_wires)
        else:
            matrix = self._matrix.toarray()
        norm = float(np.linalg.norm(matrix) ** 2 / len(matrix))
        if not norm or unitarity_error(matrix / norm**0.5) > SINGLE_PRECISION:
            return None
        return Unitary([qml.QubitUnitary(matrix / norm**0.5, self._own_wires)], norm)

    def applied(self, state: Amplitudes) -> Amplitudes:
        """O\\|ψ⟩, which is not normalised. Work and memory grow only with the entries."""
        wide = len(self._wires) > _MAX_INT64_WIRES
        state = state._replace(indices=state.indices.astype(object if wide else np.int64))
        if self._matrix is None:
            size = sum(map(abs, self._terms.values()))
            result = Amplitudes(state.indices[:0], np.empty(0, complex))
            for part in self._by_flips(state):
                result = _added(result, part)
        else:
            size = abs(self._matrix).max()
            result = self._by_matrix(self._matrix, state)
        kept = np.abs(result.values) > _CANCELLED * max(size, self._least_size)
        return Amplitudes(result.indices[kept], result.values[kept])

    def _by_flips(self, state: Amplitudes) -> Iterator[Amplitudes]:
        """The parts of O\\|ψ⟩, one for each set of qubits that some strings flip."""
        place = {wire: q for q, wire in enumerate(self._wires)}
        groups = defaultdict(list)
        for word, coefficient in self._terms.items():
            factors = ((place[wire], letter) for wire, letter in word.items())
            x, z = from_letters(factors, len(place))
            groups[x].append((z, coefficient))
        for x, terms in groups.items():
            targets = state.indices ^ x
            factor = sum(coefficient * signs((x, z), targets) for z, coefficient in terms)
            values = np.asarray(factor * state.values, complex)
            yield Amplitudes(targets[values != 0], values[values != 0])

    def _by_matrix(self, matrix: scipy.sparse.csr_array, state: Amplitudes) -> Amplitudes:
        """The product with the state, laid out with a column for each value of the other wires."""
        shifts = [len(self._wires) - 1 - self._wires.index(w) for w in self._own_wires[::-1]]
        own = sum((state.indices >> shift & 1) << k for k, shift in enumerate(shifts))
        mask = sum(1 << shift for shift in shifts)
        others, columns = np.unique(state.indices & ~mask, return_inverse=True)
        places = np.asarray(own, np.int64), columns
        laid_out = scipy.sparse.csr_array((state.values, places), (matrix.shape[0], others.size))
        product = (matrix @ laid_out).tocoo()
        rows = product.row.astype(others.dtype)
        spread = sum((rows >> k & 1) << shift for k, shift in enumerate(shifts))
        return Amplitudes(others[product.col] | spread, product.data)

    def _read_molecular(self, given: MolecularHamiltonian) -> None:
        if 2 * len(given.one_body) != len(self._wires):
            raise ValueError(
                f"The probe has the wrong size: its {len(given.one_body)} orbitals need "
                f"{2 * len(given.one_body)} wires, and the source has {len(self._wires)}."
            )
        # A dipole that symmetry forbids is rounding throughout, which only its unit can show.
        self._least_size = 1.0
        self._read_sentence(Hamiltonian(given).sentence)

    def _read_operator(self, op: Operator) -> None:
        self._own_wires = tuple(op.wires)
        traced = is_traced(op.data)
        if op.pauli_rep is not None and not traced:
            self._read_sentence(op.pauli_rep)
            _warn_of_dropped_factors(op)
        elif (gates := _gates_in(op)) is not None:
            self._gates = recorded("The probe", gates, self._wires)
            if not traced and op.has_matrix and 0 < len(op.wires) <= _MAX_MATRIX_WIRES:
                self._matrix = square_matrix("The probe", op.matrix())
        elif traced:
            raise ValueError(_TRACED)
        elif isinstance(op, qml.SparseHamiltonian):
            self._matrix = square_matrix("The probe", op.sparse_matrix())
        elif op.has_matrix and len(op.wires) <= _MAX_MATRIX_WIRES:
            self._matrix = square_matrix("The probe", op.matrix())
        else:
            raise ValueError(
                f"The probe {op.name} is not a sum of Pauli strings, nor gates, nor a matrix on at "
                f"most {_MAX_MATRIX_WIRES} wires."
            )

    def _read_sentence(self, sentence: qml.pauli.PauliSentence) -> None:
        given = list(sentence.values())
        if is_traced(given) or any(plain(each).dtype == object for each in given):
            raise ValueError(_TRACED)
        values = _checks.vector("The probe's coefficients", [*map(plain, given)], complex)
        self._terms = {word: value for word, value in zip(sentence, values, strict=True) if value}
        if not self._terms:
            raise ValueError("The probe annihilates the state, since it is 0.")
        self._own_wires = tuple(dict.fromkeys(wire for word in self._terms for wire in word))

    def _read_array(self, given: Any, hamiltonian: Hamiltonian) -> None:
        if is_traced(given):
            raise ValueError(_TRACED)
        if hamiltonian.molecule and isinstance(given, np.ndarray | list | tuple):
            if any(isinstance(each, MolecularHamiltonian) for each in given):
                raise TypeError("The probe must be one operator, such as molecule.dipole[2].")
            if (fermions := as_fermions(given, hamiltonian.molecule)) is not None:
                self._read_sentence(qml.jordan_wigner(fermions, ps=True))
                return
        matrix = square_matrix("The probe", given)
        n_states = 2 ** len(self._wires)
        if matrix.shape[0] not in (n_states, hamiltonian.levels):
            raise ValueError(
                f"The probe has the wrong size: {matrix.shape[0]:,} rows, where the source has "
                f"{hamiltonian.levels or n_states:,} basis states. {_orbitals_advice(hamiltonian)}"
            )
        self._matrix = padded(matrix, 0.0)


def _orbitals_advice(hamiltonian: Hamiltonian) -> str:
    if not hamiltonian.molecule:
        return "Only a MolecularHamiltonian takes a matrix over its orbitals."
    n = len(hamiltonian.molecule.one_body)
    return (
        f"A matrix over the molecule's orbitals is {n} × {n}, and acts on both spins alike. For "
        "one over spin orbitals, pass the sum of matrix[p, q] * qml.FermiC(p) * qml.FermiA(q), "
        "where orbital k has the indices 2k and 2k + 1."
    )


def lined_up(name: str, given: Any, hamiltonian: Hamiltonian) -> Any:
    """A Qiskit operator on the wires that a Qiskit state would take. Others pass.

    There is a warning wherever the qubits could be meant in another order.
    """
    wires = wire_order(hamiltonian.wires)
    if from_qiskit.is_qiskit(given):
        return _from_qiskit(name, given, hamiltonian, wires)
    if hamiltonian.order == "qiskit" and _has_unstated_order(name, given, len(wires)):
        warn(
            f"{name} does not number its qubits, and H is Qiskit's. Its leftmost qubit is taken as "
            "qubit 0, which is the reverse of Qiskit's labels and of to_matrix(). Give it as a "
            "SparsePauliOp, or as Qiskit's Operator(matrix). If qubit 0 is indeed leftmost, pass "
            "Operator(matrix).reverse_qargs()."
        )
    return given


def _from_qiskit(name: str, given: Any, hamiltonian: Hamiltonian, wires: Labels) -> Operator:
    op = from_qiskit.pauli_operator(given)
    n_qubits = len(op.wires)
    if hamiltonian.order == "printed":
        if n_qubits != len(wires):
            raise ValueError(
                f"{name} has the wrong size: {n_qubits} qubits, where H has {len(wires)}. H does "
                "not number its qubits, so a Qiskit operator must cover them all."
            )
        return qml.map_wires(op, dict(enumerate(wires[::-1])))
    is_matrix_on_wires = hamiltonian.order == "wires" and from_qiskit.is_matrix(given)
    if hamiltonian.has_spins:
        warn(
            f"{name} is Qiskit's, and its qubit k is taken as wire k. Here orbital p is on wires "
            "2p and 2p + 1, where Qiskit and ffsim put all the up spins first. To leave no doubt, "
            "give it as a fermionic operator or as one of PennyLane's."
        )
    elif is_matrix_on_wires and _has_unstated_order(name, given.data, n_qubits):
        warn(
            f"{name} is Qiskit's, and its qubit k is taken as wire k, which reverses the qubits "
            "of its matrix. To keep them in their order, pass its data."
        )
    places = dict(enumerate(wires))
    is_placed = all(k == wire for k, wire in places.items())
    return op if is_placed or n_qubits != len(wires) else qml.map_wires(op, places)


def _has_unstated_order(name: str, given: Any, n_qubits: int) -> bool:
    """Whether it is a matrix or a file's labels, which reversing the qubits would change."""
    if hasattr(given, FROM_LABELS):
        mirror = dict(enumerate(reversed(range(n_qubits))))
        return bool(given.pauli_rep.map_wires(mirror) != given.pauli_rep)
    is_array = hasattr(given, "shape") or isinstance(given, list | tuple)
    if not is_array or isinstance(given, Operator):
        return False
    matrix = square_matrix(name, given)
    if matrix.shape[0] != 2**n_qubits:
        return False
    mirrored = np.arange(2**n_qubits).reshape((2,) * n_qubits).T.ravel()
    change = abs(matrix[mirrored][:, mirrored] - matrix).max()
    return bool(change > _CANCELLED * abs(matrix).max())


def _gates_in(op: Operator) -> list[Operator] | None:
    """The operator as gates in the order applied, if it is a gate or a product of them."""
    if isinstance(op, qml.ops.Prod):
        factors = [_gates_in(factor) for factor in op.operands[::-1]]
        return None if None in factors else [gate for each in factors for gate in each or ()]
    # A sum or a multiple may be unitary at some parameters only, and has no gates of its own.
    no_gates = (qml.ops.Sum, qml.ops.SProd, qml.Hermitian, qml.SparseHamiltonian, qml.Projector)
    if isinstance(op, (*no_gates, qml.operation.StatePrepBase, qml.operation.Channel)):
        return None
    try:
        check_unitary("The probe", op)
    except ValueError:
        return None
    return [op]


def _warn_of_dropped_factors(op: Operator) -> None:
    if type(op) is qml.ops.Sum and not op.data and autograd_is_tracing():
        warn(
            "The probe is taken as fixed. If its coefficients are being differentiated, qml.dot "
            "has dropped them for being exactly 1, and their gradient will wrongly be 0."
        )


def _added(first: Amplitudes, second: Amplitudes) -> Amplitudes:
    indices, places = np.unique(np.append(first.indices, second.indices), return_inverse=True)
    values = np.zeros(indices.size, complex)
    np.add.at(values, places, np.append(first.values, second.values))
    return Amplitudes(indices, values)
