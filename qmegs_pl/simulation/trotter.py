"""The very product formula that hardware would run, simulated once for all times."""

from functools import cached_property

import numpy as np

from .._checks import Array
from ..operators.formula import Formula, Segment, merged
from .base import Preparations, Simulator, compile_problem
from .powers import Ladder, check_sweep, dense_seconds, diagonalise

# Amplitudes and exponentials in one batch of shorter steps.
_BATCH = 2**18
# The seconds of one call to the kernels, and of one exponential.
_CALL_SECONDS = 1e-5
_EXPONENTIAL_SECONDS = 4e-8


class TrotterSimulator(Simulator):
    """Z = ⟨ψ|S(r)·Sⁿ|ψ⟩ at first order, and ⟨S(-r)·S⁻ⁿψ|S(r)·Sⁿψ⟩ at symmetric ones.

    The whole steps Sⁿ come from one sweep of each state, or from the eigenvectors of S. Each time
    then needs only its own shorter step S(r).

    Attributes:
        directions: The directions in time that are simulated. The backward branch is the
            conjugate of the forward one when H and ψ are real.
    """

    def __init__(self, formula: Formula, preparations: Preparations) -> None:
        self.formula = formula
        self.kernels, self.states = compile_problem(formula.paulis, preparations)
        mirrored = self.kernels.real and not self.states.imag.any()
        self.directions = np.array([1.0, -1.0] if formula.symmetric and not mirrored else [1.0])
        self.diagonal = False
        # The sweep holds each state in each direction.
        self._signs = np.repeat(self.directions, len(self.states))
        passes = len(formula.pattern) / max(len(formula.paulis.layers), 1)
        self._step_seconds = passes * self.kernels.seconds

    def plan(self, t_max: float) -> float:
        size = self.kernels.size
        n_steps = self.formula.whole_steps(t_max)
        sweep = n_steps * (_CALL_SECONDS + self._step_seconds * self._signs.size)
        dense = 2 * dense_seconds(size) + self._step_seconds * size
        if "eigenbasis" in vars(self):
            return 0.0
        self.diagonal = self.diagonal or dense < sweep
        if not self.diagonal:
            check_sweep(n_steps)
        return min(sweep, dense)

    @property
    def seconds_a_time(self) -> float:
        table = _EXPONENTIAL_SECONDS * self.kernels.table_size
        return self._signs.size * (self._step_seconds + table)

    def overlaps(self, times: Array) -> Array:
        self.plan(times[-1])
        values = []
        shape = (-1, self.directions.size, *self.states.shape)
        for rows in self.slices(times.size):
            _, states, last = self.start(times[rows])
            self.kernels.run(states, self.kernels.prepare(last))
            ends = states.reshape(shape)
            values.append(np.einsum("tli,tri->tlr", self.bras(ends), ends[:, 0]))
        return np.concatenate(values)

    def bras(self, ends: Array) -> Array:
        """The other branch, conjugated, for finished states by time and then direction."""
        if not self.formula.symmetric:
            return np.broadcast_to(self.states.conj(), ends[:, 0].shape)
        return ends[:, 1].conj() if self.directions.size == 2 else ends[:, 0]

    def slices(self, n_times: int) -> list[slice]:
        each = (self.kernels.size + self.kernels.table_size) * self._signs.size
        size = max(_BATCH // each, 1)
        return [slice(first, first + size) for first in range(0, n_times, size)]

    def start(self, times: Array) -> tuple[Array, Array, Segment]:
        """Step counts, the states after them in each direction, and the segment left to run."""
        steps = self.formula.whole_steps(times)
        remainders = self.formula.duration(times) - steps * self.formula.step
        last = self.formula.one_step(np.outer(remainders, self._signs).ravel())
        if self.diagonal:
            angles, vectors = self.eigenbasis
            turns = np.exp(-1j * np.outer(np.outer(steps, self.directions), angles))
            return (
                steps,
                (turns[:, None] * self._amplitudes).reshape(-1, angles.size) @ vectors.T,
                last,
            )
        back = tuple((layer, -np.tile(duration, steps.size)) for layer, duration in self.head)
        return steps, np.concatenate([self._ladder.at(int(n)) for n in steps]), merged(back + last)

    @cached_property
    def eigenbasis(self) -> tuple[Array, Array]:
        columns = np.eye(self.kernels.size, dtype=complex)
        self.kernels.run(columns, self.kernels.prepare(self.formula.one_step(self.formula.step)))
        vars(self).pop("_ladder", None)
        return diagonalise(columns.T)

    @cached_property
    def _amplitudes(self) -> Array:
        return self.states @ self.eigenbasis[1].conj()

    @cached_property
    def head(self) -> Segment:
        """The sweep runs this far ahead of Sⁿψ, so that neighbouring half steps merge."""
        whole = self.formula.one_step(self.formula.step * self._signs)
        return whole[:1] if self.formula.symmetric and len(whole) > 1 else ()

    @cached_property
    def body(self) -> Segment:
        whole = self.formula.one_step(self.formula.step * self._signs)
        return merged(whole[len(self.head) :] + self.head)

    @cached_property
    def _ladder(self) -> Ladder:
        kernels = self.kernels
        body = self.kernels.prepare(self.body)

        def advance(states: Array, n_steps: int) -> Array:
            states = states.copy()
            for _ in range(n_steps):
                kernels.run(states, body)
            return states

        start = np.tile(self.states, (self.directions.size, 1))
        return Ladder(kernels.evolve(start, self.head), advance)
