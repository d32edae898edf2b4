"""The Hadamard test with no controlled evolution, for a Hamiltonian with a known eigenstate.

The ancilla selects the reference on its branch 0 and ψ on its branch 1, and both evolve alike. The
reference only gains a known phase, so once the selection is undone the ancilla reads Z(t). Without
the ancilla, one qubit's reading would also hold terms between the parts of ψ that have moved.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .._checks import Labels
from ..operators.formula import Formula, Segment, merged
from ..operators.paulis import qubits
from ..operators.reference import Reference
from ..operators.states import basis_index
from ..operators.symmetries import Taper
from ..operators.unitary import decomposed
from .gates import merged_runs
from .local import layer_gates
from .propagator import (
    VENDOR_GATES,
    Pieces,
    Propagator,
    gates_in,
    operation,
    pairs_in,
    rotations_in,
    vendor_gates,
)
from .synthesis import Synthesis
from .trotter import TrotterPropagator

# A gate on at most this many qubits is tested for leaving the reference as it is.
_WIDEST_TESTED = 6


class ReferencePropagator(TrotterPropagator):
    """A product formula whose gates are not controlled. Its pieces prepare the state too.

    Its templates and its parameter shifts stay controlled, since one term on its own need not keep
    the reference.

    Args:
        preparation: The state's operations, on the qubits 0..n-1.
    """

    def __init__(
        self,
        formula: Formula,
        synthesis: Synthesis,
        reference: Reference,
        preparation: list[Operator],
    ) -> None:
        super().__init__(formula, synthesis)
        self._reference = reference
        self._preparation = preparation

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.formula, self._synthesis, self._reference, self._preparation)

    def identity(self) -> object:
        return [super().identity(), "reference", self._reference.bits]

    def controlled(self) -> Propagator:
        return TrotterPropagator(self.formula, self._synthesis)

    @cached_property
    def widest(self) -> int:
        return 0

    @property
    def taper(self) -> Taper:
        return Taper.none(self.formula.paulis.words)

    def prepared(self, preparation: list[Operator]) -> list[Operator]:
        return []

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        return self.for_hardware(time, wires)

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        select, undo = self._selection(wires)
        evolution = [
            (self._gates_of(each, wires), repeats) for each, repeats in self._whole_time(time)
        ]
        # The reference's own phase is taken out. The constant's is left to the tape.
        turn = qml.RZ(-(self._reference.energy - self.constant) * time, wires[-1])
        return [(select, 1), *evolution, ([*undo, turn], 1)]

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        select, undo = self._selection(wires)
        pieces = [(select, 1), (undo, 1)]
        for segment, repeats in self._whole_time(time):
            at_unit_length = tuple((layer, self.formula.step) for layer, _ in segment)
            pieces.append((self._gates_of(at_unit_length, wires), repeats))
        return gates_in(pieces) + 1, pairs_in(pieces)

    def rotation_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        arbitrary, exact = rotations_in([(ops, 1) for ops in self._selection(wires)])
        terms = self.formula.paulis.terms
        for segment, repeats in self._whole_time(time):
            arbitrary += repeats * sum(len(terms(layer)) for layer, _ in segment)
        return arbitrary + 1, exact

    def qubits(self, wires: Labels) -> set[object]:
        return set(wires)

    def _whole_time(self, time: float) -> list[tuple[Segment, int]]:
        """The formula that the two branches of a controlled test make between them."""
        segments = self._segments(time)
        if not (self.formula.symmetric and segments):
            return segments
        *outer, (middle, _) = segments
        back = [(segment[::-1], repeats) for segment, repeats in outer[::-1]]
        return [*outer, (merged(middle + middle[::-1]), 1), *back]

    def _gates_of(self, segment: Segment, wires: Labels) -> list[Operator]:
        """Whole steps are common to all circuits, so they are made once."""
        if (key := (segment, wires)) in self._cache:
            return self._cache[key]
        paulis = self.formula.paulis
        gates = (gate for layer, length in segment for gate in layer_gates(paulis, layer, length))
        ops = [operation(gate, wires) for gate in merged_runs(gates)]
        if all(length in self._whole or length == self.formula.step for _, length in segment):
            self._cache[key] = ops
        return ops

    def _selection(self, wires: Labels) -> tuple[list[Operator], list[Operator]]:
        """The gates that prepare the state on the ancilla's branch 1, and those that undo it."""
        if (key := ("selection", wires)) not in self._cache:
            n = self.formula.paulis.n_qubits
            bits, rest = _leading_flips(self._preparation, n)
            spread = [
                qml.CNOT(pair) for pair in _fan_out(qubits(bits ^ self._reference.bits, n), n)
            ]
            flips = [qml.X(q) for q in qubits(self._reference.bits, n)]
            shaped = vendor_gates([*self._on_one_branch(rest)])
            undone = vendor_gates([qml.adjoint(op, lazy=False) for op in shaped[::-1]])
            # The flips need no undoing, since they commute with what is read.
            both = [*spread, *flips, *shaped], [*undone, *spread[::-1]]
            places = dict(enumerate(wires))
            self._cache[key] = tuple([op.map_wires(places) for op in ops] for ops in both)
        return self._cache[key]

    def _on_one_branch(self, ops: list[Operator]) -> Iterator[Operator]:
        """The gates, controlled only if they would change the reference."""
        ancilla = self.formula.paulis.n_qubits
        for op in decomposed(ops, lambda op: self._keeps(op) or op.name in VENDOR_GATES):
            yield op if self._keeps(op) else qml.ctrl(op, ancilla)

    def _keeps(self, op: Operator) -> bool:
        if isinstance(op, qml.GlobalPhase):
            return True
        if not op.has_matrix or len(op.wires) > _WIDEST_TESTED:
            return False
        n = self.formula.paulis.n_qubits
        bits = "".join(str(self._reference.bits >> n - 1 - q & 1) for q in op.wires)
        column = np.delete(op.matrix()[:, int(bits or "0", 2)], int(bits or "0", 2))
        return bool(np.abs(column).max(initial=0) < 1e-14)


def _leading_flips(ops: list[Operator], n: int) -> tuple[int, list[Operator]]:
    """The basis state that a preparation first makes, and its other operations."""
    flips: list[Operator] = []
    rest: list[Operator] = []
    reached: set[object] = set()
    for op in ops:
        if basis_index([op], n) is not None and reached.isdisjoint(op.wires):
            flips.append(op)
        else:
            rest.append(op)
            reached.update(op.wires)
    return basis_index(flips, n) or 0, rest


def _fan_out(targets: list[int], ancilla: int) -> list[tuple[int, int]]:
    """CNOTs between neighbours that copy the ancilla, at the end of a line, onto some zeros."""
    pairs = []
    for q in range(ancilla - 1, min(targets, default=ancilla) - 1, -1):
        pairs.append((q + 1, q))
        # A qubit that only passed the bit on is cleared, by the one that it passed it to. That
        # waits a turn, so as not to hold up the next copy.
        if q + 2 < ancilla and q + 2 not in targets:
            pairs.append((q + 1, q + 2))
    last = min(targets, default=ancilla)
    if last + 1 < ancilla and last + 1 not in targets:
        pairs.append((last, last + 1))
    return pairs
