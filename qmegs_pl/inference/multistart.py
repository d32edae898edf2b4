"""The many minima of χ² that a sparse design leaves, found by a population of trial spectra.

Where a few rows fix all the energies, as with doubling times, several components can move together
and fit as well as before. A search that moves one at a time neither escapes nor notices that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .fit import Fit
from .model import Model

# The sizes of the search, tuned on doubling times.
_POPULATION = 96
_GENERATIONS = 6
_GAUSS_NEWTON_STEPS = 6
# Signals with more rows than this are never sparse enough to need it.
_MOST_ROWS = 96


class Minima(NamedTuple):
    """Distinct models, best first, and the χ² of each."""

    models: list[Model]
    chi2: Array


def underdetermined(fit: Fit) -> bool:
    """Whether the rows that fix the energies number under 4 for each, counting one more."""
    information = fit.row_weights * (fit.envelope * fit.rows.times / fit.rows.t_max) ** 2
    effective_rows = information.sum() ** 2 / (information @ information)
    return len(fit.rows) <= _MOST_ROWS and effective_rows < 4 * (len(fit.model) + 1)


def local_minima(fit: Fit, start: Model) -> Minima:
    """The minima near a start, with the fit's row weights and noise.

    A trial spectrum is a line of numbers: its energies times t_max, and then its weights.
    """
    n = len(start)
    t_max = fit.rows.t_max
    times = fit.rows.times / t_max
    scale = np.sqrt(fit.row_weights)
    target = scale * (fit.residuals + fit.weights @ fit.shapes)
    rng = np.random.default_rng(0)

    def residuals_and_jacobian(trials: Array) -> tuple[Array, Array]:
        angles = trials[:, :n, None] * times + fit.phases
        weights = trials[:, n:, None]
        shapes = np.cos(angles) * (scale * fit.envelope)
        slopes = np.sin(angles) * (-scale * fit.envelope * times) * weights
        return target - (weights * shapes).sum(axis=1), np.concatenate([slopes, shapes], axis=1)

    def offspring(parents: Array) -> Array:
        """Every energy is nudged, and one in each trial hops by a fringe of one of the times."""
        trials = parents[(len(parents) * rng.random(_POPULATION) ** 3).astype(int)]
        nudges = rng.normal(size=(_POPULATION - 1, n))
        trials[1:, :n] += nudges * rng.uniform(0, 2, (_POPULATION - 1, 1))
        hops = 2 * np.pi / rng.choice(times, _POPULATION) * rng.integers(-1, 2, _POPULATION)
        trials[np.arange(1, _POPULATION), rng.integers(n, size=_POPULATION - 1)] += hops[1:]
        return trials

    kept = np.append(start.energies * t_max, start.weights)[None]
    chi2 = np.array([np.inf])
    for _ in range(_GENERATIONS):
        trials = offspring(kept)
        for _ in range(_GAUSS_NEWTON_STEPS):
            residuals, jacobian = residuals_and_jacobian(trials)
            information = jacobian @ jacobian.swapaxes(1, 2)
            information += (information * 1e-3 + 1e-9) * np.eye(2 * n)
            steps = np.linalg.solve(information, jacobian @ residuals[:, :, None])[:, :, 0]
            trials += steps / np.maximum(np.abs(steps[:, :n]).max(axis=1, keepdims=True), 1)
            trials[:, n:] = np.maximum(trials[:, n:], 1e-6)
        kept = np.vstack([kept, trials])
        chi2 = np.append(chi2, (residuals_and_jacobian(trials)[0] ** 2).sum(axis=1))
        order = np.argsort(chi2)
        distinct = np.unique(np.round(2 * kept[order, :n]), axis=0, return_index=True)[1]
        survivors = order[np.sort(distinct)][: _POPULATION // 3]
        kept = kept[survivors]
        chi2 = chi2[survivors]
    models = [replace(start, energies=each[:n] / t_max, weights=each[n:]) for each in kept]
    return Minima(models, chi2)
