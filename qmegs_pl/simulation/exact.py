"""exp(-iHt) with no Trotter error, by diagonalisation or by one Chebyshev run."""

from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._checks import Array, Window
from .._fourier import exponential_sum
from ..operators.paulis import PauliSum
from .base import Preparations, Simulator, compile_problem, initial_amplitudes
from .kernels import Kernels
from .powers import check_sweep, dense_seconds

# From a random start, this many Lanczos steps come within about 1% of the width of each end of the
# spectrum, and the margin covers that. If it does not, the moments grow and the run starts again.
_LANCZOS_STEPS = 24
_MARGIN = 0.02
# A moment of a spectrum within the bounds passes 1 only by rounding.
_GROWN = 1 + 1e-6
# Bounds that were too narrow are then widened by this factor.
_WIDENING = 1 + 10 * _MARGIN
# A Lanczos vector this small, beside the matrix's entries, means that all the levels are found.
_EXHAUSTED = 1e-12
# A spectrum of one level still needs a width, which is this share of its energy.
_LEAST_MARGIN = 1e-6
# Rough seconds, which only choose the method: for an entry of a sparse matrix, for the calls in one
# step of the recurrence, and for that step's work on an amplitude.
_ENTRY_SECONDS = 2e-9
_CALL_SECONDS = 3e-5
_AMPLITUDE_SECONDS = 5e-9


class _Sparse:
    """A sparse matrix on the basis states that are connected to the initial state."""

    def __init__(self, matrix: scipy.sparse.csr_array, support: Array) -> None:
        labels = connected_components(abs(matrix), directed=False)[1]
        self.basis = np.flatnonzero(np.isin(labels, labels[support]))
        matrix = matrix[self.basis][:, self.basis]
        self.real = not matrix.data.imag.any()
        self._matrix = matrix.real if self.real else matrix
        self.size = self.basis.size
        self.seconds = _ENTRY_SECONDS * matrix.nnz

    def act(self, states: Array) -> Array:
        return (self._matrix @ states.T).T


