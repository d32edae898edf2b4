"""Compiles circuits for a Qiskit backend piece by piece, on one layout.

A piece that repeats is compiled once, so noise grows evenly with time. A bill counts those pieces.
"""

import inspect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, cached_property
from itertools import groupby
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Labels
from ..circuits.propagator import Pieces
from .routing import Move, Region

#: A gate by its name in PennyLane, with its wires' numbers and its angles.
_Gate = tuple[str, tuple[int, ...], tuple[float, ...]]
_Piece = tuple[_Gate, ...]

# So many layouts for a step are compared, and as many for a whole circuit, each
# found on at most so many gates of a piece.
_LAYOUTS = 4
_SAMPLED_GATES = 3000
# Qiskit can leave a gate more for some angles, so a circuit this short is counted with its own too.
_SHORT_CIRCUIT = 200
# The error of a gate with no calibration. It is not 0, so that the layout with the fewest wins.
_UNKNOWN_ERROR = 1e-9
# These options of the user's choose the layout or the timing, and do not apply to a piece.
_NOT_FOR_PIECES = ("initial_layout", "layout_method", "routing_method", "scheduling_method")


class Compiler:
    """One backend's circuits. Their qubits are the machine's, and their one bit is the ancilla's.

    Args:
        options: The user's arguments of Qiskit's ``transpile``.
        wires: The device's labels.

    Attributes:
        layout: The qubit of each of those wires that is used, by its number, with the ancilla
            last. None until chosen.
    """

    def __init__(self, backend: Any, options: dict[str, Any], wires: Labels) -> None:
        self._backend = backend
        self._options = {name: value for name, value in options.items() if value is not None}
        self._numbers = {wire: k for k, wire in enumerate(wires)}
        self.layout: dict[int, int] | None = None
        self._region: Region | None = None
        self._counts: dict[_Piece, int] = {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_passes"}

    def pin(self, layout: dict[int, int]) -> None:
        if layout != self.layout:
            self._region = self._couplings and Region(self._couplings, [*layout.values()])
            self.layout = layout

    def choose(self, wires: Labels, sample: Pieces) -> None:
        """Take the user's layout, or else the one on which a sample has the least error.

        Args:
            wires: Those that circuits may use, with the ancilla last.
        """
        numbers = [self._numbers[wire] for wire in wires]
        if "initial_layout" in self._options or not self._couplings:
            return self.pin(self._given_layout(numbers))
        pieces = [(self._plain(ops)[:_SAMPLED_GATES], repeats) for ops, repeats in joined(sample)]
        step, _ = max(pieces, key=lambda piece: piece[1])
        whole = [gate for piece, repeats in pieces for gate in piece * min(repeats, 2)]
        found = dict.fromkeys(
            [*self._proposals(step * 2, numbers), *self._proposals(whole, numbers)]
        )
        layouts = [dict(zip(numbers, each, strict=True)) for each in found]
        self.pin(min(layouts, key=lambda layout: self._error(layout, pieces)))

    def count(self, pieces: Pieces) -> int:
        """The machine's two-qubit gates in a circuit, whatever the angles of its rotations."""
        plain = [(self._plain(ops), repeats) for ops, repeats in joined(pieces)]
        general = self._count([(_with_general_angles(piece), n) for piece, n in plain])
        short = sum(len(piece) * repeats for piece, repeats in plain) <= _SHORT_CIRCUIT
        return max(general, self._count(plain)) if short else general

    def _count(self, pieces: list[tuple[_Piece, int]]) -> int:
        total = 0
        for placed, repeats in self._placed(pieces):
            if placed not in self._counts:
                self._counts[placed] = self._compiled(placed).num_nonlocal_gates()
            total += repeats * self._counts[placed]
        return total

    def circuits(self, tapes: Iterable[QuantumScript]) -> Iterator[Any]:
        """Each tape as it is sent. Barriers divide it into its pieces."""
        from qiskit import ClassicalRegister, QuantumCircuit, transpile

        assert self.layout is not None
        compiled = cache(self._compiled)
        for tape in tapes:
            circuit = QuantumCircuit(self._width)
            runs = groupby(tape.operations, lambda op: op.name == "Barrier")
            plain = (self._plain(run) for is_barrier, run in runs if not is_barrier)
            pieces = [(piece, len([*copies])) for piece, copies in groupby(plain)]
            for placed, repeats in self._placed(pieces):
                for each in [compiled(placed)] * repeats:
                    circuit.compose(each, inplace=True)
            # The ancilla's bit has its wire's number, as if every wire were measured.
            ancilla = [*self.layout][-1]
            circuit.add_register(ClassicalRegister(len(self._numbers), "c"))
            circuit.measure(self.layout[ancilla], ancilla)
            if timing := self._options.get("scheduling_method"):
                options = {"optimization_level": 0, "scheduling_method": timing}
                circuit = transpile(circuit, self._backend, **options)
            yield circuit

    @cached_property
    def _couplings(self) -> Any:
        from qiskit.transpiler import CouplingMap

        given = self._options.get("coupling_map") or self._backend.coupling_map
        return CouplingMap(given) if isinstance(given, list) else given

    @property
    def _width(self) -> int:
        assert self.layout is not None
        return self._couplings.size() if self._couplings else max(self.layout.values()) + 1

    def _given_layout(self, numbers: list[int]) -> dict[int, int]:
        given = self._options.get("initial_layout", range(len(self._numbers)))
        if isinstance(given, dict) or not isinstance(given, Iterable):
            raise ValueError("initial_layout must be a list, with a qubit for each of the wires.")
        qubits = [int(each) for each in given]
        exist = all(0 <= each < (self._backend.num_qubits or np.inf) for each in qubits)
        if not (exist and len(set(qubits)) == len(qubits) == len(self._numbers)):
            raise ValueError(
                f"initial_layout must give each of the device's {len(self._numbers)} wires its own "
                f"qubit of the machine's {self._backend.num_qubits}, but is {qubits}."
            )
        return {number: qubits[number] for number in numbers}

    def _proposals(self, gates: Iterable[_Gate], numbers: list[int]) -> list[tuple[int, ...]]:
        """The layouts that Qiskit finds for some gates, from the machine's calibration."""
        from qiskit import ClassicalRegister, transpile

        places = {number: k for k, number in enumerate(numbers)}
        circuit = _circuit(len(numbers), (_moved(gate, places) for gate in gates))
        circuit.add_register(ClassicalRegister(1))
        circuit.measure(-1, 0)
        first = self._options.get("seed_transpiler", 0)
        options = self._options | {"optimization_level": 2, "scheduling_method": None}
        seeded = (options | {"seed_transpiler": first + k} for k in range(_LAYOUTS))
        found = (transpile(circuit, self._backend, **each) for each in seeded)
        return [tuple(each.layout.initial_index_layout(True)) for each in found]

    def _error(self, layout: dict[int, int], pieces: list[tuple[_Piece, int]]) -> float:
        """The summed errors of a circuit's two-qubit gates and of its readout."""
        self.pin(layout)
        total = self._error_of("measure", ([*layout.values()][-1],))
        for placed, repeats in self._placed(pieces):
            circuit = self._compiled(placed)
            for gate in (each for each in circuit.data if len(each.qubits) == 2):
                qubits = tuple(circuit.find_bit(each).index for each in gate.qubits)
                total += repeats * self._error_of(gate.name, qubits)
        return total

    def _error_of(self, name: str, qubits: tuple[int, ...]) -> float:
        known = self._backend.target.get(name, {}).get(qubits)
        return getattr(known, "error", None) or _UNKNOWN_ERROR

    def _plain(self, ops: Iterable[Operator]) -> _Piece:
        return tuple(
            (op.name, tuple(self._numbers[w] for w in op.wires.labels), tuple(map(float, op.data)))
            for op in ops
        )

    def _compiled(self, placed: _Piece) -> Any:
        from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

        circuit = self._passes.run(_circuit(self._width, placed))
        # IBM takes a ZZ rotation only up to a quarter turn, and Qiskit's optimizer forgets that.
        return FoldRzzAngle()(circuit) if "rzz" in circuit.count_ops() else circuit

    @cached_property
    def _passes(self) -> Any:
        from qiskit.transpiler import generate_preset_pass_manager

        taken = inspect.signature(generate_preset_pass_manager).parameters.keys() - _NOT_FOR_PIECES
        options = {name: value for name, value in self._options.items() if name in taken}
        options = {"optimization_level": 2, "seed_transpiler": 0} | options
        fixed = list(range(self._width)) if self._couplings else None
        return generate_preset_pass_manager(
            backend=self._backend, initial_layout=fixed, routing_method="none", **options
        )

    def _placed(self, pieces: list[tuple[_Piece, int]]) -> list[tuple[_Piece, int]]:
        """The pieces on the machine's qubits, with the swaps that they need."""
        assert self.layout is not None
        layout = self.layout
        if self._region is None:
            return [(tuple(_moved(gate, layout) for gate in piece), n) for piece, n in pieces]
        places = {number: k for k, number in enumerate(layout)}
        pairs = [
            (tuple((places[at[0]], places[at[1]]) for _, at, _ in piece if len(at) == 2), repeats)
            for piece, repeats in pieces
        ]
        routes = self._region.routes(pairs)
        return [
            (tuple(_along(piece, route.moves, dict(zip(layout, route.end, strict=False)))), repeats)
            for (piece, repeats), route in zip(pieces, routes, strict=True)
        ]


def _along(piece: _Piece, moves: Iterable[Move], end: dict[int, int]) -> Iterator[_Gate]:
    """A piece's gates along its route. One-qubit gates go with the next two-qubit gate."""
    waiting: dict[int, list[_Gate]] = defaultdict(list)
    bundles = []
    for gate in piece:
        wires = gate[1]
        if len(wires) == 1:
            waiting[wires[0]].append(gate)
        elif len(wires) > 2:
            raise ValueError(
                f"A transform must leave gates on two wires at most, but left {gate[0]}."
            )
        elif wires:
            bundles.append([*waiting.pop(wires[0], ()), *waiting.pop(wires[1], ()), gate])
    for number, qubits in moves:
        if number is None:
            yield "SWAP", qubits, ()
        else:
            now = dict(zip(bundles[number][-1][1], qubits, strict=True))
            yield from (_moved(gate, now) for gate in bundles[number])
    yield from (_moved(gate, end) for gates in waiting.values() for gate in gates)


def joined(pieces: Pieces) -> Pieces:
    """The pieces, with neighbours that do not repeat made one, and with such a one at the end."""
    found: Pieces = [([], 1)]
    for ops, repeats in pieces:
        if repeats == 1:
            found[-1][0].extend(ops)
        elif ops and repeats:
            found += [(ops, repeats), ([], 1)]
    return found


def _moved(gate: _Gate, places: dict[int, int]) -> _Gate:
    name, wires, angles = gate
    return name, tuple(places[wire] for wire in wires), angles


def _with_general_angles(piece: _Piece) -> _Piece:
    """The gates, with every angle but a quarter turn's multiple set so that nothing simplifies."""
    general = []
    for k, (name, wires, angles) in enumerate(piece):
        quarters = [round(angle / (np.pi / 2), 12) for angle in angles]
        unrelated = 0.2 + np.sqrt(k + 2.5) % 1
        general.append(
            (name, wires, tuple(unrelated if q % 1 else q * np.pi / 2 for q in quarters))
        )
    return tuple(general)


def _circuit(width: int, gates: Iterable[_Gate]) -> Any:
    from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(width)
    for name, wires, angles in gates:
        if name == "GlobalPhase":
            continue
        if name not in QISKIT_OPERATION_MAP:
            raise ValueError(f"A transform must leave gates that Qiskit has, but left {name}.")
        circuit.append(QISKIT_OPERATION_MAP[name](*angles), wires, copy=False)
    return circuit
