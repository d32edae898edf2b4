"""The rounds that take the peaks of a survey to a half-width.

Each is a few times deeper than the last, with just the shots that the lightest peak of interest
needs. At a cap on the depth, rounds add shots instead.
"""

import math

import numpy as np
from scipy.special import ndtri

from ..inference.zero_step import DEPTH_SLACK
from . import doublet_test
from .sizes import (
    MOST_TIMES,
    SIGNAL_TO_NOISE,
    Design,
    RoundPlan,
    has_fee,
    pairs_round,
    shots_to_show,
    split,
)
from .state import GAP_RESOLVED, RunState

#: The most by which a round is deeper than the last. Its times begin where the last one's ended.
GROWTH = 4.0
# The growth where a peak may fall apart, or damping may set in.
_CAUTIOUS_GROWTH = 2.5
# Standard errors at which such a round shows a weight. The earlier rounds then help more.
_CAUTIOUS_Z = 4.4
# The same for a peak that a stated gap has shown to be one level. Tuned on coverage and cost.
_SINGLE_LEVEL_Z = 4.2
# Damping leaves this share of a weight in a round that ends at the coherence time.
_DAMPED_SHARE = 0.5
# With fewer shots in a round, the likelihood is too far from Gaussian for its Fisher information.
_FEWEST_SHOTS = 60
#: Aim this much past the target, since one more round costs more than the margin.
MARGIN = 1.1
# A round that is deeper by less than this is not worth its circuits.
_LEAST_GROWTH = 1.3
# One that is deeper by less than this need not fix the fringe, since the last one still does.
_SAME_FRINGE = 1.5
# Times of this many times 1 / precision show a lower level that is about ten half-widths away. A
# light one needs many shots, so closer than that it is left to the interval.
_LOOKED_BELOW = 0.5
# At this many times 1 / target, a peak's own bound on the levels inside it is within the target.
_SELF_RESOLVING = 2.0
#: Two levels stand clear of each other at this distance times the depth.
CLEAR_PHASE = 8.0
# Where each circuit has a fee, the last round still has so many times for each peak.
_LAST_TIMES_A_PEAK = 3
# So few rows know the tail's variance less well, which widens an interval by about this much.
_FEW_ROWS_MARGIN = 1.2
# A round at the cap has at most this many times the shots so far, so that the fit can take in each
# weak level of the tail as it emerges from the noise.
_MOST_SHOT_GROWTH = 30


def rms_time(shortest: float) -> float:
    """The root mean square of times that are uniform from ``shortest`` to 1."""
    return math.sqrt((1 + shortest + shortest**2) / 3)


def expected_width(
    n_shots: float, weight: float, *, z: float, z_inside: float = 0.0, share: float = 0.5
) -> float:
    """The half-width that a deeper round would leave a peak, times the round's depth.

    Args:
        z: The critical value.
        z_inside: That for the variance of the levels inside the peak, or 0 to leave them out.
        share: The least share of the peak that is covered.
    """
    # A shot of a heavy peak has less variance where its slope is less.
    signal = weight * np.sqrt(n_shots / (1 + np.sqrt(1 - min(weight, 0.98) ** 2)))
    shots = z / (rms_time(1 / GROWTH) * signal)
    # With the earlier rounds, t² / 2 varies by about this share of depth². It is measured on runs.
    inside = np.sqrt((1 / share - 1) * z_inside / (0.35 * signal))
    # The two errors are independent, so the interval is short of their sum.
    return float(max(shots, shots / 2 + inside))


def resolving_depth(state: RunState, target: float) -> float:
    """The depth that an experiment must reach, however narrow its intervals already are."""
    if state.reference:
        return min(state.reference.resolving_depth, _SELF_RESOLVING / target)
    if state.settings.lowest:
        # The target changes between the passes of a run, so it sets this depth only where a
        # budget has relaxed it far beyond the precision.
        looked_below = _LOOKED_BELOW / state.settings.given_precision
        return min(looked_below, _SELF_RESOLVING / target, CLEAR_PHASE / (state.gap or 1e-300))
    # With a gap, a survey's interval can be narrow while a second peak still hides in it.
    if state.gap and not state.counted:
        return min(_LOOKED_BELOW / target, GAP_RESOLVED / state.gap)
    return 0.0


