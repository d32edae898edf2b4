"""The very product formula that hardware would run, swept once on matrix product states."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._checks import Array
from ..errors import warn
from ..operators.formula import Formula, Segment, merged
from .base import Preparations
from .memory import available, require
from .mps import Gate, Limits, MatrixProductState
from .mps_gates import Layer, Preparation
from .powers import Ladder

# With no limit, a bond past this is warned of. A gate then takes a tenth of a second.
_SLOW_BOND = 128
# A step holds about this many copies of its states, the stored ones aside.
_COPIES = 8
# All sweeps together keep at most this much memory for the states that let a later round start part
# of the way along, and a quarter of the machine's. One sweep may take half of that.
_STORED_BYTES = 2**30

_Layers = list[list[Gate]]


class _Branches(NamedTuple):
    """Each state, evolved forwards and then, if that is needed, backwards."""

    states: list[MatrixProductState]
    n_steps: int = 0

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.states)


class Sweep:
    """Z = ⟨ψ|S(r)·Sⁿ|ψ⟩ at first order, and ⟨S(-r)·S⁻ⁿψ|S(r)·Sⁿψ⟩ at symmetric ones.

    The whole steps Sⁿ come from one sweep of each state, and each time then needs only its own
    shorter step S(r). Neither branch has a norm above 1, so Z is off by no more than the sum of
    what the two have lost to truncation.
    """

    def __init__(self, formula: Formula, preparations: Preparations, limits: Limits) -> None:
        self._given = formula, preparations, limits
        self._formula = formula
        self._limits = limits
        self._warned = False
        self._ladder: Ladder[_Branches] | None = None
        # The most that any branch has lost after each number of steps.
        self._losses: dict[int, float] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._given

    def prepare(self) -> None:
        """Refuse a state that cannot be made."""
        _ = self._preparations

    def overlaps(self, time: float, pairs: list[tuple[int, int]]) -> tuple[Array, Array]:
        """⟨ψ_bra|U(time)|ψ_ket⟩ for some pairs, and how far truncation may have moved each.

        The time is not negative, and the phase of H's constant is left out.
        """
        formula = self._formula
        n_steps = int(formula.whole_steps(time))
        remainder = formula.duration(time) - n_steps * formula.step
        last = merged(_scaled(self._head, -1) + formula.one_step(remainder))
        ends = self._run(self._states_after(n_steps), self._gates(last))
        # The backward branch is the conjugate of the forward one when H and ψ are real.
        mirrored = formula.symmetric and len(self._directions) == 1
        bras = ends[-len(self._starts) :] if formula.symmetric else self._starts
        values = [bras[bra].overlap(ends[ket], conjugate=not mirrored) for bra, ket in pairs]
        bounds = [bras[bra].truncation + ends[ket].truncation for bra, ket in pairs]
        return np.array(values), np.minimum(bounds, 2.0)

    def faithful_time(self, wanted: float, rate: float) -> float:
        """The time at which truncation first passes rate × time, or infinity if that is later.

        Args:
            wanted: The sweep goes no farther than this.
        """
        formula = self._formula
        if not self._limits.can_truncate(formula.paulis.n_qubits):
            return np.inf
        time_a_step = formula.step / formula.duration(1.0)
        for n_steps in range(1, int(formula.whole_steps(wanted)) + 1):
            if n_steps not in self._losses:
                self._states_after(n_steps)
            # What the state lost in its preparation is no reason to stop early.
            loss = self._losses[n_steps] - max(each.truncation for each in self._starts)
            if (1 + formula.symmetric) * loss > rate * n_steps * time_a_step:
                return n_steps * time_a_step
        return np.inf

    @cached_property
    def _preparations(self) -> list[Preparation]:
        return [Preparation(ops, self._formula.paulis.n_qubits) for ops in self._given[1]]

    @cached_property
    def _starts(self) -> list[MatrixProductState]:
        return [each.state(self._limits) for each in self._preparations]

    @cached_property
    def _directions(self) -> tuple[int, ...]:
        real = self._formula.paulis.real and all(each.real for each in self._preparations)
        return (1, -1) if self._formula.symmetric and not real else (1,)

    @cached_property
    def _layers(self) -> list[Layer]:
        paulis = self._formula.paulis
        return [Layer(paulis, paulis.terms(layer)) for layer in range(len(paulis.layers))]

    @cached_property
    def _head(self) -> Segment:
        """The sweep runs this far ahead of Sⁿψ, so that neighbouring half steps merge."""
        whole = self._formula.one_step(self._formula.step)
        return whole[:1] if self._formula.symmetric and len(whole) > 1 else ()

    def _states_after(self, n_steps: int) -> list[MatrixProductState]:
        """The branches after some steps. The sweeps that have been idle longest make room."""
        room = min(_STORED_BYTES, available() // 4) // 2
        _held.pop(self, None)
        while sum(_held.values()) > room:
            idlest = next(iter(_held))
            del _held[idlest]
            idlest._ladder = None
        self._ladder = self._ladder or self._new_ladder(room)
        branches = self._ladder.at(n_steps)
        _held[self] = self._ladder.nbytes
        return branches.states

    def _new_ladder(self, n_bytes: int) -> Ladder[_Branches]:
        whole = self._formula.one_step(self._formula.step)
        body = self._gates(merged(whole[len(self._head) :] + self._head))

        def advance(branches: _Branches, n_steps: int) -> _Branches:
            for _ in range(n_steps):
                branches = _Branches(self._run(branches.states, body), branches.n_steps + 1)
                self._losses[branches.n_steps] = max(each.truncation for each in branches.states)
                self._watch(branches)
            return branches

        start = self._run(self._starts * len(self._directions), self._gates(self._head))
        return Ladder(_Branches(start), advance, n_bytes)

    def _gates(self, segment: Segment) -> list[_Layers]:
        """A segment's gates in each direction."""
        return [
            [self._layers[k].gates(time) for k, time in _scaled(segment, sign)]
            for sign in self._directions
        ]

    def _run(
        self, states: list[MatrixProductState], gates: list[_Layers]
    ) -> list[MatrixProductState]:
        return [each.after_layers(gates[k // len(self._starts)]) for k, each in enumerate(states)]

    def _watch(self, branches: _Branches) -> None:
        """Tell of a bond that grows with no limit, and refuse one that outgrows the memory."""
        bond = max(each.bond for each in branches.states)
        require(_COPIES * branches.nbytes, f"A bond of {bond:,}", "Lower max_bond_dim.")
        if self._limits.max_bond is None and bond > _SLOW_BOND and not self._warned:
            self._warned = True
            warn(
                f"The matrix product state's bond has passed {_SLOW_BOND}, and the time to "
                "simulate it grows as its cube. To limit it, use "
                'qml.device("default.tensor", max_bond_dim=32). The intervals allow for the error.'
            )


# The bytes that each sweep has stored, with the one that was used last at the end.
_held = WeakKeyDictionary[Sweep, int]()


def _scaled(segment: Segment, factor: float) -> Segment:
    return tuple((layer, factor * duration) for layer, duration in segment)
