"""Whole Hadamard tests: preparation, controlled evolution and the ancilla's readout."""

from functools import cached_property

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Labels
from .propagator import Pieces, Propagator, vendor_gates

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
        self.propagator, self.wires, self.reverses = propagator, wires, reverses
        self.preparation = [op.map_wires(dict(enumerate(wires))) for op in preparation]
        self._hadamard = qml.Hadamard(wires[-1])
        self._readout = [qml.expval(qml.Z(wires[-1]))]

    @cached_property
    def vendor_preparation(self) -> list[Operator]:
        return vendor_gates(self.preparation)

    def evolved(self, time: float) -> float:
        """The time for which the circuit of Z(time) evolves."""
        return time if self.reverses else abs(time)

    def hardware(self, time: float, phase: float, shots: int | None = None) -> QuantumScript:
        """The circuit in gates that every vendor takes."""
        pieces = self.propagator.for_hardware(self.evolved(time), self.wires) if time else []
        return self.assemble(self.vendor_preparation, pieces, time, phase, shots)

    def gate_counts(self, time: float) -> tuple[int, int]:
        """All gates, and two-qubit gates, of `hardware` at a time > 0."""
        gates, pairs = self.propagator.gate_counts(time, self.wires)
        return gates + len(self.vendor_preparation) + 3, pairs + self._preparation_pairs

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
        ops = [*preparation, self._hadamard]
        for piece, repeats in pieces:
            ops += piece * repeats
        evolved = self.evolved(time)
        turn = (-phase if evolved == time else phase) - self.propagator.constant * evolved
        ops += [qml.RZ(float(turn), self.wires[-1]), self._hadamard]
        return QuantumScript(ops, self._readout, shots=shots or None, trainable_params=[])


def check_size(pieces: Pieces, time: float) -> int:
    """The number of gates, if it is within the limit."""
    gates = sum(len(ops) * repeats for ops, repeats in pieces)
    if gates > MAX_GATES:
        raise ValueError(
            f"The circuit for time {time:g} has {gates:,} gates, past the limit of {MAX_GATES:,}. "
            "Ask for less depth or precision, or take a longer step or a higher order."
        )
    return gates
