"""Checks a black-box unitary in any accepted form, and holds it as operations."""

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
import pennylane as qml
import scipy.linalg
from pennylane.operation import Operator

from .._checks import Labels
from ..errors import warn
from . import from_qiskit
from .hamiltonian import QubitOrder, padded, square_matrix
from .states import is_circuit, is_noisy, recorded
from .tracing import map_data, plain
from .unitarity import SINGLE_PRECISION, unitarity_error

# The most wires of one operation that is handled as a dense matrix.
_MAX_MATRIX_WIRES = 12
# An operation that has a decomposition is taken as a matrix only up to this many wires.
_MAX_WHOLE_WIRES = 4
#: How far the overlap of two unitaries on one state may fall below 1, if they count as equal.
UNITARY = 1e-8
# A matrix that is unitary in double precision is off by no more than this.
_ROUNDING = 1e-13


class BlackBox:
    """A checked unitary.

    Args:
        wires: What to give a quantum function that takes ``wires``.

    Attributes:
        ops: Its operations as given, with any traced parameters.
        levels: The size of a matrix before it was padded to a power of two.
        idle: The qubits of a Qiskit circuit, which a state may count even if no gate is on them.
    """

    def __init__(self, given: object, wires: Labels) -> None:
        self.levels: int | None = None
        self.order: QubitOrder = "wires"
        self.idle = range(0)
        if (circuit := from_qiskit.circuit_of(given)) is not None:
            self.order = "qiskit"
            self.idle = range(circuit.num_qubits)
            given = from_qiskit.gates(circuit, self.idle)
        elif not is_circuit(given):
            self.order = "printed"
            given, self.levels = _matrix_gate(given)
        self.ops = ops = recorded("The black box", given, wires)
        if is_noisy(ops) or any(isinstance(op, qml.operation.StatePrepBase) for op in ops):
            raise ValueError(
                "The black box is not unitary: it holds a channel or a state preparation. Give a "
                "preparation as the state, and put noise on the device with qml.add_noise."
            )
        if not any(op.wires for op in ops):
            raise ValueError("The black box acts on no wires. Give it at least one gate.")
        for message in dict.fromkeys(each for op in ops for each in _phase_warnings(op)):
            warn(message)
        if any(circuit.global_phase for circuit in from_qiskit.circuits_inside(given)):
            warn(
                "qml.from_qiskit drops a circuit's global phase, so the phases of this black box "
                "may leave it out. Pass the QuantumCircuit itself to keep it."
            )


def elementary(ops: Sequence[Operator]) -> list[Operator]:
    """Operations that each have a matrix, and name no work wire that none of them acts on."""
    gates = decomposed(ops, has_small_matrix)
    used = {wire for op in (*ops, *gates) for wire in op.wires}
    return [op if set(work_wires(op)) <= used else without_work_wires(op) for op in gates]


def _matrix_gate(given: object) -> tuple[Operator, int]:
    matrix = square_matrix("The unitary", given)
    levels = matrix.shape[0]
    n_qubits = (levels - 1).bit_length()
    if n_qubits > _MAX_MATRIX_WIRES:
        raise ValueError(
            f"The unitary has {levels:,} rows, past the limit of {2**_MAX_MATRIX_WIRES:,} "
            "for a matrix. Give it as a circuit."
        )
    dense = padded(matrix, 1.0).toarray()
    if (error := unitarity_error(dense)) > SINGLE_PRECISION:
        raise ValueError(
            f"The matrix is not unitary: U†U - I reaches {error:.3g}. If it is a Hamiltonian, "
            "pass it to HadamardTest itself."
        )
    return qml.QubitUnitary(dense, wires=range(n_qubits)), levels


