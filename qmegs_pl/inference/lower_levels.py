"""What a run has seen below the peaks that it reports, and what it has ruled out there.

Each round of a run answers for its own distances. The shallow ones look far from a peak, and the
deep ones close to it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._checks import Array
from .clusters import Cluster
from .fit import Fit, project_out
from .options import FitOptions
from .round_fit import RoundFit
from .scan import Scan
from .truncation import truncation_weight

# In units of 1 / t_max, how far from a peak its own parameters can hide another level.
_NEAR = 40.0
# In the same units, the spacing of the levels that are tried there.
_SPACING = 0.5
# A deep round is scanned beyond that only if the grid has at most this many points.
_CHEAP_GRID = 2**14
_BANDS_AN_OCTAVE = 4


class RuledOut(NamedTuple):
    """No level of ``weight`` or more lies below the highest peak, ``distance`` from them all."""

    weight: float
    distance: float


def lower_level(fitted: RoundFit, energy: float, *, own: bool) -> Cluster | None:
    """The heaviest significant peak below an energy. Only an early round may have looked for it.

    Later rounds stop following a peak that is under ``min_weight``. A heavier one that has gone
    was refuted by them.

    Args:
        own: Whether the energy is the last fit's own. Any other fit places its peak a little aside.
    """
    options = fitted.options
    for each in reversed(fitted.history):
        highest = energy if own and each is fitted else energy - each.fit.lobe
        for cluster in each.clusters:
            if each is not fitted and cluster.weight >= options.min_weight:
                continue
            if options.edge_distance(cluster.energy) > 0 and options.wrap(cluster.energy) < highest:
                return cluster
    return None


def ruled_out(fitted: RoundFit, energies: Array, min_weight: float) -> RuledOut:
    """The least distance beyond which a weight is ruled out, or else the least weight that is.

    A level has one energy, so a one-sided bound at each energy holds for all of them at once. Each
    distance takes the bound of the round that is most sensitive there. The least bound of several
    rounds would pick out their luck.
    """
    options = fitted.options
    fits = [each.fit for each in fitted.history]
    first_depth = fits[0].rows.t_max
    nearest = 1 / max(fit.rows.t_max for fit in fits)
    # Each band of distances reaches from its edge to the next, and the last one has no end.
    n_bands = int(_BANDS_AN_OCTAVE * np.log2(_NEAR / 2 / first_depth / nearest))
    edges = nearest * 2 ** (np.arange(n_bands) / _BANDS_AN_OCTAVE)
    limits = np.ones(edges.size)
    sensitivities = np.ones(edges.size)
    for fit, following in zip(fits, [*fits[1:], None], strict=True):
        depth = fit.rows.t_max
        # A later round of the same depth holds the same rows and more.
        if following is None or following.rows.t_max > 1.2 * depth:
            scanned = depth < 1.5 * first_depth or options.width * depth < _CHEAP_GRID
            own, own_sensitivities = _weight_limits(fit, options, energies, edges, scanned)
            own = own + truncation_weight(fit)
            limits = np.where(own_sensitivities <= sensitivities, np.minimum(own, 1), limits)
            sensitivities = np.minimum(sensitivities, own_sensitivities)
    beyond = np.maximum.accumulate(limits[::-1])[::-1]
    # Where min_weight is out of reach, a little more than the best is worth a far smaller distance.
    enough = min_weight if beyond[-1] <= min_weight else 1.25 * beyond[-1]
    first = int(np.argmax(beyond <= enough))
    return RuledOut(float(beyond[first]), float(edges[first]))


def _weight_limits(
    fit: Fit, options: FitOptions, energies: Array, edges: Array, scanned: bool
) -> Array:
    """The most weight that one more level could have in each band of distances.

    A second line holds the *sensitivities*: the same limits, were the residuals all 0.

    Args:
        energies: Those of the reported peaks.
        edges: The least distance of each band.
        scanned: Whether to scan the energies that are far from every peak.
    """
    z = float(ndtri(options.confidence))
    unit = 1 / fit.rows.t_max
    low = options.expected[0]
    top = energies.max()
    found = np.array([options.wrap(energy) for energy in fit.model.energies])
    # Light levels that were found there are put back, and count against the limit.
    put_back = np.flatnonzero((found < top) & (_distances(found, energies) > fit.lobe / 2))
    scan = Scan(fit, put_back)

    # Every band needs a trial level, however narrow it is.
    offsets = np.append(np.arange(1, _NEAR, _SPACING) * unit, edges * (1 + 1e-6))
    offsets = offsets[(offsets >= unit) & (offsets < _NEAR * unit)]
    trials = np.add.outer(energies, np.append(-offsets, offsets)).ravel()
    trials = trials[(trials < top) & (trials > low)]
    refitted = fit.jacobian_without(put_back, put_back)
    columns = project_out(fit.shape(trials), refitted, fit.row_weights)
    weighted = columns * fit.row_weights
    margins = z * np.sqrt(weighted**2 @ fit.variances)
    # Without the floor at 0, one round's luck could seem to rule out anything.
    scores = np.maximum(weighted @ scan.residuals, 0)
    norms = (weighted * columns).sum(axis=1) + 1e-150
    trial_limits = np.array([scores + margins, margins]) / norms

    # The bands that begin too close to a peak stay open, and those below the window are empty.
    limits = np.tile(np.where(edges < unit, 1.0, 0.0), (2, 1))
    bands = np.searchsorted(edges, _distances(trials, energies), side="right") - 1
    np.maximum.at(limits.T, bands[bands >= 0], trial_limits.T[bands >= 0])
    # A level that was found too close to a peak to be put back could lie anywhere that close.
    own = np.abs(np.subtract.outer(energies, found)).argmin(axis=1) if found.size else []
    close = np.setdiff1d(np.flatnonzero(found < top), np.append(put_back, own))
    limits[:, edges <= fit.lobe / 2] += fit.weights[close].sum()

    far_limit = np.full((2, 1), 0.0 if scanned else 1.0)
    if scanned and low < top and (bump := scan.best([(low, top)], energies, _NEAR * unit)):
        far_limit = np.array([[bump.weight], [0.0]]) + z * scan.weight_stderr
    is_far = np.append(edges[1:], np.inf) > _NEAR * unit
    return np.where(is_far, np.maximum(limits, far_limit), limits)


def _distances(trials: Array, energies: Array) -> Array:
    return np.abs(np.subtract.outer(trials, energies)).min(axis=1)
