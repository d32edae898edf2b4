"""Derivatives of L = Re Σ a_j·Z(t_j), from one pass backwards through a simulator's work.

The simulator holds one state. For a gate exp(-icτP) with state ψ and adjoint λ just after it,
∂L/∂c = τ·Im⟨λ|P|ψ⟩.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from .._checks import Array
from .._fourier import at_points, exponential_sum
from ..operators.formula import Segment
from .exact import ExactSimulator
from .kernels import Kernels, Prepared
from .trotter import TrotterSimulator

# Two levels whose phases part by less than this over the longest time are taken as one, since
# their divided difference would be mostly rounding.
_DEGENERATE = 1e-6


@dataclass(frozen=True)
class Gradient:
    """∂L/∂c for each term, ∂L/∂Re ψ + i·∂L/∂Im ψ on the reachable states, and ∂L/∂t_j."""

    coefficients: Array
    state: Array
    times: Array


#: A layer, the inverse of its run, and the run's durations.
_Undo = tuple[int, Prepared, Array]


class _MatrixElements:
    """Sums ⟨λ|P|ψ⟩ for all terms. The sums over states are left to the end, where they are few."""

    def __init__(self, kernels: Kernels) -> None:
        # A term can move a pair on which its block cancels.
        self._kernels = Kernels(kernels.paulis, kernels.space, idle=True)
        self._sums = self._kernels.no_sums()

    def add_all(self, adjoints: Array, states: Array) -> None:
        for layer in range(len(self._kernels.paulis.layers)):
            self._kernels.correlate(layer, adjoints, states, self._sums)

    def inverse(self, segment: Segment) -> list[_Undo]:
        """A segment's runs in reverse order."""
        return [
            (layer, self._kernels.prepare(((layer, -duration),)), np.atleast_1d(duration)[:, None])
            for layer, duration in reversed(segment)
        ]

    def unwind(self, states: Array, adjoints: Array, steps: list[_Undo]) -> tuple[Array, Array]:
        states, adjoints = (np.array(each, complex, order="C") for each in (states, adjoints))
        for layer, inverse, durations in steps:
            self._kernels.correlate(layer, adjoints * durations, states, self._sums)
            self._kernels.run(states, inverse)
            self._kernels.run(adjoints, inverse)
        return states, adjoints

    def totals(self) -> Array:
        return self._kernels.contract(self._sums)


def trotter_gradient(simulator: TrotterSimulator, times: Array, a: Array, timed: bool) -> Gradient:
    """The gradient of L = Re Σ a_j·Z(t_j) through a product formula.

    Args:
        times: The t_j, ascending from 0 or more.
        a: The complex weight of each time.
        timed: Whether ∂L/∂t_j is wanted too.
    """
    simulator.plan(times[-1])
    kernels = simulator.kernels
    formula = simulator.formula
    directions = simulator.directions
    elements = _MatrixElements(kernels)
    size = kernels.size
    whole = _Diagonal(simulator, elements) if simulator.diagonal else _Stepped(simulator, elements)
    state = np.zeros(size, complex)
    by_time = np.zeros(times.size)
    for rows in reversed(simulator.slices(times.size)):
        steps, starts, last = simulator.start(times[rows])
        states = kernels.evolve(starts, last)
        ends = states.reshape(-1, directions.size, size)
        weights = a[rows, None]
        adjoints = (weights * simulator.bras(ends[:, :, None])[:, 0]).conj()
        if not formula.symmetric:
            state += (weights * ends[:, 0]).sum(axis=0)
        elif directions.size == 2:
            adjoints = np.stack([adjoints, weights * ends[:, 0]], axis=1).reshape(-1, size)
        else:
            adjoints *= 2
        for run, (_, share) in zip(reversed(last), reversed(formula.pattern), strict=True):
            if timed:
                rates = np.einsum("ij,ij->i", adjoints.conj(), kernels.act(states, run[0])).imag
                by_time[rows] += (
                    formula.duration(share) * rates.reshape(steps.size, -1) @ directions
                )
            states, adjoints = elements.unwind(states, adjoints, elements.inverse((run,)))
        whole.add(steps, starts, adjoints)
    state += whole.finish()
    mirrored = formula.symmetric and directions.size == 1
    return Gradient(elements.totals().imag, state.real if mirrored else state, by_time)


