"""The shallow rounds that find every peak that matters, over the whole window."""

import numpy as np

from ..execution.runner import Runner
from ..inference.scan import Scan
from ..round import Known
from . import gaussian
from .deepening import GROWTH, Deepening, Leader
from .settings import Settings
from .sizes import (
    FEWEST_TIMES,
    LIGHTEST,
    SIGNAL_TO_NOISE,
    TIMES,
    TRIES,
    simple,
    split,
    times_needed,
)

_SHOTS = 1000
# The survey may take this share of a budget, so that some is left for depth.
_BUDGET = 1 / 3


def survey(
    runner: Runner,
    settings: Settings,
    depths: tuple[float, float],
    variant: Known,
    leader: Leader | None = None,
) -> tuple[Deepening, list[str]]:
    """Add shots at the first depth until no peak that matters can have been missed.

    Args:
        depths: The first depth, and the greatest that may be used.
        variant: Which experiment, in a run of several.
        leader: The survey need only find this experiment's peaks again.
    """
    depth, deepest = depths
    n, times = float(_SHOTS), 2.0 * (FEWEST_TIMES if settings.shots else TIMES)
    if leader:
        n = min(n, 4 * (SIGNAL_TO_NOISE / min(peak.weight for peak in leader.followed)) ** 2)
    first = gaussian.propose(runner, settings, depth, *split(runner, settings, n, times), variant)
    rounds = Deepening(runner, settings, first, leader)
    for attempt in range(TRIES):
        least, missing = _sought(rounds)
        fit = rounds.fit
        error = np.sqrt(2 / (fit.row_weights @ fit.envelope**2))
        unexplained = 1 - fit.model.weights.sum() + 2 * error * np.sqrt(len(fit.model))
        low, high = rounds.scope.expected
        if rounds.scope.lowest and not (leader or missing):
            high = max(rounds.scope.wrap(peak.energy) for peak in rounds.followed)
        bump = Scan(fit).best([(low, high)]) if low < high else None
        done = bump is None or min(unexplained, bump.weight + 1.65 * error) < least
        if attempt == 0 and settings.shots and not (simple(rounds) or settings.n_samples):
            n, times = _SHOTS, TIMES
        elif done or (leader and not missing):
            break
        elif attempt <= 1 and missing and not leader and depth == depths[0] <= deepest / GROWTH:
            # Too few peaks more often means two that overlap than a faint one, and depth is the
            # cheaper way to find out.
            depth, n, times = GROWTH * depth, _SHOTS, TIMES
        else:
            # The highest bump of noise is about 3.5 standard errors.
            growth = float(np.clip((SIGNAL_TO_NOISE * error / least) ** 2 - 1, 0.5, 5))
            n = growth * rounds.reader.signal.cost.n_shots
            times = times_needed(rounds, n) if settings.shots else growth * len(fit.rows) / 2
        try:
            rows = split(runner, settings, n, 2 * times)
            coming = gaussian.propose(runner, settings, depth, *rows, variant)
            runner.check_budget(runner.bill(coming, gates=runner.counts_gates), share=_BUDGET)
        except ValueError:
            limit = SIGNAL_TO_NOISE * error
            return rounds, [
                f"A limit cut the survey short, so peaks lighter than {limit:.2g} may be missed."
            ]
        rounds.measure(coming)
    return rounds, []


def _sought(rounds: Deepening) -> tuple[float, bool]:
    """The least weight that must not be missed, and whether a peak is known to be missing."""
    clusters, wanted = rounds.reader.clusters, rounds.scope.n_eigenvalues
    if rounds.leader:
        lightest = min(peak.weight for peak in rounds.leader.followed)
        return max(lightest / 2, LIGHTEST), not rounds.matched
    if rounds.scope.lowest:
        return max(rounds.scope.min_weight, LIGHTEST), not rounds.counted
    if wanted is not None and len(clusters) >= wanted:
        return clusters[wanted - 1].weight, False
    return max(rounds.scope.min_weight, LIGHTEST), wanted is not None
