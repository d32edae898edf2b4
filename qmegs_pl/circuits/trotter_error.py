"""How far a product formula can move an eigenvalue, and the step that keeps this small.

If ‖S(τ) - exp(-iHτ)‖ = ε, the two unitaries' eigenphases pair up within about ε, so energies move
by about ε / τ at most. No eigenvalue is computed here.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from .._checks import Array
from ..simulation.kernels import Kernels
from .formula import FOURTH_ORDER, Formula
from .paulis import PauliSum, qubits

# From a random start, this many power iterations reach about 90% of a norm, and the margin covers
# the rest.
_ITERATIONS = 10
_MARGIN = 1.25
# The error is in its asymptotic regime, and far above rounding, at this step × Σ|c|.
_PROBE = 0.5
# Steps are powers of 2^(1/4), so that rounding on another machine picks the same one.
_LADDER = 4
# The exact count of non-zero double commutators takes cubic time, so it stops at this many terms.
_CUBIC_TERMS = 2000


class TrotterError:
    """The error of one order's formula on one problem.

    Args:
        kernels: The formula's action on the states that the circuit can reach, or None if
            they are too many. With it, the norm is measured. Without it, the commutator bounds of
            Childs, Su, Tran, Wiebe and Zhu, "Theory of Trotter Error with Commutator Scaling",
            are summed term by term, which is safe but looser.
    """

    def __init__(self, paulis: PauliSum, order: int, kernels: Kernels | None) -> None:
        self.paulis, self.order, self._kernels = paulis, order, kernels
        self._measured: dict[float, float] = {}

    def bias(self, step: float) -> float:
        """A bound on the shift of any eigenvalue."""
        bias = self._prefactor * step**self.order
        if bias and step * self.paulis.norm > _PROBE and self._kernels:
            bias = max(bias, self._measure(step))
        # The arc between two eigenvalues is longer than their chord.
        return float(2 * np.arcsin(min(bias * step / 2, 1)) / step)

    def step_for(self, tolerance: float) -> float:
        """The longest step within the tolerance at which no two energies alias."""
        step = np.pi / (self.paulis.norm or 1.0)
        if self._prefactor:
            step = min(step, (tolerance / self._prefactor) ** (1 / self.order))
        rung = np.floor(_LADDER * np.log2(step))
        while self.bias(2 ** (rung / _LADDER)) > tolerance:
            rung -= 1
        return float(2 ** (rung / _LADDER))

    @cached_property
    def _prefactor(self) -> float:
        """C in bias ≤ C·step^order."""
        if len(self.paulis.layers) < 2 or not self.paulis.norm:
            return 0.0
        if self._kernels is None:
            return commutator_bound(self.paulis, self.order)
        probe = _PROBE / self.paulis.norm
        return self._measure(probe) / probe**self.order

    def _measure(self, step: float) -> float:
        """‖S(τ) - exp(-iHτ)‖ / τ, from ‖S(τ) - S(τ/2)²‖ = (1 - 2^-order) of that norm."""
        if step not in self._measured:
            kernels, formula = self._kernels, Formula(self.paulis, self.order, step)
            assert kernels is not None
            coarse, fine = formula.one_step(step), 2 * formula.one_step(step / 2)
            state = np.random.default_rng(0).normal(size=(1, 2 * kernels.size)).view(complex)
            for _ in range(2 * _ITERATIONS):
                state /= np.linalg.norm(state) + 1e-300
                state = kernels.evolve(state, coarse) - kernels.evolve(state, fine)
                coarse, fine = (tuple((k, -t) for k, t in reversed(s)) for s in (coarse, fine))
            norm = float(np.linalg.norm(state))
            self._measured[step] = _MARGIN * norm / (1 - 2.0**-self.order) / step
        return self._measured[step]


def commutator_bound(paulis: PauliSum, order: int) -> float:
    """C in ‖S(τ) - exp(-iHτ)‖ ≤ C·τ^(order+1), with each nested commutator bounded on its own."""
    groups = [paulis.terms(layer) for layer in range(len(paulis.layers))]
    terms = [j for group in groups for j in group]
    sizes, n = np.abs(paulis.coefficients[terms]), paulis.n_qubits
    bits = np.zeros((len(terms), 2 * n), np.float32)
    for row, j in enumerate(terms):
        bits[row, qubits(paulis.words[j][0] << n | paulis.words[j][1], 2 * n)] = 1

    def clashes(rows: slice, columns: slice) -> Array:
        return (np.roll(bits[rows], n, axis=1) @ bits[columns].T) % 2

    edges = np.cumsum([0, *map(len, groups)])
    spans = [slice(a, b) for a, b in pairwise(edges)]
    # For each term, the total size of the terms that anticommute with it.
    against = np.concatenate([clashes(span, slice(None)) @ sizes for span in spans])
    if order == 1:
        return float(sizes @ against / 2)
    if order == 4:
        # The k-th term of a non-zero nested commutator anticommutes with one of the k before it.
        nested = (sizes @ against) * 2 * 4 * 6 * 8 * against.max() ** 3
        return float(np.abs(FOURTH_ORDER).sum() ** 5 * nested / 120)

    total = 0.0
    for span in spans[:-1]:
        rest = slice(span.stop, None)
        clash, own, later = clashes(span, rest), sizes[span], sizes[rest]
        against[rest] -= own @ clash
        # [c, [b, a]] is non-zero if a and b anticommute, and c does with just one of them.
        outer = (clash @ later)[:, None] + against[rest]
        if len(terms) <= _CUBIC_TERMS:
            outer -= 2 * (clash * later) @ clashes(rest, rest)
        total += 4 * own @ (clash * (outer / 12 + (own @ clash) / 24)) @ later
    return float(total)
