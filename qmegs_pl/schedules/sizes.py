"""How a round's shots are spread over distinct times. Vendors charge for each circuit."""

import math

import numpy as np

from .._checks import MAX_SHOTS
from ..execution.runner import Runner
from ..inference.goodness import overdispersed, residual_weight
from .deepening import Deepening
from .settings import Settings

#: Each round shows the lightest weight of interest at this many standard errors, so that a peak
#: seldom jumps to another lobe.
SIGNAL_TO_NOISE = 5.5
#: How often one thing is tried before the run gives up on it.
TRIES = 6
#: A lower weight would need millions of shots a round.
LIGHTEST = 0.005
#: Distinct times in a round, unless n_samples is given.
FEWEST_TIMES, TIMES, MOST_TIMES = 10, 64, 2000


def simple(rounds: Deepening) -> bool:
    """Whether a peak or two hold most of the weight, so that a few times are enough."""
    heavy = rounds.fit.model.weights >= rounds.scope.min_weight
    return (
        heavy.sum() <= 2 and residual_weight(rounds.fit, 0) < 0.25 and not overdispersed(rounds.fit)
    )


def times_needed(rounds: Deepening, n: float) -> float:
    """Enough distinct times for all the parameters, and for the tail to stay below shot noise."""
    fit = rounds.fit
    if simple(rounds) and rounds.settings.shots:
        # Weight that is not yet located acts as noise, as if it were in a couple of levels.
        return max(
            FEWEST_TIMES,
            4 * len(fit.model),
            min(n * max(residual_weight(fit, 0), 0) ** 2 / 4, TIMES),
        )
    return max(TIMES, 8 * len(fit.model), min(fit.tail[0] * n, len(fit.rows)) * overdispersed(fit))


def split(runner: Runner, settings: Settings, n: float, times: float) -> tuple[int, int]:
    """The number of times, and the shots for each row, that make up n shots.

    With several states, the shots of each with itself count together.
    """
    n /= runner.experiment.n_states
    fewest, most = runner.experiment.shot_range
    fewest = max(fewest, settings.shots)
    if not settings.shots:
        return settings.n_samples or int(min(times, MOST_TIMES)), 0
    count = settings.n_samples or int(
        min(times, MOST_TIMES, max(n / (2 * fewest), 2 * FEWEST_TIMES))
    )
    shots = int(np.clip(n // (2 * count), fewest, min(most, MAX_SHOTS)))
    if times < TIMES and not settings.n_samples and shots < min(most, MAX_SHOTS):
        return count, max(math.ceil(n / (2 * count) - 0.25), shots)
    # Rounding the shots down and the times up wastes the least.
    return settings.n_samples or max(count, min(math.ceil(n / (2 * shots)), 2 * MOST_TIMES)), shots
