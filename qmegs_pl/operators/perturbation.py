"""A guess at a spectrum, from the basis states next to one. It only plans a run."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .molecular_sum import MolecularSum
from .paulis import PauliSum, qubits

# A large molecule couples to millions of states. The lightest act only as missing weight.
_MOST_LEVELS = 5000
# The share of a molecule's span that second order misses at its ends. Tuned on H6, H8 and H2O.
_UNSEEN_SPAN = 0.25


@dataclass(frozen=True)
class Guess:
    """What second-order perturbation theory about the diagonal terms says of a basis state.

    Attributes:
        levels: The state's own energy, and then those of the states that it is coupled to.
        weights: Their shares of the state.
        shift: c in the shift c·step² of a second-order formula. It scales each coupling g across a
            gap Δ by 1 + (step·Δ)²/24, so c = Σ g²\\|Δ|/12.
        split_share: The share of that shift that a split formula keeps. Splitting quarters Δ's part
            in it, and leaves the part of the couplings among themselves.
        width: Of the spectrum in the state's symmetry sector.
    """

    levels: Array
    weights: Array
    shift: float
    split_share: float
    width: float


def guess(paulis: PauliSum, index: int) -> Guess:
    near = _Excitations(paulis) if isinstance(paulis, MolecularSum) else _Flips(paulis)
    start = _bits(index, paulis.n_qubits)
    energy, couplings, others = near.around(start)
    gaps = others - energy
    ratios = _mixing(couplings, gaps)
    own = energy - np.copysign(couplings * ratios, gaps).sum()
    weights = np.append(1.0, ratios**2)
    bottom, top = (_extreme(near, start, side) for side in (-1, 1))
    span = top.energy - bottom.energy
    beyond = top.radius
    if isinstance(near, _Excitations):
        # Gershgorin's radius sums every coupling. With millions, it is many times too large.
        beyond = min(beyond, bottom.push + top.push + _UNSEEN_SPAN * span)
    # Where the diagonal terms lead the walk nowhere, the others still spread the spectrum by about
    # twice their root mean square to each side.
    spread = 4 * max(paulis.spread**2 - paulis.diagonal.spread**2, 0) ** 0.5
    whole, split = (couplings**2 @ np.hypot(gaps / share, couplings) for share in (1, 4))
    kept = np.append(0, 1 + np.sort(np.argsort(-ratios, kind="stable")[:_MOST_LEVELS]))
    return Guess(
        levels=paulis.constant + np.append(own, others)[kept],
        weights=weights[kept] / weights.sum(),
        shift=float(couplings**2 @ np.hypot(gaps, 2 * couplings) / 12),
        split_share=float(split / whole) if whole else 1.0,
        width=float(min(max(span + beyond, spread), 2 * paulis.norm)),
    )


def _mixing(couplings: Array, gaps: Array) -> Array:
    """The amplitude that each coupling would mix in alone, which stays finite at a gap of 0."""
    return np.tan(np.arctan2(2 * couplings, np.abs(gaps)) / 2)


def _bits(mask: int, n_qubits: int) -> Array:
    bits = np.zeros(n_qubits, np.float32)
    bits[qubits(mask, n_qubits)] = 1
    return bits


class _Flips:
    """The diagonal energies of basis states, and the couplings between them."""

    def __init__(self, paulis: PauliSum) -> None:
        n = paulis.n_qubits
        self._z = np.array([_bits(z, n) for _, z in paulis.words])
        self._terms = paulis.coefficients * [(-1j) ** (x & z).bit_count() for x, z in paulis.words]
        masks: dict[int, int] = {0: 0}
        self._group = np.array([masks.setdefault(x, len(masks)) for x, _ in paulis.words])
        self._flips = np.array([_bits(x, n) for x in masks][1:]).reshape(-1, n)
        self._changes = 1 - 2 * (self._flips @ self._z[self._group == 0].T % 2)

    def around(self, state: Array) -> tuple[float, Array, Array]:
        """A state's energy, the size of each coupling from it, and the energy at the other end."""
        terms = self._terms * (1 - 2 * (self._z @ state % 2))
        sums = np.bincount(self._group, terms.real) + 1j * np.bincount(self._group, terms.imag)
        return float(sums[0].real), np.abs(sums[1:]), self._changes @ terms[self._group == 0].real

    def moved(self, state: Array, k: int) -> Array:
        """The state at the other end of coupling k."""
        return (state + self._flips[k]) % 2


