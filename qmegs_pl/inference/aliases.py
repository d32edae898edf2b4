"""Other energies that explain the data as well as a peak does: aliases, mirrors and fringes."""

from dataclasses import replace

import numpy as np

from .._checks import Array, Window
from .clusters import Cluster
from .fit import Fit, best_fit
from .multistart import local_minima, underdetermined
from .options import EnergyRanges
from .scan import Scan
from .thresholds import DELTA_CHI2_ALIAS

# Refitting an alias wins back a part of its loss in χ², but not this share of the peak's own.
_KEPT_LOSS = 0.8


def secondary_mode(
    fit: Fit,
    cluster: Cluster,
    ranges: EnergyRanges,
    window: Window,
    delta_chi2: float = DELTA_CHI2_ALIAS,
) -> float:
    """The offset of another energy in a window that fits to within a χ², or 0 if there is none."""
    energy = ranges.wrap(cluster.energy)
    scan = Scan(fit, cluster.members)
    # A peak's own fringe is about a radian wide at the times that fix its energy.
    own_reach = max(1 / fit.t_rms, 4 * cluster.stderr) + np.abs(cluster.offsets).max()
    other = scan.best([window], ranges.images([energy]), own_reach)
    if other is None:
        return 0.0
    loss = _KEPT_LOSS * scan.at(energy).score ** 2 - other.score**2
    if loss > delta_chi2 and not underdetermined(fit):
        return 0.0
    # A mode that does not resemble the peak is plain noise, which significance has covered.
    shapes = fit.shape(np.array([energy, other.energy]))
    overlaps = (shapes * fit.row_weights) @ shapes.T
    if overlaps[0, 1] < 0.5 * np.sqrt(overlaps[0, 0] * overlaps[1, 1]):
        return 0.0
    energies = fit.model.energies.copy()
    energies[cluster.members] += ranges.difference(other.energy, energy)
    moved = best_fit(fit.rows, replace(fit.model, energies=energies))
    offset = (moved.model.energies - fit.model.energies)[cluster.members].mean()
    fits_as_well = fit.chi2(moved) - fit.chi2() < delta_chi2
    return float(offset) if fits_as_well and abs(offset) > own_reach else 0.0


def fringe_reach(fit: Fit, cluster: Cluster, z: float) -> float:
    """How far off the right fringe may be, where the times lie in a narrow band.

    The phase fixes the energy within a fringe. Only the band's width picks the fringe.
    """
    if fit.fringes is None:
        return 0.0
    envelope_stderr = cluster.stderr / max(fit.fringes.band, 1e-12)
    # A wrong fringe wins if noise carries the envelope half a spacing, less one error to spare.
    picks_fringe = envelope_stderr * (np.sqrt(DELTA_CHI2_ALIAS) + 1) <= fit.fringes.spacing / 2
    return 0.0 if picks_fringe else fit.fringes.spacing + z * envelope_stderr


def joint_reach(fit: Fit, ranges: EnergyRanges) -> Array:
    """For each component, its farthest place in any other minimum of χ² that fits as well."""
    if not underdetermined(fit):
        return np.zeros(len(fit.model))
    minima = local_minima(fit, fit.model)
    as_good = minima.chi2 < max(minima.chi2[0], fit.chi2()) + DELTA_CHI2_ALIAS
    energies = np.array([each.energies for each in minima.models])[as_good]
    distances = np.abs(ranges.difference(energies[:, :, None], fit.model.energies))
    return distances.min(axis=1).max(axis=0)
