"""A large sum's product formula, whose gates are counted on a sample of its terms."""

from functools import lru_cache
from itertools import accumulate

import numpy as np
from pennylane.operation import Operator

from .._checks import Array, Labels
from ..operators.formula import FOURTH_ORDER, Formula
from ..operators.paulis import PauliSum, Word, runs_of
from ..operators.symmetries import Taper
from .gates import merged_runs, two_qubit_count
from .local import layer_gates
from .network import Network
from .propagator import Propagator, gates_in, pairs_in, rotations_in
from .reference import ReferencePropagator
from .synthesis import rotations_of
from .trotter import TrotterPropagator

# So many runs of consecutive terms are compiled, each of this length.
_RUNS = 6
_LENGTH = 1600
# A run begins with no Clifford gate standing, and so cheaply. This share of it is not counted.
_WARM_UP = 0.4


class SampledPropagator(TrotterPropagator):
    """Its counts need no circuit, nor a list of the terms. No qubit is removed by symmetry."""

    sampled = True

    @property
    def taper(self) -> Taper:
        return Taper.none(())

    def prepared(self, preparation: list[Operator]) -> list[Operator]:
        return preparation

    def for_state(self, preparation: list[Operator]) -> Propagator:
        return self

    def for_support(self, support: list[int]) -> Propagator:
        return self

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        paulis = self.formula.paulis
        clifford = self._clifford_passes(time)
        rotated = _passes(self.formula, time)
        diagonal, others = _gates_of_a_pass(paulis, self.formula.symmetric)
        counts = np.array([clifford[0], rotated[0]]) @ diagonal
        counts += np.array([clifford[1], rotated[1]]) @ others
        return round(counts[0]), round(counts[1])

    def rotation_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        count = np.dot(_passes(self.formula, time), _terms(self.formula.paulis))
        return round(count) * (1 if self.formula.symmetric else 2), 0

    def qubits(self, wires: Labels) -> set[object]:
        return set(wires)

    def _clifford_passes(self, time: float) -> tuple[float, float]:
        """As `_passes`, for the Clifford gates between the rotations, which must also be undone."""
        diagonal, others = _passes(self.formula, time)
        return 2 * diagonal, others if self.formula.symmetric else 2 * others


class SampledReferencePropagator(ReferencePropagator):
    """The same with a reference, where each layer has gates of its own."""

    sampled = True

    def gate_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        ends = [(ops, 1) for ops in self._selection(wires)]
        gates, pairs = self._both_ways(time) @ _local_gates_of_a_pass(self.formula.paulis)
        return round(gates) + gates_in(ends) + 1, round(pairs) + pairs_in(ends)

    def rotation_counts(self, time: float, wires: Labels) -> tuple[int, int]:
        arbitrary, exact = rotations_in([(ops, 1) for ops in self._selection(wires)])
        count = float(self._both_ways(time) @ _terms(self.formula.paulis))
        return round(count) + arbitrary + 1, exact

    def _both_ways(self, time: float) -> Array:
        """The passes that the two branches of a controlled test make between them."""
        return np.array(_passes(self.formula, time)) * (1 + self.formula.symmetric)


def _passes(formula: Formula, time: float) -> tuple[float, float]:
    """How often the diagonal terms run, and how often the others do."""
    steps = (formula.whole_steps(abs(time)) + 1) * (len(FOURTH_ORDER) if formula.order == 4 else 1)
    if not formula.symmetric:
        return steps, steps
    return (1 + formula.split) * steps + (not formula.paulis.commuting), 2 * steps


def _terms(paulis: PauliSum) -> tuple[int, int]:
    """The number of diagonal terms, and of the others."""
    return paulis.diagonal.n_terms, paulis.n_terms - paulis.diagonal.n_terms


@lru_cache(maxsize=2)
def _local_gates_of_a_pass(paulis: PauliSum) -> Array:
    """All gates and two-qubit gates, in a row for the diagonal terms and one for the others."""
    first = int(paulis.diagonal.n_terms > 0)
    counts = np.zeros((2, 2))
    for total, layers in zip(counts, (range(first), range(first, len(paulis.layers))), strict=True):
        sample = np.random.default_rng(0).permutation(layers)[:_LENGTH]
        for layer in sample.tolist():
            gates = layer_gates(paulis, layer, 1.0)
            total += np.array([len(gates), two_qubit_count(gates)]) * len(layers) / sample.size
    return counts


@lru_cache(maxsize=2)
def _gates_of_a_pass(paulis: PauliSum, symmetric: bool) -> tuple[Array, Array]:
    """For the diagonal terms and then the others, a matrix of counts.

    Its rows are the Clifford gates and the rotations, and its columns all such gates and those on
    two qubits.
    """
    diagonal = paulis.diagonal
    kinds = (
        (diagonal.n_terms, runs_of(diagonal.words, 1, _LENGTH), True),
        (paulis.n_terms - diagonal.n_terms, paulis.runs(_RUNS, _LENGTH), not symmetric),
    )
    counts = [np.zeros((2, 2)), np.zeros((2, 2))]
    for total, (n_terms, runs, thrifty) in zip(counts, kinds, strict=True):
        for run in runs:
            each = _gates_a_term(run, paulis.n_qubits, symmetric, thrifty, len(run) < n_terms)
            total += n_terms * each * len(run) / sum(map(len, runs))
    return counts[0], counts[1]


def _gates_a_term(
    words: list[Word], n_qubits: int, symmetric: bool, thrifty: bool, warm_up: bool
) -> Array:
    """The same matrix for one term, as the mean over a run of them."""
    rotations = [each for word in words for each in rotations_of(word, 0, symmetric)]
    gates = Network(rotations, n_qubits + 1).until(len(rotations), thrifty)
    skipped = int(_WARM_UP * len(rotations)) if warm_up else 0
    done = accumulate((gate.term is not None for gate in gates), initial=0)
    counted = [gate for gate, before in zip(gates, done, strict=False) if before >= skipped]
    turns = [len(gate.qubits) == 2 for gate in counted if gate.term is not None]
    merged = merged_runs(counted)
    every = np.array([len(merged), two_qubit_count(merged)])
    own = np.array([len(turns), sum(turns)])
    return np.array([every - own, own]) / (len(words) * (1 - skipped / len(rotations)))
