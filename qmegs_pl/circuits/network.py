"""A sequence of Pauli rotations in few two-qubit gates, by a greedy choice of Clifford gates.

No CNOT ladder is undone. Each Clifford gate stays, and changes the strings of all the rotations to
come: it is chosen to shorten the next one, and as many of the later ones as it can. A rotation runs
once its string has one letter or two. It may overtake those that it commutes with, so the product
is exactly the one asked for, followed by the Clifford gates.

The ancilla is the last qubit. It only ever controls, so a stray phase on it commutes with them.
"""

from collections.abc import Sequence
from functools import reduce
from operator import xor
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..operators.paulis import Word, letters, qubits
from .gates import Gate

# A letter is x + 2z.
_X = 1
_Z = 2
_Y = 3
_NAMES = " XZY"
# The gate (σ, τ) is a CNOT whose control is read along σ, and which applies τ to its target. Where
# a string anticommutes with σ, its letter on the target is multiplied by τ, and likewise back.
_CLASHES = np.array([[a not in (0, s) for a in range(4)] for s in (_X, _Z, _Y)], np.float32)
_GROWTH = np.array([[(a == 0) - (a == s) for a in range(4)] for s in (_X, _Z, _Y)], np.float32)
#: The one-qubit gates that each (σ, τ) needs, which break ties.
_TURNS = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 2]], np.float32)
# These four shape the search and cannot make a circuit wrong. Counts are flat around them.
_HORIZON = 512
_RIVALS = 16
_READY = 9
_FAR = 0.3
#: The foresight that does best on molecules.
FORESIGHT = 30


class Rotation(NamedTuple):
    """exp(-i·share·θ·word), where θ is the term's coefficient times a duration."""

    word: Word
    share: float
    term: int


