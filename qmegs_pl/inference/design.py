"""The next measurements that tell most about known peaks: an A-optimal design."""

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
# either side of it in turn, by this share of the uncertainty in phase. Tuned on the paper's case.
_PHASE_DITHER = 0.7


def most_informative(
    fit: Fit, peaks: Sequence[Cluster], candidates: Array, n_rows: int, shots: int
) -> tuple[Array, Array]:
    """Choose rows that shrink the sum of the energies' variances fastest per unit of time.

    A shot at (t, φ) adds the Fisher information g·gᵀ / V, with g_k = w_k·t·sin(E_k·t + φ) and
    V = 1 - mean². With covariance C, it lowers the sum of variances by about \\|C·g|² / V.

    Args:
        candidates: The times to choose from. Each is used once at most.
        shots: The shots of each row.

    Returns:
        The times and phases of the rows.
    """
    energies = np.array([peak.energy for peak in peaks])
    weights = np.array([peak.weight for peak in peaks])
    amplitudes = np.outer(weights, fit.model.envelope(candidates))[:, :, None]
    angles = np.outer(energies, candidates)[:, :, None] + _PHASES
    means = (amplitudes * np.cos(angles)).sum(axis=0)
    variances = np.maximum(1 - means**2, SEARCH_VARIANCE_FLOOR)
    slopes = amplitudes * np.sin(angles) * candidates[:, None] / np.sqrt(variances)
    information = np.diag([peak.stderr**-2 for peak in peaks])
    unused = np.ones(candidates.size, bool)
    chosen = []
    for size in map(len, np.array_split(np.arange(n_rows), min(_UPDATES, n_rows))):
        influences = np.tensordot(np.linalg.inv(information), slopes, axes=1)
        gains = (influences**2).sum(axis=0) / candidates[:, None]
        best_times = np.argsort(np.where(unused, -gains.max(axis=1), np.inf))[:size]
        best_phases = gains[best_times].argmax(axis=1)
        added = slopes[:, best_times, best_phases]
        information += shots * added @ added.T
        unused[best_times] = False
        chosen.append([candidates[best_times], _PHASES[best_phases]])
    times, phases = np.concatenate(chosen, axis=1)
    dither = np.minimum(_PHASE_DITHER * times * max(peak.stderr for peak in peaks), np.pi / 4)
    return times, phases + dither * (-1) ** np.arange(n_rows)
