"""Layers of commuting Pauli rotations as few two-qubit gates.

The gates are H, X, RX, RZ, CNOT and IsingZZ, which IonQ, Braket and Qiskit all take as they are.
Qubits are numbered as in the Pauli sum, and the ancilla comes last.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..operators.formula import Formula
from ..operators.paulis import Word, letters, qubits, reversing_string


class Gate(NamedTuple):
    """A gate whose angle is ``angle``, times the duration of run ``run`` of a segment if any."""

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None
    run: int | None = None


#: Products of Z on sets of qubits, each with its coefficient.
_Parities = list[tuple[frozenset[int], float]]
#: How the ancilla enters: exp(-iτ·Σ share·Z_a^power·G), as (power, share) pairs.
_Coupling = tuple[tuple[bool, float], ...]
_CONTROLLED: _Coupling = ((False, 0.5), (True, -0.5))
_OPPOSED: _Coupling = ((True, -1.0),)
_BACKWARDS: _Coupling = ((False, -1.0),)


class Synthesis:
    """The gates of a formula's segments.

    If a string K anticommutes with every term of G, then K·exp(iGτ)·K = exp(-iGτ). Controlling K
    alone then sends the two branches in opposite directions, and the rotations need no control.

    Attributes:
        frame: Gates to run before and after the whole evolution: the controlled K, if one string
            reverses all of H.
    """

    def __init__(self, formula: Formula) -> None:
        self._paulis, self._symmetric = formula.paulis, formula.symmetric
        layers = range(len(self._paulis.layers))
        self._layers = [self._layer(layer) for layer in layers]
        self.frame: list[Gate] = []
        flip = self._controlled_reversal(range(len(self._paulis.words)))
        if flip and len(layers) > 1:
            free = [self._rotations(layer, _BACKWARDS) for layer in layers]
            if sum(map(two_qubit_count, free)) < sum(map(two_qubit_count, self._layers)):
                self.frame, self._layers = flip, free
        self._segments: dict[tuple[int, ...], list[Gate]] = {}

    def gates(self, layers: tuple[int, ...]) -> list[Gate]:
        """The gates of a segment that runs these layers."""
        if layers not in self._segments:
            self._segments[layers] = _cancelled(
                gate if gate.run is None else gate._replace(run=run)
                for run, layer in enumerate(layers)
                for gate in self._layers[layer]
            )
        return self._segments[layers]

    def _layer(self, layer: int) -> list[Gate]:
        options = [self._rotations(layer, _OPPOSED if self._symmetric else _CONTROLLED)]
        if flip := self._controlled_reversal(self._paulis.terms(layer)):
            options.append(flip + self._rotations(layer, _BACKWARDS) + flip)
        return min(options, key=two_qubit_count)

    def _controlled_reversal(self, terms: Iterable[int]) -> list[Gate]:
        n = self._paulis.n_qubits
        word = reversing_string([self._paulis.words[j] for j in terms], n)
        if word is None or not self._symmetric:
            return []
        gates = []
        for q, letter in letters(word, n).items():
            to_x = {"X": [], "Y": [Gate("RZ", (q,), -np.pi / 2)], "Z": [Gate("Hadamard", (q,))]}
            gates += _conjugated(to_x[letter], [Gate("CNOT", (n, q))])
        return gates

    def _rotations(self, layer: int, coupling: _Coupling) -> list[Gate]:
        gates = []
        for block in self._paulis.layers[layer]:
            terms = [(self._paulis.words[j], self._paulis.coefficients[j]) for j in block]
            options = [self._together(terms, coupling)]
            if terms[0][0][0]:
                options.append(_cancelled(g for t in terms for g in self._alone(*t, coupling)))
            gates += min(options, key=two_qubit_count)
        return gates

    def _alone(self, word: Word, coefficient: float, coupling: _Coupling) -> list[Gate]:
        factors = letters(word, self._paulis.n_qubits)
        basis = [_to_z(q, letter) for q, letter in factors.items() if letter != "Z"]
        return _conjugated(basis, self._diagonal([(frozenset(factors), coefficient)], coupling))

    def _together(self, terms: list[tuple[Word, float]], coupling: _Coupling) -> list[Gate]:
        """One fan of CNOTs moves a block's common flips onto a pivot, which makes it diagonal."""
        n, (x, z) = self._paulis.n_qubits, terms[0][0]
        flipped = qubits(x, n)
        basis = [Gate("CNOT", (flipped[0], q)) for q in flipped[1:]]
        basis += [_to_z(q, "XY"[(x & z).bit_count() % 2]) for q in flipped[:1]]
        parities = [
            (frozenset(qubits(z, n) + flipped[:1]), c * (-1) ** ((x & z).bit_count() // 2))
            for (_, z), c in terms
        ]
        return _conjugated(basis, self._diagonal(parities, coupling))

    def _diagonal(self, parities: _Parities, coupling: _Coupling) -> list[Gate]:
        ancilla = frozenset([self._paulis.n_qubits])
        left = [
            (s | ancilla if on else s, c * share) for on, share in coupling for s, c in parities
        ]
        gates = []
        while left:
            target = Counter(q for parity, _ in left for q in parity).most_common(1)[0][0]
            gates += _walk(target, [(s - {target}, c) for s, c in left if target in s])
            left = [(s, c) for s, c in left if target not in s]
        return gates


def two_qubit_count(gates: Iterable[Gate]) -> int:
    return sum(len(gate.qubits) == 2 for gate in gates)


def _walk(target: int, left: _Parities) -> list[Gate]:
    """Visit the parities on one qubit, nearest first, without undoing the ladder between them.

    The last qubit of each move is left to an IsingZZ, which saves its CNOT there and back.
    """
    gates, held = [], frozenset[int]()
    while left:
        parity, coefficient = left.pop(min(range(len(left)), key=lambda k: len(left[k][0] ^ held)))
        move = sorted(parity ^ held, key=lambda q: (-sum(q in s ^ held for s, _ in left), q))
        gates += [Gate("CNOT", (q, target)) for q in move[:-1]]
        gates.append(Gate("IsingZZ" if move else "RZ", (*move[-1:], target), 2 * coefficient, 0))
        held ^= frozenset(move[:-1])
    return gates + [Gate("CNOT", (q, target)) for q in sorted(held, reverse=True)]


def _to_z(qubit: int, letter: str) -> Gate:
    return Gate("Hadamard", (qubit,)) if letter == "X" else Gate("RX", (qubit,), np.pi / 2)


def _inverse(gate: Gate) -> Gate:
    return gate if gate.angle is None else gate._replace(angle=-gate.angle)


def _conjugated(basis: Sequence[Gate], gates: list[Gate]) -> list[Gate]:
    return [*basis, *gates, *map(_inverse, reversed(basis))]


def _cancelled(gates: Iterable[Gate]) -> list[Gate]:
    """The gates, less fixed ones that meet their inverses."""
    kept: list[Gate | None] = []
    history: dict[int, list[int]] = {}
    for gate in gates:
        stacks = [history.setdefault(q, [-1]) for q in gate.qubits]
        last = stacks[0][-1]
        adjacent = last >= 0 and all(stack[-1] == last for stack in stacks)
        if adjacent and gate.run is None and kept[last] == _inverse(gate):
            kept[last] = None
            for stack in stacks:
                stack.pop()
        else:
            for stack in stacks:
                stack.append(len(kept))
            kept.append(gate)
    return [gate for gate in kept if gate]
