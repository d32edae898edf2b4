"""The Trotter steps of a signal, and the sizes of the errors that they leave."""

from dataclasses import replace

import numpy as np

from ..signal import Signal, select

#: In units of the precision, the most shift at the step that is searched. It must not be so large
#: that the levels lie otherwise than in truth.
MOST_SHIFT = 8.0


def is_measured(signal: Signal) -> bool:
    """Whether the Trotter shift is to be measured from several steps, and has no bound."""
    return bool(signal.steps.any() and not signal.bias)


def steps_of(signal: Signal) -> list[float]:
    """The step that was searched, and the shorter ones. Any longer ones were given up."""
    steps = np.unique(signal.steps[signal.times != 0])[::-1]
    current = steps[steps <= (signal.step or np.inf)].tolist() or [0.0]
    return current if is_measured(signal) else current[:1]


def at_step(signal: Signal, step: float) -> Signal:
    """The rows of one step, as an experiment of their own."""
    if not signal.steps.any():
        return signal
    part = select(signal, signal.steps == step)
    return replace(part, rounds=np.unique(part.rounds, return_inverse=True)[1])


def remainder(step: float, limit: float | None) -> float:
    """The terms of higher order that a line through steps up to this one leaves, over its shift.

    The shift is a series in q = (step / limit)², which converges up to the step at which levels
    fold. So this is q / (1 - q), and at most 1. The middle step checks for anything larger.
    """
    ratio = (step / (limit or step)) ** 2
    return ratio / (1 - ratio) if ratio < 0.5 else 1.0


def last_step_error(signal: Signal) -> float:
    """The most that a circuit's last, shorter Trotter step can add to a row: shift × step.

    A step whose shift is measured has no bound, but was chosen for one within `MOST_SHIFT`.
    """
    chosen_for = MOST_SHIFT * (signal.precision or 0) if signal.step_limit else 0.0
    return (signal.bias or chosen_for) * (signal.step or 0)
