"""Sums of Pauli strings as bit masks.

A string is a pair of integers (x, z) and stands for i^|x&z|·X^x·Z^z. Qubit 0 is the highest of n
bits, as it is in the index of a state vector.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import xor

import numpy as np
import scipy.sparse

from .._checks import Array

Word = tuple[int, int]

#: Past this many terms a sum is *large*, and nothing is done to it that takes quadratic time.
MANY_TERMS = 20_000
#: Listing and compiling this many takes minutes, and a few GiB.
MAX_TERMS = 1_000_000
#: The two-electron integrals of so many take 128 MiB, and a dry run holds several copies.
MAX_ORBITALS = 64
# What rounding leaves of an exact cancellation, as a share of the terms that cancel. Small terms
# may be differences of large integrals, so there is also a share of the largest term of all.
_CANCELLED = 1e-13
_CANCELLED_OVERALL = 1e-14


@dataclass(frozen=True, eq=False)
class PauliSum:
    """constant + Σ c_j·P_j, with real c_j and distinct strings P_j other than the identity.

    Attributes:
        by_bond: Whether its layers keep a bond's ZZ with the terms that flip that bond. With no
            control, they then share their gates.
    """

    n_qubits: int
    words: tuple[Word, ...]
    coefficients: Array
    constant: float = 0.0
    by_bond: bool = False

    @cached_property
    def n_terms(self) -> int:
        return len(self.words)

    @cached_property
    def norm(self) -> float:
        """Σ\\|c_j|, which bounds the spectrum's distance from the constant."""
        return float(np.abs(self.coefficients).sum())

    @cached_property
    def spread(self) -> float:
        """The root of Σc², which is the standard deviation of all the eigenvalues."""
        return float(np.linalg.norm(self.coefficients))

    @property
    def large(self) -> bool:
        return self.n_terms > MANY_TERMS

    @cached_property
    def listed(self) -> "PauliSum":
        """The sum as one that holds its terms."""
        return self

    @cached_property
    def commuting(self) -> bool:
        """Whether it is one layer, so that a product formula is exact."""
        return len(self.layers) < 2

    @cached_property
    def diagonal(self) -> "PauliSum":
        """The products of Z."""
        own = [j for j, (x, _) in enumerate(self.words) if not x]
        return PauliSum(self.n_qubits, tuple(self.words[j] for j in own), self.coefficients[own])

    @cached_property
    def most_clash(self) -> float:
        """A bound on Σ\\|c| over the terms that anticommute with any one term.

        Two strings anticommute only if one flips a qubit on which the other has Z or Y.
        """
        n = self.n_qubits
        columns = [qubits(x << n | z, 2 * n) for x, z in self.words]
        loads = np.zeros(2 * n)
        for own, coefficient in zip(columns, self.coefficients, strict=True):
            loads[own] += abs(coefficient)
        against = np.roll(loads, n)
        return min(max(float(against[own].sum()) for own in columns), self.norm)

    def runs(self, count: int, length: int) -> list[list[Word]]:
        """A sample of a large sum's terms off the diagonal, in runs of the order that they have."""
        words = [self.words[j] for layer in self.layers for block in layer for j in block]
        return runs_of([word for word in words if word[0]], count, length)

    @cached_property
    def real(self) -> bool:
        """Whether the matrix is real: every string has an even number of Y."""
        return all((x & z).bit_count() % 2 == 0 for x, z in self.words)

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The terms that flip the same qubits and commute, with the diagonal ones first.

        In a molecule each block is one excitation, so its evolution conserves the particle number.
        """
        blocks: dict[tuple[int, int], list[int]] = {(0, 0): []}
        for j, (x, z) in enumerate(self.words):
            blocks.setdefault((x, (x & z).bit_count() % 2), []).append(j)
        return [block for block in blocks.values() if block]

    @cached_property
    def layers(self) -> list[list[list[int]]]:
        """The blocks, gathered first-fit into groups of commuting terms.

        A symmetric step runs its first and last layers once and the others twice, so the two
        largest take those places. In a large sum, each block is a layer, in order of its flips.
        """
        if self.large:
            return [[block] for block in sorted(self.blocks, key=lambda b: self.words[b[0]][0])]
        # A set of terms is an integer with a bit for each, so one AND tests a whole layer.
        n = self.n_qubits
        holders = [0] * (2 * n)
        for j, (x, z) in enumerate(self.words):
            for column in qubits(x << n | z, 2 * n):
                holders[column] |= 1 << j
        layers: list[list[list[int]]] = []
        members: list[int] = []
        for unit in self._bonds() if self.by_bond else ([block] for block in self.blocks):
            terms = [j for block in unit for j in block]
            clashes = 0
            for x, z in (self.words[j] for j in terms):
                clashes |= reduce(xor, (holders[c] for c in qubits(z << n | x, 2 * n)), 0)
            k = next((k for k, held in enumerate(members) if not held & clashes), len(layers))
            if k == len(layers):
                layers.append([])
                members.append(0)
            layers[k] += unit
            members[k] |= sum(1 << j for j in terms)
        sizes = [sum(self._size(j) for block in layer for j in block) for layer in layers]
        if len(layers) > 2:
            layers.append(layers.pop(1 + int(np.argmax(sizes[1:]))))
        return layers

    def _size(self, term: int) -> int:
        """What a term counts for. With no control, one on a single qubit costs next to nothing."""
        x, z = self.words[term]
        return (x | z).bit_count() - 1 if self.by_bond else 1

    def _bonds(self) -> list[list[list[int]]]:
        """The blocks in order along the qubits, each bond's with its ZZ. The other Z come last."""
        diagonal = {z: j for j, (x, z) in enumerate(self.words) if not x}
        units = []
        for block in sorted(self.blocks, key=lambda block: -self.words[block[0]][0]):
            if x := self.words[block[0]][0]:
                own = x.bit_count() == 2 and x in diagonal
                units.append([block, [diagonal.pop(x)]] if own else [block])
        return [*units, [[*diagonal.values()]]] if diagonal else units

    def matrix(self) -> Array:
        """The dense matrix of the sum, less its constant."""
        states = np.arange(2**self.n_qubits)
        matrix = np.zeros((states.size, states.size), float if self.real else complex)
        for block in self.blocks:
            matrix[states, states ^ self.words[block[0]][0]] += couplings(self, block, states)
        return matrix

    def rounding(self, terms: list[int]) -> float:
        """The size up to which a sum of these terms is an exact cancellation."""
        own = _CANCELLED * float(np.abs(self.coefficients[terms]).sum())
        return max(own, _CANCELLED_OVERALL * self._largest) if len(terms) > 1 else 0.0

    @cached_property
    def _largest(self) -> float:
        return float(np.abs(self.coefficients).max())

    def identity(self) -> list[object]:
        return [str(self.words), np.append(self.coefficients, self.constant)]

    def terms(self, layer: int) -> list[int]:
        """The terms of one layer."""
        return [j for block in self.layers[layer] for j in block]