def is_shallow(state: RunState, target: float) -> bool:
    return not state.capped and DEPTH_SLACK * state.depth < resolving_depth(state, target)


def remaining_rounds(state: RunState, target: float) -> list[RoundPlan]:
    """The rounds that would reach a target if all went as forecast. Only the first is binding."""
    width = state.width(target)
    if width <= target and not is_shallow(state, target):
        return []
    if state.capped:
        return _rounds_at_cap(state, shots_needed_at_cap(state, target))
    growth, n_shots = _growth_and_shots(state)
    goal = _depth_for(state, target, n_shots) * (_FEW_ROWS_MARGIN if has_fee(state) else 1)
    if goal < _LEAST_GROWTH * state.depth or not state.settings.shots:
        goal = state.depth * max(MARGIN * width / target, _LEAST_GROWTH)
    resolving = resolving_depth(state, target)
    # A damping that is not yet clear is approached with care.
    rate = state.fitted.fit.model.rate or 1e-300
    limit = min(state.deepest, max(1 / rate, _SAME_FRINGE * state.depth))
    start = state.depth
    rounds = []
    if looks_below(state, target):
        n_below = shots_to_look_below(state)
        rounds += _deeper_rounds(state, n_below, start, min(resolving, limit), growth)
        start = rounds[-1].depth
        if min(goal, limit) < _LEAST_GROWTH * start:
            return rounds
    elif max(goal, resolving) < min(_SAME_FRINGE * start, limit):
        n_shots *= np.clip(2 * (1 - (target / width / MARGIN) ** 2), 0.3, 1)
    rounds += _deeper_rounds(state, n_shots, start, min(max(goal, resolving), limit), growth)
    if doublet_test.is_on(state) and not state.resolves_gap(state.depth):
        rounds += [doublet_test.look_at(state, each.depth) for each in rounds]
    # What the cap leaves undone is made up in shots, at an error that falls as their root.
    shortfall = MARGIN * _widest_expected(state, n_shots, inside=False) / target / state.deepest
    if shortfall > 1:
        rounds.append(pairs_round(state, n_shots * (shortfall**2 - 1), state.deepest, 0.0))
    return rounds


def looks_below(state: RunState, target: float) -> bool:
    """Whether the next round must show any level of ``min_weight`` below the peaks."""
    return state.settings.lowest and not state.reference and is_shallow(state, target)


def shots_to_look_below(state: RunState) -> float:
    return max(_growth_and_shots(state)[1], shots_to_show(state.settings.min_weight, _CAUTIOUS_Z))


def shots_needed_at_cap(state: RunState, target: float) -> float:
    """The further shots at the present depth that would reach a target."""
    fit = state.fitted.fit
    depth = min(state.depth, state.deepest)
    information = (fit.row_weights * fit.envelope**2) @ fit.rows.times**2
    times = depth * (np.arange(32) + 0.5) / 32
    each_shot = np.mean((times * fit.model.envelope(times)) ** 2)
    return float(((MARGIN * state.width(target) / target) ** 2 - 1) * information / each_shot)


def useful_shots(state: RunState) -> float:
    """A tail too rich to be modelled is noise that only more distinct times can average away."""
    return 4 * MOST_TIMES / max(state.fitted.fit.tail.variance, 1e-300)


