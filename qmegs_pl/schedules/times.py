"""Draws the times and phases of a round."""

import numpy as np

from .. import sampler
from .._checks import Array
from ..execution.experiment import Experiment
from ..signal import both_quadratures

# Aligned rows lie this many radians to either side in turn, to tell a wrong phase from lost weight.
_PHASE_DITHER = 0.25


def gaussian(
    experiment: Experiment, rng: np.random.Generator, n: int, depth: float, sigma: float
) -> tuple[Array, Array]:
    """The paper's Algorithm 1: X and Y at each of n Gaussian times."""
    draw = sampler.integer_times if experiment.integer_times else sampler.real_times
    times = draw(n, depth, sigma=sigma, random_state=rng)
    if not times.any():
        raise ValueError(
            f"At depth {depth:g} every power of the unitary that was drawn is 0, so nothing would "
            "be measured. Use a greater depth."
        )
    return both_quadratures(times)


def pairs(
    experiment: Experiment, rng: np.random.Generator, n: int, low: float, high: float
) -> tuple[Array, Array]:
    """X, Y pairs at n times, one at random in each equal part of (low, high].

    Such rows need no knowledge of phases, and show a wrong fringe or a split as lost weight.
    """
    return both_quadratures(_stratified(experiment, rng, n, low, high))


def aligned(
    experiment: Experiment, rng: np.random.Generator, n: int, low: float, high: float, energy: float
) -> tuple[Array, Array]:
    """Rows at such times, each near the phase at which a level of this energy has a mean of 1."""
    times = _stratified(experiment, rng, n, low, high)
    return times, (-energy * times + _PHASE_DITHER * (-1) ** np.arange(n)) % (2 * np.pi)


def runnable(experiment: Experiment, times: Array, high: float) -> Array:
    """The times, made positive, no longer than ``high``, and whole if they must be."""
    if experiment.integer_times:
        return np.clip(np.ceil(times), 1, max(np.floor(high), 1))
    return np.clip(times, 1e-9 * high, high)


def both_ways(times: Array, phases: Array, experiment: Experiment) -> tuple[Array, Array]:
    """The rows, with every other time run backwards if the device may be noisy."""
    if not experiment.reverses or (times < 0).any():
        return times, phases
    flipped = np.unique(times, return_inverse=True)[1] % 2 == 1
    # X and Y of the conjugate tell the same as X and Y, so only chosen phases change sign.
    chosen = flipped & (phases != 0) & (phases != np.pi / 2)
    return np.where(flipped, -times, times), np.where(chosen, -phases, phases)


def _stratified(
    experiment: Experiment, rng: np.random.Generator, n: int, low: float, high: float
) -> Array:
    fractions = (np.arange(n) + rng.random(n)) / n
    return runnable(experiment, low + (high - low) * np.append(fractions[:-1], 1.0), high)