class _Excitations:
    """The same from a molecule's integrals, by the Slater-Condon rules."""

    def __init__(self, paulis: MolecularSum) -> None:
        self._h = paulis.one_body
        self._g = paulis.two_body
        self._offset = paulis.offset
        self._spin = np.arange(paulis.n_qubits) % 2
        alike = self._spin[:, None] == self._spin
        coulomb = np.kron(np.einsum("ppqq->pq", self._g), np.ones((2, 2)))
        exchange = np.kron(np.einsum("pqqp->pq", self._g), np.ones((2, 2)))
        self._repulsion = coulomb - exchange * alike

    def around(self, state: Array) -> tuple[float, Array, Array]:
        g = self._g
        repulsion = self._repulsion
        own = np.repeat(np.diag(self._h), 2)
        levels = own + repulsion @ state
        energy = float(state @ (own + levels) / 2) - self._offset
        filled = state.reshape(-1, 2).T
        fock = self._h + np.einsum("sr,pqrr->pq", filled, g) - np.einsum("sr,prrq->spq", filled, g)
        i, a, one, other = self._moves(state)
        singles = fock[self._spin[i], i // 2, a // 2]
        gaps = levels[a] - levels[i] - repulsion[i, a]
        i, a, j, b = i[one], a[one], i[other], a[other]
        alike = self._spin[i] == self._spin[j]
        doubles = g[i // 2, a // 2, j // 2, b // 2] - alike * g[i // 2, b // 2, j // 2, a // 2]
        between = repulsion[i, j] + repulsion[a, b] - repulsion[i, b] - repulsion[j, a]
        gaps = np.append(gaps, gaps[one] + gaps[other] + between)
        return energy, np.abs(np.append(singles, doubles)), energy + gaps

    def moved(self, state: Array, k: int) -> Array:
        holes, particles, one, other = self._moves(state)
        singles = [k] if k < holes.size else [one[k - holes.size], other[k - holes.size]]
        state = state.copy()
        state[holes[singles]] = 0
        state[particles[singles]] = 1
        return state

    def _moves(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """Each single excitation's two wires, and the two singles that make each double."""
        spin = self._spin
        holes, particles = np.nonzero(np.outer(state, 1 - state) * (spin[:, None] == spin))
        in_order = (holes[:, None] < holes) & (particles[:, None] < particles)
        alike = spin[holes][:, None] == spin[holes]
        one, other = np.nonzero(np.where(alike, in_order, spin[holes][:, None] < spin[holes]))
        return holes, particles, one, other


class _Edge(NamedTuple):
    """A basis state at one end of the spectrum.

    Attributes:
        radius: The sum of its couplings.
        push: How far they move its level outwards, at second order.
    """

    energy: float
    radius: float
    push: float


def _extreme(near: _Flips | _Excitations, state: Array, side: int) -> _Edge:
    """The highest or lowest state that a greedy walk reaches."""
    while True:
        energy, couplings, others = near.around(state)
        # Couplings that cancel to rounding would lead out of the sector.
        gains = side * (others - energy) * (couplings > 1e-9 * couplings.max(initial=0))
        if gains.max(initial=0) <= 1e-9 * np.abs(others).max(initial=0):
            push = couplings @ _mixing(couplings, others - energy)
            return _Edge(energy, float(couplings.sum()), float(push))
        state = near.moved(state, int(gains.argmax()))
