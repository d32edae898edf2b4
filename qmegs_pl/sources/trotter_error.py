"""How far a product formula can move an eigenvalue, and the step that keeps this small.

If ‖S(τ) - exp(-iHτ)‖ = ε, the two unitaries' eigenphases pair up within about ε, so energies move
by about ε / τ at most. No eigenvalue is computed here.
"""

from functools import cached_property

import numpy as np

from ..operators.commutators import commutator_bound
from ..operators.formula import Formula
from ..simulation.kernels import Kernels

# From a random start, this many power iterations reach about 90% of a norm, and the margin covers
# the rest.
_ITERATIONS = 10
_MARGIN = 1.25
# The error is in its asymptotic regime, and far above rounding, at this step × Σ|c|.
_PROBE = 0.5
# Steps are powers of 2^(1/4), so that rounding on another machine picks the same one.
_LADDER = 4


def on_ladder(step: float) -> float:
    """The longest allowed step that is no longer than this one."""
    return float(2 ** (np.floor(_LADDER * np.log2(step)) / _LADDER))


class TrotterError:
    """The error of one formula on one problem.

    Args:
        formula: Its own step is not used.
        kernels: The formula's action on the states that the circuit can reach, or None if
            they are too many. With it, the norm is measured. Without it, the commutator bounds of
            Childs, Su, Tran, Wiebe and Zhu, "Theory of Trotter Error with Commutator Scaling",
            are summed term by term, which is safe but looser.
    """

    def __init__(self, formula: Formula, kernels: Kernels | None) -> None:
        self._formula = formula
        self.paulis = formula.paulis
        self.order = formula.order
        self._kernels = kernels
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
        step = on_ladder(step)
        while self.bias(step) > tolerance:
            step = on_ladder(0.99 * step)
        return step

    @property
    def method(self) -> str:
        """How the bound is found, in words."""
        return "commutator bounds" if self._kernels is None else "the norm of a step's error"

    @cached_property
    def _prefactor(self) -> float:
        """C in bias ≤ C·step^order."""
        if self.paulis.commuting or not self.paulis.norm:
            return 0.0
        if self._kernels is None:
            return commutator_bound(self._formula)
        probe = _PROBE / self.paulis.norm
        return self._measure(probe) / probe**self.order

    def _measure(self, step: float) -> float:
        """‖S(τ) - exp(-iHτ)‖ / τ, from ‖S(τ) - S(τ/2)²‖ = (1 - 2^-order) of that norm."""
        if step not in self._measured:
            kernels = self._kernels
            assert kernels is not None
            coarse = self._formula.one_step(step)
            fine = 2 * self._formula.one_step(step / 2)
            state = np.random.default_rng(0).normal(size=(1, 2 * kernels.size)).view(complex)
            for _ in range(2 * _ITERATIONS):
                state /= np.linalg.norm(state) + 1e-300
                state = kernels.evolve(state, coarse) - kernels.evolve(state, fine)
                coarse, fine = (tuple((k, -t) for k, t in reversed(s)) for s in (coarse, fine))
            norm = float(np.linalg.norm(state))
            self._measured[step] = _MARGIN * norm / (1 - 2.0**-self.order) / step
        return self._measured[step]
