"""The *survey*: the shallow Gaussian rounds that find every peak that matters, at all energies."""

import numpy as np

from ..execution.experiment import Experiment
from ..inference.pairing import ReferencePeaks
from ..inference.round_fit import RoundFit
from ..inference.scan import Scan
from .settings import Settings
from .sizes import (
    FEWEST_TIMES,
    LEAST_WEIGHT,
    SIGNAL_TO_NOISE,
    USUAL_TIMES,
    Design,
    RoundPlan,
    has_fee,
    is_simple,
    shots_to_show,
    split,
    times_needed,
)
from .state import RunState
from .truncation import faithful_time

# The survey's depth is this share of 1 / precision, so that it costs little beside the last round.
_DEPTH_SHARE = 1 / 48
#: The fewest and the most points in the grid of a first round, which spans the window.
FEWEST_POINTS = 60.0
_MOST_POINTS = 4000.0
# Fewer distinct powers of a black box could not tell a few peaks apart.
_FEWEST_POWERS = 32
_FIRST_SHOTS = 1000
# A survey that has found too few peaks goes this many times deeper.
_DEEPENING = 4.0
_MAX_ROUNDS = 7
#: The survey may take this share of a budget, so that some is left for depth.
BUDGET_SHARE = 1 / 3


def first_round(
    experiment: Experiment,
    settings: Settings,
    *,
    precision: float,
    cap: float,
    reference: ReferencePeaks | None,
    most_shots: float = np.inf,
) -> RoundPlan:
    """The round with which an experiment begins.

    Args:
        precision: The half-width that the run can hope to reach.
        cap: The longest time that may be run.
        reference: The survey need only find these peaks again.
        most_shots: Those of the whole run's budget.
    """
    low, high = settings.window or experiment.window(1 / precision) or (-np.pi, np.pi)
    width = high - low or 1.0
    # A signal that decays may be gone long before the depth for the precision.
    most = FEWEST_POINTS if settings.decay else _MOST_POINTS
    t_max = float(np.clip(_DEPTH_SHARE / precision * width, FEWEST_POINTS, most)) / width
    t_max = max(t_max, _FEWEST_POWERS) if experiment.integer_times else t_max
    faithful = faithful_time(experiment, min(t_max, cap), precision, settings.min_weight)
    t_max = min(t_max, max(faithful, FEWEST_POINTS / width))
    n_shots = float(_FIRST_SHOTS)
    if reference:
        n_shots = min(n_shots, 2 * shots_to_show(min(each.weight for each in reference.targets)))
    elif experiment.circuit_fee and (settings.lowest or not settings.n_eigenvalues):
        # The survey will need these shots, which then take no circuits of their own.
        needed = min(shots_to_show(settings.min_weight) / 2, BUDGET_SHARE * most_shots / 2)
        n_shots = max(n_shots, needed)
    n_times = 2 * (FEWEST_TIMES if settings.shots else USUAL_TIMES)
    size = split(experiment, settings, n_shots, n_times)
    return RoundPlan(Design.GAUSSIAN, min(t_max, cap) / settings.sigma, *size)


def next_round(state: RunState) -> RoundPlan | None:
    """The survey's next round, or None once no peak that matters can have been missed."""
    settings = state.settings
    n_rounds = len(state.rounds)
    if state.survey_cut or n_rounds >= _MAX_ROUNDS or state.depth > _deepest(state):
        return None
    depth = state.rounds[-1].known["depth"] or state.depth

    def plan(depth: float, n_shots: float, n_times: float) -> RoundPlan:
        # Half of the times from a Gaussian are short, and tell little.
        n_times = max(times_needed(state, n_shots), FEWEST_TIMES) if has_fee(state) else 2 * n_times
        size = split(state.experiment, settings, n_shots, n_times)
        return RoundPlan(Design.GAUSSIAN, depth, *size)

    if n_rounds == 1 and depth == _first_depth(state) and _needs_more_times(state):
        return plan(depth, _FIRST_SHOTS, USUAL_TIMES)
    deepen = _should_deepen(state, depth)
    if is_complete(state) and not (deepen and settings.gap):
        return None
    if deepen:
        return plan(_DEEPENING * depth, _FIRST_SHOTS, USUAL_TIMES)
    fit = state.fitted.fit
    needed = SIGNAL_TO_NOISE * Scan(fit).weight_stderr / _least_weight(state, state.fitted)
    growth = float(np.clip(needed**2 - 1, 0.5, 5))
    n_shots = growth * state.fitted.signal.cost.n_shots
    n_times = times_needed(state, n_shots) if settings.shots else growth * len(fit.rows) / 2
    return plan(depth, n_shots, n_times)


