"""A guess at a spectrum, from the basis states next to one. It only plans a run."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .paulis import PauliSum, qubits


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
    near = _Neighbours(paulis)
    start = near.bits(index)
    energy, couplings, others = near.around(start)
    gaps = others - energy
    # Each coupling mixes the two states as it would alone, which stays finite at a gap of 0.
    ratios = np.tan(np.arctan2(2 * couplings, np.abs(gaps)) / 2)
    own = energy - np.copysign(couplings * ratios, gaps).sum()
    weights = np.append(1.0, ratios**2)
    (bottom, _), (top, radius) = near.extreme(start, -1), near.extreme(start, 1)
    # Where the diagonal terms lead the walk nowhere, the others still spread the spectrum by about
    # twice their root mean square to each side.
    spread = 4 * np.linalg.norm(paulis.coefficients[[x != 0 for x, _ in paulis.words]])
    whole, split = (couplings**2 @ np.hypot(gaps / share, couplings) for share in (1, 4))
    return Guess(
        levels=paulis.constant + np.append(own, others),
        weights=weights / weights.sum(),
        shift=float(couplings**2 @ np.hypot(gaps, 2 * couplings) / 12),
        split_share=float(split / whole) if whole else 1.0,
        width=float(min(max(top - bottom + radius, spread), 2 * paulis.norm)),
    )


class _Neighbours:
    """The diagonal energies of basis states, and the couplings between them."""

    def __init__(self, paulis: PauliSum) -> None:
        self._n = paulis.n_qubits
        self._z = np.array([self.bits(z) for _, z in paulis.words])
        self._terms = paulis.coefficients * [(-1j) ** (x & z).bit_count() for x, z in paulis.words]
        masks: dict[int, int] = {0: 0}
        self._group = np.array([masks.setdefault(x, len(masks)) for x, _ in paulis.words])
        self._flips = np.array([self.bits(x) for x in masks][1:]).reshape(-1, self._n)
        self._changes = 1 - 2 * (self._flips @ self._z[self._group == 0].T % 2)

    def bits(self, mask: int) -> Array:
        bits = np.zeros(self._n, np.float32)
        bits[qubits(mask, self._n)] = 1
        return bits

    def around(self, state: Array) -> tuple[float, Array, Array]:
        """A state's energy, the size of each coupling from it, and the energy at the other end."""
        terms = self._terms * (1 - 2 * (self._z @ state % 2))
        sums = np.bincount(self._group, terms.real) + 1j * np.bincount(self._group, terms.imag)
        return float(sums[0].real), np.abs(sums[1:]), self._changes @ terms[self._group == 0].real

    def extreme(self, state: Array, side: int) -> tuple[float, float]:
        """The highest or lowest energy that a greedy walk reaches, and the couplings' sum there."""
        while True:
            energy, couplings, others = self.around(state)
            # Couplings that cancel to rounding would lead out of the sector.
            gains = side * (others - energy) * (couplings > 1e-9 * couplings.max(initial=0))
            if gains.max(initial=0) <= 1e-9 * np.abs(others).max(initial=0):
                return energy, float(couplings.sum())
            state = (state + self._flips[gains.argmax()]) % 2