def _phase_warnings(op: Operator) -> Iterator[str]:
    """Where, at any nesting, PennyLane's phases are not those of the Hamiltonian that it names."""
    if isinstance(op, qml.ApproxTimeEvolution):
        if constant := plain(op.hyperparameters["hamiltonian"].pauli_rep[qml.pauli.PauliWord({})]):
            yield (
                f"ApproxTimeEvolution and CommutingEvolution drop the identity term, "
                f"{constant.real:.6g}, so the phases of this black box leave it out. To keep it, "
                "use qml.evolve or qml.TrotterProduct, or pass the Hamiltonian itself."
            )
    elif isinstance(op, qml.ops.Pow) and isinstance(op.base, qml.ops.Exp):
        if op.z % 1 and has_small_matrix(op):
            scaled = plain(_decomposition(op)[0].matrix())
            if not np.allclose(plain(op.matrix()), scaled, atol=SINGLE_PRECISION):
                yield (
                    "A fractional power is the principal root, and this evolution's phases pass π, "
                    "so it is not a shorter evolution. For that, scale the time instead."
                )
    elif not isinstance(op, qml.ops.Exp):
        # An adjoint or a control decomposes its base on the way, so the base is looked at first.
        opened = not _parts(op) and not op.has_matrix and op.has_decomposition
        for part in _decomposition(op) if opened else _parts(op):
            yield from _phase_warnings(part)


def _parts(op: Operator) -> list[Operator]:
    return [op.base] if isinstance(op, qml.ops.SymbolicOp) else list(getattr(op, "operands", ()))


def work_wires(op: Operator) -> list[Hashable]:
    """The wires that only the operation's decomposition may use."""
    own = [wire for wire in op.hyperparameters.get("work_wires") or () if wire not in op.wires]
    return own + [wire for part in _parts(op) for wire in work_wires(part)]


def without_work_wires(op: Operator) -> Operator:
    if not work_wires(op):
        return op
    pending = [op := copy.deepcopy(op)]
    for part in pending:
        pending += _parts(part)
        if not set(part.hyperparameters.get("work_wires") or ()) <= set(part.wires):
            part.hyperparameters["work_wires"] = qml.wires.Wires([])
    return op


def in_double_precision(op: Operator) -> Operator:
    """The operation, made unitary to rounding: a power would multiply any error."""
    if not op.wires and not isinstance(op, qml.GlobalPhase):
        return qml.GlobalPhase(-np.angle(op.matrix()[0, 0]))
    if any(getattr(value, "dtype", None) in (np.float32, np.complex64) for value in op.data):
        op = map_data(op, lambda value: value * np.float64(1))
    # The name also finds the diagonal, controlled and adjoint forms, which share no class.
    if "QubitUnitary" in op.name and unitarity_error(matrix := op.matrix()) > _ROUNDING:
        return qml.QubitUnitary(scipy.linalg.polar(matrix)[0], op.wires)
    return op


def has_small_matrix(op: Operator) -> bool:
    small = len(op.wires) <= (_MAX_WHOLE_WIRES if op.has_decomposition else _MAX_MATRIX_WIRES)
    exact = isinstance(op, qml.QubitUnitary | qml.ops.Exp) and len(op.wires) <= _MAX_MATRIX_WIRES
    return isinstance(op, qml.GlobalPhase) or (op.has_matrix and (small or exact))


def decomposed(ops: Sequence[Operator], keep: Callable[[Operator], bool]) -> list[Operator]:
    """The operations, decomposed until ``keep`` accepts each."""
    result = []
    for op in ops:
        if keep(op):
            result.append(op)
        elif op.has_decomposition:
            result += decomposed(_decomposition(op), keep)
        else:
            raise ValueError(
                f"{op.name} on {len(op.wires)} wires has no decomposition into gates that the "
                "device can run. Give smaller gates, such as qml.TrotterProduct for an evolution."
            )
    return result


def _decomposition(op: Operator) -> list[Operator]:
    # PennyLane's decompositions take a label that is a tuple for several wires.
    if hidden := {wire: repr(wire) for wire in op.wires if isinstance(wire, tuple)}:
        shown = {name: wire for wire, name in hidden.items()}
        return [part.map_wires(shown) for part in _decomposition(op.map_wires(hidden))]
    parts = op.decomposition()
    # The power of an evolution gives one operator, and not a list.
    return [parts] if isinstance(parts, Operator) else list(parts)
