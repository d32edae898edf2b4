"""Qiskit's operators, states and circuits in PennyLane's terms, with qubit k on wire k."""

import inspect
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import _optional
from .._checks import Array

# The most qubits of one instruction that is taken as a dense matrix.
_MAX_MATRIX_QUBITS = 12
# What rounding leaves of a Pauli coefficient that is 0, as a share of the largest matrix entry.
_ROUNDING = 1e-14
# Standard gates whose matrix, phase included, is that of a PennyLane gate.
_GATES = {
    **{name: getattr(qml, name.upper()) for name in ("x", "y", "z", "h", "s", "t", "sx", "ecr")},
    **{name: getattr(qml, name.upper()) for name in ("rx", "ry", "rz", "crx", "cry", "crz")},
    **{name: getattr(qml, name.upper()) for name in ("cy", "cz", "ch", "ccz", "u1", "u2", "u3")},
    **{name: getattr(qml, name.upper()) for name in ("swap", "iswap", "cswap")},
    **{f"r{axes}": getattr(qml, f"Ising{axes.upper()}") for axes in ("xx", "yy", "zz")},
    **{f"{name}dg": qml.adjoint(getattr(qml, name.upper())) for name in ("s", "t", "sx")},
    **{"cx": qml.CNOT, "ccx": qml.Toffoli, "id": qml.Identity, "u": qml.U3},
    **{"p": qml.PhaseShift, "cp": qml.ControlledPhaseShift},
}


def is_qiskit(given: object) -> bool:
    """Whether it is any object of Qiskit's, which have no common base class to test for."""
    return any(str(kind.__module__).partition(".")[0] == "qiskit" for kind in type(given).__mro__)


def is_statevector(given: object) -> bool:
    return is_qiskit(given) and type(given).__name__ == "Statevector"


def is_matrix(given: object) -> bool:
    return is_qiskit(given) and type(given).__name__ == "Operator"


def pauli_operator(given: Any) -> Operator:
    _optional.require("pennylane_qiskit", "A Qiskit operator")
    from qiskit import quantum_info as info

    if isinstance(given, info.Operator):
        # By default, Qiskit drops every coefficient below 1e-5.
        rounding = _ROUNDING * np.abs(_qubit_data(given)).max()
        paulis = info.SparsePauliOp.from_operator(given, atol=rounding, rtol=rounding)
    elif isinstance(given, info.SparseObservable):
        paulis = info.SparsePauliOp.from_sparse_observable(given)
    elif isinstance(given, info.SparsePauliOp | info.Pauli | info.PauliList | info.ScalarOp):
        paulis = info.SparsePauliOp(given)
    else:
        raise TypeError(
            f"Qiskit's {type(given).__name__} is not a Hamiltonian. Pass a SparsePauliOp, or for "
            "a circuit use HadamardTest.from_unitary."
        )
    _check_bound(paulis)
    return 0.0 * qml.I(range(paulis.num_qubits)) + qml.from_qiskit_op(paulis)


def state_vector(given: Any) -> Array:
    """A Statevector's amplitudes, with qubit 0 as the highest bit and not the lowest."""
    return _qubit_data(given).reshape((2,) * given.num_qubits).T.ravel()


def circuit_of(given: Any) -> Any:
    """The QuantumCircuit of a Qiskit object or of a function from `qml.from_qiskit`, or None."""
    if not is_qiskit(given):
        made = inspect.isfunction(given) and given.__module__ == "pennylane_qiskit.converter"
        return next(filter(_is_circuit, _named_by(given)), None) if made else None
    from qiskit import QuantumCircuit, circuit, quantum_info

    if isinstance(given, QuantumCircuit):
        return given
    if isinstance(given, quantum_info.Operator | quantum_info.SparsePauliOp):
        _check_bound(given)
        _check_width(given)
        given = circuit.library.UnitaryGate(given.to_matrix(), check_input=False)
    if not isinstance(given, circuit.Operation | quantum_info.Pauli):
        raise TypeError(
            f"Qiskit's {type(given).__name__} is not supported here. Pass a QuantumCircuit, a "
            "Statevector as a state, or an Operator as a black box."
        )
    wrapped = QuantumCircuit(given.num_qubits, getattr(given, "num_clbits", 0))
    wrapped.append(given, wrapped.qubits, wrapped.clbits)
    return wrapped


def circuits_inside(function: Any) -> list[Any]:
    """The circuits that a function names, as a function of `qml.from_qiskit` or as they are."""
    found = (value if is_qiskit(value) else circuit_of(value) for value in _named_by(function))
    return [*filter(_is_circuit, found)]


def _named_by(function: Any) -> list[Any]:
    """The values that a function takes from outside itself.

    A function from `qml.from_qiskit` drops its circuit's global phase, which would shift every
    eigenphase, and it offers no public way back to that circuit. So its closure is searched.
    """
    if isinstance(function, partial):
        return [function.func]
    if not inspect.isfunction(function):
        return []
    variables = inspect.getclosurevars(function)
    return [*variables.nonlocals.values(), *variables.globals.values()]


def _is_circuit(value: object) -> bool:
    return is_qiskit(value) and hasattr(value, "global_phase")


def gates(
    circuit: Any, wires: Sequence[Hashable], used: set[Hashable] | None = None
) -> list[Operator]:
    """A circuit's operations, with every global phase.

    `qml.from_qiskit` drops that phase and any instruction that it does not know.

    Args:
        used: For a state, the wires that have left \\|0⟩. The others may be reset.
    """
    _check_bound(circuit)
    ops = [qml.GlobalPhase(-float(circuit.global_phase))] if circuit.global_phase else []
    for instruction in circuit.data:
        gate = instruction.operation
        on = [wires[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        if gate.name in ("barrier", "delay"):
            ops.append(qml.Barrier(on))
        elif gate.name != "reset" or used is None or on[0] in used:
            ops += _instruction(gate, instruction.is_standard_gate(), on, used)
            if used is not None:
                used.update(on)
    return ops


def _instruction(
    gate: Any, standard: bool, on: list[Hashable], used: set[Hashable] | None
) -> list[Operator]:
    from qiskit.circuit import Instruction
    from qiskit.quantum_info import Operator as Matrix

    if standard and gate.name in _GATES:
        return [_GATES[gate.name](*map(float, gate.params), wires=on)]
    # The definition of an evolution gate is one Trotter step, and its matrix is exact.
    dense = gate.name in ("unitary", "PauliEvolution") or (standard and len(on) == 1)
    if dense or not isinstance(gate, Instruction):
        _check_width(gate)
        return [qml.QubitUnitary(Matrix(gate).data, wires=on[::-1])]
    if gate.definition is None:
        raise ValueError(
            f"The circuit must hold only gates, and must not measure, but it holds {gate.name!r}. "
            "For final measurements, call its remove_final_measurements()."
        )
    return gates(gate.definition, on, used)


def _qubit_data(given: Any) -> Array:
    if given.num_qubits is None:
        raise ValueError(f"The {type(given).__name__} is not on qubits. Pass its data instead.")
    return given.data


def _check_width(given: Any) -> None:
    if not 0 < (given.num_qubits or 0) <= _MAX_MATRIX_QUBITS:
        raise ValueError(
            f"The {type(given).__name__} is read as a matrix, so the limit is 1 to "
            f"{_MAX_MATRIX_QUBITS} qubits. Give it as a circuit of smaller gates."
        )


def _check_bound(given: Any) -> None:
    if free := list(getattr(given, "parameters", ())):
        raise ValueError(
            f"The {type(given).__name__} has the free parameter {free[0]}. Give it a value with "
            "assign_parameters."
        )
