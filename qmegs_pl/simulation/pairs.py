"""Lists the pairs of amplitudes that each block mixes, by their rows and columns.

A block flips the qubits x, so (Bψ)[j] = g[j]·ψ[j ^ x]. Each of its terms gives g one sign from the
row of j and one from the column. Rows whose signs agree for every term are of one *kind*, and
likewise columns, so g is a small table of kinds. The lists grow with the rows plus the columns, and
not with their product.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..operators.paulis import PauliSum
from .space import Side, Space

#: Neighbouring amplitudes fill one vector of the processor at this many.
SHORTEST_RUN = 4


class Lists(NamedTuple):
    """What the compiled loops read.

    Attributes:
        parts: For each part, its first row, the row after its last, 1 if g is imaginary, and the
            length of the runs of neighbouring columns, all of one kind, that make up its list.
        rows: For each pair of rows, their two offsets, the start of their kind in the table, their
            first pair of columns, and the one after their last.
        strings: The first string of each pair of rows.
        columns: For each pair of columns, their two places and their kind.
    """

    parts: Array
    rows: Array
    strings: Array
    columns: Array


@dataclass(frozen=True, eq=False)
class Part:
    """Some terms of one block. Its table is (row_signs × coefficients) @ column_signs.T."""

    terms: list[int]
    row_signs: Array
    column_signs: Array
    table: Array
    rows: Array
    strings: Array
    columns: Array


def parts_of(paulis: PauliSum, block: list[int], space: Space, idle: bool) -> list[Part]:
    """A block's parts. The terms commute and mix the same pairs, so their angles simply add.

    Args:
        idle: Whether to list the pairs on which the terms cancel, as derivatives need.
    """
    parts = []
    x, _ = paulis.words[block[0]]
    left = block
    while left:
        # Terms that agree on one side, but for the flipped qubits, leave it only a few kinds.
        groups = defaultdict[tuple[int, int], list[int]](list)
        for j in left:
            for mask in (space.rows.mask, space.columns.mask):
                groups[mask, paulis.words[j][1] & mask & ~x].append(j)
        terms = max(groups.values(), key=len)
        parts.append(_part(paulis, terms, space, idle))
        left = sorted(set(left) - set(terms))
    return parts


def joined(parts: list[Part], paulis: PauliSum) -> Lists:
    """The parts' lists end to end, in the compact types that the loops take."""
    sizes = [(len(part.rows), len(part.columns), part.table.size) for part in parts]
    starts = np.cumsum([(0, 0, 0), *sizes], axis=0)
    rows = np.empty((starts[-1, 0], 5), np.uint32)
    columns = np.empty((starts[-1, 1], 3), np.uint32)
    for part, (row, column, entry) in zip(parts, starts, strict=False):
        rows[row : row + len(part.rows)] = part.rows + np.array([0, 0, entry, column, column])
        columns[column : column + len(part.columns)] = part.columns
    odd = [(x & z).bit_count() % 2 for x, z in (paulis.words[part.terms[0]] for part in parts)]
    return Lists(
        np.column_stack([starts[:-1, 0], starts[1:, 0], odd, [*map(_run, parts)]]).astype(np.int64),
        rows,
        np.concatenate([np.empty(0, np.int64), *(part.strings for part in parts)]),
        columns,
    )


def signs_of(strings: Array, masks: Array) -> Array:
    """±1 for each string and each mask, by the parity of the bits that they share."""
    return 1 - 2 * (np.bitwise_count(strings[:, None] & masks) & 1).astype(np.int8)


def _part(paulis: PauliSum, terms: list[int], space: Space, idle: bool) -> Part:
    x = paulis.words[terms[0]][0]
    z = np.array([paulis.words[j][1] for j in terms])
    # A pair is listed once: by its lower row, or within one row by its lower column.
    rows, others, row_keys = _moved(space.rows, x, True)
    columns, partners, column_keys = _moved(space.columns, x, not x & space.rows.mask)
    row_kinds, row_signs = _kinds(space.rows.strings[rows], z)
    column_kinds, column_signs = _kinds(space.columns.strings[columns], z)
    # Each Y brings a factor -i, and g is real or i times the table.
    row_signs *= np.array([1, -1, -1, 1], np.int8)[np.bitwise_count(z & x) % 4]
    coefficients = paulis.coefficients[terms]
    table = (row_signs * coefficients) @ column_signs.T
    table[np.abs(table) <= paulis.rounding(terms)] = 0
    used = (table != 0) | idle
    listed = np.column_stack([space.places[columns], space.places[partners], column_kinds])
    busy = used.any(axis=0)[column_kinds]
    first, stop = (column_keys[busy].searchsorted(row_keys, end) for end in ("left", "right"))
    kept = used.any(axis=1)[row_kinds] & (stop > first)
    entries = [space.offsets[rows], space.offsets[others], row_kinds * table.shape[1], first, stop]
    return Part(
        terms,
        row_signs,
        column_signs,
        table,
        np.column_stack(entries)[kept].astype(np.uint32),
        space.rows.strings[rows[kept]],
        listed[busy].astype(np.uint32),
    )


def _run(part: Part) -> int:
    """The longest run at whose multiples alone the list of columns jumps, or 1 if that is short."""
    jumps = (np.diff(part.columns.astype(int), axis=0) != [1, 1, 0]).any(axis=1)
    run = int(np.gcd.reduce(np.append(np.flatnonzero(jumps) + 1, part.rows[:, 3:])))
    return 1 if run % SHORTEST_RUN else run


def _moved(side: Side, x: int, once: bool) -> tuple[Array, Array, Array]:
    """The strings whose flips are there too, those flips, and a key to both their classes.

    They come in the order of the keys.
    """
    flipped = side.strings ^ (x & side.mask)
    others, found = side.find(flipped)
    index = np.flatnonzero(found & (side.strings <= flipped) if once else found)
    keys = side.classes[index] << 31 | side.classes[others[index]]
    order = keys.argsort(kind="stable")
    return index[order], others[index][order], keys[order]


def _kinds(strings: Array, masks: Array) -> tuple[Array, Array]:
    """Each string's kind, and each kind's sign for every term."""
    signs = signs_of(strings, masks)
    packed = np.packbits(signs < 0, axis=1)
    keys = packed if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")
    _, first, kinds = np.unique(keys[:, 0], return_index=True, return_inverse=True)
    return kinds, signs[first]