def _rounds_at_cap(state: RunState, n_shots: float) -> list[RoundPlan]:
    depth = min(state.depth, state.deepest)
    if not state.settings.shots:
        return [RoundPlan(Design.PAIRS, depth, min(len(state.fitted.fit.rows), MOST_TIMES), 0)]
    first = min(n_shots, useful_shots(state), _MOST_SHOT_GROWTH * state.fitted.signal.cost.n_shots)
    rest = [] if first == n_shots else [n_shots - first]
    return [pairs_round(state, each, depth, 0.0) for each in (first, *rest)]


def _deeper_rounds(
    state: RunState, n_shots: float, start: float, goal: float, growth: float
) -> list[RoundPlan]:
    """Rounds in equal ratios of depth, from beyond the start to the goal."""
    # A slightly greater growth is better than one more round.
    n_rounds = max(math.ceil(math.log(goal / start) / math.log(growth) - 0.1), 1)
    size = pairs_round(state, n_shots, goal, 1 / GROWTH)
    depths = np.geomspace(start, goal, n_rounds + 1)[1:]
    rounds = [size._replace(depth=depth) for depth in depths.tolist()]
    if has_fee(state):
        # The last round all but fixes each peak's energy, weight and width by itself.
        n_times = max(size.n_times, _LAST_TIMES_A_PEAK * len(state.targets))
        n_times, shots = split(state.experiment, state.settings, n_shots, n_times)
        rounds[-1] = rounds[-1]._replace(n_times=n_times, shots=shots)
    return rounds


def _growth_and_shots(state: RunState) -> tuple[float, float]:
    """How much deeper each round may be, and the shots that it then needs."""
    options = state.fitted.options
    targets = state.reference.targets if state.reference else state.targets
    weights = [peak.weight for peak in targets]
    if not state.reference:
        # A peak of several components is about to become the heaviest of them.
        weights = [state.fitted.fit.weights[peak.members].max() for peak in targets]
    # A peak lighter than the tail is dear to follow, and is often a clump of the tail that falls
    # apart a little deeper. Smaller steps find that out sooner, and need fewer shots.
    single = state.resolves_gap(state.depth)
    may_fall_apart = not single and min(weights) < 1 - sum(weights)
    # A Gaussian damping too faint to see at one depth leaves nothing at four times that.
    growth = _CAUTIOUS_GROWTH if may_fall_apart or options.decay else GROWTH
    z = _CAUTIOUS_Z if may_fall_apart else SIGNAL_TO_NOISE
    if single:
        z = _SINGLE_LEVEL_Z / (_DAMPED_SHARE if options.decay else 1)
    # A count says nothing of a lower level, nor of the eigenvectors in a level.
    counted = state.counted and not options.lowest and state.experiment.n_states == 1
    spared = counted or single or doublet_test.is_on(state)
    if state.bounds_inside and not spared:
        # A round must also show a partner that splits from a peak.
        partners = (state.fitted.assumptions(each).share * each.weight for each in state.targets)
        weights += [max(weight, 2 * options.min_weight) for weight in partners]
    return growth, max(shots_to_show(min(weights), z), _FEWEST_SHOTS)


def _depth_for(state: RunState, target: float, n_shots: float) -> float:
    """The depth at which a round of so many shots is expected to reach the target."""
    depth = MARGIN * _widest_expected(state, n_shots, inside=state.bounds_inside) / target
    if not state.gap:
        return depth
    with_gap = MARGIN * _widest_expected(state, n_shots, inside=False) / target
    return min(depth, max(with_gap, GAP_RESOLVED / state.gap))


def _widest_expected(state: RunState, n_shots: float, *, inside: bool) -> float:
    fitted = state.fitted
    confidence = fitted.options.confidence
    z_inside = max(float(ndtri(confidence)), 0.0) if inside else 0.0
    # The doublet test's quiet rows halve the error of a peak's variance.
    z_inside /= 2 if inside and doublet_test.is_on(state) else 1
    z = fitted.fit.critical_value(confidence)
    return max(
        expected_width(
            n_shots, peak.weight, z=z, z_inside=z_inside, share=fitted.assumptions(peak).share
        )
        for peak in state.targets
    )