class ExactSimulator(Simulator):
    """Z(t) = Σ w_j exp(-iE_j·t), over H's eigenvalues or over Chebyshev nodes.

    With H scaled into [-1, 1] by its half-width a, the moments μ_k = ⟨ψ|T_k(H)|ψ⟩ fix Z(t) up to
    the Bessel functions J_k(at) of the orders left out. Each product with H gives two moments, and
    only the last two vectors are kept, from which a deeper batch carries on.
    """

    def __init__(
        self, hamiltonian: PauliSum | scipy.sparse.csr_array, preparations: Preparations
    ) -> None:
        self.operator: Kernels | _Sparse
        if isinstance(hamiltonian, PauliSum):
            self.operator, states = compile_problem(hamiltonian, preparations)
        else:
            n_qubits = hamiltonian.shape[0].bit_length() - 1
            given = [initial_amplitudes(each, n_qubits) for each in preparations]
            self.operator = _Sparse(hamiltonian, np.concatenate([indices for indices, _ in given]))
            states = np.zeros((len(given), self.operator.size), complex)
            for state, (indices, values) in zip(states, given, strict=True):
                state[np.searchsorted(self.operator.basis, indices)] = values
        self.states = states.real.copy() if self.operator.real and not states.imag.any() else states
        low, high = lanczos_bounds(self.operator)
        self.centre = (high + low) / 2
        self.half_width = (high - low) / 2
        self.diagonal = False
        self._moments: list[Array] = []
        self._pair = self.states, self.states

    def plan(self, t_max: float) -> float:
        size = self.operator.size
        products = self.n_moments(t_max) / 2
        each_state = self.operator.seconds + _AMPLITUDE_SECONDS * size
        sweep = products * (_CALL_SECONDS + len(self.states) * each_state)
        dense = dense_seconds(size) + size * self.operator.seconds
        self.diagonal = self.diagonal or dense < sweep
        if not self.diagonal:
            check_sweep(products)
        return min(sweep, dense)

    def overlaps(self, times: Array) -> Array:
        self.plan(times[-1])
        energies, weights = self.lines(times[-1])
        entries = weights.reshape(energies.size, -1).T
        values = np.transpose([exponential_sum(energies, each, times) for each in entries])
        return values.reshape(times.size, *weights.shape[1:])

    def lines(self, t_max: float) -> tuple[Array, Array]:
        """Energies, and a matrix of weights for each, that give Z(t) up to this time."""
        if self.diagonal:
            energies, vectors = self.eigenbasis
            amplitudes = (self.states @ vectors.conj()).T
            return energies, amplitudes.conj()[:, :, None] * amplitudes[:, None]
        while len(self._moments) < (n := self.n_moments(t_max)):
            self._extend()
        return self.nodes(n), scipy.fft.dct(np.array(self._moments[:n]), type=3, axis=0) / n

    def n_moments(self, t_max: float) -> int:
        """Enough that the Bessel functions left out are below 1e-13.

        Past the order k = x = a·t, J_k(x) falls off over a width that grows as the cube root of x.
        """
        reach = self.half_width * t_max
        return int(reach + 11 * reach ** (1 / 3)) + 16

    def nodes(self, n: int) -> Array:
        """The zeros of the Chebyshev polynomial T_n, as energies."""
        return self.centre + self.half_width * np.cos(np.pi * (np.arange(n) + 0.5) / n)

    @cached_property
    def eigenbasis(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.operator.act(np.eye(self.operator.size)).T)

    def recur(self, current: Array, previous: Array | float, factor: float = 2.0) -> Array:
        """factor·H·current - previous, for the scaled H."""
        following = self.operator.act(current)
        following -= self.centre * current
        following *= factor / self.half_width
        following -= previous
        return following

    def _extend(self) -> None:
        """T_2k = 2·T_k² - 1 and T_2k+1 = 2·T_k·T_k+1 - T_1."""
        if self._moments:
            pair = self._pair[1], self.recur(self._pair[1], self._pair[0])
            moments = [2 * _inner(pair[0], pair[k]) - self._moments[k] for k in (0, 1)]
        else:
            pair = self.states, self.recur(self.states, 0.0, 1.0)
            moments = [_inner(self.states, each) for each in pair]
        self._pair = pair
        self._moments += moments
        if np.abs(moments).max() > _GROWN:
            self.half_width *= _WIDENING
            self._moments = []


def lanczos_bounds(operator: Kernels | _Sparse) -> Window:
    """The ends of the spectrum, with a margin.

    This holds three vectors, where SciPy's ``eigsh`` holds ten or more and orthogonalises against
    them all. That also refuses the smallest spaces, and cannot find both ends of a complex H.
    """
    vector = np.random.default_rng(0).normal(size=(1, operator.size))
    vector /= np.linalg.norm(vector)
    last = np.zeros_like(vector)
    diagonal = list[float]()
    off_diagonal = [0.0]
    for _ in range(min(_LANCZOS_STEPS, operator.size)):
        following = operator.act(vector) - off_diagonal[-1] * last
        diagonal.append(float(_inner(vector, following).real[0, 0]))
        following -= diagonal[-1] * vector
        off_diagonal.append(float(np.sqrt(_inner(following, following).real[0, 0])))
        if off_diagonal[-1] <= _EXHAUSTED * max(*off_diagonal, *map(abs, diagonal)):
            break
        last = vector
        vector = following / off_diagonal[-1]
    low, high = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[1:-1])[[0, -1]]
    margin = _MARGIN * (high - low) + _LEAST_MARGIN * max(-low, high) or 1.0
    return low - margin, high + margin


def _inner(bras: Array, kets: Array) -> Array:
    # BLAS's own threads would go on spinning against those of the kernels.
    return np.einsum("li,ri->lr", bras.conj(), kets)
