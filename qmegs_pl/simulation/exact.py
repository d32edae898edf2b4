"""exp(-iHt) with no Trotter error, by diagonalisation or by one Chebyshev run."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse
from pennylane.operation import Operator
from scipy.sparse.csgraph import connected_components

from .._checks import Array
from .._fourier import exponential_sum
from ..operators.hamiltonian import gershgorin
from ..operators.paulis import PauliSum
from .base import Simulator, compile_problem, initial_amplitudes
from .kernels import Kernels
from .powers import check_sweep, dense_seconds


class _Sparse:
    """A sparse matrix on the basis states that are connected to the initial state."""

    def __init__(self, matrix: scipy.sparse.csr_array, support: Array) -> None:
        labels = connected_components(abs(matrix), directed=False)[1]
        self.basis = np.flatnonzero(np.isin(labels, labels[support]))
        matrix = matrix[self.basis][:, self.basis]
        self.real = not matrix.data.imag.any()
        self._matrix = matrix.real if self.real else matrix
        self.size, self.bounds = self.basis.size, gershgorin(matrix)
        self.passes = 1 + matrix.nnz / self.size

    def act(self, states: Array) -> Array:
        return (self._matrix @ states.T).T


class ExactSimulator(Simulator):
    """Z(t) = Σ w_j exp(-iE_j·t), over H's eigenvalues or over Chebyshev nodes.

    With H scaled into [-1, 1] by its half-width a, the moments μ_k = ⟨ψ|T_k(H)|ψ⟩ fix Z(t) up to
    the Bessel functions J_k(at) of the orders left out. Each product with H gives two moments, and
    only the last two vectors are kept, from which a deeper batch carries on.
    """

    def __init__(
        self, hamiltonian: PauliSum | scipy.sparse.csr_array, preparation: Sequence[Operator]
    ) -> None:
        self.operator: Kernels | _Sparse
        if isinstance(hamiltonian, PauliSum):
            self.operator, state = compile_problem(hamiltonian, preparation)
        else:
            n_qubits = hamiltonian.shape[0].bit_length() - 1
            indices, values = initial_amplitudes(preparation, n_qubits)
            self.operator = _Sparse(hamiltonian, indices)
            state = np.zeros(self.operator.size, complex)
            state[np.searchsorted(self.operator.basis, indices)] = values
        self.state = state.real.copy() if self.operator.real and not state.imag.any() else state
        low, high = self.operator.bounds
        self.centre, self.half_width = (high + low) / 2, (high - low) / 2 or 1.0
        self.diagonal = False
        self._moments: list[float] = []
        self._pair: tuple[Array, Array] | None = None

    def plan(self, t_max: float) -> float:
        size, products = self.operator.size, self.n_moments(t_max) / 2
        sweep = products * self.operator.passes * (5e-6 + 2e-9 * size)
        self.diagonal = self.diagonal or dense_seconds(size) < sweep
        if not self.diagonal:
            check_sweep(products)
        return min(sweep, dense_seconds(size))

    def overlaps(self, times: Array) -> Array:
        self.plan(times[-1])
        return exponential_sum(*self.lines(times[-1]), times)

    def lines(self, t_max: float) -> tuple[Array, Array]:
        """Energies and weights that give Z(t) up to this time."""
        if self.diagonal:
            energies, vectors = self.eigenbasis
            return energies, np.abs(self.state @ vectors.conj()) ** 2
        n = self.n_moments(t_max)
        while len(self._moments) < n:
            self._extend()
        return self.nodes(n), scipy.fft.dct(np.array(self._moments[:n]), type=3) / n

    def n_moments(self, t_max: float) -> int:
        """Enough that the Bessel functions left out are below 1e-13."""
        reach = self.half_width * t_max
        return int(reach + 11 * reach ** (1 / 3)) + 16

    def nodes(self, n: int) -> Array:
        return self.centre + self.half_width * np.cos(np.pi * (np.arange(n) + 0.5) / n)

    @cached_property
    def eigenbasis(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.operator.act(np.eye(self.operator.size)).T)

    def recur(self, current: Array, previous: Array | float, factor: float = 2.0) -> Array:
        """factor·H·current - previous, for the scaled H."""
        following = self.operator.act(current[None])[0]
        if self.centre:
            following -= self.centre * current
        following *= factor / self.half_width
        following -= previous
        return following

    def _extend(self) -> None:
        """T_2k = 2·T_k² - 1 and T_2k+1 = 2·T_k·T_k+1 - T_1."""
        if self._pair is None:
            pair = self.state, self.recur(self.state, 0.0, 1.0)
            moments = [np.vdot(self.state, vector).real for vector in pair]
        else:
            pair = self._pair[1], self.recur(self._pair[1], self._pair[0])
            moments = [2 * np.vdot(pair[0], pair[k]).real - self._moments[k] for k in (0, 1)]
        self._pair, self._moments[len(self._moments) :] = pair, moments
