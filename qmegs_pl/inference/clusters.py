"""Groups a fit's components into the peaks that the data can tell apart."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._checks import Array
from .fit import Fit, row_variances
from .options import FitOptions
from .scan import Scan
from .thresholds import Z_STRICT

# A neighbour is blamed for a weight's error only if it inflates it this much. Tuned on close pairs.
_VARIANCE_INFLATION = 1.3
#: The smallest share of a peak that is looked for inside it. Shots grow as its inverse square.
LEAST_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Cluster:
    """Components that are reported as one peak.

    Attributes:
        members: The components' indices in the model.
        energy: Their weighted mean.
        offsets: Their energies less that mean.
        variance: The variance of the eigenvalues inside the peak. Noise can make it negative.
        width_z: How much wider the data is than the fitted members, in standard errors.
    """

    members: Array
    energy: float
    stderr: float
    weight: float
    weight_stderr: float
    offsets: Array
    variance: float
    variance_stderr: float
    width_z: float

    def gradients(self, fit: Fit) -> Array:
        """The derivatives of ``energy`` and of ``weight`` in the model's parameters."""
        return _gradients(fit, self.members, self.offsets)


def find_clusters(fit: Fit, options: FitOptions) -> list[Cluster]:
    """The fit's peaks, heaviest first."""
    model = fit.model
    if not len(model):
        return []
    links = _links(fit, options)
    labels = connected_components(links, directed=False)[1] if links.any() else range(len(model))
    groups = [np.flatnonzero(np.equal(labels, label)) for label in np.unique(labels)]
    clusters = []
    for members, excess, stderr in zip(groups, *_excess_variances(fit, groups), strict=True):
        weights = model.weights[members] + 1e-300
        first = model.energies[members[0]]
        from_first = options.difference(model.energies[members], first)
        centre = float(weights @ from_first / weights.sum())
        offsets = from_first - centre
        gradients = _gradients(fit, members, offsets)
        stderrs = np.sqrt(np.abs(np.diag(gradients @ fit.covariance @ gradients.T)))
        clusters.append(
            Cluster(
                members=members,
                energy=float(first + centre),
                stderr=min(float(stderrs[0]), options.width),
                weight=float(weights.sum()),
                weight_stderr=float(stderrs[1]),
                offsets=offsets,
                variance=float(weights @ offsets**2 / weights.sum() + excess),
                variance_stderr=float(stderr),
                width_z=float(excess / stderr),
            )
        )
    return sorted(clusters, key=lambda cluster: -cluster.weight)


def false_alarm(fit: Fit, cluster: Cluster, searched: float) -> float:
    """The chance that noise alone gives a peak this strong, in a searched range of energies."""
    shape = fit.signal_of(cluster.members) / cluster.weight
    return Scan(fit, cluster.members).false_alarm(shape, searched)


def _excess_variances(fit: Fit, groups: list[Array]) -> tuple[Array, Array]:
    """For each group, the variance of energies that the data shows beyond it, and its error.

    Levels of variance s² multiply a peak's signal by 1 - s²t²/2, so this is a score test of s².
    """
    model = fit.model
    n = len(model)
    group_weights = np.array([np.isin(np.arange(n), group) for group in groups]) * model.weights
    signals = group_weights @ fit.shapes
    # Damping widens a peak as a hidden level does, so it is left out here and allowed for later.
    other_noise = fit.jacobian[2 * n :][~model.non_negative[2 * n :]]
    basis = np.vstack([group_weights @ fit.slopes, signals, other_noise])
    # A row near ±1 is quiet only if the peak is one level, so it gets the variance of a split one.
    floor = 1 - (1 - LEAST_SHARE) ** 2
    variances = row_variances(fit.rows, fit.means, fit.tail.variance, floor)
    return fit.score_test(-(fit.rows.times**2) / 2 * signals, basis, variances)


def _links(fit: Fit, options: FitOptions) -> Array:
    """For each component, the heavier ones with which it can trade enough weight to be one peak."""
    energies = fit.model.energies
    weights = fit.model.weights
    n = weights.size
    stderrs = np.sqrt(np.abs(np.diag(fit.covariance)[n : 2 * n]))
    weighted = fit.shapes * fit.row_weights
    alone = np.sqrt(weighted**2 @ fit.variances) / ((weighted * fit.shapes).sum(axis=1) + 1e-150)
    # Near the resolution limit the likelihood is far from Gaussian, so the margins are wide.
    loose = (weights < Z_STRICT * stderrs) & (stderrs > _VARIANCE_INFLATION * alone)
    # A loose component that stays below min_weight is tail, and leaves a firm neighbour firm.
    dominant = weights[:, None] + 2 * np.minimum(stderrs[:, None], stderrs) >= options.min_weight
    close = np.abs(options.difference(energies[:, None], energies)) < fit.lobe
    close &= (weights[:, None] <= weights) & ~np.eye(n, dtype=bool)
    links = close & loose[:, None] & (dominant | loose)
    for pair in np.argwhere(close & ~links & (weights[:, None] >= options.min_weight)):
        links[tuple(pair)] = _separation_z(fit, options, pair) < Z_STRICT
    return links


def _separation_z(fit: Fit, options: FitOptions, pair: Array) -> float:
    """The standard errors by which a pair differs from one component at its mean."""
    energies = fit.model.energies[pair]
    weights = fit.model.weights[pair]
    shift = options.difference(energies[1], energies[0]) * weights[1] / (weights.sum() + 1e-300)
    merged = Fit(fit.rows, fit.model.without(pair).plus(energies[0] + shift, weights.sum()))
    _, (stderr,) = fit.score_test((fit.means - merged.means)[None], merged.jacobian)
    return float(1 / stderr)


def _gradients(fit: Fit, members: Array, offsets: Array) -> Array:
    n = len(fit.model)
    weights = fit.model.weights[members] + 1e-300
    gradients = np.zeros((2, len(fit.jacobian)))
    gradients[0, members] = weights / weights.sum()
    gradients[0, n + members] = offsets / max(weights.sum(), 1e-30)
    gradients[1, n + members] = 1
    return gradients
