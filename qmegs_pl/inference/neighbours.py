"""How far levels that the fit has not found could lie from a peak, or have moved it.

docs/method.md derives both bounds. Each is the reach of a profile likelihood over non-negative
spectra, less the reach that the shots have alone.
"""

import numpy as np
from scipy.linalg import qr
from scipy.optimize import brentq, nnls

from .._checks import Array
from .clusters import Cluster
from .fit import Fit, project_out, solve
from .options import FitOptions

# Past this many lobes, a level too faint to be found moves a peak by a tenth of a standard error.
_REACH = 3.0
# Trial levels in each lobe. Any level between two of them is nearly their mixture.
_POINTS = 6


def inside(fit: Fit, cluster: Cluster, share: float, errors: float, spread: float) -> float:
    """For a level that holds at least this share of the peak itself.

    A share f of the weight at distance d from the mean makes the variance at least d²·f/(1 - f).

    Args:
        spread: A variance that the fit may have taken for damping.
    """
    spread += cluster.variance
    # The χ² that is allowed is shared between moving the mean and widening the peak.
    angles = np.linspace(0, np.pi / 2, 16)
    widened = np.hypot(errors * np.sin(angles) * cluster.variance_stderr, min(spread, 0))
    reach = errors * np.cos(angles) * cluster.stderr + np.sqrt((spread + widened) * (1 / share - 1))
    return float(min(reach.max() - errors * cluster.stderr, fit.lobe))


def outside(fit: Fit, cluster: Cluster, scope: FitOptions, errors: float) -> float:
    """For any spectrum that keeps half as far from the peak as the nearest level found does."""
    model, n, width = fit.model, len(fit.model), fit.lobe
    apart = scope.difference(model.energies, cluster.energy)
    others = ~np.isin(np.arange(n), cluster.members)
    local = others & (np.abs(apart) < _REACH * width)
    if not local.any():
        return 0.0
    gap = np.abs(apart[local]).min() / 2
    grid = np.arange(gap, _REACH * width, width / _POINTS)
    trials = np.vstack([fit.shapes[local], fit.shape(cluster.energy + np.append(-grid, grid))])
    slope = fit.jacobian[cluster.members].sum(axis=0)
    # Far components, the faults and the peak's own weight move freely. The nearby components
    # dissolve into the trial levels.
    free = np.concatenate([others & ~local, ~local, np.ones(len(model.noise), bool)])
    columns = project_out(
        np.vstack([trials, slope, fit.residuals]), fit.jacobian[free], fit.row_weights
    )
    *basis, slope, target = qr(
        (columns * np.sqrt(fit.row_weights)).T, mode="r", check_finite=False
    )[0][: len(columns)].T
    target = target + model.weights[local] @ basis[: local.sum()]
    levels = np.transpose(basis) / (np.linalg.norm(basis, axis=1) + 1e-300)
    gradient = cluster.gradients(fit)[0]
    unit = float(np.sqrt(abs(gradient @ solve(fit.information, gradient))))

    def chi2(columns: Array, shift: float) -> tuple[Array, float]:
        sizes, norm = nnls(columns, target - shift * unit * slope, maxiter=10_000)
        return sizes, norm**2

    sizes, least = chi2(np.column_stack([levels, unit * slope, -unit * slope]), 0.0)
    best, most, reach = sizes[-2] - sizes[-1], width / unit, 0.0

    def excess(shift: float) -> float:
        return np.sqrt(max(chi2(levels, shift)[1] - least, 0)) - errors

    for side in (-1, 1):
        step = errors
        while step < most and excess(best + side * step) < 0:
            step *= 4
        if step >= most or excess(best) >= 0:
            return width
        reach = max(reach, abs(brentq(excess, best, best + side * step, xtol=0.02, rtol=0.01)))
    return min(max(reach - errors, 0.0) * unit, width)