class Network:
    """Turns rotations into gates, in their order.

    Args:
        n_qubits: With the ancilla.
        foresight: The number of rotations over which the interest in a later one halves.
    """

    def __init__(
        self, rotations: Sequence[Rotation], n_qubits: int, foresight: int = FORESIGHT
    ) -> None:
        self._rotations = rotations
        self._gates = list[Gate]()
        self._letters = np.zeros((n_qubits, len(rotations)), np.uint8)
        for k, rotation in enumerate(rotations):
            for q, letter in letters(rotation.word, n_qubits).items():
                self._letters[q, k] = _NAMES.index(letter)
        self._lengths = np.count_nonzero(self._letters, axis=0).astype(np.int16)
        self._negated = np.zeros(len(rotations), np.uint8)
        self._blockers = _earlier_clashes([rotation.word for rotation in rotations], n_qubits)
        self._waiting = np.ones(len(rotations), bool)
        self._first = 0
        # Whole numbers add up exactly, so every machine makes the same choices.
        self._interest = np.rint(1000 * (_FAR + 0.5 ** (np.arange(_HORIZON + 1) / foresight)))

    def control(self, word: Word) -> None:
        """Apply a string on the register, under the ancilla's control."""
        ancilla = len(self._letters) - 1
        for q, letter in letters(word, ancilla).items():
            self._entangle(ancilla, _Z, q, _NAMES.index(letter))

    def until(self, stop: int, thrifty: bool) -> list[Gate]:
        """The gates of the next rotations, up to number ``stop``.

        Args:
            thrifty: Whether a string of two letters always takes an IsingZZ. If not, it takes a
                CNOT and a one-qubit rotation where that shortens later strings.
        """
        while self._first < stop:
            view = slice(self._first, self._first + _HORIZON)
            ready = self._waiting[view] & (self._blockers[view] == 0)
            lengths = self._lengths[view]
            ready[stop - self._first :] = False
            least = lengths[ready].min()
            shortest = np.flatnonzero(ready & (lengths == least))[:_RIVALS]
            if least > (2 if thrifty else 1):
                gate, helps_others = self._best_gate(view, ready, shortest)
                if least > 2 or helps_others:
                    self._entangle(*gate)
                    continue
                shortest = shortest[:1]
            for k in (self._first + shortest).tolist():
                self._rotate(k)
        gates = self._gates
        self._gates = []
        return gates

    def _best_gate(self, view: slice, ready: Array, shortest: Array) -> tuple[list[int], bool]:
        """Of the gates that shorten one of these strings, the best for all those in view."""
        waiting = self._waiting[view]
        seen = self._letters[:, view]
        interest = self._interest[waiting.cumsum()] * np.where(ready, _READY, waiting)
        interest = np.floor(interest / self._lengths[view]).astype(np.float32)
        used = np.flatnonzero(seen[:, shortest].any(axis=1))
        n = used.size
        seen = seen[used].astype(np.intp)
        clashes, growth = (table.take(seen, 1).reshape(3 * n, -1) for table in (_CLASHES, _GROWTH))
        change = (clashes * interest) @ growth.T
        change = (change + change.T).reshape(3, n, 3, n) + _TURNS[:, None, :, None]
        allowed = (clashes[:, shortest] @ (growth[:, shortest] < 0).T > 0).reshape(3, n, 3, n)
        allowed[:, np.arange(n), :, np.arange(n)] = False
        if used[-1] == len(self._letters) - 1:
            allowed[::2, -1] = allowed[:, :, ::2, -1] = False
        best = np.unravel_index(np.where(allowed, change, np.inf).argmin(), change.shape)
        sigma, a, tau, b = map(int, best)
        gate = [int(used[a]), sigma + 1, int(used[b]), tau + 1]
        return gate, bool(change[best] < -interest[shortest].max())

    def _rotate(self, k: int) -> None:
        used = np.flatnonzero(self._letters[:, k]).tolist()
        if len(used) == 2:
            for q in used:
                self._turn(q, int(self._letters[q, k]), _Z)
        name = "IsingZZ" if len(used) == 2 else "R" + _NAMES[self._letters[used[0], k]]
        _, share, term = self._rotations[k]
        self._gates.append(Gate(name, tuple(used), (-2 if self._negated[k] else 2) * share, term))
        clashes = [(row[1:] != 0) & (row[1:] != row[0]) for row in self._letters[used, k:]]
        self._blockers[k + 1 :] -= reduce(xor, clashes)
        self._waiting[k] = False
        while self._first < self._waiting.size and not self._waiting[self._first]:
            self._first += 1

    def _entangle(self, control: int, sigma: int, target: int, tau: int) -> None:
        # The gate is the same either way round, so take the way that needs fewer turns.
        if target == len(self._letters) - 1 or (sigma != _Z and (tau == _Z or sigma == _X)):
            control, sigma, target, tau = target, tau, control, sigma
        self._turn(control, sigma, _Z)
        self._turn(target, tau, _X)
        self._gates.append(Gate("CNOT", (control, target)))
        a = self._letters[control, self._first :]
        b = self._letters[target, self._first :]
        lengths = self._lengths[self._first :]
        lengths -= np.sign(a) + np.sign(b)
        self._negated[self._first :] ^= a & (b >> 1) & ~(b ^ (a >> 1)) & 1
        b ^= a & _X
        a ^= b & _Z
        lengths += np.sign(a) + np.sign(b)

    def _turn(self, qubit: int, letter: int, into: int) -> None:
        """Change a qubit's basis, so that one letter becomes another."""
        if letter == into:
            return
        row = self._letters[qubit, self._first :]
        x = row & 1
        z = row >> 1
        if letter != _Y:
            gate, negated, x, z = Gate("Hadamard", (qubit,)), x & z, z, x
        elif into == _Z:
            gate = Gate("RX", (qubit,), np.pi / 2)
            negated = z & ~x
            x = x ^ z
        else:
            gate = Gate("RZ", (qubit,), -np.pi / 2)
            negated = x & ~z
            z = x ^ z
        self._gates.append(gate)
        self._negated[self._first :] ^= negated
        row[:] = x + z + z


def _earlier_clashes(words: list[Word], n: int) -> Array:
    """How many of the strings before it each one anticommutes with."""
    holders = [0] * (2 * n)
    counts = []
    for k, (x, z) in enumerate(words):
        counts.append(reduce(xor, (holders[c] for c in qubits(z << n | x, 2 * n)), 0).bit_count())
        for column in qubits(x << n | z, 2 * n):
            holders[column] |= 1 << k
    return np.array(counts, np.int32)
