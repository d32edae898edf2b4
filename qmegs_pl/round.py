"""A round: rows that are planned together, before the data of any of them is seen."""

from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from ._checks import Array, Window
from .signal import Signal, join, select


class Known(TypedDict, total=False):
    """What a round's signal is to remember."""

    depth: float | None
    window: Window | None
    bounds: Window | None
    precision: float | None


@dataclass
class Round:
    """The rows that one round asks for, and the batches of them that have been measured."""

    number: int
    times: Array
    phases: Array
    shots: int
    known: Known
    done: list[tuple[Array, Signal]] = field(default_factory=list)

    @property
    def missing(self) -> Array:
        measured = [row for rows, _ in self.done for row in rows]
        return np.setdiff1d(np.arange(self.times.size), np.array(measured, int))

    def signal(self) -> Signal:
        """The measured rows, in the order asked for."""
        done = sorted(self.done, key=lambda batch: batch[0][0])
        signal, rows = join([part for _, part in done]), np.concatenate([rows for rows, _ in done])
        if len(signal) == rows.size:
            signal = select(signal, np.argsort(rows))
        known: dict[str, Any] = {
            name: value for name, value in self.known.items() if value is not None
        }
        return replace(signal, rounds=np.array(self.number), **known)


def measured(rounds: list[Round]) -> Signal | None:
    """Everything that the rounds have measured."""
    signals = [each.signal() for each in rounds if each.done]
    return join(signals) if signals else None
