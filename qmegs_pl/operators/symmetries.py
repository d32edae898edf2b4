"""What H conserves, and the removal of the qubits that a state's Z2 symmetries fix.

A product of Z that commutes with every term, and has one value on all of a state's basis states,
keeps that value under any product of the terms' rotations. One of its qubits is then the parity of
the others, and can be left out. The other qubits keep their numbers and their meaning.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .paulis import PauliSum, Word, qubits


class Taper(NamedTuple):
    """Strings that act as the given ones do, within one symmetry sector.

    Attributes:
        words: Each term's string, which leaves the removed qubits alone. Two may be equal.
        signs: The sign that each term's coefficient takes.
        removed: In order, each removed qubit's bit, with the mask of the symmetry that fixed it.
    """

    words: tuple[Word, ...]
    signs: tuple[int, ...]
    removed: tuple[tuple[int, int], ...] = ()

    @classmethod
    def none(cls, words: tuple[Word, ...]) -> "Taper":
        return cls(words, (1,) * len(words))

    @property
    def length(self) -> int:
        """The letters in all the strings."""
        return sum((x | z).bit_count() for x, z in self.words)

    @property
    def active(self) -> int:
        """The mask of the qubits that some string acts on."""
        return reduce(or_, (x | z for x, z in self.words), 0)

    @property
    def width(self) -> int:
        return self.active.bit_count()

    def kept(self, n_qubits: int) -> list[int]:
        """The qubits that are left."""
        return qubits((1 << n_qubits) - 1 - sum(bit for bit, _ in self.removed), n_qubits)


def tapers(words: tuple[Word, ...], support: Sequence[int], n_qubits: int) -> Iterator[Taper]:
    """The terms with 0, 1, 2, ... qubits removed, each time the one that leaves them shortest.

    Args:
        support: The basis states in the state.
    """
    flips = {x for x, _ in words} | {index ^ support[0] for index in support}
    left = parities(flips, n_qubits)
    taper = Taper.none(words)
    yield taper
    while left:
        # A qubit that nothing flips lengthens no string, so there is no need to compare.
        choices = [(mask, mask) for mask in left if mask.bit_count() == 1][:1] or [
            (1 << n_qubits - 1 - q, mask) for mask in left for q in qubits(mask, n_qubits)
        ]
        bit, mask = min(choices, key=lambda choice: _growth(taper.words, *choice))
        taper = _without(taper, bit, mask, (mask & support[0]).bit_count())
        left = [other ^ mask if other & bit else other for other in left if other != mask]
        yield taper


def parities(flips: Iterable[int], n_qubits: int, among: list[int] | None = None) -> list[int]:
    """A basis of the masks that share an even number of bits with each flip, with few bits set.

    Args:
        among: A basis of the masks to choose from, if not all.
    """
    basis = [1 << q for q in range(n_qubits)] if among is None else among.copy()
    for flip in sorted(flips):
        if odd := [mask for mask in basis if (mask & flip).bit_count() % 2]:
            basis = [m ^ odd[0] if (m & flip).bit_count() % 2 else m for m in basis if m != odd[0]]
    for k in range(len(basis)):
        for other in basis[:k] + basis[k + 1 :]:
            basis[k] = min(basis[k], basis[k] ^ other, key=int.bit_count)
    return basis


def conserves(paulis: PauliSum, mask: int) -> bool:
    """Whether each block keeps the number of ones on a mask: whether its Σ c·[Z, P] cancels."""
    for block in paulis.blocks:
        sums = defaultdict[int, float](float)
        flipped = paulis.words[block[0]][0] & mask
        bits = [1 << q for q in range(flipped.bit_length()) if flipped >> q & 1]
        for j, c in zip(block, paulis.coefficients[block].tolist(), strict=True):
            for bit in bits:
                z = paulis.words[j][1]
                sums[z ^ bit] += -c if z & bit else c
        if max(map(abs, sums.values()), default=0) > paulis.rounding(block):
            return False
    return True


def sectors(paulis: PauliSum, supports: Sequence[Collection[int]]) -> tuple[int, ...]:
    """A label for each state. H never links two whose labels differ.

    Args:
        supports: Each state's basis states, or none if they are not known.
    """
    n = paulis.n_qubits
    every = 2**paulis.n_qubits - 1
    kept = parities({x for x, _ in paulis.words}, n)
    counted = [mask for mask in (every, every // 3, every >> n // 2) if conserves(paulis, mask)]
    charges = [
        {
            (*((i & m).bit_count() % 2 for m in kept), *((i & m).bit_count() for m in counted))
            for i in each
        }
        for each in supports
    ]
    linked = [[not (a and b) or not a.isdisjoint(b) for a in charges] for b in charges]
    return tuple(connected_components(np.array(linked), directed=False)[1].tolist())


def _growth(words: Iterable[Word], bit: int, mask: int) -> int:
    """How many letters the strings gain if this symmetry removes this qubit."""
    return sum(
        ((x | (z ^ mask if z & bit else z)) & ~bit).bit_count() - (x | z).bit_count()
        for x, z in words
        if (x | z) & bit
    )


def _without(taper: Taper, bit: int, mask: int, parity: int) -> Taper:
    """Z on the qubit becomes the symmetry's value times its other Z, and X on it is implied."""
    words = []
    signs = []
    for (x, z), sign in zip(taper.words, taper.signs, strict=True):
        new_x = x & ~bit
        new_z = z ^ mask if z & bit else z
        # A string carries a factor i for each Y.
        turns = ((x & z).bit_count() - (new_x & new_z).bit_count()) // 2 + (
            parity if z & bit else 0
        )
        words.append((new_x, new_z))
        signs.append(-sign if turns % 2 else sign)
    return Taper(tuple(words), tuple(signs), (*taper.removed, (bit, mask)))
