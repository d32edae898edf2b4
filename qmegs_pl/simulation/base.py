"""What every simulator of a Hadamard test offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from weakref import WeakValueDictionary

import numpy as np
from pennylane.operation import Operator

from .._checks import Array
from ..operators.paulis import PauliSum
from ..operators.states import amplitudes, is_sparse
from .kernels import Kernels
from .memory import PAST_THE_VECTOR, TooLargeError, require
from .space import MAX_QUBITS, smallest

# A sweep holds about this many complex vectors for each state.
_VECTORS = 8
# Positions in a state are 32-bit integers.
_MAX_SIZE = 2**31

#: The operations that prepare each state, on the qubits 0..n-1.
Preparations = Sequence[Sequence[Operator]]

# The simulators of one run's several steps share their kernels.
_compiled = WeakValueDictionary[tuple[PauliSum, int], Kernels]()


class Simulator(ABC):
    """Computes ⟨ψ_l|U(t)|ψ_r⟩ for some states and one propagator, and keeps its work for later."""

    @abstractmethod
    def plan(self, t_max: float) -> float:
        """Choose the cheaper method for times up to ``t_max``, and return its rough seconds."""

    @abstractmethod
    def overlaps(self, times: Array) -> Array:
        """A matrix for each of the ascending times ≥ 0, without the phase of H's constant."""

    @property
    def seconds_a_time(self) -> float:
        """The rough seconds that each distinct time adds to the plan's."""
        return 0.0


def initial_amplitudes(preparation: Sequence[Operator], n_qubits: int) -> tuple[Array, Array]:
    """The state's non-zero amplitudes, with a refusal if they cannot be held."""
    if n_qubits > MAX_QUBITS or not is_sparse(preparation, n_qubits):
        _require(2**n_qubits, n_qubits)
    return amplitudes(preparation, n_qubits)


def compile_problem(paulis: PauliSum, preparations: Preparations) -> tuple[Kernels, Array]:
    """Kernels on the basis states that can be reached, and the initial states among them."""
    n = paulis.n_qubits
    states = [initial_amplitudes(each, n) for each in preparations]
    support = reduce(np.union1d, (indices for indices, _ in states))
    kernels = _compiled.get(key := (paulis, hash(support.tobytes())))
    space = kernels.space if kernels else smallest(paulis, support)
    _require(len(states) * (space.size if space else 2**n), n)
    assert space is not None
    _compiled[key] = kernels = kernels or Kernels(paulis, space)
    return kernels, np.array([space.vector(*state) for state in states])


def _require(size: int, n_qubits: int) -> None:
    require(16 * _VECTORS * size, f"Simulating {n_qubits} qubits", PAST_THE_VECTOR)
    if size > _MAX_SIZE:
        raise TooLargeError(
            f"The state has {size:,} amplitudes, past the limit of 2^31. {PAST_THE_VECTOR}"
        )
