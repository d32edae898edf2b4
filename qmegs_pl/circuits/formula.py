"""Which layer of commuting terms runs when, and for how long, in a product formula."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .paulis import PauliSum

#: Layers in the order applied, each with its duration.
Segment = tuple[tuple[int, Any], ...]

_SUZUKI = 1 / (4 - 4 ** (1 / 3))
#: Suzuki's fourth-order step is five second-order steps of these relative lengths.
FOURTH_ORDER = (_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI)


@dataclass(frozen=True, eq=False)
class Formula:
    """A product formula S(τ) ≈ exp(-i(H - constant)τ) of a fixed step.

    A symmetric formula has S(-τ) = S(τ)†. Its two branches of the ancilla can therefore run half
    the time in opposite directions, which gives the same Z(t) at half the depth.
    """

    paulis: PauliSum
    order: int
    step: float

    @property
    def symmetric(self) -> bool:
        return self.order > 1

    @cached_property
    def pattern(self) -> Segment:
        """One step of unit length."""
        layers = range(len(self.paulis.layers))
        if not self.symmetric:
            return tuple((layer, 1.0) for layer in layers)
        lengths = FOURTH_ORDER if self.order == 4 else (1.0,)
        return merged((layer, a / 2) for a in lengths for layer in (*layers, *reversed(layers)))

    def one_step(self, length: Any) -> Segment:
        return tuple((layer, share * length) for layer, share in self.pattern)

    def duration(self, time: Any) -> Any:
        """How long each branch evolves to give Z(time)."""
        return time / 2 if self.symmetric else time

    def whole_steps(self, time: Any) -> Any:
        """The whole steps in the circuit for a time ≥ 0. Terms that all commute need none."""
        return self.duration(time) // self.step * (len(self.paulis.layers) > 1)

    def segments(self, n_steps: int, remainder: Any | None) -> list[tuple[Segment, int]]:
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


def merged(segment: Iterable[tuple[int, Any]]) -> Segment:
    """The segment with neighbouring runs of one layer joined."""
    runs: list[tuple[int, Any]] = []
    for layer, duration in segment:
        earlier = runs.pop()[1] if runs and runs[-1][0] == layer else 0
        runs.append((layer, earlier + duration))
    return tuple(runs)
