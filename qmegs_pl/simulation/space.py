"""The basis states that an evolution can reach, laid out as rows and columns.

The qubits are split in two, such as a molecule's spin-up and spin-down ones. A basis state is then
a *row string* on the first part and a *column string* on the second. Strings fall into classes, and
the space holds every row with every column of the same class.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from ..operators.paulis import PauliSum, couplings
from ..operators.symmetries import conserves, parities

# Basis states are 64-bit integers.
MAX_QUBITS = 62
# A list of states costs more to index than rows and columns, so it must be far smaller to pay.
_WORTHWHILE = 4
# The search for such a list stops at this many states times blocks: a few seconds.
_SEARCH_WORK = 2**27
_MOST_LISTED = 2**22
# Every string of up to this many qubits can be looked at in an instant.
_QUICK_SIDE = 16
# For this many it takes a few seconds.
_MAX_SIDE = 22
# A state's parities are tested on this many amplitudes at a time, since the first few often fail.
_SUPPORT_CHUNK = 2**12
# Shorter rows than those of this many qubits spend their time on starting loops.
_FEWEST_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns: ascending strings on the qubits of a mask, and each one's class."""

    mask: int
    strings: Array
    classes: Array

    def find(self, strings: Array) -> tuple[Array, Array]:
        """The indices of strings, and whether each is there at all."""
        index = np.minimum(np.searchsorted(self.strings, strings), self.strings.size - 1)
        return index, self.strings[index] == strings


@dataclass(frozen=True, eq=False)
class Space:
    """A state holds its rows one after another, each with the columns of its class."""

    rows: Side
    columns: Side

    @classmethod
    def listed(cls, n_qubits: int, states: Array) -> "Space":
        """Ascending basis states, as a single row."""
        zero = np.zeros(1, int)
        return cls(Side(0, zero, zero), Side(2**n_qubits - 1, states, np.zeros(states.size, int)))

    @classmethod
    def full(cls, n_qubits: int) -> "Space":
        """Every basis state, in its usual place."""
        low = min(n_qubits, max(n_qubits - n_qubits // 2, _FEWEST_COLUMNS))
        rows = np.arange(2 ** (n_qubits - low)) << low
        columns = np.arange(2**low)
        return cls(*(Side(int(each[-1]), each, 0 * each) for each in (rows, columns)))

    @cached_property
    def offsets(self) -> Array:
        """Where each row begins, and then the size."""
        return np.append(0, np.bincount(self.columns.classes)[self.rows.classes].cumsum())

    @cached_property
    def places(self) -> Array:
        """Each column's place in a row."""
        classes = self.columns.classes
        counts = np.bincount(classes)
        return classes.argsort(kind="stable").argsort() - (counts.cumsum() - counts)[classes]

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    def rectangles(self) -> list[tuple[Array, Array, Array]]:
        """For each class, its row strings, its column strings and its matrix of positions."""
        found = []
        for each in range(self.rows.classes.max() + 1):
            rows = self.rows.classes == each
            columns = self.columns.classes == each
            positions = self.offsets[:-1][rows, None] + self.places[columns]
            found.append((self.rows.strings[rows], self.columns.strings[columns], positions))
        return found

    @cached_property
    def basis(self) -> Array:
        """The basis state at each position."""
        basis = np.empty(self.size, int)
        for rows, columns, positions in self.rectangles():
            basis[positions] = rows[:, None] | columns
        return basis

    def vector(self, indices: Array, values: Array) -> Array:
        """The state with these amplitudes, all of which are in the space."""
        row, column = (side.find(indices & side.mask)[0] for side in (self.rows, self.columns))
        vector = np.zeros(self.size, complex)
        vector[self.offsets[row] + self.places[column]] = values
        return vector


def smallest(paulis: PauliSum, support: Array) -> Space | None:
    """A space that holds all that the support can reach, or None if none is small enough."""
    n = paulis.n_qubits
    most = min(_SEARCH_WORK // max(len(paulis.blocks), 1), _MOST_LISTED)
    space = sector(paulis, support) if n <= 2 * _QUICK_SIDE else None
    states = reachable(paulis, support, min(most, space.size // _WORTHWHILE) if space else most)
    return (space or sector(paulis, support)) if states is None else Space.listed(n, states)


def sector(paulis: PauliSum, support: Array) -> Space | None:
    """The states that share the support's conserved parities and numbers of particles.

    For a molecule, these are the point group and the electrons of each spin.
    """
    n = paulis.n_qubits
    first = int(support[0])
    if n > 2 * _MAX_SIDE:
        return None
    every = 2**n - 1

    def counted(mask: int) -> bool:
        return not np.ptp(np.bitwise_count(support & mask)) and conserves(paulis, mask)

    kept = parities({x for x, _ in paulis.words}, n)
    for index in range(0, support.size, _SUPPORT_CHUNK):
        differences = np.unique(support[index : index + _SUPPORT_CHUNK] ^ first)
        kept = parities(differences.tolist(), n, kept)
        if not kept:
            break
    numbers = [every] if counted(every) else []
    alternate = every // 3
    if not (kept or numbers):
        return Space.full(n)
    split = alternate if numbers and counted(alternate) else every >> n // 2
    numbers += [split] if numbers and counted(split) else []

    def charges(strings: Array) -> Array:
        counts = [np.bitwise_count(strings & mask).astype(int) for mask in kept + numbers]
        return np.transpose(counts)

    rows = _strings(every ^ split)
    columns = _strings(split)
    # A row and a column go together if the one has what the other lacks.
    labels = np.vstack([charges(rows), charges(support[:1]) - charges(columns)])
    labels[:, : len(kept)] %= 2
    keys = labels @ np.cumprod([1, *[2] * len(kept), 4 * n][: labels.shape[1]])
    row_keys = keys[: rows.size]
    column_keys = keys[rows.size :]
    shared = np.intersect1d(row_keys, column_keys)
    sides = []
    for mask, strings, own in ((every ^ split, rows, row_keys), (split, columns, column_keys)):
        held = np.isin(own, shared)
        sides.append(Side(mask, strings[held], np.searchsorted(shared, own[held])))
    return Space(*sides)


def _strings(mask: int) -> Array:
    """All the strings on a mask's qubits, ascending."""
    strings = np.zeros(1, int)
    for bit in (1 << q for q in range(mask.bit_length()) if mask >> q & 1):
        strings = np.append(strings, strings | bit)
    return strings


def reachable(paulis: PauliSum, support: Array, most: int) -> Array | None:
    """The closure of the support under every block, or None if that passes ``most``."""
    most = min(most, 2**paulis.n_qubits // _WORTHWHILE)
    flips = [(paulis.words[block[0]][0], block) for block in paulis.blocks]
    # A block of one term never cancels, so each independent one doubles the closure.
    independent: list[int] = []
    for x, block in flips:
        if len(block) == 1 and paulis.coefficients[block[0]]:
            for other in independent:
                x = min(x, x ^ other)
            independent += [x] if x else []
    seen = frontier = support
    while frontier.size:
        if max(seen.size, 2 ** len(independent)) > most:
            return None
        found = frontier[:0]
        for x, block in flips:
            if x:
                found = np.append(found, frontier[couplings(paulis, block, frontier) != 0] ^ x)
                if found.size > 4 * most and (found := np.unique(found)).size > most:
                    return None
        frontier = np.setdiff1d(found, seen)
        seen = np.union1d(seen, frontier)
    return seen
