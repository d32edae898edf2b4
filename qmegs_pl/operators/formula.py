"""The ways to run exp(-iHt), and which layer runs when in a product formula."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from .. import _checks
from .paulis import PauliSum

#: One time, or one for each state of a batch. Traced times pass through as they are.
Time: TypeAlias = Any
#: Layers in the order applied, each with its duration.
Segment = tuple[tuple[int, Time], ...]

_SUZUKI = 1 / (4 - 4 ** (1 / 3))
#: Suzuki's fourth-order step is five second-order steps of these relative lengths.
FOURTH_ORDER = (_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI)


@dataclass(frozen=True)
class Trotter:
    """A product formula over groups of commuting terms.

    A circuit takes whole steps of one size and then one shorter step, so that every time sees the
    same effective Hamiltonian.

    Attributes:
        order: 1, 2 or 4.
        step: The step size. If None, it is chosen once an experiment, so that the bound on Trotter
            error is well below the statistical error. A run to a precision may instead take
            several steps and measure the error, if that needs fewer gates.
    """

    order: int = 2
    step: float | None = None

    def __post_init__(self) -> None:
        _checks.choice("order", _checks.count("order", self.order), (1, 2, 4))
        object.__setattr__(self, "order", int(self.order))
        if self.step is not None:
            object.__setattr__(self, "step", _checks.positive("step", self.step))


@dataclass(frozen=True)
class Exact:
    """exp(-iHt) itself, with no Trotter error. It is for simulators, and refused on hardware."""


@dataclass(frozen=True, eq=False)
class Formula:
    """A product formula S(τ) ≈ exp(-i(H - constant)τ) of a fixed step.

    A symmetric formula has S(-τ) = S(τ)†. Its two branches of the ancilla can therefore run half
    the time in opposite directions, which gives the same Z(t) at half the depth.

    Attributes:
        split: Whether half of the first layer, which has the diagonal terms, runs in the middle of
            a second-order step and not at its ends. It then alternates with the other layers twice
            a step, which quarters the error between it and them.
    """

    paulis: PauliSum
    order: int
    step: float
    split: bool = False

    @property
    def symmetric(self) -> bool:
        return self.order > 1

    @property
    def sweep(self) -> Segment:
        """One way through the layers, of unit length. A symmetric step goes there and back."""
        sweep = tuple((layer, 1.0) for layer in range(len(self.paulis.layers)))
        return ((0, 0.5), *sweep[1:], (0, 0.5)) if self.split else sweep

    @cached_property
    def pattern(self) -> Segment:
        """One step of unit length."""
        sweep = self.sweep
        if not self.symmetric:
            return sweep
        lengths = FOURTH_ORDER if self.order == 4 else (1.0,)
        there_and_back = [*sweep, *reversed(sweep)]
        return merged((layer, a * share / 2) for a in lengths for layer, share in there_and_back)

    def one_step(self, length: Time) -> Segment:
        return tuple((layer, share * length) for layer, share in self.pattern)

    def duration(self, time: Time) -> Time:
        """How long each branch evolves to give Z(time)."""
        return time / 2 if self.symmetric else time

    def whole_steps(self, time: Time) -> Time:
        """The whole steps in the circuit for a time ≥ 0. Terms that all commute need none."""
        return self.duration(time) // self.step * (not self.paulis.commuting)

    def segments(self, n_steps: int, remainder: Time | None) -> list[tuple[Segment, int]]:
        """Whole steps and a shorter one, as segments with their repeats.

        In a symmetric formula the last half of each step merges with the first of the next. Only
        the final segment depends on the remainder.
        """
        whole = self.one_step(self.step)
        short = () if remainder is None else self.one_step(remainder)
        if n_steps == 0 or not self.symmetric:
            pieces = [(whole, n_steps), (short, 1)]
        else:
            body = merged(whole[1:] + whole[:1])
            pieces = [(whole[:1], 1), (body, n_steps - 1), (whole[1:-1], 1)]
            pieces.append((merged(whole[-1:] + short), 1))
        return [(segment, repeats) for segment, repeats in pieces if segment and repeats]


def merged(segment: Iterable[tuple[int, Time]]) -> Segment:
    """The segment with neighbouring runs of one layer joined."""
    runs: list[tuple[int, Time]] = []
    for layer, duration in segment:
        earlier = runs.pop()[1] if runs and runs[-1][0] == layer else 0
        runs.append((layer, earlier + duration))
    return tuple(runs)
