"""Shares the common beginning of Hadamard tests that are written out gate by gate.

Steps repeat the same gate objects, so work on a gate is remembered by its ``id`` while its tape is
held. An operator's own hash would not do: it rounds the angles, and takes longer than the work.
"""

from collections.abc import Callable, Iterator, Sequence

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result

# Handing a state to Lightning and back costs about as much as this many gates.
_WORTHWHILE = 32
# Equal steps can differ by rounding when they are computed as time / n.
_SAME_ANGLE = 1e-15


def run_sharing(
    tapes: Sequence[QuantumScript], run: Callable[[QuantumScript], Result]
) -> Iterator[tuple[int, Result]]:
    """The index and result of each tape. The longest is the trunk, and the others branch off it."""
    flat = {k: _gates(tape) for k, tape in enumerate(tapes) if len(tapes) > 1 and _is_test(tape)}
    branches: list[tuple[int, int]] = []
    if len(flat) > 1:
        longest = max(flat, key=lambda k: len(flat[k]))
        trunk = flat[longest]
        wires = tapes[longest].wires
        shared = {
            k: _common(ops, trunk)
            for k, ops in flat.items()
            if k != longest and wires.contains_wires(tapes[k].wires)
        }
        shared[longest] = max(shared.values(), default=0)
        branches = sorted((n, k) for k, n in shared.items() if n >= _WORTHWHILE)
        start: list[Operator] = []
        position = 0
        for n, k in branches:
            if n > position:
                # Idle wires are named, so that the state's order is that of ``wires``.
                ops = [*(start or map(qml.Identity, wires)), *trunk[position:n]]
                start = [qml.StatePrep(_state(ops, wires), wires)]
                position = n
            yield k, run(tapes[k].copy(operations=start + flat[k][n:]))
    for k in sorted(set(range(len(tapes))) - {k for _, k in branches}):
        yield k, run(tapes[k])


def _state(ops: list[Operator], wires: qml.wires.Wires) -> Result:
    tape = QuantumScript(ops, [qml.state()])
    return qml.execute([tape], qml.device("lightning.qubit", wires=wires), diff_method=None)[0]


def _is_test(tape: QuantumScript) -> bool:
    """Whether the tape is one unitary circuit that reads a single wire."""
    reads = {tuple(measurement.wires) for measurement in tape.measurements}
    return (
        [len(wires) for wires in reads] == [1]
        and all(
            isinstance(op, qml.operation.Operation) and op.batch_size is None
            for op in tape.operations
        )
        and not any(isinstance(op, qml.ops.Conditional) for op in tape.operations)
    )


def _gates(tape: QuantumScript) -> list[Operator]:
    """The operations, with templates of many steps opened so that their steps can be compared."""
    opened: dict[int, list[Operator]] = {}
    gates = []
    for op in tape.operations:
        if type(op) is qml.ApproxTimeEvolution:
            if id(op) not in opened:
                opened[id(op)] = op.decomposition()
            gates += opened[id(op)]
        else:
            gates.append(op)
    return gates


def _common(ops: list[Operator], trunk: list[Operator]) -> int:
    """The number of gates with which both circuits begin."""
    equal: set[tuple[int, int]] = set()
    for n, (a, b) in enumerate(zip(ops, trunk, strict=False)):
        if a is not b and (id(a), id(b)) not in equal:
            if not qml.equal(a, b, check_trainability=False, rtol=_SAME_ANGLE, atol=0):
                return n
            equal.add((id(a), id(b)))
    return len(ops)
