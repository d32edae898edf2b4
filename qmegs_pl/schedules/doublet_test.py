"""A cheap sequential test for a second level inside a peak that holds most of the weight.

At the phase where such a peak's mean is near 1, a shot has almost no variance. A partner that has
split off lowers that mean, which a few dozen shots show where X, Y pairs would need a thousand.
After each deeper round, *looks* of such rows are taken until Wald's sequential probability ratio
test decides. After an alarm the test is off, and each round is made large enough to show a partner.
"""

import math

import numpy as np

from .._checks import Array
from ..inference.round_fit import RoundFit
from ..round import Round
from . import survey
from .sizes import FEWEST_TIMES, Design, RoundPlan
from .state import RunState

# Below this weight, or this damping, the aligned rows are no longer quiet.
_LEAST_MEAN = 0.75
# A mean is taken to be no nearer to 1 than this, so that one shot cannot decide the test.
_MOST_MEAN = 0.99
# The dither and the error in phase leave about this share of the mean.
_ALIGNMENT = 0.95
# A look's times begin at this share of the depth.
_SHORTEST = 0.3
# The test reads the rows beyond this share of the depth.
_DEEP_SHARE = 0.25
# So many looks in a row without a decision count as an alarm.
_MAX_LOOKS = 6
# A peak that is at most this much too wide is given a second look before a deeper round.
_NEARLY_NARROW = 1.33


def log_likelihood_ratio(
    means: Array, shots: Array, first: Array | float, second: Array | float
) -> float:
    """For outcomes of ±1 with these means, of the first expectation against the second."""
    ups = (1 + means) / 2 * np.log((1 + first) / (1 + second))
    downs = (1 - means) / 2 * np.log((1 - first) / (1 - second))
    return float(shots @ (ups + downs))


def is_on(state: RunState) -> bool:
    """Whether the test stands in for rounds that could show a partner."""
    fitted = state.fitted
    able = state.experiment.any_phase and state.settings.shots and len(state.targets) == 1
    needed = not (state.reference or state.counted or fitted.options.lowest or state.capped)
    if not (able and needed):
        return False
    if min(_surveyed_weight(state), float(fitted.fit.model.envelope(state.depth))) <= _LEAST_MEAN:
        return False
    undecided = 0
    for each, after in zip(state.rounds, fitted.history, strict=False):
        verdict = _verdict(state, after) if _is_look(each) else 1.0
        undecided = undecided + 1 if verdict < 1 else 0
        # A false alarm makes the run ten times dearer, while a miss gets another look next round.
        if verdict <= -2 or undecided == _MAX_LOOKS:
            return False
    return True


def next_look(state: RunState, target: float) -> RoundPlan | None:
    """The look that is due, if any is."""
    history = state.fitted.history
    if len(survey.rounds_of(state)) == len(history) or not is_on(state):
        return None
    if not _is_look(state.rounds[-1]):
        # A partner lies at least a gap away, and so has split off by the depth that resolves that.
        due = not state.resolves_gap(history[-2].depth)
    else:
        first_look = not _is_look(state.rounds[-2])
        nearly = first_look and target < state.width(target) < _NEARLY_NARROW * target
        due = nearly or _verdict(state, state.fitted) < 1
    return look_at(state, state.depth) if due else None


def look_at(state: RunState, depth: float) -> RoundPlan:
    """A look with the shots that are expected to clear a whole peak."""
    whole, split = _ALIGNMENT * _hypotheses(state, state.fitted)
    gain = log_likelihood_ratio(np.array([whole]), np.ones(1), whole, split)
    n_times = state.settings.n_samples or FEWEST_TIMES // 2
    fewest, most = state.experiment.shot_range
    shots = math.ceil(_log_odds(state) / gain / n_times)
    shots = int(np.clip(shots, max(fewest, state.settings.shots), most))
    return RoundPlan(Design.ALIGNED, depth, n_times, shots, _SHORTEST)


def _is_look(measured: Round) -> bool:
    return bool((measured.phases % (np.pi / 2)).any())


def _surveyed_weight(state: RunState) -> float:
    return max((peak.weight for peak in survey.rounds_of(state)[-1].in_window), default=0.0)


def _log_odds(state: RunState) -> float:
    return -math.log(1 - state.settings.confidence)


def _hypotheses(state: RunState, fitted: RoundFit) -> Array:
    """The peak's weight if it is whole, and if the least share that is covered has split off."""
    whole = min(_surveyed_weight(state), _MOST_MEAN)
    return whole * np.array([1, 1 - fitted.assumptions(fitted.in_window[0]).share])


def _verdict(state: RunState, fitted: RoundFit) -> float:
    """The log odds that the deepest rows saw the whole peak, over those that clear it."""
    if not fitted.in_window:
        return -np.inf
    fit = fitted.fit
    peak = fitted.in_window[0]
    deep = (fit.rows.times > _DEEP_SHARE * fit.rows.t_max) & (fit.rows.inverse_shots > 0)
    own = fit.signal_of(peak.members)[deep]
    whole, split = (
        np.clip(fit.means[deep] + (weight / peak.weight - 1) * own, -_MOST_MEAN, _MOST_MEAN)
        for weight in _hypotheses(state, fitted)
    )
    shots = 1 / fit.rows.inverse_shots[deep]
    return log_likelihood_ratio(fit.rows.means[deep], shots, whole, split) / _log_odds(state)
