"""What every simulator of a Hadamard test offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pennylane.operation import Operator

from .._checks import Array
from ..operators.paulis import PauliSum
from ..operators.states import amplitudes, is_sparse
from .kernels import Kernels, split_layer
from .memory import require
from .space import MAX_QUBITS, reachable

# The search for a reachable subspace stops at this many states times blocks: a few seconds.
_SEARCH_WORK = 2**27
# A sweep holds about this many complex vectors, and each block about this many bytes a state.
_VECTORS = 8
_BLOCK_BYTES = 32


class Simulator(ABC):
    """Computes ⟨ψ|U(t)|ψ⟩ for one state and one propagator, and keeps its work for later calls."""

    @abstractmethod
    def plan(self, t_max: float) -> float:
        """Choose the cheaper method for times up to ``t_max``, and return its rough seconds."""

    @abstractmethod
    def overlaps(self, times: Array) -> Array:
        """The overlaps at ascending times ≥ 0, without the phase of H's constant."""


def initial_amplitudes(preparation: Sequence[Operator], n_qubits: int) -> tuple[Array, Array]:
    """The state's non-zero amplitudes, with a refusal if they cannot be held."""
    if n_qubits > MAX_QUBITS or not is_sparse(preparation, n_qubits):
        require(16 * _VECTORS * 2**n_qubits, f"Simulating {n_qubits} qubits")
    return amplitudes(preparation, n_qubits)


def compile_problem(paulis: PauliSum, preparation: Sequence[Operator]) -> tuple[Kernels, Array]:
    """Kernels on the states that can be reached, and the initial state among them."""
    indices, values = initial_amplitudes(preparation, paulis.n_qubits)
    space = reachable(paulis, indices, min(_SEARCH_WORK // max(len(paulis.blocks), 1), 2**22))
    n_blocks = sum(len(split_layer(paulis, layer, space)[1]) for layer in paulis.layers)
    require(
        space.size * (16 * _VECTORS + _BLOCK_BYTES * n_blocks),
        f"Simulating {paulis.n_qubits} qubits",
    )
    return Kernels(paulis, space), space.vector(indices, values)
