"""A product formula as templates, as rotations and as hardware gates."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .._checks import Array, Labels
from ..operators.formula import Formula, Segment
from ..operators.paulis import letters, qubits
from ..operators.symmetries import Taper
from ..operators.tracing import is_traced, plain
from ..signal import INSTANT
from .gates import Gate, merged_runs, mirrored, two_qubit_count
from .passes import Pass, Route, Shift, multiplied_out, route
from .propagator import Pieces, Propagator, operation
from .synthesis import Synthesis, Terms

# From so many whole steps on, a circuit differs only in how often its middle is repeated.
_ALIKE = 3


class TrotterPropagator(Propagator):
    """A product formula. The ancilla is part of the Hamiltonian, so nothing is under `qml.ctrl`.

    First order evolves under (H - Z_a·H)/2 for t, and symmetric orders under -Z_a·H for t/2.
    The templates are on the whole register. The other two forms are on the tapered one.
    """

    def __init__(self, formula: Formula, synthesis: Synthesis) -> None:
        self.formula = formula
        self.constant = formula.paulis.constant
        self._synthesis = synthesis
        self._cache: dict[object, Any] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.formula, self._synthesis)

    @cached_property
    def widest(self) -> int:
        return 1 + max(((x | z).bit_count() for x, z in self._terms.taper.words), default=0)

    def identity(self) -> object:
        formula = self.formula
        split = ["split"] if formula.split else []
        return [*formula.paulis.identity(), formula.order, f"{formula.step:.12g}", *split]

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

    def template_size(self, time: float) -> int:
        paulis = self.formula.paulis
        each = 1 if self.formula.symmetric else 2
        return sum(
            each * repeats * len(paulis.terms(layer))
            for segment, repeats in self._segments(time)
            for layer, _ in segment
        )

    def prepared(self, preparation: list[Operator]) -> list[Operator]:
        return self._synthesis.preparation(self.formula)

    def for_state(self, preparation: list[Operator]) -> Propagator:
        return TrotterPropagator(self.formula, self._synthesis.for_state(preparation))

    def for_support(self, support: list[int]) -> Propagator:
        return TrotterPropagator(self.formula, self._synthesis.for_support(support))

    @property
    def taper(self) -> Taper:
        return self._terms.taper

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        return self._lowered(route(self._terms, self._segments(time)), wires, True)

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        return self._lowered(route(self._terms, self._segments(time)), wires, False)

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        if self._one_qubit:
            return self._multiplied_counts
        gates, pairs, _ = self._counts(time)
        return gates, pairs

    def rotation_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        return self._multiplied_counts[0] if self._one_qubit else self._counts(time)[2], 0

    def _counts(self, time: float) -> list[int]:
        """All gates, two-qubit gates and rotations. Past a few steps, each adds the same."""
        if abs(time) == INSTANT:
            return [0, 0, 0]
        n_steps, remainder = self._steps_of(abs(time))
        ends = remainder is not None
        fewer = self._counts_of(min(n_steps, _ALIKE), ends)
        if n_steps <= _ALIKE:
            return fewer
        more = self._counts_of(_ALIKE + 1, ends)
        return [a + (n_steps - _ALIKE) * (b - a) for a, b in zip(fewer, more, strict=True)]

    def _counts_of(self, n_steps: int, has_remainder: bool) -> list[int]:
        terms = self._terms
        if (key := (self.formula.order, n_steps, has_remainder)) not in terms.counts:
            segments = self.formula.segments(n_steps, 1.0 if has_remainder else None)
            lots = (n * self._counts_in(passes) for passes, n in route(terms, segments))
            terms.counts[key] = sum(lots, np.zeros(3, int))
        return list(terms.counts[key].tolist())

    def _counts_in(self, passes: tuple[Pass, ...]) -> Array:
        counts = self._terms.counts
        shape = tuple((each.part, each.forward, each.duration is None) for each in passes)
        if shape not in counts:
            gates = [gate for each in passes for gate in self._gates(each)]
            merged = merged_runs(gates)
            rotations = sum(gate.term is not None for gate in gates)
            counts[shape] = np.array([len(merged), two_qubit_count(merged), rotations])
        return counts[shape]

    def qubits(self, wires: Labels) -> set[object]:
        return {wires[-1], *(wires[q] for q in qubits(self.taper.active, len(wires) - 1))}

    def shifted(
        self, time: float, wires: Labels, term: int, draw: float, rotations: bool
    ) -> list[tuple[Pieces, float]]:
        """Two circuits that shift one of a term's gates, each with its factor in the derivative.

        The gate is picked by ``draw`` in [0, 1), with a chance in proportion to its duration.
        """
        paulis = self.formula.paulis
        segments = self._segments(time)
        layer = next(k for k in range(len(paulis.layers)) if term in paulis.terms(k))
        runs = [
            (s, r, duration, abs(duration) * repeats)
            for s, (segment, repeats) in enumerate(segments)
            for r, (which, duration) in enumerate(segment)
            if which == layer
        ]
        ends = np.cumsum([total for *_, total in runs])
        k = int(np.searchsorted(ends, draw * ends[-1], side="right"))
        (s, r, duration, _) = runs[k]
        past = ends[k] - draw * ends[-1]
        segment, repeats = segments[s]
        after = min(int(past / abs(duration)), repeats - 1)
        before = [*segments[:s], (segment, repeats - 1 - after)]
        before, later = (
            [(x, n) for x, n in half if n]
            for half in (before, [(segment, 1), (segment, after), *segments[s + 1 :]])
        )
        # A symmetric formula's gate acts on both branches, which doubles its frequency.
        shift, factor = (np.pi / 4, 1.0) if self.formula.symmetric else (np.pi / 2, 0.5)
        circuits = []
        for sign in (1, -1):
            lots = route(self._terms, before + later, Shift(len(before), r, term, sign * shift))
            pieces = self._lowered(lots, wires, rotations)
            circuits.append((pieces, sign * factor * np.sign(duration) * ends[-1]))
        return circuits

    @property
    def _terms(self) -> Terms:
        return self._synthesis.terms(self.formula)

    @cached_property
    def _one_qubit(self) -> bool:
        return self._terms.taper.width <= 1 and not self._synthesis.stepwise

    @cached_property
    def _multiplied_counts(self) -> tuple[int, int]:
        gates = multiplied_out(self._terms, [])
        return len(gates), two_qubit_count(gates)

    def _segments(self, time: TensorLike) -> list[tuple[Segment, int]]:
        if abs(plain(time)) == INSTANT:
            return []
        if plain(time) < 0:
            # A symmetric step reverses with its durations. A first-order one needs its order too.
            order = 1 if self.formula.symmetric else -1
            return [
                (tuple((layer, -duration) for layer, duration in segment[::order]), repeats)
                for segment, repeats in self._segments(-time)[::order]
            ]
        return self.formula.segments(*self._steps_of(time))

    def _steps_of(self, time: TensorLike) -> tuple[int, TensorLike | None]:
        """The whole steps in a time ≥ 0, and the length of any shorter one after them."""
        n_steps = self.steps(float(plain(time)))
        remainder = self.formula.duration(time) - n_steps * self.formula.step
        # A remainder of 0 needs no gates, unless its derivative is wanted.
        needed = is_traced(time) or remainder > 1e-13 * self.formula.duration(time)
        return n_steps, remainder if needed else None

    def _lowered(self, lots: Route, wires: Labels, rotations: bool) -> Pieces:
        """Whole steps are common to all circuits, so they are lowered once."""
        if self._one_qubit:
            return [([operation(gate, wires) for gate in multiplied_out(self._terms, lots)], 1)]
        pieces = []
        lower = self._rotations if rotations else self._hardware
        for passes, repeats in lots:
            key = rotations, passes, wires
            ops = self._cache[key] if key in self._cache else lower(passes, wires)
            if all(each.duration in self._whole and not each.shift for each in passes):
                self._cache[key] = ops
            pieces.append((ops, repeats))
        return pieces

    @cached_property
    def _whole(self) -> set[float | None]:
        """The durations that do not depend on the time."""
        runs = [run for segment, _ in self.formula.segments(3, None) for run in segment]
        return {None, *(sign * duration for _, duration in runs for sign in (1, -1))}

    def _rotations(self, passes: tuple[Pass, ...], wires: Labels) -> list[Operator]:
        terms = self._terms
        ops = []
        for each in (each for each in passes if each.duration is not None):
            for word, share, term in terms.rotations[each.part][:: 1 if each.forward else -1]:
                named = letters(word, len(wires))
                angle = 2 * share * each.angle(terms, term)
                ops.append(qml.PauliRot(angle, "".join(named.values()), [wires[q] for q in named]))
        return ops

    def _hardware(self, passes: tuple[Pass, ...], wires: Labels) -> list[Operator]:
        # Most gates are a few Clifford gates over and over, and each of those is made once.
        made = dict[Gate, Operator]()
        ops = []
        for gate in merged_runs(self._bound(passes)):
            if gate not in made:
                made[gate] = operation(gate, wires)
            ops.append(made[gate])
        return ops

    def _bound(self, passes: tuple[Pass, ...]) -> Iterator[Gate]:
        terms = self._terms
        for each in passes:
            for gate in self._gates(each):
                if gate.term is None or gate.angle is None:
                    yield gate
                else:
                    yield Gate(gate.name, gate.qubits, gate.angle * each.angle(terms, gate.term))

    def _gates(self, each: Pass) -> list[Gate]:
        gates = self._terms.parts[each.part + 1]
        if each.duration is None:
            gates = [gate for gate in gates if gate.term is None]
        return gates if each.forward else mirrored(gates)

    def _generator(self, terms: list[int], wires: Labels, traced: TensorLike = None) -> Operator:
        """The terms in order, coupled to the ancilla."""
        paulis = self.formula.paulis
        given = paulis.coefficients if traced is None else traced
        coefficients = []
        words = []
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
