"""The basis states that an evolution can reach from an initial state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from ..operators.paulis import PauliSum, couplings

# Basis states are 64-bit integers.
MAX_QUBITS = 62
# Indexing a subspace costs more than a plain array, so it must be a good deal smaller to pay.
_WORTHWHILE = 4


@dataclass(frozen=True, eq=False)
class Space:
    """Sorted basis states, or all 2^n of them if ``subset`` is None."""

    n_qubits: int
    subset: Array | None = None

    @property
    def size(self) -> int:
        return 2**self.n_qubits if self.subset is None else self.subset.size

    @cached_property
    def basis(self) -> Array:
        return np.arange(self.size) if self.subset is None else self.subset

    def locate(self, states: Array) -> tuple[Array, Array | bool]:
        """The positions of basis states, and whether each is in the space at all."""
        if self.subset is None:
            return states, True
        positions = np.minimum(np.searchsorted(self.subset, states), self.size - 1)
        return positions, self.subset[positions] == states

    def vector(self, indices: Array, values: Array) -> Array:
        vector = np.zeros(self.size, complex)
        vector[self.locate(indices)[0]] = values
        return vector


def reachable(paulis: PauliSum, support: Array, most: int) -> Space:
    """The closure of the support under every block, or the full space if that passes ``most``.

    A molecule's blocks conserve particle number, spin and point-group symmetry, so its
    Hartree-Fock state reaches a small part of the full space.
    """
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
            return Space(paulis.n_qubits)
        found = frontier[:0]
        for x, block in flips:
            if x:
                found = np.append(found, frontier[couplings(paulis, block, frontier) != 0] ^ x)
                found = np.unique(found) if found.size > 4 * most else found
        frontier = np.setdiff1d(found, seen)
        seen = np.union1d(seen, frontier)
    return Space(paulis.n_qubits, seen)