class _Stepped:
    """Carries the adjoint back down the sweep, picking up each time's share on the way."""

    def __init__(self, simulator: TrotterSimulator, elements: _MatrixElements) -> None:
        self._simulator = simulator
        self._elements = elements
        self._body = elements.inverse(simulator.body)
        self._position = 0
        self._states = self._adjoints = np.zeros(
            (simulator.directions.size, simulator.kernels.size)
        )

    def add(self, steps: Array, states: Array, adjoints: Array) -> None:
        shape = steps.size, *self._states.shape
        for k in reversed(range(steps.size)):
            self._descend(int(steps[k]))
            self._states = states.reshape(shape)[k]
            self._adjoints = self._adjoints + adjoints.reshape(shape)[k]

    def finish(self) -> Array:
        self._descend(0)
        head = self._elements.inverse(self._simulator.head)
        return self._elements.unwind(self._states, self._adjoints, head)[1].sum(axis=0)

    def _descend(self, n: int) -> None:
        for _ in range(self._position - n):
            self._states, self._adjoints = self._elements.unwind(
                self._states, self._adjoints, self._body
            )
        self._position = n


class _Diagonal:
    """In the eigenbasis of S, d(Sᵐ)_kl = dS_kl·(s_kᵐ - s_lᵐ)/(s_k - s_l): one step's worth."""

    def __init__(self, simulator: TrotterSimulator, elements: _MatrixElements) -> None:
        self._simulator = simulator
        self._elements = elements
        size = simulator.kernels.size
        self._cross = np.zeros((size, size), complex)
        self._slope = np.zeros(size, complex)
        self._most = 1.0

    def add(self, steps: Array, states: Array, adjoints: Array) -> None:
        angles, vectors = self._simulator.eigenbasis
        powers = np.outer(steps, self._simulator.directions).ravel()
        bras = adjoints.conj() @ vectors
        turns = np.exp(-1j * np.outer(powers, angles))
        self._cross += bras.T @ turns
        self._slope += powers @ (bras * turns) * np.exp(1j * angles)
        self._most = max(self._most, steps.max())

    def finish(self) -> Array:
        simulator = self._simulator
        angles, vectors = self._simulator.eigenbasis
        values = np.exp(-1j * angles)
        own = np.diag(self._cross)
        ratios = _divided(own[:, None] - self._cross, values, self._slope, self._most)
        adjoints = (ratios * (simulator.states[0] @ vectors.conj())).conj().T @ vectors.T
        step = self._elements.inverse(simulator.formula.one_step(simulator.formula.step))
        self._elements.unwind(values[:, None] * vectors.T, adjoints, step)
        return vectors @ own.conj()


def exact_gradient(simulator: ExactSimulator, times: Array, a: Array, timed: bool) -> Gradient:
    """The gradient of L = ⟨ψ|F(H)|ψ⟩, with F(E) = Re Σ a_j·exp(-iEt_j).

    In H's eigenbasis, dF(H)_kl = dH_kl·(F(E_k) - F(E_l)) / (E_k - E_l). Otherwise F is a Chebyshev
    series. The arguments are those of `trotter_gradient`.
    """
    simulator.plan(times[-1])
    energies, weights = simulator.lines(times[-1])
    function = at_points(-times, a, energies).real
    operator = simulator.operator
    elements = _MatrixElements(operator) if isinstance(operator, Kernels) else None
    if simulator.diagonal:
        vectors = simulator.eigenbasis[1]
        amplitudes = simulator.states[0] @ vectors.conj()
        state = vectors @ (2 * function * amplitudes)
        if elements:
            slopes = at_points(-times, -1j * times * a, energies).real
            ratios = _divided(function[:, None] - function, energies, slopes, times[-1])
            ratios = ratios * amplitudes.conj()[:, None] * amplitudes
            elements.add_all(ratios.conj().T @ vectors.T, vectors.T)
    else:
        state = 2 * _clenshaw(simulator, scipy.fft.dct(function) / function.size, elements)[0]
    rates = exponential_sum(energies, -1j * energies * weights[:, 0, 0], times) if timed else 0
    return Gradient(elements.totals().real if elements else np.empty(0), state, (a * rates).real)


def _clenshaw(simulator: ExactSimulator, series: Array, elements: _MatrixElements | None) -> Array:
    """F(H)·ψ. Clenshaw's vectors are the adjoints of the T_k(H)·ψ, which recur backwards too."""
    state = simulator.states
    lower = state
    upper = simulator.recur(state, 0.0, 1.0)
    for _ in range(series.size - 2):
        lower, upper = upper, simulator.recur(upper, lower)
    current = np.zeros_like(upper)
    following = np.zeros_like(upper)
    for k in range(series.size - 1, 0, -1):
        current, following = series[k] * state + simulator.recur(current, following), current
        if elements:
            elements.add_all(current * (min(k, 2) / simulator.half_width), lower)
        lower, upper = simulator.recur(lower, upper), lower
    return series[0] / 2 * state + simulator.recur(current, following, 1.0)


def _divided(differences: Array, points: Array, slopes: Array, reach: float) -> Array:
    """Divided differences, which become the slopes where two points coincide.

    Args:
        reach: The longest time or power, which turns a distance between points into a phase.
    """
    apart = points[:, None] - points
    close = np.abs(apart) * reach < _DEGENERATE
    return np.where(close, slopes[:, None], differences / np.where(close, 1, apart))
