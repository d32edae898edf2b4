"""Finds the eigenvectors of a joint fit again at another Trotter step.

Each step splits a degenerate level in its own way, so energies cannot pair them. Their vectors can.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from . import ranks
from .matrices import MatrixFit

# A vector with less than this share of the weight of those that are sought is none of them.
_LEAST_SHARE = 0.1
# Those that are found must account for all but this share of that weight.
_MOST_LEFT = 0.3


class Found(NamedTuple):
    """The mean energy of some eigenvectors in a fit.

    Attributes:
        level: The fit's level that holds the most of them.
    """

    energy: float
    stderr: float
    level: int


def find_vectors(vectors: Array, fit: MatrixFit, levels: Array) -> Found | None:
    """Some eigenvectors' mean energy Σ \\|U|²·E, for the U that makes them of some levels' own."""
    sizes = _sizes(vectors)
    levels = levels[fit.weights[levels] * fit.rows.n_states > _LEAST_SHARE * sizes.min()]
    if not levels.size:
        return None
    parts = [_eigenvectors(fit, level) for level in levels]
    basis = np.vstack([each.vectors for each in parts])
    least_length = np.sqrt(_LEAST_SHARE * sizes.min() / sizes.max())
    mixing = vectors @ np.linalg.pinv(basis, rcond=least_length)
    if _sizes(vectors - mixing @ basis).sum() > _MOST_LEFT * sizes.sum():
        return None
    shares = sizes @ np.abs(mixing) ** 2
    own_shares = np.split(shares / shares.sum(), np.cumsum([len(each.vectors) for each in parts]))
    energy = stderr = 0.0
    for level, part, own in zip(levels, parts, own_shares, strict=False):
        # A level's own energy is the mean by weight. Only a mean by other shares needs its split.
        excess = own - own.sum() * _sizes(part.vectors) / _sizes(part.vectors).sum()
        energy += own.sum() * fit.model.energies[level] + excess @ part.values
        level_stderr = own.sum() * np.sqrt(abs(fit.covariance[level, level]))
        stderr += np.hypot(level_stderr, np.abs(excess).sum() / 2 * np.linalg.norm(part.stderrs))
    heaviest = levels[np.argmax([each.sum() for each in own_shares[:-1]])]
    return Found(float(energy), float(stderr), int(heaviest))


def _eigenvectors(fit: MatrixFit, level: int) -> ranks.MatrixScore:
    """A level's vectors, with the offsets in energy that the residuals give them."""
    only = ranks.MatrixScore(np.zeros(1), fit.model.vectors_of(level), np.zeros(1), 0, 0.0)
    return ranks.splitting_test(fit, level) or only


def _sizes(vectors: Array) -> Array:
    return (np.abs(vectors) ** 2).sum(axis=1)
