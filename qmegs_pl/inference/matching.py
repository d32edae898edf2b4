"""Finds known peaks again in another fit."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._checks import Array
from .clusters import Cluster, lobe
from .peaks import Peak
from .result import Result

# A peak that has moved, and whose weight has changed by more than this factor, is another one.
_WEIGHT_RATIO = 4.0


@dataclass(frozen=True)
class Match:
    """A peak that continues a known one. It is ``shared`` if several known peaks have merged."""

    peak: Peak
    cluster: Cluster
    shared: bool


def match(energies: Array, weights: Array, result: Result) -> list[Match | None]:
    """The continuation of each expected peak, or None if it is lost.

    The assignment minimises the squared moves in energy, in units of the closest spacing, plus
    the squared changes in log weight. Peaks below ``min_weight`` take part too.
    """
    clusters = result.reader.clusters
    if not clusters or not energies.size:
        return [None] * energies.size
    found = np.array([[cluster.energy, cluster.weight] for cluster in clusters]).T
    moves = np.abs(result.scope.difference(energies[:, None], found[0]))
    change = np.abs(np.log(weights[:, None] / found[1]))
    resolution = lobe(result.fit) / 2
    plausible = (change < np.log(_WEIGHT_RATIO)) | (moves < resolution)
    spacing = np.diff(np.sort(energies)).min() if energies.size > 1 else 0.0
    unit = max(spacing, resolution, moves[plausible].min(initial=result.scope.width))
    costs = (moves / unit) ** 2 + np.minimum(change, np.log(_WEIGHT_RATIO)) ** 2
    rows, columns = linear_sum_assignment(np.where(plausible, costs, 1e12))
    index = np.full(energies.size, -1)
    index[rows] = np.where(plausible[rows, columns], columns, -1)
    # A merged peak lies where two were expected, and carries the weight of both.
    for k, j in enumerate(moves.argmin(axis=1)):
        held = weights[(index == j) & (np.arange(energies.size) != k)].sum()
        nearer = index[k] < 0 or moves[k, index[k]] > 2 * moves[k, j] + resolution
        if nearer and held and found[1, j] > held + weights[k] / 2:
            index[k] = j
    reported = {id(c): peak for peak, c in zip(result.peaks, result.clusters, strict=True)}

    def continued(j: int) -> Match:
        peak = reported.get(id(clusters[j])) or result.reader.peak(clusters[j])
        return Match(peak, clusters[j], bool((index == j).sum() > 1))

    return [continued(j) if j >= 0 else None for j in index]
