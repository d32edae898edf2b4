"""Whole Hadamard tests: preparation, controlled evolution and the ancilla's readout."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array, Labels
from ..errors import LimitError
from .propagator import Pieces, Propagator, gates_in, rotations_in, vendor_gates
from .sector import basis_states
from .selection import Selection, selected

# Rounding in the phase of one step, repeated this often, would reach 1e-6.
MAX_STEPS = 10**10
# A tape of this many gates takes about a GiB in PennyLane's transforms, and minutes to simulate.
MAX_GATES = 5_000_000


class HadamardTapes:
    """Puts a propagator between the state's preparation and the ancilla's readout.

    Args:
        preparation: Operations on the qubits 0..n-1.
        wires: The labels to give those qubits, and then the ancilla's.
        reverses: Whether a negative time evolves backwards. If not, it runs \\|t| with the phase
            negated, since Z(-t) is the conjugate of Z(t).
    """

    def __init__(
        self, preparation: list[Operator], propagator: Propagator, wires: Labels, reverses: bool
    ) -> None:
        self.propagator = propagator
        self.wires = wires
        self.reverses = reverses
        self._given = preparation
        self.preparation = self._placed(preparation)
        self._hadamard = qml.Hadamard(wires[-1])
        #: What puts the ancilla in superposition, after the preparation.
        self.opening = [self._hadamard]
        self._readout = [qml.expval(qml.Z(wires[-1]))]

    def _placed(self, ops: list[Operator]) -> list[Operator]:
        return [op.map_wires(dict(enumerate(self.wires))) for op in ops]

    @cached_property
    def tapered_preparation(self) -> list[Operator]:
        """The preparation that goes with the propagator's rotations and gates."""
        with qml.QueuingManager.stop_recording():
            return self._placed(self.propagator.prepared(self._given))

    @cached_property
    def vendor_preparation(self) -> list[Operator]:
        return vendor_gates(self.tapered_preparation)

    def for_state(self, preparation: list[Operator]) -> "HadamardTapes":
        """The same circuits from another state, on the qubits 0..n-1."""
        propagator = self.propagator.for_state(preparation)
        return HadamardTapes(preparation, propagator, self.wires, self.reverses)

    def controlled(self) -> "HadamardTapes":
        """The same test with no reference state."""
        if (propagator := self.propagator.controlled()) is self.propagator:
            return self
        return HadamardTapes(self._given, propagator, self.wires, self.reverses)

    def for_pair(self, bra: list[Operator], ket: list[Operator]) -> "HadamardTapes":
        """The same circuits between two states."""
        return self.for_state(bra) if bra is ket else _CrossTapes(self, bra, ket)

    def evolved(self, time: float) -> float:
        """The time for which the circuit of Z(time) evolves."""
        return time if self.reverses else abs(time)

    def hardware(self, time: float, phase: float, shots: int | None = None) -> QuantumScript:
        """The circuit in gates that every vendor takes."""
        check_steps(self.propagator, abs(time))
        if self.propagator.sampled:
            # Compiling a large sum takes minutes, so its size is checked on the estimate first.
            check_count(self.gate_counts(abs(time))[0], time)
        pieces = self.propagator.for_hardware(self.evolved(time), self.wires) if time else []
        return self.assemble(self.vendor_preparation, pieces, time, phase, shots)

    def whole(self, time: float) -> Pieces:
        """The pieces of `hardware`, at a phase of no special value."""
        *opening, _, hadamard = self.assemble(
            self.vendor_preparation, [], time, 0.0, None
        ).operations
        evolution = self.propagator.for_hardware(self.evolved(time), self.wires)
        return [(opening, 1), *evolution, ([_turn(1.0, self.wires[-1]), hadamard], 1)]

    def gate_counts(self, time: float) -> tuple[int, int]:
        """All gates, and two-qubit gates, of `hardware` at a time > 0."""
        gates, pairs = self.propagator.gate_counts(time, self.wires)
        return gates + len(
            self.vendor_preparation + self.opening
        ) + 2, pairs + self._preparation_pairs

    def logical_counts(self, time: float) -> tuple[int, int, int]:
        """Its qubits, its rotations by arbitrary angles, and its other T gates."""
        n_qubits, *prepared = self._preparation_logic
        arbitrary, exact = self.propagator.rotation_counts(time, self.wires)
        # The ancilla's last turn is a rotation too.
        return n_qubits, arbitrary + prepared[0] + 1, exact + prepared[1]

    @cached_property
    def _preparation_logic(self) -> tuple[int, int, int]:
        touched = {wire for op in self.vendor_preparation for wire in op.wires}
        n_qubits = len(touched | self.propagator.qubits(self.wires))
        return n_qubits, *rotations_in([(self.vendor_preparation, 1)])

    @cached_property
    def _preparation_pairs(self) -> int:
        return sum(len(op.wires) > 1 for op in self.vendor_preparation)

    def assemble(
        self,
        preparation: list[Operator],
        pieces: Pieces,
        time: float,
        phase: float,
        shots: int | None,
    ) -> QuantumScript:
        check_size(pieces, time)
        # A selection leaves the ancilla in superposition itself.
        selects = preparation and isinstance(preparation[0], Selection)
        ops = [*preparation] if selects else [*preparation, *self.opening]
        for piece, repeats in pieces:
            ops += piece * repeats
        evolved = self.evolved(time)
        turn = (-phase if evolved == time else phase) - self.propagator.constant * evolved
        ops += [_turn(float(turn), self.wires[-1]), self._hadamard]
        return QuantumScript(ops, self._readout, shots=shots or None, trainable_params=[])