def runs_of(words: Sequence[Word], count: int, length: int) -> list[list[Word]]:
    """Runs of consecutive words, each from the middle of an equal share of them."""
    middles = (np.arange(count) + 0.5) / count * len(words)
    starts = np.clip(middles - length / 2, 0, max(len(words) - length, 0)).astype(int)
    return [list(words[start : start + length]) for start in np.unique(starts) if words]


def signs(word: Word, states: Array) -> Array:
    """The g for which (Pψ)[j] = g[j]·ψ[j ^ x]."""
    x, z = word
    return [1, -1j, -1, 1j][(x & z).bit_count() % 4] * (
        1.0 - 2 * (np.bitwise_count(states & z) & 1)
    )


def couplings(paulis: PauliSum, block: list[int], states: Array) -> Array:
    """The g for which (Bψ)[j] = g[j]·ψ[j ^ x], where B sums a block's terms."""
    total = paulis.coefficients[block[0]] * signs(paulis.words[block[0]], states)
    for j in block[1:]:
        total += paulis.coefficients[j] * signs(paulis.words[j], states)
    total[np.abs(total) <= paulis.rounding(block)] = 0
    return total


def qubits(mask: int, n_qubits: int) -> list[int]:
    """The qubits whose bits are set."""
    return [q for q, bit in enumerate(f"{mask:0{n_qubits}b}") if bit == "1"]


def letters(word: Word, n_qubits: int) -> dict[int, str]:
    """The string's letter on each qubit that it acts on."""
    x, z = word
    return {
        q: " XZY"[(x >> n_qubits - 1 - q & 1) + 2 * (z >> n_qubits - 1 - q & 1)]
        for q in qubits(x | z, n_qubits)
    }


def from_letters(factors: Iterable[tuple[int, str]], n_qubits: int) -> Word:
    x = z = 0
    for q, letter in factors:
        x |= (letter in "XY") << n_qubits - 1 - q
        z |= (letter in "ZY") << n_qubits - 1 - q
    return x, z


def reversing_string(words: Sequence[Word], n_qubits: int) -> Word | None:
    """A string that anticommutes with all the words, by Gaussian elimination over GF(2)."""
    pivots: dict[int, tuple[int, int]] = {}
    for x, z in words:
        row = z << n_qubits | x
        parity = 1
        while row and row.bit_length() in pivots:
            other, other_parity = pivots[row.bit_length()]
            row = row ^ other
            parity = parity ^ other_parity
        if row:
            pivots[row.bit_length()] = row, parity
        elif parity:
            return None
    solution = 0
    for top, (row, parity) in sorted(pivots.items()):
        solution |= (parity ^ (row & solution).bit_count() % 2) << top - 1
    return solution >> n_qubits, solution & (1 << n_qubits) - 1


def decompose(matrix: scipy.sparse.csr_array) -> PauliSum:
    """The Pauli sum of a Hermitian matrix: one Walsh-Hadamard transform for each flip pattern."""
    size = matrix.shape[0]
    entries = matrix.tocoo()
    n_qubits = size.bit_length() - 1
    negligible = 1e-14 * np.abs(entries.data).max(initial=0)
    flips = entries.row ^ entries.col
    terms: dict[Word, float] = {}
    for x in np.unique(flips).tolist():
        values = np.zeros(size, complex)
        values[entries.row[flips == x]] = entries.data[flips == x]
        for _ in range(n_qubits):
            upper, lower = values.reshape(2, -1)
            values = np.column_stack([upper + lower, upper - lower]).ravel() / 2
        for z in np.flatnonzero(np.abs(values) > negligible).tolist():
            terms[x, z] = (values[z] * 1j ** ((x & z).bit_count() % 4)).real
        if len(terms) > MANY_TERMS:
            raise ValueError(
                f"The matrix has more than the limit of {MANY_TERMS:,} Pauli terms, too many for a "
                "Trotter circuit. On a simulator, use evolution=Exact()."
            )
    constant = terms.pop((0, 0), 0.0)
    return PauliSum(n_qubits, tuple(terms), np.array(list(terms.values())), float(constant))
