"""The next measurements that tell most about known peaks."""

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .clusters import Cluster
from .fit import SEARCH_VARIANCE_FLOOR, Fit

# A phase within π/32 of the best loses under 1% of the information. The offset keeps these apart
# from 0 and π/2, which mark X, Y pairs.
_PHASES = np.pi * (np.arange(16) + 0.5) / 16
# The covariance is updated this many times, so that the choices balance among the peaks.
_UPDATES = 32
# The steepest phase reads sin δ, which cannot tell an error δ from π - δ. Rows are therefore set to
# either side of it in turn, by this share of the uncertainty in phase.
_HEDGE = 0.7


def most_informative(
    fit: Fit, peaks: Sequence[Cluster], candidates: Array, n_rows: int, shots: int
) -> tuple[Array, Array]:
    """Choose rows that shrink the sum of the energies' variances fastest per unit of time.

    A shot at (t, φ) adds the Fisher information g·gᵀ / V, with g_k = w_k·t·sin(E_k·t + φ) and
    V = 1 - mean². With covariance C, it lowers the sum of variances by about \\|C·g|² / V.

    Returns:
        The times and phases of the rows.
    """
    energies = np.array([peak.energy for peak in peaks])
    weights = np.array([peak.weight for peak in peaks])
    sizes = np.outer(weights, fit.model.envelope(candidates))[:, :, None]
    angles = np.outer(energies, candidates)[:, :, None] + _PHASES
    variances = np.maximum(1 - (sizes * np.cos(angles)).sum(axis=0) ** 2, SEARCH_VARIANCE_FLOOR)
    slopes = sizes * np.sin(angles) * candidates[:, None] / np.sqrt(variances)
    information = np.diag([peak.stderr**-2 for peak in peaks])
    unused, chosen = np.ones(candidates.size, bool), []
    for size in map(len, np.array_split(np.arange(n_rows), min(_UPDATES, n_rows))):
        pulls = np.tensordot(np.linalg.inv(information), slopes, axes=1)
        gains = (pulls**2).sum(axis=0) / candidates[:, None]
        best = np.argsort(np.where(unused, -gains.max(axis=1), np.inf))[:size]
        turn = gains[best].argmax(axis=1)
        information += shots * slopes[:, best, turn] @ slopes[:, best, turn].T
        unused[best] = False
        chosen.append([candidates[best], _PHASES[turn]])
    times, phases = np.concatenate(chosen, axis=1)
    hedge = np.minimum(_HEDGE * times * max(peak.stderr for peak in peaks), np.pi / 4)
    return times, phases + hedge * (-1) ** np.arange(n_rows)
