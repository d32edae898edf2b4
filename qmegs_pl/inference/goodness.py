"""Tests of a fit against its data."""

import numpy as np
from scipy.special import chdtrc

from .._checks import Array
from .clusters import Cluster
from .fit import Fit, row_variances
from .model import PHASE_OFFSET
from .multistart import underdetermined
from .thresholds import ALPHA_GOF, Z_GOF

#: Weights may pass their bounds by this much, as rounded data and the last Trotter step make them.
WEIGHT_TOLERANCE = 1e-3


def chi2_pvalue(residuals: Array, variances: Array, taper: Array, *, n_parameters: int) -> float:
    """The p-value of Σ taper·residual² / variance, by Satterthwaite's approximation."""
    residual_fraction = max(residuals.size - n_parameters, 1) / residuals.size
    scale = taper.sum() / (taper @ taper)
    statistic = scale * (taper @ (residuals**2 / variances))
    dof = scale * residual_fraction * taper.sum()
    return float(chdtrc(dof, statistic))


def overdispersed(fit: Fit, tail_variance: float = 0.0) -> bool:
    """Whether χ² is too large for the shots, and for a tail of this variance.

    Single shots and rows with no stated shots have no variance to compare with.
    """
    rows = fit.rows
    taper = rows.taper * (rows.inverse_shots > 0) * (rows.inverse_shots < 1)
    if not taper.any():
        return False
    variances = row_variances(rows, fit.means, tail_variance * fit.envelope**2)
    n_parameters = fit.model.parameters.size
    return chi2_pvalue(fit.residuals, variances, taper, n_parameters=n_parameters) < ALPHA_GOF


def residual_weight(fit: Fit, z: float = 0.0) -> float:
    """The weight that no component accounts for, plus z standard errors."""
    n = len(fit.model)
    stderr = np.sqrt(abs(fit.covariance[n : 2 * n, n : 2 * n].sum()))
    own = fit.model.level_noise
    found = fit.weights.sum() if own is None else abs(fit.weights @ np.exp(1j * own[0]))
    return float(1 - found + z * stderr)


def lack_of_fit_reason(fit: Fit) -> str | None:
    """Why no spectrum of weight 1 that holds these components could have given the data.

    Levels that were not found add Σu²/2 to the variance of X and Y, which is at most (Σu)²/2.
    """
    rows = fit.rows
    has_shots = rows.inverse_shots.any()
    unfound = residual_weight(fit, Z_GOF)
    if unfound < -WEIGHT_TOLERANCE and has_shots:
        return f"its levels' weights sum to {fit.weights.sum():.3g}, and no state's can pass 1"
    # The tail averages out like noise only over many rows.
    tail_variance = unfound**2 / (2 if rows.balanced else 1)
    if underdetermined(fit):
        tail_variance = 0.0
        closest = np.diff(np.unique(rows.times), prepend=0).min()
        skips_times = rows.t_max > len(rows) * closest
        if skips_times and has_shots and len(rows) < 3 * fit.model.parameters.size:
            return (
                f"{len(rows)} circuits at such widely spaced times are too few to fix "
                f"{len(fit.model)} levels"
            )
    if overdispersed(fit, tail_variance):
        chi2 = np.sum(fit.residuals**2 / row_variances(rows, fit.means, 0.0))
        return f"it is off by more than shot noise, with a χ² of {chi2:.0f} on {len(rows)} circuits"
    return None


def lineshape_z(fit: Fit, cluster: Cluster) -> float:
    """In standard errors, how far a peak is too narrow, out of phase, or one-sided in time."""
    rows = fit.rows
    phase_slope = fit.weights[cluster.members] @ fit.phase_slopes[cluster.members]
    offsets = (rows.noise_terms[name] for name in PHASE_OFFSET if name in rows.noise_terms)
    columns = [phase_slope * form for form in offsets]
    if rows.two_sided:
        columns.append(fit.signal_of(cluster.members) * rows.directions)
    sizes, stderrs = fit.score_test(np.array(columns), fit.jacobian)
    return float(max(-cluster.width_z, np.abs(sizes / stderrs).max()))
