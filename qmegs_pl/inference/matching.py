"""Follows levels from one fit to the next, and says when it cannot be sure."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._checks import Array
from .clusters import LEAST_SHARE, Cluster
from .peaks import Peak
from .result import Result

# From one item of a sweep to the next, a weight is expected to change by about this share.
_DRIFT = 0.35
# The chance that a level rises above the detection limit in one step.
_NEW = 0.15


@dataclass(frozen=True)
class Match:
    """A peak that continues a known one. It is ``shared`` if several known peaks have merged."""

    peak: Peak
    cluster: Cluster
    shared: bool


class Lines:
    """Every level of a sweep, reported or not, since each could be mistaken for another.

    Attributes:
        energies: Where each was last seen, or would be by now. The followed ones come first.
    """

    def __init__(self, followed: list[Cluster], result: Result) -> None:
        others = [c for c in result.reader.every if not any(c is each for each in followed)]
        self._followed, self._limit = len(followed), result.detection_limit
        self.energies = np.array([cluster.energy for cluster in followed + others])
        self._weights = np.array([cluster.weight for cluster in followed + others])
        self._trends, self._seen = np.zeros(self.energies.size), np.ones(self.energies.size, bool)

    def advance(self, result: Result, *, stepped: bool) -> list[Match | None]:
        """The continuation of each followed level, or None if it is lost or in doubt.

        Args:
            stepped: Whether the moves to this fit are a step of the sweep, and will be repeated.
        """
        clusters, expected = result.reader.every, self.energies + self._trends
        found = np.reshape([[c.energy, c.weight] for c in clusters], (-1, 2)).T
        moves = result.scope.difference(found[0], expected[:, None])
        index = self._assign(moves, found[1], result) if moves.size else np.full(len(moves), -1)
        counts = np.bincount(index + 1, minlength=len(clusters) + 1)
        sure = (index >= 0) & (counts[index + 1] == 1)
        surprise = np.zeros(index.size)
        surprise[sure] = moves[sure, index[sure]]
        self._weights[sure] = found[1, index[sure]]
        # A level that is out of sight moves as its nearest neighbour does.
        for k in np.flatnonzero(index < 0) if sure.any() else ():
            surprise[k] = surprise[sure][np.abs(expected[sure] - expected[k]).argmin()]
        self._trends = (self._trends + surprise) * stepped
        kept, new = (index >= 0) | (np.arange(index.size) < self._followed), counts[1:] == 0
        nearest = np.abs(moves[:, new]).argmin(axis=0) if index.size else np.empty(0, int)
        trends = self._trends[nearest] if index.size else np.zeros(new.sum())
        self.energies = np.append((expected + surprise)[kept], found[0, new])
        self._weights = np.append(self._weights[kept], found[1, new])
        self._trends = np.append(self._trends[kept], trends)
        self._seen = np.append((index >= 0)[kept], np.ones(new.sum(), bool))
        self._limit = result.detection_limit
        reported = {id(c): peak for peak, c in zip(result.peaks, result.clusters, strict=True)}

        def continued(j: int) -> Match:
            peak = reported.get(id(clusters[j])) or result.reader.peak(clusters[j])
            return Match(peak, clusters[j], bool(counts[j + 1] > 1))

        return [continued(j) if j >= 0 else None for j in index[: self._followed]]

    def _assign(self, moves: Array, weights: Array, result: Result) -> Array:
        """Each line's cluster by the most probable assignment, or -1 if another comes close.

        Moves scatter about the trend, with a common size that is not known. A level may also
        fade below the detection limit, or rise above it anywhere in the window.
        """
        (n, m), resolution = moves.shape, result.fit.lobe / 2
        # The best must have these odds against any other. Levels cross unforeseen as seldom.
        odds = 1 / (1 - result.scope.confidence)
        noise = np.array([c.weight_stderr / c.weight for c in result.reader.every])
        changes = _unlikely(
            np.log(weights / self._weights[:, None]) / np.hypot(_DRIFT, 1.5 * noise)
        )
        errors = 2 * np.array([cluster.stderr for cluster in result.reader.every])
        least = resolution / odds
        table = np.full((n + m, m + n), np.inf)
        table[n:, m:] = 0
        faded = np.log(self._weights / result.detection_limit).clip(0) * self._seen
        table[range(n), range(m, m + n)] = _unlikely(faded / _DRIFT)
        risen = _unlikely(np.log(weights / self._limit).clip(0) / _DRIFT)
        span = max(result.scope.width, np.abs(moves).max(), resolution)
        table[range(n, n + m), range(m)] = risen + np.log(span / _NEW)

        def best(banned: tuple[int, int] | None) -> tuple[float, Array]:
            options = []
            for size in np.geomspace(least, span, int(2 * np.log(span / least)) + 1):
                size = np.hypot(size, errors)
                table[:n, :m] = (
                    changes + _unlikely(moves / size) + np.log(np.sqrt(2 * np.pi) * size)
                )
                if banned:
                    table[banned] = np.inf
                rows, columns = linear_sum_assignment(table)
                index = np.where(columns[:n] < m, columns[:n], -1)
                places, starts = moves[0, index[index >= 0]], -moves[index >= 0, 0]
                crossed = (places[:, None] > places) & (starts[:, None] < starts - resolution)
                options.append((table[rows, columns].sum() + crossed.sum() * np.log(odds), index))
            return min(options, key=lambda option: option[0])

        cost, index = best(None)
        doubted = [
            k
            for k in range(self._followed)
            if index[k] >= 0 and best((k, index[k]))[0] < cost + np.log(odds)
        ]
        # A merged peak lies where two were expected, and carries the weight of both.
        for k, j in enumerate(np.abs(moves).argmin(axis=1)):
            holders = np.flatnonzero(index == j)
            if (
                index[k] < 0
                and holders.size
                # A faint level that is not followed may simply have faded, and would move nothing.
                and (k < self._followed or self._weights[k] > LEAST_SHARE / 2 * weights[j])
                and weights[j] > self._weights[holders].sum() + self._weights[k] / 2
                and abs(moves[k, j] - moves[holders[0], j]) < 4 * resolution
            ):
                index[k], doubted = j, [each for each in doubted if each not in holders]
        index[doubted] = -1
        return index


def _unlikely(errors: Array) -> Array:
    """-log of Student's density with 4 degrees of freedom, which forgives an outlier."""
    return 2.5 * np.log1p(errors**2 / 4)
