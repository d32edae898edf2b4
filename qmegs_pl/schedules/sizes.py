"""The size of a round, and how its shots are spread over times. Vendors charge for each circuit."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._checks import MAX_SHOTS
from ..execution.experiment import Experiment
from ..inference.goodness import residual_weight
from .settings import Settings
from .state import RunState

#: Each round shows the lightest weight of interest at this many standard errors, so that a peak
#: seldom jumps to another lobe. The highest bump of noise in a search is about 3.5.
SIGNAL_TO_NOISE = 5.5
#: A lower weight would need millions of shots a round.
LEAST_WEIGHT = 0.005
#: Distinct times in a round, unless n_samples is given: for a simple spectrum, for any other, and
#: at most.
FEWEST_TIMES = 10
USUAL_TIMES = 64
MOST_TIMES = 2000
# The fewest where each circuit has a fee. All the rounds then have so many rows for a parameter,
# and weight counts as unfound only at so many standard errors.
_FEWEST_PAID_TIMES = 6
_ROWS_A_PARAMETER = 3
_SEEN_Z = 2.0
# A spectrum is simple if two peaks leave less than this weight unexplained.
_SIMPLE_RESIDUAL = 0.25
# The e-folds at the longest time from which damping shapes a round.
_NOTABLE_DECAY = 0.3


class Design(Enum):
    """How a round's rows are laid out."""

    #: X and Y at times from the paper's Gaussian, whose width is the depth.
    GAUSSIAN = auto()
    #: X and Y at times that are spread evenly up to the depth.
    PAIRS = auto()
    #: Such times, each at the one phase at which the target's mean is near 1.
    ALIGNED = auto()


class RoundPlan(NamedTuple):
    """A round before its times are drawn.

    Attributes:
        shots: Those of each row, or 0 for exact means.
        shortest: The share of the depth at which the times begin.
    """

    design: Design
    depth: float
    n_times: int
    shots: int
    shortest: float = 0.0

    def longest_time(self, settings: Settings) -> float:
        return self.depth * (settings.sigma if self.design is Design.GAUSSIAN else 1)


class Stop(NamedTuple):
    """No round would help."""

    reason: str


def shots_to_show(weight: float, z: float = SIGNAL_TO_NOISE) -> float:
    """The shots n that show a weight at z standard errors, each of which is sqrt(2 / n)."""
    return 2 * (z / max(weight, LEAST_WEIGHT)) ** 2


def is_simple(state: RunState) -> bool:
    """Whether a peak or two hold most of the weight, so that a few times are enough."""
    fit = state.fitted.fit
    n_dominant = np.count_nonzero(fit.weights >= state.fitted.options.min_weight)
    return bool(
        n_dominant <= 2 and residual_weight(fit) < _SIMPLE_RESIDUAL and not state.overdispersed
    )


def has_fee(state: RunState) -> bool:
    return bool(state.experiment.circuit_fee and state.settings.shots)


def times_needed(state: RunState, n_shots: float) -> float:
    """Enough distinct times for all the parameters, and for the tail to stay below shot noise."""
    fit = state.fitted.fit
    if has_fee(state):
        return _fewest_times(state, n_shots)
    if is_simple(state) and state.settings.shots:
        # Weight that is not yet located acts as noise, as if it were in a couple of levels.
        for_tail = min(n_shots * max(residual_weight(fit), 0) ** 2 / 4, USUAL_TIMES)
        # The late rows of a signal that decays tell little, so its noise needs times of its own.
        decays = fit.model.rate * fit.rows.t_max > _NOTABLE_DECAY
        n_parameters = fit.model.parameters.size if decays else 2 * len(fit.model)
        return max(FEWEST_TIMES, 2 * n_parameters, for_tail)
    for_tail = min(fit.tail.variance * n_shots, len(fit.rows)) if state.overdispersed else 0
    return max(USUAL_TIMES, 8 * len(fit.model), for_tail)


def _fewest_times(state: RunState, n_shots: float) -> float:
    """The same where each circuit has a fee. The earlier rounds' rows then count too."""
    fit = state.fitted.fit
    unfound = max(residual_weight(fit, -_SEEN_Z), 0)
    for_tail = min(n_shots * unfound**2 / 4, USUAL_TIMES)
    if state.overdispersed:
        for_tail = max(for_tail, min(fit.tail.variance * n_shots, len(fit.rows) / 2))
    for_parameters = (_ROWS_A_PARAMETER * fit.model.parameters.size - len(fit.rows)) / 2
    return max(_FEWEST_PAID_TIMES, len(fit.model) + 2, for_parameters, for_tail)


def split(
    experiment: Experiment, settings: Settings, n_shots: float, n_times: float
) -> tuple[int, int]:
    """The number of times, and the shots for each row, that make up about n_shots at n_times.

    With several states, the shots of each with itself count together.
    """
    if not settings.shots:
        return settings.n_samples or int(min(n_times, MOST_TIMES)), 0
    n_pairs = n_shots / experiment.n_states / 2
    fewest = max(experiment.shot_range[0], settings.shots)
    most = min(experiment.shot_range[1], MAX_SHOTS)
    affordable = max(n_pairs / fewest, 2 * FEWEST_TIMES)
    count = settings.n_samples or int(min(n_times, MOST_TIMES, affordable))
    shots = int(np.clip(n_pairs // count, fewest, most))
    if settings.n_samples:
        return count, shots
    if n_times < USUAL_TIMES and shots < most:
        return count, max(math.ceil(n_pairs / count - 0.25), shots)
    # Rounding the shots down and the times up wastes the least.
    return max(count, min(math.ceil(n_pairs / shots), 2 * MOST_TIMES)), shots


def within_limit(plan: RoundPlan, experiment: Experiment, settings: Settings) -> RoundPlan:
    """The same shots over more times, where a vendor limits a circuit's gates × shots."""
    longest = plan.longest_time(settings)
    most = max(experiment.most_shots(longest), experiment.shot_range[0], settings.shots)
    if plan.shots <= most:
        return plan
    n_times = settings.n_samples or min(math.ceil(plan.n_times * plan.shots / most), MOST_TIMES)
    return plan._replace(n_times=max(n_times, plan.n_times), shots=int(most))


def pairs_round(state: RunState, n_shots: float, depth: float, shortest: float) -> RoundPlan:
    """A round of X, Y pairs with about so many shots."""
    size = split(state.experiment, state.settings, n_shots, times_needed(state, n_shots))
    return RoundPlan(Design.PAIRS, depth, *size, shortest)
