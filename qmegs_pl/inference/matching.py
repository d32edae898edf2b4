"""Finds known peaks again in another analysis."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._checks import Array
from .analysis import Analysis

# A peak whose weight changed by more than this factor is taken for a different one.
_WEIGHT_RATIO = 4.0


def match(energies: Array, weights: Array, analysis: Analysis) -> Array:
    """For each expected peak, the index of the one that continues it, or -1 if it is lost.

    The assignment minimises the squared moves in energy, in units of the closest spacing, plus
    the squared changes in log weight. Peaks that have merged share an index.
    """
    indices = np.full(energies.size, -1)
    real = np.flatnonzero([cluster is not None for cluster in analysis.clusters])
    if not real.size or not energies.size:
        return indices
    found = np.array([[analysis.peaks[k].eigenvalue, analysis.peaks[k].weight] for k in real])
    moves = np.abs(analysis.scope.difference(energies[:, None], found[:, 0]))
    change = np.abs(np.log(np.maximum(weights, 1e-12)[:, None] / found[:, 1]))
    resolution = 3 / analysis.fit.rows.t_max
    spacings = np.diff(np.sort(energies))
    unit = max(spacings.min() if spacings.size else np.inf, moves.min(), resolution)
    plausible = change < np.log(_WEIGHT_RATIO)
    costs = (moves / min(unit, analysis.scope.width)) ** 2 + change**2
    rows, columns = linear_sum_assignment(np.where(plausible, costs, 1e12))
    indices[rows] = np.where(plausible[rows, columns], columns, -1)
    # A merged peak carries both weights, and lies near where both were expected.
    for k, j in enumerate(moves.argmin(axis=1)):
        owners = (indices == j) & (np.arange(energies.size) != k)
        held = weights[owners].sum()
        closer = indices[k] < 0 or moves[k, indices[k]] > 2 * moves[k, j] + resolution
        if closer and (owners.any() or indices[k] < 0) and found[j, 1] > held + weights[k] / 2:
            indices[k] = j
    return np.where(indices >= 0, real[indices], -1)
