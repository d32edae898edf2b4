"""Follows peaks through the rounds of a deepening experiment.

The whole window is searched only while its grid is small. After that the search stays near known
peaks, so the classical cost grows with the number of rounds, the logarithm of the depth.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..signal import Signal, select
from .clusters import find_clusters
from .model import Fit, refine
from .rows import Rows
from .scan import Scan
from .scope import Scope
from .search import grow, near, search

# In units of 1 / t_max: how far a peak is sought from its last position, which spans several
# fringes, and how far a partner that has split from it is sought.
_FRINGES = 20.0
_NEIGHBOURS = 100.0
# A grid of this many points costs next to nothing, so the whole window is watched until then.
_CHEAP_GRID = 2**13
# A component whose phase is this uncertain at the new depth can no longer be followed.
_LOST = 3.0
# Each round is another chance for a false alarm, and a run has about this many.
_LOOKS = 10


def followed_range(fit: Fit, scope: Scope) -> float:
    """The range of energies in which noise could have passed for a followed peak."""
    return min(2 * _FRINGES / fit.rows.t_max, scope.width)


def replay(signal: Signal, scope: Scope) -> Iterator[tuple[Signal, Fit]]:
    """The data and its fit after each round."""
    fit = None
    for number in np.unique(signal.rounds[signal.times != 0]):
        so_far = select(signal, signal.rounds <= number)
        fit = advance(fit, so_far, scope)
        yield so_far, fit


def advance(last: Fit | None, signal: Signal, scope: Scope) -> Fit:
    """The fit to all the rounds so far, given the fit to all but the newest."""
    rows = Rows.of(signal)
    if last is None or rows.t_max < 1.5 * np.abs(signal.times[signal.rounds == 0]).max(initial=0):
        return search(rows, scope)
    lost = [
        member
        for rank, cluster in enumerate(find_clusters(last, scope))
        if cluster.stderr * rows.t_max > _LOST
        and cluster.weight < scope.min_weight
        and rank >= (scope.wanted or 0)
        for member in cluster.members
    ]
    model = last.model.without(np.array(lost, int))
    before, reach = model.energies, _FRINGES / rows.t_max
    if rows.t_max > 1.01 * last.rows.t_max or (rows.inverse_shots == 1).any():
        for k in np.argsort(-model.weights):
            energies = model.energies.copy()
            best = Scan(Fit(rows, model), [k]).best([(energies[k] - reach, energies[k] + reach)])
            energies[k] = best.energy if best else energies[k]
            model = replace(model, energies=energies)
    fit = refine(rows, model)
    cheap = scope.width * rows.t_max < _CHEAP_GRID
    windows = (
        [scope.search_window(reach)] if cheap else near(before, _NEIGHBOURS / rows.t_max, scope)
    )
    return (
        grow(fit, scope, windows, kept=followed_range(fit, scope), looks=_LOOKS) if windows else fit
    )
