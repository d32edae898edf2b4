"""The rounds that tell a signal which has decayed from one whose many levels are out of phase.

Levels of total weight W that cancel within a time τ cannot hide one of weight w for longer than
about 2·W·τ/w. So a run looks that far before it believes in a decay that could be such levels.
"""

import numpy as np

from ..inference.false_noise import is_plainly_damped
from ..inference.round_fit import RoundFit
from .sizes import (
    LEAST_WEIGHT,
    USUAL_TIMES,
    Design,
    RoundPlan,
    has_fee,
    shots_to_show,
    split,
    times_needed,
)
from .state import GAP_RESOLVED, RunState

# The most by which one look is deeper than the last, and the least that is worth its circuits.
_GROWTH = 4.0
_LEAST_GROWTH = 1.3
# The first looks reach this many decay times, by when a doublet's beat has come back.
_BEAT_RETURN = 1.6
# A look shows the least weight at this many standard errors. All the other levels help.
_LOOK_Z = 4.4
# No run needs times past this many times 1 / precision to tell its levels apart.
_DEEPEST = 2.0


def next_look(state: RunState) -> RoundPlan | None:
    """A round that could show the levels of a signal which seems to have gone, if one is due."""
    if state.survey_cut:
        return None
    if state.damped:
        return _look_past_decay(state, state.damped)
    had_peaks = any(each.reported for each in state.fitted.earlier)
    if had_peaks and not state.targets and _LEAST_GROWTH * _depth_looked_to(state) < state.depth:
        # The peaks have fallen apart into levels that the last round had too few shots to show.
        return _round(state, _n_shots(state), state.depth, 1 / _GROWTH)
    return None


def _look_past_decay(state: RunState, damped: RoundFit) -> RoundPlan | None:
    decay_time = 1 / damped.fit.model.rate
    if is_plainly_damped(damped.fit, damped.clusters) or state.resolves_gap(decay_time):
        return None
    spent = state.fitted.signal.cost.n_shots
    if state.settings.shots and spent < _n_shots(state) / 2:
        # An exponential decay shows its shape in these, which cost far less than the deep looks.
        return _round(state, spent, min(_BEAT_RETURN * decay_time, state.cap), 0.0)
    heaviest = min(max((each.weight for each in damped.clusters), default=1.0), 1.0)
    goal = min(
        max(2 * heaviest / _least_weight(state), _BEAT_RETURN) * decay_time,
        GAP_RESOLVED / state.gap if state.gap else np.inf,
        _DEEPEST / state.settings.given_precision,
        state.cap,
    )
    looked = _depth_looked_to(state)
    if goal < _LEAST_GROWTH * looked:
        return None
    return _round(state, _n_shots(state), min(goal, _GROWTH * max(looked, decay_time)), 1 / _GROWTH)


def _round(state: RunState, n_shots: float, depth: float, shortest: float) -> RoundPlan:
    """However simple the fit is, the spectrum may not be, so the round has many times."""
    n_times = max(
        times_needed(state, n_shots), USUAL_TIMES // 2 if has_fee(state) else 2 * USUAL_TIMES
    )
    size = split(state.experiment, state.settings, n_shots, n_times)
    return RoundPlan(Design.PAIRS, depth, *size, shortest)


def _n_shots(state: RunState) -> float:
    return shots_to_show(_least_weight(state), _LOOK_Z)


def _depth_looked_to(state: RunState) -> float:
    """The depth of the deepest round that had about the shots of a look."""
    least = _n_shots(state) / 2 if state.settings.shots else 0
    depths = (
        np.abs(each.times).max() for each in state.rounds if each.shots * each.times.size >= least
    )
    return float(max(depths, default=0.0))


def _least_weight(state: RunState) -> float:
    if state.reference:
        return max(min(each.weight for each in state.reference.targets), LEAST_WEIGHT)
    return max(state.settings.min_weight, LEAST_WEIGHT)
