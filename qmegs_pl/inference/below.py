"""What a run has seen below the peaks that it reports, and what it has ruled out there.

Each round of a run answers for its own distances. The shallow ones look far from a peak, and the
deep ones close to it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._checks import Array
from .clusters import Cluster, find_clusters
from .fit import Fit, project_out
from .options import FitOptions
from .scan import Scan

# In units of 1 / t_max: how far from a peak its own parameters can hide another level, and the
# spacing of the levels that are tried there.
_NEAR, _SPACING = 40.0, 0.5
# A deep round is scanned beyond that only if the grid has at most this many points.
_CHEAP_GRID = 2**14


class RuledOut(NamedTuple):
    """No level of ``weight`` or more lies below the highest peak and ``gap`` away from them all."""

    weight: float
    gap: float


def lower_level(fits: Sequence[Fit], scope: FitOptions, energy: float, own: bool) -> Cluster | None:
    """The heaviest significant peak below an energy. Only an early round may have looked for it.

    Args:
        own: Whether the energy is the last fit's own. Any other fit places its peak a little aside.
    """
    for fit in reversed(fits):
        clear = 0.0 if own and fit is fits[-1] else fit.lobe
        for cluster in find_clusters(fit, scope):
            if (
                scope.edge_distance(cluster.energy) > 0
                and scope.wrap(cluster.energy) + clear < energy
            ):
                return cluster
    return None


def ruled_out(fits: Sequence[Fit], scope: FitOptions, energies: Array) -> RuledOut:
    """The least gap beyond which ``min_weight`` is ruled out, or else the least weight that is.

    A level has one energy, so a one-sided bound at each energy holds for all of them at once.
    """
    # Each band of distances reaches from its edge to the next, and the last one has no end.
    nearest, shallowest = 1 / max(fit.rows.t_max for fit in fits), fits[0].rows.t_max
    edges = nearest * 2 ** (np.arange(int(4 * np.log2(_NEAR / 2 / shallowest / nearest))) / 4)
    limits = np.ones(edges.size)
    for fit, following in zip(fits, [*fits[1:], None], strict=True):
        # A later round of the same depth holds the same rows and more.
        if following is None or following.rows.t_max > 1.2 * fit.rows.t_max:
            whole = fit.rows.t_max < 1.5 * shallowest or scope.width * fit.rows.t_max < _CHEAP_GRID
            limits = np.minimum(limits, _limits(fit, scope, energies, edges, whole))
    beyond = np.maximum.accumulate(limits[::-1])[::-1]
    # Where min_weight is out of reach, a little more than the best is worth a far smaller gap.
    enough = scope.min_weight if beyond[-1] <= scope.min_weight else 1.25 * beyond[-1]
    first = int(np.argmax(beyond <= enough))
    return RuledOut(float(beyond[first]), float(edges[first]))


def _limits(fit: Fit, scope: FitOptions, energies: Array, edges: Array, whole: bool) -> Array:
    """The most weight that one more level could have in each band."""
    errors, unit, n = float(ndtri(scope.confidence)), 1 / fit.rows.t_max, len(fit.model)
    low, top = scope.expected[0], energies.max()
    found = np.array([scope.wrap(energy) for energy in fit.model.energies])
    # Light levels that were found there are put back, and count against the limit.
    inside = (found < top) & (_distances(found, energies) > fit.lobe / 2)
    scan = Scan(fit, np.flatnonzero(inside))
    # Every band needs a trial level, however narrow it is.
    offsets = np.append(np.arange(1, _NEAR, _SPACING) * unit, edges * (1 + 1e-6))
    offsets = offsets[(offsets >= unit) & (offsets < _NEAR * unit)]
    trials = np.add.outer(energies, np.append(-offsets, offsets)).ravel()
    trials = trials[(trials < top) & (trials > low)]
    kept = np.concatenate([~inside, ~inside, np.ones(len(fit.jacobian) - 2 * n, bool)])
    columns = project_out(fit.shape(trials), fit.jacobian[kept], fit.row_weights)
    pull = columns * fit.row_weights
    # Without the floor at 0, one round's luck could seem to rule out anything.
    most = np.maximum(pull @ scan.residuals, 0) + errors * np.sqrt(pull**2 @ fit.variances)
    most /= (pull * columns).sum(axis=1) + 1e-150
    # The bands that begin too close to a peak stay open, and those below the window are empty.
    limits = np.where(edges < unit, 1.0, 0.0)
    bands = np.searchsorted(edges, _distances(trials, energies), side="right") - 1
    np.maximum.at(limits, bands[bands >= 0], most[bands >= 0])
    # A level that was found too close to a peak to be put back could lie anywhere that close.
    own = np.abs(np.subtract.outer(energies, found)).argmin(axis=1) if n else []
    close = (found < top) & ~inside & ~np.isin(np.arange(n), own)
    limits[edges <= fit.lobe / 2] += fit.model.weights[close].sum()
    far, bump = np.append(edges[1:], np.inf) > _NEAR * unit, None
    if whole and low < top:
        bump = scan.best([(low, top)], energies, _NEAR * unit)
    rest = bump.weight + errors * scan.weight_stderr if bump else float(not whole)
    return np.where(far, np.maximum(limits, rest), limits)


def _distances(trials: Array, energies: Array) -> Array:
    return np.abs(np.subtract.outer(trials, energies)).min(axis=1)
