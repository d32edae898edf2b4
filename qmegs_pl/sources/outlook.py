"""Cheap classical guesses that plan a run's first step and its forecast, and enter no result."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from pennylane.operation import Operator

from .._checks import Array
from ..circuits.sector import basis_states
from ..operators import selected_ci
from ..operators.paulis import PauliSum
from ..operators.perturbation import Guess, guess
from ..operators.states import amplitudes, is_noisy, is_sparse

# A state that is a circuit is simulated up to so many amplitudes, which takes about a second.
_READABLE = 2**19
# A dry run's spectrum is found among so many basis states, whatever the problem's size.
_REHEARSED = 500


class Outlook:
    """What can be guessed of some states' levels. Nothing is worked out until it is asked for.

    Args:
        preparations: Each state's operations, on the qubits 0..n-1.
    """

    def __init__(self, paulis: PauliSum, preparations: list[list[Operator]]) -> None:
        self._paulis = paulis
        self._preparations = preparations

    @cached_property
    def guess(self) -> Guess | None:
        """The first state's guess, with the largest shift and width of any state's."""
        first, *others = guesses = [*map(self._guess_from, self._preparations)]
        if first is None or not all(others):
            return None
        shift = max(each.shift for each in guesses if each)
        return replace(first, shift=shift, width=max(each.width for each in guesses if each))

    def _guess_from(self, state: list[Operator]) -> Guess | None:
        """A guess from a state's heaviest basis state, if that can be found."""
        n = self._paulis.n_qubits
        listed = is_sparse(state, n)
        if is_noisy(state) or not self._paulis.n_terms or not (listed or 2**n <= _READABLE):
            return None
        if listed:
            known = basis_states(state, n)
            return guess(self._paulis, max(sorted(known), key=lambda index: abs(known[index])))
        indices, values = amplitudes(state, n)
        return guess(self._paulis, int(indices[np.abs(values).argmax()]))

    def likely_spectrum(self, one_level: bool) -> tuple[Array, Array] | None:
        """Levels and weights to rehearse a run on: perturbation theory's, or else a small CI's.

        Args:
            one_level: Whether the run is content with one, which is all that the first gives well.
        """
        if self.guess and self.simple and one_level:
            return self.guess.levels, self.guess.weights
        n = self._paulis.n_qubits
        small = self._paulis.n_terms <= selected_ci.MOST_TERMS and n <= selected_ci.MAX_QUBITS
        if small and 0 < len(state := basis_states(self._preparations[0], n)) <= _REHEARSED // 2:
            ci = selected_ci.SelectedCI(self._paulis)
            start = ci.expansion(np.array([*state], np.uint64), np.array([*state.values()]))
            return ci.spectrum(start, _REHEARSED)
        if self.guess and self._paulis.large and one_level:
            return self.guess.levels, self.guess.weights
        return None

    @property
    def simple(self) -> bool:
        """Whether the guess is a guide: a basis state has one heavy level, of most of it."""
        if not (self.guess and is_sparse(self._preparations[0], self._paulis.n_qubits)):
            return False
        own, *others = self.guess.weights
        return bool(own > 0.5 and max(others, default=0) < 0.05)

    def step_limit(self, split: bool) -> float:
        """About the step at which the highest level in the state's sector mixes with the lowest.

        The terms off the diagonal act in pulses, and drive a gap of 2π / the time between them.
        A split step has two pulses. They differ only in the order of their terms, so what they
        drive at half that gap is of the size of those terms' commutators.
        """
        width = (self.guess and self.guess.width) or 2 * self._paulis.norm
        return (2 if split else 1) * 2 * np.pi / width

    def shift(self, split: bool) -> float | None:
        """A guess at c in a level's shift c·step², under a second-order formula."""
        if self.guess is None:
            return None
        return self.guess.shift * (self.guess.split_share if split else 1.0)
