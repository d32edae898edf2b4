"""A product formula as templates, as rotations and as hardware gates."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .._checks import Labels
from ..operators.formula import Formula, Segment
from ..operators.paulis import letters
from ..operators.tracing import is_traced, plain
from .propagator import Pieces, Propagator, vendor_gates
from .synthesis import Gate, Synthesis, two_qubit_count


class TrotterPropagator(Propagator):
    """A product formula. The ancilla is part of the Hamiltonian, so nothing is under `qml.ctrl`.

    First order evolves under (H - Z_a·H)/2 for t, and symmetric orders under -Z_a·H for t/2.
    """

    def __init__(self, formula: Formula) -> None:
        self.formula, self.constant = formula, formula.paulis.constant
        self.widest = 1 + max(((x | z).bit_count() for x, z in formula.paulis.words), default=0)
        self._cache: dict[object, Any] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.formula,)

    def identity(self) -> object:
        return [*self.formula.paulis.identity(), self.formula.order, f"{self.formula.step:.12g}"]

    def steps(self, time: float) -> int:
        return int(self.formula.whole_steps(abs(time)))

    def templates(
        self, time: TensorLike, wires: Labels, traced: Sequence[TensorLike] | None = None
    ) -> list[Operator]:
        generators: dict[tuple[int, ...], Operator] = {}

        def evolve(layers: tuple[int, ...], duration: TensorLike, n: int = 1) -> Operator:
            if layers not in generators:
                terms = [j for layer in layers for j in self.formula.paulis.terms(layer)]
                generators[layers] = self._generator(terms, wires, traced)
            return qml.ApproxTimeEvolution(generators[layers], duration * n, n)

        ops = []
        for segment, repeats in self._segments(time):
            layers, durations = zip(*segment, strict=True)
            if repeats > 1 and len(set(durations)) == 1 and len(set(layers)) == len(layers):
                ops.append(evolve(layers, durations[0], repeats))
            else:
                ops += [evolve((layer,), duration) for layer, duration in segment] * repeats
        return ops

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        return self._lowered(self._segments(time), wires, self._rotations)

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        frame = [(self._bind(self._synthesis.frame, (), wires), 1)]
        return frame + self._lowered(self._segments(time), wires, self._gates) + frame

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        pieces = [(tuple(layer for layer, _ in s), n) for s, n in self._segments(time)]
        counts = 2 * np.array([len(self._synthesis.frame), two_qubit_count(self._synthesis.frame)])
        for layers, repeats in pieces:
            if ("counts", layers) not in self._cache:
                gates = self._synthesis.gates(layers)
                self._cache["counts", layers] = np.array([len(gates), two_qubit_count(gates)])
            counts += repeats * self._cache["counts", layers]
        return int(counts[0]), int(counts[1])

    def shifted(
        self, time: float, wires: Labels, term: int, draw: float, rotations: bool
    ) -> list[tuple[Pieces, float]]:
        """Two circuits that shift one of a term's gates, each with its factor in the derivative.

        The gate is picked by ``draw`` in [0, 1), with a chance in proportion to its duration.
        """
        paulis, segments = self.formula.paulis, self._segments(time)
        layer = next(k for k in range(len(paulis.layers)) if term in paulis.terms(k))
        runs = [
            (s, r, duration, abs(duration) * repeats)
            for s, (segment, repeats) in enumerate(segments)
            for r, (which, duration) in enumerate(segment)
            if which == layer
        ]
        ends = np.cumsum([total for *_, total in runs])
        k = int(np.searchsorted(ends, draw * ends[-1], side="right"))
        (s, r, duration, _), past = runs[k], ends[k] - draw * ends[-1]
        segment, repeats = segments[s]
        after = min(int(past / abs(duration)), repeats - 1)
        lower = self._rotations if rotations else self._gates
        frame = [] if rotations else [(self._bind(self._synthesis.frame, (), wires), 1)]
        halves = (
            [*segments[:s], (segment, repeats - 1 - after), (segment[: r + 1], 1)],
            [(segment[r + 1 :], 1), (segment, after), *segments[s + 1 :]],
        )
        first, second = (
            frame + self._lowered([(x, n) for x, n in half if x and n], wires, lower, False) + frame
            for half in halves
        )
        # A symmetric formula's gate acts on both branches, which doubles its frequency.
        shift, factor = (np.pi / 4, 1.0) if self.formula.symmetric else (np.pi / 2, 0.5)
        generator, circuits = self._generator([term], wires, np.ones(len(paulis.words))), []
        for sign in (1, -1):
            ops = qml.ApproxTimeEvolution(generator, sign * shift, 1).decomposition()
            middle = [(ops if rotations else vendor_gates(ops), 1)]
            circuits.append((first + middle + second, sign * factor * np.sign(duration) * ends[-1]))
        return circuits

    @cached_property
    def _synthesis(self) -> Synthesis:
        return Synthesis(self.formula)

    def _segments(self, time: TensorLike) -> list[tuple[Segment, int]]:
        if plain(time) < 0:
            # A symmetric step reverses with its durations. A first-order one needs its order too.
            order = 1 if self.formula.symmetric else -1
            return [
                (tuple((layer, -duration) for layer, duration in segment[::order]), repeats)
                for segment, repeats in self._segments(-time)[::order]
            ]
        n_steps = self.steps(float(plain(time)))
        remainder = self.formula.duration(time) - n_steps * self.formula.step
        # A remainder of 0 needs no gates, unless its derivative is wanted.
        needed = is_traced(time) or remainder > 1e-13 * self.formula.duration(time)
        return self.formula.segments(n_steps, remainder if needed else None)

    def _lowered(
        self,
        segments: list[tuple[Segment, int]],
        wires: Labels,
        lower: Callable[[Segment, Labels], list[Operator]],
        keep: bool = True,
    ) -> Pieces:
        """Every segment but the shorter step is common to all circuits, so it is lowered once."""
        pieces = []
        for k, (segment, repeats) in enumerate(segments, 1):
            key = lower.__name__, segment, wires
            ops = self._cache[key] if key in self._cache else lower(segment, wires)
            if keep and (repeats > 1 or 1 < k < len(segments)):
                self._cache[key] = ops
            pieces.append((ops, repeats))
        return pieces

    def _rotations(self, segment: Segment, wires: Labels) -> list[Operator]:
        ops = []
        for layer, duration in segment:
            if (layer, wires) not in self._cache:
                self._cache[layer, wires] = self._generator(self.formula.paulis.terms(layer), wires)
            ops += qml.ApproxTimeEvolution(self._cache[layer, wires], duration, 1).decomposition()
        return ops

    def _gates(self, segment: Segment, wires: Labels) -> list[Operator]:
        layers, durations = zip(*segment, strict=True)
        return self._bind(self._synthesis.gates(layers), durations, wires)

    def _bind(self, gates: list[Gate], durations: Sequence[float], wires: Labels) -> list[Operator]:
        fixed = self._cache.setdefault(("fixed", wires), {})
        ops = []
        for gate in gates:
            op = fixed.get(gate)
            if op is None:
                scale = 1.0 if gate.run is None else durations[gate.run]
                angles = [] if gate.angle is None else [float(gate.angle * scale)]
                op = getattr(qml, gate.name)(*angles, wires=[wires[q] for q in gate.qubits])
                if gate.run is None:
                    fixed[gate] = op
            ops.append(op)
        return ops

    def _generator(self, terms: list[int], wires: Labels, traced: TensorLike = None) -> Operator:
        """The terms in order, coupled to the ancilla."""
        paulis = self.formula.paulis
        given = paulis.coefficients if traced is None else traced
        coefficients, words = [], []
        for j in terms:
            word = {wires[q]: p for q, p in letters(paulis.words[j], paulis.n_qubits).items()}
            words.append({wires[-1]: "Z", **word})
            coefficients.append(-given[j] if self.formula.symmetric else -given[j] / 2)
            if not self.formula.symmetric:
                words.append(word)
                coefficients.append(given[j] / 2)
        # PauliWord.operation would take a label that is a tuple for several wires.
        ops = [qml.prod(*(getattr(qml, p)([w]) for w, p in word.items())) for word in words]
        return qml.ops.Sum(*map(qml.ops.SProd, coefficients, ops))
