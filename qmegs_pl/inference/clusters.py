"""Groups a fit's components into the peaks that the data can tell apart."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .model import Fit, row_variances, solve
from .scope import Scope
from .significance import CERTAIN

# The filter's main lobe ends near this phase at the telling time. Past it, peaks barely interact.
_LOBE = 4.2
# A weight's error must be inflated this much by a neighbour before the neighbour is blamed.
_ENTANGLED = 1.3
#: The smallest share of a peak that is looked for inside it. Shots grow as its inverse square.
LEAST_SHARE = 0.2


@dataclass(frozen=True)
class Cluster:
    """Components that are reported as one peak.

    Attributes:
        members: The components' indices in the model.
        energy: Their weighted mean.
        offsets: Their energies less that mean.
        spread: The variance of the eigenvalues inside the peak. Noise can make it negative.
        widening: How much wider the data is than the fitted members, in standard errors.
    """

    members: Array
    energy: float
    stderr: float
    weight: float
    weight_error: float
    offsets: Array
    spread: float
    spread_error: float
    widening: float

    def gradients(self, fit: Fit) -> Array:
        """The derivatives of ``energy`` and of ``weight`` in the model's parameters."""
        return _gradients(fit, self.members, self.offsets)


def lobe(fit: Fit) -> float:
    """The distance in energy within which two peaks overlap."""
    return _LOBE / fit.telling_time


def find_clusters(fit: Fit, scope: Scope, labels: Array | None = None) -> list[Cluster]:
    """The fit's peaks, heaviest first. Components with equal ``labels`` are kept together."""
    model, n = fit.model, len(fit.model)
    if n == 0:
        return []
    covariance = fit.covariance
    linked = _links(fit, scope, np.sqrt(np.abs(np.diag(covariance)[n : 2 * n])))
    if labels is not None:
        linked |= labels[:, None] == labels
    for _ in range(n.bit_length()):
        linked = linked @ linked
    groups = [np.flatnonzero(linked[k]) for k in np.unique(linked.argmax(axis=1))]

    masses = np.array([np.isin(np.arange(n), group) for group in groups]) * model.weights
    signals = masses @ fit.shapes
    # Damping widens a peak as a hidden level does, so it is left out here and allowed for later.
    undamped = ~model.bounded[2 * n :]
    basis = np.vstack([masses @ fit.slopes, signals, fit.jacobian[2 * n :][undamped]])
    # A row near ±1 is quiet only if the peak is one level, so it gets the variance of a split one.
    variances = row_variances(fit.rows, fit.means, fit.tail[0], 1 - (1 - LEAST_SHARE) ** 2)
    extra, extra_errors = score_test(fit, -(fit.rows.times**2) / 2 * signals, basis, variances)

    clusters = []
    for members, more, more_error in zip(groups, extra, extra_errors, strict=True):
        weights, first = model.weights[members] + 1e-300, model.energies[members[0]]
        apart = scope.difference(model.energies[members], first)
        centre = float(weights @ apart / weights.sum())
        gradients = _gradients(fit, members, apart - centre)
        errors = np.sqrt(np.abs(np.diag(gradients @ covariance @ gradients.T)))
        clusters.append(
            Cluster(
                members=members,
                energy=float(first + centre),
                stderr=min(float(errors[0]), scope.width),
                weight=float(weights.sum()),
                weight_error=float(errors[1]),
                offsets=apart - centre,
                spread=float(weights @ (apart - centre) ** 2 / weights.sum() + more),
                spread_error=float(more_error),
                widening=float(more / more_error),
            )
        )
    return sorted(clusters, key=lambda cluster: -cluster.weight)


def projected(columns: Array, basis: Array, precisions: Array) -> Array:
    """The part of each column that the basis cannot imitate."""
    weighted = basis * precisions
    return columns - solve(weighted @ basis.T, weighted @ columns.T).T @ basis


def score_test(
    fit: Fit, columns: Array, basis: Array, variances: Array | None = None
) -> tuple[Array, Array]:
    """The one-step estimate and error of each column's coefficient, were it added to ``basis``."""
    variances = fit.variances if variances is None else variances
    precisions = fit.rows.trust / variances
    columns = projected(columns, basis, precisions)
    pull = columns * precisions
    norm = (pull * columns).sum(axis=1) + 1e-150
    return pull @ fit.residuals / norm, np.sqrt(pull**2 @ variances + 1e-200) / norm


def _links(fit: Fit, scope: Scope, errors: Array) -> Array:
    """Which pairs of components can trade enough weight that neither energy stands alone."""
    energies, weights = fit.model.energies, fit.model.weights
    pull = fit.shapes * fit.precisions
    alone = np.sqrt(pull**2 @ fit.variances) / ((pull * fit.shapes).sum(axis=1) + 1e-150)
    # Near the resolution limit the likelihood is far from Gaussian, so the margins are wide.
    loose = (weights < CERTAIN * errors) & (errors > _ENTANGLED * alone)
    # A loose component that stays below min_weight is tail, and leaves a firm neighbour firm.
    matters = weights[:, None] + 2 * np.minimum(errors[:, None], errors) >= scope.min_weight
    close = np.abs(scope.difference(energies[:, None], energies)) < lobe(fit)
    close &= (weights[:, None] <= weights) & ~np.eye(weights.size, dtype=bool)
    linked = close & loose[:, None] & (matters | loose)
    for pair in np.argwhere(close & ~linked & (weights[:, None] >= scope.min_weight)):
        linked[tuple(pair)] = _distinctness(fit, scope, pair) < CERTAIN
    return linked | linked.T | np.eye(weights.size, dtype=bool)


def _distinctness(fit: Fit, scope: Scope, pair: Array) -> float:
    """The standard errors by which a pair differs from one component at its mean."""
    energies, weights = fit.model.energies[pair], fit.model.weights[pair]
    shift = scope.difference(energies[1], energies[0]) * weights[1] / (weights.sum() + 1e-300)
    single = Fit(fit.rows, fit.model.without(pair).plus(energies[0] + shift, weights.sum()))
    return float(1 / score_test(fit, (fit.means - single.means)[None], single.jacobian)[1][0])


def _gradients(fit: Fit, members: Array, offsets: Array) -> Array:
    n, weights = len(fit.model), fit.model.weights[members] + 1e-300
    gradients = np.zeros((2, len(fit.jacobian)))
    gradients[0, members] = weights / weights.sum()
    gradients[0, n + members] = offsets / max(weights.sum(), 1e-30)
    gradients[1, n + members] = 1
    return gradients