class _CrossTapes(HadamardTapes):
    """The circuits between two states, whose preparation is on the ancilla too."""

    def __init__(self, plain: HadamardTapes, bra: list[Operator], ket: list[Operator]) -> None:
        self._states = (bra, ket)
        n = len(plain.wires) - 1
        first, second = (basis_states(ops, n) for ops in self._states)
        propagator = plain.propagator.for_support([*first, *second] if first and second else [])
        super().__init__([], propagator, plain.wires, plain.reverses)
        self.opening = []

    @cached_property
    def tapered_preparation(self) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            return self._placed(selected(*self._states, self.propagator.taper, len(self.wires) - 1))


class Entries:
    """The tapes of each pair of states, made when they are first needed.

    Args:
        first: Those of the first state with itself.
    """

    def __init__(
        self,
        first: HadamardTapes,
        states: Sequence[list[Operator]],
        pairs: Sequence[tuple[int, int]],
    ) -> None:
        self._states = states
        self._pairs = pairs
        self._made = {0: first}

    def __getitem__(self, entry: int) -> HadamardTapes:
        if entry not in self._made:
            bra, ket = (self._states[k] for k in self._pairs[entry])
            self._made[entry] = self._made[0].for_pair(bra, ket)
        return self._made[entry]

    def counts(self, times: Array, numbers: Array) -> Array:
        """All gates, and two-qubit gates, of rows that go through the pairs in turn."""
        return self._each(HadamardTapes.gate_counts, times, numbers).reshape(-1, 2)

    def logical_counts(self, times: Array, numbers: Array) -> Array:
        return self._each(HadamardTapes.logical_counts, times, numbers).reshape(-1, 3)

    def _each(
        self, count: Callable[[HadamardTapes, float], tuple[int, ...]], times: Array, numbers: Array
    ) -> Array:
        keys = list(zip(times.tolist(), (numbers % len(self._pairs)).tolist(), strict=True))
        with qml.QueuingManager.stop_recording():
            counts = {(time, entry): count(self[entry], time) for time, entry in set(keys)}
        # A large molecule's counts can pass 64 bits, where a bound sets the step.
        fits = max(map(max, counts.values()), default=0) < 2**62
        return np.array([counts[key] for key in keys], np.int64 if fits else float)

    def two_qubit_gates(self, times: Array, numbers: Array) -> Array:
        return self.counts(times, numbers)[:, 1]


@lru_cache(maxsize=8, typed=True)
def _turn(angle: float, wire: Hashable) -> Operator:
    """Making a gate takes as long as the rest of a swept tape, and the pairs of states share it."""
    return qml.RZ(angle, wire)


def check_steps(propagator: Propagator, time: float) -> None:
    if (steps := propagator.steps(time)) > MAX_STEPS:
        raise LimitError(
            f"The circuit for time {time:g} has {steps:.1e} steps, past the limit of "
            f"{MAX_STEPS:.0e}. Ask for less depth or precision, or a longer step."
        )


def check_size(pieces: Pieces, time: float) -> int:
    """The number of gates, if it is within the limit."""
    return check_count(gates_in(pieces), time)


def check_count(gates: int, time: float) -> int:
    if gates > MAX_GATES:
        raise LimitError(
            f"The circuit for time {time:g} has {gates:,} gates, past the limit of {MAX_GATES:,}. "
            "Ask for less depth or precision, or take a longer step or a higher order."
        )
    return gates
