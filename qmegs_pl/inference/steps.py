"""An energy at a Trotter step of 0, from its values at several steps."""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from ..signal import Signal, select
from .thresholds import Z_TRIAL

#: In units of the precision, the most shift at the step that is searched. It must not be so large
#: that the levels lie otherwise than in truth.
MOST_SHIFT = 8.0


def steps_of(signal: Signal) -> list[float]:
    """The step that was searched, and the shorter ones. Any longer ones were given up."""
    steps = np.unique(signal.steps[signal.times != 0])[::-1]
    return steps[steps <= (signal.step or np.inf)].tolist() or [0.0]


def at_step(signal: Signal, step: float) -> Signal:
    """The rows of one step, as an experiment of their own."""
    if not signal.steps.any():
        return signal
    part = select(signal, signal.steps == step)
    return replace(part, rounds=np.unique(part.rounds, return_inverse=True)[1])


@dataclass(frozen=True)
class Line:
    """A fit of E + c·step^p.

    Attributes:
        factors: How much of each step's energy is in E.
        shift: That of the shortest step.
        bend: How far a further term would move E, if the steps clearly show one, as folding does.
    """

    factors: Array
    shift: float
    bend: float


def remainder(step: float, limit: float | None) -> float:
    """The terms of higher order that a line through steps up to this one leaves, over its shift.

    The shift is a series in (step / limit)², which converges up to the step at which levels fold.
    The first term's own size is the most that is allowed for, and the middle step checks the rest.
    """
    ratio = (step / (limit or step)) ** 2
    return ratio / (1 - ratio) if ratio < 0.5 else 1.0


def line(powers: Array, energies: Array, errors: Array) -> Line:
    """The weighted fit of energies against step^p."""
    basis = np.vander(powers / powers.max(), 2, increasing=True)
    solver = np.linalg.pinv(basis / errors[:, None]) / errors
    energy, slope = solver @ energies
    bend = 0.0
    if np.linalg.norm((energies - basis @ [energy, slope]) / errors) > Z_TRIAL:
        bend = abs(np.polyfit(basis[:, 1], energies, 2)[-1] - energy)
    return Line(solver[0], abs(slope) * basis[:, 1].min(), bend)
