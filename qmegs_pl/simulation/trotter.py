"""The very product formula that hardware would run, simulated once for all times."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pennylane.operation import Operator

from .._checks import Array
from ..operators.formula import Formula, Segment, merged
from .base import Simulator, compile_problem
from .memory import require
from .powers import Ladder, check_sweep, dense_seconds, diagonalise

# Amplitudes in one batch of shorter steps. This many stay in cache.
_BATCH = 2**15


class TrotterSimulator(Simulator):
    """Z = ⟨ψ|S(r)·Sⁿ|ψ⟩ at first order, and ⟨S(-r)·S⁻ⁿψ|S(r)·Sⁿψ⟩ at symmetric ones.

    The whole steps Sⁿ come from one sweep, or from the eigenvectors of S. Each time then needs
    only its own shorter step S(r).

    Attributes:
        directions: The directions in time that are simulated. The backward branch is the
            conjugate of the forward one when H and ψ are real.
    """

    def __init__(self, formula: Formula, preparation: Sequence[Operator]) -> None:
        self.formula = formula
        self.kernels, self.state = compile_problem(formula.paulis, preparation)
        mirrored = self.kernels.real and not self.state.imag.any()
        self.directions = np.array([1.0, -1.0] if formula.symmetric and not mirrored else [1.0])
        self.diagonal = False
        self._parts = sum(len(self.kernels.layers[layer]) for layer, _ in formula.pattern)

    def plan(self, t_max: float) -> float:
        size, n_steps = self.kernels.size, self.formula.whole_steps(t_max)
        sweep = n_steps * self._parts * (5e-6 + 6e-9 * size * self.directions.size)
        dense = dense_seconds(size) + self._parts * 6e-9 * size**2
        self.diagonal = self.diagonal or dense < sweep
        if not self.diagonal:
            check_sweep(n_steps)
        require(32 * size * self._parts * self.directions.size, "One Trotter step")
        return min(sweep, dense)

    def overlaps(self, times: Array) -> Array:
        self.plan(times[-1])
        values = []
        for rows in self.slices(times.size):
            _, states, last = self.start(times[rows])
            states = self.kernels.evolve(states, last).reshape(
                -1, self.directions.size, self.state.size
            )
            values.append(np.einsum("ij,ij->i", self.bras(states), states[:, 0]))
        return np.concatenate(values)

    def bras(self, states: Array) -> Array:
        """The other branch, conjugated, for finished states of shape (time, direction, size)."""
        if not self.formula.symmetric:
            return np.broadcast_to(self.state.conj(), states[:, 0].shape)
        return states[:, 1].conj() if self.directions.size == 2 else states[:, 0]

    def slices(self, n_times: int) -> list[slice]:
        size = max(_BATCH // (self.kernels.size * self.directions.size), 1)
        return [slice(first, first + size) for first in range(0, n_times, size)]

    def start(self, times: Array) -> tuple[Array, Array, Segment]:
        """Step counts, the states after them in each direction, and the segment left to run."""
        steps = self.formula.whole_steps(times)
        remainders = self.formula.duration(times) - steps * self.formula.step
        last = self.formula.one_step(np.outer(remainders, self.directions).ravel())
        if self.diagonal:
            angles, vectors = self.eigenbasis
            turns = np.exp(-1j * np.outer(np.outer(steps, self.directions), angles))
            return steps, turns * (self.state @ vectors.conj()) @ vectors.T, last
        back = tuple((layer, -np.tile(duration, steps.size)) for layer, duration in self.head)
        return steps, np.concatenate([self._ladder.at(int(n)) for n in steps]), merged(back + last)

    @cached_property
    def eigenbasis(self) -> tuple[Array, Array]:
        identity = np.eye(self.kernels.size, dtype=complex)
        step = self.kernels.prepare(self.formula.one_step(self.formula.step))
        columns = [self.kernels.run(identity[rows], step) for rows in self.slices(len(identity))]
        return diagonalise(np.concatenate(columns).T)

    @cached_property
    def head(self) -> Segment:
        """The sweep runs this far ahead of Sⁿψ, so that neighbouring half steps merge."""
        whole = self.formula.one_step(self.formula.step * self.directions)
        return whole[:1] if self.formula.symmetric and len(whole) > 1 else ()

    @cached_property
    def body(self) -> Segment:
        whole = self.formula.one_step(self.formula.step * self.directions)
        return merged(whole[len(self.head) :] + self.head)

    @cached_property
    def _ladder(self) -> Ladder:
        kernels, body = self.kernels, self.kernels.prepare(self.body)

        def advance(states: Array, n_steps: int) -> Array:
            for _ in range(n_steps):
                states = kernels.run(states, body)
            return states

        start = np.tile(self.state, (self.directions.size, 1))
        return Ladder(kernels.evolve(start, self.head), advance)
