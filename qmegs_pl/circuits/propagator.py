"""The controlled evolution at the heart of a Hadamard test, in each form that a device needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

from .._checks import Labels
from ..operators.symmetries import Taper
from ..operators.tracing import plain
from ..operators.unitary import decomposed
from .gates import Gate, merged_runs

#: Lists of operations, each with the number of times that it is repeated.
Pieces = list[tuple[list[Operator], int]]

#: The gates that every vendor's plugin takes.
VENDOR_GATES = frozenset(
    {"Hadamard", "PauliX", "PauliY", "PauliZ", "RX", "RY", "RZ", "CNOT", "IsingZZ"}
)
# An angle this close to a multiple of π/4, in those units, differs from it only by rounding.
_EXACT_ANGLE = 1e-9


class Propagator(ABC):
    """Makes the ancilla's two branches differ by exp(-i(H - constant)t).

    In each method, ``wires`` holds the register's labels and then the ancilla's. The constant is
    left to a phase on the ancilla, since `qml.ApproxTimeEvolution` would drop it.
    """

    constant: float = 0.0
    #: How many ordinary gates take the memory of one of this propagator's.
    gate_weight: int = 1
    #: Whether `for_hardware` holds only gates that vendors take.
    for_vendors: bool = True
    #: Whether its counts are estimated from a sample of the terms.
    sampled: bool = False

    @abstractmethod
    def identity(self) -> object:
        """What tells this propagator from another, as nested lists of arrays and plain values."""

    @abstractmethod
    def templates(
        self, time: TensorLike, wires: Labels, traced: Sequence[TensorLike] | None = None
    ) -> list[Operator]:
        """The readable and differentiable form. ``traced`` replaces the propagator's parameters."""

    @abstractmethod
    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        """Operations that default.qubit and Lightning apply without decomposing."""

    @abstractmethod
    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        """Operations from `VENDOR_GATES`."""

    @property
    def widest(self) -> int:
        """The most qubits in one rotation of `for_simulator`."""
        return 0

    def prepared(self, preparation: list[Operator]) -> list[Operator]:
        """What must precede `for_simulator` and `for_hardware`, for the problem's own state."""
        return preparation

    def controlled(self) -> "Propagator":
        """The same evolution under the ancilla's control, with no reference state."""
        return self

    def for_state(self, preparation: list[Operator]) -> "Propagator":
        """The propagator for another state, which may lack the symmetries of the problem's."""
        return self

    def for_support(self, support: list[int]) -> "Propagator":
        """The propagator for any states on these basis states. With none, they are not known."""
        return self

    @property
    def taper(self) -> Taper:
        """The qubits that `for_simulator` and `for_hardware` leave out."""
        return Taper.none(())

    def template_size(self, time: float) -> int:
        """The gates that a simulator makes of `templates`."""
        return 1

    def steps(self, time: float) -> int:
        """The number of repeats in the circuit."""
        return 1

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        """All gates, and two-qubit gates, of the hardware form."""
        pieces = self.for_hardware(time, wires)
        return gates_in(pieces), pairs_in(pieces)

    def rotation_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        """Its rotations by arbitrary angles, and those that are one T gate each."""
        return rotations_in(self.for_hardware(time, wires))

    def qubits(self, wires: Labels) -> set[object]:
        """The wires that the hardware form acts on."""
        return set(wires)


class ControlledEvolution(qml.operation.Operation):
    """A propagator run for a time, on the register's wires and then the ancilla.

    It decomposes into templates, so any device can run it. ``qmegs.qubit`` reads the propagator
    from it instead, which keeps the size of a tape independent of its depth.
    """

    num_params = 0
    grad_method = None

    def __init__(
        self, propagator: Propagator, time: float, wires: WiresLike, id: str | None = None
    ) -> None:
        self._hyperparameters = {"propagator": propagator, "time": time}
        super().__init__(wires=wires, id=id)

    @staticmethod
    def compute_decomposition(
        wires: WiresLike, propagator: Propagator, time: float
    ) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            ops = propagator.templates(time, tuple(wires))
        return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops


def gates_in(pieces: Pieces) -> int:
    return sum(len(ops) * repeats for ops, repeats in pieces)


def pairs_in(pieces: Pieces) -> int:
    """The gates on more than one qubit."""
    return sum(sum(len(op.wires) > 1 for op in ops) * repeats for ops, repeats in pieces)


def rotations_in(pieces: Pieces) -> tuple[int, int]:
    """The rotations by arbitrary angles, and those by an odd multiple of π/4, which are T gates."""
    counts = np.zeros(2, np.int64)
    for ops, repeats in pieces:
        angles = [op.data[0] for op in ops if op.name in VENDOR_GATES and op.data]
        eighths = np.array(angles, float) / (np.pi / 4)
        exact = np.abs(eighths - np.rint(eighths)) < _EXACT_ANGLE
        counts += repeats * np.array([np.sum(~exact), np.sum(np.rint(eighths[exact]) % 2 == 1)])
    return int(counts[0]), int(counts[1])


def describe(op: Operator) -> list[object]:
    """An operation's part in an experiment's identity."""
    data = [value.toarray() if hasattr(value, "toarray") else plain(value) for value in op.data]
    settings = [
        describe(value) if isinstance(value, Operator) else value
        for value in (*op.hyperparameters.values(), *getattr(op, "operands", ()))
    ]
    return [op.name, op.wires.tolist(), data, settings]


def vendor_gates(ops: Sequence[Operator]) -> list[Operator]:
    """The operations in `VENDOR_GATES`, up to a global phase. Noise channels stay as they are."""
    idle = (qml.GlobalPhase, qml.Identity, qml.Barrier)
    kept = (*idle, qml.operation.Channel)
    gates = decomposed(ops, lambda op: op.name in VENDOR_GATES or isinstance(op, kept))
    gates = [op for op in gates if not isinstance(op, idle)]
    if any(isinstance(op, kept) for op in gates):
        return gates
    wires = tuple(dict.fromkeys(wire for op in gates for wire in op.wires))
    places = {wire: q for q, wire in enumerate(wires)}
    plain_gates = (
        Gate(op.name, tuple(places[w] for w in op.wires), float(op.data[0]) if op.data else None)
        for op in gates
    )
    return [operation(gate, wires) for gate in merged_runs(plain_gates)]


def operation(gate: Gate, wires: Labels) -> Operator:
    angles = [] if gate.angle is None else [float(gate.angle)]
    return getattr(qml, gate.name)(*angles, wires=[wires[q] for q in gate.qubits])
