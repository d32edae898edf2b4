"""Configuration interaction among a few hundred basis states, which are chosen as it goes.

Its work does not grow with the size of the Hilbert space. It gives a state to start from, and an
energy that the ground level cannot exceed. No estimate or interval uses either.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._checks import Array
from .paulis import PauliSum

#: A basis state is held in one 64-bit mask.
MAX_QUBITS = 64
#: It takes a few seconds for so many Pauli terms, and grows with them.
MOST_TERMS = 50_000
# Each round may multiply the number of basis states by this much.
_GROWTH = 4
_MOST_ROUNDS = 8
# A round keeps to the lowest level on which the last one's state has this weight. So it stays
# within every symmetry of its start.
_FOLLOWED = 0.05
# The second-order correction sums over this many times as many states as are kept.
_CORRECTING = 8
# The rounds end once one gains less than this share of that correction.
_SETTLED = 0.05
# A matrix element below this share of the largest coefficient is the rounding of a cancellation.
_CANCELLED = 1e-11


@dataclass(frozen=True, eq=False)
class Expansion:
    """Σ amplitudes[k]·\\|states[k]⟩, normalised, with the states ascending.

    Attributes:
        energy: Its mean energy, which bounds the ground level from above.
        correction: What second-order perturbation theory says the other states would add.
    """

    states: Array
    amplitudes: Array
    energy: float
    correction: float = 0.0

    @property
    def estimate(self) -> float:
        return self.energy + self.correction

    @property
    def terms(self) -> tuple[Array, Array]:
        return self.states, self.amplitudes

    def amplitudes_at(self, states: Array) -> Array:
        places = np.searchsorted(self.states, states).clip(max=self.states.size - 1)
        return np.where(self.states[places] == states, self.amplitudes[places], 0)

    def overlap(self, other: "Expansion") -> float:
        """⟨self|other⟩, for real amplitudes in the same orbitals."""
        return float(self.amplitudes_at(other.states) @ other.amplitudes)


class SelectedCI:
    """The matrix elements of Pauli sums between basis states, and the search that uses them."""

    def __init__(self, *sums: PauliSum) -> None:
        words = [word for each in sums for word in ((0, 0), *each.words)]
        xs, self._zs = np.array(words, np.uint64).T
        self._terms = np.concatenate([[each.constant, *each.coefficients] for each in sums])
        phases = np.array([1, 1j, -1, -1j])[np.bitwise_count(xs & self._zs) % 4]
        values = self._terms * (phases.real if all(each.real for each in sums) else phases)
        self._is_diagonal = xs == 0
        self._flips, groups = np.unique(xs, return_inverse=True)
        self._by_flip = scipy.sparse.csr_array((values, (groups, np.arange(xs.size))))
        self._least = _CANCELLED * np.abs(sums[0].coefficients).max(initial=0)

    def diagonal(self, states: Array) -> Array:
        return self._terms[self._is_diagonal] @ _signs(self._zs[self._is_diagonal], states)

    def columns(self, states: Array) -> tuple[Array, scipy.sparse.csr_array]:
        """All the states that H takes these to, themselves included, and its elements there."""
        elements = self._by_flip @ _signs(self._zs, states)
        flips, columns = np.nonzero((np.abs(elements) > self._least) | (self._flips == 0)[:, None])
        reached, rows = np.unique(states[columns] ^ self._flips[flips], return_inverse=True)
        return reached, scipy.sparse.csr_array((elements[flips, columns], (rows, columns)))

    def matrix(self, states: Array) -> Array:
        reached, columns = self.columns(states)
        return columns[np.searchsorted(reached, states)].toarray()

    def expansion(self, states: Array, amplitudes: Array) -> Expansion:
        order = states.argsort()
        vector = amplitudes[order] / np.linalg.norm(amplitudes)
        energy = np.vdot(vector, self.matrix(states[order]) @ vector).real
        return Expansion(states[order], vector, float(energy))

    def improved(self, start: Expansion, size: int) -> Expansion:
        """The lowest level that a start leads to, in at most so many basis states."""
        best = start
        states = start.states
        for _ in range(_MOST_ROUNDS):
            last = best
            best, others, their_amplitudes = self._solved(states, last, _CORRECTING * size)
            gain = last.energy - best.energy
            complete = not others.size or states.size >= size
            if not others.size or (
                complete and last is not start and gain < -_SETTLED * best.correction
            ):
                break
            sizes = np.append(np.abs(best.amplitudes), their_amplitudes)
            kept = np.argsort(-sizes, kind="stable")[: min(size, _GROWTH * max(states.size, 4))]
            states = np.sort(np.append(states, others)[kept])
        return best

    def spectrum(self, start: Expansion, size: int) -> tuple[Array, Array]:
        """A state's levels and weights, within the basis states that it spreads to most."""
        states = start.states
        while True:
            reached, columns = self.columns(states)
            inside = np.searchsorted(reached, states)
            energies, vectors = np.linalg.eigh(columns[inside].toarray())
            weights = np.abs(start.amplitudes_at(states).conj() @ vectors) ** 2
            n_more = min(size, _GROWTH * max(states.size, 4), reached.size) - states.size
            if n_more <= 0:
                return energies, weights
            # In the long run, the state has this share on each basis state.
            shares = np.abs(vectors) ** 2 @ weights
            pulls = abs(columns).power(2) @ shares
            pulls[inside] = 0
            strongest = np.argsort(-pulls, kind="stable")[:n_more]
            states = np.union1d(states, reached[strongest])

    def _solved(
        self, states: Array, last: Expansion, n_others: int
    ) -> tuple[Expansion, Array, Array]:
        """The level among some states. Then the others that it pulls in most, and by how much."""
        reached, columns = self.columns(states)
        inside = np.searchsorted(reached, states)
        energies, vectors = np.linalg.eigh(columns[inside].toarray())
        weights = np.abs(last.amplitudes_at(states) @ vectors.conj()) ** 2
        level = np.argmax(weights >= min(_FOLLOWED, weights.max()))
        pulls = np.abs(columns @ vectors[:, level])
        pulls[inside] = 0
        strongest = np.argsort(-pulls, kind="stable")[:n_others]
        strongest = strongest[pulls[strongest] > self._least]
        gaps = self.diagonal(reached[strongest]) - energies[level]
        # Each state mixes in as it would alone, which stays finite at a gap of 0.
        amplitudes = np.tan(np.arctan2(2 * pulls[strongest], gaps.clip(0)) / 2)
        correction = -float(amplitudes @ pulls[strongest])
        found = Expansion(states, vectors[:, level], float(energies[level]), correction)
        return found, reached[strongest], amplitudes


def _signs(zs: Array, states: Array) -> Array:
    """The value of each product of Z in each basis state."""
    return 1.0 - 2 * (np.bitwise_count(zs[:, None] & states) & 1)
