"""What the rows' bounds on truncation allow a fit to get wrong.

Each row's mean may be off by up to its bound δ. Those errors need not average out, and more shots
do not shrink them.
"""

import numpy as np

from .fit import Fit


def truncation_z(fit: Fit) -> float:
    """The most standard errors by which truncation could move any estimate: sqrt(Σ δ²/V).

    An estimate moves by Σ a·δ and has the variance Σ a²·V, so this is the Cauchy-Schwarz bound.
    """
    bounds = fit.rows.truncation
    return float(np.sqrt(np.sum(bounds**2 / fit.variances))) if bounds.any() else 0.0


def truncation_weight(fit: Fit) -> float:
    """About the most weight that truncation could give a level, or take from one.

    A level of weight w has a root mean square signal of w/√2.
    """
    bounds = fit.rows.truncation
    if not bounds.any():
        return 0.0
    return float(np.sqrt(2 * np.average(bounds**2, weights=fit.row_weights)))
