"""Follows peaks through the rounds of a deepening experiment.

The whole window is searched only while its grid is small. After that the search stays near known
peaks, so the classical cost grows with the number of rounds, the logarithm of the depth.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..signal import Signal, select
from . import noise
from .clusters import find_clusters
from .fit import Fit, best_fit
from .goodness import lack_of_fit_reason
from .options import FitOptions
from .rows import Rows
from .scan import Scan
from .search import grow, search

# In units of 1 / t_max: how far a peak is sought from its last position, which spans several
# fringes, and how far a partner that has split from it is sought.
_FRINGES = 20.0
_NEIGHBOURS = 100.0
# A grid of this many points costs next to nothing, so the whole window is watched until then.
_CHEAP_GRID = 2**13
# Each round is another chance for a false alarm, and a run has about this many.
_LOOKS = 10


class Track:
    """A signal's fit, which takes in each round once, as it comes.

    Attributes:
        history: The data and its fit after each round.
        detection_limit: The least weight that a search of the whole span would have shown.
    """

    def __init__(self, scope: FitOptions) -> None:
        self.scope, self.detection_limit = scope, 1.0
        self.history: list[tuple[Signal, Fit]] = []
        self._faulty: Track | None = None

    def fit(self, signal: Signal) -> Fit:
        """The fit to a signal whose first rounds are those seen so far."""
        for number in np.unique(signal.rounds[signal.times != 0])[len(self.history) :]:
            so_far = select(signal, signal.rounds <= number) if signal.rounds.any() else signal
            rows, scope = Rows.of(so_far), self.scope
            surveyed = np.abs(signal.times[signal.rounds == 0]).max(initial=0)
            whole = not self.history or rows.t_max < 1.5 * surveyed
            if whole:
                fit = search(rows, scope, noise.first_guess(rows, scope))
            else:
                fit = _advance(self.history[-1][1], rows, scope)
            fit = noise.with_readout_offset(fit, scope)
            if whole or scope.width * rows.t_max < _CHEAP_GRID:
                searched = scope.width * (1 if whole else _LOOKS)
                limit = Scan(fit).detection_limit(searched, scope.confidence)
                self.detection_limit = min(self.detection_limit, limit)
            self.history.append((so_far, fit))
        return self.history[-1][1]

    @property
    def fits(self) -> tuple[Fit, ...]:
        return tuple(fit for _, fit in self.history)

    def faulty(self, signal: Signal, faded: float = 0.0) -> Track | None:
        """The track that allows for hardware, if this one does not and the data clearly needs it.

        Args:
            faded: The e-folds by which the signal must also have decayed at its longest time.
        """
        fit, t_max = self.fit(signal), signal.cost.t_max

        def wins(other: Fit | None) -> bool:
            if other is None or other.model.envelope(t_max) > np.exp(-faded):
                return False
            return noise.explains_better(other, fit, self.scope)

        if self.scope.decay or not noise.is_testable(fit):
            return None
        # A quick fit spares most signals the whole search, but it needs sound peaks to start from.
        sound = len(fit.model) and not lack_of_fit_reason(fit)
        if sound and not wins(noise.quick_noisy_fit(fit, self.scope)):
            return None
        self._faulty = self._faulty or Track(replace(self.scope, decay=True))
        return self._faulty if wins(self._faulty.fit(signal)) else None

    @property
    def searched(self) -> float:
        """The range of energies in which noise could have passed for one of the peaks."""
        signal, fit = self.history[-1]
        watched = self.scope.width * fit.rows.t_max < _CHEAP_GRID and not signal.precision
        return (
            self.scope.width if watched or not signal.rounds.any() else _followed(fit, self.scope)
        )


def _followed(fit: Fit, scope: FitOptions) -> float:
    return min(2 * _FRINGES / fit.rows.t_max, scope.width)


def _advance(last: Fit, rows: Rows, scope: FitOptions) -> Fit:
    """The fit to all the rounds so far, given the fit to all but the newest."""
    # A light component is dropped once its phase is unknown at the new depth.
    lost = [
        member
        for rank, cluster in enumerate(find_clusters(last, scope))
        if cluster.stderr * rows.t_max > np.pi
        and cluster.weight < scope.min_weight
        and rank >= (scope.n_eigenvalues or 0)
        for member in cluster.members
    ]
    model = last.model.without(np.array(lost, int))
    faults = {name: model.noise.get(name, 0.0) for name in noise.fitted_terms(rows, scope)}
    fit = Fit(rows, replace(model, noise=faults))
    before, reach = model.energies, _FRINGES / rows.t_max
    if rows.t_max > 1.01 * last.rows.t_max or (rows.inverse_shots == 1).any():
        energies = before.copy()
        for k in np.argsort(-model.weights):
            best = Scan(fit, [k]).best([(energies[k] - reach, energies[k] + reach)])
            energies[k] = best.energy if best else energies[k]
            if abs(energies[k] - before[k]) * rows.t_max > 1:
                fit = Fit(rows, replace(fit.model, energies=energies.copy()))
        fit = Fit(rows, replace(fit.model, energies=energies))
    fit = best_fit(rows, fit.model)
    cheap = scope.width * rows.t_max < _CHEAP_GRID
    windows = (
        [scope.search_window(reach)]
        if cheap
        else scope.windows_around(before, _NEIGHBOURS / rows.t_max)
    )
    return (
        grow(fit, scope, windows, kept_range=_followed(fit, scope), n_searches=_LOOKS)
        if windows
        else fit
    )
