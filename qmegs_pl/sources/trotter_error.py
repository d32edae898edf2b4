"""How far a product formula can move an eigenvalue, and the step that keeps this small.

If ‖S(τ) - exp(-iHτ)‖ = ε, the two unitaries' eigenphases pair up within about ε, so energies move
by about ε / τ at most. No eigenvalue is computed here.
"""

from functools import cached_property, reduce

import numpy as np
from pennylane.operation import Operator

from ..operators.commutators import commutator_bound
from ..operators.formula import Formula
from ..operators.paulis import PauliSum
from ..operators.states import amplitudes, is_noisy, is_sparse
from ..simulation.kernels import Kernels
from ..simulation.space import MAX_QUBITS, Space, reachable

# From a random start, this many power iterations reach about 90% of a norm, and the margin covers
# the rest.
_ITERATIONS = 10
_MARGIN = 1.25
# The error is in its asymptotic regime, and far above rounding, at this step × Σ|c|.
_PROBE = 0.5
# Steps are powers of 2^(1/4), so that rounding on another machine picks the same one.
_LADDER = 4
# The norm is measured if the reachable states times the blocks are at most this: a second.
_MEASURABLE = 2**19
# A step that the user gave has no other account of its error, so it is worth some seconds more.
_MEASURABLE_ONCE = 2**21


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


class TrotterErrors:
    """The errors of one problem's formulas, which share their kernels.

    Args:
        preparations: Each state's operations, on the qubits 0..n-1.
        given_step: Whether the user chose the step.
    """

    def __init__(
        self, paulis: PauliSum, preparations: list[list[Operator]], given_step: bool
    ) -> None:
        self._paulis = paulis
        self._preparations = preparations
        self._given_step = given_step
        self._known: dict[tuple[int, bool], TrotterError] = {}

    def of(self, order: int, split: bool) -> TrotterError:
        if (order, split) not in self._known:
            formula = Formula(self._paulis, order, 1.0, split)
            self._known[order, split] = TrotterError(formula, self._small_kernels)
        return self._known[order, split]

    @cached_property
    def _small_kernels(self) -> Kernels | None:
        """Kernels on the states that the circuit reaches, if those are few."""
        if self._paulis.large:
            return None
        work = _MEASURABLE_ONCE if self._given_step else _MEASURABLE
        n = self._paulis.n_qubits
        most = work // max(len(self._paulis.blocks), 1)
        if 2**n <= most and is_noisy(self._preparations[0]):
            support = np.arange(2**n)
        elif (2**n <= _MEASURABLE and not is_noisy(self._preparations[0])) or (
            n <= MAX_QUBITS and all(is_sparse(ops, n) for ops in self._preparations)
        ):
            support = reduce(np.union1d, (amplitudes(ops, n)[0] for ops in self._preparations))
        else:
            return None
        if (states := reachable(self._paulis, support, most)) is not None:
            return Kernels(self._paulis, Space.listed(n, states))
        return Kernels(self._paulis, Space.full(n)) if 2**n <= most else None
