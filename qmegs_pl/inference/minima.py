"""The many minima of χ² that a sparse design leaves, found by a population of trial spectra.

Where a few rows fix all the energies, as with doubling times, several components can move together
and fit as well as before. A search that moves one at a time neither escapes nor notices that.
"""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .model import Fit, Model

# The trial spectra, and both the generations and the Gauss-Newton steps in each.
_POPULATION, _STEPS = 96, 6


def sparse(fit: Fit) -> bool:
    """Whether the rows that fix the energies number under 4 for each, counting one more."""
    information = fit.precisions * (fit.envelope * fit.rows.times / fit.rows.t_max) ** 2
    effective = information.sum() ** 2 / (information @ information)
    return len(fit.rows) <= _POPULATION and effective < 4 * (len(fit.model) + 1)


def minima(fit: Fit, start: Model) -> tuple[list[Model], Array]:
    """Distinct models near a start, best first, and their χ² with the fit's weights and faults."""
    rows, n, rng = fit.rows, len(start), np.random.default_rng(0)
    scale, times = np.sqrt(fit.precisions), rows.times / rows.t_max
    target = scale * (fit.residuals + fit.model.weights @ fit.shapes)

    def linearised(trials: Array) -> tuple[Array, Array]:
        angles, weights = trials[:, :n, None] * times + fit.phases, trials[:, n:, None]
        shapes = np.cos(angles) * (scale * fit.envelope)
        slopes = np.sin(angles) * (-scale * fit.envelope * times) * weights
        return target - (weights * shapes).sum(axis=1), np.concatenate([slopes, shapes], axis=1)

    kept, chi2 = np.append(start.energies * rows.t_max, start.weights)[None], np.array([np.inf])
    for _ in range(_STEPS):
        trials = kept[(len(kept) * rng.random(_POPULATION) ** 3).astype(int)]
        # Every energy is nudged, and one in each trial hops by a fringe of one of the times.
        trials[1:, :n] += rng.normal(size=(_POPULATION - 1, n)) * rng.uniform(
            0, 2, (_POPULATION - 1, 1)
        )
        hops = 2 * np.pi / rng.choice(times, _POPULATION) * rng.integers(-1, 2, _POPULATION)
        trials[np.arange(1, _POPULATION), rng.integers(n, size=_POPULATION - 1)] += hops[1:]
        for _ in range(_STEPS):
            residuals, jacobian = linearised(trials)
            information = jacobian @ jacobian.swapaxes(1, 2)
            information += (information * 1e-3 + 1e-9) * np.eye(2 * n)
            steps = np.linalg.solve(information, jacobian @ residuals[:, :, None])[:, :, 0]
            trials += steps / np.maximum(np.abs(steps[:, :n]).max(axis=1, keepdims=True), 1)
            trials[:, n:] = np.maximum(trials[:, n:], 1e-6)
        kept = np.vstack([kept, trials])
        chi2 = np.append(chi2, (linearised(trials)[0] ** 2).sum(axis=1))
        order = np.argsort(chi2)
        distinct = np.unique(np.round(2 * kept[order, :n]), axis=0, return_index=True)[1]
        order = order[np.sort(distinct)][: _POPULATION // 3]
        kept, chi2 = kept[order], chi2[order]
    models = [replace(start, energies=each[:n] / rows.t_max, weights=each[n:]) for each in kept]
    return models, chi2
