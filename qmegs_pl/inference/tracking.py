"""Carries a fit from one round of a deepening run to the next, as a warm start.

All energies are searched only while their grid is small. After that the search stays near known
peaks, so the classical cost grows with the number of rounds, the logarithm of the depth.
"""

from dataclasses import replace

import numpy as np

from . import noise
from .clusters import find_clusters
from .fit import Fit, refine
from .options import FitOptions
from .rows import Rows
from .scan import Scan
from .search import grow

# In units of 1 / t_max, how far a peak is sought from its last position. It spans several fringes.
_PEAK_REACH = 20.0
# In the same units, how far a partner that has split from it is sought.
_PARTNER_REACH = 100.0
# A grid of this many points costs next to nothing.
_CHEAP_GRID = 2**13
# This one spans the deepest survey, which is searched in full while it lacks a peak.
_SURVEY_GRID = 2**17
#: Each round is another chance for a false alarm, and a run has about this many.
TYPICAL_ROUNDS = 10


def scans_everything(rows: Rows, options: FitOptions, *, lacks_peaks: bool = False) -> bool:
    """Whether a later round is still searched at all energies.

    Args:
        lacks_peaks: Whether the earlier rounds found fewer peaks than the user asked for.
    """
    return options.width * rows.t_max < (_SURVEY_GRID if lacks_peaks else _CHEAP_GRID)


def tracked_range(rows: Rows, options: FitOptions) -> float:
    """The range of energies in which a known peak is sought again."""
    return min(2 * _PEAK_REACH / rows.t_max, options.width)


def warm_start(last: Fit, rows: Rows, options: FitOptions, *, everywhere: bool) -> Fit:
    """The fit to all the rounds so far, given the fit to all but the newest.

    Args:
        everywhere: Whether new components are sought at all energies, or only near the known ones.
    """
    # A light component is dropped once its phase is unknown at the new depth.
    lost = [
        member
        for rank, cluster in enumerate(find_clusters(last, options))
        if cluster.stderr * rows.t_max > np.pi
        and cluster.weight < options.min_weight
        and rank >= (options.n_eigenvalues or 0)
        for member in cluster.members
    ]
    model = last.model.without(np.array(lost, int))
    terms = {name: model.noise.get(name, 0.0) for name in noise.fitted_terms(rows, options)}
    fit = Fit(rows, replace(model, noise=terms))
    if rows.t_max > 1.01 * last.rows.t_max or (rows.inverse_shots == 1).any():
        fit = _relocated(fit)
    fit = refine(fit)
    if everywhere:
        windows = [options.search_window(_PEAK_REACH / rows.t_max)]
    else:
        windows = options.windows_around(model.energies, _PARTNER_REACH / rows.t_max)
    if not windows:
        return fit
    kept_range = tracked_range(rows, options)
    return grow(fit, options, windows, kept_range=kept_range, n_searches=TYPICAL_ROUNDS)


def _relocated(fit: Fit) -> Fit:
    """The fit with each component in turn, heaviest first, moved to its best fringe."""
    rows = fit.rows
    reach = _PEAK_REACH / rows.t_max
    energies = fit.model.energies.copy()
    for k in np.argsort(-fit.weights):
        before = energies[k]
        if best := Scan(fit, [k]).best([(before - reach, before + reach)]):
            energies[k] = best.energy
        # A move of less than a radian does not change where the lighter ones are found.
        if abs(energies[k] - before) * rows.t_max > 1:
            fit = Fit(rows, replace(fit.model, energies=energies.copy()))
    return Fit(rows, replace(fit.model, energies=energies))
