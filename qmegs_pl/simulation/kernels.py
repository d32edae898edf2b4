"""The action of H, and of its layers' exponentials, on states of shape (batch, size)."""

from functools import cached_property
from itertools import accumulate, pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..operators.formula import Segment
from ..operators.paulis import PauliSum
from . import threads
from .pairs import joined, parts_of, signs_of
from .space import Space

# The seconds that one core takes for a pair of amplitudes.
_PAIR_SECONDS = 1.5e-9
# And to begin a pair of rows.
_ROW_SECONDS = 1.5e-8


class Program(NamedTuple):
    """A sequence of layers, ready for any durations. Runs of a layer may share a table.

    Attributes:
        steps: Each part in turn, with the shift from its own table to the one that it is to read.
        sizes: For each distinct angle, the coupling that its duration multiplies.
        slots: For each distinct angle, which duration that is.
        entries: For each entry of the tables, its angle. Those past the last are the negatives.
    """

    stages: Array
    steps: Array
    sizes: Array
    slots: Array
    entries: Array
    pairs: int


#: A program with its exp(i·angle), in one row for all states or in a row for each.
Prepared = tuple[Program, Array]


class Kernels:
    """A Pauli sum, less its constant, compiled for one space.

    Args:
        idle: Whether to list the pairs on which terms cancel, as `correlate` needs.
    """

    def __init__(self, paulis: PauliSum, space: Space, idle: bool = False) -> None:
        self.paulis = paulis
        self.space = space
        self.size = space.size
        #: Whether H is a real matrix, which makes evolving backwards a complex conjugation.
        self.real = paulis.real
        #: The diagonal terms of each layer that has any.
        self._diagonals = {
            layer: terms
            for layer in range(len(paulis.layers))
            if (terms := [j for j in paulis.terms(layer) if not paulis.words[j][0]])
        }
        layers = [
            [
                part
                for block in layer
                if paulis.words[block[0]][0]
                for part in parts_of(paulis, block, space, idle)
                if len(part.rows)
            ]
            for layer in paulis.layers
        ]
        parts = [part for layer in layers for part in layer]
        self._lists = tuple(joined(parts, paulis))
        self._signs = [(part.terms, part.row_signs, part.column_signs) for part in parts]
        self._flips = [paulis.words[part.terms[0]][0] for part in parts]
        self._table = np.concatenate([np.empty(0), *(part.table.ravel() for part in parts)])
        self._starts = [0, *accumulate(part.table.size for part in parts)]
        self._layers = list(pairwise([0, *accumulate(map(len, layers))]))
        rows = (part.rows for part in parts)
        self._pairs = [int((each[:, 4] - each[:, 3]).sum()) for each in rows]
        self._programs: dict[tuple[tuple[int, int], ...], Program] = {}

    @property
    def basis(self) -> Array:
        return self.space.basis

    @property
    def seconds(self) -> float:
        """The rough time that one core takes to apply every term to a state."""
        return _PAIR_SECONDS * (sum(self._pairs) + self.size) + _ROW_SECONDS * len(self._lists[1])

    def act(self, states: Array, layer: int | None = None) -> Array:
        """(H - constant)·ψ, or the share of one layer."""
        table = self._table if self.real else self._complex_table
        states = np.ascontiguousarray(states, np.result_type(states, table))
        totals = states * (self._whole_diagonal if layer is None else self._energies.get(layer, 0))
        stages, parts, pairs = self._whole if layer is None else self._product(*self._layers[layer])
        given = parts, self._lists, self.space.rows.strings.size, table, states, totals
        threads.run(_loops().act, pairs, len(states), stages, *given)
        return totals

    def prepare(self, segment: Segment) -> Prepared:
        """A segment's exponentials. A duration is one number, or one for each state of a batch."""
        slots: dict[bytes, tuple[int, Array]] = {}
        runs = []
        for layer, duration in segment:
            durations = np.asarray(duration, float)
            runs.append((layer, slots.setdefault(durations.tobytes(), (len(slots), durations))[0]))
        if (key := tuple(runs)) not in self._programs:
            self._programs[key] = self._program(key)
        program = self._programs[key]
        lengths = np.column_stack(np.broadcast_arrays(*(each for _, each in slots.values()), [0.0]))
        turns = np.exp(1j * (lengths[:, program.slots] * program.sizes))
        return program, np.hstack([turns, turns.conj()]).take(program.entries, axis=1)

    def run(self, states: Array, prepared: Prepared) -> None:
        """Apply the exponentials in place, to complex states."""
        program, turns = prepared
        given = program.steps, self._lists, self._by_rows, turns, states
        threads.run(_loops().evolution_loop(), program.pairs, len(states), program.stages, *given)

    def evolve(self, states: Array, segment: Segment) -> Array:
        """The states after a segment."""
        states = np.array(states, complex, order="C")
        self.run(states, self.prepare(segment))
        return states

    @property
    def table_size(self) -> int:
        """The exponentials that `prepare` holds for each state, if each layer has one duration."""
        return self._table.size + sum(each.size for each in self._levels[0].values())

    def correlate(self, layer: int, adjoints: Array, states: Array, sums: Array) -> None:
        """Add to ``sums`` what `contract` needs for Σ⟨λ|P|ψ⟩ over a layer's terms and a batch."""
        adjoints, states = (np.ascontiguousarray(each, complex) for each in (adjoints, states))
        if layer in self._diagonals:
            self._diagonal_sums(sums)[layer][:] += np.einsum("ij,ij->j", adjoints.conj(), states)
        _loops().correlate(*self._layers[layer], self._lists, adjoints, states, sums)

    def no_sums(self) -> Array:
        return np.zeros(self._table.size + len(self._diagonals) * self.size, complex)

    def contract(self, sums: Array) -> Array:
        """Σ⟨λ|P|ψ⟩ for each term."""
        totals = np.zeros(len(self.paulis.words), complex)
        for (terms, rows, columns), start in zip(self._signs, self._starts, strict=False):
            table = sums[start : start + len(rows) * len(columns)].reshape(len(rows), -1)
            totals[terms] = (rows * (table @ columns)).sum(axis=0)
        for layer, diagonal in self._diagonal_sums(sums).items():
            own = self._diagonals[layer]
            for rows, columns, positions in self._diagonal_signs(own):
                totals[own] += (rows * (diagonal[positions] @ columns)).sum(axis=0)
        return totals

    def _diagonal_sums(self, sums: Array) -> dict[int, Array]:
        """Each layer's own view of the sums over basis states."""
        views = sums[self._table.size :].reshape(-1, self.size)
        return dict(zip(self._diagonals, views, strict=True))

    def _diagonal_signs(self, terms: list[int]) -> list[tuple[Array, Array, Array]]:
        masks = np.array([self.paulis.words[j][1] for j in terms], int)
        return [
            (signs_of(rows, masks), signs_of(columns, masks), positions)
            for rows, columns, positions in self.space.rectangles()
        ]

    @cached_property
    def _energies(self) -> dict[int, Array]:
        """For each layer, the sum of its diagonal terms on each basis state."""
        energies = {layer: np.zeros(self.size) for layer in self._diagonals}
        for layer, terms in self._diagonals.items():
            coefficients = self.paulis.coefficients[terms]
            for rows, columns, positions in self._diagonal_signs(terms):
                energies[layer][positions] = np.einsum("rt,ct->rc", rows * coefficients, columns)
        return energies

    @cached_property
    def _whole_diagonal(self) -> Array:
        return sum(self._energies.values(), np.zeros(self.size))

    @cached_property
    def _levels(self) -> tuple[dict[int, Array], Array]:
        """Each layer's diagonal energy in each class of basis states, and each state's class.

        Spin models have few such classes, and each needs only one exponential.
        """
        first = index = np.zeros(self.size, np.int64)
        for energies in self._energies.values():
            joint = index * self.size + np.unique(energies, return_inverse=True)[1]
            _, first, index = np.unique(joint, return_index=True, return_inverse=True)
        levels = {layer: energies[first] for layer, energies in self._energies.items()}
        return levels, index.astype(np.uint32)

    @cached_property
    def _by_rows(self) -> tuple[Array, Array, Array]:
        return self.space.rows.strings, self.space.offsets.astype(np.uint32), self._levels[1]

    @cached_property
    def _complex_table(self) -> Array:
        return self._table * np.repeat(1j ** self._lists[0][:, 2], np.diff(self._starts))

    @cached_property
    def _whole(self) -> tuple[Array, Array, int]:
        return self._product(0, len(self._flips))

    def _product(self, first: int, stop: int) -> tuple[Array, Array, int]:
        """A sum runs in any order, and that of the flips makes the longest stages."""
        mask = self.space.rows.mask
        parts = sorted(range(first, stop), key=lambda part: self._flips[part] & mask)
        stages = self._stages([self._flips[part] for part in parts])
        return stages, np.array(parts, np.int64), sum(self._pairs[first:stop])

    def _program(self, runs: tuple[tuple[int, int], ...]) -> Program:
        shifts = {}
        tables = [np.zeros(0)]
        length = 0
        steps = list[tuple[int, int]]()
        slots = [np.zeros(0)]
        for layer, slot in sorted(set(runs), key=lambda run: run[::-1]):
            first, stop = self._layers[layer]
            table = self._table[self._starts[first] : self._starts[stop]]
            shifts[layer, slot] = length - self._starts[first], length + table.size
            tables.append(np.append(table, self._levels[0].get(layer, [])))
            slots.append(np.full(tables[-1].size, slot))
            length += tables[-1].size
        for run in runs:
            steps += [(-1, shifts[run][1])] if run[0] in self._diagonals else []
            steps += [(part, shifts[run][0]) for part in range(*self._layers[run[0]])]
        values = np.concatenate(tables)
        angles, index = np.unique(np.abs(values) + 1j * np.concatenate(slots), return_inverse=True)
        return Program(
            self._stages([self._flips[part] if part >= 0 else 0 for part, _ in steps]),
            np.array(steps, np.int64).reshape(-1, 2),
            angles.real.copy(),
            angles.imag.astype(int),
            index + angles.size * (values < 0),
            sum(self._pairs[part] if part >= 0 else self.size for part, _ in steps),
        )

    def _stages(self, flips: list[int]) -> Array:
        strings = self.space.rows.strings
        return threads.stages_of(flips, int(np.bitwise_or.reduce(strings ^ strings[0])), self.size)


def _loops() -> ModuleType:
    from . import loops

    return loops