def rounds_of(state: RunState) -> list[RoundFit]:
    """The fits to the rounds that are no deeper than the survey could have gone."""
    deepest = _deepest(state)
    return [each for each in state.fitted.history if each.depth <= deepest]


def is_complete(state: RunState) -> bool:
    """Whether some shallow round has ruled out any further level that matters."""
    reference = state.reference
    rounds = rounds_of(state)
    if state.settings.gap and _lacks_peaks(state):
        # The missing peak may be a gap away from another, where the shallower rounds saw only one.
        rounds = rounds[-1:]
    return any(
        (reference and reference.partners(each.clusters, each.options))
        or each.unfound_weight < _least_weight(state, each)
        for each in rounds
    )


def cut_short(state: RunState) -> str:
    """A warning, if a limit ended the survey before it was complete."""
    if is_complete(state) or not (state.survey_cut or len(rounds_of(state)) < _MAX_ROUNDS):
        return ""
    limit = state.fitted.detection_limit
    return (
        "A limit cut the survey short: the first search over all energies did not finish, so a "
        f"level with less than {limit:.2g} of the initial state may be missed. Raise the budget."
    )


def _first_depth(state: RunState) -> float:
    return state.rounds[0].known["depth"] or state.depth


def _deepest(state: RunState) -> float:
    """The longest time that the survey's rounds could have drawn.

    Such a round records the width of its Gaussian as its depth, and any other its longest time.
    """
    widths = [
        depth
        for each in state.rounds
        if (depth := each.known["depth"] or 0) != np.abs(each.times).max()
        or each is state.rounds[0]
    ]
    return state.settings.sigma * max(widths) * (1 + 1e-9)


def _needs_more_times(state: RunState) -> bool:
    """Whether the first round's few times are too few for the spectrum that they show."""
    settings = state.settings
    if has_fee(state):
        return times_needed(state, _FIRST_SHOTS) > 2 * FEWEST_TIMES and not settings.n_samples
    return bool(settings.shots and not settings.n_samples and not is_simple(state))


def _lacks_peaks(state: RunState) -> bool:
    """Whether some peaks have been found, but fewer than the user asked for."""
    count = state.fitted.options.n_eigenvalues or 0
    return not state.reference and 0 < len(state.targets) < count


def _should_deepen(state: RunState, depth: float) -> bool:
    """Too few peaks more often means an overlap than a faint level. Depth shows that cheaply."""
    settings = state.settings
    if not _lacks_peaks(state):
        return False
    deeper = _DEEPENING * depth * settings.sigma
    if deeper > min(state.cap, 0.5 / (settings.precision or np.inf)):
        return False
    if settings.gap:
        deepened_twice = depth > 0.9 * _DEEPENING**2 * _first_depth(state)
        return not (state.resolves_gap(state.depth) or deepened_twice)
    return len(state.rounds) <= 2 and depth == _first_depth(state)


def _least_weight(state: RunState, fitted: RoundFit) -> float:
    """The least weight that must not be missed, beside the peaks of a fit."""
    options = fitted.options
    count = options.n_eigenvalues
    if state.reference:
        return max(min(each.weight for each in state.reference.targets) / 2, LEAST_WEIGHT)
    if count is not None and len(fitted.in_window) >= count and not options.lowest:
        return fitted.in_window[count - 1].weight
    return max(options.min_weight, LEAST_WEIGHT)
