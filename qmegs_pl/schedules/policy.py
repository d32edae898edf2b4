"""The one decision of a run to a precision: what an experiment measures next."""

from dataclasses import replace

import numpy as np

from ..inference.lower_levels import ruled_out
from . import doublet_test, ladder, revival, survey
from .sizes import LEAST_WEIGHT, MOST_TIMES, RoundPlan, Stop, pairs_round
from .state import RunState

# Where nearby levels could move a peak by this many standard errors, more shots mostly find more
# levels, and the interval hardly narrows. Tuned on spin chains and stretched molecules.
_MOST_BIAS = 10
# With this many rows, more distinct times no longer average the tail away at a bearable cost.
_MOST_ROWS = 8 * MOST_TIMES
# A depth gets at most this many rounds to find or rule out a lower level.
_ROUNDS_BELOW = 4


def next_round(state: RunState, target: float, shot_limit: float) -> RoundPlan | Stop | None:
    """The next round, or None if every half-width is within the target.

    Args:
        target: The half-width to reach, less any Trotter error.
        shot_limit: The most further shots that may take the place of depth.
    """
    plan = _next_round(state, target, shot_limit)
    if not isinstance(plan, RoundPlan):
        return plan
    longest = plan.longest_time(state.settings)
    if (faithful := state.faithful_time(longest)) < longest:
        return _next_round(replace(state, cap=min(faithful, state.cap)), target, shot_limit)
    return plan


def _next_round(state: RunState, target: float, shot_limit: float) -> RoundPlan | Stop | None:
    if plan := survey.next_round(state) or revival.next_look(state):
        return plan
    if not state.targets:
        return None
    if plan := doublet_test.next_look(state, target) or _another_look_below(state, target):
        return plan
    if not (remaining := ladder.remaining_rounds(state, target)):
        return None
    if state.died_away:
        return Stop("The signal has died away, so longer times would tell nothing more.")
    if state.capped and (stop := _why_shots_cannot_help(state, target, shot_limit)):
        return stop
    return remaining[0]


def _another_look_below(state: RunState, target: float) -> RoundPlan | None:
    """One more round at the present depth, until what it can resolve is found or ruled out."""
    fitted = state.fitted
    if not state.settings.lowest or state.reference:
        return None
    if len(survey.rounds_of(state)) == len(fitted.history):
        return None
    shallower = [each.depth for each in fitted.history if each.depth < 0.999 * state.depth]
    n_here = len(fitted.history) - len(shallower)
    was_shallow = shallower and ladder.MARGIN * shallower[-1] < ladder.resolving_depth(
        state, target
    )
    if not was_shallow or n_here >= _ROUNDS_BELOW:
        return None
    weight = max(state.settings.min_weight, LEAST_WEIGHT)
    energies = np.array([fitted.options.wrap(peak.energy) for peak in state.targets])
    limit = ruled_out(fitted, energies, weight)
    if limit.weight <= weight and limit.distance < ladder.CLEAR_PHASE / state.depth:
        return None
    return pairs_round(state, ladder.shots_to_look_below(state), state.depth, 1 / ladder.GROWTH)


def _why_shots_cannot_help(state: RunState, target: float, shot_limit: float) -> Stop | None:
    single = [each for each in state.budgets if not (each.unresolved or each.uses_gap)]
    if not state.gap and any(each.around > _MOST_BIAS * each.stderr for each in single):
        return Stop(
            "At the longest time allowed, nearby levels limit the accuracy, whatever the shots. "
            "Allow a greater depth."
        )
    needed = ladder.shots_needed_at_cap(state, target) if state.settings.shots else np.inf
    if len(state.fitted.fit.rows) > _MOST_ROWS and needed > ladder.useful_shots(state):
        return Stop(
            "At the longest time allowed, the state's many weak levels limit the accuracy, "
            "whatever the shots. Allow a greater depth, or use a state closer to an eigenstate."
        )
    if state.settings.shots and needed > shot_limit:
        return Stop(
            f"With evolution times of at most {min(state.depth, state.deepest):.3g}, the precision "
            f"needs about {needed:.1e} more shots, past the limit of {shot_limit:.0e} for a run "
            "without a budget of shots. Allow a greater depth, or give Budget(n_shots=...)."
        )
    return None
