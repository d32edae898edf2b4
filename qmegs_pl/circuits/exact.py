"""exp(-iHt) as one dense gate, for simulators."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .._checks import Array, Labels
from ..operators.paulis import PauliSum
from ..operators.tracing import is_traced, plain, product
from .propagator import Pieces, Propagator

# Each time needs a matrix of its own, which takes 64 MiB at this size.
MAX_DENSE_QUBITS = 10
# A matrix is halved until its norm is below 1/4, where this many terms of exp's series reach 1e-17.
_EXTRA_SQUARINGS = 3
_TAYLOR_TERMS = 12


class ExactPropagator(Propagator):
    """The exact evolution. It has no form for hardware."""

    for_vendors = False

    def __init__(self, hamiltonian: PauliSum | scipy.sparse.csr_array, n_qubits: int) -> None:
        self.hamiltonian = hamiltonian
        self.n_qubits = n_qubits
        self.constant = hamiltonian.constant if isinstance(hamiltonian, PauliSum) else 0.0
        self.gate_weight = 4 ** min(n_qubits, MAX_DENSE_QUBITS) // 8 + 1

    def identity(self) -> object:
        if isinstance(self.hamiltonian, PauliSum):
            return self.hamiltonian.identity()
        entries = self.hamiltonian.tocoo()
        return [entries.row, entries.col, entries.data]

    def templates(
        self, time: TensorLike, wires: Labels, traced: Sequence[TensorLike] | None = None
    ) -> list[Operator]:
        if traced is None and not is_traced(time):
            return self.for_simulator(float(plain(time)), wires)[0][0]
        matrix: TensorLike = self.matrix
        if traced is not None:
            assert isinstance(self.hamiltonian, PauliSum)
            alone = (PauliSum(self.n_qubits, (w,), np.ones(1)) for w in self.hamiltonian.words)
            terms = (ExactPropagator(each, self.n_qubits).matrix + 0j for each in alone)
            matrix = sum(product(c, term) for c, term in zip(traced, terms, strict=True))
        unitary = _exponential(product(-1j * time, matrix))
        idle = qml.math.cast_like(qml.math.eye(len(unitary), like=unitary), plain(unitary))
        rows = [
            qml.math.concatenate(row, axis=1) for row in ([idle, 0 * idle], [0 * idle, unitary])
        ]
        return [qml.QubitUnitary(qml.math.concatenate(rows), wires=[wires[-1], *wires[:-1]])]

    def for_simulator(self, time: float, wires: Labels) -> Pieces:
        energies, vectors = self._eigenbasis
        unitary = vectors * np.exp(-1j * energies * time) @ vectors.conj().T
        controlled = scipy.linalg.block_diag(np.eye(len(unitary)), unitary)
        return [([qml.QubitUnitary(controlled, wires=[wires[-1], *wires[:-1]])], 1)]

    def for_hardware(self, time: float, wires: Labels) -> Pieces:
        return self.for_simulator(time, wires)

    @cached_property
    def matrix(self) -> Array:
        if self.n_qubits > MAX_DENSE_QUBITS:
            raise ValueError(
                f"Exact() as a gate is limited to {MAX_DENSE_QUBITS} qubits, but the problem has "
                f"{self.n_qubits}. Measure it on the qmegs.qubit device, or use Trotter()."
            )
        if isinstance(self.hamiltonian, PauliSum):
            return self.hamiltonian.matrix()
        return self.hamiltonian.toarray()

    @cached_property
    def _eigenbasis(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.matrix)


def _exponential(matrix: TensorLike) -> TensorLike:
    """Scaling and squaring in plain products, since autograd cannot differentiate expm."""
    squarings = int(np.log2(max(np.abs(plain(matrix)).sum(axis=0).max(), 1))) + _EXTRA_SQUARINGS
    identity = qml.math.cast_like(qml.math.eye(len(matrix), like=matrix), plain(matrix))
    result = identity
    for order in range(_TAYLOR_TERMS, 0, -1):
        result = identity + matrix @ result / (order * 2**squarings)
    for _ in range(squarings):
        result = result @ result
    return result
