"""Other energies that explain the data as well as a peak does: aliases, mirrors and fringes."""

from dataclasses import replace

import numpy as np

from .._checks import Array, Window
from .clusters import Cluster
from .fit import Fit, best_fit
from .multistart import local_minima, underdetermined
from .options import FitOptions
from .scan import Scan
from .thresholds import DELTA_CHI2_ALIAS


def images(energies: list[float], scope: FitOptions) -> Array:
    """The energies, with their copies one period to either side."""
    shifts = [0.0] if scope.period is None else scope.period * np.arange(-1, 2)
    return np.add.outer(np.array(energies), shifts).ravel()


def rival(
    fit: Fit, cluster: Cluster, scope: FitOptions, window: Window, within: float = DELTA_CHI2_ALIAS
) -> float | None:
    """The offset of another energy in the window that fits to within some χ²."""
    energy, scan = scope.wrap(cluster.energy), Scan(fit, cluster.members)
    # A peak's own fringe is about a radian wide at the times that fix its energy.
    reach = max(1 / fit.t_rms, 4 * cluster.stderr) + np.abs(cluster.offsets).max()
    other = scan.best([window], images([energy], scope), reach)
    if other is None:
        return None
    # Polishing it and moving the other components win back a part of its loss, but not most.
    if 0.8 * scan.at(energy).score ** 2 - other.score**2 > within and not underdetermined(fit):
        return None
    # A rival that does not resemble the peak is plain noise, which significance has covered.
    shapes = fit.shape(np.array([energy, other.energy]))
    overlaps = (shapes * fit.row_weights) @ shapes.T
    if overlaps[0, 1] < 0.5 * np.sqrt(overlaps[0, 0] * overlaps[1, 1]):
        return None
    energies = fit.model.energies.copy()
    energies[cluster.members] += scope.difference(other.energy, energy)
    moved = best_fit(fit.rows, replace(fit.model, energies=energies))
    offset = (moved.model.energies - fit.model.energies)[cluster.members].mean()
    close = fit.chi2(moved) - fit.chi2() < within
    return float(offset) if close and abs(offset) > reach else None


def fringes(fit: Fit, cluster: Cluster, errors: float) -> float:
    """How far off the right fringe may be, where the times lie in a narrow band.

    The phase fixes the energy within a fringe. Only the band's width picks the fringe.
    """
    if fit.fringes is None:
        return 0.0
    spacing, width = fit.fringes
    loose = cluster.stderr / max(width, 1e-12)
    return (
        spacing + errors * loose if loose > spacing / (2 * np.sqrt(DELTA_CHI2_ALIAS) + 2) else 0.0
    )


def joint(fit: Fit, scope: FitOptions) -> Array:
    """For each component, its farthest place in any other minimum that fits as well."""
    if not underdetermined(fit):
        return np.zeros(len(fit.model))
    models, chi2 = local_minima(fit, fit.model)
    others = np.array([each.energies for each in models])[
        chi2 < max(chi2[0], fit.chi2()) + DELTA_CHI2_ALIAS
    ]
    return np.abs(scope.difference(others[:, :, None], fit.model.energies)).min(axis=1).max(axis=0)
