"""Follows levels along a sweep, as they move, cross and fade, and says when it cannot be sure.

This is data association, as in radar tracking: each level is expected where its trend puts it,
and the peaks of the next fit are assigned to the levels all at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._checks import Array
from .clusters import Cluster
from .peaks import Peak
from .result import Result

# These are tuned on sweeps of spin chains.
# From one item of a sweep to the next, a weight is expected to change by about this share.
_WEIGHT_DRIFT = 0.35
# The chance that a level rises above the detection limit in one step.
_BIRTH_CHANCE = 0.15
# A level with less than this share of a peak's weight would not move it by merging.
_NEGLIGIBLE_SHARE = 0.1


@dataclass(frozen=True)
class Match:
    """A peak that continues a known one. It is ``shared`` if several known peaks have merged."""

    peak: Peak
    cluster: Cluster
    shared: bool


class LevelTracker:
    """Every level of a sweep, reported or not, since each could be mistaken for another.

    Args:
        targets: The levels to follow, among the clusters of the result.
    """

    def __init__(self, targets: list[Cluster], result: Result) -> None:
        levels = targets + [each for each in result.main.clusters if each not in targets]
        self._n_targets = len(targets)
        self._detection_limit = result.detection_limit
        self._energies = np.array([each.energy for each in levels])
        self._weights = np.array([each.weight for each in levels])
        self._trends = np.zeros(len(levels))
        self._seen = np.ones(len(levels), bool)

    def advance(self, result: Result, *, stepped: bool) -> list[Match | None]:
        """The continuation of each target, or None if it is lost or in doubt.

        Args:
            stepped: Whether the moves to this fit are a step of the sweep, and will be repeated.
        """
        clusters = result.main.clusters
        energies = np.array([each.energy for each in clusters])
        weights = np.array([each.weight for each in clusters])
        expected = self._energies + self._trends
        moves = result.options.difference(energies, expected[:, None])
        assigned = self._assign(moves, weights, result) if moves.size else np.full(len(moves), -1)
        seen = assigned >= 0
        n_holders = np.bincount(assigned[seen], minlength=len(clusters))
        alone = np.flatnonzero(seen)[n_holders[assigned[seen]] == 1]

        innovations = np.zeros(assigned.size)
        innovations[alone] = moves[alone, assigned[alone]]
        self._weights[alone] = weights[assigned[alone]]
        # A level that is out of sight moves as its nearest neighbour does.
        for k in np.flatnonzero(~seen) if alone.size else ():
            innovations[k] = innovations[alone][np.abs(expected[alone] - expected[k]).argmin()]
        trends = (self._trends + innovations) * stepped

        kept = seen | (np.arange(assigned.size) < self._n_targets)
        born = n_holders == 0
        born_trends = np.zeros(born.sum())
        if assigned.size:
            born_trends = trends[np.abs(moves[:, born]).argmin(axis=0)]
        self._energies = np.append((expected + innovations)[kept], energies[born])
        self._weights = np.append(self._weights[kept], weights[born])
        self._trends = np.append(trends[kept], born_trends)
        self._seen = np.append(seen[kept], np.ones(born.sum(), bool))
        self._detection_limit = result.detection_limit
        return [
            Match(result.peak(clusters[j]), clusters[j], bool(n_holders[j] > 1)) if j >= 0 else None
            for j in assigned[: self._n_targets]
        ]

    def _assign(self, moves: Array, weights: Array, result: Result) -> Array:
        """Each level's cluster by the most probable assignment, or -1 if another comes close.

        Args:
            moves: For each level and each cluster, the distance from where the level was expected.
            weights: The clusters' weights.
        """
        # The best must have these odds against any other.
        log_odds = -np.log(1 - result.options.confidence)
        cost, assigned = self._most_probable(moves, weights, result, banned=None)
        doubted = [
            k
            for k in range(self._n_targets)
            if assigned[k] >= 0
            and self._most_probable(moves, weights, result, (k, assigned[k]))[0] < cost + log_odds
        ]
        # A merged peak lies where two were expected, and carries the weight of both.
        for k, j in enumerate(np.abs(moves).argmin(axis=1)):
            holders = np.flatnonzero(assigned == j)
            if (
                assigned[k] < 0
                and holders.size
                # A faint level that is no target may simply have faded, and would move nothing.
                and (k < self._n_targets or self._weights[k] > _NEGLIGIBLE_SHARE * weights[j])
                and weights[j] > self._weights[holders].sum() + self._weights[k] / 2
                and abs(moves[k, j] - moves[holders[0], j]) < 2 * result.fit.lobe
            ):
                assigned[k] = j
                doubted = [each for each in doubted if each not in holders]
        assigned[doubted] = -1
        return assigned

    def _most_probable(
        self, moves: Array, weights: Array, result: Result, banned: tuple[int, int] | None
    ) -> tuple[float, Array]:
        """The best assignment that does not use a banned pair, after its -log probability.

        Moves scatter about the trend, with a common size that is not known. A level may also
        fade below the detection limit, or rise above it anywhere in the window.
        """
        n_levels, n_clusters = moves.shape
        clusters = result.main.clusters
        resolution = result.fit.lobe / 2
        # Levels cross unforeseen as seldom as an interval misses.
        odds = 1 / (1 - result.options.confidence)
        weight_noise = np.array([each.weight_stderr / each.weight for each in clusters])
        weight_changes = np.log(weights / self._weights[:, None])
        weight_costs = _student_cost(weight_changes / np.hypot(_WEIGHT_DRIFT, 1.5 * weight_noise))
        energy_noise = 2 * np.array([each.stderr for each in clusters])
        least_move = resolution / odds
        most_move = max(result.options.width, np.abs(moves).max(), resolution)

        # The table has a spare column for each level to fade, and a spare line for each birth.
        costs = np.full((n_levels + n_clusters, n_clusters + n_levels), np.inf)
        costs[n_levels:, n_clusters:] = 0
        fading = np.log(self._weights / result.detection_limit).clip(0) * self._seen
        np.fill_diagonal(costs[:n_levels, n_clusters:], _student_cost(fading / _WEIGHT_DRIFT))
        rising = np.log(weights / self._detection_limit).clip(0)
        births = _student_cost(rising / _WEIGHT_DRIFT) + np.log(most_move / _BIRTH_CHANCE)
        np.fill_diagonal(costs[n_levels:, :n_clusters], births)

        options = []
        n_sizes = int(2 * np.log(most_move / least_move)) + 1
        for typical_move in np.geomspace(least_move, most_move, n_sizes):
            scale = np.hypot(typical_move, energy_noise)
            move_costs = _student_cost(moves / scale) + np.log(np.sqrt(2 * np.pi) * scale)
            costs[:n_levels, :n_clusters] = weight_costs + move_costs
            if banned:
                costs[banned] = np.inf
            lines, columns = linear_sum_assignment(costs)
            assigned = np.where(columns[:n_levels] < n_clusters, columns[:n_levels], -1)
            ends = moves[0, assigned[assigned >= 0]]
            starts = -moves[assigned >= 0, 0]
            crossings = (ends[:, None] > ends) & (starts[:, None] < starts - resolution)
            options.append((costs[lines, columns].sum() + crossings.sum() * np.log(odds), assigned))
        return min(options, key=lambda option: option[0])


def _student_cost(z: Array) -> Array:
    """-log of Student's density with 4 degrees of freedom, which forgives an outlier."""
    return 2.5 * np.log1p(z**2 / 4)
