"""Tests a fit against its data."""

import numpy as np
from scipy.special import chdtri

from .clusters import Cluster, score_test
from .minima import sparse
from .model import Fit, row_variances
from .significance import CLEAR, SOUND


def overdispersed(fit: Fit, tail: float = 0.0) -> bool:
    """Whether χ² is too large for the shots, and for a tail of this variance.

    Single shots and rows with no stated shots have no variance to compare with.
    """
    rows = fit.rows
    tested = (rows.inverse_shots > 0) & (rows.inverse_shots < 1)
    trust = rows.trust * tested
    if not trust.any():
        return False
    ratios = fit.residuals**2 / row_variances(rows, fit.means, tail * fit.envelope**2)
    free = max(1 - fit.model.parameters.size / len(rows), 1 / len(rows))
    freedom = free * trust.sum() ** 2 / (trust @ trust)
    return bool(trust @ ratios / (free * trust.sum()) > chdtri(freedom, SOUND) / freedom)


def unlocated(fit: Fit, errors: float) -> float:
    """The weight that no component accounts for, plus some standard errors."""
    n = len(fit.model)
    error = np.sqrt(abs(fit.covariance[n : 2 * n, n : 2 * n].sum()))
    return float(1 - fit.model.weights.sum() + errors * error)


def misfit(fit: Fit) -> str | None:
    """Why no spectrum of weight 1 that holds these components could have given the data.

    Levels that were not found add Σu²/2 to the variance of X and Y, which is at most (Σu)²/2.
    """
    spare = unlocated(fit, CLEAR)
    if spare < -SOUND and fit.rows.inverse_shots.any():
        return f"its weights sum to {fit.model.weights.sum():.3g}"
    rows, n = fit.rows, fit.model.parameters.size
    skipping = rows.t_max > len(rows) * np.diff(np.unique(rows.times), prepend=0).min()
    if skipping and len(rows) < 3 * n and rows.inverse_shots.any() and sparse(fit):
        return (
            f"{len(rows)} rows at such sparse times could be matched by any {len(fit.model)} levels"
        )
    # The tail averages out like noise only over many rows.
    if overdispersed(fit, 0 if sparse(fit) else spare**2 / (2 if fit.rows.balanced else 1)):
        shots = fit.residuals**2 / row_variances(fit.rows, fit.means, 0.0)
        return f"χ² is {shots.sum():.0f} on {len(fit.rows)} rows"
    return None


def deformity(fit: Fit, cluster: Cluster) -> float:
    """In standard errors, how far a peak is too narrow, out of phase, or one-sided in time."""
    turn = fit.model.weights[cluster.members] @ fit.turns[cluster.members]
    forms = [form for name, form in fit.rows.faults.items() if name.endswith("phase")]
    own = fit.model.weights[cluster.members] @ fit.shapes[cluster.members]
    columns = np.vstack([turn * np.array(forms), own * fit.rows.sides])
    sizes, errors = score_test(
        fit, columns[: len(forms) + (np.ptp(fit.rows.sides) > 0)], fit.jacobian
    )
    return float(max(-cluster.widening, np.abs(sizes / errors).max()))
